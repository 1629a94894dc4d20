"""The race's tables and its plot."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from math import isnan, nan
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from benchmarks.race.emulation import Setting
from benchmarks.race.points import Load, Point
from benchmarks.report import write_table
from gcc_ray.display.figures import COLOURS, panels, save

# The shares of requests that must be on time, and of answers that must agree with the model's own.
ON_TIME, AGREEMENT = 0.99, 0.98
REFERENCE = "Triton"
LINES = {
    "gcc-ray": COLOURS["mosaic"],
    "uncoded": COLOURS["uncoded"],
    "through-ray": "#56b4e9",
    "Triton": "#000000",
    "mosec": "#d55e00",
}
LABELS = {
    "uncoded": "gcc-ray, uncoded",
    "through-ray": "gcc-ray, --transport ray",
    "Triton+reader": "Triton, our reader",
    "mosec+reader": "mosec, our reader",
}
TITLES = {
    "healthy": "a healthy pool",
    "slow calls": "2% of calls ten times slower",
    "neighbour": "one worker four times slower, half the time",
    "frozen": "one worker frozen for a second in every four",
}
# The plot's scale is logarithmic above this percentage, and linear below, so that it can show none.
FEW = 0.1
Value = TypeVar("Value")


def turns_of(points: Iterable[Point], name: str, measure: str, fault: str = "healthy") -> list[Point]:
    return [p for p in points if (p.contestant, p.load.measure, p.load.fault) == (name, measure, fault)]


def peak(points: Iterable[Point], name: str) -> float:
    """A contestant's saturated rate, or NaN if that was not measured."""
    rates = [point.goodput for point in turns_of(points, name, "saturated")]
    return float(np.median(rates)) if rates else nan


def highest_rate(turns: Sequence[Point]) -> float:
    """The highest rate whose turns, taken together, were on time and agreed. 0 if there is none.

    A rate that some round gave up before does not count.
    """
    rounds = len({point.round for point in turns})
    passed = (
        load.rate or 0
        for load, same in _by_load(turns).items()
        if len(same) == rounds and _mean(same, "on_time") >= ON_TIME and _mean(same, "agreement") >= AGREEMENT
    )
    return max(passed, default=0)


def write_results(points: Sequence[Point], setting: Setting, out: Path) -> None:
    names = _distinct(point.contestant for point in points)
    faults = _distinct(point.load.fault for point in points if point.load.measure == "on-time")
    header = ["median (range) of the rounds", *(LABELS.get(name, name) for name in names)]
    write_table(out / "race.md", header, _summary(points, names, faults))
    raw = {"setting": asdict(setting), "points": list(map(asdict, points))}
    # By way of text, since JSON has no NaN.
    plain = json.loads(json.dumps(raw), parse_constant=lambda _: None)
    (out / "race.json").write_text(json.dumps(plain, indent=1))
    if faults:
        header[0] = "on time (agreement; median ms; cores used)"
        write_table(out / "race_rates.md", header, _rates(points, names, faults))
        _plot(points, names, faults, out / "race.png")


def _summary(points: Sequence[Point], names: Sequence[str], faults: Sequence[str]) -> list[list[str]]:
    rows = []

    def row(title: str, cell: Callable[[str], str]) -> None:
        if any(cells := list(map(cell, names))):
            rows.append([title, *cells])

    def figures(name: str, measure: str, field: str) -> list[float]:
        return [getattr(point, field) for point in turns_of(points, name, measure)]

    def compared(title: str, measure: str, field: str, form: str) -> None:
        row(title, lambda name: _spread(figures(name, measure, field), form))
        theirs = figures(REFERENCE, measure, field)

        def ratios(name: str) -> str:
            return _spread(
                [a / b for a, b in zip(figures(name, measure, field), theirs, strict=False)], ".2f"
            )

        row(f"the same, against {REFERENCE} in the same round", ratios)

    def highest(fault: str) -> None:
        title = f"the highest rate with {ON_TIME:.0%} on time and {AGREEMENT:.0%} agreeing: {TITLES[fault]}"
        row(title, lambda name: _highest(turns_of(points, name, "on-time", fault), peak(points, REFERENCE)))

    compared("median latency at light load, ms", "light", "p50_ms", ".1f")
    compared(f"saturated requests a second ({REFERENCE}'s is R)", "saturated", "goodput", ".0f")
    compared("CPU a request there, in all processes, ms", "saturated", "cpu_ms", ".2f")
    for fault in faults:
        highest(fault)
    if flood := next((point for point in points if point.load.measure == "overload"), None):
        title = f"answers a second within {flood.load.deadline_ms:g} ms, when offered {flood.load.rate:.0f}"
        row(title, lambda name: _spread(figures(name, "overload", "goodput"), ".0f"))
        most = peak(points, flood.contestant)
        row(
            f"the same, against {flood.contestant}'s saturated rate",
            lambda name: _spread([rate / most for rate in figures(name, "overload", "goodput")], ".2f"),
        )
        row("their agreement", lambda name: _spread(figures(name, "overload", "agreement"), ".1%"))
    row(
        "the load generator's CPU a request at saturation, ms",
        lambda name: _spread(figures(name, "saturated", "generator_cpu_ms"), ".2f"),
    )
    return rows


def _highest(turns: Sequence[Point], reference: float) -> str:
    """Of all rounds together, and its range over each round alone."""
    if not turns:
        return ""
    rounds = [highest_rate([p for p in turns if p.round == each]) for each in {p.round for p in turns}]
    low, high = (_rate(rate, reference) for rate in (min(rounds), max(rounds)))
    overall = highest_rate(turns)
    unbeaten = overall == max(point.load.rate or 0 for point in turns)
    text = _rate(overall, reference) + _range(low, high)
    return f"at least {text}" if unbeaten else text


def _range(low: str, high: str) -> str:
    return "" if low == high else f" ({low} to {high})"


def _rates(points: Sequence[Point], names: Sequence[str], faults: Sequence[str]) -> list[list[str]]:
    rows = []
    for fault in faults:
        turns = [_by_load(turns_of(points, name, "on-time", fault)) for name in names]
        for load in _distinct(load for each in turns for load in each):
            cells = [_on_time(each[load]) if load in each else "" for each in turns]
            rows.append([f"{fault}, {_rate(load.rate or 0, peak(points, REFERENCE))}", *cells])
    return rows


def _on_time(turns: Sequence[Point]) -> str:
    """The share on time at one load. It depends on the host, so the cores that the server used stand beside it."""
    on_time, agreement = _mean(turns, "on_time"), _mean(turns, "agreement")
    return f"{on_time:.1%} ({agreement:.1%}; {_mean(turns, 'p50_ms'):.0f}; {_mean(turns, 'cores'):.2f})"


def _plot(points: Sequence[Point], names: Sequence[str], faults: Sequence[str], path: Path) -> None:
    figure, axes = panels(1, len(faults))
    loads = [point.load for point in points if point.load.measure == "on-time"]
    for axis, fault in zip(axes[0], faults, strict=True):
        for name in names:
            if turns := turns_of(points, name, "on-time", fault):
                _curve(axis, name, _by_load(turns))
        axis.axhline(100 * (1 - ON_TIME), color="#555555", ls=":", label=f"{ON_TIME:.0%} on time")
        axis.set_yscale("symlog", linthresh=FEW, linscale=0.4)
        axis.set_yticks(ticks := [0, FEW, 1, 10, 100], [f"{tick:g}%" for tick in ticks])
        axis.set(title=TITLES[fault], xlabel="requests a second", ylim=(-FEW / 5, 130))
        axis.set_xlim(0, 1.05 * max(load.rate or 0 for load in loads))
    axes[0, 0].set_ylabel(f"requests not answered within {loads[0].deadline_ms:g} ms")
    save(figure, path)


def _curve(axis: Any, name: str, turns: dict[Load, list[Point]]) -> None:
    """The mean of the rounds, in a band from the best to the worst."""
    rates = [load.rate for load in turns]
    missed = [[100 * (1 - point.on_time) for point in same] for same in turns.values()]
    server, _, reader = name.partition("+")
    style = {"color": LINES[server], "lw": 2.5 if name == "gcc-ray" else 1.3, "ls": "--" if reader else "-"}
    style |= {"marker": "o", "markersize": 4}
    axis.plot(rates, list(map(np.mean, missed)), label=LABELS.get(name, name), **style)
    axis.fill_between(
        rates, list(map(min, missed)), list(map(max, missed)), color=LINES[server], alpha=0.1, lw=0
    )


def _by_load(turns: Sequence[Point]) -> dict[Load, list[Point]]:
    loads = sorted({point.load for point in turns}, key=lambda load: load.rate or 0)
    return {load: [point for point in turns if point.load == load] for load in loads}


def _mean(turns: Sequence[Point], field: str) -> float:
    return round(float(np.mean([getattr(point, field) for point in turns])), 9)


def _distinct(values: Iterable[Value]) -> list[Value]:
    return list(dict.fromkeys(values))


def _rate(rate: float, reference: float) -> str:
    if not rate:
        return "none"
    return f"{rate:.0f}/s" if isnan(reference) else f"{rate / reference:.2f} R"


def _spread(samples: Sequence[float], form: str) -> str:
    if not (known := [sample for sample in samples if not isnan(sample)]):
        return ""
    low, high = f"{min(known):{form}}", f"{max(known):{form}}"
    return f"{np.median(known):{form}}" + _range(low, high)
