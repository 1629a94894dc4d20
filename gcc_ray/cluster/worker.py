"""The actor that holds one replica of the model."""

import gc
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ray

from gcc_ray.cluster.batching import Batcher
from gcc_ray.cluster.job import Job
from gcc_ray.cluster.profiling import profile, slow_at_first
from gcc_ray.cluster.warming import warm_up
from gcc_ray.codes.base import Array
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


class WorkerActor:
    def load(self, job: Job, threads: int) -> Hello:
        # Ray does not hide the GPUs from an actor that was given none.
        gpus = ray.get_gpu_ids()
        runner = self._runner = job.source.load(bool(gpus), threads)
        batcher = self._batcher = Batcher(runner)
        fingerprint = self._fingerprint()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        code = job.code_for(runner.card)
        rungs = code.ladder(runner.sample.shape) if runner.card else ()
        cold = runner.card and (runner.device == "cuda" or slow_at_first(batcher, runner.sample))
        measured = profile(runner, rungs, threads)
        if cold:
            warm_up(batcher, runner.sample, code, measured.rungs, job.policy.worker_batch)
        self._repeats = bool(fingerprint and (again := self._fingerprint()) and again.matches(fingerprint))
        measured = replace(
            measured, fingerprint=fingerprint if self._repeats else None, batch_limit=batcher.most
        )
        device = f"cuda:{gpus[0]}" if runner.device == "cuda" else runner.device
        return Hello(os.getpid(), device, measured, runner.card)

    def ping(self) -> Report:
        return Report()

    def probe(self) -> Report:
        try:
            fingerprint = self._fingerprint(_stop_if_cancelled)
        except Dropped:
            return Report(dropped=True)
        return Report(fingerprint=fingerprint if self._repeats else None)

    def run(self, shards: list[Array]) -> Report:
        """Raises if the model is broken. If it fails only on some shards, the others are answered."""
        try:
            outputs, cause = self._attempt(shards, _stop_if_cancelled)
            if cause:
                self._fingerprint(_stop_if_cancelled)
                for i in [i for i, output in enumerate(outputs) if output is None]:
                    outputs[i] = self._attempt([shards[i]], _stop_if_cancelled)[0][0]
        except Dropped:
            return Report(dropped=True)
        return Report(outputs, cause, batch_limit=self._batcher.most)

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
            return [None] * len(shards), one_line(error)
        return outputs, "its output holds NaN or infinity" if any(o is None for o in outputs) else None


def _stop_if_cancelled() -> None:
    """`ray.cancel` does not stop a call that is running: it only sets this flag."""
    if ray.get_runtime_context().is_canceled():
        raise Dropped
