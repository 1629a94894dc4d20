"""The Ray Serve application."""

import asyncio
from typing import Any

import ray
from fastapi import FastAPI
from ray import serve
from ray.serve.config import BackpressureConfig, DeploymentActorConfig

from gcc_ray.cluster.coordinator import OPTIONS, Coordinator
from gcc_ray.cluster.job import Job, Source
from gcc_ray.cluster.resources import ON_THE_HEAD, PIXEL_ENVIRONMENT, Demand
from gcc_ray.config import Settings
from gcc_ray.logs import Event
from gcc_ray.models.source import ModelSource
from gcc_ray.scheduling import Policy
from gcc_ray.service.api import create_api
from gcc_ray.service.gateway import Gateway
from gcc_ray.service.links import Links, coordinator_name
from gcc_ray.tuning.plan import code_in_force


def build(args: dict[str, Any]) -> serve.Application:
    """The builder for `serve run` and `serve deploy`. `args` holds settings, by their names."""
    return application(Settings.of(**args))


def application(settings: Settings, source: Source | None = None) -> serve.Application:
    """`source` stands in for the model that the settings name."""
    settings, spec = code_in_force(settings)
    job = Job(
        source or ModelSource.of(settings),
        spec,
        Demand(settings.workers, settings.gpus_per_worker, settings.cpus_per_worker),
        Policy(
            settings.hedge_budget,
            settings.min_agreement,
            settings.isolate,
            settings.worker_batch,
            settings.stall_s,
        ),
        settings.log_format,
    )
    # Serve keeps these alive for as long as the deployment, and replaces one that dies.
    coordinators = [
        DeploymentActorConfig(
            name=coordinator_name(index),
            actor_class=ray.remote(CoordinatorActor),
            init_args=(job, index, settings.coordinators),
            actor_options=ON_THE_HEAD | OPTIONS,
        )
        for index in range(settings.coordinators)
    ]
    deployment: Any = serve.deployment(
        name="gcc-ray",
        num_replicas=settings.replicas,
        ray_actor_options=ON_THE_HEAD | {"runtime_env": {"env_vars": PIXEL_ENVIRONMENT}},
        deployment_actors=[*coordinators],
        # The gateway does the admitting. These only bound connections, and leave room for slow senders.
        max_ongoing_requests=4 * settings.max_queue + 1024,
        max_queued_requests=1024,
        backpressure_config=BackpressureConfig(status_code=429, retry_after_s=1),
        graceful_shutdown_timeout_s=settings.timeout_s + 5,
        graceful_shutdown_wait_loop_s=0.2,
        health_check_period_s=1,
        logging_config={"enable_access_log": False, "log_level": "WARNING"},
    )(serve.ingress()(Ingress))
    app: serve.Application = deployment.bind(settings)
    return app


class CoordinatorActor(Coordinator):
    """Serve pickles this class's module by value, which would make copies of the types in `Coordinator`'s."""


class Ingress:
    """A Serve replica. Its methods are for the process that launched the service."""

    async def __init__(self, settings: Settings) -> None:  # type: ignore[misc]
        _confine_replica_port()
        self._links = Links(settings)
        self._api = create_api(Gateway(settings, self._links))
        await self._links.beat()
        self._heart = asyncio.create_task(self._links.keep_beating())

    def __serve_build_asgi_app__(self) -> FastAPI:
        return self._api

    async def started(self) -> bool:
        started = await self._links.ask("started", strict=True)
        await self._links.beat()
        return all(started) and self._links.rate > 0

    async def events(self) -> list[Event]:
        return [event for events in await self._links.ask("events") for event in events]

    async def drain(self) -> int:
        return sum(await self._links.ask("drain"))


def _confine_replica_port() -> None:
    """Each replica opens a gRPC port that unpickles what it is sent, on all interfaces and with no setting
    for it. This runs just before, and has it listen on the node's own address: loopback, when embedded.
    """
    from ray._common.tls_utils import add_port_to_grpc_server
    from ray.serve._private import replica

    host = ray.util.get_node_ip_address()
    address = f"[{host}]:0" if ":" in host else f"{host}:0"
    replica.add_port_to_grpc_server = lambda server, _: add_port_to_grpc_server(server, address)  # type: ignore
