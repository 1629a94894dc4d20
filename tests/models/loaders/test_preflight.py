import os
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest

from gcc_ray.errors import ModelError
from gcc_ray.models.loaders.preflight import check_files, check_name
from gcc_ray.models.source import ModelSource


@pytest.mark.parametrize(
    "name, nearest",
    [
        ("resnet18.a1_in1", "resnet18.a1_in1k"),
        ("resnt50", "resnet50"),
        ("torchvision:resnet_50", "resnet50"),
        ("torchvision:resnet50.IMAGENET1K_V9", "resnet50.IMAGENET1K_V"),
        ("modle.onnx", "model.onnx"),
        ("my_nets:make", "my_net"),
    ],
)
def test_a_misspelt_model_is_told_with_the_nearest_name(tmp_path, name, nearest):
    (tmp_path / "model.onnx").touch(), (tmp_path / "my_net.py").touch()
    with pytest.raises(ModelError, match=f"the nearest is {nearest}"):
        check_name(ModelSource(name, folder=tmp_path))


def test_a_missing_file_is_told_with_the_nearest_name(tmp_path):
    (tmp_path / "labels.txt").touch()
    with pytest.raises(ModelError, match=r"--labels .*no such file; the nearest is labels\.txt"):
        check_files(ModelSource("resnet18", labels=tmp_path / "lables.txt"))


def test_a_name_that_the_hub_does_not_give_is_told_without_a_near_one(tmp_path):
    class Missing(BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(404)

    with ThreadingHTTPServer(("127.0.0.1", 0), Missing) as hub:
        Thread(target=hub.serve_forever, daemon=True).start()
        environment = {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "HF_HOME": str(tmp_path)}
        command = [sys.executable, "-m", "gcc_ray", "serve", "--model", "google/vit-bse"]
        run = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
        hub.shutdown()
    assert (
        run.returncode == 1 and "the hub does not give it" in run.stderr and "starting Ray" not in run.stderr
    )


def test_good_names_pass_without_importing_torch():
    program = (
        "import sys; from gcc_ray.models.loaders.preflight import *\n"
        "for name in 'resnet18.a1_in1k', 'convnext_tiny', 'torchvision:resnet50', 'json:loads':\n"
        "    check_name(ModelSpec(name))\n"
        "assert not {'torch', 'ray'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
