"""The warning for a service that anyone on the network can use."""

from collections.abc import Iterable
from ipaddress import ip_address

from gcc_ray.config.settings import Settings


def exposure(settings: Settings, hosts: Iterable[str]) -> str | None:
    """The warning, if the service has no token and one of the `hosts` that lead to it is not loopback."""
    outside = sorted({host for host in hosts if not _loopback(host)})
    if settings.token or settings.tokens or not outside:
        return None
    return f"anyone who can reach {' or '.join(outside)} can use this service; set GCC_RAY_TOKEN"


def _loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
