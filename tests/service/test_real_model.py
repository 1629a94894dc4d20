"""Served models against the bare ones, and above all the default service, on ResNet-18."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import tritonclient.http as triton
from PIL import Image, ImageOps

from benchmarks.servers import ROOT, Server
from gcc_ray import Client
from gcc_ray.tuning.drill.freezing import frozen
from tests import colours
from tests.images.test_resizing import SRGB, turned


@pytest.fixture(scope="module")
def default():
    with Server() as server:
        yield server


@pytest.fixture(scope="module")
def photos(sample_photos, tmp_path_factory):
    """Crops of the sample photos, with their tensors and the bare model's probabilities."""
    model = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    folder, files = tmp_path_factory.mktemp("photos"), []
    for cut in 0, 15, 30, 45:
        for photo in map(Image.open, sample_photos):
            files.append(folder / f"{len(files)}.jpg")
            photo = photo.crop((cut, cut, *photo.size)).convert("RGB")
            if cut == 15:
                options = {"exif": turned(6), "icc_profile": SRGB}
                photo = photo.transpose(Image.Transpose.ROTATE_90)
            else:
                options = {"progressive": cut == 30, "icc_profile": None}
            photo.save(files[-1], **options)
    tensors = torch.stack([transform(ImageOps.exif_transpose(Image.open(file))) for file in files])
    with torch.no_grad():
        return files, tensors.numpy(), model(tensors).softmax(1).numpy()


def test_exact_answers_are_the_bare_models(default, photos):
    files, _, bare = photos
    with Client(default.url) as client:
        tops = [prediction.top[0] for prediction in client.classify(files, exact=True)]
    assert [top.index for top in tops] == bare.argmax(axis=1).tolist()
    # The resize rounds differently from Pillow's. Tensors, which need none, are held to more below.
    np.testing.assert_allclose([top.score for top in tops], bare.max(axis=1), atol=5e-3)
    status = default.status()
    assert (status.code, status.settings["layout"], status.settings["redundancy"]) == (
        "mosaic",
        "thumbnails",
        1.5,
    )


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_a_triton_client_gets_the_bare_models_classes(default, photos, compression):
    files, tensors, bare = photos
    with triton.InferenceServerClient(f"127.0.0.1:{default.port}") as client:
        for datatype, array, atol in (
            ("BYTES", np.array([f.read_bytes() for f in files[:6]], object), 5e-3),
            ("FP32", tensors[:6], 1e-4),
        ):
            tensor = triton.InferInput("image", array.shape, datatype).set_data_from_numpy(array)
            result = client.infer(
                "resnet18.a1_in1k",
                [tensor],
                request_compression_algorithm=compression,
                parameters={"exact": True},
            )
            np.testing.assert_allclose(result.as_numpy("probabilities"), bare[:6], atol=atol)


def test_a_frozen_workers_images_are_recovered_and_marked(default, photos):
    files, _, bare = photos
    predictions = []
    with Client(default.url) as client:
        for i in range(0, len(files), 2):
            with frozen(default.whole(4)[i // 2 * 7 % 11 % 4], 10):
                predictions += client.classify(files[i : i + 2], top_k=1000, deadline_ms=0)
    agreed = np.array([p.top[0].index for p in predictions]) == bare.argmax(axis=1)
    exact = np.array([p.exact for p in predictions])
    assert agreed[exact].all() and agreed[~exact].any()
    assert all(
        sum(s.score for s in p.top) == pytest.approx(1, abs=1e-4) and p.top[-1].score >= 0
        for p in predictions
    )


@pytest.mark.parametrize("name", ["README.md", "docs/tutorial.md"])
def test_the_examples_that_classify(default, tmp_path, name):
    page = (ROOT / name).read_text().replace("http://127.0.0.1:8000", default.url)
    programs = [[sys.executable, "-c", code] for code in re.findall(r"```python\n(.*?)```", page, re.DOTALL)]
    first, *lines = re.findall(r"^(?:curl|gcc-ray (?:classify|samples)) .*", page, re.MULTILINE)
    shell = ["bash", "-c", f'PATH={Path(sys.executable).parent}:$PATH; eval "$0"']
    subprocess.run([*shell, first], cwd=tmp_path, check=True)
    assert len(lines) >= 1
    measuring = "\n".join(re.findall(r"^\w+=.*", page, re.MULTILINE))
    lines = [f"{measuring}\n{line}" if "$" in line else line for line in lines]
    for program in programs + [[*shell, line] for line in lines]:
        assert re.search(
            "tabby|tiger cat|Egyptian cat", subprocess.check_output(program, cwd=tmp_path, text=True)
        )


def test_a_model_that_mixes_its_batch_answers_each_image_by_itself():
    with Server(model="tests.colours:mixing", workers=1) as server, Client(server.url) as client:
        predictions = client.classify([colours.picture(index) for index in range(32)], exact=True)
        assert [prediction.top[0].index for prediction in predictions] == list(range(32))
        assert "reads one image at a time" in server.log


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_export_that_states_no_preprocessing_stops_the_start_with_the_flags(tmp_path):
    torch.jit.trace(colours.bare(), torch.zeros(1, 3, 64, 64)).save(tmp_path / "model.pt")
    flags = "--image-size 64x64 --resize 73 --interpolation bilinear --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225"
    with pytest.raises(RuntimeError, match=flags), Server(model=tmp_path / "model.pt", workers=1):
        pass
