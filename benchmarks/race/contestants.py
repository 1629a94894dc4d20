"""Each contestant's server, how to ask it, and how to read its answer."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple, Self

import httpx
import psutil

from benchmarks.race.emulation import FOLDER, gpus_taken
from benchmarks.race.load import post
from benchmarks.race.peers.stages import OUR_READER, best_class
from benchmarks.race.peers.tuning import Tuning
from benchmarks.servers import Process, Server, wait_for
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT

# Our flags, beside the model and the number of workers.
OURS: dict[str, dict[str, str]] = {
    "gcc-ray": {},
    "uncoded": {"code": "uncoded"},
    "through-ray": {"transport": "ray"},
}


class Answer(NamedTuple):
    best: int
    exact: bool


class Ours(Server):
    def __init__(self, name: str, folder: Path, workers: int) -> None:
        self.folder, self._workers = folder, workers
        model = "benchmarks.race.model:classifier"
        super().__init__(os.environ | {FOLDER: str(folder)}, model=model, workers=workers, **OURS[name])

    def request(self, file: bytes, deadline_ms: float) -> bytes:
        return post(f"/v1/classify?deadline_ms={deadline_ms:g}", file)

    def answer(self, body: bytes) -> Answer:
        prediction = json.loads(body)["predictions"][0]
        return Answer(prediction["top"][0]["index"], prediction["exact"])

    def wait_until_ready(self) -> None:
        self.whole(self._workers)

    def counters(self) -> dict[str, int]:
        status = self.status()
        return status.counters.model_dump() | {"restarts": sum(worker.restarts for worker in status.workers)}


class Peer(Process):
    """`module` is its server, `health` says whether that is ready, and `target` takes a file with `headers`."""

    module: str
    health: str
    target: str
    headers: Mapping[str, str] = {}

    def __init__(self, tuning: Tuning, folder: Path, workers: int, our_reader: bool) -> None:
        self.folder, self._workers = folder, workers
        # The peers get our settings for memory too, and no idle threads that spin.
        environment = os.environ | PIXEL_ENVIRONMENT | {FOLDER: str(folder), "OMP_NUM_THREADS": "1"}
        environment[OUR_READER] = "1" if our_reader else ""
        super().__init__(["-m", self.module, json.dumps(asdict(tuning))], environment)

    def __enter__(self) -> Self:
        try:
            wait_for(self._started)
        except BaseException:
            self.__exit__()
            raise
        return self

    def _started(self) -> bool:
        if self.process.poll() is not None:
            raise RuntimeError(f"the server did not start:\n{self.log}")
        return gpus_taken(self.folder) >= self._workers and httpx.get(self.url + self.health).is_success

    def request(self, file: bytes, deadline_ms: float) -> bytes:
        return post(self.target, file, self.headers)

    def answer(self, body: bytes) -> Answer:
        return Answer(best_class(body), True)

    def wait_until_ready(self) -> None:
        wait_for(self._started)

    def counters(self) -> dict[str, int]:
        return {}


class Triton(Peer):
    module = "benchmarks.race.peers.triton_server"
    health, target = "/v2/health/ready", "/v2/models/classify/infer"
    headers: Mapping[str, str] = {
        "Inference-Header-Content-Length": "0"
    }  # The body is the input, with no JSON.


class Mosec(Peer):
    module = "benchmarks.race.peers.mosec_server"
    health, target = "/", "/inference"


Contestant = Ours | Peer
# Each peer's server, and whether it reads files as we do. Otherwise it uses Pillow.
PEERS: dict[str, tuple[type[Peer], bool]] = {
    "Triton": (Triton, False),
    "Triton+reader": (Triton, True),
    "mosec": (Mosec, False),
    "mosec+reader": (Mosec, True),
}
NAMES = [*OURS, *PEERS]


def cpu_seconds(server: Process) -> float:
    """Of all its processes, with those that have ended."""
    total = 0.0
    for process in server.process, *server.family():
        with suppress(psutil.Error):
            times = process.cpu_times()
            total += times.user + times.system + times.children_user + times.children_system
    return total
