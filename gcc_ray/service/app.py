"""The Ray Serve application: cells on the head, one on every other node, and more on large ones."""

import json
from collections.abc import Collection
from dataclasses import asdict
from importlib.metadata import version
from typing import Any
from uuid import uuid4

import ray
from ray import serve
from ray._raylet import IMPLICIT_RESOURCE_PREFIX  # type: ignore[attr-defined]
from ray.serve.config import AutoscalingConfig, AutoscalingPolicy, BackpressureConfig

from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import tokens_of
from gcc_ray.control.changes.deployment import Deployment
from gcc_ray.control.changes.origin import Origin
from gcc_ray.control.membership.replica_counts import MOST_NODES, cells_for
from gcc_ray.control.membership.rpc import DEPLOYMENT
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT
from gcc_ray.ray_runtime.nodes import HEAD
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.service.exposure import check_exposure
from gcc_ray.service.replica import Replica
from gcc_ray.text import digest

POLICIES = "gcc_ray.control.membership.replica_counts"
# Cells of one deployment, on a node whose size is not known yet.
MOST_A_NODE = 100
# Seconds for each of the three health checks that a cell must miss before Serve replaces it. On a busy host a sound
# cell is late for many seconds. A frozen one is killed much sooner, by its watchdog.
HEALTH_CHECK_TIMEOUT = 30
CELL_ENVIRONMENT = PIXEL_ENVIRONMENT | {
    # The cell, Serve's calls and other cells' messages then share one event loop.
    "RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0",
    # Or Serve would take the cell's log for its own, and leave it out.
    "RAY_SERVE_LOG_TO_STDERR": "1",
}


def build(args: dict[str, Any]) -> serve.Application:
    """The builder for `serve run` and `serve deploy`.

    `args` holds settings by their names, and may have `models`, as the file for --config does. With a `port` among
    them, each cell listens there itself. Otherwise requests come through Serve's proxy.
    """
    settings = Settings.of(**{name: value for name, value in args.items() if name != "models"})
    origin = Origin(settings, args.get("models"))
    models = origin.read()
    listens = "port" in args or bool(settings.config and "port" in models[0].model_fields_set)
    if listens or models[0].grpc_port:
        check_exposure(models[0], [models[0].host])
    # For a configuration file, Serve builds the application in a task, and may do that again while it runs.
    if ray.is_initialized() and ray.get_runtime_context().get_task_id():
        runtime = digest(ray.get_runtime_context().runtime_env, version("gcc-ray"))
        name = digest(json.dumps(args, sort_keys=True, default=str), runtime)
    else:
        runtime, name = digest(None, version("gcc-ray")), uuid4().hex
    served, tokens = origin.served(models, name), tokens_of(models[0])
    return application(Deployment(name, runtime, origin, served, tokens, models[0], listens))


def application(deployment: Deployment) -> serve.Application:
    settings, launched = deployment.settings, deployment.origin.launched
    models = [model.settings for model in deployment.models]
    demand = _largest([model.job.demand for model in deployment.models])
    heads, rest = _cells_by_node(demand)
    replicas = max(heads.values(), default=1) if settings.replicas == "auto" else settings.replicas
    config = deployment.choosing(replicas=replicas)
    coordinators = max(1 if model.coordinators == "auto" else model.coordinators for model in models)
    # A cell takes no CPU, or workers that took all would keep it waiting for ever.
    actor = {"num_cpus": 0, "runtime_env": {"env_vars": CELL_ENVIRONMENT}}
    cells: Any = serve.deployment(
        # The gateway does the admitting. These only bound the proxy's, and leave room for slow senders.
        max_ongoing_requests=4 * sum(model.max_queue for model in models) + 1024,
        max_queued_requests=1024,
        backpressure_config=BackpressureConfig(status_code=429, retry_after_s=1),
        graceful_shutdown_timeout_s=max(model.timeout_s for model in models) + 10,
        graceful_shutdown_wait_loop_s=0.2,
        health_check_period_s=0.5,
        health_check_timeout_s=HEALTH_CHECK_TIMEOUT,
        max_constructor_retry_count=1 if launched else 3,
        max_surge_percent=100,  # Old cells stop only when new ones are ready.
        logging_config={"enable_access_log": False, "log_level": "WARNING"},
    )

    def elsewhere(name: str, policy: str, most_a_node: int, but: Collection[str]) -> Any:
        """Makes a deployment of cells on the nodes other than the head.

        Every node has 1 of any implicit resource. Serve's `max_replicas_per_node` takes one for all versions, and
        room for an upgrade there would let two cells share a node while another has none.
        """
        kind = digest(deployment.id, name, most_a_node, sorted(but))
        room = {"resources": {f"{IMPLICIT_RESOURCE_PREFIX}{DEPLOYMENT}-{kind}": 1 / most_a_node}}
        selector = {"label_selector": {"ray.io/node-id": f"!in({','.join(sorted(but))})"}} if but else {}
        replicas = cells(Replica).options(
            name=f"{DEPLOYMENT}-{name}",
            ray_actor_options=actor | selector | room,
            autoscaling_config=AutoscalingConfig(
                min_replicas=0,
                max_replicas=MOST_NODES * most_a_node,
                upscale_delay_s=0,
                downscale_delay_s=0,
                policy=AutoscalingPolicy(
                    policy_function=f"{POLICIES}:{policy}", policy_kwargs=asdict(demand)
                ),
            ),
        )
        return replicas.bind(config)

    others = []
    if settings.address or not launched:
        others.append(elsewhere("nodes", "OneForEachNode", 1, heads))
        if settings.replicas == "auto":
            # Serve spreads them over the large nodes that are here now, and over any that join.
            small = [node for node, count in rest.items() if count == 1]
            largest = max(rest.values(), default=1)
            most = largest - 1 if largest > 1 else MOST_A_NODE
            others.append(elsewhere("more", "MoreForLargeNodes", most, [*heads, *small]))
    on_the_head = cells(serve.ingress()(Replica)).options(
        name=DEPLOYMENT,
        num_replicas=max(replicas, coordinators - len(rest)),
        ray_actor_options=actor | {"resources": {HEAD: 0.001}},
    )
    app: serve.Application = on_the_head.bind(config, *others)
    return app


def _largest(demands: list[Demand]) -> Demand:
    """The pool that the number of cells follows. One that follows the load comes first, so its nodes are released."""
    return max(demands, key=lambda each: (each.most or 0, 0 if each.workers == "auto" else each.workers))


def _cells_by_node(demand: Demand) -> tuple[dict[str, int], dict[str, int]]:
    """The number of cells that the head needs, and that each other node does, by their ids."""
    nodes = [node for node in ray.nodes() if node["Alive"]] if ray.is_initialized() else []
    heads, rest = {}, {}
    for node, cells in zip(nodes, cells_for([node["Resources"] for node in nodes], demand), strict=True):
        if HEAD in node["Resources"]:
            heads[node["NodeID"]] = cells
        else:
            rest[node["NodeID"]] = cells
    return heads, rest
