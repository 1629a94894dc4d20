import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import timm
import torch
import torchvision
from safetensors.torch import save_file

from gcc_ray import Thumbnails
from gcc_ray.errors import ModelError
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.overrides import Overrides
from gcc_ray.models.source import ModelSource


def agrees(replica, photo, logits):
    ours = replica([replica.card.preprocessing.pixels(photo)])[0]
    np.testing.assert_allclose(ours, logits.softmax(1)[0].detach(), rtol=2e-3, atol=1e-7)
    return replica.card.labels[ours.argmax()]


def test_timm_with_its_own_transform(photo):
    bare = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(bare))
    replica = ModelSource("resnet18.a1_in1k").load()
    assert agrees(replica, photo, bare(transform(photo)[None])) in ("tabby", "tiger cat", "Egyptian cat")
    shards = Thumbnails(2, 3).encode(np.stack([replica.sample] * 2))
    assert [output.shape for output in replica(list(shards))] == [(1000,), (1000,), (2, 1000)]


def test_timm_vit_from_local_weights_with_its_own_classes(photo, tmp_path):
    bare = timm.create_model("vit_tiny_patch16_224", num_classes=3).eval()
    save_file(bare.state_dict(), tmp_path / "w.safetensors")
    (tmp_path / "labels.txt").write_bytes("\ufeffcafé\r\nthé\r\neau\r\n".encode())
    files = tmp_path / "w.safetensors", tmp_path / "labels.txt"
    replica = ModelSource("vit_tiny_patch16_224", *files, overrides=Overrides(default=True)).load()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(bare))
    agrees(replica, photo, bare(transform(photo)[None]))
    assert replica.card.labels == ("café", "thé", "eau") and replica.card.any_size


def test_workers_of_one_node_download_torchvisions_weights_once(tmp_path, monkeypatch):
    torch.save(torchvision.models.squeezenet1_1().state_dict(), tmp_path / "w.pth")
    downloads = []

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            downloads.append(self.path)
            time.sleep(0.3)
            super().do_GET()

    with (
        ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as host,
        ThreadPoolExecutor(4) as threads,
    ):
        monkeypatch.setenv("TORCH_HOME", str(tmp_path / "home"))
        weights = torchvision.models.SqueezeNet1_1_Weights.DEFAULT.value
        monkeypatch.setattr(weights, "url", f"http://127.0.0.1:{host.server_port}/w.pth")
        threads.submit(host.serve_forever)
        try:
            assert (
                len(list(threads.map(load_classifier, [ModelSource("torchvision:squeezenet1_1")] * 3))) == 3
            )
        finally:
            host.shutdown()
    assert downloads == ["/w.pth"]


def test_a_bare_module_gets_the_usual_preprocessing_and_no_thumbnails():
    card = ModelSource("tests.colours:bare").load().card
    assert (card.preprocessing.shape, card.labels[6], card.any_size) == ((3, 224, 224), "class 6", False)


@pytest.mark.parametrize("precision", ["float16", "bfloat16"])
@pytest.mark.parametrize(
    "gpu",
    [False, pytest.param(True, marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"))],
)
def test_half_precision_is_close(precision, gpu):
    full, half = (
        ModelSource("tests.colours:bare").load(),
        ModelSource("tests.colours:bare", precision=precision).load(gpu),
    )
    assert half.device == ("cuda" if gpu else "cpu")
    assert 0 < np.abs(half([half.sample])[0] - full([full.sample])[0]).max() < 0.01


@pytest.mark.parametrize(
    "name, cause",
    [
        ("resnet1800", "timm has no such model"),
        ("resnet18.no_such_tag", "no_such_tag"),
        ("torchvision:nothing", "no such classifier"),
        ("no_such_module:make", "No module named"),
        ("os:getpid", "must return a torch.nn.Module"),
        ("pyproject.toml", "no checkpoint"),
        ("lost.onnx", "there is no"),
    ],
)
def test_a_wrong_name_gives_one_line(name, cause):
    with pytest.raises(ModelError, match=cause) as raised:
        ModelSource(name).load()
    assert "\n" not in str(raised.value)
