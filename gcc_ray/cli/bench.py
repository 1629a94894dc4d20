import json
from pathlib import Path
from tempfile import TemporaryDirectory
from time import monotonic
from typing import TYPE_CHECKING, Annotated

import typer

from gcc_ray.cli.measuring import Photos, check_plot, describe, shuffled_photos, steps, tell
from gcc_ray.cli.options import MODEL, with_settings
from gcc_ray.config.settings import Settings
from gcc_ray.display.terminal import terminal
from gcc_ray.errors import ConfigError, ModelError

if TYPE_CHECKING:
    from gcc_ray.tuning.bench.machine import Machine
    from gcc_ray.tuning.bench.reference import Reference
    from gcc_ray.tuning.bench.rows import Row

# The share of the time limit for which a row runs photos.
RUNNING_SHARE = 0.08
# The share of the time limit that a row may take in all, with loading and converting the model.
ROW_SHARE = 0.4
# A row is not started with fewer seconds left than this.
LEAST_FOR_A_ROW = 15


@with_settings((*MODEL, "deadline_ms", "workers", "worker_batch", "gpus_per_worker", "cpus_per_worker"))
def bench(
    folder: Photos,
    settings: Settings,
    rate: Annotated[
        float | None,
        typer.Option(metavar="N", help="With --deadline-ms: find the workers for so many requests a second."),
    ] = None,
    agreement: Annotated[
        float,
        typer.Option(
            min=0, max=1, metavar="SHARE", help="The share of answers that must match plain float32."
        ),
    ] = 0.99,
    images: Annotated[int, typer.Option(min=1, metavar="N", help="The most photos to use.")] = 200,
    time_limit_s: Annotated[
        float, typer.Option(min=1, metavar="SECONDS", help="For all rows. The first is always finished.")
    ] = 270,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw throughput and latency.")] = None,
) -> None:
    """Find the fastest flags for a model on this machine.

    It tries each runtime and precision on your photos. With --rate and --deadline-ms, it also simulates how many
    workers those need.
    """
    from gcc_ray.models.loaders.preflight import check_files, check_name
    from gcc_ray.models.source import ModelSource
    from gcc_ray.tuning.bench.machine import Machine
    from gcc_ray.tuning.bench.report import BenchReport
    from gcc_ray.tuning.bench.rows import choose
    from gcc_ray.tuning.bench.sizing import size

    sizes_a_pool = rate is not None or settings.deadline_ms is not None
    if sizes_a_pool and not (rate and 0 < rate < 1e7 and settings.deadline_ms):
        raise ConfigError("--rate and --deadline-ms go together, and both must be above 0")
    if plot:
        check_plot(plot)
    if not (files := shuffled_photos(folder, seed=0)[:images]):
        raise ConfigError(f"there is no image in {folder}")
    check_files(source := ModelSource.of(settings))
    check_name(source)
    machine = Machine.find(settings)
    rows, reference = _measure(settings, files, machine, agreement, time_limit_s)
    best = choose([row for row in rows if not row.failed], agreement, by_cosine=not reference.card.labels)
    sizing = None
    if rate and settings.deadline_ms:
        sizing = size(best, reference, rate, settings.deadline_ms / 1000)
    flags, device = best.flags(settings.worker_batch), "cuda" if machine.gpus else "cpu"
    report = BenchReport(
        rows,
        best,
        flags,
        agreement,
        reference,
        device,
        machine.threads(settings),
        rate,
        settings.deadline_ms,
        sizing,
    )
    if as_json:
        print(json.dumps(report.as_json()))
    else:
        terminal().print(*report.as_text(), sep="\n")
    if plot:
        report.plot(plot)


def _measure(
    settings: Settings, files: list[Path], machine: "Machine", agreement: float, limit: float
) -> tuple[list["Row"], "Reference"]:
    """Measures each candidate in turn. The first is plain float32, which gives the reference for the others."""
    from gcc_ray.tuning.bench.processes import measured
    from gcc_ray.tuning.bench.reference import Reference, RowTask

    until, rows = monotonic() + limit, list["Row"]()
    with TemporaryDirectory(prefix="gcc-ray-") as scratch:
        task = RowTask(
            settings,
            files,
            bool(machine.gpus),
            machine.threads(settings),
            agreement,
            Path(scratch),
            RUNNING_SHARE * limit,
        )
        waiting = machine.candidates(settings)
        for row in steps(waiting, [row.name for row in waiting]):
            left = min(until - monotonic(), ROW_SHARE * limit)
            if not rows:
                rows.append(measured(task, row, None))
                if not Reference.exists(task.folder):
                    raise ModelError(rows[0].cause)
                rows[0].failed = False  # It gave the reference, so only a cheap read can have failed.
                reference = Reference.load(task.folder)
                describe(reference.card)
                for skipped in reference.skipped:
                    tell(f"Skipping {skipped}")
            elif left < min(LEAST_FOR_A_ROW, ROW_SHARE * limit):
                row.cause = "there was no time left for it; a higher --time-limit-s gives some"
                rows.append(row)
            else:
                rows.append(measured(task, row, left))
    return rows, reference
