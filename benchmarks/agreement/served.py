"""The agreement of a real service: under a tight deadline, on a pool that is short, and at a stated agreement.

Each service first gets one half of the photos, from which its audit learns. The figures are from the other half.
"""

import asyncio
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from itertools import cycle, islice
from pathlib import Path
from signal import SIGCONT, SIGSTOP
from tempfile import TemporaryDirectory
from time import perf_counter, sleep

import numpy as np

from benchmarks.photos import MODELS, Photos
from benchmarks.reads import RealReads
from benchmarks.report import parser, spread, write_table
from benchmarks.servers import wait_for
from benchmarks.serving.contestants import contestant
from benchmarks.serving.load import Reply, body_of, open_loop, send, session
from gcc_ray import Client
from gcc_ray.codes.base import Array
from gcc_ray.tuning.arrivals import poisson

WORKERS = os.cpu_count() or 1
# The emulated pool: its workers, their seconds for an image, and its load.
POOL, SERVICE, LOAD = 8, 0.2, 1.3
AGREEMENT, TURNS = 0.98, 5
# A photo is a sample of only one read at a time, so 500 of them must come twice for the audit to learn.
PASSES = 2
Row = list[str]
# Wakes the server of that name, and gives its route.
Turn = Callable[[str], str]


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
        f"ViT-B, a deadline of 0.7 of the exact time: {1000 * deadline:.0f} ms",
        *shares(replies, truths, deadline),
        "",
    ]


def stated(learning: list[bytes], reporting: list[bytes], truths: Array, turn: Turn) -> Row:
    """Throughput at a stated agreement, in turns with LitServe's exact answers.

    LitServe's turns are short, since a service that is stopped for long replaces its own processes.
    """
    query, callers, replies, ratios = f"?agreement={AGREEMENT}", 8 * WORKERS, list[Reply](), []
    asyncio.run(each_once(turn("mosaic") + query, learning * PASSES, callers))
    for part in np.array_split(np.arange(len(reporting)), min(TURNS, len(reporting))):
        rates, sent = [], [reporting[at] for at in part]
        for name, suffix, some in ("LitServe", "", sent[: 2 * callers]), ("mosaic", query, sent):
            url, start = turn(name) + suffix, perf_counter()
            given = asyncio.run(each_once(url, some, callers))
            rates.append(sum(reply.status == 200 for reply in given) / (perf_counter() - start))
        replies += given
        ratios.append(rates[1] / rates[0])
    print("replies by status:", Counter(reply.status for reply in replies))
    return [f"ViT-B, agreement={AGREEMENT}", *shares(replies, truths), spread(ratios, ".2f")]


def real(photos: Photos, count: int, measures: Sequence[str]) -> list[Row]:
    learning, reporting = bodies(photos.choosing[:count]), bodies(photos.reporting[:count])
    truths, rows = np.argmax(photos.model(list(photos.pixels(photos.reporting[:count]))), axis=1), []
    with ExitStack() as stack:
        servers = {}
        for name in ["LitServe", "mosaic"] if "stated" in measures else ["mosaic"]:
            folder = Path(stack.enter_context(TemporaryDirectory()))
            servers[name] = stack.enter_context(contestant(name, MODELS["ViT-B/16"], WORKERS, 8, folder))
            stack.callback(servers[name].signal_all, SIGCONT)

        def turn(name: str) -> str:
            """Stops the other server, since even an idle one takes CPU."""
            sleep(2)  # For the audit's last reads to end.
            for other, server in servers.items():
                server.signal_all(SIGCONT if other == name else SIGSTOP)
            sleep(0.5)
            if name == "mosaic":  # Calls that it had out look like stalls, until they are back.
                with Client(servers[name].url) as client:
                    wait_for(lambda: [each.state for each in client.status().workers] == ["ready"] * WORKERS)
                    sleep(0.5)
            return f"{servers[name].url}/v1/classify"

        if "stated" in measures:
            asyncio.run(each_once(turn("LitServe"), learning[:16], 16))
            rows.append(stated(learning, reporting, truths, turn))
            print(rows[-1], flush=True)
            with Client(servers["mosaic"].url) as client:
                print(*client.status().agreements, *client.status().reads, sep="\n")
        if "tight" in measures:
            rows.append(tight(turn("mosaic"), learning, reporting[: count // 2], truths))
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
    return [f"{POOL} emulated workers, a load of {LOAD}, a deadline of 10 reads", *figures, ""]


def main(argv: Sequence[str] | None = None) -> None:
    arguments, measures = parser(__doc__, photos=True), ["tight", "short", "stated"]
    arguments.add_argument("--only", nargs="+", choices=measures, default=measures)
    args = arguments.parse_args(argv)
    count, rows = 4 if args.quick else 500, []
    if {"tight", "stated"} & set(args.only):
        rows += real(Photos(args.photos, MODELS["ViT-B/16"], args.out, args.seed), count, args.only)
    if "short" in args.only:
        rows.append(short(Photos(args.photos, MODELS["ResNet-50"], args.out, args.seed), count, args.seed))
    header = ["", "agreement", "exact", "on time", "throughput over LitServe's"]
    write_table(args.out / "served_agreement.md", header, rows)


if __name__ == "__main__":
    main()
