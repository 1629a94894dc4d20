"""Exports that name a device in their graph. The meta device stands in for a GPU."""

import re
import sys
from dataclasses import replace
from types import SimpleNamespace
from zipfile import ZipFile

import numpy as np
import pytest
import torch
import transformers
from torch import nn

from gcc_ray.errors import ModelError
from gcc_ray.models.exports.exported import as_exported
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource
from tests.models.exports.test_exported import agrees, network, program

pytestmark = pytest.mark.filterwarnings("ignore")
SHAPE = 3, 32, 32


class Offsets(nn.Module):
    def __init__(self):
        super().__init__()
        self.gains = torch.arange(4.0)  # Neither a parameter nor a buffer.

    def forward(self, rows):
        return rows * self.gains + torch.arange(4, device=rows.device) + torch.ones(4).to(rows)


class Makes(nn.Module):
    """It makes tensors as it runs, in each of the ways that leave a device in a graph."""

    def __init__(self):
        super().__init__()
        self.convolution, self.offsets = nn.Conv2d(3, 4, 3), Offsets()

    def forward(self, batch):
        batch = batch - torch.tensor([0.1, 0.2, 0.3], device=batch.device, dtype=batch.dtype).view(1, 3, 1, 1)
        rows = self.convolution(batch.to(batch.device, batch.dtype)).mean(dim=(2, 3))
        return self.offsets(rows).reshape(batch.shape[0] * 1, -1).float()


class Dinov2(nn.Module):
    def __init__(self):
        super().__init__()
        config = transformers.Dinov2Config(
            hidden_size=16, num_hidden_layers=1, num_attention_heads=2, image_size=32, patch_size=16
        )
        self.model = transformers.Dinov2ForImageClassification(config)

    def forward(self, batch):
        return self.model(batch).logits


WAYS = {
    "program": program,
    "traced": lambda net, example, path: torch.jit.trace(net, example).save(path),
    "frozen": lambda net, example, path: torch.jit.freeze(torch.jit.trace(net, example)).save(path),
    "scripted": lambda net, example, path: torch.jit.script(net).save(path),
}


@pytest.fixture
def source(tmp_path):
    return ModelSource(str(tmp_path / "model"), overrides=Overrides(SHAPE[1:], default=True))


def exported(way, net, source):
    WAYS[way](net.eval(), torch.randn(2, *SHAPE), source.path(source.name))
    return nn.Sequential(net, nn.Softmax(1))


def devices_of(module, batch):
    """Of every tensor that any operation takes or gives, but for lone numbers."""
    seen = set()

    class Noting(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function is torch.ops.aten.equal.default:  # TorchScript's optimiser compares its constants.
                return False
            result = function(*args, **(kwargs or {}))
            tensors = torch.utils._pytree.tree_leaves([args, result])
            seen.update(x.device.type for x in tensors if isinstance(x, torch.Tensor) and x.ndim)
            return result

    with torch.no_grad(), Noting():
        module(batch)
    return seen


@pytest.mark.parametrize(
    "make, way",
    [(Makes, "program"), (Makes, "traced"), (Makes, "frozen"), (Dinov2, "program"), (Dinov2, "frozen")],
)
def test_nothing_is_left_behind_on_the_cpu(source, make, way):
    exported(way, make(), source)
    module = load_classifier(source).module.to("meta", torch.float32)
    assert devices_of(module, torch.zeros(2, *SHAPE, device="meta")) == {"meta"}


def test_a_script_takes_its_plain_tensors_along(source):
    exported("scripted", Makes(), source)
    module = load_classifier(source).module.to("meta", torch.float32)
    assert module.inner.offsets.gains.is_meta and module(torch.zeros(2, *SHAPE, device="meta")).is_meta


@pytest.mark.parametrize("way", WAYS)
def test_another_precision_reaches_the_weights_wherever_they_are(source, way):
    net = exported(way, network(), source)
    replica = replace(source, precision="bfloat16").load()
    expected = net(torch.tensor(replica.card.preprocessing.normalised(replica.sample[None]))).detach()
    np.testing.assert_allclose(replica([replica.sample]), expected, atol=0.03)


@pytest.mark.parametrize("way", ["program", "traced"])
def test_a_graph_that_names_its_number_type_names_the_precision(source, way):
    exported(way, Makes(), source)
    with pytest.raises(ModelError, match="--precision bfloat16") as caught:
        replace(source, precision="bfloat16").load()
    assert "--image-size" not in str(caught.value)


@pytest.mark.parametrize("way", ["program", "traced", "frozen"])
def test_a_file_that_was_made_on_a_gpu_runs_on_a_cpu(source, way):
    net, path = exported(way, Makes(), source), source.path(source.name)
    with ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    changes = 0
    with ZipFile(path, "w") as archive:
        for name, data in members.items():
            changed = data
            if name.endswith((".json", ".py")):
                changed = re.sub(rb'"type": "cpu", "index": null', b'"type": "cuda", "index": 1', data)
                changed = changed.replace(b'torch.device("cpu")', b'torch.device("cuda:1")')
            archive.writestr(name, changed)
            changes += changed != data
    assert changes
    agrees(source.load(), net)


def test_an_export_that_is_already_on_a_device_is_tried_there():
    net = nn.Sequential(nn.Conv2d(3, 4, 3), nn.AdaptiveAvgPool2d(1), nn.Flatten()).eval().to("meta")
    example = torch.zeros(2, *SHAPE, device="meta")
    for made in torch.export.export(net, (example,)), torch.jit.script(net):
        module = as_exported(made)
        module.settle(SHAPE)
        assert module.to("meta", torch.float32)(example).shape == (2, 4)


@pytest.mark.parametrize("finish", [torch.jit.freeze, torch.jit.optimize_for_inference])
def test_a_factory_may_give_a_frozen_model_that_has_run(monkeypatch, finish):
    net, example = network(), torch.zeros(2, *SHAPE)
    made = finish(torch.jit.trace(net, example))
    made(example)
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(make=lambda: made))
    replica = ModelSource("mine:make", overrides=Overrides(SHAPE[1:], default=True)).load()
    agrees(replica, nn.Sequential(net, nn.Softmax(1)))
    if finish is torch.jit.freeze:
        assert devices_of(replica.module.to("meta", torch.float32), example.to("meta")) == {"meta"}


def test_a_trace_names_image_size_only_for_its_shapes(source):
    class Fails(nn.Module):
        def forward(self, batch):
            return batch.flatten(1) @ torch.ones(3 * 32 * 32, 2, dtype=torch.float64)

    exported("scripted", Fails(), source)
    with pytest.raises(ModelError, match="dtype") as caught:
        source.load()
    assert "--image-size" not in str(caught.value)
    exported("scripted", nn.Sequential(nn.Flatten(), nn.Linear(5, 2)), source)
    with pytest.raises(ModelError, match=r"--image-size.*shapes cannot be multiplied"):
        source.load()
