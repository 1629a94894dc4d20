"""Has uvicorn decline an offer to change protocols, and read the request as plain HTTP/1.1.

Java's client and `curl --http2` make that offer, and uvicorn then drops the body. This module imports nothing of
gcc-ray's, since it is also sent to Serve's proxy, which may not have the package.
"""

import sys
from typing import Any, TypeVar

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

Protocol = TypeVar("Protocol", bound=type[HttpToolsProtocol])


def declining_upgrades(protocol: Protocol, websockets: bool = False) -> Protocol:
    """Changes a protocol's class in place, so that it declines upgrades. It may go on accepting `websockets`."""
    changed: Any = protocol
    receive = changed.data_received
    is_websocket = changed._should_upgrade
    upgrade = changed.handle_websocket_upgrade

    def data_received(self: Any, data: bytes) -> None:
        self.last_data = data
        receive(self, data)
        self.last_data = b""

    def has_an_offer(self: Any) -> bool:
        return any(name == b"upgrade" for name, _ in self.headers)

    def decline(self: Any) -> None:
        """Reads the request again without its offer. Uvicorn calls this when its parser has stopped at one."""
        if websockets and is_websocket(self):
            upgrade(self)
            return
        stopped = sys.exception()
        assert isinstance(stopped, httptools.HttpParserUpgrade)
        start = b"%s %s HTTP/%s" % (
            self.parser.get_method(),
            self.url,
            self.parser.get_http_version().encode(),
        )
        head = [start, *(b"%s: %s" % header for header in self.headers if header[0] != b"upgrade")]
        self.parser = httptools.HttpRequestParser(self)
        self.data_received(b"\r\n".join([*head, b"", self.last_data[stopped.args[0] :]]))

    changed.data_received = data_received
    changed._should_upgrade = has_an_offer
    changed.handle_websocket_upgrade = decline
    return protocol


def mend_this_process(_actor: object) -> None:
    """Has uvicorn decline upgrades in the process that runs this, which is Serve's proxy."""
    if not hasattr(HttpToolsProtocol, "last_data"):
        HttpToolsProtocol.last_data = b""  # type: ignore[attr-defined]
        declining_upgrades(HttpToolsProtocol, websockets=True)
