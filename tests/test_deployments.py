import re
from importlib.metadata import version

import pytest
import yaml
from ray.autoscaler._private.util import prepare_config, validate_config
from ray.serve.schema import ServeDeploySchema

from benchmarks.servers import ROOT
from gcc_ray.service.app import build
from gcc_ray.service.launch import SERVE_ENVIRONMENT

FOLDER = ROOT / "deployments"


@pytest.mark.parametrize("path", [ROOT / "ray_cluster.yaml", FOLDER / "on_premises.yaml"])
def test_cluster_files_fit_rays_schema(path):
    config = prepare_config(yaml.safe_load(path.read_text()))
    validate_config(config)
    for commands in "head_setup_commands", "worker_setup_commands":
        assert config[commands] == ["bash ~/gcc-ray/deployments/node.sh setup"]


def test_aws_has_spot_gpus_a_steady_head_and_no_open_port():
    config = yaml.safe_load((ROOT / "ray_cluster.yaml").read_text())
    head, workers = config["available_node_types"].values()
    assert "InstanceMarketOptions" not in head["node_config"] and head["resources"] == {"CPU": 0}
    assert (
        workers["node_config"]["InstanceMarketOptions"]["MarketType"] == "spot"
        and workers["resources"]["GPU"]
    )
    assert config["provider"]["use_internal_ips"] and all(
        t["node_config"]["SecurityGroupIds"] for t in (head, workers)
    )


def test_serve_configurations_build_and_carry_the_same_environment():
    service, _ = yaml.safe_load_all((FOLDER / "ray_service.yaml").read_text())
    plain = yaml.safe_load((FOLDER / "serve.yaml").read_text())
    for config in plain, yaml.safe_load(service["spec"]["serveConfigV2"]):
        [application] = ServeDeploySchema.model_validate(config).applications
        assert application.import_path == "gcc_ray.service.app:build" and build(application.args)
    environment = SERVE_ENVIRONMENT
    [head] = service["spec"]["rayClusterConfig"]["headGroupSpec"]["template"]["spec"]["containers"]
    assert {v["name"]: v["value"] for v in head["env"] if "value" in v} == environment
    assert plain["controller_options"]["runtime_env"]["env_vars"] == environment


def test_the_kubernetes_service_takes_ready_cells_of_any_cluster_at_their_own_port():
    service, front = yaml.safe_load_all((FOLDER / "ray_service.yaml").read_text())
    cluster, config = service["spec"]["rayClusterConfig"], yaml.safe_load(service["spec"]["serveConfigV2"])
    port = config["applications"][0]["args"]["port"]
    assert front["spec"]["ports"][0]["port"] == port != config["http_options"]["port"]
    [group] = cluster["workerGroupSpecs"]
    assert front["spec"]["selector"].items() <= group["template"]["metadata"]["labels"].items()
    assert group["template"]["spec"]["containers"][0]["readinessProbe"]["httpGet"] == {
        "path": "/readyz",
        "port": port,
    }


def test_one_ray_is_pinned_everywhere():
    text = "".join((FOLDER / name).read_text() for name in ("node.sh", "Dockerfile", "ray_service.yaml"))
    pins = re.findall(r"(?:RAY_VERSION=|ray\[serve\]==|rayVersion: )([\d.]+)", text)
    assert len(pins) == 3 and len(set(pins)) == 1 and pins[0].split(".")[:2] == version("ray").split(".")[:2]
