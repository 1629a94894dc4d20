import subprocess
import sys

import pytest

from gcc_ray.errors import ModelError
from gcc_ray.models.preflight import check_files, check_name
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


def test_good_names_pass_without_importing_torch():
    program = (
        "import sys; from gcc_ray.models.preflight import *\n"
        "for name in 'resnet18.a1_in1k', 'convnext_tiny', 'torchvision:resnet50', 'json:loads':\n"
        "    check_name(ModelSpec(name))\n"
        "assert not {'torch', 'ray'} & sys.modules.keys()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
