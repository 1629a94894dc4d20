"""What a replica needs of Ray Serve that no setting gives."""

from contextlib import suppress
from typing import Any

import ray
from ray import cloudpickle, serve

from gcc_ray.protocols.server import upgrades


def proxy_hosts() -> list[str]:
    """Where Serve's proxy listens, if there is one. A configuration that names no host gets all interfaces."""
    from ray.serve.context import _get_global_client

    client = _get_global_client()
    host = client and client.http_config.host
    return [host] if host and serve.status().proxies else []


def mend_proxy(mended: Any) -> Any:
    """Has this node's proxy keep the body of a request that offers HTTP/2, unless it is the one already `mended`."""
    from ray.serve._private.constants import SERVE_PROXY_NAME

    with suppress(ValueError):  # The node has none.
        proxy: Any = ray.get_actor(f"{SERVE_PROXY_NAME}-{ray.get_runtime_context().get_node_id()}", "serve")
        if proxy != mended:
            cloudpickle.register_pickle_by_value(upgrades)
            ray.get(proxy.__ray_call__.remote(upgrades.mend_this_process), timeout=10)
        return proxy
    return None


def confine_replica_port() -> None:
    """Has the gRPC port that Serve is about to open listen on the node's own address: loopback, when embedded.

    That port unpickles what it is sent, and would be open on all interfaces.
    """
    from ray._common.tls_utils import add_port_to_grpc_server
    from ray.serve._private import replica

    host = ray.util.get_node_ip_address()
    address = f"[{host}]:0" if ":" in host else f"{host}:0"
    replica.add_port_to_grpc_server = lambda server, _: add_port_to_grpc_server(server, address)  # type: ignore
