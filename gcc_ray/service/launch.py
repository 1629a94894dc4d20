"""Starts the service from a program, waits until it is ready, and stops it."""

import logging
import re
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from gcc_ray import errors
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Token, tokens_of
from gcc_ray.control.changes.origin import Origin
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import ConfigError, UnavailableError, one_line
from gcc_ray.protocols.server.occupant import stop_command
from gcc_ray.protocols.server.shared_socket import bind, share, url_of
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.service.exposure import check_exposure
from gcc_ray.service.progress import stage

if TYPE_CHECKING:
    from gcc_ray.worker.job import Source

APPLICATION = "gcc-ray"

# For Serve's controller. The files in deployments/ repeat them.
SERVE_ENVIRONMENT = {
    # A frozen cell would be given its whole time to drain, and keep its callers waiting meanwhile.
    "RAY_SERVE_FORCE_STOP_UNHEALTHY_REPLICAS": "1",
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.25",
}
# At Ray's niceness of 15, the controller would start no cell for as long as workers keep the cores busy.
CONTROLLER_ENVIRONMENT = SERVE_ENVIRONMENT | {"RAY_worker_niceness": "0"}


@dataclass(frozen=True)
class Service:
    """A running service, as the program that started it sees it."""

    url: str
    _ask_all: Callable[[str], list[Any]]

    def events(self) -> list[LogEvent]:
        """The events for the log that have come since the last call."""
        return sorted((event for events in self._ask_all("events") for event in events), key=lambda e: e.time)

    def drain(self, timeout_s: float) -> None:
        """Turns new requests away, and waits for those that were accepted."""
        until = monotonic() + timeout_s
        while any(self._ask_all("drain")) and monotonic() < until:
            sleep(0.1)


@contextmanager
def running_service(settings: Settings, source: "Source | None" = None) -> Iterator[Service]:
    """Runs the service for the length of the block, which begins once it is ready."""
    origin = Origin(settings, launched=True, source=source)
    models = origin.read()  # What will be refused is refused before Ray takes its time.
    settings = models[0]
    tokens = tokens_of(settings)

    def on_fatal_error(cause: str) -> None:
        LogEvent("error", "ray_died", f"stopping, because {cause}").write(settings.log_format)

    with _listen(settings) as listening, ExitStack() as stack:
        doing = f"joining Ray at {settings.address}" if settings.address else "starting Ray"
        with stage(doing, settings.log_format):
            stack.enter_context(ray_runtime(settings.address, on_fatal_error))
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray's own would skip the draining.
        names = ", ".join(model.model for model in models)
        with stage(f"loading {names} on the workers", settings.log_format):
            service = stack.enter_context(_deployed(origin, models, tokens, listening))
        try:
            yield service
        finally:
            service.drain(max(model.timeout_s for model in models))


@contextmanager
def _deployed(
    origin: Origin, models: list[Settings], tokens: tuple[Token, ...], listening: socket.socket
) -> Iterator[Service]:
    """Deploys the application for the length of the block.

    On a cluster no worker is started ahead, since it would outlive a launch that fails.
    """
    from gcc_ray.cluster.actors import dismiss_all, start_ahead
    from gcc_ray.control.changes.catalog import Store
    from gcc_ray.control.changes.fitting import check_free
    from gcc_ray.ray_runtime.nodes import own_node

    port = listening.getsockname()[1]
    name = f"{APPLICATION}-{port}"
    origin, launch = replace(origin, node=own_node()), uuid4().hex
    served = origin.served(models, launch)
    check_free([model.settings for model in served])
    served = tuple(model.with_snapshot(Store(name, launch).shelf) for model in served)
    if not models[0].address:
        for model in served:
            start_ahead(model.owner(name, "launcher"), model.job)

    from ray import serve

    from gcc_ray.control.changes.deployment import Deployment
    from gcc_ray.control.membership.rpc import Everyone, cluster_name
    from gcc_ray.ray_runtime.snapshots import prune_the_head
    from gcc_ray.service.app import application

    _start_serve()
    if name in serve.status().applications:
        raise ConfigError(
            f"this cluster runs gcc-ray on port {port} already; "
            f"stop that with {stop_command(name, models[0].address)}, or choose another --port"
        )
    try:
        with share(listening, cluster_name()):
            deployment = Deployment(launch, launch, origin, served, tokens, models[0], listens=True)
            _deploy(application(deployment.choosing(port=port)), name)
            yield Service(url_of(listening, "127.0.0.1"), Everyone(name).ask)
    finally:
        serve.delete(name)
        dismiss_all(f"{name}/")
        Store(name).clear()
        prune_the_head(Store(name).shelf)
        if not serve.status().applications:
            serve.shutdown()


def _start_serve() -> None:
    from ray import serve
    from ray.serve._private import client

    logging.getLogger("ray.serve").disabled = True
    # At Serve's 1 s, starting and stopping would each idle for up to that long.
    client.CLIENT_POLLING_INTERVAL_S = 0.2  # type: ignore[attr-defined]
    try:
        serve.start(
            proxy_location="Disabled",
            controller_options={"runtime_env": {"env_vars": CONTROLLER_ENVIRONMENT}},
            logging_config={"log_level": "WARNING", "enable_access_log": False},
        )
    except Exception as error:
        raise ConfigError(f"cannot start Ray Serve: {one_line(error)}") from None


def _deploy(application: Any, name: str) -> None:
    from ray import serve

    try:
        serve.run(application, name=name, route_prefix=None)
    except RuntimeError as error:
        # Serve keeps only the text of what a cell raised.
        text = str(error)
        if failed := serve.status().applications.get(name):
            text = "\n".join([text, *(part.message for part in failed.deployments.values())])
        if ours := re.findall(r"^gcc_ray\.errors\.(\w+): (.*)", text, re.MULTILINE):
            class_name, message = ours[-1]
            raise getattr(errors, class_name)(message) from None
        raise UnavailableError(f"the service did not start: {' '.join(text.split())[-300:]}") from None


def _listen(settings: Settings) -> socket.socket:
    """Opens the listening socket.

    The launcher holds it too, so that callers wait in its backlog while a cell is replaced.
    """
    check_exposure(settings, [settings.host])
    listening = bind(settings.host, settings.port, settings.address)
    try:
        # The cells share the gRPC port in a way that would let them share it with a stranger too.
        if settings.grpc_port:
            bind(settings.host, settings.grpc_port, settings.address, "--grpc-port").close()
    except ConfigError:
        listening.close()
        raise
    return listening
