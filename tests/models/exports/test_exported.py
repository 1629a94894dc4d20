"""Exported models, against the network that they were exported from."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn

from gcc_ray.errors import ModelError
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource

pytestmark = pytest.mark.filterwarnings("ignore")
SIZE = 48, 64
USUAL = Overrides(default=True)


def network(*ending):
    layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.AdaptiveAvgPool2d(1), nn.Flatten()
    return nn.Sequential(*layers, nn.Linear(8, 4), *ending).eval()


def onnx(net, example, path, **options):
    torch.onnx.export(net, (example,), path, input_names=["x"], dynamo=False, **options)


def program(net, example, path, **options):
    with path.open("wb") as file:
        torch.export.save(torch.export.export(net, (example,), **options), file)


WAYS = {
    "ONNX, fixed": onnx,
    "ONNX, any batch": lambda *given: onnx(*given, dynamic_axes={"x": {0: "n"}}),
    "traced": lambda net, example, path: torch.jit.trace(net, example).save(path),
    "program, fixed": program,
    "program, any batch": lambda *given: program(*given, dynamic_shapes=({0: torch.export.Dim.AUTO},)),
}


def agrees(replica, net):
    preprocessing = replica.card.preprocessing
    for count in 1, 2, 5:
        pixels = np.random.default_rng(count).integers(0, 256, (count, *preprocessing.shape), np.uint8)
        pixels //= np.arange(1, count + 1, dtype=np.uint8)[:, None, None, None]
        expected = net(torch.tensor(preprocessing.normalised(pixels))).detach()
        np.testing.assert_allclose(replica(list(pixels)), expected, atol=1e-5)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("ending", [None, nn.Softmax(1), nn.Sigmoid()], ids=str)
def test_a_file_is_told_by_its_content_and_gives_its_size(tmp_path, way, ending):
    net = network(*[ending] * bool(ending))
    WAYS[way](net, torch.zeros(2, 3, *SIZE), tmp_path / "model")
    replica = ModelSource(str(tmp_path / "model"), overrides=USUAL).load()
    assert replica.card.preprocessing.size == SIZE
    agrees(replica, net if ending else nn.Sequential(net, nn.Softmax(1)))


def test_free_sides_take_the_flags_and_allow_thumbnails(tmp_path):
    net = network()
    torch.jit.script(net).save(tmp_path / "a")
    onnx(net, torch.zeros(1, 3, *SIZE), tmp_path / "b", dynamic_axes={"x": {0: "n", 2: "h", 3: "w"}})
    for name in "ab":
        card = (
            replica := ModelSource(str(tmp_path / name), overrides=Overrides((80, 80), default=True)).load()
        ).card
        assert card.any_size and card.preprocessing.size == (80, 80)
        agrees(replica, nn.Sequential(net, nn.Softmax(1)))


def test_channels_last(tmp_path):
    class Last(nn.Sequential):
        def forward(self, batch):
            return super().forward(batch.permute(0, 3, 1, 2))

    net = network()
    onnx(Last(net).eval(), torch.zeros(1, *SIZE, 3), tmp_path / "model")
    agrees(ModelSource(str(tmp_path / "model"), overrides=USUAL).load(), nn.Sequential(net, nn.Softmax(1)))


def test_a_factory_may_return_any_of_them(tmp_path, monkeypatch):
    import onnxruntime

    net, example = network(), torch.zeros(2, 3, *SIZE)
    onnx(net, example, tmp_path / "model")
    exported = torch.export.export(net, (example,))
    session = onnxruntime.InferenceSession(tmp_path / "model")
    for made in exported, exported.module(), torch.jit.trace(net, example), session:
        monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(make=lambda made=made: made))
        agrees(ModelSource("mine:make", overrides=USUAL).load(), nn.Sequential(net, nn.Softmax(1)))


def test_what_would_be_wrong_is_refused(tmp_path):
    path, example = tmp_path / "model", torch.zeros(2, 3, *SIZE)
    onnx(network(), example, path)
    with pytest.raises(ModelError, match=r"only 48x64.*--image-size"):
        ModelSource(str(path), overrides=Overrides((80, 80))).load()
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(ModelError, match="cut off"):
        ModelSource(str(path)).load()
    for net in network(nn.Dropout()), network():
        program(net.train(), example, path)
        with pytest.raises(ModelError, match=r"model\.eval"):
            ModelSource(str(path), overrides=USUAL).load()
