"""Starts the service from a program, waits until it is ready, and stops it."""

import logging
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from ipaddress import ip_address
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any

from gcc_ray.cluster.runtime import ray_runtime
from gcc_ray.config import Settings
from gcc_ray.errors import ConfigError, GCCRayError, UnavailableError, one_line
from gcc_ray.logs import Event
from gcc_ray.tuning.plan import code_in_force

if TYPE_CHECKING:
    from gcc_ray.cluster.job import Source

APPLICATION = "gcc-ray"
EMBEDDED_CPU_WORKERS = 4

# For Serve's controller, whose proxies and replicas inherit them. The files in deployments/ repeat them.
SERVE_ENVIRONMENT = {
    "RAY_SERVE_HTTP_PROXY_CALLBACK_IMPORT_PATH": "gcc_ray.service.proxy:middlewares",
    "RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_PERIOD_S": "1",
    "RAY_SERVE_DEPLOYMENT_ACTOR_HEALTH_CHECK_TIMEOUT_S": "10",
    # Nothing here blocks an event loop, so the hops between threads that guard against that are saved.
    "RAY_SERVE_RUN_USER_CODE_IN_SEPARATE_THREAD": "0",
    "RAY_SERVE_RUN_ROUTER_IN_SEPARATE_LOOP": "0",
    "RAY_SERVE_PROXY_USE_GRPC": "1",  # A fifth cheaper than an actor call.
    "RAY_SERVE_CONTROL_LOOP_INTERVAL_S": "0.25",
    "RAY_SERVE_FREEZE_GC_ON_STARTUP": "1",
    "RAY_SERVE_LOG_TO_STDERR": "0",
}


@dataclass(frozen=True)
class Service:
    url: str
    _ingress: Any

    def events(self) -> list[Event]:
        """Those since the last call."""
        events: list[Event] = self._ask("events") or []
        return events

    def drain(self, timeout_s: float) -> None:
        """Turns new requests away, and waits for those that were accepted."""
        until = monotonic() + timeout_s
        self._ask("drain")
        sleep(1)  # Until every replica has heard.
        while self._ask("drain") and monotonic() < until:
            sleep(0.1)

    def _ask(self, method: str) -> Any:
        """None while the replica is being replaced."""
        with suppress(Exception):
            return getattr(self._ingress, method).remote().result(timeout_s=10)
        return None


@contextmanager
def running_service(settings: Settings, source: "Source | None" = None) -> Iterator[Service]:
    """The service, ready, for the length of the block."""
    code_in_force(settings)  # A plan that will be refused is refused before Ray takes its time.
    with _claim(settings) as claim, ray_runtime(settings.address):
        from ray import serve

        from gcc_ray.cluster.resources import PIXEL_ENVIRONMENT
        from gcc_ray.service.app import application

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.default_int_handler)  # Ray's own would skip the draining.
        settings = _fitted(settings).model_copy(update={"port": claim.getsockname()[1]})
        logging.getLogger("ray.serve").disabled = True
        try:
            serve.start(
                proxy_location="HeadOnly",
                http_options={"host": settings.host, "port": settings.port},
                controller_options={"runtime_env": {"env_vars": SERVE_ENVIRONMENT | PIXEL_ENVIRONMENT}},
                logging_config={"log_level": "WARNING", "enable_access_log": False},
            )
        except Exception as error:
            raise ConfigError(f"cannot start Ray Serve: {one_line(error)}") from None
        if APPLICATION in serve.status().applications:
            raise ConfigError("this cluster runs gcc-ray already; stop that first, with `serve shutdown`")
        try:
            service = Service(_url(settings), _deploy(application(settings, source)))
            try:
                yield service
            finally:
                service.drain(settings.timeout_s)
        finally:
            serve.delete(APPLICATION)
            if not serve.status().applications:
                serve.shutdown()


def _deploy(application: Any) -> Any:
    from ray import serve
    from ray.exceptions import RayTaskError

    try:
        ingress = serve.run(application, name=APPLICATION)
        while not ingress.started.remote().result():
            sleep(0.1)
    except RayTaskError as error:
        raise (
            error.cause if isinstance(error.cause, GCCRayError) else UnavailableError(one_line(error.cause))
        ) from None
    except RuntimeError as error:
        raise UnavailableError(f"the service did not start: {' '.join(str(error).split())[-300:]}") from None
    return ingress


def _fitted(settings: Settings) -> Settings:
    """The settings with a number of workers that the cluster can hold."""
    from gcc_ray.cluster.resources import Demand, live_nodes

    nodes = live_nodes()
    demand = Demand(settings.workers, settings.gpus_per_worker, settings.cpus_per_worker).settled(nodes)
    if settings.workers == "auto" and settings.address:
        return settings  # Nodes may yet come.
    if settings.workers == "auto" and not demand.gpus and not settings.cpus_per_worker:
        return settings.model_copy(update={"workers": max(EMBEDDED_CPU_WORKERS, settings.coordinators)})
    demand.check(nodes)
    if demand.size(nodes) < settings.coordinators:
        raise ConfigError("each coordinator needs a worker; lower --coordinators, or raise --workers")
    return settings


def _claim(settings: Settings) -> socket.socket:
    """Checks that the port is free, since Serve would share a taken one or fail much later. The socket
    does not listen: it keeps Ray's own connections, whose ports are random, off the port.
    """
    try:
        family, *_, address = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)[0]
        with socket.create_server(address, family=family) as server:
            address = server.getsockname()
        claim = socket.socket(family)
        for option in socket.SO_REUSEADDR, socket.SO_REUSEPORT:
            claim.setsockopt(socket.SOL_SOCKET, option, 1)
        claim.bind(address)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise ConfigError(
            f"cannot listen on {settings.host} port {settings.port}: {reason}; choose another --host or --port"
        ) from None
    if not (ip_address(address[0]).is_loopback or settings.token):
        warning = f"anyone who can reach {settings.host} can use this service; set GCC_RAY_TOKEN"
        Event("warning", "no_token", warning).write(settings.log_format)
    return claim


def _url(settings: Settings) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
    return f"http://{f'[{host}]' if ':' in host else host}:{settings.port}"
