"""Exports as other tools write them. Each gives its own answers, or is refused with the true cause."""

import json

import numpy as np
import onnx as onnx_files
import pytest
import torch
import transformers as hf
from torch import nn
from torchvision import transforms

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ModelError
from gcc_ray.models.source import ModelSource
from tests.models.exports.test_exported import SIZE, WAYS, agrees, network, onnx
from tests.towers import SMALL

pytestmark = pytest.mark.filterwarnings("ignore")
EXAMPLE = torch.rand(1, 3, *SIZE)


class Around(nn.Module):
    def __init__(self, net, function):
        super().__init__()
        self.net, self.function = net, function
        self.eval()

    def forward(self, batch):
        return self.function(self.net, batch)


def load(model, **settings):
    return ModelSource.of(Settings.of(model=str(model), default_preprocessing=True, **settings)).load()


@pytest.mark.parametrize("way", ["traced", "program, fixed", "ONNX, fixed", "ONNX, any batch"])
def test_a_network_that_was_exported_in_training_mode_is_refused(tmp_path, way):
    net, path = network().train(), tmp_path / "model.onnx"
    if way.startswith("ONNX"):
        axes = {"x": {0: "n"}} if "any" in way else None
        onnx(
            net,
            EXAMPLE,
            path,
            training=torch.onnx.TrainingMode.PRESERVE,
            do_constant_folding=False,
            dynamic_axes=axes,
        )
    else:
        WAYS[way](net, EXAMPLE, path)
    with pytest.raises(ModelError, match=r"export it after model\.eval"):
        load(path)


@pytest.mark.parametrize("way", ["traced", "program, fixed", "ONNX, fixed"])
def test_so_is_one_that_only_now_and_then_skips_a_layer(tmp_path, way):
    """As stochastic depth does in a network that has no BatchNorm. Two runs would usually agree."""
    skipping = Around(network(), lambda net, x: net(x) * (torch.rand_like(x[:, 0, 0, :1]) > 0.07))
    WAYS[way](skipping, EXAMPLE, tmp_path / "model")
    torch.manual_seed(0)
    with pytest.raises(ModelError, match=r"differently each time; export it after model\.eval"):
        load(tmp_path / "model")


def test_a_network_that_normalises_each_image_by_itself_is_not(tmp_path):
    net = network()
    net[1] = nn.InstanceNorm2d(8, affine=True)
    for way in "traced", "ONNX, fixed":
        WAYS[way](net.eval(), EXAMPLE, tmp_path / "model")
        agrees(load(tmp_path / "model"), nn.Sequential(net, nn.Softmax(1)))


def test_outputs_that_are_all_nan_are_called_that(tmp_path):
    WAYS["traced"](Around(network(), lambda net, x: net(x) * torch.nan), EXAMPLE, tmp_path / "model")
    with pytest.raises(ModelError, match="outputs are NaN") as raised:
        load(tmp_path / "model")
    assert "eval" not in str(raised.value)


@pytest.mark.parametrize("way", ["traced", "ONNX, fixed", "program, fixed"])
def test_of_several_outputs_the_plain_scores_are_served_or_else_a_flag_chooses(tmp_path, way):
    net, path, labels = network(), tmp_path / "model", tmp_path / "labels.txt"
    scores = nn.Sequential(net, nn.Softmax(1))
    for outputs in lambda net, x: (net(x).argmax(1), scores(x)), lambda net, x: (scores(x), net(x)):
        WAYS[way](Around(net, outputs), EXAMPLE, path)
        agrees(load(path), scores)
    WAYS[way](Around(net, lambda net, x: (x.mean((2, 3)), net(x))), EXAMPLE, path)
    assert load(path).card.offers == ["named outputs"]
    with pytest.raises(ModelError, match=r"\(1, 3\).*\(1, 4\).*choose one with --model-output"):
        load(path, activation="softmax")
    labels.write_text("a\nb\nc\nd")
    agrees(load(path, model_output="1"), scores)
    agrees(load(path, labels=labels), scores)


def test_imagenets_width_is_plain_beside_features_but_not_below_a_new_head(tmp_path):
    net, head, path = (
        network(nn.Linear(4, 1000)),
        nn.Linear(1000, 5).requires_grad_(False),
        tmp_path / "model",
    )
    WAYS["traced"](Around(net, lambda net, x: (net(x)[:, :512], net(x))), EXAMPLE, path)
    agrees(load(path), nn.Sequential(net, nn.Softmax(1)))
    assert load(path).card.labels[281] == "class 281"
    for order in 1, -1:
        WAYS["traced"](
            Around(net, lambda net, x, order=order: (head(net(x)), net(x))[::order]), EXAMPLE, path
        )
        assert load(path).card.offers == ["named outputs"]


@pytest.mark.parametrize("script", [False, True])
def test_an_ultralytics_classifier_has_its_own_names_size_and_preprocessing(tmp_path, photo, ask, script):
    net, path, names = network(nn.Softmax(1)), tmp_path / "best", {1: "bee", 0: "ant", 2: "cow", 3: "doe"}
    metadata = {"author": "Ultralytics", "task": "classify", "imgsz": [64, 64], "names": names}
    if script:
        torch.jit.script(net).save(str(path), _extra_files={"config.txt": json.dumps(metadata)})
    else:
        onnx(net, EXAMPLE, path, dynamic_axes={"x": {0: "n", 2: "h", 3: "w"}})
        onnx_files.helper.set_model_props(
            model := onnx_files.load(path), {k: str(v) for k, v in metadata.items()}
        )
        onnx_files.save(model, path)
    theirs = transforms.Compose([transforms.Resize(64), transforms.CenterCrop(64), transforms.ToTensor()])
    replica = load(path)
    assert replica.card.labels == ("ant", "bee", "cow", "doe")
    np.testing.assert_allclose(ask(replica), net(theirs(photo)[None])[0].detach(), atol=1e-5)


@pytest.mark.parametrize(
    "place, named", [("", "model.onnx"), ("", ""), ("onnx", "onnx/model.onnx"), ("onnx", "")]
)
def test_onnx_takes_the_configuration_beside_or_above_it(tmp_path, photo, ask, place, named):
    config = hf.ViTConfig(**SMALL, image_size=32, id2label={0: "ant", 1: "bee"}, initializer_range=0.3)
    model, processor = hf.ViTForImageClassification(config).eval(), hf.ViTImageProcessor(size=32)
    (
        config.save_pretrained(tmp_path),
        processor.save_pretrained(tmp_path),
        (tmp_path / place).mkdir(exist_ok=True),
    )
    pixels = processor(photo, return_tensors="pt")["pixel_values"]
    onnx(Around(model, lambda net, x: net(x).logits), pixels, tmp_path / place / "model.onnx")
    replica = load(tmp_path / named)
    assert replica.card.labels == ("ant", "bee") and f"used {tmp_path / 'config.json'}" in replica.card.notes
    np.testing.assert_allclose(ask(replica), model(pixels).logits.softmax(1)[0].detach(), atol=5e-3)


def test_caffes_input_has_plain_flags(tmp_path, photo, ask):
    onnx(net := network(), EXAMPLE, tmp_path / "model")
    replica = load(tmp_path / "model", bgr=True, mean="104/255,117/255,124/255", std="1/255")
    pixels = (
        torch.tensor(replica.card.preprocessing.pixels(photo)).flip(0)
        - torch.tensor([104.0, 117, 124])[:, None, None]
    )
    np.testing.assert_allclose(ask(replica), net(pixels[None]).softmax(1)[0].detach(), atol=1e-4)
    assert "--mean 0.407843,0.458824,0.486275" in str(replica.card) and "--bgr" in str(replica.card)
