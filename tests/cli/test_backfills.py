"""Long jobs, through the commands and through Ray Data, against a running service."""

import json
import resource
import signal
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks.servers import ROOT
from gcc_ray import BatchMapper
from gcc_ray.ray_runtime.startup import ray_runtime
from tests.backfill.test_files import shard
from tests.colours import picture

COUNT = 300


@pytest.fixture
def photos(tmp_path):
    (tmp_path / "photos").mkdir()
    for at in range(COUNT):
        (tmp_path / "photos" / f"{at:03}.png").write_bytes(picture(at, seed=at))
    return tmp_path / "photos"


def start(server, *arguments, **options):
    command = [
        sys.executable,
        "-m",
        "gcc_ray",
        "classify",
        *arguments,
        "--url",
        server.url,
        "--token",
        server.token,
    ]
    return subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def test_a_killed_job_is_resumed_and_a_failed_write_loses_nothing(server, photos, tmp_path):
    def answered():
        return server.status().counters.exact

    out, before = tmp_path / "classes.parquet", answered()
    with start(server, photos, "--out", out) as job:
        next(line for line in job.stderr if line.startswith("180 of"))
        job.kill()
    assert not out.exists()
    assert "300 predictions" in start(server, photos, "--out", out, "--resume").communicate()[0]
    assert answered() - before <= COUNT + 8 * 32 - 150
    assert [top[0]["index"] for top in pd.read_parquet(out)["top"]] == [at % 64 for at in range(COUNT)]

    whole, before = out.read_bytes(), answered()
    (photos / "007.png").write_bytes(picture(9))
    full_disk = start(
        server,
        photos,
        "--out",
        out,
        "--resume",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (20_000,) * 2),
    )
    assert (
        "Traceback" not in full_disk.communicate()[1]
        and full_disk.returncode == 1
        and out.read_bytes() == whole
    )
    assert "299 files were done already" in start(server, photos, "--out", out, "--resume").communicate()[0]
    assert answered() - before <= 2 and pd.read_parquet(out)["label"][7] == "colour 9"


def test_json_that_is_stopped_is_valid(server, photos):
    with start(server, photos, "--json") as job:
        head = job.stdout.readline()
        job.send_signal(signal.SIGINT)
        body = json.loads(head + job.stdout.read())
    assert body["incomplete"] and 0 < len(body["predictions"]) < COUNT and job.returncode


def test_a_list_on_standard_input_may_name_shards_and_folders(server, tmp_path):
    (folder := tmp_path / "in" / "#recycle").mkdir(parents=True)
    (folder / "old.png").write_bytes(picture(3))
    (folder.parent / "gone.png").symlink_to("absent.png")
    listed = f"{shard(tmp_path / 'a.tar', {'x/1.png': picture(1)})}\n{folder.parent}\n"
    job = start(server, "-", "--out", tmp_path / "out.jsonl", stdin=subprocess.PIPE)
    told = job.communicate(listed)[1]
    good, bad = map(json.loads, (tmp_path / "out.jsonl").read_text().splitlines())
    assert (good["path"], good["top"][0]["index"]) == (f"{tmp_path}/a.tar/x/1.png", 1)
    assert "broken link" in bad["error"]["message"] and "#recycle" in told and job.returncode == 1


def test_ray_data_gets_a_row_for_each_file(server, photos, tmp_path):
    (photos / "bad.png").write_bytes(b"junk")
    with ray_runtime():
        import ray.data

        files = ray.data.read_binary_files(str(photos), include_paths=True)
        files.map_batches(BatchMapper(server.url, server.token, top_k=1), batch_size=32).write_parquet(
            str(tmp_path / "out")
        )
    rows = pd.read_parquet(tmp_path / "out").sort_values("path")
    assert (
        rows["label"][:COUNT].tolist() == [f"colour {at % 64}" for at in range(COUNT)] and "bytes" not in rows
    )
    assert rows["error"].iloc[-1].startswith("not_an_image") and rows["error"].count() == 1
