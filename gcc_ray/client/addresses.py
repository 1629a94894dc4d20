"""Chooses which of a service's addresses takes the next request, and when to stop waiting for one."""

import asyncio
import ssl
from collections.abc import Mapping, Sequence
from functools import cache
from ipaddress import ip_address
from itertools import chain, repeat
from math import inf
from time import monotonic
from urllib.request import getproxies, proxy_bypass

import httpx

from gcc_ray.errors import ConfigError
from gcc_ray.wire import SILENT_CELLS

# Seconds that a request waits before it asks whether its address is alive, and again for the answer.
PROBE_AFTER = 0.25
# Seconds between probes of an address that has failed.
RETRY_INTERVAL = 1.0
# Seconds after which a probe is given up.
LONGEST_PROBE = 5.0

Transport = httpx.AsyncBaseTransport | httpx.BaseTransport


class _CallersTransport(httpx.AsyncBaseTransport):
    """Wraps a caller's own transport, and never closes it. One that blocks runs in a thread."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if isinstance(self._transport, httpx.AsyncBaseTransport):
            return await self._transport.handle_async_request(request)
        await request.aread()
        response = await asyncio.to_thread(self._transport.handle_request, request)
        await asyncio.to_thread(response.read)
        headers = [pair for pair in response.headers.multi_items() if pair[0] != "content-encoding"]
        return httpx.Response(response.status_code, headers=headers, content=response.content)


class SilenceError(httpx.TransportError):
    """The request was given up, because another connection is more likely to be answered."""


@cache
def _certificates() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _is_local(host: str) -> bool:
    """Whether a host is this machine, so that no proxy is used.

    A proxy would get the token, and would look for the service on its own machine.
    """
    try:
        return ip_address(host).is_loopback or ip_address(host).is_unspecified
    except ValueError:
        return f".{host}".rstrip(".").endswith(".localhost")


def _through_proxy(url: httpx.URL) -> str:
    """Names the proxy that a URL is reached through, for an error's message. It leaves out the proxy's password."""
    proxies = getproxies()
    if (proxy := proxies.get(url.scheme) or proxies.get("all")) and not proxy_bypass(url.netloc.decode()):
        return f" (through the proxy {proxy.rpartition('@')[2]}; NO_PROXY={url.host} goes round it)"
    return ""


class Address:
    """One URL of the service, with its connections.

    One that has failed is marked `down` until it answers a probe. Meanwhile it gets requests only if all are down.
    """

    def __init__(self, url: str, headers: Mapping[str, str], transport: Transport | None) -> None:
        try:
            if httpx.URL(url).scheme not in ("http", "https"):
                raise httpx.InvalidURL("it must begin with http:// or https://")
        except httpx.InvalidURL as error:
            raise ConfigError(f"{url!r} is no URL: {error}") from None
        self.url, self._headers, self._local = url, headers, _is_local(httpx.URL(url).host)
        self.name = url + ("" if self._local else _through_proxy(httpx.URL(url)))
        self._transport = _CallersTransport(transport) if transport else None
        self.down = self.has_answered = False
        self.http = self._connect()
        self._prober = self._connect(httpx.Limits(max_keepalive_connections=0))
        self._retired: list[tuple[float, httpx.AsyncClient]] = []
        self._probe: asyncio.Task[bool] | None = None
        self._probed_at, self._silent = -inf, ""

    def probe(self, unless_within: float) -> "asyncio.Task[bool]":
        """Asks whether a new connection is answered, unless that was asked in the last so many seconds.

        So all the requests that are waiting share one probe.
        """
        if not self._probe or (self._probe.done() and monotonic() > self._probed_at + unless_within):
            self._probe, self._probed_at = asyncio.create_task(self._ask()), monotonic()
        return self._probe

    def renew(self) -> None:
        """Has later requests open new connections, since the open ones may lead to a frozen process."""
        self._retired.append((monotonic(), self.http))
        self.http = self._connect()

    async def close_retired(self, before: float) -> None:
        """Closes the connections that `renew` replaced before that time."""
        while self._retired and self._retired[0][0] < before:
            _, http = self._retired.pop(0)
            await http.aclose()

    async def close(self) -> None:
        await self.close_retired(before=inf)
        if self._probe:
            self._probe.cancel()
            await asyncio.wait([self._probe])
        await asyncio.gather(self.http.aclose(), self._prober.aclose())

    def _connect(self, limits: httpx.Limits | None = None) -> httpx.AsyncClient:
        # Loading the certificates is slow, and plain HTTP needs none.
        secure = self.url.lower().startswith("https")
        verify = _certificates() if secure else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        limits = limits or httpx.Limits(max_connections=None, max_keepalive_connections=20)
        return httpx.AsyncClient(
            base_url=self.url,
            headers=self._headers,
            verify=verify,
            limits=limits,
            transport=self._transport,
            trust_env=not self._local,
        )

    async def _ask(self) -> bool:
        try:
            response = await self._prober.get("/livez", timeout=LONGEST_PROBE)
        except httpx.RequestError:
            return False
        silent = response.headers.get(SILENT_CELLS, "")
        if silent and silent != self._silent:
            self.renew()
        self._silent = silent
        if not response.is_server_error:
            self.down = False
        return True


class Addresses:
    """The addresses of one service, which take turns."""

    def __init__(
        self, urls: Sequence[str], headers: Mapping[str, str], timeout: float, transport: Transport | None
    ) -> None:
        if not urls:
            raise ConfigError("name at least one URL")
        self.all = [Address(url, headers, transport) for url in urls]
        self._timeout = timeout

    async def next(self) -> Address:
        """The address whose turn it is."""
        for address in self.all:
            await address.close_retired(before=monotonic() - self._timeout)
            if address.down and len(self.all) > 1:
                address.probe(RETRY_INTERVAL)
        chosen = min(self.all, key=lambda address: address.down)
        self.all.append(self.all.pop(self.all.index(chosen)))
        return chosen

    async def send(self, address: Address, request: httpx.Request, probe_after: float) -> httpx.Response:
        """Sends a request to one address.

        Raises `SilenceError` if the process that has it seems frozen, and there is another to try.
        """
        http = address.http
        sending = asyncio.ensure_future(http.send(request))
        try:
            pauses = chain([probe_after], repeat(probe_after / 2))
            while not (await asyncio.wait([sending], timeout=next(pauses)))[0]:
                probe = address.probe(PROBE_AFTER / 4)
                await asyncio.wait([sending, probe], timeout=probe_after, return_when=asyncio.FIRST_COMPLETED)
                if sending.done():
                    break
                silent = not (probe.done() and probe.result())
                if silent and any(not other.down for other in self.all if other is not address):
                    if address.http is http:
                        address.renew()
                    address.down = True
                if address.http is not http:
                    raise SilenceError("it has gone silent")
            return sending.result()
        finally:
            sending.cancel()

    async def close(self) -> None:
        await asyncio.gather(*(address.close() for address in self.all))
