import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.servers import ROOT, Server
from gcc_ray import Client
from gcc_ray.codes.plan import Plan
from gcc_ray.config.settings import Settings
from tests.colours import picture

MODEL = "tests.colours:model"


def run(*arguments):
    command = [sys.executable, "-m", "gcc_ray", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=500)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in" / "sub").mkdir(parents=True)
    for index, name in enumerate(["=1+1.PNG", "[red]é\x1b[2J\n.png", "sub/c.png"]):
        (tmp_path / "in" / name).write_bytes(picture(index))
    (tmp_path / "in" / ".DS_Store").write_bytes(b"\0")
    return tmp_path / "in"


def test_help_imports_nothing_heavy():
    trace = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gcc_ray", "serve", "--help"], capture_output=True
    )
    assert b"--hedge-budget" in trace.stdout and not re.search(
        rb"\| +(ray|torch|scipy|numpy)\n", trace.stderr
    )


def test_help_and_the_docs_have_every_setting_in_the_same_groups():
    page, shown = (ROOT / "docs" / "settings.md").read_text(), run("serve", "--help").stdout
    in_docs = [a or b for a, b in re.findall(r"^## (.*)\n\n\| flag|^\| `--([\w-]+)`", page, re.MULTILINE)]
    in_help = [a or b for a, b in re.findall(r"^(\w.*):$|^  --([\w-]+)", shown, re.MULTILINE)]
    assert in_help == ["Options", "help", *in_docs]
    assert {name.replace("_", "-") for name in Settings.model_fields} <= set(in_docs)
    assert "..." not in run("--help").stdout.partition("Commands")[2]


def test_an_embedded_service_prints_only_json_and_gives_a_model_that_mixes_its_batch_single_images(folder):
    model = "tests.colours:mixing"
    for index in range(3, 32):
        (folder / "sub" / f"d{index:02}.png").write_bytes(picture(index))
    result = run("classify", folder, "--json", "--model", model, "--workers", 1)
    body = json.loads(result.stdout)
    assert result.returncode == 0 and body["model"] == model and f"loading {model}" in result.stderr
    assert "reads one image at a time" in result.stderr
    assert body["predictions"][2]["path"] == str(folder / "sub" / "c.png")
    assert [p["top"][0]["index"] for p in body["predictions"]] == list(range(32))
    assert body["predictions"][2]["name"] == "sub/c.png" and "error" not in body["predictions"][2]


def test_a_transformer_of_fixed_size_is_recovered_by_merged_tokens(folder):
    flags = "--json", "--model", "tests.colours:transformer", "--workers", 1, "--deadline-ms", 1
    predictions = json.loads(run("classify", folder, *flags).stdout)["predictions"]
    assert all("merged " in p["recovered_by"] for p in predictions)


def test_a_stated_agreement_is_exact_until_it_is_learnt_and_shows_in_the_status(server, tmp_path):
    for seed in range(400):
        (tmp_path / f"{seed:03}.png").write_bytes(picture(seed, seed=seed))
    address = "--url", server.url, "--token", server.token
    # The first photos go ahead in a run of their own, since requests that are sent together may overtake each other.
    first, predictions = (
        json.loads(run("classify", *paths, "--agreement", 0.8, "--json", *address).stdout)["predictions"]
        for paths in (sorted(tmp_path.iterdir())[:24], [tmp_path])
    )
    assert [p["top"][0]["index"] for p in predictions] == [seed % 64 for seed in range(400)]
    assert all(p["exact"] for p in first) and not all(p["exact"] for p in predictions)
    assert re.search(r"asked: +80% agreement, .* the audit measures 100.0%", run("status", *address).stdout)


def test_names_stay_text_and_a_failed_file_fails_the_command(server, folder):
    (folder / "sub" / "d.jpg").write_text("notes")
    table, sheet = (
        run("classify", folder, "--url", server.url, "--token", server.token, *f) for f in ([], ["--csv"])
    )
    assert r"[red]é\x1b[2J\n.png" in table.stdout and "colour 2" in table.stdout
    rows = list(csv.DictReader(sheet.stdout.splitlines()))
    assert [(row["name"], row["index"]) for row in rows[::2]] == [("'=1+1.PNG", "0"), ("sub/c.png", "2")]
    assert rows[3]["error"].startswith("not_an_image")
    assert table.returncode == sheet.returncode == 1 and "1 of 4 files failed" in sheet.stderr


def test_files_of_one_name_have_their_paths_and_other_settings_than_the_services_are_refused(
    server, tmp_path
):
    for name in "ab":
        (tmp_path / name).mkdir()
        (tmp_path / name / "1.png").write_bytes(picture(1))
    command = (
        "classify",
        tmp_path / "a",
        tmp_path / "b",
        "--url",
        f"http://127.0.0.1:1,{server.url}",
        "--token",
        server.token,
    )
    rows = list(csv.reader(run(*command, "--csv", "--model", MODEL, "--mean", 0).stdout.splitlines()))
    assert [(row[0], row[-3]) for row in rows] == [
        ("name", "path"),
        *(("1.png", f"{tmp_path}/{n}/1.png") for n in "ab"),
    ]
    assert (
        "--image-size is 64,64 here and 32,32 in the running service"
        in run(*command, "--image-size", 64).stderr
    )


def test_a_late_answer_says_so_in_every_form(server, folder):
    def show(deadline_ms, *form):
        service = "--url", server.url, "--token", server.token
        return run("classify", folder / "sub", *service, "--deadline-ms", deadline_ms, *form).stdout

    for deadline_ms, late in (0.01, True), (60_000, False):
        body, rows = json.loads(show(deadline_ms, "--json")), show(deadline_ms, "--csv").splitlines()
        assert body.get("late", False) == body["predictions"][0].get("late", False) == late
        assert [row.split(",")[-2] for row in rows] == ["late", str(late).lower()]
        assert (", late" in show(deadline_ms)) == late


def test_version():
    assert re.fullmatch(r"gcc-ray \d+\.\d+\.\d+\n", run("--version").stdout)


def test_status(server):
    arguments = "status", "--url", server.url, "--token", server.token
    summary, shown = run(*arguments).stdout, run(*arguments, "--details").stdout
    assert [line.partition(":")[0] for line in summary.splitlines()[1:5]] == [
        "on time",
        "load",
        "workers",
        "answers",
    ]
    assert summary.startswith(f"{MODEL}: ready") and "2 ready, of 2 wanted" in summary
    assert str(server.ready_pids()[0]) in shown and "--image-size 32x32" in shown
    command = [sys.executable, "-m", "gcc_ray", *arguments, "--json", "--watch"]
    with subprocess.Popen(["nohup", *command], stdout=subprocess.PIPE) as watching:
        for _ in range(3):
            assert json.loads(watching.stdout.readline())["ready"]
            watching.send_signal(signal.SIGHUP)
        watching.send_signal(signal.SIGINT)
    assert watching.returncode == 0


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (
            "serve --port 0 --workers 1 --model no_such_module:make",
            "cannot load the model 'no_such_module:make'",
        ),
        ("serve --port 0 --workers 800 --gpus-per-worker 1", "800 workers need 800 GPUs"),
        ("serve --port TAKEN", "already in use; "),
        ("serve --port 0 --address 127.0.0.1:1", "cannot join"),
        ("serve --cors-origins localhost:3000", "a scheme and a host"),
        ("serve --code gcc --twin twin.onnx", "no use for --twin"),
        ("serve --labels README.txt", "no such file; the nearest is README.md"),
        ("serve --redundancy 0.5", "--redundancy"),
        ("serve --plan README.md", "not JSON"),
        ("classify no-such-folder", "does not exist"),
        ("tune deployments --out README.md", "is not an output as gcc-ray writes it"),
        ("twin deployments --out README.md", "is not an output as gcc-ray writes it"),
        ("tune deployments", "needs at least 32 readable images and has 0"),
    ],
)
def test_a_mistake_gives_one_line(arguments, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = run(*arguments.replace("TAKEN", str(taken.getsockname()[1])).split())
    assert result.returncode == 1 and result.stdout == ""
    [line] = (line for line in result.stderr.splitlines() if " INFO " not in line)
    assert cause in line and (f"(pid {os.getpid()}) listens there" in line) == ("TAKEN" in arguments)


def test_the_port_is_held_while_ray_starts():
    from gcc_ray.service.launch import _listen

    with _listen(Settings(port=0)) as claim, socket.socket() as other, pytest.raises(OSError, match="in use"):
        other.bind(claim.getsockname())


HALF_A_CPU = """
import sys
if "serve" in sys.orig_argv:
    import ray._private.utils
    ray._private.utils._get_docker_cpus = lambda *_, **__: 0.5
"""


def test_tune_then_serve_the_plan_until_sigint(tmp_path):
    for index in range(12):
        (tmp_path / f"{index}.png").write_bytes(picture(5 * index))
    path = tmp_path / "plan.json"
    result = run("tune", tmp_path, "--model", MODEL, "--batch-size", 3, "--redundancy", 3, "--out", path)
    assert "gcc, calibrated" in result.stdout and "default, chosen" in result.stdout
    # The plan of another outcome, so that the paper's code is served too.
    plan = Plan.load(path)
    plan.model_copy(update={"code": type(plan.code)("gcc", plan.code.k, plan.code.n, lambda_dec=1e-6)}).save(
        path
    )

    # As a batch system may have it: a long TMPDIR, and half a CPU.
    (long := tmp_path / ("scratch" * 8)).mkdir()
    (long / "sitecustomize.py").write_text(HALF_A_CPU)
    environment = os.environ | {"TMPDIR": str(long), "PYTHONPATH": str(long)}
    with Server(environment, model=MODEL, workers=2, plan=path) as server, Client(server.url) as client:
        settings = server.status().settings
        assert [settings[name] for name in ("code", "batch_size", "redundancy", "lambda_dec")] == [
            "gcc",
            3,
            3,
            1e-6,
        ]
        os.kill(server.whole(2)[0], signal.SIGSTOP)
        predictions = client.classify([picture(i) for i in (20, 21, 22)], top_k=64)
        assert [p.top[0].index for p in predictions] == [20, 21, 22] and not all(p.exact for p in predictions)
        assert all(
            sum(s.score for s in p.top) == pytest.approx(1) and p.top[-1].score >= 0 for p in predictions
        )
        rays_folder = next(p for p in server.family() if p.name() == "raylet").environ()["RAY_TMPDIR"]
        assert server.stop(signal.SIGINT) == [] and not Path(rays_folder).exists()
