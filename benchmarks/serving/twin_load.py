"""The on-time load with and without a twin: a real model on one worker for each core, with Poisson arrivals.

It needs the twin that `benchmarks.twins` has made. A load of 1 is what the eager model can do uncoded.
"""

import asyncio
import os
from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from benchmarks.photos import MODELS, Photos
from benchmarks.report import parser, write_table
from benchmarks.servers import Server
from benchmarks.serving.load import body_of, closed_loop, open_loop
from benchmarks.serving.on_time import AGREEMENT, ON_TIME
from benchmarks.twins import twin_file
from gcc_ray.drill.arrivals import even, poisson
from gcc_ray.models.to_onnx import export

WORKERS = os.cpu_count() or 1
# In the eager model's idle medians.
DEADLINE = 4
# Each load that is tried is this many times the last.
STEP = 1.2
MOST_STEPS = 8
# It is served uncoded, so no load changes its agreement, and only its deadlines steer the search.
ALONE = "the twin alone"


def main(argv: Sequence[str] | None = None) -> None:
    arguments = parser(__doc__, photos=True)
    arguments.add_argument("--model", choices=MODELS, default="ResNet-50")
    arguments.add_argument("--requests", type=int, default=300, help="of one photo, at each load")
    args = arguments.parse_args(argv)
    name = MODELS[args.model]
    photos, twin, floats = (
        Photos(args.photos, name, args.out, args.seed),
        twin_file(args.out, name),
        args.out / "floats.onnx",
    )
    export(photos.replica, floats)
    files, own = photos.reporting[: args.requests], photos.replica.card.preprocessing
    truths = np.argmax(photos.model(list(photos.pixels(files))), axis=-1)
    bodies, learning = ([body_of([f.read_bytes()]) for f in part] for part in (files, photos.choosing))
    flags = {"resize": own.resize, "interpolation": own.interpolation}
    contestants: dict[str, tuple[dict[str, object], float]] = {
        "the model": ({"model": name}, STEP**-2),
        "the model, with the twin": ({"model": name, "twin": twin.resolve()}, 1 / STEP),
        ALONE: ({"model": twin.resolve(), "code": "uncoded", **flags}, STEP),
        "the model in ONNX Runtime": ({"model": floats.resolve(), **flags}, 1.0),
        "the model in ONNX Runtime, with the twin": (
            {"model": floats.resolve(), "twin": twin.resolve(), **flags},
            STEP,
        ),
    }
    rows, capacity, deadline = [], 0.0, 0.0
    for title, (settings, load) in contestants.items():
        with Server(None, workers=WORKERS, **settings) as server:
            url, rng = f"{server.url}/v1/classify", np.random.default_rng(args.seed)
            if not capacity:
                idle = asyncio.run(open_loop(url, ([body] for body in learning), even(20, 4, rng)))
                deadline = DEADLINE * float(np.median([reply.seconds for reply in idle]))
                capacity = asyncio.run(closed_loop(f"{url}?exact=true", learning, 2 * WORKERS, 6))
                print(f"The capacity is {capacity:.1f} a second, and the deadline {1000 * deadline:.0f} ms.")
            url += f"?deadline_ms={1000 * deadline:.0f}"
            # The audit learns on other photos, as it would have in a service that has been running.
            moments = even(args.requests, 0.6 * capacity, rng)
            asyncio.run(open_loop(url, ([body] for body in islice(cycle(learning), len(moments))), moments))
            passed: dict[float, bool] = {}
            while len(set(passed.values())) < 2 and len(passed) < MOST_STEPS:
                moments = poisson(len(bodies), load * capacity, np.random.default_rng(args.seed))
                replies = asyncio.run(open_loop(url, ([body] for body in bodies), moments))
                on_time = np.mean([reply.status == 200 and reply.seconds <= deadline for reply in replies])
                answers = [
                    (r.exact[0], r.classes[0] == t) for r, t in zip(replies, truths, strict=True) if r.classes
                ]
                exact, agreement = np.mean(answers, axis=0)
                passed[load] = bool(on_time >= ON_TIME and (agreement >= AGREEMENT or title == ALONE))
                shares = (f"{share:.1%}" for share in (on_time, exact, agreement))
                rows.append([title, f"{load:.2f}", *shares, "yes" if passed[load] else "no"])
                print(*rows[-1], sep=", ", flush=True)
                load *= STEP if passed[load] else 1 / STEP
    write_table(args.out / "twin_load.md", ["", "load", "on time", "exact", "agreement", "passes"], rows)


if __name__ == "__main__":
    main()
