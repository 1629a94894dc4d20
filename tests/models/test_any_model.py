"""Models with named outputs, as a worker loads and runs them."""

import asyncio
import json
import sys
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO

import numpy as np
import pytest
import torch
import torchvision
import transformers as hf
from PIL import Image

from gcc_ray import Model, Preprocessing
from gcc_ray.codes import CodeSpec
from gcc_ray.errors import ModelError
from gcc_ray.images.reading import Reading, open_image, read_photo
from gcc_ray.models.kinds.named import model_runner
from gcc_ray.models.loaders.detectors import WHOLE
from gcc_ray.models.loaders.hugging_face import READY_MADE
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer, Urgency
from gcc_ray.outputs.answer import Question, failure_in
from gcc_ray.outputs.named import NAMED, tensors_of, value_of
from gcc_ray.outputs.objects import Objects
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import Policy
from gcc_ray.worker.job import Job
from tests.any_model import EXAMPLES, export, red_box

SMALL = Preprocessing((8, 8), (8, 8), mean=(0, 0, 0), std=(1, 1, 1))
FILE = red_box((40, 20), (0, 0, 20, 20))


class Outputs(torch.nn.Module):
    def __init__(self, make):
        super().__init__()
        self.layer, self.make = torch.nn.Conv2d(3, 4, 1), make

    def forward(self, batch):
        return self.make(self.layer(batch))


def answers(runner, files, question=Question()):  # noqa: B008
    photos = [read_photo(open_image(file, 100), runner.card.preprocessing, Reading()) for file in files]
    outputs = runner([photo.pixels for photo in photos])
    found = [
        runner.answer(output, photo.pixels, question._replace(size=photo.size))
        for output, photo in zip(outputs, photos, strict=True)
    ]
    return [failure_in(each) or (tensors_of(each) if question.tensors else value_of(each)) for each in found]


def test_each_example_of_the_guide_has_under_25_lines():
    assert [code.count("\n") < 25 for code in EXAMPLES.values()] == [True] * 3


@pytest.mark.parametrize(
    "make, shapes",
    [
        (lambda x: x, {"output": (4, 8, 8)}),
        (lambda x: (x.mean((2, 3)), x.argmax(1), None), {"output_0": (4,), "output_1": (8, 8)}),
        (lambda x: {"a": x.sum((1, 2, 3)), "b": x[:, :0, 0, 0] > 0}, {"a": (), "b": (0,)}),
    ],
)
def test_a_tensor_a_tuple_or_a_dict_gives_named_outputs(make, shapes):
    runner = model_runner(Model(Outputs(make), SMALL))
    assert {name: shape for name, _, shape in runner.card.output.tensors} == shapes
    for output in answers(runner, [FILE, FILE]):
        assert {name: np.shape(value) for name, value in output.items()} == shapes


@pytest.mark.parametrize(
    "postprocess, cause",
    [
        (lambda *_: 1 / 0, "py: ZeroDivisionError"),
        (lambda *_: sys.exit(3), "py: SystemExit"),
        (lambda *_: {1, 2}, "JSON cannot hold"),
        (lambda *_: [float("nan")], "JSON cannot hold"),
        (lambda *_: "\ud800", "JSON cannot hold"),
        (lambda *_: json.loads("[" * 300 + "]" * 300), "JSON cannot hold"),
        (lambda *_: Image.new("F", (2, 2)), "JSON cannot hold"),
        (lambda *_: np.zeros(2**24), "limit of 16 MiB"),
        (lambda *_: "x" * 2**24, "limit of 16 MiB"),
    ],
)
def test_what_goes_wrong_in_a_postprocess_is_one_images_failure(postprocess, cause):
    def for_wide_photos(outputs, image, parameters):
        return postprocess() if image.size[0] > image.size[1] else parameters

    runner = model_runner(Model(Outputs(lambda x: x), SMALL, for_wide_photos))
    failure, other = answers(runner, [FILE, red_box((5, 9), (0, 0, 1, 1))], Question(parameters='{"a": 1}'))
    assert cause in failure and other == {"a": 1}


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda x: x.sum(), "batch first"),
        (lambda x: "cat", "must return only tensors"),
        (torch.rand_like, "is random"),
    ],
)
def test_a_network_that_cannot_be_served_is_refused(make, cause):
    with pytest.raises(ModelError, match=cause):
        model_runner(Model(Outputs(make), SMALL))


def test_a_network_whose_answers_depend_on_the_batch_reads_each_image_alone():
    runner = model_runner(Model(Outputs(lambda x: x - x.mean()), SMALL))
    assert answers(runner, [FILE, red_box((9, 9), (0, 0, 9, 9))])[0] == answers(runner, [FILE])[0]


def test_only_a_model_whose_answers_can_be_compared_has_half_precision():
    model = Model(Outputs(lambda x: x.mean((1, 2, 3))), SMALL)
    assert model_runner(model).halved(on_cpu=False, room=2**30) is None
    runner = model_runner(
        replace(model, compare=lambda one, other: abs(one["output"] - other["output"]) < 0.05)
    )
    half, pixels = runner.halved(on_cpu=False, room=2**30).runner, runner.sample
    cheap, exact, other = (
        run.answer(run([x])[0], x, Question())
        for run, x in ((half, pixels), (runner, pixels), (runner, 50 * pixels.astype(float)))
    )
    assert value_of(cheap) != value_of(exact)
    assert [runner.card.output.agreement(each, exact) for each in (cheap, other)] == [1, 0]
    with pytest.raises(ModelError, match="write it with NumPy"):
        model_runner(replace(model, compare=lambda one, other: torch.tensor(1)))


def test_objects_agree_as_far_as_their_boxes_match():
    cat, dog = ({"label": label, "box": [0, 0, 100, 100]} for label in ("cat", "dog"))
    near, far = (cat | {"box": [shift, 0, 100, 100]} for shift in (5, 40))
    pairs = [
        ([], []),
        ([cat], []),
        ([cat, dog], [dog, near]),
        ([cat], [far]),
        ([cat], [dog]),
        ([cat, near], [cat]),
    ]
    assert [Objects(()).compare(*pair) for pair in pairs] == pytest.approx([1, 0, 1, 0, 0, 2 / 3])


@pytest.mark.parametrize("kind", ["onnx", "trace", "program"])
def test_an_export_with_several_outputs_needs_no_code(tmp_path, kind):
    module, example = Outputs(lambda x: (x.mean((2, 3)), x[:, 0])).eval(), torch.zeros(2, 3, 8, 8)
    if kind == "onnx":
        export(module, 8, path := tmp_path / "a.onnx", ["logits", "output_1"])
    elif kind == "trace":
        torch.jit.trace(module, example).save(path := tmp_path / "a.pt")
    else:
        torch.export.save(torch.export.export(module, (example,)), path := tmp_path / "a.pt2")
    runner = ModelSource(str(path), overrides=Overrides((8, 8), (8, 8), mean=(0,), std=(1,))).load()
    assert runner.card.offers == ["classes", "image vectors", "named outputs"]
    expected = module(torch.tensor(read_photo(open_image(FILE, 1), SMALL, Reading()).pixels)[None] / 255)
    for output in answers(runner.tasks[NAMED], [FILE] * 3):
        for ours, theirs in zip(output.values(), expected, strict=True):
            assert np.allclose(ours, theirs[0].detach(), atol=1e-5)


def test_an_export_with_no_plain_scores_gives_only_named_outputs_and_must_state_its_preprocessing(tmp_path):
    export(
        Outputs(lambda x: (x.mean((2, 3)), x[:, :2, 0, 0], x)),
        8,
        path := tmp_path / "a.onnx",
        ["a", "b", "mask"],
    )
    with pytest.raises(ModelError, match="nothing states its preprocessing"):
        ModelSource(str(path)).load()
    source = ModelSource(str(path), overrides=Overrides(default=True))
    runner = source.load()
    assert runner.card.offers == ["named outputs"] and list(answers(runner, [FILE])[0]) == ["a", "b", "mask"]
    assert answers(runner, [FILE], Question(tensors=("mask",)))[0]["mask"].shape == (4, 8, 8)
    with pytest.raises(ModelError, match="no mixture of images can recover"):
        Job(source, CodeSpec("gcc", 4, 6), Demand(), Policy()).check(runner.card)


def assert_same_objects(ours, theirs):
    assert [each["label"] for each in ours] == [label for label, *_ in theirs] != []
    for found, (_, score, box) in zip(ours, theirs, strict=True):
        assert found["score"] == pytest.approx(score, abs=1e-4) and found["box"] == pytest.approx(box, abs=1)


def test_detr_answers_as_its_pipeline_does_whatever_else_is_in_the_batch(sample_photos):
    name, files = "facebook/detr-resnet-50", sample_photos[:2]
    runner, pipeline = ModelSource(name).load(), hf.pipeline("object-detection", name, device="cpu")
    question = runner.card.output.predict({}, Urgency()).question
    for ours, file in zip(
        answers(runner, [file.read_bytes() for file in files], question), files, strict=True
    ):
        theirs = sorted(pipeline(str(file)), key=lambda each: -each["score"])
        assert_same_objects(
            ours, [(each["label"], each["score"], list(each["box"].values())) for each in theirs]
        )
    answer = Answer(runner.answer(runner([runner.sample])[0], runner.sample, question))
    assert (
        runner.card.offers == ["objects"]
        and runner.card.output.likeness(answer, runner.card.output, answer) == 1
    )


def test_a_torchvision_detector_answers_as_it_does_in_python(tmp_path, sample_photos):
    torch.manual_seed(0)
    name, options = "fasterrcnn_mobilenet_v3_large_320_fpn", {"num_classes": 3, "rpn_post_nms_top_n_test": 8}
    network = torchvision.models.get_model(name, weights_backbone=None, **options).eval()
    torch.save(network.state_dict(), tmp_path / "best.pt")
    labels, flags = ("background", "nut", "bolt"), tuple(f"{key}={value}" for key, value in options.items())
    source = ModelSource(f"torchvision:{name}", tmp_path / "best.pt", labels, options=flags)
    file = sample_photos[0]
    [ours] = answers(source.load(), [file.read_bytes()], Question(parameters='{"threshold": 0}'))
    [theirs] = network([torchvision.transforms.functional.to_tensor(Image.open(file).convert("RGB"))])
    names = [labels[index] for index in theirs["labels"]]
    assert_same_objects(
        ours, list(zip(names, theirs["scores"].tolist(), theirs["boxes"].tolist(), strict=True))
    )
    with pytest.raises(ModelError, match="as its library does; drop --image-size"):
        replace(source, overrides=Overrides((320, 320))).load()


@pytest.mark.parametrize(
    "config, architecture, kind",
    [
        (hf.SegformerConfig, "SegformerForSemanticSegmentation", "semantic segmentation"),
        (hf.DPTConfig, "DPTForDepthEstimation", "depth estimation"),
        (hf.OwlViTConfig, "OwlViTForObjectDetection", "zero shot object detection"),
        (None, "torchvision:raft_small", "optical flow"),
    ],
)
def test_a_model_of_another_kind_is_refused_by_that_kinds_name(tmp_path, config, architecture, kind):
    if config:
        config(architectures=[architecture]).save_pretrained(tmp_path)
    with pytest.raises(ModelError, match=f"is a model for {kind}"):
        ModelSource(str(tmp_path) if config else architecture).load()


class Depth(torch.nn.Module):
    def __init__(self, model, processor):
        super().__init__()
        self.model, self.processor = model, processor

    def forward(self, batch):
        inputs = self.processor(list(batch.round().to(torch.uint8)), return_tensors="pt")
        return {"depth": self.model(**inputs).predicted_depth}


def test_a_new_kind_takes_one_function_and_a_line_of_the_registry(tmp_path, monkeypatch):
    def depth(model, processor, source):
        return Model(Depth(model, processor), WHOLE, lambda outputs, image, _: image.mask(outputs["depth"]))

    torch.manual_seed(0)
    config = hf.GLPNConfig(
        depths=[1] * 4, hidden_sizes=[8] * 4, num_attention_heads=[1] * 4, decoder_hidden_size=8
    )
    hf.GLPNForDepthEstimation(config).save_pretrained(tmp_path)
    hf.GLPNImageProcessor().save_pretrained(tmp_path)
    with pytest.raises(ModelError, match="is a model for depth estimation"):
        ModelSource(str(tmp_path)).load()
    monkeypatch.setitem(READY_MADE, "DEPTH_ESTIMATION", depth)
    runner, file = ModelSource(str(tmp_path)).load(), red_box((96, 64), (0, 0, 30, 30))
    theirs = hf.pipeline("depth-estimation", str(tmp_path), device="cpu")(Image.open(BytesIO(file)))
    assert runner.card.offers == ["named outputs"]
    np.testing.assert_allclose(answers(runner, [file])[0], theirs["predicted_depth"], rtol=1e-5)


@dataclass
class Heads:
    logits: torch.Tensor
    masks: torch.Tensor
    loss: None = None


@pytest.mark.parametrize(
    "make, names",
    [
        (
            lambda x: {"a": x, "heads": {"quality": x}, "maps": [x, x]},
            ["a", "heads.quality", "maps.0", "maps.1"],
        ),
        (lambda x: (x, [x], None), ["output_0", "output_1.0"]),
        (lambda x: Heads(x, x), ["logits", "masks"]),
    ],
)
def test_no_nested_output_is_lost(make, names):
    assert list(answers(model_runner(Model(Outputs(make), SMALL)), [FILE])[0]) == names


def test_an_output_that_is_no_tensor_is_refused_by_its_name():
    with pytest.raises(ModelError, match=r"heads\.name is a str"):
        model_runner(Model(Outputs(lambda x: {"a": x, "heads": {"name": "b"}}), SMALL))


def test_whatever_a_postprocess_raises_is_its_images_error_and_says_where():
    def cancelled(outputs, image, parameters):
        raise asyncio.CancelledError

    [failure] = answers(model_runner(Model(Outputs(lambda x: x), SMALL, cancelled)), [FILE])
    assert f"line {cancelled.__code__.co_firstlineno + 1} of test_any_model.py: CancelledError" in failure


async def in_a_coroutine(outputs, image, parameters): ...


@pytest.mark.parametrize(
    "given",
    [{"postprocess": each} for each in ("name", lambda outputs: 0, in_a_coroutine)] + [{"compare": 0.9}],
)
def test_a_function_that_could_never_be_called_is_refused_at_once(given):
    with pytest.raises(ModelError, match="must be a plain function of"):
        Model(Outputs(lambda x: x), SMALL, **given)


def test_a_partial_function_may_be_the_comparison():
    compare = partial(lambda one, other, within: abs(one - other) <= within, within=2)
    kind = model_runner(Model(Outputs(lambda x: x), SMALL, compare=compare)).card.output
    assert (kind.compare(1, 3), kind.compare(1, 4)) == (1, 0)
