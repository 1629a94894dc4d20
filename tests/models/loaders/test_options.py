"""Options of an architecture, and adapters. Both change a network's answers without changing its tensors' names."""

import shutil
from argparse import Namespace

import numpy as np
import peft
import pytest
import timm
import torch
import torchvision
import transformers as hf

from gcc_ray.errors import ModelError
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource
from tests.towers import SMALL

USUAL = Overrides(default=True)


def answers_as(replica, net, photo):
    pixels = replica.card.preprocessing.pixels(photo)
    output = net.eval()(torch.from_numpy(replica.card.preprocessing.normalised(pixels))[None])
    expected = replica.card.scoring.logits(getattr(output, "logits", output).softmax(1)[0].detach().numpy())
    np.testing.assert_allclose(replica.card.scoring.logits(replica([pixels])[0]), expected, atol=1e-4)


def test_googlenet_is_asked_whether_it_rescales_its_input(tmp_path, photo):
    net = torchvision.models.googlenet(num_classes=3, aux_logits=False, init_weights=False)
    torch.save(net.state_dict(), tmp_path / "net.pt")
    with pytest.raises(ModelError, match="--model-kwargs transform_input=true"):
        ModelSource("torchvision:googlenet", tmp_path / "net.pt").load()
    replica = ModelSource(
        "torchvision:googlenet",
        tmp_path / "net.pt",
        options=("transform_input=false",),
        overrides=Overrides((64, 64), default=True),
    ).load()
    assert replica.module.transform_input is False
    answers_as(replica, net, photo)


@pytest.mark.parametrize(
    "built, stored",
    [
        ({"global_pool": "max"}, {"gp": "max"}),
        ({"global_pool": "catavgmax"}, {"gp": "catavgmax"}),
        (
            {"act_layer": "gelu"},
            {"gp": None, "model_kwargs": {"act_layer": "gelu", "checkpoint_path": "/other"}},
        ),
    ],
)
def test_a_timm_checkpoint_is_the_network_that_its_arguments_describe(tmp_path, photo, built, stored):
    net = timm.create_model("test_resnet", num_classes=3, **built)
    torch.save(
        {"state_dict": net.state_dict(), "args": Namespace(model="test_resnet", **stored)},
        tmp_path / "net.pt",
    )
    answers_as(ModelSource("test_resnet", tmp_path / "net.pt", overrides=USUAL).load(), net, photo)


@pytest.mark.parametrize(
    "stored, cause",
    [
        ({"model": "resnet18"}, "trained as resnet18"),
        ({"model_kwargs": {"act_layer": torch.nn.GELU}}, "act_layer is code"),
    ],
)
def test_arguments_that_cannot_be_followed_are_refused(tmp_path, stored, cause):
    torch.save(
        {"model": timm.create_model("test_resnet").state_dict(), "args": Namespace(**stored)},
        tmp_path / "net.pt",
    )
    with pytest.raises(ModelError, match=cause):
        ModelSource("test_resnet", tmp_path / "net.pt").load()


def test_a_timm_folder_keeps_its_pooling(tmp_path, photo):
    net = timm.create_model("test_resnet", num_classes=3, global_pool="max")
    timm.models._hub.save_for_hf(net, tmp_path, {"global_pool": "max"}, safe_serialization=True)
    answers_as(ModelSource(str(tmp_path)).load(), net, photo)


@pytest.mark.parametrize("beside, classes", [(False, 2), (True, 2), (False, 5)])
def test_a_lora_adapter_is_merged_or_asks_for_peft(tmp_path, photo, monkeypatch, beside, classes):
    base, folder = tmp_path / "base", tmp_path / "adapter"
    hf.ViTForImageClassification(hf.ViTConfig(**SMALL, initializer_range=0.2)).save_pretrained(base)
    hf.ViTImageProcessor().save_pretrained(base)
    model = hf.ViTForImageClassification.from_pretrained(
        str(base), num_labels=classes, ignore_mismatched_sizes=True
    )
    lora = peft.LoraConfig(
        target_modules=r".*(query|q_proj|v_proj)", modules_to_save=["classifier"], init_lora_weights=False
    )
    (adapted := peft.get_peft_model(model, lora)).save_pretrained(folder)
    if beside:
        shutil.copytree(base, folder, dirs_exist_ok=True)
        shutil.rmtree(base)
    answers_as(ModelSource(str(folder)).load(), adapted, photo)
    monkeypatch.setattr("gcc_ray.models.loaders.adapters.find_spec", lambda _: None)
    with pytest.raises(ModelError, match="pip install peft"):
        ModelSource(str(folder)).load()
