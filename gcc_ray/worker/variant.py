"""A variant of the model in a worker, such as its twin. Whatever becomes of it, the model runs on."""

import gc
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from gcc_ray.codes.base import Array, Read
from gcc_ray.errors import one_line
from gcc_ray.models.runner.base import Runner, Staged
from gcc_ray.models.runner.batching import Batcher, finite, out_of_memory
from gcc_ray.models.runner.interruption import Check
from gcc_ray.twins.reads import twin_reads
from gcc_ray.twins.source import TwinOf


@dataclass
class Variant:
    """Runs one variant of the model, until it fails.

    - `batcher`: runs it, and is None once it has failed.
    - `reads`: the reads that it makes.
    - `fault`: why it is out of use, if it is.
    - `refusal`: whether that fault should stop the service from starting.
    """

    batcher: Batcher | None = None
    reads: Sequence[Read] = ()
    fault: str | None = None
    refusal: bool = False

    def __call__(
        self, shards: Sequence[Array], check: Check, staged: Staged | None = None
    ) -> Sequence[Array | None]:
        """Gives an output for each shard, or None where it fails."""
        outputs: Sequence[Array | None] = [None] * len(shards)
        if not (shards and self.batcher):
            return outputs
        self.batcher.regrow()
        # The sample below shows whether the variant is at fault, or only these shards.
        with suppress(Exception):
            outputs = finite(staged(check) if staged else self.batcher(shards, check))
        if any(output is None for output in outputs):
            try:
                if finite(self.batcher([self.batcher.runner.sample], check))[0] is None:
                    self.evict("its output holds NaN or infinity")
            except Exception as error:
                self.evict(f"it fails: {one_line(error)}")
        return outputs

    def evict(self, fault: str) -> None:
        self.batcher, self.fault = None, fault
        gc.unfreeze()  # Or a variant whose objects refer to each other would keep its memory.
        gc.collect()
        gc.freeze()


def load_twin(source: TwinOf, model: Runner, worker_batch: int = 32) -> Variant:
    try:
        return Variant(Batcher(source.load(model), full=worker_batch), twin_reads(model.sample.shape))
    except Exception as error:
        if out_of_memory(error):
            return Variant(fault=f"it does not fit beside the model: {one_line(error)}")
        return Variant(fault=one_line(error), refusal=True)
