"""Carries a call's arrays from a coordinator to a worker on the same machine, in one copy instead of Ray's four.

The memory is the coordinator's, so one that has lost its worker to another cannot write over that one's inputs.
"""

import os
import pickle
from dataclasses import dataclass
from mmap import PROT_READ, mmap
from pathlib import Path
from secrets import token_hex
from typing import Any

# A worker has at most two calls. A slot takes memory only as far as it has been written.
SLOTS, SLOT_BYTES = 2, 32 * 2**20
ALIGNMENT = 64


@dataclass(frozen=True)
class MemoryAddress:
    """Where a coordinator's shared memory is.

    The `name` tells it from whatever the `path` leads to in another container.
    """

    path: str
    name: str


class Writer:
    def __init__(self) -> None:
        name = f"gcc-ray-{token_hex(16)}"
        self._file = os.fdopen(os.memfd_create(name), "r+b")
        self._file.truncate(SLOTS * SLOT_BYTES)
        self._memory = memoryview(mmap(self._file.fileno(), 0))
        self._owners: list[object] = [None] * SLOTS
        self.address = MemoryAddress(f"/proc/{os.getpid()}/fd/{self._file.fileno()}", name)

    def __del__(self) -> None:
        if file := getattr(self, "_file", None):
            file.close()

    def pack(self, value: object, owner: object) -> bytes | None:
        """Writes a value, and gives the message for `Reader.unpack`, or None if there is no room.

        It is valid until `owner` is released.
        """
        if None not in self._owners:
            return None
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=buffers.append)
        slot = self._owners.index(None)
        start, spans = slot * SLOT_BYTES, []
        for raw in (buffer.raw() for buffer in buffers):
            if (end := start + len(raw)) > (slot + 1) * SLOT_BYTES:
                return None
            self._memory[start:end] = raw
            spans.append((start, end))
            start = end + -end % ALIGNMENT
        self._owners[slot] = owner
        return pickle.dumps((pickled, spans))

    def release(self, owner: object) -> None:
        self._owners = [None if other is owner else other for other in self._owners]


class Reader:
    def __init__(self, address: MemoryAddress) -> None:
        """Maps a coordinator's memory. Raises `OSError` if this process cannot reach it."""
        path = Path(address.path)
        if address.name not in str(path.readlink()):
            raise FileNotFoundError(address.name)
        with path.open("rb") as file:
            self._memory = memoryview(mmap(file.fileno(), 0, prot=PROT_READ))

    def unpack(self, message: bytes) -> Any:
        """Reads the value that a message stands for. Its arrays are read-only, as Ray's are."""
        pickled, spans = pickle.loads(message)
        return pickle.loads(pickled, buffers=[self._memory[start:end] for start, end in spans])
