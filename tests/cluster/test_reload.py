"""`gcc-ray reload`, on an embedded service with two cells, under traffic. The tests follow on from one another."""

import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse
from pathlib import Path

import httpx
import psutil
import pytest
import yaml
from playwright.sync_api import expect
from safetensors.numpy import load_file

from benchmarks.race.load import post
from benchmarks.servers import Server, wait_for
from gcc_ray import Client, GCCRayError
from tests import light
from tests.cluster.traffic import answer, traffic
from tests.colours import picture, save_shift

TOKEN = "open-sesame"
HEADERS = {"Authorization": f"Bearer {TOKEN}"}


class Service:
    def __init__(self, folder):
        self.folder, self.weights = folder, folder / "a.safetensors"
        self.models = {
            "a": {
                "model": light.FILE,
                "weights": self.weights.name,
                "workers": 2,
                "coordinators": 2,
            },
            "b": {"model": light.FILE},
        }
        self.top = {"replicas": 2, "tokens": "tokens.yaml"}
        (folder / "tokens.yaml").write_text("tokens: {old: first, ops: {token: second, role: reload}}")
        save_shift(self.weights, 0)
        self.save()

    def save(self):
        (self.folder / "models.yaml").write_text(yaml.safe_dump(self.top | {"models": self.models}))

    def reload(self, *flags):
        self.save()
        return self.run("reload", *flags)

    def run(self, *arguments):
        command = [sys.executable, "-m", "gcc_ray", *arguments, "--url", self.server.url, "--token", TOKEN]
        return subprocess.run(command, capture_output=True, text=True)

    def pids(self, model):
        return {worker.pid for worker in self.client.status(model).workers if worker.state == "ready"}

    def version(self, model):
        return self.client.status(model).model_version

    def snapshots(self):
        """The shifts of the weights that the service keeps."""
        ray = Path(next(p for p in self.server.family() if p.name() == "raylet").environ()["RAY_TMPDIR"])
        kept = ray.glob("ray/session_latest/gcc-ray/*/*/*/[!.]*/**/a.safetensors")
        return {int(load_file(file)["shift"]) for file in kept}

    def traffic(self, *models):
        return traffic(self.server.url, *models, headers=HEADERS)

    def answer(self, model):
        return answer(self.server.http, self.server.url, model)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    made = Service(tmp_path_factory.mktemp("reload"))
    environment = os.environ | light.ENVIRONMENT | {"GCC_RAY_TOKEN": TOKEN, "TEST_FAULTS": str(made.folder)}
    with (
        Server(environment, config=made.folder / "models.yaml") as server,
        Client(server.url, TOKEN) as client,
    ):
        made.server, made.client = server, client
        yield made


def gone(pids):
    return wait_for(lambda: not any(map(psutil.pid_exists, pids)))


def test_the_route_needs_the_token_and_takes_nothing_from_the_caller(service):
    assert httpx.post(f"{service.server.url}/v1/reload").status_code == 401
    for given in {"params": {"weights": "x.pt"}}, {"json": {"model": "resnet50"}}:
        assert service.server.http.post("/v1/reload", **given).status_code == 422


def test_a_limit_or_a_file_that_is_written_again_loads_nothing(service):
    pids, version = service.pids("a"), service.version("a")
    service.answer("a")
    save_shift(service.weights, 0)
    service.models["b"] |= {"max_images": 2, "deadline_ms": 4000}
    done = service.reload()
    assert done.returncode == 0 and f"a is unchanged, at version {version}\nb is updated" in done.stdout
    assert service.pids("a") == pids and service.client.status("a").counters.exact == 3
    for _ in range(6):
        with pytest.raises(AssertionError, match="at most 2"), httpx.Client(headers=HEADERS) as http:
            answer(http, service.server.url, "b")
    del service.models["b"]["max_images"]
    service.save()
    assert service.server.http.post("/v1/reload").json()["models"][1]["change"] == "updated"


def test_a_token_is_rotated_with_no_outage_even_by_its_own_reload(service):
    def status(token):
        headers = {"Authorization": f"Bearer {token}"}
        return {httpx.get(f"{service.server.url}/v1/status", headers=headers).status_code for _ in range(4)}

    pids = service.pids("a")
    (service.folder / "tokens.yaml").write_text("tokens: {old: first, new: third}")
    with traffic(service.server.url, "a", headers={"Authorization": "Bearer first"}):
        with Client(service.server.url, "first") as caller, pytest.raises(GCCRayError, match="role call"):
            caller.reload()
        with Client(service.server.url, "second") as operator:
            operator.reload()
    assert [status(token) for token in ("second", "third")] == [{401}, {200}] and service.pids("a") == pids
    assert not any(token in service.server.log for token in ("second", "third"))


def test_a_token_is_revoked_at_once_whatever_state_the_models_are_in(service):
    def status():
        headers = {"Authorization": "Bearer third"}
        return {httpx.get(f"{service.server.url}/v1/status", headers=headers).status_code for _ in range(4)}

    (service.folder / "tokens.yaml").write_text("tokens: {old: first}")
    (service.folder / "models.yaml").write_text("models: [")
    assert service.run("reload").returncode == 1 and status() == {401}
    (service.folder / "tokens.yaml").write_text("tokens: {old: first, new: third}")
    assert service.run("reload", "--tokens-only").returncode == 0 and status() == {200}


def test_new_weights_at_the_same_path_take_over_and_the_other_model_is_left_alone(service):
    old, kept, before = service.pids("a"), service.pids("b"), service.version("a")
    with service.traffic("a", "b") as seen:
        save_shift(service.weights, 1)
        done = service.reload()
        after = service.version("a")
        assert service.answer("a") == (after, 1)
    assert (
        f"a is replaced, at version {after}\nb is unchanged" in done.stdout
        and "0 of 2 workers" in done.stderr
    )
    assert seen["a"] == {(before, 0), (after, 1)} and len(seen["b"]) == 1 and before != after
    assert service.pids("b") == kept and len(service.pids("a")) == 2 and gone(old)
    assert (
        f'gcc_ray_model_info{{model="a",model_version="{after}"}} 1'
        in service.server.http.get("/metrics").text
    )
    wait_for(lambda: f"a: the model's version is {after}" in service.server.log)


@pytest.mark.parametrize(
    "top, own, cause",
    [
        ({"host": "localhost"}, {}, "host needs a restart"),
        ({"tokens": None}, {}, "tokens needs a restart"),
        ({"allow_anonymous": True}, {}, "allow_anonymous needs a restart"),
        ({}, {"labels": "absent.txt"}, "absent.txt"),
        ({}, {"wokers": 3}, r"is it workers\?"),
        ({}, {"cpus_per_worker": 64}, "128 CPUs"),
        (
            {},
            {"model": "tests.colours:absent", "workers": 1, "coordinators": 1},
            "models.a: cannot load the model .*no attribute 'absent'",
        ),
    ],
)
def test_a_change_that_fails_names_its_cause_and_the_old_model_serves_on(
    service, monkeypatch, top, own, cause
):
    pids, family = service.pids("a"), len(service.server.family())
    with service.traffic("a") as seen, monkeypatch.context() as patch:
        patch.setattr(service, "top", service.top | top)
        patch.setitem(service.models, "a", service.models["a"] | own)
        done = service.reload()
    assert done.returncode == 1 and re.search(cause, done.stderr)
    assert len(seen["a"]) == 1 and service.pids("a") == pids
    wait_for(lambda: len(service.server.family()) <= family + 1)


def test_a_model_is_added_on_full_cpus_and_a_removed_one_answers_what_it_had_accepted(service, browser):
    pids, removed = service.pids("a"), service.pids("b")
    page = browser.new_page()  # An open tab follows both changes.
    page.goto(service.server.url)
    page.fill("#token", TOKEN)
    page.press("#token", "Enter")
    page.select_option("#model", "b")
    service.models["c"] = service.models["a"] | {"workers": 1, "coordinators": 1}
    with service.traffic("a", "b"):
        assert "c is added" in service.reload().stdout
    assert service.answer("c") == service.answer("a")  # Equal weights give an equal version.

    request = post("/v1/classify?model=b", picture(5), HEADERS)
    with (
        socket.create_connection(("127.0.0.1", service.server.port)) as slow,
        ThreadPoolExecutor() as threads,
    ):
        slow.sendall(request[:-10])
        del service.models["b"]
        with service.traffic("a", "c"):
            reloading = threads.submit(service.reload)
            wait_for(lambda: len(service.client.status().models) == 2)
            slow.sendall(request[-10:])
            (response := HTTPResponse(slow)).begin()
            assert b'"index":5,' in response.read() and "b is removed" in reloading.result().stdout
    assert service.pids("a") == pids and gone(removed)
    with pytest.raises(GCCRayError, match="there is no model 'b'"):
        service.client.status("b")
    expect(page.locator("#model option")).to_have_text(["a", "c"])
    expect(page.locator("#state")).to_contain_text("a is ready")


def test_a_replaced_worker_serves_the_snapshot_whatever_now_lies_at_the_path(service):
    served, [pid] = service.answer("c"), service.pids("c")
    service.weights.write_bytes(b"half of a new")
    for cell in service.client.status().cells:  # The version outlives the cells too.
        os.kill(cell.pid, signal.SIGKILL)
    os.kill(pid, signal.SIGKILL)
    wait_for(lambda: service.server.http.get("/readyz").is_success and service.pids("c") - {pid})
    wait_for(lambda: len(service.client.status().cells) == 2 and len(service.pids("a")) == 2)
    assert service.answer("c") == served
    save_shift(service.weights, 1)


def test_one_model_is_shadowed_and_promoted_and_rolled_back_with_none_of_its_files(service, browser):
    def candidate():
        return service.client.status("a").candidate

    (before, _), other = service.answer("a"), service.pids("c")
    assert "so there is no candidate" in service.reload("--shadow").stderr
    save_shift(service.weights, 5)
    with service.traffic("a", "c") as seen:
        assert "a has a candidate, at version" in service.reload("--shadow", "--model", "a").stdout
        found = wait_for(lambda: (now := candidate()).compared >= 9 and len(now.changes) == 3 and now)
    assert seen["a"] == {(before, 1)} and (found.agreement, len(found.workers), found.failed) == (0, 1, 0)
    assert ("colour 11", "colour 15") in [(each.served, each.candidate) for each in found.changes]
    assert (
        found.expected_ms and found.served_ms and "colour 11 became colour 15" in service.run("status").stdout
    )
    metrics = service.server.http.get("/metrics").text
    assert f'candidate_agreement{{model="a",model_version="{found.model_version}"}} 0.0' in metrics
    assert (
        re.search(r'top_labels_total\{.*label="colour 11",model="a"\} [1-9]', metrics)
        and "colour 15" in metrics
    )
    with Client(service.server.url, "first") as caller:
        assert caller.status("a").candidate.compared and not caller.status("a").candidate.changes
        with pytest.raises(GCCRayError, match="role call"):
            caller.promote()
    page = browser.new_page()
    page.goto(service.server.url)
    page.fill("#token", TOKEN)
    page.press("#token", "Enter")
    expect(page.locator("#comparison")).to_contain_text('"colour 11" became "colour 15"')

    service.weights.unlink()
    with service.traffic("a", "c") as seen:
        assert service.run("promote").stdout == f"a is replaced, at version {found.model_version}\n"
        assert service.answer("a") == (found.model_version, 5) and len(service.pids("a")) == 2
        assert "no candidate" in service.run("promote").stderr and not candidate()
        assert "say which with --model" in service.run("rollback").stderr
        assert service.run("rollback", "--model", "a").stdout == f"a is replaced, at version {before}\n"
        assert service.answer("a") == (before, 1)
    assert len(seen["a"]) == 2 and len(seen["c"]) == 1 and service.pids("c") == other
    expect(page.locator("#candidate")).to_be_hidden()
    assert service.snapshots() == {1, 5}
    save_shift(service.weights, 1)


def test_a_candidate_that_crashes_harms_nothing_and_is_discarded(service):
    served, pids = service.answer("a"), service.pids("a")
    save_shift(service.weights, 6)
    with service.traffic("a") as seen:
        service.client.reload(shadow=True, model="a")
        [first] = service.client.status("a").candidate.workers
        assert psutil.Process(first.pid).nice() == 10
        os.kill(first.pid, signal.SIGKILL)
        [second] = wait_for(
            lambda: [
                w for w in service.client.status("a").candidate.workers if w.restarts and w.state == "ready"
            ]
        )
        assert "a no longer has the candidate" in service.run("discard").stdout
    assert seen["a"] == {served} and service.pids("a") == pids and not service.client.status("a").candidate
    assert gone([second.pid]) and 6 not in service.snapshots()
    save_shift(service.weights, 1)


def test_requests_whose_last_old_worker_is_gone_are_answered_by_the_new(service):
    [pid], (old, _) = service.pids("c"), service.answer("c")
    save_shift(service.weights, 7)
    with ThreadPoolExecutor() as threads:
        waiting = []

        def freeze(step):
            if "0 of 1" in step and not waiting:
                os.kill(pid, signal.SIGSTOP)
                waiting.append(threads.submit(service.answer, "c"))

        [change] = service.client.reload(model="c", progress=freeze)
    assert waiting[0].result() == (change.model_version, 7) and service.version("a") == old
    save_shift(service.weights, 1)


def test_the_default_model_changes_only_when_the_file_says_so(service):
    def unnamed():
        return service.server.http.post("/v1/classify", content=picture(1))

    service.models.pop("c")
    service.models["0"] = {"model": light.FILE}  # It comes first in the file.
    del service.models["a"]["workers"]
    pids = service.pids("a")
    assert service.reload().returncode == 0
    assert unnamed().json()["model"] == "a" and service.pids("a") == pids
    service.top["default_model"] = "0"
    assert service.reload().returncode == 0 and unnamed().json()["model"] == "0"
    del service.models["0"]
    assert "no model has that name" in service.reload().stderr
    del service.top["default_model"]
    service.models["a"]["workers"] = 2
    assert "requests that name no model are refused" in service.reload().stderr
    assert unnamed().status_code == 404 and "the default model '0' has been removed" in unnamed().text
    service.top["default_model"] = "a"


def test_a_change_whose_leader_dies_is_taken_back_and_a_pool_grows_without_reloading(service):
    service.models.pop("c", None)
    assert service.reload().returncode == 0
    pids, served = service.pids("a"), service.answer("a")
    save_shift(service.weights, 3)
    with service.server.http.stream(
        "POST", "/v1/reload", headers={"Accept": "application/x-ndjson"}
    ) as steps:
        lines = steps.iter_lines()
        next(line for line in lines if "0 of 2" in line)
        own_port = steps.extensions["network_stream"].get_extra_info("client_addr")[1]
        [leader] = [c.pid for c in psutil.net_connections() if c.raddr and c.raddr.port == own_port]
        os.kill(leader, signal.SIGKILL)
    save_shift(service.weights, 1)
    wait_for(lambda: len(cells := service.client.status().cells) == 2 and all(cell.url for cell in cells))
    service.models["a"]["workers"] = 3
    with service.traffic("a") as seen:
        assert "a is updated" in service.reload().stdout
    assert seen["a"] == {served} and pids < service.pids("a")


def test_embed_stops_when_the_version_changes(service, tmp_path):
    """Here the weights go through torch's loader."""
    photos = tmp_path / "photos"
    photos.mkdir()
    for index in range(32):
        (photos / f"{index:02}.png").write_bytes(picture(index))
    os.mkfifo(pause := tmp_path / "last.png")
    command = [
        sys.executable,
        "-m",
        "gcc_ray",
        "embed",
        photos,
        photos / "00.png",
        pause,
        "--out",
        tmp_path / "v.npz",
    ]
    service.models["a"] |= {
        "model": "tests.colours:shifted",
        "workers": 1,
        "coordinators": 1,
        "vectors": True,
    }
    assert service.reload().returncode == 0
    embedding = subprocess.Popen(
        [*command, "--url", service.server.url, "--token", TOKEN], stderr=subprocess.PIPE, text=True
    )
    with pause.open("wb") as file:
        save_shift(service.weights, 4)
        assert service.reload().returncode == 0
        file.write(picture(1))
    assert "version has changed" in embedding.communicate()[1] and embedding.returncode == 1
