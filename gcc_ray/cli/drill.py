from contextlib import suppress
from itertools import cycle, islice
from pathlib import Path
from statistics import median, quantiles
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer
from rich.table import Table

from gcc_ray.cli.measuring import check_plot, tell
from gcc_ray.cli.options import CODE, MODEL, POOL, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import terminal
from gcc_ray.errors import ConfigError
from gcc_ray.images.files import find_images
from gcc_ray.images.samples import write_samples
from gcc_ray.text import printable

if TYPE_CHECKING:
    from gcc_ray.tuning.drill.freezing import Run

LOADS = "0.3,0.5,0.7,0.9"


@with_settings((*MODEL, *CODE, *POOL, "deadline_ms"))
def drill(
    settings: Settings,
    folder: Annotated[Path | None, typer.Argument(help="Your images. Unset, five sample photos.")] = None,
    requests: Annotated[
        int | None, typer.Option(min=2, help="In each run. [default: 30, or 200 with --arrivals]")
    ] = None,
    images: Annotated[int, typer.Option(min=1, help="In a request.")] = 2,
    freeze_s: Annotated[float, typer.Option(min=0, max=10, help="How long a worker stays frozen.")] = 1.0,
    arrivals: Annotated[
        str | None,
        typer.Option(help="Replay traffic, and freeze nobody: poisson, even, or a file of times in seconds."),
    ] = None,
    load: Annotated[
        str | None,
        typer.Option(help=f"For --arrivals: shares of the pool's uncoded capacity. [default: {LOADS}]"),
    ] = None,
    plot: Annotated[Path, typer.Option(help="The figure to write.")] = Path("drill.png"),
) -> None:
    """Measure what gcc-ray gains over a plain service.

    See what coding would buy: latency and agreement, coded and uncoded, with a worker frozen and not.

    With --arrivals or --load: the share of requests that are on time, at each load.
    """
    replaying = arrivals is not None or load is not None
    requests = requests or (200 if replaying else 30)
    check_plot(plot)

    with TemporaryDirectory(prefix="gcc-ray-") as scratch:
        found = find_images([folder]) if folder else write_samples(Path(scratch))
        if not (files := list(islice(found, requests * images))):
            raise ConfigError(f"there is no image in {folder}")
        endless = cycle(files)
        batches = [list(islice(endless, images)) for _ in range(requests)]
        if replaying:
            _replay(settings, batches, arrivals or "poisson", _loads(LOADS if load is None else load), plot)
        else:
            _freeze(settings, batches, freeze_s, plot)
    terminal().print(f"\nWrote {plot}.")


def _freeze(settings: Settings, batches: list[list[Path]], freeze_s: float, plot: Path) -> None:
    from gcc_ray.tuning.drill.freezing import plot_drill, run_drill

    runs, deadline_ms = run_drill(settings, batches, freeze_s, tell)
    console = terminal()
    console.print(
        "\nThe first answers, and their requests' latency. * marks a recovered one; the rest are exact.\n"
    )
    console.print(_answers([runs[2], runs[3], runs[1]], len(batches[0])))
    console.print(
        f"\nIn the frozen runs a random worker gets SIGSTOP before each request, for up to {freeze_s:g} s."
    )
    console.print(f"The coded runs have a deadline of {deadline_ms:.0f} ms.\n")
    console.print(_summary(runs))
    plot_drill(runs, plot)


def _replay(
    settings: Settings, batches: list[list[Path]], arrivals: str, loads: list[float], plot: Path
) -> None:
    from gcc_ray.tuning.arrivals import parse_arrivals
    from gcc_ray.tuning.drill.replay import plot_replay, run_replay

    replay = run_replay(settings, batches, parse_arrivals(arrivals), loads, tell)
    table = Table("code", "load", "requests/s", "on time", "refused", "exact", "agreement", box=None)
    for point in replay.points:
        shares = point.on_time, point.refused, point.exact, point.agreement
        rate = f"{point.load * replay.capacity:.1f}"
        table.add_row(point.code, f"{point.load:g}", rate, *(f"{share:.1%}" for share in shares))
    console = terminal()
    console.print(
        f"\nUncoded, the pool can answer {replay.capacity:.1f} requests a second: that is a load of 1."
    )
    console.print(f"The deadline is {replay.deadline_ms:.0f} ms.\n")
    console.print(table)
    plot_replay(replay, plot)


def _loads(text: str) -> list[float]:
    with suppress(ValueError):
        loads = sorted({float(part) for part in text.split(",")})
        if all(0 < load <= 20 for load in loads):
            return loads
    raise ConfigError(f"--load must be numbers above 0 and up to 20, such as {LOADS}, not {text!r}")


def _answers(runs: list["Run"], images: int) -> Table:
    table = Table("image", *(run.title for run in runs), box=None)
    for at, first in enumerate(runs[0].predictions[:12]):
        cells = []
        for run in runs:
            p = run.predictions[at]
            if p.error:
                label = p.error.code
            elif p.exact:
                label = p.top[0].label
            else:
                label = f"{p.top[0].label} *"
            cells.append(f"{run.milliseconds[at // images]:4.0f} ms  {label}")
        table.add_row(*map(printable, (first.name, *cells)))
    return table


def _summary(runs: list["Run"]) -> Table:
    table = Table("run", "p50 ms", "p95 ms", "max ms", "exact", "recovered", "agreement", box=None)
    for run in runs:
        times, exact = run.milliseconds, sum(p.exact for p in run.predictions)
        latencies = median(times), quantiles(times, n=20, method="inclusive")[-1], max(times)
        recovered = sum(bool(p.top) for p in run.predictions) - exact
        cells = (
            *(f"{ms:.0f}" for ms in latencies),
            str(exact),
            str(recovered),
            f"{run.agreement(runs[0]):.0%}",
        )
        table.add_row(run.title, *cells)
    return table
