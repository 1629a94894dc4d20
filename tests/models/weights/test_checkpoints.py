"""One network, saved as training code saves it. Each must give what the network gives."""

import os
from argparse import Namespace
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import torchvision
from safetensors.torch import save_file
from torch import nn

from gcc_ray.errors import ModelError
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource

NAME = "test_resnet"


@pytest.fixture(scope="module")
def net():
    net = timm.create_model(NAME, num_classes=3, zero_init_last=False).eval()
    nn.init.normal_(net.fc.weight)
    return net


@pytest.fixture
def load(tmp_path):
    def load(content, model=NAME, overrides=None, **options):
        path = tmp_path / "weights.bin"
        path.write_bytes(content) if isinstance(content, bytes) else torch.save(content, path)
        return ModelSource(
            model, path, overrides=replace(overrides or Overrides(), default=True), **options
        ).load()

    return load


@pytest.fixture
def by_timm(photo):
    @torch.no_grad()
    def by_timm(net, **changes):
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(net) | changes)
        return net.eval()(transform(photo)[None]).softmax(1)[0]

    return by_timm


def same(ours, theirs):
    np.testing.assert_allclose(ours, theirs, atol=2e-5)


def under(prefix, weights):
    return {prefix + name: tensor for name, tensor in weights.items()}


def shifted(net):
    other = deepcopy(net)
    other.fc.bias.data += torch.tensor([0, 0, 3.0])
    return other


WAYS = {
    "DDP of a compiled model": lambda w: under("module._orig_mod.", w),
    "Lightning, with a weighted loss": lambda w: {
        "state_dict": under("backbone.net.", w) | {"criterion.weight": torch.ones(3)},
        "hyper_parameters": {"data": Path("data")},
    },
    "a script's arguments": lambda w: {"model": w, "args": Namespace(lr=0.1), "best": np.float64(0.9)},
    "any key, at any depth": lambda w: {"model": NAME, "runs": [{"kept": w}], "loss": torch.tensor(0.1)},
    "a pickled loss beside it": lambda w: {"net": w, "criterion": nn.CrossEntropyLoss(torch.ones(3))},
    "float64": lambda w: {name: t.double() if t.is_floating_point() else t for name, t in w.items()},
}


@pytest.mark.parametrize("way", WAYS)
def test_the_weights_are_found(net, load, ask, by_timm, way):
    same(ask(load(WAYS[way](net.state_dict()))), by_timm(net))


def test_other_containers(net, load, ask, by_timm, tmp_path):
    save_file(net.state_dict(), tmp_path / "a")
    torch.save(net.state_dict(), tmp_path / "b", _use_new_zipfile_serialization=False)
    for content in (tmp_path / "a").read_bytes(), (tmp_path / "b").read_bytes():
        same(ask(load(content)), by_timm(net))
    same(ask(load(torch.optim.swa_utils.AveragedModel(net).state_dict())), by_timm(net))


def test_the_ema_is_taken_as_timm_takes_it(net, load, ask, by_timm, tmp_path):
    content = {"state_dict": net.state_dict(), "state_dict_ema": shifted(net).state_dict()}
    replica = load(content)
    same(
        ask(replica),
        by_timm(timm.create_model(NAME, num_classes=3, checkpoint_path=tmp_path / "weights.bin")),
    )
    assert "EMA" in str(replica.card)
    same(ask(load(content, weights_key="state_dict")), by_timm(net))
    scripts = {"model": net.state_dict(), "model_ema": under("module.", shifted(net).state_dict())}
    same(ask(load(scripts)), by_timm(shifted(net)))


def test_a_choice_of_weights_is_left_to_the_user(net, load, ask, by_timm):
    content = {"student": net.state_dict(), "teacher": shifted(net).state_dict()}
    with pytest.raises(ModelError, match=r"student, teacher.*--weights-key"):
        load(content)
    same(ask(load(content, weights_key="teacher")), by_timm(shifted(net)))


def test_a_sequential_head_in_torchvision(load, ask, photo):
    net = torchvision.models.resnet18()
    net.fc = nn.Sequential(nn.Dropout(), nn.Linear(512, 3))
    tensor = torchvision.models.ResNet18_Weights.DEFAULT.transforms()(photo)[None]
    same(ask(load(net.state_dict(), "torchvision:resnet18")), net.eval()(tensor).softmax(1)[0].detach())

    net.fc = nn.Sequential(nn.Linear(512, 8), nn.ReLU(), nn.Linear(8, 3))
    with pytest.raises(ModelError, match=r"what runs between.*factory"):
        load(net.state_dict(), "torchvision:resnet18")


def test_one_channel(load, ask, photo):
    net = timm.create_model(NAME, num_classes=3, in_chans=1).eval()
    config = timm.data.resolve_model_data_config(net) | {"mean": (0.4,), "std": (0.2,)}
    tensor = timm.data.create_transform(**config)(photo.convert("L"))[None]
    replica = load(net.state_dict(), overrides=Overrides(mean=(0.4,), std=(0.2,)))
    same(ask(replica), net(tensor).softmax(1)[0].detach())


def test_a_vit_at_another_size(load, ask, by_timm):
    net = timm.create_model("test_vit", num_classes=3, img_size=96)
    same(ask(load(net.state_dict(), "test_vit")), by_timm(net, input_size=(3, 96, 96)))


@pytest.mark.parametrize(
    "overrides, changes",
    [
        (Overrides(size=(96, 96)), {"input_size": (3, 96, 96)}),
        (Overrides(size=(96, 64)), {"input_size": (3, 96, 64)}),
        (Overrides((96, 96), 128), {"input_size": (3, 96, 96), "crop_pct": 0.75}),
        (Overrides((96, 64), (96, 64)), {"input_size": (3, 96, 64), "crop_pct": 1, "crop_mode": "squash"}),
        (Overrides(interpolation="nearest"), {"interpolation": "nearest"}),
        (Overrides(mean=(0.1,), std=(1, 2, 3)), {"mean": (0.1,) * 3, "std": (1, 2, 3)}),
    ],
)
def test_each_flag_overrides_its_own_part(net, load, ask, by_timm, overrides, changes):
    same(ask(load(net.state_dict(), overrides=overrides)), by_timm(net, **changes))


def test_the_preprocessing_that_timms_script_recorded(net, load, ask, by_timm):
    arguments = Namespace(model=NAME, img_size=96, crop_pct=0.8, mean=[0.2, 0.3, 0.4], std=None)
    replica = load({"state_dict": net.state_dict(), "args": arguments})
    same(ask(replica), by_timm(net, input_size=(3, 96, 96), crop_pct=0.8, mean=(0.2, 0.3, 0.4)))


def test_a_thousand_classes_get_imagenets_names_only_if_they_are_imagenets(load):
    assert load(timm.create_model(NAME).state_dict()).card.labels[281] == "class 281"
    trained = timm.create_model("resnet18.a1_in1k", pretrained=True)
    assert load(trained.state_dict(), "resnet18").card.labels[281] == "tabby"


def test_what_cannot_be_used_says_what_it_is(net, load, tmp_path):
    torch.save(net.state_dict(), tmp_path / "whole")
    torch.jit.script(nn.Linear(1, 1)).save(tmp_path / "scripted")
    for content, cause in [
        (net, "whole pickled model.*state_dict"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer.*git lfs pull"),
        ((tmp_path / "whole").read_bytes()[:50_000], "cut off"),
        ((tmp_path / "scripted").read_bytes(), "TorchScript.*give it as --model"),
        (timm.create_model("test_vit").state_dict(), "not this architecture's"),
        (under("net.", net.state_dict()) | {"extra.weight": torch.ones(3, 3)}, "extra.weight"),
        (under("net.", net.state_dict()) | {"loss.pos_weight": torch.ones(3)}, "--activation sigmoid"),
    ]:
        with pytest.raises(ModelError, match=cause):
            load(content)


def test_loading_runs_no_code(net, load, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(ModelError, match="plain tensors"):
        load({"weight": Trap()})
    load({"state_dict": net.state_dict(), "callback": Trap()})
    assert not (tmp_path / "ran").exists()
