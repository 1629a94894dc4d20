"""Preprocessing that nothing states is refused, and whatever does state it is followed."""

import json
import shlex
import sys
from argparse import Namespace
from types import SimpleNamespace

import numpy as np
import pytest
import timm
import torch
import torchvision
import transformers as hf
from PIL import Image
from typer.testing import CliRunner

from gcc_ray import Classifier, Preprocessing
from gcc_ray.cli import app
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ModelError
from gcc_ray.models.source import ModelSource
from tests.models.exports.test_exported import WAYS, network, onnx
from tests.models.exports.test_kinds import Around
from tests.towers import SMALL

pytestmark = pytest.mark.filterwarnings("ignore")
EXAMPLE = torch.rand(2, 3, 64, 64)
REFUSED = "nothing states its preprocessing"
HALF = 0.5, 0.5, 0.5
TIMMS = {
    "input_size": [3, 64, 64],
    "mean": [0, 0, 0],
    "std": [1, 1, 1],
    "crop_pct": 1.0,
    "crop_mode": "center",
}


def card(model, **settings):
    return ModelSource.of(Settings.of(model=str(model), **settings)).load().card


def printed_flags(model, **settings):
    with pytest.raises(ModelError, match=f"{REFUSED}.*--default-preprocessing") as raised:
        card(model, **settings)
    words = shlex.split(str(raised.value).rpartition(": ")[2])
    return {flag[2:].replace("-", "_"): value for flag, value in zip(words[::2], words[1::2], strict=True)}


@pytest.fixture
def export(tmp_path):
    onnx(network(), EXAMPLE, tmp_path / "model.onnx")
    return tmp_path / "model.onnx"


@pytest.fixture
def checkpoint(tmp_path):
    def save(net, **arguments):
        torch.save({"state_dict": net.state_dict(), "args": Namespace(**arguments)}, tmp_path / "best.pt")
        return tmp_path / "best.pt"

    return save


@pytest.mark.parametrize("way", WAYS)
def test_an_export_is_refused_with_flags_that_can_be_pasted(tmp_path, way):
    WAYS[way](network(), EXAMPLE, path := tmp_path / "model")
    usual = card(path, default_preprocessing=True).preprocessing
    assert usual == Preprocessing((64, 64), 73) == card(path, **printed_flags(path)).preprocessing


def test_an_export_that_takes_0_to_255_is_right_once_that_is_said(tmp_path, ask):
    resnet = timm.create_model("resnet18.a1_in1k", pretrained=True)
    scaled = Around(resnet, lambda net, x: net((x - 114) / 57))
    WAYS["traced"](scaled, torch.rand(1, 3, 224, 224), path := tmp_path / "model")
    assert printed_flags(path)["image_size"] == "224x224"
    replica = ModelSource.of(Settings.of(model=str(path), mean="0", std="1/255")).load()
    assert replica.card.labels[ask(replica).argmax()] in ("tabby", "tiger cat", "Egyptian cat")


@pytest.mark.parametrize(
    "given, lacking",
    [
        ({"image_size": 64, "resize": 64, "interpolation": "bicubic"}, "--mean, --std"),
        ({"mean": 0.5}, "--std"),
        ({"std": 0.5, "bgr": True}, "--mean"),
    ],
)
def test_a_part_of_the_scale_is_not_enough(export, given, lacking):
    with pytest.raises(ModelError, match=rf"{REFUSED} \({lacking}\)"):
        card(export, **given)


def test_the_default_fills_in_only_what_is_not_stated(export):
    found = card(export, default_preprocessing=True, mean=0.5, resize=64)
    assert found.preprocessing == Preprocessing((64, 64), 64, mean=HALF)
    assert found.notes == ("took the usual value for --interpolation, --std",)
    hf.ViTImageProcessor(size=64).save_pretrained(export.parent)
    assert card(export, default_preprocessing=True).preprocessing.std == HALF


def test_free_sides_need_a_size_and_bytes_need_no_scale(tmp_path):
    torch.jit.script(network()).save(path := tmp_path / "model")
    with pytest.raises(ModelError, match=rf"{REFUSED} \(--image-size\)"):
        card(path, mean=0, std=1)
    onnx(Around(network(), lambda net, x: net(x / 255)), EXAMPLE.byte(), path)
    assert card(path).preprocessing.std == (1 / 255,) * 3


def test_a_factorys_export_is_refused_unless_its_classifier_says(monkeypatch):
    traced, stated = torch.jit.trace(network(), EXAMPLE), Preprocessing((64, 64), 64)
    factories = SimpleNamespace(bare=lambda: traced, whole=lambda: Classifier(traced, stated))
    monkeypatch.setitem(sys.modules, "mine", factories)
    assert printed_flags("mine:bare")["image_size"] == "64x64"
    assert card("mine:whole").preprocessing == stated


@pytest.mark.parametrize(
    "name, make, mean",
    [
        ("test_vit", lambda: timm.create_model("test_vit", num_classes=3), "0.5,0.5,0.5"),
        (
            "torchvision:squeezenet1_1",
            lambda: torchvision.models.squeezenet1_1(num_classes=3),
            "0.485,0.456,0.406",
        ),
    ],
)
def test_a_checkpoint_is_refused_with_its_architectures_flags(checkpoint, name, make, mean):
    weights = checkpoint(make(), lr=0.1)
    flags = printed_flags(name, weights=weights)
    assert flags["mean"] == mean
    usual = card(name, weights=weights, default_preprocessing=True).preprocessing
    assert card(name, weights=weights, **flags).preprocessing == usual


def test_the_arguments_of_a_training_script_state_it(checkpoint):
    unset = dict.fromkeys(["mean", "std", "crop_pct", "interpolation"])
    net = timm.create_model("resnet18", num_classes=3)
    weights = checkpoint(net, model="resnet18.tv_in1k", **unset)
    assert card("resnet18", weights=weights).preprocessing == Preprocessing()
    assert (
        printed_flags("resnet18", weights=checkpoint(net, model="resnet18", img_size=96))["resize"] == "101"
    )
    weights = checkpoint(net, val_crop_size=96, val_resize_size=100, interpolation="bilinear")
    assert card("torchvision:resnet18", weights=weights).preprocessing == Preprocessing((96, 96), 100)


def test_a_folder_without_a_processor_can_take_its_architectures(tmp_path):
    hf.ViTForImageClassification(hf.ViTConfig(**SMALL, image_size=32)).save_pretrained(tmp_path)
    assert printed_flags(tmp_path)["std"] == "0.5,0.5,0.5"
    found = card(tmp_path, default_preprocessing=True).preprocessing
    assert (found.size, found.resize, found.mean) == ((32, 32), (32, 32), HALF)
    (tmp_path / "preprocessor_config.json").write_text("{")
    with pytest.raises(ModelError, match="its image processor cannot be loaded"):
        card(tmp_path, default_preprocessing=True)


def test_the_processor_of_transformers_5_is_read(export):
    images = hf.SiglipImageProcessor(size={"height": 64, "width": 64})
    hf.SiglipProcessor(images, hf.GemmaTokenizer()).save_pretrained(export.parent)
    found = card(export)
    assert (found.preprocessing.resize, found.preprocessing.mean) == ((64, 64), HALF)
    assert found.notes == (f"used {export.parent / 'processor_config.json'}",)


@pytest.mark.parametrize(
    "file, content",
    [
        ("processor_config.json", {"processor_class": "SiglipProcessor"}),
        ("config.json", {"model_type": "vit"}),
        ("config.json", {"pretrained_cfg": {"input_size": [3, 64, 64]}}),
    ],
)
def test_a_configuration_that_has_no_scale_states_none(export, file, content):
    export.with_name(file).write_text(json.dumps(content))
    assert printed_flags(export)["image_size"] == "64x64"


def test_the_configuration_above_is_used_only_from_an_exporters_folder(tmp_path):
    config = tmp_path / "config.json"
    config.write_text(json.dumps({"pretrained_cfg": TIMMS, "label_names": list("abcd")}))
    for folder in "onnx", "flowers":
        (tmp_path / folder).mkdir()
        onnx(network(), EXAMPLE, tmp_path / folder / "model.onnx")
    own = card(tmp_path / "onnx/model.onnx")
    assert own.labels == tuple("abcd") and own.preprocessing.std == (1, 1, 1) and f"used {config}" in str(own)
    assert printed_flags(tmp_path / "flowers/model.onnx")
    other = card(tmp_path / "flowers/model.onnx", default_preprocessing=True)
    assert other.labels[0] == "class 0" and other.preprocessing.std == Preprocessing.std


@pytest.mark.parametrize("command", ["twin", "tune"])
def test_a_command_refuses_it_and_takes_the_flag(export, tmp_path, command):
    (photos := tmp_path / "photos").mkdir()
    for index, pixels in enumerate(np.random.default_rng(0).integers(0, 256, (16, 8, 8, 3), np.uint8)):
        Image.fromarray(pixels).save(photos / f"{index}.png")
    arguments = [command, str(photos), "--model", str(export), "--out", str(tmp_path / "out")]
    if command == "tune":
        arguments += ["--batch-size", "2"]
    refused = CliRunner().invoke(app, arguments)
    assert refused.exit_code and REFUSED in f"{refused.exception} {refused.output}"
    CliRunner().invoke(app, [*arguments, "--default-preprocessing"], catch_exceptions=False)
    assert (tmp_path / "out").exists()
