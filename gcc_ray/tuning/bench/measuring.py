"""Measures one row, in a process of its own, on the very model that a worker would load, and in its way."""

import resource
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, cycle, islice
from statistics import median
from time import monotonic, thread_time

import numpy as np
import psutil

from gcc_ray.codes.base import Array, Read
from gcc_ray.codes.plan import code_in_force
from gcc_ray.errors import ConfigError, GCCRayError, ModelError
from gcc_ray.images.reading import Reading, open_image, read_pixels
from gcc_ray.models.card import ModelCard
from gcc_ray.models.labels.names import readable
from gcc_ray.models.runner.devices import TOLERANCES
from gcc_ray.models.source import ModelSource
from gcc_ray.outputs import Answer, Classes, Output
from gcc_ray.ray_runtime.memory import used_and_free
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.scheduling import Policy
from gcc_ray.scheduling.quality.bounds import allowed_errors
from gcc_ray.scheduling.quality.evidence import WINDOW, Findings, Sample
from gcc_ray.scheduling.quality.thresholds import STEADY_RATE, Thresholds
from gcc_ray.tuning.bench.reference import Reference, RowTask
from gcc_ray.tuning.bench.rows import CheapRead, Row, Saving
from gcc_ray.worker.job import Job
from gcc_ray.worker.loaded_model import LoadedModel
from gcc_ray.worker.model_thread import ModelThread
from gcc_ray.worker.profiling import Host
from gcc_ray.worker.work import Work

# Seconds beyond which a call is not made deeper.
LONGEST_CALL = 1.0
# The share of a row's time that all of its cheap reads may take.
CHEAP_SHARE = 0.5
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

    def samples(self, read: Read, outputs: Sequence[Array], exact: Sequence[Array]) -> list[Sample]:
        pairs = enumerate(zip(self.finished(outputs), self.finished(exact), strict=False))
        return [
            Sample(read.name, at, self.output.lead(cheap), self.output.agreement(cheap, truth) == 1, False)
            for at, (cheap, truth) in pairs
        ]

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


class _Worker:
    """A worker without its transport. Its calls run in the model's thread, and are checked for being dropped."""

    def __init__(self, task: RowTask, row: Row) -> None:
        settings, code = code_in_force(
            task.settings.model_copy(update={"runtime": row.runtime, "precision": row.precision})
        )
        job = Job(ModelSource.of(settings), code, Demand(), Policy(worker_batch=settings.worker_batch))

        def free_bytes(on_gpu: bool) -> int:
            return used_and_free(on_gpu)[1] if on_gpu else psutil.virtual_memory().available

        host = Host("", task.threads, ["0"] if task.gpu else [], task.threads, free_bytes)
        self._thread = ModelThread()
        self.model = self._thread.run(lambda _: LoadedModel(job, host), lambda: False)[0]
        self.batch_limit = self.model.info.profile.batch_limit

    def call(self, images: list[Array], read: Read | None = None) -> tuple[list[Array], float]:
        """Gives a call's outputs, and its seconds."""
        work, model = Work(images, read), self.model
        report, _, seconds = self._thread.run(
            lambda check: model.run(work, model.prepare(work), check), lambda: False
        )
        self.batch_limit = report.batch_limit
        if read:  # An image on which a cheap read fails is read exactly.
            pairs = zip(images, report.outputs, strict=True)
            return [
                self.call([image])[0][0] if output is None else output for image, output in pairs
            ], seconds
        outputs = [output for output in report.outputs if output is not None]
        if len(outputs) < len(images):
            raise ModelError(report.cause)
        return outputs, seconds


def measure(task: RowTask, row: Row) -> Iterator[Row]:
    """Fills the row in, and yields it after each step. The first row of all also writes the reference."""
    worker = _Worker(task, row)
    if fallback := worker.model.runner.fallback:
        raise ModelError(fallback)
    assert worker.model.info.identity
    card = worker.model.info.identity.card
    if not card.output.mixable:
        raise ModelError(f"bench compares classes or vectors, and this model gives {card.offers[0]}")
    has_reference, judge = Reference.exists(task.folder), _Judge(card)
    reference = Reference.load(task.folder) if has_reference else _read_photos(task, card)
    outputs: list[Array] = []
    pixels = reference.pixels[: len(reference.outputs)] if has_reference else reference.pixels
    for _ in _timed_calls(worker, pixels, task.settings.worker_batch, task.seconds, row, outputs):
        exact = reference.outputs if has_reference else outputs
        row.photos, row.agreement = len(outputs), judge.agreement(outputs, exact)
        row.faithful = judge.is_faithful(outputs, exact)
        row.accuracy = judge.accuracy(outputs, reference.folders)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 2**10
        row.memory = used_and_free(on_gpu=True)[0] if task.gpu else peak
        yield row
    if not has_reference:
        reference = replace(reference, outputs=outputs)
        reference.save(task.folder)
    reads, thresholds = worker.model.info.profile.rungs, Thresholds()
    for read in reads:
        cheap, cost = _run_read(
            read, worker, pixels[: len(outputs)], row, CHEAP_SHARE * task.seconds / len(reads)
        )
        row.reads.append(CheapRead(read, cost, judge.agreement(cheap, reference.outputs), len(cheap)))
        if card.labels:
            thresholds.pool(Findings(0, judge.samples(read, cheap, outputs)))
            row.saving = _saving(thresholds, row, task.agreement)
        yield row


def _saving(thresholds: Thresholds, row: Row, agreement: float) -> Saving | None:
    """What the scheduler would likely come to, once it had enough samples."""
    costs = {each.read: each.cost for each in row.reads}
    cutoffs = (thresholds.cutoff({read: cost}, agreement, proven=False) for read, cost in costs.items())
    # A read that changes many answers looks better on few photos than it is.
    best = min(filter(None, cutoffs), key=lambda each: each.work + each.rereads, default=None)
    if not best or allowed_errors(WINDOW, 1 - agreement) < 0:
        return None
    return Saving(best.read.name, 1 / (best.work + STEADY_RATE * (1 - best.rereads)), best.samples)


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
    worker: _Worker, pixels: Sequence[Array], largest: int, seconds: float, row: Row, outputs: list[Array]
) -> Iterator[None]:
    """Runs the photos in rounds of ever deeper batches, for about so many seconds. It yields after each round.

    It fills in the `outputs`, and the row's quickest time for each batch, since other programs only ever add to it.
    """
    until, photos = monotonic() + seconds, cycle(pixels)
    for rounds in count(1):
        for size in sorted({min(2**power, largest) for power in range(largest.bit_length() + 1)}):
            found, taken = worker.call(list(islice(photos, size)))
            outputs += found[: len(pixels) - len(outputs)]
            if size > (worker.batch_limit or size):  # It has run in parts.
                break
            row.seconds[size] = min(taken, row.seconds.get(size, taken))
            if size > 1 and (2 * row.seconds[size] > LONGEST_CALL or monotonic() > until):
                break
        yield
        if monotonic() > until or (rounds >= ROUNDS and len(outputs) == len(pixels)):
            return


def _run_read(
    read: Read, worker: _Worker, pixels: Sequence[Array], row: Row, seconds: float
) -> tuple[list[Array], float]:
    """Gives a cheap read's outputs for as many photos as there is time for, and its time over an exact read's.

    It is timed in the deepest batch that fits the time, and compared with an exact call just after.
    """
    size = max((size for size, taken in row.seconds.items() if 2 * taken <= seconds), default=1)
    until, photos, outputs, times = monotonic() + seconds, cycle(pixels), list[Array](), list[float]()
    while len(times) < 2 or (len(outputs) < len(pixels) and monotonic() < until):
        found, taken = worker.call(list(islice(photos, size)), read)
        outputs, times = (outputs + found)[: len(pixels)], [*times, taken]
    return outputs, median(times[1:]) / worker.call(list(islice(photos, size)))[1]
