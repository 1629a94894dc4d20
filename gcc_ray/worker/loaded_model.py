"""A model that a worker has loaded and timed, and the calls that run on it."""

import gc
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import BOTH, FEATURES
from gcc_ray.models.runner.base import Runner, Staged
from gcc_ray.models.runner.batching import Batcher, finite, out_of_memory
from gcc_ray.models.runner.interruption import Check
from gcc_ray.models.weights.file_record import FileRecord
from gcc_ray.ray_runtime.memory import trim
from gcc_ray.scheduling import Fingerprint, Profile, Report
from gcc_ray.twins.reads import TWIN
from gcc_ray.worker.identity import Identity
from gcc_ray.worker.job import Job
from gcc_ray.worker.profiling import profile, with_variant
from gcc_ray.worker.throttle import throttled
from gcc_ray.worker.variant import Variant, load_twin
from gcc_ray.worker.warm_up import slow_at_first, warm_up
from gcc_ray.worker.work import Work


@dataclass(frozen=True)
class WorkerInfo:
    pid: int
    device: str
    profile: Profile
    identity: Identity | None
    twin_refusal: str | None = None


@dataclass(frozen=True)
class Prepared:
    """A call that is ready to run.

    - `inputs`: its shards, at the size of its read.
    - `staged`: the rest of the call, if the inputs are on the device already.
    """

    inputs: Sequence[Array]
    staged: Staged | None


class LoadedModel:
    """A worker's model with its variants. Only `prepare` may be called outside the model's thread.

    - `files`: the files that it was loaded from.
    - `info`: what was measured when it was loaded.
    """

    def __init__(self, job: Job, gpus: Sequence[str], threads: int, gently: bool) -> None:
        self._variants: dict[str, Variant] = defaultdict(lambda: Variant(fault="a worker goes without it"))
        self.info = self._load(job, gpus, threads, gently)

    def describe(self) -> WorkerInfo:
        """What was measured at loading, with the current fingerprint, batch limit and faults."""
        current = replace(
            self.info.profile,
            fingerprint=self._fingerprint(),
            batch_limit=self._batcher.most,
            batch_sizes=self._batcher.sizes,
            faults=self._faults,
        )
        return replace(self.info, profile=current)

    def prepare(self, work: Work) -> Prepared:
        """Gets a call's inputs ready, which can be done while another call runs.

        Thumbnails are made here, since a coordinator has one thread for all of its workers.
        """
        inputs = list(map(work.rung, work.shards)) if work.rung else work.shards
        if not inputs or any(work.tasks) or (work.rung and work.rung.variant):
            return Prepared(inputs, None)
        return Prepared(inputs, self._batcher.stage(inputs))

    def run(self, work: Work, prepared: Prepared, check: Check) -> Report:
        """Runs a call. Raises if the model is broken, and answers the other shards if it fails only on some."""
        if work.probe:
            return Report(fingerprint=self._fingerprint(check))
        for batcher in self._batchers.values():
            batcher.regrow()
        if work.rung and work.rung.variant:
            outputs, cause = self._variants[work.rung.variant](prepared.inputs, check), None
        elif any(work.tasks):
            outputs, cause = self._answer_each(work.shards, work.tasks, check)
        else:
            outputs, cause = self._answer(prepared.inputs, check, prepared.staged)
        if not self._batcher.runner.card:
            # Any function may use its output's memory again, and the next call starts before this is sent.
            outputs = [None if output is None else output.copy() for output in outputs]
        return Report(outputs, cause, batch_limit=self._batcher.most, faults=self._faults)

    @property
    def _faults(self) -> dict[str, str]:
        return {name: variant.fault for name, variant in list(self._variants.items()) if variant.fault}

    def _load(self, job: Job, gpus: Sequence[str], threads: int, gently: bool) -> WorkerInfo:
        worker_batch = job.policy.worker_batch
        gc.disable()  # Collections would take a fifth of the time of importing torch, and find next to nothing.
        try:
            with throttled() if gently else nullcontext():
                runner = job.source.load(bool(gpus), threads)
        finally:
            gc.enable()
        batcher = self._batcher = Batcher(runner, full=worker_batch)
        self._batchers = {"": batcher} | {
            name: Batcher(task, full=worker_batch) for name, task in runner.tasks.items()
        }
        fingerprint = self._fingerprint()
        gc.collect()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        rungs = job.code_for(runner.card).ladder(runner.sample.shape) if runner.card else ()
        cold = self._warm_up(rungs, worker_batch)
        measured = profile(batcher, rungs, worker_batch, threads, gpus)
        self.files = runner.files or FileRecord()
        self._load_variants(job, runner)  # Last, so that the model's own batches have found their memory.
        notes = list(batcher.notes)
        for variant in self._variants.values():
            if variant.batcher:
                if cold and slow_at_first(variant.batcher):
                    warm_up(variant.batcher, variant.reads, worker_batch)
                measured = with_variant(measured, variant.batcher, variant.reads, worker_batch)
                notes += variant.batcher.notes
        trim()  # What loading has left behind.
        device = f"cuda:{gpus[0]}" if runner.device == "cuda" else runner.device
        refusal = next((variant.fault for variant in self._variants.values() if variant.refusal), None)
        identity = None
        if runner.card and fingerprint:
            card = replace(runner.card, notes=(*runner.card.notes, *dict.fromkeys(notes)))
            identity = Identity(card, self.files.digest, fingerprint)
        return WorkerInfo(os.getpid(), device, measured, identity, refusal)

    def _warm_up(self, rungs: Sequence[Read], worker_batch: int) -> bool:
        """Runs each shape of batch once, if the model is slow on a new one. Gives whether it is."""
        runner = self._batcher.runner
        cold = runner.card is not None and slow_at_first(self._batcher)
        if cold:
            warm_up(self._batcher, rungs, worker_batch)
        for task in FEATURES, BOTH:
            if runner.device == "cuda" and task in self._batchers:
                warm_up(self._batchers[task], (), worker_batch)
        return cold

    def _load_variants(self, job: Job, runner: Runner) -> None:
        worker_batch = job.policy.worker_batch
        if job.twin:
            self.files.add(job.twin.own.files())
            self._variants[TWIN] = load_twin(job.twin, runner, worker_batch)
        if job.merges:
            for read, merged in runner.merged().items():
                self._variants[read.variant] = Variant(Batcher(merged, full=worker_batch), [read])

    def _answer_each(
        self, shards: Sequence[Array], tasks: Sequence[str], check: Check
    ) -> tuple[list[Array | None], str | None]:
        outputs: dict[int, Array | None] = {}
        cause = None
        for task in dict.fromkeys(tasks):
            places = [at for at, own in enumerate(tasks) if own == task]
            found, trouble = self._answer([shards[at] for at in places], check, None, task)
            outputs.update(zip(places, found, strict=True))
            cause = cause or trouble
        return [outputs[at] for at in range(len(shards))], cause

    def _answer(
        self, shards: Sequence[Array], check: Check, staged: Staged | None, task: str = ""
    ) -> tuple[list[Array | None], str | None]:
        outputs, cause = self._attempt(shards, check, staged, task)
        if cause:
            self._fingerprint(check)  # It raises if the model is at fault, and not the shards.
            for i in [i for i, output in enumerate(outputs) if output is None]:
                outputs[i] = self._attempt([shards[i]], check, None, task)[0][0]
        return outputs, cause

    def _fingerprint(self, check: Check | None = None) -> Fingerprint | None:
        """The model's answer to the probe input, or None for a function that is no model.

        Raises if the model is broken.
        """
        runner = self._batcher.runner
        [output], cause = self._attempt([runner.sample], check)
        if output is None:
            raise ModelError(f"the model fails on its warm-up input: {cause}")
        card = runner.card
        return Fingerprint(card.output.fingerprint(output), card.tolerance) if card else None

    def _attempt(
        self, shards: Sequence[Array], check: Check | None, staged: Staged | None = None, task: str = ""
    ) -> tuple[list[Array | None], str | None]:
        try:
            outputs = finite(staged(check) if staged else self._batchers[task](shards, check))
        except Exception as error:
            cause, full = one_line(error), out_of_memory(error)
        else:
            return outputs, "its output holds NaN or infinity" if any(o is None for o in outputs) else None
        if full and (twin := self._variants.get(TWIN)) and twin.batcher:
            twin.evict("the model needs its memory")
            return self._attempt(shards, check, None, task)
        return [None] * len(shards), cause
