import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch._inductor.config

from gcc_ray import Classifier, Preprocessing, Thumbnails
from gcc_ray.errors import ModelError
from gcc_ray.models.source import ModelSource
from tests import towers
from tests.models.exports.test_exported import network


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("TORCHINDUCTOR_CACHE_DIR", raising=False)
    return tmp_path / "gcc-ray"


def served(monkeypatch, net, **options):
    made = Classifier(net, Preprocessing((64, 64), 64), any_size=True)
    monkeypatch.setitem(sys.modules, "mine", SimpleNamespace(make=lambda: made))
    return ModelSource("mine:make", **options).load()


def same_at_every_size(fast, eager, photo):
    pixels = eager.card.preprocessing.pixels(photo)
    shards = [pixels, pixels[:, ::-1], *(rung(pixels) for rung in Thumbnails(2, 3).ladder(pixels.shape))]
    assert fast.card.any_size and fast.module is not eager.module
    np.testing.assert_allclose(fast(shards), eager(shards), atol=1e-4)


@pytest.mark.parametrize("runtime", ["onnx", "compile"])
def test_a_runtime_gives_the_eager_answers_and_keeps_its_work(cache, monkeypatch, photo, runtime):
    net = network()
    # Finding the processor's vector instructions and compiling their headers would take most of a minute.
    with torch._inductor.config.patch({"cpp.vec_isa_ok": False, "cpp_cache_precompile_headers": False}):
        same_at_every_size(served(monkeypatch, net, runtime=runtime), served(monkeypatch, net), photo)
    assert {file.suffix for file in (cache / runtime).rglob("*")} & {".onnx", ".so"}


def test_a_model_is_converted_once_and_again_when_its_code_changes(cache, monkeypatch, photo):
    class Scaled(torch.nn.Sequential):
        factor = 1

        def forward(self, batch):
            return super().forward(batch) * self.factor

    net, written = Scaled(network()), []
    for net.factor in 1, 1, 9:
        fast = served(monkeypatch, net, runtime="onnx")
        written += [file.stat().st_mtime_ns for file in cache.rglob("*.onnx")]
    assert written[0] == written[1] < written[2]
    same_at_every_size(fast, served(monkeypatch, net), photo)


def test_a_conversion_that_changes_the_answers_is_refused(cache, monkeypatch):
    class Branching(torch.nn.Sequential):
        def forward(self, batch):
            return super().forward(batch) * (9 if batch.std() > 0.75 else 1)

    with pytest.raises(ModelError, match=r"--runtime onnx is refused: its outputs differ"):
        served(monkeypatch, Branching(network()), runtime="onnx")


def test_a_transformer_keeps_its_small_reads(cache, tmp_path, photo):
    folder = str(towers.save(tmp_path / "model"))
    same_at_every_size(ModelSource(folder, runtime="onnx").load(), ModelSource(folder).load(), photo)
