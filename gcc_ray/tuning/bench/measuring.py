"""Measures one row, in a process of its own, with the runner and the batcher that a worker would have."""

import resource
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, cycle, islice
from statistics import median
from time import monotonic, perf_counter, thread_time

import numpy as np
import torch

from gcc_ray.codes import Thumbnails
from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import ConfigError, GCCRayError, ModelError
from gcc_ray.images.reading import Reading, open_image, read_pixels
from gcc_ray.models.card import ModelCard
from gcc_ray.models.labels.names import readable
from gcc_ray.models.runner.batching import Batcher, finite
from gcc_ray.models.runner.devices import TOLERANCES
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer, Classes, Output
from gcc_ray.tuning.bench.reference import Reference, RowTask
from gcc_ray.tuning.bench.rows import CheapRead, Row
from gcc_ray.worker.warm_up import slow_at_first, warm_up

# Seconds beyond which a call is not made deeper.
LONGEST_CALL = 1.0
# The most photos that each cheap read is measured on.
CHEAP_PHOTOS = 48
# The share of a row's time that all of its cheap reads may take.
CHEAP_SHARE = 0.25
# Rounds over the batch sizes, which repeat the photos if those are few.
ROUNDS = 3


@dataclass(frozen=True)
class _Judge:
    """Turns outputs into what a caller would get, and compares those."""

    card: ModelCard

    @property
    def output(self) -> Output:
        return Classes(self.card.labels, self.card.scoring) if self.card.labels else self.card.output

    def finished(self, outputs: Sequence[Array]) -> list[Array]:
        zero_shot = self.card.zero_shot if self.card.labels else None
        return [
            zero_shot.scores(Answer(each), zero_shot.texts).output if zero_shot else each for each in outputs
        ]

    def agreement(self, outputs: Sequence[Array], exact: Sequence[Array]) -> float:
        pairs = zip(self.finished(outputs), self.finished(exact), strict=False)
        return float(np.mean([self.output.agreement(*pair) for pair in pairs]))

    def is_faithful(self, outputs: Sequence[Array], exact: Sequence[Array]) -> bool:
        ours, theirs = (
            self.card.output.fingerprint(np.array(each[: len(outputs)])) for each in (outputs, exact)
        )
        return bool(np.abs(ours - theirs).max() <= TOLERANCES["float32"] * max(np.abs(theirs).max(), 1))

    def accuracy(self, outputs: Sequence[Array], folders: Sequence[str]) -> float | None:
        """The share of answers that name their photo's folder, if every folder is a class."""
        labels, names = (
            [each.lower().replace("_", " ") for each in names]
            for names in (self.card.labels, readable(folders))
        )
        if len(labels) < 2 or not set(names) <= set(labels):
            return None
        pairs = zip(self.finished(outputs), names, strict=False)
        return float(np.mean([labels[int(scores.argmax())] == name for scores, name in pairs]))


def measure(task: RowTask, row: Row) -> Iterator[Row]:
    """Fills the row in, and yields it after each step. The first row of all also writes the reference."""
    settings = task.settings.model_copy(update={"runtime": row.runtime, "precision": row.precision})
    threads = None if task.gpu else max(int(settings.cpus_per_worker or 1), 1)
    runner = ModelSource.of(settings).load(task.gpu, threads)
    if runner.fallback:
        raise ModelError(runner.fallback)
    has_reference = Reference.exists(task.folder)
    reference = Reference.load(task.folder) if has_reference else _read_photos(task, runner.card)
    batcher, judge = Batcher(runner, full=settings.worker_batch), _Judge(runner.card)
    if slow_at_first(batcher):
        warm_up(batcher, (), settings.worker_batch)
    outputs: list[Array] = []
    pixels = reference.pixels[: len(reference.outputs)] if has_reference else reference.pixels
    for _ in _timed_calls(batcher, pixels, settings.worker_batch, task.seconds, row, outputs):
        exact = reference.outputs if has_reference else outputs
        row.photos, row.agreement = len(outputs), judge.agreement(outputs, exact)
        row.faithful = judge.is_faithful(outputs, exact)
        row.accuracy = judge.accuracy(outputs, reference.folders)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 2**10
        row.memory = torch.cuda.max_memory_reserved() if task.gpu else peak
        yield row
    if not has_reference:
        reference = replace(reference, outputs=outputs)
        reference.save(task.folder)
    reads = _cheap_reads(runner)
    for read, reader in reads.items():
        calls = Batcher(reader, full=settings.worker_batch)
        seconds = CHEAP_SHARE * task.seconds / len(reads)
        row.reads.append(_measure_read(read, calls, batcher, reference, judge, row, seconds))
        yield row


def _read_photos(task: RowTask, card: ModelCard) -> Reference:
    pixels, folders, seconds, skipped = [], [], 0.0, []
    for file in task.files:
        try:
            content, began = file.read_bytes(), thread_time()
            image = open_image(content, task.settings.max_megapixels)
            pixels.append(read_pixels(image, card.preprocessing, Reading.of(task.settings)))
            seconds += thread_time() - began
            folders.append(file.parent.name)
        except (GCCRayError, OSError) as error:
            skipped.append(f"{file}: {error}")
    if not pixels:
        raise ConfigError(f"none of the photos can be read; the first is {skipped[0]}")
    return Reference(card, pixels, folders, seconds / len(pixels), skipped)


def _timed_calls(
    batcher: Batcher, pixels: Sequence[Array], largest: int, seconds: float, row: Row, outputs: list[Array]
) -> Iterator[None]:
    """Runs the photos in rounds of ever deeper batches, for about so many seconds. It yields after each round.

    It fills in the `outputs`, and the row's quickest time for each batch, since other programs only ever add to it.
    """
    until, photos = monotonic() + seconds, cycle(pixels)
    for rounds in count(1):
        for size in sorted({min(2**power, largest) for power in range(largest.bit_length() + 1)}):
            found, taken = _call(batcher, list(islice(photos, size)))
            outputs += found[: len(pixels) - len(outputs)]
            if size > (batcher.most or size):  # It has run in parts.
                break
            row.seconds[size] = min(taken, row.seconds.get(size, taken))
            if size > 1 and (2 * row.seconds[size] > LONGEST_CALL or monotonic() > until):
                break
        yield
        if monotonic() > until or (rounds >= ROUNDS and len(outputs) == len(pixels)):
            return


def _call(
    batcher: Batcher, images: list[Array], read: Callable[[Array], Array] | None = None
) -> tuple[list[Array], float]:
    began = perf_counter()
    outputs = batcher(list(map(read, images)) if read else images)
    taken = perf_counter() - began
    if any(output is None for output in finite(outputs)):
        raise ModelError("its output holds NaN or infinity")
    return outputs, taken


def _cheap_reads(runner: ModelRunner) -> dict[Read, ModelRunner]:
    rungs = Thumbnails(2, 3).ladder(runner.sample.shape) if runner.card.any_size else ()
    return {**runner.merged(), **{rung: runner for rung in rungs if rung.size in runner.sizes}}


def _measure_read(
    read: Read, calls: Batcher, exact: Batcher, reference: Reference, judge: _Judge, row: Row, seconds: float
) -> CheapRead:
    """Measures a cheap read's cost and agreement.

    It is timed in the row's best batch, or in one that fits the time, and compared with an exact call just after.
    """
    size = max(
        (size for size in row.seconds if size <= row.batch and 3 * row.seconds[size] <= seconds), default=1
    )
    pixels = reference.pixels[: min(len(reference.outputs), CHEAP_PHOTOS)]
    until, photos, outputs, times = monotonic() + seconds, cycle(pixels), list[Array](), list[float]()
    while len(times) < 2 or (len(outputs) < len(pixels) and monotonic() < until):
        found, taken = _call(calls, list(islice(photos, size)), read)
        outputs, times = (outputs + found)[: len(pixels)], [*times, taken]
    cost = median(times[1:]) / _call(exact, list(islice(photos, size)))[1]
    return CheapRead(read, cost, judge.agreement(outputs, reference.outputs), len(outputs))
