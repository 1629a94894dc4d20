"""Several nodes on this machine, with Ray's logical GPUs."""

import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import yaml
from ray.cluster_utils import Cluster

from benchmarks.servers import ROOT, Server, free_port, wait_for
from gcc_ray import Client
from tests.colours import picture


@pytest.fixture
def cluster(private_ray, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    cluster = Cluster()
    yield cluster
    cluster.shutdown()


def classes(url):
    with Client(url, retries=0) as client:
        return [p.top[0].index for p in client.classify([picture(i) for i in range(32)])]


def test_workers_follow_the_gpu_nodes_as_they_go_and_come(cluster):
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

    with Server(
        model="tests.colours:on_a_logical_gpu", address=cluster.address, gpus_per_worker=0.5
    ) as server:
        server.whole(4)
        assert Counter(worker.node for worker in server.status().workers) == {
            node.node_id: 2 for node in nodes
        }
        with ThreadPoolExecutor(2) as threads:
            answers = threads.map(classes, [server.url] * 20)
            cluster.remove_node(nodes[0], allow_graceful=False)
            assert list(answers) == [list(range(32))] * 20
        wait_for(lambda: len(server.status().workers) == 2)
        assert 'gcc_ray_workers{state="lost"} 2.0' in server.http.get("/metrics").text
        fresh = cluster.add_node(num_cpus=1, num_gpus=1)
        server.whole(4)
        assert {worker.node for worker in server.status().workers} == {nodes[1].node_id, fresh.node_id}
        assert classes(server.url) == list(range(32))


def test_serves_own_commands_take_the_configuration(cluster, tmp_path):
    dashboard, port = free_port(), free_port()
    cluster.add_node(num_cpus=1, include_dashboard=True, dashboard_port=dashboard)
    config = yaml.safe_load((ROOT / "deployments" / "serve.yaml").read_text())
    config["http_options"]["port"] = port
    config["applications"][0]["args"]["model"] = "tests.colours:model"
    url, serve = f"http://127.0.0.1:{port}", Path(sys.executable).with_name("serve")

    for redundancy, command in enumerate(
        [
            ["deploy", "--address", f"http://127.0.0.1:{dashboard}"],
            ["run", "--non-blocking", "--address", cluster.address],
        ],
        2,
    ):
        config["applications"][0]["args"]["redundancy"] = redundancy
        (tmp_path / "serve.yaml").write_text(yaml.safe_dump(config), "utf-8-sig", newline="\r\n")
        subprocess.run([serve, *command, tmp_path / "serve.yaml"], check=True)

        def serving(redundancy=redundancy):
            response = httpx.get(f"{url}/v1/status", timeout=60)
            return (
                response.is_success
                and response.json()["ready"]
                and response.json()["settings"]["redundancy"] == redundancy
            )

        wait_for(serving)
        assert classes(url) == list(range(32))
