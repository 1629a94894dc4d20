"""Ten times the load that the default service can bear, open-loop, in requests of 8 photos."""

import asyncio
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from benchmarks.report import parser, write_table
from benchmarks.servers import Server
from benchmarks.serving.load import body_of, closed_loop, open_loop
from gcc_ray.images.files import find_images


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__, photos=True).parse_args(argv)
    files = [file.read_bytes() for file in find_images([args.photos])]
    bodies, seconds = (
        [body_of(files[i : i + 8]) for i in range(0, len(files) - 7, 8)],
        2 if args.quick else 15,
    )
    with Server() as server:
        url = f"{server.url}/v1/classify"
        before = max(asyncio.run(closed_loop(url, bodies, 8, seconds / 3)) for _ in range(2))
        moments = np.arange(0, 3 * seconds, 8 / (10 * before))

        def megabytes() -> float:
            return float(sum(process.memory_info().rss for process in server.family())) / 2**20

        async def flood() -> list[list[object]]:
            load = asyncio.create_task(open_loop(url, ([body] for body in cycle(bodies)), moments))
            memory = []
            for _ in range(3):
                await asyncio.sleep(seconds)
                memory.append(megabytes())
            replies = await load
            # On both sides of the flood, since a shared machine's speed drifts.
            after = max([await closed_loop(url, bodies, 8, seconds / 3) for _ in range(2)])
            peak = (before + after) / 2
            print(f"The peak was {before:.0f} images a second before, and {after:.0f} after.")
            status, waited = np.array([r.status for r in replies]), np.array([r.seconds for r in replies])
            rows: list[list[object]] = []
            for first, last in (0, 1), (1, 2), (2, 3), (0, 3):
                ended = np.isin((moments + waited) // seconds, range(first, last))
                goodput = 8 * np.sum(ended & (status == 200)) / ((last - first) * seconds)
                refusals = 1000 * np.percentile(
                    waited[ended & (status == 429)].tolist() or [np.nan], [50, 99]
                )
                rows.append([
                    f"{first * seconds} to {last * seconds} s",
                    f"{goodput:.0f} of {peak:.0f}",
                    f"{goodput / peak:.2f}",
                    "{:.0f}, {:.0f}".format(*refusals),
                    int(np.sum(ended & (status != 200) & (status != 429))),
                    f"{max(memory[first:last]):.0f}",
                ])  # fmt: skip
            return rows

        header = ["", "images/s", "of the peak", "a 429's p50 and p99, ms", "other errors", "memory, MiB"]
        write_table(args.out / "overload.md", header, asyncio.run(flood()))


if __name__ == "__main__":
    main()
