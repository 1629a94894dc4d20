"""Deployments and upgrades through Serve's REST API, which is how `serve deploy` and KubeRay make them."""

from types import SimpleNamespace

import httpx
import yaml

from benchmarks.servers import ROOT, free_port, wait_for
from gcc_ray import Client
from gcc_ray.control.membership import replica_counts
from gcc_ray.ray_runtime.nodes import Node
from tests.colours import picture


def test_serve_is_asked_for_fewer_cells_only_when_it_has_missed_a_lost_nodes(monkeypatch):
    policy = replica_counts.OneForEachNode()

    def cells(now, nodes, running):
        monkeypatch.setattr(replica_counts, "monotonic", lambda: now)
        monkeypatch.setattr(
            replica_counts, "list_nodes", lambda: dict.fromkeys(range(nodes), Node({}, ("", 0)))
        )
        return policy(SimpleNamespace(current_num_replicas=running, target_num_replicas=3))[0]

    assert [cells(100, 3, 3), cells(102, 2, 3), cells(104, 2, 2)] == [3, 3, 2]
    assert [cells(106, 1, 2), cells(120, 1, 2)] == [3, 1]


def test_a_deployment_runs_only_with_all_its_workers_and_no_node_takes_anothers_cell(cluster, tmp_path):
    dashboard, port = free_port(), free_port()
    head = cluster.add_node(num_cpus=0, include_dashboard=True, dashboard_port=dashboard)
    first = cluster.add_node(num_cpus=1)
    config = yaml.safe_load((ROOT / "deployments" / "serve.yaml").read_text())
    config["proxy_location"], args = "Disabled", config["applications"][0]["args"]
    args.update(model="tests.light:model", workers=2, cpus_per_worker=1, port=port)
    url, api = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{dashboard}/api/serve/applications/"
    token = {"Authorization": f"Bearer {(tmp_path / '.ray' / 'auth_token').read_text()}"}

    def state():
        return httpx.get(api, headers=token, timeout=60).json()["applications"]["gcc-ray"]["status"]

    def status():
        with Client(url) as client:
            return client.status()

    def ready():
        return sum(worker.state == "ready" for worker in status().workers)

    def one_cell_on_each(*nodes):
        return sorted(cell.node for cell in status().cells) == sorted(node.node_id for node in nodes)

    httpx.put(api, json=config, headers=token, timeout=120).raise_for_status()
    wait_for(lambda: httpx.post(f"{url}/v1/classify", content=picture(1)).is_success)
    wait_for(lambda: one_cell_on_each(head, first))
    second = cluster.add_node(num_cpus=1)
    assert (state(), ready()) == ("DEPLOYING", 1)
    wait_for(lambda: state() == "RUNNING")
    assert ready() == 2
    wait_for(lambda: one_cell_on_each(head, first, second))

    [survivor] = [cell.pid for cell in status().cells if cell.node == second.node_id]
    cluster.remove_node(first, allow_graceful=False)
    third = cluster.add_node(num_cpus=0)
    wait_for(lambda: one_cell_on_each(head, second, third))
    assert survivor in [cell.pid for cell in status().cells]

    args.update(host="0.0.0.0", port=free_port())  # It is refused before any cell starts.
    httpx.put(api, json=config, headers=token, timeout=120).raise_for_status()
    wait_for(lambda: state() == "DEPLOY_FAILED")
    assert "allow_anonymous: true" in httpx.get(api, headers=token, timeout=60).text
    assert httpx.post(f"{url}/v1/classify", content=picture(1)).is_success
