import json
import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
from PIL import Image

from benchmarks.servers import ROOT
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.tuning.bench.rows import Row, choose
from gcc_ray.tuning.bench.sizing import size
from tests.colours import picture

FACTORY = """
import os, signal, torch
from tests.colours import model

def make():
    made = model(0.01)
    made.module.register_forward_pre_hook(
        lambda _, inputs: os.kill(os.getpid(), signal.SIGSEGV) if inputs[0].dtype == torch.float16 else None
    )
    return made
"""


def test_a_crash_is_a_row_and_folders_that_are_classes_give_an_accuracy_and_no_ray_is_needed(tmp_path):
    for index, folder in enumerate([0, 1, 2, 2]):
        (tmp_path / "photos" / f"colour_{folder}").mkdir(parents=True, exist_ok=True)
        (tmp_path / "photos" / f"colour_{folder}" / f"{index}.png").write_bytes(picture(index))
    (tmp_path / "photos" / "colour_0" / "bad.png").write_bytes(b"junk")
    (tmp_path / "crashing.py").write_text(FACTORY)
    (tmp_path / "ray.py").write_text("raise ImportError")
    flags = "--model crashing:make --runtime torch --precision float16 --worker-batch 4 --rate 100 --deadline-ms 60"
    done = subprocess.run(
        [sys.executable, "-m", "gcc_ray", "bench", "photos", *flags.split(), "--json", "--plot", "bench.png"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": f"{tmp_path}:{ROOT}"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "bad.png" in done.stderr, done.stderr
    report = json.loads(done.stdout)
    plain, half = report["rows"]
    assert (plain["agreement"], plain["accuracy"], plain["photos"]) == (1, 0.75, 4) and plain["reads"]
    assert "killed by SIGSEGV" in half["cause"] and "--precision" not in report["flags"]
    assert (
        1 < report["workers"] < report["workers_with_one_lost"]
        and Image.open(tmp_path / "bench.png").width > 400
    )


def row(precision, each, agreement=1, photos=200, **fields):
    seconds = {count: 0.002 + each * count for count in (1, 2, 4, 8)}
    return Row("torch", precision, seconds, photos=photos, agreement=agreement, **fields)


@pytest.mark.parametrize(
    "other, chosen",
    [
        (row("float16", 0.005), True),
        (row("float16", 0.0098), False),
        (row("float16", 0.005, 0.99), False),
        (row("float16", 0.005, 0.996, photos=1000), True),
        (row("float16", 0.005, photos=20), False),
        (row("float16", 0.005, photos=20, faithful=True), True),
    ],
)
def test_a_row_is_chosen_if_it_is_clearly_quicker_and_the_photos_show_its_agreement(other, chosen):
    best = choose([row("float32", 0.01, faithful=True), other], 0.99, by_cosine=False)
    assert best.flags(32) == ["--precision", "float16"] * chosen


def test_a_pool_is_sized_above_its_mean_load_and_larger_for_a_tighter_deadline():
    reference = SimpleNamespace(card=SimpleNamespace(preprocessing=Preprocessing()), reading_seconds=0.002)
    impossible, tight, loose = (
        size(row("float32", 0.048), reference, 100, seconds) for seconds in (0.04, 0.09, 1)
    )
    assert impossible.workers is None and 5 <= loose.workers <= 6 < tight.workers < tight.with_one_lost
