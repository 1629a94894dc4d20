"""Keeps other sites' pages from using a service that has no token.

A browser lets any page post to any address, and names that page in `Origin`. A site can also point its own name at
the service's address, which is called DNS rebinding. Its page then seems to be the service's, but for that name.
"""

from ipaddress import ip_address

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ForbiddenError
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.responses import path_of

# The routes that change the served models.
CHANGES = "/v1/reload", "/v1/promote", "/v1/discard", "/v1/rollback"


class SiteGuard:
    """Checks the headers `Host` and `Origin`. A service that is meant to be open may go by any name."""

    def __init__(self, settings: Settings) -> None:
        self._open, self._origins = settings.allow_anonymous, settings.cors_origins
        self._names = {settings.host.lower(), *(_name_in(_host_in(origin)) for origin in self._origins)}
        self._last_good_host: str | None = None

    def check(self, exchange: Exchange) -> None:
        """Raises if the request may come from another site's page."""
        host = exchange.header(b"host")
        if host and host != self._last_good_host:
            self._check_host(host)
            self._last_good_host = host
        if origin := exchange.header(b"origin"):
            self._check_origin(origin.lower(), exchange)

    def _check_host(self, host: str) -> None:
        name = _name_in(host)
        # No site can register a name without a dot. A proxy sends one for its upstream, as a container does.
        if self._open or "." not in name or self._is_ours(name):
            return
        raise ForbiddenError(
            f"this service has no token, so it does not answer to the name {name[:200]!r}; "
            "call it at its own address, or start it with GCC_RAY_TOKEN or --allow-anonymous"
        )

    def _check_origin(self, origin: str, exchange: Exchange) -> None:
        if origin in self._origins or "*" in self._origins:
            return
        if _is_same_origin(origin, exchange):
            if self._is_ours(_name_in(_host_in(origin))):
                return
            # The name may be a proxy's or a rebinding site's. Either may use an open service, but not change it.
            if self._open and not path_of(exchange.scope).startswith(CHANGES):
                return
        raise ForbiddenError(
            f"this service has no token, so it does not take this request from a page of {origin[:200]!r}; "
            "name that origin in --cors-origins, or set GCC_RAY_TOKEN"
        )

    def _is_ours(self, name: str) -> bool:
        """Whether no other site can have this name."""
        return name in self._names or f".{name}".endswith(".localhost") or _is_address(name)


def _is_same_origin(origin: str, exchange: Exchange) -> bool:
    """Whether the browser has sent the request to the origin of the page itself. A proxy may have changed `Host`."""
    if site := exchange.header(b"sec-fetch-site"):  # Browsers send this only over HTTPS and to loopback.
        return site == "same-origin"
    if exchange.header(b"x-requested-with") == "gcc-ray":  # Another origin's page cannot send this unasked.
        return True
    hosts = exchange.header(b"host") or "", exchange.header(b"x-forwarded-host") or ""
    return any(origin.endswith(f"://{host.lower()}") for host in hosts)


def _host_in(origin: str) -> str:
    return origin.partition("://")[2]


def _name_in(host: str) -> str:
    """A host's name or address, without the port, the brackets of IPv6 or a final dot."""
    if host.startswith("["):
        return host[1:].partition("]")[0]
    return host.partition(":")[0].lower().removesuffix(".")


def _is_address(name: str) -> bool:
    try:
        ip_address(name)
    except ValueError:
        return False
    return True
