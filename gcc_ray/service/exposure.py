"""Keeps a service with no token off the network, unless its operator means it to be open."""

import socket
from collections.abc import Iterable
from ipaddress import ip_address

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError


def check_exposure(settings: Settings, hosts: Iterable[str], listener: str = "the service") -> None:
    """Raises if listening on these hosts would serve strangers, and the operator has not allowed that."""
    addresses = (address for host in hosts for address in _addresses_of(host))
    if danger := exposure(settings, addresses):
        raise ConfigError(
            f"{listener} would listen beyond loopback with no token, so {danger}; set GCC_RAY_TOKEN or --tokens, "
            "or if it is meant to be open, --allow-anonymous (allow_anonymous: true in a file)"
        )


def exposure(settings: Settings, hosts: Iterable[str]) -> str | None:
    """Describes who could use the service through these hosts against the operator's will, if anyone could."""
    if settings.token or settings.tokens or settings.allow_anonymous:
        return None
    outside = sorted({host for host in hosts if not _is_loopback(host)})
    if not outside:
        return None
    return f"anyone who can reach {' or '.join(outside)} can use it"


def _addresses_of(host: str) -> list[str]:
    try:
        return [str(address[0]) for *_, address in socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)]
    except (OSError, UnicodeError):
        return [host]


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
