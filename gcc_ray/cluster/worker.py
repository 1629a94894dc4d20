"""The actor that holds one replica of the model."""

import gc
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import ray

from gcc_ray.cluster.batching import Batcher, out_of_memory
from gcc_ray.cluster.held_twin import HeldTwin
from gcc_ray.cluster.job import Job
from gcc_ray.cluster.profiling import profile, slow_at_first, with_twin
from gcc_ray.cluster.seats import Seat, take_seat
from gcc_ray.cluster.tenure import Tenure
from gcc_ray.cluster.warming import warm_up
from gcc_ray.codes import Thumbnails, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.codes.twin import TwinRead
from gcc_ray.errors import ModelError, one_line
from gcc_ray.interruption import Check, Dropped
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Fingerprint, Profile, Report


@dataclass(frozen=True)
class Hello:
    pid: int
    device: str
    profile: Profile
    card: ModelCard | None
    twin_refusal: str | None = None


class WorkerActor:
    """Every call names the coordinator that makes it, and only the one that holds the worker is obeyed.

    The methods of the group `aside` answer while the model loads or runs.
    """

    def __init__(self, holder: str, guest_at: Seat | None) -> None:
        self._tenure, self._seat = Tenure(holder), take_seat(guest_at)
        self._hello: Hello | None = None
        self._twin = HeldTwin()

    @ray.method(concurrency_group="aside")
    def seat(self) -> Seat:
        return self._seat

    @ray.method(concurrency_group="aside")
    def claim(self, holder: str, living: Collection[str]) -> Seat | None:
        return self._seat if self._tenure.claim(holder, living) else None

    @ray.method(concurrency_group="aside")
    def release(self, holder: str, for_good: bool) -> bool:
        return self._tenure.release(holder, for_good)

    def load(self, holder: str, job: Job, threads: int) -> Hello:
        """It loads once, however many coordinators come to ask."""
        with self._tenure.serving(holder):
            self._hello = self._hello or self._load(job, threads)
            profile = self._hello.profile
            fingerprint = profile.fingerprint and self._fingerprint()
        return replace(
            self._hello,
            profile=replace(
                profile, fingerprint=fingerprint, batch_limit=self._batcher.most, twin_fault=self._twin.fault
            ),
        )

    def ping(self, holder: str) -> Report:
        with self._tenure.serving(holder):
            return Report()

    def probe(self, holder: str) -> Report:
        with self._tenure.serving(holder), suppress(Dropped):
            fingerprint = self._fingerprint(_stop_if_cancelled)
            return Report(fingerprint=fingerprint if self._repeats else None)
        return Report(dropped=True)

    def run(self, holder: str, shards: list[Array], by_twin: Sequence[bool]) -> Report:
        """Raises if the model is broken. If it fails only on some shards, the others are answered."""
        with self._tenure.serving(holder), suppress(Dropped):
            own, cause = self._run(list(compress(shards, (not twin for twin in by_twin))))
            parts = iter(own), iter(self._twin(list(compress(shards, by_twin)), _stop_if_cancelled))
            outputs = [next(parts[twin]) for twin in by_twin]
            return Report(outputs, cause, batch_limit=self._batcher.most, twin_fault=self._twin.fault)
        return Report(dropped=True)

    def _run(self, shards: list[Array]) -> tuple[list[Array | None], str | None]:
        outputs, cause = self._attempt(shards, _stop_if_cancelled)
        if cause:
            self._fingerprint(_stop_if_cancelled)
            for i in [i for i, output in enumerate(outputs) if output is None]:
                outputs[i] = self._attempt([shards[i]], _stop_if_cancelled)[0][0]
        return outputs, cause

    def _load(self, job: Job, threads: int) -> Hello:
        gpus = self._seat.gpus  # Ray does not hide the GPUs from an actor that was given none.
        runner = self._runner = job.source.load(bool(gpus), threads)
        batcher = self._batcher = Batcher(runner)
        fingerprint = self._fingerprint()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        code = job.code_for(runner.card)
        rungs = code.ladder(runner.sample.shape) if runner.card else ()
        cold = runner.card and (runner.device == "cuda" or slow_at_first(batcher, runner.sample))
        measured = profile(runner, rungs, threads, gpus)
        if cold:
            warm_up(batcher, runner.sample, code, measured.rungs, job.policy.worker_batch)
        self._repeats = bool(fingerprint and (again := self._fingerprint()) and again.matches(fingerprint))
        measured = replace(measured, fingerprint=fingerprint if self._repeats else None)
        # Last, so that the model's own batches have found their memory.
        twin = self._twin
        twin.load(job.twin, runner)
        if twin.runner and twin.batcher:
            measured = with_twin(measured, twin.runner, Thumbnails(2, 3).ladder(runner.sample.shape))
            if cold:
                reads = [rung for rung in measured.rungs if isinstance(rung, TwinRead)]
                warm_up(twin.batcher, runner.sample, Uncoded(1), reads, job.policy.worker_batch)
        device = f"cuda:{gpus[0]}" if runner.device == "cuda" else runner.device
        return Hello(os.getpid(), device, measured, runner.card, twin.fault if twin.refusal else None)

    def _fingerprint(self, check: Check | None = None) -> Fingerprint | None:
        """Raises if the model is broken. A function that is no model has none."""
        [output], cause = self._attempt([self._runner.sample], check)
        if output is None:
            raise ModelError(f"the model fails on its warm-up input: {cause}")
        card = self._runner.card
        return Fingerprint(card.scoring.logits(output), card.tolerance) if card else None

    def _attempt(
        self, shards: Sequence[Array], check: Check | None = None
    ) -> tuple[list[Array | None], str | None]:
        try:
            outputs = [
                output if np.isfinite(output).all() else None for output in self._batcher(shards, check)
            ]
        except Exception as error:
            cause = one_line(error)
        else:
            return outputs, "its output holds NaN or infinity" if any(o is None for o in outputs) else None
        if self._twin.runner and out_of_memory(cause):
            self._twin.evict("the model needs its memory")
            return self._attempt(shards, check)
        return [None] * len(shards), cause


def _stop_if_cancelled() -> None:
    """`ray.cancel` does not stop a call that is running: it only sets this flag."""
    if ray.get_runtime_context().is_canceled():
        raise Dropped
