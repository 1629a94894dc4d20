"""The listening socket, which all of a host's cells share.

With a socket each, a frozen cell would still get its share of new connections, and one that left would
drop those in its backlog. Whoever has the socket hands it to a newcomer, over a Unix socket.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from ipaddress import ip_address
from threading import Thread
from time import sleep

from gcc_ray.errors import ConfigError
from gcc_ray.protocols.server.occupant import occupant

BACKLOG = 2048
# Tries at joining. Another cell may have bound the port, and be about to offer it.
TRIES = 20


def bind(host: str, port: int, ray_address: str | None = None, flag: str = "--port") -> socket.socket:
    try:
        return _bind(host, port)
    except (OSError, UnicodeError) as error:
        reason, advice = str(error), f"; choose another --host or {flag}"
        if isinstance(error, OSError):
            reason = str(error.strerror)
            if error.errno == errno.EADDRINUSE and (holder := occupant(port, ray_address)):
                advice = f"{holder}, or choose another --host or {flag}"
        raise ConfigError(
            f"cannot listen on {host} port {port}: {reason.partition(' (')[0]}{advice}"
        ) from None


@contextmanager
def share(listening: socket.socket, cluster: str) -> Iterator[None]:
    """Offers the socket to the cluster's cells, until the block ends."""
    with _handover(listening.getsockname()[1], cluster) as handover:
        _offer(listening, handover)
        try:
            yield
        finally:
            handover.shutdown(socket.SHUT_RDWR)


def join(host: str, port: int, node_address: str, cluster: str) -> socket.socket:
    """Gets this host's listening socket, and offers it to other cells for as long as the process lives."""
    for _ in range(TRIES):
        with suppress(OSError, UnicodeError):
            listening, handover = _fetch(port, cluster) or _open(host, port, node_address, cluster)
            _offer(listening, handover)
            return listening
        sleep(0.1)
    return bind(host, port)  # It raises with the cause.


def url_of(listening: socket.socket, node_address: str) -> str:
    host, port, *_ = listening.getsockname()
    if ip_address(host).is_unspecified:
        host = "::1" if ":" in host and ip_address(node_address).is_loopback else node_address
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def _bind(host: str, port: int) -> socket.socket:
    family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(address, family=family, backlog=BACKLOG)


def _open(host: str, port: int, node_address: str, cluster: str) -> tuple[socket.socket, socket.socket]:
    try:
        listening = _bind(host, port)
    except OSError as error:
        if error.errno != errno.EADDRNOTAVAIL:
            raise
        listening = _bind(node_address, port)  # The host that was named is the head.
    return listening, _handover(port, cluster)


def _name(port: int, cluster: str) -> str:
    """The abstract Unix address at which the socket is offered. It ends with the last process that holds it."""
    return f"\0gcc-ray-{sha256(cluster.encode()).hexdigest()[:16]}-{port}"


def _handover(port: int, cluster: str) -> socket.socket:
    handover = socket.socket(socket.AF_UNIX)
    handover.bind(_name(port, cluster))
    handover.listen()
    return handover


def _fetch(port: int, cluster: str) -> tuple[socket.socket, socket.socket] | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(5)
        if connection.connect_ex(_name(port, cluster)) or not _same_user(connection):
            return None
        numbers = socket.recv_fds(connection, 1, 2)[1]
    for number in numbers:
        os.set_inheritable(number, False)
    return (socket.socket(fileno=numbers[0]), socket.socket(fileno=numbers[1])) if numbers else None


def _offer(listening: socket.socket, handover: socket.socket) -> None:
    def hand_out() -> None:
        with suppress(OSError):  # Accepting fails when the handover is shut down.
            while True:
                with handover.accept()[0] as connection, suppress(OSError):
                    if _same_user(connection):
                        socket.send_fds(connection, [b"."], [listening.fileno(), handover.fileno()])

    Thread(target=hand_out, name="socket handover", daemon=True).start()


def _same_user(connection: socket.socket) -> bool:
    _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.getuid())
