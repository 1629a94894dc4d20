"""Models with named outputs on a device. Their weights are random, so that nothing is downloaded."""

from copy import deepcopy

import numpy as np
import pytest
import torch
import torchvision

from gcc_ray import Model
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.kinds.named import model_runner
from gcc_ray.models.loaders.detectors import torchvision_detector, transformers_detector
from gcc_ray.models.spec import ModelSpec
from gcc_ray.outputs.answer import Question
from gcc_ray.outputs.named import value_of
from tests.gpu.test_gpu import IMAGES, SMALL, device, network, one_thread  # noqa: F401

PHOTOS = [scenes(1, 3, 90, 120)[0], scenes(2, 3, 150, 70)[1]]


class TwoHeads(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.body = network("resnet")

    def forward(self, batch):
        return {"logits": self.body(batch), "bright": batch.mean(1) > 0}


def detector(library):
    torch.manual_seed(0)
    if library == "torchvision":
        options = {"weights_backbone": None, "num_classes": 3, "rpn_post_nms_top_n_test": 8}
        made = torchvision.models.detection.fasterrcnn_mobilenet_v3_large_320_fpn(**options)
        return torchvision_detector(made, ["none", "nut", "bolt"], ModelSpec(""))
    hf = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 64}
    made = hf.YolosForObjectDetection(hf.YolosConfig(num_detection_tokens=6, image_size=[64, 96], **sizes))
    return transformers_detector(
        made, hf.YolosImageProcessor(size={"shortest_edge": 64, "longest_edge": 96}), ModelSpec("")
    )


def test_named_outputs_are_those_of_the_cpu(device):  # noqa: F811
    ours, reference = (model_runner(Model(TwoHeads(), SMALL), where)(IMAGES) for where in (device, "cpu"))
    for own, other in zip(ours, reference, strict=True):
        assert (
            np.allclose(own["logits"], other["logits"], atol=0.02)
            and np.mean(own["bright"] == other["bright"]) > 0.99
        )


@pytest.mark.parametrize("library", ["transformers", "torchvision"])
def test_a_detector_scores_as_on_the_cpu_and_nearly_so_in_half_precision(device, library):  # noqa: F811
    def scores(runner):
        question = Question(parameters='{"threshold": 0}')
        answers = (
            runner.answer(output, photo, question)
            for output, photo in zip(runner(PHOTOS), PHOTOS, strict=True)
        )
        return [value_of(answer)[0]["score"] for answer in answers]

    model = detector(library)
    reference, runner = model_runner(deepcopy(model)), model_runner(model, device)
    exact = scores(runner)
    assert exact == pytest.approx(scores(reference), abs=0.01)
    assert scores(runner.halved(on_cpu=False, room=2**30).runner) == pytest.approx(exact, abs=0.03)
    assert scores(runner) == pytest.approx(exact, abs=1e-6)
