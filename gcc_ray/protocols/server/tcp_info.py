"""Asks Linux about a TCP socket."""

import socket
import struct

# Two fields of the structure `tcp_info`, each after the bytes that come before it.
WAITING_CONNECTIONS = struct.Struct("24xI")
MS_SINCE_DATA = struct.Struct("52xI")


def tcp_info(tcp: socket.socket, field: struct.Struct) -> int | None:
    """Reads one field. Gives None if the socket has been closed, or if a sandbox's kernel does not say."""
    try:
        value: int = field.unpack(tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, field.size))[0]
    except (OSError, struct.error):
        return None
    return value
