"""The worker's end of the direct channel, by which a coordinator on the same node calls it without Ray.

A channel has a slot for each call that a worker can have at once. A slot is a Unix socket and some shared memory.
The coordinator writes a call's arrays to the memory and a message to the socket, and the worker writes back its
report, or the cause of its failure. Each message is a length and then a pickle.
"""

import os
import pickle
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from threading import Thread

from gcc_ray.errors import one_line
from gcc_ray.scheduling import Report
from gcc_ray.worker.shared_memory import SharedMemory, create_memory
from gcc_ray.worker.work import Work

# One call runs, and the next gets ready.
SLOTS = 2
LENGTH = struct.Struct("Q")
# Linux's `ucred`: a process, its user and its group.
CREDENTIALS = struct.Struct("iII")

# Runs a call. It is given a function that says whether the call has been dropped.
Run = Callable[[Work, Callable[[], bool]], Report]


def framed(message: bytes) -> bytes:
    """A message with its length in front."""
    return LENGTH.pack(len(message)) + message


def is_same_user(connection: socket.socket) -> bool:
    """Whether the process at the other end runs as this one's user. A pickle from anyone else could run code."""
    _, user, _ = CREDENTIALS.unpack(
        connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size)
    )
    return bool(user == os.geteuid())


def serve_channel(address: str, run: Run) -> None:
    """Connects each slot to the coordinator that listens at `address`, and answers its calls until it hangs up.

    Raises `OSError` if the channel cannot be opened.
    """
    for _ in range(SLOTS):
        connection = socket.socket(socket.AF_UNIX)
        try:
            memory = _connect(connection, address)
        except OSError:
            connection.close()
            raise
        Thread(target=_answer_calls, args=(connection, memory, run), name="channel", daemon=True).start()


def _connect(connection: socket.socket, address: str) -> SharedMemory:
    """Connects one slot, and sends the coordinator that slot's memory."""
    connection.setblocking(False)  # Or it would wait for ever at a listener whose queue is full.
    connection.connect(address)
    connection.setblocking(True)
    if not is_same_user(connection):
        raise PermissionError("the coordinator runs as another user")
    descriptor = create_memory()
    try:
        socket.send_fds(connection, [b"\0"], [descriptor])
        return SharedMemory(descriptor)
    finally:
        os.close(descriptor)


def _answer_calls(connection: socket.socket, memory: SharedMemory, run: Run) -> None:
    # A coordinator that has died, or has let the worker go, breaks the connection.
    with connection, connection.makefile("rb") as messages, suppress(ConnectionError):
        while header := messages.read(LENGTH.size):
            message = messages.read(*LENGTH.unpack(header))
            try:
                reply = pickle.dumps(run(memory.unpack(message), memory.is_dropped), pickle.HIGHEST_PROTOCOL)
            except Exception as error:
                reply = pickle.dumps(one_line(error))
            connection.sendall(framed(reply))
