import re

import pytest

from tests import light
from tests.cli.test_commands import run
from tests.colours import picture
from tests.timeouts import shortened

MODEL = "tests.light:model"


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    for name, value in (light.ENVIRONMENT | shortened(SATURATION=1)).items():
        monkeypatch.setenv(name, value)


@pytest.fixture
def folder(tmp_path):
    for index in range(3):
        (tmp_path / f"{index}.png").write_bytes(picture(index))
    return tmp_path


def test_drill(folder, tmp_path):
    options = f"--model {MODEL} --workers 3 --requests 8 --freeze-s 1.2 --deadline-ms 42".split()
    result = run("drill", folder, *options, "--plot", tmp_path / "drill.png")
    rows = dict(re.findall(r"^ (\w+, \w+) +\d+ +\d+ +(\d+ +\d+ +\d+ +\d+%)", result.stdout, re.MULTILINE))
    slowest, _, recovered, agreement = rows["mosaic, frozen"].split()
    assert int(rows["uncoded, frozen"].split()[0]) >= 1190 > int(slowest)
    assert result.returncode == 0, result.stderr
    assert int(recovered) > 0 and agreement == "100%" and (tmp_path / "drill.png").exists()


def test_drill_replays_a_recording_at_each_load(folder, tmp_path):
    (tmp_path / "times.txt").write_text("0\n0.1\n0.2\n3\n")
    options = f"--model {MODEL} --workers 2 --requests 12 --load 0.2,0.8 --deadline-ms 5000".split()
    result = run(
        "drill", folder, *options, "--arrivals", tmp_path / "times.txt", "--plot", tmp_path / "a.png"
    )
    rows = re.findall(r"^ (\w+) +(0\.\d) +[\d.]+ +100.0% +0.0% +100.0% +100.0%", result.stdout, re.MULTILINE)
    assert rows == [(code, load) for code in ("uncoded", "mosaic") for load in ("0.2", "0.8")]
    assert (tmp_path / "a.png").exists()
