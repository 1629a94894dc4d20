"""The actor that holds one replica of the model."""

import gc
import os
from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import ray

from gcc_ray.cluster.job import Source
from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Report


@dataclass(frozen=True)
class Hello:
    pid: int
    node: str
    device: str
    warm_up: float
    card: ModelCard | None


class WorkerActor:
    def load(self, source: Source, threads: int) -> Hello:
        # Ray does not hide the GPUs from an actor that was given none.
        gpus = ray.get_gpu_ids()
        self._runner = source.load(bool(gpus), threads)
        self.probe()
        gc.freeze()  # Or each full collection over torch's objects would make a straggler.
        start = perf_counter()
        self.probe()
        warm_up = perf_counter() - start
        device = f"cuda:{gpus[0]}" if self._runner.device == "cuda" else self._runner.device
        return Hello(os.getpid(), ray.get_runtime_context().get_node_id(), device, warm_up, self._runner.card)

    def ping(self) -> Report:
        return Report(())

    def probe(self) -> Report:
        _, cause = self._attempt([self._runner.sample])
        if cause:
            raise ModelError(f"the model fails on its warm-up input: {cause}")
        return Report(())

    def run(self, shards: list[Array]) -> Report:
        """Raises if the model is broken. If it fails only on some shards, the others are answered."""
        outputs, cause = self._attempt(shards)
        if cause:
            self.probe()
            for i in [i for i, output in enumerate(outputs) if output is None]:
                outputs[i] = self._attempt([shards[i]])[0][0]
        return Report(outputs, cause)

    def _attempt(self, shards: Sequence[Array]) -> tuple[list[Array | None], str | None]:
        try:
            outputs = [output if np.isfinite(output).all() else None for output in self._runner(shards)]
        except Exception as error:
            return [None] * len(shards), one_line(error)
        return outputs, "its output holds NaN or infinity" if any(o is None for o in outputs) else None
