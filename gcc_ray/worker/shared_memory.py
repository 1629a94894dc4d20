"""Memory that a coordinator shares with a worker on the same machine, so that a call's arrays are copied only once."""

import os
import pickle
from mmap import mmap
from typing import Any

# Its size in bytes. It takes memory only as far as it has been written.
SIZE = 32 * 2**20
# The first byte says whether the call has been dropped. Each array then starts at a multiple of this.
ALIGNMENT = 64


def create_memory() -> int:
    """Makes the memory, and gives its file descriptor. It has no path, so only a process that is sent that gets in."""
    descriptor = os.memfd_create("gcc-ray")
    os.ftruncate(descriptor, SIZE)
    return descriptor


class SharedMemory:
    """The arrays of one call at a time, and a flag by which the coordinator drops that call."""

    def __init__(self, descriptor: int) -> None:
        self._memory = memoryview(mmap(descriptor, SIZE))

    def pack(self, value: object) -> bytes:
        """Writes a value's arrays over the last call's, and gives the message for `unpack`.

        An array for which there is no room stays in the message.
        """
        spans: list[tuple[int, int]] = []

        def stays_in_the_message(buffer: pickle.PickleBuffer) -> bool:
            raw = buffer.raw()
            used = spans[-1][1] if spans else 1
            start = used + -used % ALIGNMENT
            end = start + len(raw)
            if end > SIZE:
                return True
            self._memory[start:end] = raw
            spans.append((start, end))
            return False

        self._memory[0] = False
        pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=stays_in_the_message)
        return pickle.dumps((pickled, spans))

    def unpack(self, message: bytes) -> Any:
        """Reads the value that a message stands for. Its shared arrays are read-only, as Ray's are."""
        pickled, spans = pickle.loads(message)
        return pickle.loads(pickled, buffers=[self._memory[start:end].toreadonly() for start, end in spans])

    def drop(self) -> None:
        self._memory[0] = True

    def is_dropped(self) -> bool:
        return bool(self._memory[0])
