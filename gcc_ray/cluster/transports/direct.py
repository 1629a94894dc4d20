"""The coordinator's end of the direct channel. `worker/channel.py` describes the protocol."""

import asyncio
import os
import pickle
import socket
from collections.abc import Awaitable, Callable
from functools import partial
from secrets import token_hex
from typing import ClassVar, Self, cast

from gcc_ray.cluster.transports.base import PROCESS_DIED, Failure, OnFailure, OnReport
from gcc_ray.scheduling import Call, Report
from gcc_ray.worker.channel import LENGTH, SLOTS, framed, is_same_user
from gcc_ray.worker.shared_memory import SharedMemory
from gcc_ray.worker.work import Work


class DirectTransport:
    name: ClassVar[str] = "direct"

    def __init__(self) -> None:
        self._slots: list[_Slot] = []

    @classmethod
    async def open(
        cls, invite: Callable[[str], Awaitable[None]], on_report: OnReport, on_failure: OnFailure
    ) -> Self:
        """Opens a channel, or raises `OSError`. `invite` has the worker connect to an address.

        Nothing listens there afterwards. The address is abstract, so it leaves no file behind either.
        """
        channel, loop = cls(), asyncio.get_running_loop()
        with socket.create_server(f"\0gcc-ray-{token_hex(16)}", family=socket.AF_UNIX) as listener:
            listener.setblocking(False)
            await invite(listener.getsockname().decode())
            try:
                for _ in range(SLOTS):
                    connection, memory = _accept(listener)
                    slot = partial(_Slot, memory, on_report, on_failure)
                    channel._slots.append((await loop.create_unix_connection(slot, sock=connection))[1])
            except BaseException:
                channel.close()
                raise
        return channel

    def send(self, call: Call, work: Work) -> None:
        next(slot for slot in self._slots if not slot.call).send(call, work)

    def drop(self, call: Call) -> None:
        for slot in self._slots:
            if slot.call is call:
                slot.memory.drop()

    def close(self) -> None:
        for slot in self._slots:
            slot.close()


def _accept(listener: socket.socket) -> tuple[socket.socket, SharedMemory]:
    """Takes a connection that the worker has made, and the memory that it has sent. Another user's is closed."""
    while True:
        connection, _ = listener.accept()
        if is_same_user(connection):
            break
        connection.close()
    connection.setblocking(False)
    _, descriptors, _, _ = socket.recv_fds(connection, 1, 1)
    if not descriptors:
        raise ConnectionError("the worker's shared memory did not arrive")
    try:
        return connection, SharedMemory(descriptors[0])
    finally:
        os.close(descriptors[0])


class _Slot(asyncio.Protocol):
    """A socket and its shared memory, which carry one call at a time.

    Writing never blocks, since the event loop buffers whatever the worker does not read.
    """

    def __init__(self, memory: SharedMemory, on_report: OnReport, on_failure: OnFailure) -> None:
        self.memory = memory
        self.call: Call | None = None
        self._on_report, self._on_failure = on_report, on_failure
        self._received = bytearray()
        self._closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._socket = cast(asyncio.Transport, transport)

    def send(self, call: Call, work: Work) -> None:
        self.call = call
        if not self._socket.is_closing():  # Otherwise the worker's failure is about to be reported.
            self._socket.write(framed(self.memory.pack(work)))

    def close(self) -> None:
        self._closed = True
        self._socket.abort()

    def data_received(self, data: bytes) -> None:
        received = self._received
        received += data
        if len(received) < LENGTH.size or len(received) < LENGTH.size + LENGTH.unpack_from(received)[0]:
            return
        reply: Report | str = pickle.loads(memoryview(received)[LENGTH.size :])
        call, self.call, self._received = self.call, None, bytearray()
        assert call
        if isinstance(reply, str):
            self._on_failure(Failure(reply))
        else:
            self._on_report(call, reply)

    def connection_lost(self, exc: Exception | None) -> None:
        if not self._closed:
            self._on_failure(Failure(PROCESS_DIED, died=True))
