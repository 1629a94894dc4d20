"""The results of `gcc-ray bench`, as text, as JSON and as a figure."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from rich.table import Table

from gcc_ray.text import printable
from gcc_ray.tuning.bench.reference import Reference
from gcc_ray.tuning.bench.rows import Row
from gcc_ray.tuning.bench.sizing import EXACTLY, ON_TIME, Sizing


@dataclass(frozen=True)
class BenchReport:
    """The results of `gcc-ray bench`.

    - `best`: the fastest row that keeps the agreement.
    - `flags`: those that serve it.
    - `agreement`: the least that was asked for.
    - `threads`: those that each row had, as a worker would.
    - `sizing`: the pool that `rate` requests a second need within `deadline_ms`, if those were given.
    """

    rows: Sequence[Row]
    best: Row
    flags: list[str]
    agreement: float
    reference: Reference
    device: str
    threads: int
    rate: float | None = None
    deadline_ms: float | None = None
    sizing: Sizing | None = None

    @property
    def reading_cores(self) -> float:
        """The number of cores that it takes to decode photos as fast as one worker runs them."""
        return self.best.throughput * self.reference.reading_seconds

    def as_json(self) -> dict[str, Any]:
        return {
            "flags": self.flags,
            "workers": self.sizing.workers if self.sizing else None,
            "workers_with_one_lost": self.sizing.with_one_lost if self.sizing else None,
            "simulated": ["workers", "workers_with_one_lost"] if self.sizing else [],
            "device": self.device,
            "threads": self.threads,
            "reading_ms": 1000 * self.reference.reading_seconds,
            "reading_cores": self.reading_cores,
            "rows": list(map(_row_as_json, self.rows)),
        }

    def as_text(self) -> Iterator[str | Table]:
        if self.device == "cpu":
            threads = "1 thread" if self.threads == 1 else f"{self.threads} threads"
            yield f"Each row has {threads}, as each worker will. Give --workers if you will serve with that."
        yield self._table()
        yield from (printable(f"{row.name}: {row.cause}") for row in self.rows if row.cause)
        if self.best.reads:
            reads = Table("cheap read", "time", self._measure, "photos", box=None)
            for each in self.best.reads:
                reads.add_row(each.read.name, f"{each.cost:.2f}", f"{each.agreement:.1%}", str(each.photos))
            yield from (f"\nWith {self.best.name}, beside an exact read:", reads)
        yield (
            f"\nReading a photo takes {1000 * self.reference.reading_seconds:.1f} ms of CPU, "
            f"so one worker at full speed needs {self.reading_cores:.2f} cores for that."
        )
        yield from self._sizing()
        for row in (row for row in self.rows if row.throughput > self.best.throughput and not row.failed):
            if (row.agreement or 0) >= self.agreement and not row.keeps(self.agreement, self._of_vectors):
                yield f"{row.name} is quicker, but {row.photos} photos do not show that it agrees; try more --images."
        yield from self._savings()
        gain = self.best.throughput / self.rows[0].throughput
        kept = f"{100 * self.agreement:g}% agreement"
        yield f"\nThe fastest that keeps {kept} is {self.best.name}, at {gain:.2f} times plain float32."
        yield (
            f"Add to gcc-ray serve: {' '.join(self.flags)}"
            if self.flags
            else "gcc-ray serve needs no more flags."
        )

    def plot(self, path: Path) -> None:
        from gcc_ray.display.figures import panels, save

        figure, [axes] = panels(1, 2)
        for row in (row for row in self.rows if row.seconds):
            sizes = sorted(row.seconds)
            style = {"marker": "o", "label": row.name, "linewidth": 3 if row is self.best else 1}
            axes[0].plot(sizes, [size / row.seconds[size] for size in sizes], **style)
            axes[1].plot(sizes, [1000 * row.seconds[size] for size in sizes], **style)
        for axis, label in zip(axes, ["images a second", "ms for a call"], strict=True):
            axis.set_xscale("log", base=2)
            axis.set(xlabel="images in a call", ylabel=label, ylim=0)
            axis.xaxis.set_major_formatter("{x:g}")
        save(figure, path)

    @property
    def _of_vectors(self) -> bool:
        return not self.reference.card.labels

    @property
    def _measure(self) -> str:
        return "mean cosine" if self._of_vectors else "agreement"

    def _table(self) -> Table:
        accurate = self.rows[0].accuracy is not None
        head = "runtime", "precision", "ms for one", "images/s", "at batch", "MiB", self._measure, "photos"
        table = Table(*head, box=None)
        if accurate:
            table.add_column("accuracy")
        for row in (row for row in self.rows if row.seconds):
            figures = (
                f"{1000 * row.seconds[1]:.1f}",
                f"{row.throughput:.1f}",
                str(row.batch),
                f"{row.memory / 2**20:.0f}",
            )
            shares = [f"{row.agreement:.1%}", str(row.photos)]
            if accurate:
                shares.append(f"{row.accuracy or 0:.1%}")
            table.add_row(row.runtime, row.precision, *figures, *shares)
        return table

    def _savings(self) -> Iterator[str]:
        """What a stated agreement would buy: with no flags, and with the best row's."""
        if self._of_vectors:
            return
        plain = self.rows[0]
        for row in [plain] if self.best is plain else [plain, self.best]:
            asked = f"With {row.name}, asking for agreement={self.agreement:g} would"
            if saving := row.saving:
                yield (
                    f"{asked} give about {saving.gain:.1f} times the throughput, with {saving.read} first "
                    f"(estimated from {saving.photos} photos)."
                )
            else:
                yield f"{asked} save nothing."

    def _sizing(self) -> Iterator[str]:
        if not (sizing := self.sizing):
            return
        asked = f"Simulated: {self.rate:g} requests a second within {self.deadline_ms:g} ms"
        if not sizing.workers:
            yield f"{asked} cannot be met, since one photo takes {1000 * self.best.seconds[1]:.0f} ms; allow longer."
            return
        lost = sizing.with_one_lost or "no number"
        yield (
            f"{asked} need {sizing.workers} workers, and {lost} with one lost. Each has a "
            f"{'GPU' if self.device == 'cuda' else 'core'} of its own, {ON_TIME:.0%} of requests are on time, "
            f"and {EXACTLY:.0%} of answers are exact."
        )


def _row_as_json(row: Row) -> dict[str, Any]:
    return {
        "runtime": row.runtime,
        "precision": row.precision,
        "latency_ms": 1000 * row.seconds[1] if row.seconds else None,
        "throughput": row.throughput or None,
        "batch": row.batch if row.seconds else None,
        "call_ms": {size: 1000 * seconds for size, seconds in row.seconds.items()},
        "memory_mib": row.memory / 2**20 or None,
        "agreement": row.agreement,
        "accuracy": row.accuracy,
        "photos": row.photos,
        "reads": [
            {"name": r.read.name, "time": r.cost, "agreement": r.agreement, "photos": r.photos}
            for r in row.reads
        ],
        "at_agreement": asdict(row.saving) if row.saving else None,
        "cause": row.cause,
    }
