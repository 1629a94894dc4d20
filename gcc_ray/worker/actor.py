"""The actor that holds one replica of the model."""

import gc
import os
import pickle
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from time import perf_counter

import ray

from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.batching import Batcher, Staged, finite, out_of_memory
from gcc_ray.models.card import BOTH, FEATURES
from gcc_ray.models.file_record import FileRecord
from gcc_ray.models.interruption import Check, Dropped
from gcc_ray.ray_runtime.memory import trim, used_and_free
from gcc_ray.ray_runtime.placement import Placement, reserve, take_placement
from gcc_ray.scheduling import Fingerprint, Profile, Report
from gcc_ray.twins.reads import TWIN
from gcc_ray.worker.identity import Identity
from gcc_ray.worker.job import Job
from gcc_ray.worker.lease import Lease
from gcc_ray.worker.model_thread import ModelThread
from gcc_ray.worker.profiling import profile, with_variant
from gcc_ray.worker.shared_memory import MemoryAddress, Reader
from gcc_ray.worker.throttle import throttled
from gcc_ray.worker.variant import Variant, load_twin
from gcc_ray.worker.warm_up import slow_at_first, warm_up

RANDOM = (
    "the model is random even in eval(): it gave two answers to one image, so its exact answers do not repeat; "
    "turn off its dropout, masking or sampling"
)


@dataclass(frozen=True)
class WorkerInfo:
    pid: int
    device: str
    profile: Profile
    identity: Identity | None
    twin_refusal: str | None = None


@dataclass(frozen=True)
class Inspection:
    """Whether a worker's files have `changed`, the bytes of `memory` that it uses, and those `free` beside it."""

    changed: bool
    memory: int
    free: int


class WorkerActor:
    """Holds a model and runs calls on it.

    Every call names the coordinator that makes it, and only the one that holds the worker is obeyed. It takes two
    calls at once: one runs, and the next waits. The methods of the other groups answer meanwhile.
    """

    def __init__(self, holder: str, planned: Placement | None) -> None:
        self._lease, self._placement = Lease(holder), take_placement(planned)
        self._reserved = False
        self._info: WorkerInfo | None = None
        self._readers: dict[str, Reader] = {}
        self._variants: dict[str, Variant] = defaultdict(lambda: Variant(fault="a worker goes without it"))
        self._thread = ModelThread()

    @ray.method(concurrency_group="aside")
    def placement(self) -> Placement:
        return self._placement

    @ray.method(concurrency_group="aside")
    def claim(self, holder: str, living: Collection[str]) -> Placement | None:
        return self._placement if self._lease.claim(holder, living) else None

    @ray.method(concurrency_group="aside")
    def release(self, holder: str, for_good: bool) -> bool:
        return self._lease.release(holder, for_good)

    @ray.method(concurrency_group="aside")
    def reserve(self) -> None:
        if not self._reserved:
            self._reserved = True
            reserve(self._placement)

    @ray.method(concurrency_group="files")
    def inspect(self) -> Inspection | None:
        """Looks at its files and its memory, once it has loaded the model. Reading the files may take seconds."""
        if not self._info:
            return None
        return Inspection(self._files.changed(), *used_and_free(self._info.device.startswith("cuda")))

    def load(self, holder: str, job: Job, threads: int, gently: bool = False) -> WorkerInfo:
        """Loads the model once, however many coordinators ask. If `gently`, it gives way to busy processes."""
        with self._lease.serving(holder):
            return self._thread.run(lambda _: self._describe(job, threads, gently))[0]

    def ping(self, holder: str) -> Report:
        """Answers once the model's thread is free, so a worker that hangs in a call does not answer."""
        with self._lease.serving(holder), suppress(Dropped):
            return self._thread.run(lambda _: Report())[0]
        return Report(dropped=True)

    def probe(self, holder: str) -> Report:
        with self._lease.serving(holder), suppress(Dropped):
            fingerprint, _, seconds = self._thread.run(self._fingerprint)
            return Report(fingerprint=fingerprint if self._repeats else None, seconds=seconds)
        return Report(dropped=True)

    def attach(self, holder: str, address: MemoryAddress) -> bool:
        """Opens a coordinator's shared memory, and gives whether that worked."""
        with self._lease.serving(holder), suppress(OSError):
            self._readers = {holder: Reader(address)}
            return True
        return False

    def run_shared(self, request: bytes) -> bytes:
        """Does `run` on shards in shared memory.

        The request and the result are pickled, since Ray is quickest with plain bytes.
        """
        holder, message = pickle.loads(request)
        with self._lease.serving(holder):
            arguments = self._readers[holder].unpack(message)
        return pickle.dumps(self.run(holder, *arguments), pickle.HIGHEST_PROTOCOL)

    def run(
        self, holder: str, shards: list[Array], rung: Read | None = None, tasks: Sequence[str] = ()
    ) -> Report:
        """Runs the model on a call's shards.

        Raises if the model is broken, and answers the others if it fails only on some. Thumbnails are made here,
        since a coordinator has one thread for all of its workers.
        """
        arrived = perf_counter()
        staged: Staged | None = None
        small: list[Array] = []
        variant = rung and rung.variant

        def inputs() -> list[Array]:
            if rung and not small:
                small.extend(map(rung, shards))
            return small or shards

        def stage() -> None:
            nonlocal staged
            staged = None if variant or any(tasks) else self._batcher.stage(inputs())

        def work(check: Check) -> tuple[Sequence[Array | None], str | None]:
            for batcher in self._batchers.values():
                batcher.regrow()
            if variant:
                return self._variants[variant](inputs(), check), None
            if any(tasks):
                return self._answer_each(shards, tasks, check)
            outputs, cause = self._answer(inputs(), check, staged)
            if not self._batcher.runner.card:
                # Any function may use its output's memory again, and the next call starts before this is sent.
                outputs = [None if output is None else output.copy() for output in outputs]
            return outputs, cause

        with self._lease.serving(holder), suppress(Dropped):
            (outputs, cause), began, seconds = self._thread.run(work, stage)
            limit, waited = self._batcher.most, began - arrived
            return Report(
                outputs, cause, batch_limit=limit, faults=self._faults, seconds=seconds, waited=waited
            )
        return Report(dropped=True)

    @property
    def _faults(self) -> dict[str, str]:
        return {name: variant.fault for name, variant in list(self._variants.items()) if variant.fault}

    def _describe(self, job: Job, threads: int, gently: bool) -> WorkerInfo:
        info = self._info = self._info or self._load(job, threads, gently)
        current = replace(
            info.profile,
            fingerprint=self._fingerprint() if self._repeats else None,
            batch_limit=self._batcher.most,
            batch_sizes=self._batcher.sizes,
            faults=self._faults,
        )
        return replace(info, profile=current)

    def _load(self, job: Job, threads: int, gently: bool) -> WorkerInfo:
        gpus = self._placement.gpus  # Ray does not hide the GPUs from an actor that was given none.
        worker_batch = job.policy.worker_batch
        gc.disable()  # Collections would take a fifth of the time of importing torch, and find next to nothing.
        try:
            with throttled() if gently else nullcontext():
                runner = job.source.load(bool(gpus), threads)
        finally:
            gc.enable()
        batcher = self._batcher = Batcher(runner, full=worker_batch)
        self._batchers = {"": batcher} | {
            name: Batcher(task, full=worker_batch) for name, task in getattr(runner, "tasks", {}).items()
        }
        fingerprint = self._fingerprint()
        gc.collect()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        rungs = job.code_for(runner.card).ladder(runner.sample.shape) if runner.card else ()
        if cold := runner.card and slow_at_first(batcher):
            warm_up(batcher, rungs, worker_batch)
        for task in (FEATURES, BOTH) if runner.device == "cuda" else ():
            if task in self._batchers:
                warm_up(self._batchers[task], (), worker_batch)
        measured = profile(batcher, rungs, worker_batch, threads, gpus)
        self._repeats = bool(fingerprint and (again := self._fingerprint()) and again.matches(fingerprint))
        # Last, so that the model's own batches have found their memory.
        self._files: FileRecord = getattr(runner, "files", None) or FileRecord()
        if job.twin:
            self._files.add(job.twin.own.files())
            self._variants[TWIN] = load_twin(job.twin, runner, worker_batch)
        for read, merged in getattr(runner, "merged", dict)().items() if job.merges else ():
            self._variants[read.variant] = Variant(Batcher(merged, full=worker_batch), [read])
        for variant in self._variants.values():
            if variant.batcher:
                if cold and slow_at_first(variant.batcher):
                    warm_up(variant.batcher, variant.reads, worker_batch)
                measured = with_variant(measured, variant.batcher, variant.reads, worker_batch)
        trim()  # What loading has left behind.
        device = f"cuda:{gpus[0]}" if runner.device == "cuda" else runner.device
        refusal = next((variant.fault for variant in self._variants.values() if variant.refusal), None)
        probe = fingerprint if self._repeats else None
        card = runner.card and replace(
            runner.card, assumptions=runner.card.assumptions + (RANDOM,) * (not probe)
        )
        identity = Identity(card, self._files.digest, probe) if card else None
        return WorkerInfo(os.getpid(), device, measured, identity, refusal)

    def _answer_each(
        self, shards: list[Array], tasks: Sequence[str], check: Check
    ) -> tuple[list[Array | None], str | None]:
        outputs: dict[int, Array | None] = {}
        cause = None
        for task in dict.fromkeys(tasks):
            places = [at for at, own in enumerate(tasks) if own == task]
            found, trouble = self._answer([shards[at] for at in places], check, None, task)
            outputs, cause = outputs | dict(zip(places, found, strict=True)), cause or trouble
        return [outputs[at] for at in range(len(shards))], cause

    def _answer(
        self, shards: list[Array], check: Check, staged: Staged | None, task: str = ""
    ) -> tuple[list[Array | None], str | None]:
        outputs, cause = self._attempt(shards, check, staged, task)
        if cause:
            self._fingerprint(check)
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
