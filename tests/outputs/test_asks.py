"""What each kind of model makes of each kind of request."""

import json

import numpy as np
import pytest

from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import GCCRayError, InputFailedError
from gcc_ray.outputs import Answer, Classes, Offer, Urgency, Vectors, ZeroShot
from gcc_ray.outputs.base import Plain, Tensor
from gcc_ray.outputs.both import ClassesAndVector, ClassifyAndEmbed
from gcc_ray.outputs.classes import Classify
from gcc_ray.outputs.generic import GiveTensors, Predict
from gcc_ray.outputs.named import Named
from gcc_ray.outputs.objects import Detect, Objects
from gcc_ray.outputs.vectors import Embed
from gcc_ray.outputs.zero_shot import ZeroShotClasses

PETS, FEATURES, OF_TEXTS = Classes(("cat", "dog")), Vectors(3, features=True), Vectors(3, of_texts=True)
HEADS = Tensor("logits", "float32", (2,)), Tensor("quality", "float32", ())
ZERO_SHOT = ZeroShotClasses(
    PETS.labels, zero_shot=ZeroShot(10, 0, Scoring.SOFTMAX, np.eye(3)[:2]), vectors=OF_TEXTS
)
MODELS = {
    "classifier": (PETS,),
    "with more": (PETS, FEATURES, ClassesAndVector(PETS, FEATURES), Named(HEADS, beside_classes=True)),
    "backbone": (Vectors(3),),
    "two towers": (ZERO_SHOT, OF_TEXTS, ClassesAndVector(ZERO_SHOT, OF_TEXTS)),
    "model": (Named(HEADS),),
    "detector": (Objects(HEADS, postprocessed=True),),
}
BOTH = ClassifyAndEmbed(Classify(1), Embed())


def task_of(model, ask, **urgency):
    return ask.task(Offer(MODELS[model], model, "a {}", 10), Urgency(**urgency))


@pytest.mark.parametrize(
    "model, ask, name, tensors",
    [
        ("classifier", Classify(), "", "probabilities"),
        ("classifier", Predict({}), "", "probabilities"),
        ("classifier", GiveTensors([]), "", "probabilities"),
        ("with more", Embed(), "features", "embedding"),
        ("with more", BOTH, "both", "probabilities embedding"),
        ("with more", GiveTensors(["embedding", "probabilities"]), "both", "probabilities embedding"),
        ("with more", GiveTensors(["quality"]), "named", "logits quality"),
        ("with more", Predict({}), "named", "logits quality"),
        ("backbone", Predict({}), "", "embedding"),
        ("two towers", Predict({}), "", "probabilities"),
        ("two towers", GiveTensors(["embedding"]), "", "embedding"),
        ("two towers", BOTH, "", "probabilities embedding"),
        ("model", Predict({}), "", "logits quality"),
        ("detector", Detect({}), "", "logits quality"),
    ],
)
def test_a_request_gets_the_task_that_gives_it(model, ask, name, tensors):
    task = task_of(model, ask)
    assert (task.name, [tensor.name for tensor in task.output.tensors]) == (name, tensors.split())


@pytest.mark.parametrize(
    "model, ask, cause",
    [
        ("classifier", Embed(), "unless it is started with --vectors. It gives classes at /v1/classify$"),
        ("classifier", BOTH, "gives no vectors"),
        ("classifier", Classify(labels=["cow"]), "takes no labels"),
        ("classifier", Predict({"a": 1}), "takes no parameters"),
        ("classifier", Detect({}), "is no detector"),
        ("with more", GiveTensors(["probabilities", "quality"]), "cannot come in one request"),
        ("backbone", Classify(), "has no classes. It gives image vectors"),
        ("backbone", Embed(texts=["a cat"]), "reads no text"),
        ("backbone", Embed(dimensions=2), "have 3"),
        ("two towers", Classify(labels=["cow"]), "a lone label"),
        ("model", GiveTensors(["embedding"]), "no output 'embedding'; the model has logits, quality"),
        *(("detector", Detect({"threshold": bad}), "from 0 to 1") for bad in ("0.5", None, True, 2)),
        ("detector", Predict({"threshold": [1]}), "from 0 to 1"),
    ],
)
def test_a_request_that_a_model_cannot_answer_is_refused_with_the_cause(model, ask, cause):
    with pytest.raises(GCCRayError, match=cause):
        task_of(model, ask)


@pytest.mark.parametrize("ask", [Embed(), Predict({}), GiveTensors(["embedding"])])
def test_however_a_vector_is_asked_for_only_its_own_deadline_lets_it_be_recovered(ask):
    assert task_of("backbone", ask).exact and not task_of("backbone", ask, deadline_ms=50).exact
    with pytest.raises(GCCRayError, match="agreement is for classes"):
        task_of("backbone", ask, agreement=0.9)


def test_zero_shot_classes_come_with_their_vector_and_keep_an_images_error():
    task, error, vector = task_of("two towers", BOTH), InputFailedError("no"), np.array([0.0, 3, 4])
    answer, failed = task.finish([Answer(vector), error], [])
    assert task.exact and failed is error
    assert task.output.report(answer) == {
        "top": [{"index": 1, "label": "dog", "score": pytest.approx(1 / (1 + np.exp(-6)))}],
        "embedding": [0, 3, 4],
    }
    assert (task.output.label(answer), task.output.likeness(answer, task.output, answer)) == ("dog", 1)


def test_every_kind_can_be_reported_as_a_plain_output():
    found = [{"index": 0, "label": "cat", "score": 0.75, "box": [0, 0, 1, 1]}]
    for model, output, expected in [
        ("classifier", np.array([0.25, 0.75]), {"probabilities": [0.25, 0.75]}),
        ("backbone", np.ones(3), {"embedding": [1, 1, 1]}),
        ("detector", np.frombuffer(json.dumps(found).encode(), np.uint8), found),
    ]:
        assert Plain(task_of(model, Predict({})).output).report(Answer(output)) == {"output": expected}
