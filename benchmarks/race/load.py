"""A load generator that leaves the cores to the servers: ready-made bytes over kept connections, in one thread."""

import gc
import re
import select
import socket
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle
from math import inf
from time import monotonic
from typing import Self

import numpy as np

# With so many requests unanswered, later ones wait here. Their latency still counts from when they were due.
MOST_CONNECTIONS = 900
# Seconds after the last request until the unanswered are given up.
TIMEOUT = 10
LENGTH, CLOSING = re.compile(rb"(?i)\ncontent-length: *(\d+)"), re.compile(rb"(?i)\nconnection: *close")


def post(target: str, body: bytes, headers: Mapping[str, str] | None = None) -> bytes:
    fields = {
        "Host": "127.0.0.1",
        "Content-Type": "image/jpeg",
        "Content-Length": len(body),
        **(headers or {}),
    }
    lines = [f"POST {target} HTTP/1.1", *(f"{name}: {value}" for name, value in fields.items())]
    return "\r\n".join(lines).encode() + b"\r\n\r\n" + body


def poisson(rate: float, seconds: float, rng: np.random.Generator) -> list[float]:
    """The moments of a Poisson process, given that it has its mean number of them."""
    return sorted(rng.uniform(0, seconds, max(round(rate * seconds), 1)).tolist())


@dataclass(slots=True)
class Exchange:
    """`request` is an index. Times are seconds from the start of the run. Without a response, `status` is 0."""

    request: int
    due: float
    sent: float = inf
    ended: float = inf
    status: int = 0
    body: bytes = b""


@dataclass(slots=True, eq=False)
class Connection:
    socket: socket.socket
    exchange: Exchange | None = None
    unsent: bytes = b""
    received: bytes = b""


class Generator:
    """Sends `requests` in turn to a port on loopback. Responses must state their length."""

    def __init__(self, port: int, requests: Sequence[bytes], connections: int = 0) -> None:
        self._port, self._requests, self._turns = port, requests, cycle(range(len(requests)))
        self._epoll, self._start = select.epoll(), 0.0
        self._connections: dict[int, Connection] = {}
        self._idle = [self._connect() for _ in range(connections)]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for connection in list(self._connections.values()):
            self._close(connection)
        self._epoll.close()

    def open_loop(self, moments: Iterable[float]) -> list[Exchange]:
        """A request at each moment, whether or not the earlier ones have been answered."""
        exchanges = [Exchange(next(self._turns), moment) for moment in moments]
        with self._running():
            for exchange in exchanges:
                while (left := exchange.due - self._now()) > 0:
                    self._receive(left)
                while self._busy >= MOST_CONNECTIONS and (left := exchanges[-1].due - self._now()) > 0:
                    self._receive(left)
                if self._busy < MOST_CONNECTIONS:
                    self._send(exchange)
                if self._now() > exchange.due + 0.001:  # Catching up must not keep responses unread.
                    self._receive(0)
        return exchanges

    def closed_loop(self, callers: int, seconds: float) -> list[Exchange]:
        """Each caller sends its next request as soon as it has a response."""
        exchanges = []
        with self._running():
            while (now := self._now()) < seconds:
                for _ in range(callers - self._busy):
                    exchanges.append(Exchange(next(self._turns), now))
                    self._send(exchanges[-1])
                self._receive(seconds - now)
        return exchanges

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Ends when all that was sent has been answered, or given up."""
        gc.disable()
        try:
            self._start = monotonic()
            yield
            until = self._now() + TIMEOUT
            while self._busy and (left := until - self._now()) > 0:
                self._receive(left)
            for connection in [each for each in self._connections.values() if each.exchange]:
                self._close(connection)
        finally:
            gc.enable()

    def _now(self) -> float:
        return monotonic() - self._start

    @property
    def _busy(self) -> int:
        return len(self._connections) - len(self._idle)

    def _connect(self) -> Connection:
        client = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.connect_ex(("127.0.0.1", self._port))
        self._epoll.register(client, select.EPOLLIN)
        connection = self._connections[client.fileno()] = Connection(client)
        return connection

    def _close(self, connection: Connection) -> None:
        if not connection.exchange:
            self._idle.remove(connection)
        del self._connections[connection.socket.fileno()]
        connection.socket.close()

    def _send(self, exchange: Exchange) -> None:
        connection = self._idle.pop() if self._idle else self._connect()
        connection.exchange, connection.unsent = exchange, self._requests[exchange.request]
        exchange.sent = self._now()
        if not self._write(connection):
            self._epoll.modify(connection.socket, select.EPOLLIN | select.EPOLLOUT)

    def _write(self, connection: Connection) -> bool:
        """Whether there is no more to write."""
        try:
            connection.unsent = connection.unsent[connection.socket.send(connection.unsent) :]
        except BlockingIOError:
            return False
        except OSError:  # The next read closes it.
            return True
        return not connection.unsent

    def _receive(self, timeout: float) -> None:
        # epoll would round the timeout up to a millisecond, and select does not.
        if not select.select([self._epoll], [], [], timeout)[0]:
            return
        for descriptor, events in self._epoll.poll(0, 64):
            connection = self._connections[descriptor]
            if events & select.EPOLLOUT and self._write(connection):
                self._epoll.modify(descriptor, select.EPOLLIN)
            if events & ~select.EPOLLOUT:
                self._read(connection)

    def _read(self, connection: Connection) -> None:
        try:
            data = connection.socket.recv(2**16)
        except OSError:
            data = b""
        if not (data and (exchange := connection.exchange)):
            self._close(connection)
            return
        connection.received += data
        head, whole, body = connection.received.partition(b"\r\n\r\n")
        if not whole:
            return
        if not (length := LENGTH.search(head)):
            raise ValueError(f"a response does not state its length: {head!r}")
        if len(body) < int(length[1]):
            return
        exchange.ended, exchange.status, exchange.body = self._now(), int(head[9:12]), body
        if connection.unsent or CLOSING.search(head):
            self._close(connection)
        else:
            connection.exchange, connection.received = None, b""
            self._idle.append(connection)
