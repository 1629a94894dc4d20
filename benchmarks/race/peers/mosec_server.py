"""The mosec server, with the same stages as Triton."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from mosec import Server, Worker

from benchmarks.race.emulation import FOLDER, Setting, own_gpu
from benchmarks.race.peers.stages import own_stages
from benchmarks.race.peers.tuning import from_command_line
from benchmarks.race.table import Array


class Stage(Worker):  # type: ignore[misc]
    """Takes bytes and gives bytes, with neither JSON nor pickle."""

    def __init__(self) -> None:
        super().__init__()
        self.stages = own_stages()

    def deserialize(self, data: bytes) -> bytes:
        return data

    serialize = serialize_ipc = deserialize_ipc = deserialize

    def forward(self, data: Any) -> bytes | list[bytes]:
        batched = isinstance(data, list)
        results = [row.tobytes() for row in self.run(data if batched else [data])]
        return results if batched else results[0]

    def run(self, batch: list[bytes]) -> Array | list[Array]:
        raise NotImplementedError


class Decoder(Stage):
    def run(self, batch: list[bytes]) -> list[Array]:
        return [self.stages.decode(file) for file in batch]


class Device(Stage):
    def __init__(self) -> None:
        super().__init__()
        own_gpu()

    def run(self, batch: list[bytes]) -> Array:
        return self.stages.classify([np.frombuffer(pixels, np.uint8) for pixels in batch])


class DecodingDevice(Device):
    def run(self, batch: list[bytes]) -> Array:
        return self.stages.classify([self.stages.decode(file) for file in batch])


def main() -> None:
    tuning, port = from_command_line()
    flags = {
        "address": "127.0.0.1",
        "port": port,
        "path": Path(os.environ[FOLDER], "sockets"),
        "timeout": tuning.timeout_ms or 30_000,
        "capacity": tuning.queue or 1024,
        "log-level": "error",
    }
    sys.argv[1:] = [f"--{name}={value}" for name, value in flags.items()]
    server = Server()
    # A wait of 0 would mean mosec's default of 10 ms. The least that it takes is 1.
    if tuning.decoders:
        server.append_worker(Decoder, tuning.decoders, tuning.decode_batch, max_wait_time=1)
    device = Device if tuning.decoders else DecodingDevice
    server.append_worker(
        device, Setting.installed().workers, tuning.batch, max(tuning.delay_ms, 1), timeout=30
    )
    server.run()


if __name__ == "__main__":
    main()
