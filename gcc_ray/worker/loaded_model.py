"""A model that a worker has loaded and timed, and the calls that run on it."""

import gc
import os
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import TEXT
from gcc_ray.models.runner.base import Runner, Staged
from gcc_ray.models.runner.batching import Batcher, finite, out_of_memory
from gcc_ray.models.runner.interruption import Check
from gcc_ray.outputs.answer import failure_in
from gcc_ray.ray_runtime.memory import trim
from gcc_ray.scheduling import Fingerprint, Profile, Report
from gcc_ray.twins.reads import TWIN
from gcc_ray.worker.cheap_reads import CheapReads
from gcc_ray.worker.identity import Identity
from gcc_ray.worker.job import Job
from gcc_ray.worker.profiling import QUICK, Host, profile
from gcc_ray.worker.throttle import throttled
from gcc_ray.worker.variant import Variant
from gcc_ray.worker.warm_up import Timing, slow_at_first, timed, warm_up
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

    - `info`: what was measured when it was loaded.
    """

    def __init__(self, job: Job, host: Host, gently: bool = False) -> None:
        self._variants: dict[str, Variant] = {}
        self.info = self._load(job, host, gently)

    @property
    def runner(self) -> Runner:
        return self._batcher.runner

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
        batcher = variant.batcher if (variant := self._variant(work.rung)) else self._batcher
        if not (inputs and batcher) or any(work.tasks):
            return Prepared(inputs, None)
        return Prepared(inputs, batcher.stage(inputs))

    def run(self, work: Work, prepared: Prepared, check: Check) -> Report:
        """Runs a call. Raises if the model is broken, and answers the other shards if it fails only on some."""
        if work.probe:
            return Report(fingerprint=self._fingerprint(check))
        for batcher in self._batchers.values():
            batcher.regrow()
        if variant := self._variant(work.rung):
            outputs, cause = variant(prepared.inputs, check, prepared.staged), None
        elif any(work.tasks):
            outputs, cause = self._answer_each(work.shards, work.tasks, check)
        else:
            outputs, cause = self._answer(prepared.inputs, check, prepared.staged)
        if work.questions:
            outputs = [self._answered(work, at, output) for at, output in enumerate(outputs)]
        if not self.runner.card:
            # Any function may use its output's memory again, and the next call starts before this is sent.
            outputs = [None if output is None else output.copy() for output in outputs]
        return Report(outputs, cause, batch_limit=self._batcher.most, faults=self._faults)

    def _answered(self, work: Work, at: int, output: Array | None) -> Array | None:
        """What is asked of one shard's named outputs. If that fails after a cheap read, the image is read exactly."""
        if output is None or not work.questions or at not in work.questions:
            return output
        answer = self._batchers[work.tasks[at]].runner.answer(output, work.shards[at], work.questions[at])
        return None if work.rung and failure_in(answer) else answer

    def _variant(self, read: Read | None) -> Variant | None:
        """The variant that makes a read. One that this worker lacks fails on every input."""
        return self._variants.get(read.variant, Variant()) if read and read.variant else None

    @property
    def _faults(self) -> dict[str, str]:
        return {name: variant.fault for name, variant in list(self._variants.items()) if variant.fault}

    def _load(self, job: Job, host: Host, gently: bool) -> WorkerInfo:
        worker_batch = job.policy.worker_batch
        gc.disable()  # Collections would take a fifth of the time of importing torch, and find next to nothing.
        try:
            with throttled() if gently else nullcontext():
                runner = job.source.load(bool(host.gpus), host.threads)
        except ModelError as error:
            raise ModelError(job.as_named(str(error))) from error
        finally:
            gc.enable()
        job.check(runner.card)
        batcher = self._batcher = Batcher(runner, full=worker_batch)
        self._batchers = {"": batcher} | {
            name: Batcher(task, full=worker_batch) for name, task in runner.tasks.items()
        }
        fingerprint = self._fingerprint()
        gc.collect()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        self._warm_up(worker_batch)
        one = timed(lambda: runner([runner.sample]))
        reads = CheapReads(batcher, profile(batcher, one, worker_batch, host), worker_batch)
        if runner.card:  # Last, so that the model's own batches have found their memory.
            self._add_cheap_reads(reads, job, one, host)
        trim()  # What loading has left behind.
        device = f"cuda:{host.gpus[0]}" if runner.device == "cuda" else runner.device
        refusal = next(
            (job.as_named(each.fault or "") for each in self._variants.values() if each.refusal), None
        )
        identity = None
        if runner.card and fingerprint:
            notes = dict.fromkeys(map(job.as_named, [*runner.card.notes, *batcher.notes, *reads.notes]))
            identity = Identity(replace(runner.card, notes=tuple(notes)), fingerprint)
        return WorkerInfo(os.getpid(), device, reads.profile, identity, refusal)

    def _warm_up(self, worker_batch: int) -> None:
        """Runs each shape of batch once, if the model is slow on a new one."""
        runner = self.runner
        if runner.card and not runner.card.one_at_a_time and slow_at_first(self._batcher):
            warm_up(self._batcher, (), worker_batch)
        for task in runner.tasks:
            if runner.device == "cuda" and task != TEXT:  # A text tower has warmed itself up.
                warm_up(self._batchers[task], (), worker_batch)

    def _add_cheap_reads(self, reads: CheapReads, job: Job, one: Timing, host: Host) -> None:
        runner = self.runner
        if job.twin:
            reads.add_twin(job.twin)
        thumbnails = job.code_for(runner.card).ladder(runner.sample.shape)
        # Under a container's limit, a model on the CPU may also spend most of a call without a core.
        on_cpu = not host.gpus and (one.on_cpu or one.cpu > QUICK)
        free_bytes = host.free_bytes(runner.device == "cuda")
        if not (job.any_read and reads.add_half(thumbnails, on_cpu, free_bytes)):
            reads.add_thumbnails(thumbnails)
            if job.any_read:
                reads.add_merged()
        self._variants = reads.variants
        for batcher in self._batchers.values():
            batcher.make_room = reads.make_room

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
        runner = self.runner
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
