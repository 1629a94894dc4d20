"""What each home-made shortcut saves, beside the library's or the plain way. The two ways take turns."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from io import BytesIO
from time import process_time
from typing import Annotated, Any
from unittest.mock import patch

import numpy as np
import psutil
import ray
import uvloop
from fastapi import FastAPI, Query, Request
from PIL import Image
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from benchmarks.report import parser, spread, write_table
from gcc_ray.cluster.actors import Actor
from gcc_ray.cluster.transports.base import Failure, Transport
from gcc_ray.cluster.transports.direct import DirectTransport
from gcc_ray.cluster.transports.through_ray import RayTransport
from gcc_ray.codes import Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.interruption import Check
from gcc_ray.outputs import Answer, Classes
from gcc_ray.protocols.http.answers import render_answers
from gcc_ray.protocols.http.exchange import Exchange
from gcc_ray.protocols.http.parameters import parse_query
from gcc_ray.protocols.http.routes.queries import ClassifyQuery
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.ray_runtime.startup import ray_runtime
from gcc_ray.scheduling import Call, Policy, Purpose, Report, Worker
from gcc_ray.wire import Classification
from gcc_ray.worker.job import Job
from gcc_ray.worker.work import Work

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


class NoModel(Runner):
    """A worker's source and its runner, which gives a classifier's output and does no work."""

    device, card, sample = "cpu", None, PIXELS

    def load(self, gpu: bool, threads: int) -> "NoModel":
        return self

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        return [np.zeros(1000, np.float32) for _ in shards]


def transport(times: int) -> tuple[Way, Way]:
    """A call with one image of 224 pixels, on each transport. The CPU is that of all of Ray's processes."""
    actor = Actor.options(num_cpus=0, enable_task_events=False).remote("me", None)
    ray.get(actor.load.remote("me", Job(NoModel(), Uncoded(1), Demand(), Policy()), 1))

    def family_seconds() -> float:
        return sum(sum(each.cpu_times()[:2]) for each in (psutil.Process(), *psutil.Process().children(True)))

    async def cost(direct: bool) -> float:
        results = asyncio.Queue[Report | Failure]()

        def on_report(_: Call, report: Report) -> None:
            results.put_nowait(report)

        way: Transport = RayTransport(actor, "me", on_report, results.put_nowait)
        if direct:
            way = await DirectTransport.open(
                partial(actor.open_channel.remote, "me"), on_report, results.put_nowait
            )
        start = family_seconds()
        for _ in range(times):
            way.send(Call(Worker(0), Purpose.ORIGINAL), Work([PIXELS]))
            assert isinstance(await results.get(), Report)
        way.close()
        return 1000 * (family_seconds() - start) / times

    return lambda: uvloop.run(cost(direct=True)), lambda: uvloop.run(cost(direct=False))


def importing(library: str) -> tuple[Way, Way]:
    """A new process that imports a library of models. The cost is its CPU time."""

    def cost(code: str) -> float:
        start = sum(os.times()[2:4])
        subprocess.run([sys.executable, "-c", code], check=True)
        return 1000 * (sum(os.times()[2:4]) - start)

    lazily = f"from gcc_ray.models.loaders.lazy_compiler import *\nwith lazy_compiler(): import {library}"
    return lambda: cost(lazily), lambda: cost(f"import {library}")


def compared(name: str, ways: tuple[Way, Way], turns: int) -> list[str]:
    ours, plain = np.array([[way() for way in ways] for _ in range(turns + 1)][1:]).T
    return [name, f"{ours.mean():.2f}", f"{plain.mean():.2f}", spread(plain - ours, ".2f")]


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    times, turns = (5, 2) if args.quick else (1000, 5)
    Image.effect_noise((500, 375), 20).convert("RGB").save(photo := BytesIO(), "JPEG", quality=85)
    rows = [
        compared("routing", routing(photo.getvalue(), times), turns),
        compared("importing timm", importing("timm"), 2),
    ]
    with patch.dict(os.environ, PIXEL_ENVIRONMENT), ray_runtime():
        rows.append(compared("the direct channel", transport(times), turns))
    write_table(args.out / "shortcuts.md", ["", "ours, ms", "plain, ms", "saved, ms"], rows)


if __name__ == "__main__":
    main()
