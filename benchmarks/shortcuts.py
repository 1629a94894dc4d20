"""What each home-made shortcut saves, beside the library's or the plain way. The two ways take turns."""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from io import BytesIO
from time import process_time
from typing import Annotated, Any
from unittest.mock import patch

import httpx
import numpy as np
import psutil
from fastapi import FastAPI, Query, Request
from PIL import Image
from starlette.datastructures import Headers, UploadFile
from starlette.formparsers import MultiPartParser
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from benchmarks.devices import DEVICES
from benchmarks.report import parser, spread, write_table
from gcc_ray.codes.base import Array
from gcc_ray.drill.arrivals import poisson
from gcc_ray.outputs import Answer, Classes
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.scheduling import Decisions
from gcc_ray.scheduling.queue import queue
from gcc_ray.service.http.answers import render_answers
from gcc_ray.service.http.exchange import Exchange
from gcc_ray.service.http.parameters import parse_query
from gcc_ray.service.http.routes.classify import ClassifyQuery
from gcc_ray.service.http.uploads import parse_uploads
from gcc_ray.simulation.simulator import Simulation
from gcc_ray.simulation.world import SCHEMES, World
from gcc_ray.wire import Classification
from gcc_ray.worker.shared_memory import MemoryAddress, Reader, Writer

# A way to do one thing. It gives the milliseconds that this cost.
Way = Callable[[], float]

ANSWER, CLASSES = Answer(np.random.default_rng(0).dirichlet(np.ones(1000))), Classes(["a class"] * 1000)
PIXELS = np.zeros((3, 224, 224), np.uint8)


def cpu_ms(work: Callable[[], Awaitable[object]], times: int) -> Way:
    async def repeat() -> float:
        start = process_time()
        for _ in range(times):
            await work()
        return 1000 * (process_time() - start) / times

    return lambda: asyncio.run(repeat())


def routing(photo: bytes, times: int) -> tuple[Way, Way]:
    """A route that reads a query and a body, and writes five classes: in bare ASGI, and as FastAPI has it done."""

    async def ours(scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange(scope, receive, send)
        parse_query(ClassifyQuery, scope["query_string"])
        await receive()
        await exchange.respond(render_answers({"model": "m"}, "predictions", ["a"], [ANSWER], False, CLASSES))

    api = FastAPI()

    @api.post("/v1/classify", response_model=Classification, response_model_exclude_unset=True)
    async def plain(request: Request, query: Annotated[ClassifyQuery, Query()]) -> Any:
        await request.body()
        return {"model": "m", "predictions": [{"name": "a", "exact": True, **CLASSES.report(ANSWER)}]}

    async def receive() -> Message:
        return {"type": "http.request", "body": photo}

    async def send(message: Message) -> None:
        assert message.get("status", 200) == 200

    def way(app: ASGIApp) -> Way:
        scope = {"type": "http", "method": "POST", "path": "/v1/classify", "query_string": b"deadline_ms=100"}
        return cpu_ms(lambda: app(scope | {"headers": []}, receive, send), times)

    return way(ours), way(api)


def multipart(photo: bytes, times: int) -> tuple[Way, Way]:
    """A form with one photo, by our parser and by Starlette's."""
    request = httpx.Request("POST", "/", files={"images": ("photo.jpg", photo)})
    body, kind = request.read(), request.headers["content-type"]

    async def ours() -> None:
        assert parse_uploads(body, kind, 1).files == [photo]

    async def chunks() -> AsyncIterator[bytes]:
        yield body

    async def plain() -> None:
        form = await MultiPartParser(Headers({"content-type": kind}), chunks()).parse()  # type: ignore[arg-type]
        assert isinstance(file := form["images"], UploadFile) and await file.read() == photo
        await form.close()

    return cpu_ms(ours, times), cpu_ms(plain, times)


class Receiver:
    """Takes a call's pixels in either way, as a worker does, and runs no model."""

    def __init__(self, address: MemoryAddress) -> None:
        self._reader = Reader(address)

    def shared(self, message: bytes) -> bytes:
        return pickle.dumps(self.plain(self._reader.unpack(message)))

    def plain(self, shards: list[Array]) -> list[Array]:
        return [np.zeros(1000, np.float32) for _ in shards]


def transport(times: int) -> tuple[Way, Way]:
    """A call with one image of 224 pixels. The CPU is that of all of Ray's processes."""
    import ray

    writer = Writer()
    actor: Any = ray.remote(num_cpus=0)(Receiver).remote(writer.address)

    def ours() -> None:
        pickle.loads(ray.get(actor.shared.remote(writer.pack([PIXELS], actor))))
        writer.release(actor)

    def family_seconds() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in (psutil.Process(), *psutil.Process().children(True)))

    def cost(call: Callable[[], object]) -> float:
        start = family_seconds()
        for _ in range(times):
            call()
        return 1000 * (family_seconds() - start) / times

    return lambda: cost(ours), lambda: cost(lambda: ray.get(actor.plain.remote([PIXELS])))


def importing(library: str) -> tuple[Way, Way]:
    """A new process that imports a library of models. The cost is its CPU time."""

    def cost(code: str) -> float:
        start = sum(os.times()[2:4])
        subprocess.run([sys.executable, "-c", code], check=True)
        return 1000 * (sum(os.times()[2:4]) - start)

    lazily = f"from gcc_ray.models.lazy_compiler import *\nwith lazy_compiler(): import {library}"
    return lambda: cost(lazily), lambda: cost(f"import {library}")


class Counting(Simulation):
    calls = 0

    def _decided(self, decisions: Decisions) -> None:
        self.calls += len(decisions.send)


def calls_a_request(rate: float, spacing: float, requests: int, seed: int) -> float:
    """Simulated, for ResNet-50 on four T4s with a deadline of 50 ms."""
    world = World(4, 1, arrivals=poisson, device=DEVICES["T4"], jitter=0.04).at(rate)
    with patch.object(queue, "SPACING", spacing):
        (simulation := Counting(world, SCHEMES["mosaic"], seed, 0.05)).run(requests, warm_up=0)
    return simulation.calls / requests


def compared(name: str, ways: tuple[Way, Way], turns: int) -> list[str]:
    ours, plain = np.array([[way() for way in ways] for _ in range(turns + 1)][1:]).T
    return [name, f"{ours.mean():.2f}", f"{plain.mean():.2f}", spread(plain - ours, ".2f")]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    times, turns, requests = (5, 2, 50) if args.quick else (500, 5, 2000)
    Image.effect_noise((500, 375), 20).convert("RGB").save(photo := BytesIO(), "JPEG", quality=85)
    rows = [
        compared("routing", routing(photo.getvalue(), times), turns),
        compared("multipart", multipart(photo.getvalue(), times), turns),
        compared("importing timm", importing("timm"), 2),
    ]
    with ray_runtime():
        rows.append(compared("shared memory", transport(times), turns))
    write_table(args.out / "shortcuts.md", ["", "ours, ms", "plain, ms", "saved, ms"], rows)
    calls = [
        [rate, *(calls_a_request(rate, spacing, requests, args.seed) for spacing in (queue.SPACING, 0))]
        for rate in (100, 200, 400, 750)
    ]
    write_table(args.out / "spacing.md", ["requests a second", "calls a request", "without spacing"], calls)


if __name__ == "__main__":
    main()
