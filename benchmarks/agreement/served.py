"""The agreement of a real service: under a tight deadline, at a stated agreement, and on a pool that is short.

A service's audit learns from one half of the photos. The figures are from the other half.
"""

import asyncio
from collections.abc import Iterable, Sequence
from itertools import count, cycle, islice
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks.photos import MODELS, Photos
from benchmarks.reads import RealReads
from benchmarks.report import parser, spread, write_table
from benchmarks.serving.contestants import contestant
from benchmarks.serving.load import Reply, body_of, open_loop, send, session
from gcc_ray import Client
from gcc_ray.codes.base import Array
from gcc_ray.ray_runtime.cpu import CORES
from gcc_ray.tuning.arrivals import poisson

WORKERS = len(CORES)
# The most requests that a LitServe worker takes at once.
BATCH = 8
# Enough for each worker to have its next batch waiting.
CALLERS = 2 * BATCH * WORKERS
AGREEMENT = 0.99
TURNS = 3
# The emulated pool: its workers, their seconds for an image, and its load.
POOL, SERVICE, LOAD = 8, 0.2, 1.3
Row = list[str]


class Turn(NamedTuple):
    """A spell at saturation: its answers a second, and the first reply for each photo that was sent."""

    rate: float
    replies: list[Reply]


def bodies(files: Iterable[Path]) -> list[bytes]:
    return [body_of([file.read_bytes()]) for file in files]


async def each_once(url: str, waiting: Sequence[bytes], callers: int) -> list[Reply]:
    """The replies in order, when each caller sends its next request as soon as it can."""
    replies, queue = dict[int, Reply](), enumerate(waiting)

    async def caller() -> None:
        for at, body in queue:
            replies[at] = await send(http, url, [body], perf_counter())

    async with session() as http:
        await asyncio.gather(*(caller() for _ in range(callers)))
    return [replies[at] for at in range(len(waiting))]


async def saturated(url: str, photos: Sequence[bytes], seconds: float, whole: bool) -> Turn:
    """Keeps a server busy for so long, and until the `whole` of the photos have been sent, if that is asked.

    The rate is the slope of the answers' moments while all callers are sending. So a server with long batches loses
    nothing by the last ones, which leave some of its workers idle.
    """
    replies, moments, numbers, until = dict[int, Reply](), list[float](), count(), perf_counter() + seconds

    async def caller() -> None:
        for at in numbers:
            if perf_counter() > until and len(moments) > 2 * CALLERS and (at >= len(photos) or not whole):
                return
            replies[at] = await send(http, url, [photos[at % len(photos)]], perf_counter())
            if replies[at].status != 200:
                raise RuntimeError(f"{url} answered with {replies[at].status}")
            moments.append(perf_counter())

    async with session() as http:
        await asyncio.gather(*(caller() for _ in range(CALLERS)))
    busy = np.array(moments[: len(moments) - CALLERS + 1]) - moments[0]
    rate = 1 / np.polyfit(np.arange(len(busy)), busy, 1)[0]
    return Turn(rate, [replies[at] for at in range(min(len(replies), len(photos)))])


def shares(replies: Sequence[Reply], truths: Iterable[int], deadline: float = np.inf) -> Row:
    """Those that agree, are exact and are on time."""
    answered = [(reply, truth) for reply, truth in zip(replies, truths, strict=False) if reply.classes]
    agree, exact = np.mean([(r.classes[0] == truth, r.exact[0]) for r, truth in answered], axis=0)
    on_time = np.mean([reply.status == 200 and reply.seconds <= deadline for reply in replies])
    return [f"{agree:.1%}", f"{exact:.1%}", f"{on_time:.1%}" if deadline < np.inf else ""]


def tight(url: str, learning: list[bytes], reporting: list[bytes], truths: Array) -> Row:
    """One caller, whose deadline is 0.7 of the time that an exact answer takes."""
    exact = asyncio.run(each_once(f"{url}?exact=true", learning[:20], 1))
    deadline = 0.7 * float(np.median([reply.seconds for reply in exact]))
    replies = asyncio.run(each_once(f"{url}?deadline_ms={1000 * deadline}", reporting, 1))
    return [
        f"a deadline of 0.7 of the exact time: {1000 * deadline:.0f} ms",
        *shares(replies, truths, deadline),
    ]


def litserve(model: str, precision: str, reporting: list[bytes], seconds: float) -> list[Turn]:
    with (
        TemporaryDirectory() as folder,
        contestant("LitServe", f"{model}@torch@{precision}", WORKERS, BATCH, Path(folder)) as server,
    ):
        url = f"{server.url}/v1/classify"
        asyncio.run(each_once(url, reporting[:CALLERS], CALLERS))
        whole = precision != "float32"  # For its agreement.
        return [asyncio.run(saturated(url, reporting, seconds, whole and not at)) for at in range(TURNS)]


def stated(url: str, learning: list[bytes], reporting: list[bytes], seconds: float) -> dict[str, list[Turn]]:
    """Turns with and without a stated agreement, once each of the photos to learn from has come with it."""
    asking, exact = list[Turn](), list[Turn]()
    asyncio.run(each_once(f"{url}?agreement={AGREEMENT}", learning, CALLERS))
    for at in range(TURNS):
        asking.append(asyncio.run(saturated(f"{url}?agreement={AGREEMENT}", reporting, seconds, not at)))
        exact.append(asyncio.run(saturated(url, reporting, seconds, whole=False)))
    return {f"agreement={AGREEMENT}": asking, "exact": exact}


def real(model: str, photos: Photos, count: int, measures: Sequence[str], seconds: float) -> list[Row]:
    """Only one server runs at a time, so that an idle one takes no CPU from it."""
    learning, reporting = bodies(photos.choosing[:count]), bodies(photos.reporting[:count])
    truths, rows = np.argmax(photos.model(list(photos.pixels(photos.reporting[:count]))), axis=1), []
    turns: dict[str, list[Turn]] = {}
    with TemporaryDirectory() as folder, contestant("mosaic", model, WORKERS, BATCH, Path(folder)) as server:
        url = f"{server.url}/v1/classify"
        if "stated" in measures:
            turns = stated(url, learning, reporting, seconds)
        if "tight" in measures:
            rows.append([*tight(url, learning, reporting, truths), "", ""])
        with Client(server.url) as client:
            print(*client.status().agreements, *client.status().reads, *rows, sep="\n", flush=True)
    if "stated" in measures and "peers" in measures:
        for precision in "float32", "bfloat16":
            turns[f"LitServe, {precision}"] = litserve(model, precision, reporting, seconds)
    for name, own in turns.items():
        rates, ours = (
            np.array([turn.rate for turn in each]) for each in (own, turns[f"agreement={AGREEMENT}"])
        )
        rows.append(
            [name, *shares(own[0].replies, truths), spread(rates, ".1f"), spread(ours / rates, ".2f")]
        )
    return rows


def short(photos: Photos, count: int, seed: int) -> Row:
    """Emulated workers that give ResNet-50's real outputs, and 2% of whose calls take ten times as long."""
    files, deadline = photos.choosing[:count] + photos.reporting[:count], 10 * SERVICE
    reads, half = RealReads.of(photos, files), len(photos.choosing[:count])
    order = [*islice(cycle(range(half)), 4 * half), *islice(cycle(range(half, len(files))), 4 * half)]
    moments, sent = poisson(len(order), LOAD * POOL / SERVICE, np.random.default_rng(seed)), bodies(files)
    with TemporaryDirectory() as folder:
        reads.save(Path(folder), SERVICE, seed)
        with contestant("mosaic", "emulated", POOL, 1, Path(folder)) as server:
            url = f"{server.url}/v1/classify?deadline_ms={1000 * deadline}"
            replies = asyncio.run(open_loop(url, ([sent[at]] for at in order), moments))
    figures = shares(replies[4 * half :], reads.truths[order[4 * half :]], deadline)
    return [f"{POOL} emulated workers, a load of {LOAD}, a deadline of 10 reads", *figures, "", ""]


def main(argv: Sequence[str] | None = None) -> None:
    arguments, measures = parser(__doc__, photos=True), ["tight", "stated", "peers", "short"]
    arguments.add_argument("--only", nargs="+", choices=measures, default=measures)
    arguments.add_argument("--model", choices=MODELS, default="ViT-B/16")
    arguments.add_argument("--seconds", type=float, default=12, help="of each turn at saturation")
    args = arguments.parse_args(argv)
    count, rows = 4 if args.quick else 500, []
    if {"tight", "stated"} & set(args.only):
        model = MODELS[args.model]
        rows += real(model, Photos(args.photos, model, args.out, args.seed), count, args.only, args.seconds)
    if "short" in args.only:
        rows.append(short(Photos(args.photos, MODELS["ResNet-50"], args.out, args.seed), count, args.seed))
    header = ["", "agreement", "exact", "on time", "images a second", f"ours at {AGREEMENT} over that"]
    write_table(args.out / "served_agreement.md", header, rows)


if __name__ == "__main__":
    main()
