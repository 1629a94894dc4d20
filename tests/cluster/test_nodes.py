"""Several nodes on this machine, with Ray's logical GPUs."""

import json
import os
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPResponse
from pathlib import Path

import httpx
import psutil
import pytest
import yaml

from benchmarks.race.load import post
from benchmarks.servers import ROOT, Server, free_port, wait_for
from gcc_ray import Client, GCCRayError
from gcc_ray.config.settings import Settings
from gcc_ray.protocols.server.occupant import occupant
from gcc_ray.ray_runtime.startup import without_monitoring
from gcc_ray.service.launch import running_service
from tests import light
from tests.cluster.sleeper import Sleeper
from tests.cluster.traffic import answer, traffic
from tests.colours import picture, save_shift


@pytest.fixture
def unmonitored():
    with without_monitoring():
        yield


def classes(url):
    with Client(url) as client:
        return [p.top[0].index for p in client.classify([picture(i) for i in range(32)])]


def pools(service):
    """Each coordinator's ready workers, counted by node."""
    status = service.status()
    nodes = {worker.id: worker.node for worker in status.workers if worker.state == "ready"}
    return [Counter(map(nodes.get, cell.workers)) for cell in status.cells if cell.workers]


def test_workers_follow_the_gpu_nodes_as_they_go_and_come(cluster, unmonitored, monkeypatch):
    monkeypatch.setenv("RAY_health_check_period_ms", "500")  # Or Ray takes 15 s to notice the lost node.
    cluster.add_node(num_cpus=0, include_dashboard=False)
    nodes = [cluster.add_node(num_cpus=1, num_gpus=1) for _ in range(2)]
    command = [
        sys.executable,
        "-m",
        "gcc_ray",
        "serve",
        "--port=0",
        "--workers=4",
        "--address",
        cluster.address,
    ]
    assert (
        "4 workers need 4 GPUs and the cluster has 2"
        in subprocess.run(command, capture_output=True, text=True).stderr
    )

    with Server(model="tests.light:model", address=cluster.address, gpus_per_worker=0.5) as server:
        server.whole(4)
        wait_for(lambda: pools(server) == [{node.node_id: 1 for node in nodes}] * 2)
        wait_for(lambda: len((status := server.status()).cells) == 3 and len(status.coordinators) == 2)
        assert len({cell.node for cell in server.status().cells}) == 3
        with ThreadPoolExecutor(2) as threads:
            answers = threads.map(classes, [server.url] * 20)
            cluster.remove_node(nodes[0], allow_graceful=False)
            assert list(answers) == [list(range(32))] * 20
        wait_for(lambda: len(server.status().workers) == 2)
        wait_for(lambda: 'gcc_ray_workers{state="lost"} 2.0' in server.http.get("/metrics").text)
        fresh = cluster.add_node(num_cpus=1, num_gpus=1)
        server.whole(4)
        wait_for(lambda: pools(server) == [{nodes[1].node_id: 1, fresh.node_id: 1}] * 2)
        assert classes(server.url) == list(range(32))

        server.process.kill()  # Its service stays on the cluster.
        server.process.wait()
        command[4:6] = [f"--port={server.port}"]
        refusal = subprocess.run(command, capture_output=True, text=True).stderr
        assert "a gcc-ray service runs there" in refusal
        subprocess.run(shlex.split(refusal.split("`")[3]), check=True)
        wait_for(lambda: not occupant(server.port, None))


def test_a_large_node_that_joins_gets_more_cells_and_all_coordinate(cluster, unmonitored):
    head = cluster.add_node(num_cpus=2, num_gpus=1, include_dashboard=False)
    settings = Settings.of(address=cluster.address, port=free_port())
    with running_service(settings, Sleeper(0.02)) as service, Client(service.url) as client:
        assert client.status().settings["replicas"] == 1
        large = cluster.add_node(num_cpus=4, num_gpus=6)
        wait_for(lambda: sorted(pool.total() for pool in pools(client)) == [2, 2, 3])
        assert Counter(cell.node for cell in client.status().cells) == {head.node_id: 1, large.node_id: 2}
        assert classes(service.url) == list(range(32))
        status = client.status()
        for cell in status.cells:
            for worker in (worker for worker in status.workers if worker.id in cell.workers and worker.node):
                assert worker.transport == ("direct" if worker.node == cell.node else "ray")


def test_a_node_that_joins_later_gets_weights_of_2_gb_from_the_snapshot(cluster, unmonitored, tmp_path):
    if shutil.disk_usage(tmp_path).free < 2**33:
        pytest.skip("the weights and their two copies need more disk")
    cluster.add_node(num_cpus=0, include_dashboard=False)
    first, weights, large = cluster.add_node(num_cpus=1), tmp_path / "weights.safetensors", 2**31
    header = {
        "padding": {"dtype": "U8", "shape": [large], "data_offsets": [0, large]},
        "shift": {"dtype": "U8", "shape": [], "data_offsets": [large, large + 1]},
    }
    with weights.open("wb") as file:  # The last byte is the one that matters.
        file.write(len(text := json.dumps(header).encode()).to_bytes(8, "little") + text)
        file.seek(large, os.SEEK_CUR)
        file.write(bytes([3]))

    def copies():
        return list(Path(first.get_session_dir_path(), "gcc-ray").rglob(weights.name))

    with Server(model=light.FILE, weights=weights, address=cluster.address, cpus_per_worker=1) as server:
        served, [pid] = answer(server.http, server.url, None), server.whole(1)
        weights.unlink()
        cluster.remove_node(first, allow_graceful=False)
        for copy in copies():
            if first.node_id[:16] in copy.parts:
                copy.unlink()
        cluster.add_node(num_cpus=1)
        server.whole(1, without=pid)
        assert answer(server.http, server.url, None) == served and served[1] == 3 and len(copies()) == 2
    assert not copies()


def test_an_upgrade_on_gpus_gives_each_worker_a_device_of_its_own(
    cluster, unmonitored, tmp_path, monkeypatch
):
    monkeypatch.setenv("TEST_FAULTS", str(tmp_path))
    cluster.add_node(num_cpus=2, num_gpus=4, include_dashboard=False)
    config, weights = tmp_path / "models.yaml", tmp_path / "weights.safetensors"

    def write(shift, **workers):
        save_shift(weights, shift)
        a = {"model": light.FILE, "weights": weights.name}
        config.write_text(
            yaml.safe_dump({"models": {name: a | {"workers": n} for name, n in workers.items()}})
        )

    def devices():
        pids = [w.pid for model in client.status().models for w in client.status(model.name).workers]
        return sorted((tmp_path / f"{pid}.gpu").read_text() for pid in pids)

    write(0, a=2)
    with Server(config=config, address=cluster.address, replicas=2) as server, Client(server.url) as client:
        with traffic(server.url, "a") as seen:
            write(1, a=4)
            client.reload()
            assert devices() == list("0123")
            write(1, a=4, b=1)
            with pytest.raises(GCCRayError, match="b needs room for 1 worker of 1 GPU, and has room for 0"):
                client.reload()
            write(2, a=2)
            client.reload()
            write(2, a=2, b=2)
            client.reload()
            assert devices() == list("0123")
            save_shift(weights, 3)  # Every GPU is taken, so a candidate shares one.
            client.reload(model="a", shadow=True)
            wait_for(lambda: client.status("a").candidate.compared)
            client.promote()
            assert devices() == list("0123")
        assert sorted(shift for _, shift in seen["a"]) == [0, 1, 2, 3]


def test_serves_own_commands_deploy_upgrade_under_load_and_keep_the_old_model_if_the_new_is_bad(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setenv("RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT", "1")  # Or each bad cell is started again.
    dashboard, port, proxy = free_port(), free_port(), free_port()
    cluster.add_node(num_cpus=1, include_dashboard=True, dashboard_port=dashboard)
    config = yaml.safe_load((ROOT / "deployments" / "serve.yaml").read_text())
    config["http_options"]["port"], args = proxy, config["applications"][0]["args"]
    url, api = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}"
    token = {"Authorization": f"Bearer {(tmp_path / '.ray' / 'auth_token').read_text()}"}

    def serve(*command, **changes):
        args.update(changes)
        (tmp_path / "serve.yaml").write_text(yaml.safe_dump(config), "utf-8-sig", newline="\r\n")
        subprocess.run(
            [Path(sys.executable).with_name("serve"), *command, tmp_path / "serve.yaml"], check=True
        )

    def reached(state):
        found = httpx.get(f"{api}/api/serve/applications/", headers=token, timeout=60).json()["applications"][
            "gcc-ray"
        ]
        return found["status"] == state and found

    def status(model=None):
        with Client(url) as client:
            return client.status(model)

    save_shift(weights := tmp_path / "weights.safetensors", 0)
    models = {"a": {"model": light.FILE, "weights": str(weights)}}
    serve("run", "--non-blocking", "--address", cluster.address, models=models, port=port, replicas=2)
    wait_for(lambda: reached("RUNNING"))
    assert httpx.post(f"{url}/v1/classify", content=picture(1)).is_success
    assert classes(f"http://127.0.0.1:{proxy}") == list(range(32))  # As with files that name no port.
    with socket.create_connection(("127.0.0.1", proxy)) as connection:
        connection.sendall(post("/v1/classify", picture(1), {"Connection": "Upgrade", "Upgrade": "h2c"}))
        (response := HTTPResponse(connection)).begin()
        assert b'"index":1,' in response.read()

    def deploy(state="RUNNING", **models):
        """Gives the workers' pids by model, once the cells have been replaced or the deployment has failed."""
        cells = {cell.pid for cell in status().cells}
        serve("deploy", "--address", api, models=args["models"] | models)
        wait_for(lambda: state != "RUNNING" or not any(map(psutil.pid_exists, cells)))
        found = wait_for(lambda: reached(state))["deployments"]["gcc-ray"]["message"]
        wait_for(lambda: all(status(model.name).workers for model in status().models))
        return {model.name: [w.pid for w in status(model.name).workers] for model in status().models}, found

    [old] = status().workers
    with traffic(url, "a") as seen:
        exact = wait_for(lambda: status().counters.exact)
        added, _ = deploy(b={"model": light.FILE})  # The one CPU is taken.
        assert added["a"] == [old.pid] and len(added["b"]) == 1 and status().counters.exact > exact
        with traffic(url, "b"):
            save_shift(weights, 1)
            swapped, _ = deploy(a=args["models"]["a"] | {"max_images": 9})
            assert swapped["b"] == added["b"] and swapped["a"] != added["a"]
            save_shift(weights, 0)
            with Client(url) as client:
                assert [each.change for each in client.reload()] == ["replaced", "unchanged"]
            [new] = status().workers
            after, message = deploy("DEPLOY_FAILED", a={"model": "tests.light:absent"})
            assert "absent" in message and after == {"a": [new.pid], "b": added["b"]}
    assert sorted(shift for _, shift in seen["a"]) == [0, 1]
    wait_for(lambda: not psutil.pid_exists(old.pid))
    with ThreadPoolExecutor() as threads, httpx.Client(headers={"Connection": "close"}, timeout=30) as http:
        threads.submit(httpx.delete, f"{api}/api/serve/applications/", headers=token, timeout=120)
        # A cell that leaves fails its probes first, and answers whoever still comes.
        wait_for(lambda: "is leaving" in http.get(f"{url}/readyz").text)
        assert http.post(f"{url}/v1/classify", content=picture(1)).is_success
        os.kill(new.pid, signal.SIGSTOP)
    wait_for(lambda: not psutil.pid_exists(new.pid))
