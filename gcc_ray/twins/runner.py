"""The twin in a worker. Whatever becomes of it, the model runs on."""

import gc
from collections.abc import Sequence
from contextlib import suppress

from gcc_ray.codes.base import Array
from gcc_ray.errors import one_line
from gcc_ray.interruption import Check
from gcc_ray.models.batching import Batcher, Runner, finite, out_of_memory
from gcc_ray.twins.source import TwinOf


class TwinRunner:
    """Once it has a `fault`, it is gone. If that is a `refusal`, the service should not start with it."""

    def __init__(self) -> None:
        self.batcher: Batcher | None = None
        self.fault: str | None = None
        self.refusal = False

    def load(self, source: TwinOf | None, model: Runner) -> None:
        try:
            self.batcher = Batcher(source.load(model)) if source else None
        except Exception as error:
            self.refusal = not out_of_memory(error)
            self.fault = (
                one_line(error) if self.refusal else f"it does not fit beside the model: {one_line(error)}"
            )

    def __call__(self, shards: Sequence[Array], check: Check) -> Sequence[Array | None]:
        """None where it fails."""
        outputs: Sequence[Array | None] = [None] * len(shards)
        if not (shards and self.batcher):
            return outputs
        with suppress(Exception):
            outputs = finite(self.batcher(shards, check))
        if any(output is None for output in outputs):
            try:
                if finite(self.batcher([self.batcher.runner.sample], check))[0] is None:
                    self.evict("its output holds NaN or infinity")
            except Exception as error:
                self.evict(f"it fails: {one_line(error)}")
        return outputs

    def evict(self, fault: str) -> None:
        self.batcher, self.fault = None, fault
        gc.unfreeze()  # Or a twin whose objects refer to each other would keep its memory.
        gc.collect()
        gc.freeze()
