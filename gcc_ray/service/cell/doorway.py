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

BACKLOG = 2048
# Tries at joining. Another cell may have bound the port, and be about to offer it.
TRIES = 20


def bind(host: str, port: int) -> socket.socket:
    try:
        return _bind(host, port)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise ConfigError(
            f"cannot listen on {host} port {port}: {reason}; choose another --host or --port"
        ) from None


@contextmanager
def share(door: socket.socket, cluster: str) -> Iterator[None]:
    """Offers the socket to the cluster's cells, until the block ends."""
    with _hatch(door.getsockname()[1], cluster) as hatch:
        _offer(door, hatch)
        try:
            yield
        finally:
            hatch.shutdown(socket.SHUT_RDWR)


def join(host: str, port: int, node_address: str, cluster: str) -> socket.socket:
    """This host's socket, which is offered on for as long as the process lives."""
    for _ in range(TRIES):
        with suppress(OSError, UnicodeError):
            door, hatch = _fetch(port, cluster) or _open(host, port, node_address, cluster)
            _offer(door, hatch)
            return door
        sleep(0.1)
    return bind(host, port)


def url_of(door: socket.socket, node_address: str) -> str:
    host, port, *_ = door.getsockname()
    if ip_address(host).is_unspecified:
        host = "::1" if ":" in host and ip_address(node_address).is_loopback else node_address
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


def _bind(host: str, port: int) -> socket.socket:
    family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    return socket.create_server(address, family=family, backlog=BACKLOG)


def _open(host: str, port: int, node_address: str, cluster: str) -> tuple[socket.socket, socket.socket]:
    try:
        door = _bind(host, port)
    except OSError as error:
        if error.errno != errno.EADDRNOTAVAIL:
            raise
        door = _bind(node_address, port)  # The host that was named is the head.
    return door, _hatch(port, cluster)


def _name(port: int, cluster: str) -> str:
    """An abstract address, which ends with the last process that holds it."""
    return f"\0gcc-ray-{sha256(cluster.encode()).hexdigest()[:16]}-{port}"


def _hatch(port: int, cluster: str) -> socket.socket:
    hatch = socket.socket(socket.AF_UNIX)
    hatch.bind(_name(port, cluster))
    hatch.listen()
    return hatch


def _fetch(port: int, cluster: str) -> tuple[socket.socket, socket.socket] | None:
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(5)
        if connection.connect_ex(_name(port, cluster)) or not _same_user(connection):
            return None
        numbers = socket.recv_fds(connection, 1, 2)[1]
    for number in numbers:
        os.set_inheritable(number, False)
    return (socket.socket(fileno=numbers[0]), socket.socket(fileno=numbers[1])) if numbers else None


def _offer(door: socket.socket, hatch: socket.socket) -> None:
    def hand_out() -> None:
        with suppress(OSError):
            while True:
                with hatch.accept()[0] as connection, suppress(OSError):
                    if _same_user(connection):
                        socket.send_fds(connection, [b"."], [door.fileno(), hatch.fileno()])

    Thread(target=hand_out, name="doorway", daemon=True).start()


def _same_user(connection: socket.socket) -> bool:
    _, user, _ = struct.unpack("3i", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.getuid())
