"""One look for every figure, in which a scheme always has the same colour."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

COLOURS = {
    "uncoded": "#7f7f7f",
    "hedging": "#8c564b",
    "replication": "#e69f00",
    "replication, interpolated": "#b8860b",
    "always small": "#0060a8",
    "mosaic": "#009e73",
    "mosaic, strips": "#7fc97f",
    "GCC": "#0060a8",
    "GCC, tuned": "#56b4e9",
    "GCC, systematic": "#7b3294",
    "BACC": "#d55e00",
    "LCC": "#cc79a7",
    "Ray Serve": "#000000",
    "LitServe": "#e7298a",
}


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """Makes a figure, and gives it with its axes (rows, columns)."""
    figure = Figure((4.8 * columns + 0.6, 3.7 * rows + 0.6), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.grid(alpha=0.25)
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    """Saves a figure, with one legend below all of its panels."""
    entries = {
        label: line
        for axis in figure.axes
        for line, label in zip(*axis.get_legend_handles_labels(), strict=True)
    }
    if entries:
        columns = min(len(entries), int(figure.get_figwidth() / 2.2))
        figure.legend(
            entries.values(), entries.keys(), loc="outside lower center", ncols=columns, frameon=False
        )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
