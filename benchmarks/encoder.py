"""GCC's encoder on 3 x 224 x 224 float32 images, against one copy of its output and the dense product."""

from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.report import parser, spread, write_table
from gcc_ray import GCC


def seconds(work: Callable[[], object]) -> float:
    work()  # So that none pays for the pages that another has handed back.
    start = perf_counter()
    work()
    return perf_counter() - start


def main(argv: Sequence[str] | None = None) -> None:
    args = parser(__doc__).parse_args(argv)
    threadpool_limits(1)  # As in the coordinator.
    rows = []
    for k in [8] if args.quick else [8, 16, 32, 64, 256]:
        code, inputs = (
            GCC(k, k * 5 // 2),
            np.random.default_rng(args.seed).random((k, 3 * 224 * 224), np.float32),
        )
        shards, matrix = code.encode(inputs), code.encoding_matrix.astype(np.float32)
        matrix[np.abs(matrix) < 1e-20] = 0  # Denormal numbers would slow the dense product unfairly.
        works = partial(code.encode, inputs), shards.copy, partial(np.matmul, matrix, inputs)
        ours, copy, dense = np.transpose([[seconds(work) for work in works] for _ in range(15)])
        rows.append(
            [
                k,
                code.n,
                f"{1000 * np.median(ours):.1f}",
                spread(ours / copy, ".2f"),
                spread(ours / dense, ".2f"),
            ]
        )
    write_table(
        args.out / "encoder.md", ["K", "N", "ms", "against a copy", "against the dense product"], rows
    )


if __name__ == "__main__":
    main()
