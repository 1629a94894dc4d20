"""A benchmark's arguments, its tables and its intervals."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import t as student

from gcc_ray.codes.base import Array
from gcc_ray.display.figures import COLOURS


def parser(description: str | None, photos: bool = False) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    if photos:
        parser.add_argument("photos", type=Path, help="a folder of photos")
    parser.add_argument("--out", type=Path, default=Path("results"), help="for tables, figures and the cache")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="a size that only shows that it runs")
    return parser


def write_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """As Markdown, to the file and to the terminal."""
    cells = [header, ["---"] * len(header), *rows]
    lines = [
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |" for row in cells
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n")
    print(f"\n{path}", *lines, sep="\n", flush=True)


def interval(samples: ArrayLike) -> tuple[Array, Array]:
    """The mean along the last axis, and half the width of its 95% interval."""
    samples = np.asarray(samples, float)
    count = samples.shape[-1]
    if count < 2:
        return samples.mean(axis=-1), np.full(samples.shape[:-1], np.nan)
    return samples.mean(axis=-1), student.ppf(0.975, count - 1) * samples.std(axis=-1, ddof=1) / np.sqrt(
        count
    )


def spread(samples: ArrayLike, form: str = ".3f") -> str:
    mean, half = interval(samples)
    return f"{mean:{form}} ± {half:{form}}"


def relative(correct: Array, uncoded: Array) -> Array:
    """Samples whose mean is RelAcc, a ratio of means, and whose spread is that ratio's by the delta method."""
    base = max(uncoded.mean(), 1e-9)
    ratio = correct.mean(axis=-1, keepdims=True) / base
    return np.asarray(ratio + (correct - ratio * uncoded) / base)


def band(axis: Any, x: ArrayLike, samples: ArrayLike, scheme: str, **style: Any) -> None:
    """A scheme's means over `x`, with their 95% intervals."""
    mean, half = interval(samples)
    style = {"color": COLOURS.get(scheme), "label": scheme, "marker": "o", "markersize": 3} | style
    axis.plot(x, mean, **style)
    axis.fill_between(
        x, np.maximum(mean - half, mean / 3), mean + half, color=style["color"], alpha=0.15, lw=0
    )
