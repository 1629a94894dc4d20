"""Served models against the bare ones, and above all the default service, on ResNet-18."""

import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import timm
import torch
import tritonclient.http as triton
from PIL import Image, ImageOps

from benchmarks.servers import ROOT, Server, wait_for
from gcc_ray import Client
from gcc_ray.tuning.drill.freezing import frozen
from tests import colours
from tests.cli.test_commands import run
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


def test_a_terminal_that_closes_stops_the_service_as_sigterm_does(default, photos):
    """It comes last of those that share the service."""
    files, _, bare = photos
    rays_folder = next(p for p in default.family() if p.name() == "raylet").environ()["RAY_TMPDIR"]
    with ThreadPoolExecutor() as threads:
        form = [("f", file.read_bytes()) for file in files * 2]
        accepted = threads.submit(default.http.post, "/v1/classify?exact=true", files=form)
        wait_for(lambda: default.status().queue_depth)
        default.signal_all(signal.SIGHUP)
        wait_for(lambda: "finishing the accepted requests" in default.log)
        classes = [p["top"][0]["index"] for p in accepted.result().json()["predictions"]]
    assert classes == bare.argmax(axis=1).tolist() * 2
    assert default.stop(signal.SIGHUP) == [] and default.process.returncode == 0
    assert not Path(rays_folder).exists()


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_an_export_that_states_no_preprocessing_stops_the_start_with_one_line_that_has_the_flags(tmp_path):
    torch.jit.trace(colours.bare(), torch.zeros(1, 3, 64, 64)).save(tmp_path / "model.pt")
    flags = "--image-size 64x64 --resize 73 --interpolation bilinear --mean 0.485,0.456,0.406 --std 0.229,0.224,0.225"
    result = run("serve", "--port", 0, "--workers", 1, "--model", tmp_path / "model.pt")
    [line] = (line for line in result.stderr.splitlines() if " INFO " not in line)
    assert result.returncode == 1 and result.stdout == "" and flags in line
