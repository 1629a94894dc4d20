"""The models for Triton's Python backend. Only Triton's own processes can import this."""

from typing import Any

import triton_python_backend_utils as backend

from benchmarks.race.emulation import own_gpu
from benchmarks.race.peers.stages import own_stages
from benchmarks.race.table import Array

STAGES = own_stages()


def _input(request: Any) -> Any:
    return request.inputs()[0].as_numpy()[0]


def _responses(name: str, rows: Array | list[Array]) -> list[Any]:
    return [backend.InferenceResponse([backend.Tensor(name, row[None])]) for row in rows]


class Decoder:
    def execute(self, requests: list[Any]) -> list[Any]:
        return _responses("pixels", [STAGES.decode(_input(request)[0]) for request in requests])


class Device:
    def initialize(self, arguments: object) -> None:
        own_gpu()

    def execute(self, requests: list[Any]) -> list[Any]:
        return _responses("top", STAGES.classify([_input(request) for request in requests]))


class DecodingDevice(Device):
    def execute(self, requests: list[Any]) -> list[Any]:
        return _responses("top", STAGES.classify([STAGES.decode(_input(request)[0]) for request in requests]))
