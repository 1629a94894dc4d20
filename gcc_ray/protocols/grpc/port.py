"""Checks that only the service's own cells listen on its gRPC port.

They share it with SO_REUSEPORT. Another server that sets that too, as Serve's proxy and Triton do, would not keep
them from listening, and would get a share of their calls.
"""

import socket
from ipaddress import ip_address
from time import sleep

import psutil

from gcc_ray.errors import ConfigError
from gcc_ray.protocols.server.occupant import CELL_TITLE

# A cell that is just starting or ending may look like a stranger, so the port is looked at several times.
LOOKS = 4
# The seconds between those looks.
PAUSE = 0.25


def check_port(host: str, port: int) -> None:
    """Raises if another server listens there. It blocks."""
    for _ in range(LOOKS):
        if not (stranger := _stranger(host, port)):
            return
        sleep(PAUSE)
    raise ConfigError(
        f"cannot listen on {host} port {port}: {stranger} listens there, and would get some of the calls; "
        "choose another --grpc-port"
    )


def _stranger(host: str, port: int) -> str | None:
    """Describes a process that listens at the address, and is no cell of this process's application."""
    own = _application(psutil.Process())
    for connection in psutil.net_connections("tcp"):
        address = connection.laddr
        if not (connection.status == psutil.CONN_LISTEN and address and address.port == port):
            continue
        if not _overlap(host, address.ip):
            continue
        if connection.pid is None:
            return "a process of another user or container"
        try:
            process = psutil.Process(connection.pid)
            if own is None or _application(process) != own:
                return f"{process.name()} (pid {process.pid})"
        except psutil.NoSuchProcess:
            continue
    return None


def _application(process: psutil.Process) -> str | None:
    """The name of the Serve application that a process is a cell of, if it is one."""
    title = CELL_TITLE.match(" ".join(process.cmdline()))
    return title[1] if title else None


def _overlap(host: str, other: str) -> bool:
    """Whether a connection could be meant for both a host's name and another's address."""
    try:
        ours = {ip_address(found[4][0]) for found in socket.getaddrinfo(host, None)}
    except socket.gaierror:
        return False  # Listening fails then, and says so.
    theirs = ip_address(other.removeprefix("::ffff:"))
    return theirs in ours or any(address.is_unspecified for address in (*ours, theirs))
