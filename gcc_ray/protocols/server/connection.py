"""One caller's connection to the cell's own HTTP server."""

import asyncio
from collections.abc import Callable
from math import inf
from time import clock_getres, monotonic
from typing import Any, cast

from uvicorn.protocols.http.httptools_impl import STATUS_LINE, HttpToolsProtocol

from gcc_ray.cell.timeline import Timeline
from gcc_ray.errors import HeadersTooLargeError, TargetTooLongError, TooLargeError
from gcc_ray.protocols.http.responses import error_parts
from gcc_ray.protocols.server.tcp_info import MS_SINCE_DATA, tcp_info
from gcc_ray.protocols.server.upgrades import declining_upgrades

# The most bytes of a request's path and query, and of its headers. Uvicorn has no limit on either.
MOST_TARGET = MOST_HEADERS = 60 * 2**10
# Seconds for a caller to send a request's head, and to stop sending once it has its answer.
PATIENCE = 20
# Seconds between requests. It is longer than load balancers keep an idle connection, so that they never send into
# one that is closing.
KEEP_ALIVE = 90
# The time since data last came is counted in ticks of the kernel, which are the resolution of CLOCK_MONOTONIC_COARSE.
KERNEL_TICK = clock_getres(6)


@declining_upgrades
class Connection(HttpToolsProtocol):
    """Uvicorn's protocol, with a limit on a request's head, and with two things that ASGI lacks.

    ASGI does not say when a request arrived, and takes a task for each request to learn that its caller has left.
    Here a request's scope gets its `connection`, its `timeline`, and `whole` once the body is all there.

    - `on_lost`: called if the caller leaves.
    - `seconds_left`: how much longer it waits for its caller. The listener counts this down.
    - `heard_at`: when data last came.
    """

    on_lost: Callable[[], None] | None = None
    seconds_left: float = PATIENCE
    _unparsed, _refused = 0, False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._joining = _Joining(transport)
        super().connection_made(cast(asyncio.Transport, self._joining))
        self._socket, self.heard_at = transport.get_extra_info("socket"), monotonic()

    @property
    def owed_an_answer(self) -> bool:
        """Whether a whole request of its caller's is being served."""
        return bool(
            self.pipeline or (self.cycle and not (self.cycle.more_body or self.cycle.response_complete))
        )

    @property
    def withholds_its_body(self) -> bool:
        """Whether the caller waits for "100 Continue" before it sends the body.

        After an answer, nobody can tell if the body will come.
        """
        return bool(self.cycle.waiting_for_100_continue)

    def watch(self, on_lost: Callable[[], None]) -> None:
        self.on_lost = on_lost
        self.flow.resume_reading()  # Uvicorn stops after a large body, and would not see the caller leave.

    def join_the_next_head(self) -> None:
        """Has the next response's head go out with its body. Apart, they take two packets and wake the caller twice."""
        self._joining.head = b""

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.on_lost:
            self.on_lost()

    def data_received(self, data: bytes) -> None:
        if self._refused:
            return
        self._unparsed, self.heard_at = self._unparsed + len(data), monotonic()
        super().data_received(data)
        # The parser keeps all of an unfinished head, and of trailers too.
        if self._unparsed > MOST_TARGET + MOST_HEADERS:
            self._refuse(_excess(self.url if self.scope else b"", inf))

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self.seconds_left = min(self.seconds_left, PATIENCE) if self._answered else inf
        self.scope.update(connection=self, timeline=Timeline(monotonic() - self._unread_for()))  # type: ignore[call-arg]

    def on_headers_complete(self) -> None:
        self._unparsed = 0
        header_bytes = sum(len(name) + len(value) + 4 for name, value in self.headers)
        if self._refused or self._refuse(_excess(self.url, header_bytes)):
            return
        self.seconds_left = inf  # The body has a timeout of its own.
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed = 0
        if not self._refused:
            super().on_body(body)

    def on_response_complete(self) -> None:
        if not self.pipeline:
            self.seconds_left = KEEP_ALIVE if "whole" in self.scope and not self._refused else PATIENCE
        super().on_response_complete()

    def on_message_complete(self) -> None:
        self._unparsed = 0
        if self._refused:
            return
        if self._answered:
            self.seconds_left = KEEP_ALIVE
        super().on_message_complete()
        self.scope.update(whole=True)  # type: ignore[call-arg]

    @property
    def _answered(self) -> bool:
        return not self.cycle or self.cycle.response_complete

    def _refuse(self, error: TooLargeError | None) -> bool:
        """Answers with the error, if there is one, and ignores all that follows.

        Closing at once would reset the connection, and a caller that is still sending would never see the answer.
        """
        if not error:
            return False
        self._refused, self.seconds_left = True, PATIENCE
        if self._answered:
            body, headers, status = error_parts({"path": ""}, error)
            fields = [*headers, (b"content-length", b"%d" % len(body)), (b"connection", b"close")]
            lines = b"".join(b"%s: %s\r\n" % field for field in fields)
            self.transport.write(STATUS_LINE[status] + lines + b"\r\n" + body)
            self.transport.write_eof()
        else:
            self.transport.abort()
        return True

    def _unread_for(self) -> float:
        """The seconds, at least, for which the data has lain in the kernel. A flooded cell reads it late."""
        milliseconds = tcp_info(self._socket, MS_SINCE_DATA) or 0
        return max(milliseconds / 1000 - KERNEL_TICK, 0)


def _excess(target: bytes, header_bytes: float) -> TooLargeError | None:
    """The error for a request whose target, which is its path and query, or whose headers are too long."""
    if len(target) > MOST_TARGET:
        return TargetTooLongError(
            f"a request's path and query may hold at most {MOST_TARGET >> 10} KiB; send labels in the body"
        )
    if header_bytes > MOST_HEADERS:
        return HeadersTooLargeError(f"a request's headers may hold at most {MOST_HEADERS >> 10} KiB")
    return None


class _Joining:
    """A transport that can join two writes.

    While `head` is empty, it keeps the next write there, to go out with the one after.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self.head: bytes | None = None
        self._transport, self.is_closing = transport, transport.is_closing

    def write(self, data: bytes) -> None:
        if self.head == b"":
            self.head = data
        else:
            self._transport.write(self.head + data if self.head else data)
            self.head = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)
