"""Times a call, and has a device meet every shape of batch before the first request does."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from time import perf_counter, process_time
from typing import NamedTuple

from gcc_ray.codes.base import Read
from gcc_ray.models.runner.batching import Batcher, few_sizes
from gcc_ray.ray_runtime.cpu import waited_for_a_core

# Seconds for which a worker's cores rest between two calls, while the messages travel.
BETWEEN_CALLS = 0.005
# A first call counts as slow if it takes this many times as long as the second.
COLD_FACTOR = 1.5
# It must take so many seconds more on top of that, or noise would make a quick model's look slow.
COLD_SECONDS = 0.03
# The CPU does a call's work if it is in use for this share of the call.
ON_THE_CPU = 0.8


class Timing(NamedTuple):
    """The seconds that a call took.

    - `elapsed`: on the clock.
    - `cpu`: of its process's CPU.
    - `waited`: of waiting for a core.
    """

    elapsed: float
    cpu: float
    waited: float

    @property
    def seconds(self) -> float:
        """The time that a call on the CPU would take if no other worker were loading meanwhile."""
        return max(self.elapsed - self.waited, 1e-6)

    @property
    def on_cpu(self) -> bool:
        return self.cpu > ON_THE_CPU * self.seconds

    @property
    def cores(self) -> float:
        return self.cpu / (self.seconds + BETWEEN_CALLS)


def timed(call: Callable[[], object]) -> Timing:
    waited, cpu, start = waited_for_a_core(), process_time(), perf_counter()
    call()
    return Timing(perf_counter() - start, process_time() - cpu, waited_for_a_core() - waited)


def slow_at_first(batcher: Batcher) -> bool:
    """Whether the first batch of a new shape is slow. Two shapes are tried, since the machine may pause during one."""
    if batcher.runner.device == "cuda":
        return True
    for count in 2, 3:
        call = partial(batcher, [batcher.runner.sample] * count)
        try:
            first, second = timed(call).seconds, timed(call).seconds
        except Exception:  # It takes no batch, which the profile finds and notes.
            return False
        if first <= COLD_FACTOR * second + COLD_SECONDS:
            return False
    return True


def warm_up(batcher: Batcher, rungs: Sequence[Read], worker_batch: int) -> None:
    """Has the batcher pad to a few sizes from now on, and runs each of them with each read.

    The deepest go first, and find the limit of memory.
    """
    card, sample = batcher.runner.card, batcher.runner.sample
    if card and card.one_at_a_time:
        return  # The device only ever meets single images, so padding would only waste it.
    largest = min(worker_batch, batcher.most or worker_batch)
    batcher.sizes = few_sizes(largest, fewer=batcher.runner.few_shapes)
    for image in {image.shape: image for image in [sample, *(rung(sample) for rung in rungs)]}.values():
        for size in reversed(batcher.sizes):
            with suppress(Exception):  # A real call would meet the same, and is dealt with then.
                if size in batcher.sizes:
                    batcher([image] * size)
