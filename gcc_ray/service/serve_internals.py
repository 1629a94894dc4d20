"""What a replica needs of Ray Serve that no setting gives."""

import asyncio
from collections.abc import Callable
from typing import Any

import ray
from ray import cloudpickle, serve
from ray.exceptions import RayError

from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import one_line
from gcc_ray.protocols.server import upgrades
from gcc_ray.ray_runtime.head import ask_head

# Seconds between looks for Serve's proxy, until one is found.
FIND_PROXY = 0.5
# Seconds between looks at whether it has been started again.
CHECK_PROXY = 2.0


def proxy_hosts() -> list[str]:
    """Where Serve's proxy listens, if there is one. A configuration that names no host gets all interfaces."""
    from ray.serve.context import _get_global_client

    client = _get_global_client()
    if client and client.http_config.host and serve.status().proxies:
        return [client.http_config.host]
    return []


async def keep_proxy_mended(log: Callable[[LogEvent], None]) -> None:
    """Has this node's proxy keep the body of a request that offers HTTP/2. Serve may start it later, or again."""
    mended, logged = None, False
    while True:
        try:
            mended = await ask_head(_mend_proxy, mended)
        except RayError as error:
            if not logged:
                logged = True
                message = f"for now, Serve's proxy may lose the body of a request that offers HTTP/2: {one_line(error)}"
                log(LogEvent("warning", "proxy_silent", message))
        await asyncio.sleep(CHECK_PROXY if mended else FIND_PROXY)


def _mend_proxy(mended: Any) -> Any:
    """Mends this node's proxy, unless it is the one already `mended`. Gives its actor, or None if there is none."""
    from ray.serve._private.constants import SERVE_PROXY_NAME

    try:
        proxy: Any = ray.get_actor(f"{SERVE_PROXY_NAME}-{ray.get_runtime_context().get_node_id()}", "serve")
    except ValueError:
        return None
    if proxy != mended:
        cloudpickle.register_pickle_by_value(upgrades)
        ray.get(proxy.__ray_call__.remote(upgrades.mend_this_process), timeout=10)
    return proxy


def confine_replica_port() -> None:
    """Has the gRPC port that Serve is about to open listen on the node's own address: loopback, when embedded.

    That port unpickles what it is sent, and would be open on all interfaces.
    """
    from ray._common.tls_utils import add_port_to_grpc_server
    from ray.serve._private import replica

    host = ray.util.get_node_ip_address()
    address = f"[{host}]:0" if ":" in host else f"{host}:0"
    replica.add_port_to_grpc_server = lambda server, _: add_port_to_grpc_server(server, address)  # type: ignore
