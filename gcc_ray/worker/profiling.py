"""What a worker measures of its model and its hardware before it takes work.

A call of n images takes `max(floor, a + b * n)`, and the times here are the fewest that give those.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import ray

from gcc_ray.codes.base import Read
from gcc_ray.errors import one_line
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.models.runner.interruption import UNINTERRUPTIBLE, reaction
from gcc_ray.scheduling import EXACT, Hardware, Profile
from gcc_ray.worker.warm_up import timed

# A model that takes more seconds than this for one image is timed sparingly, or it would be slow to start.
QUICK = 0.02
# A call lies clearly above the floor if it takes this many times as long as one image's.
CLEAR = 1.3
# The CPU does a call's work if it is in use for this share of the call.
ON_THE_CPU = 0.8
# A call on a device is timed again if it has waited for a core for this share of its time.
DISTURBED = 0.2
# The most times that such a call is timed in all.
MOST_TRIES = 5

Times = dict[tuple[str, int], float]  # By the name of a read, and how many images a call holds.


def profile(
    batcher: Batcher, rungs: Sequence[Read], worker_batch: int, threads: int, gpus: Sequence[str]
) -> Profile:
    """Measures a worker's times and hardware.

    A function that is no model may be slow, and has neither batches nor layers, so it is run once.
    """
    runner = batcher.runner
    one = timed(lambda: runner([runner.sample]))
    seconds = (
        model_times(batcher, rungs, worker_batch, one.seconds) if runner.card else {(EXACT, 1): one.seconds}
    )
    return Profile(
        node := ray.get_runtime_context().get_node_id(),
        _hardware(node, gpus, min(one.cores, threads)),
        seconds,
        [rung for rung in rungs if (rung.name, 1) in seconds],
        _reaction(runner) if runner.card and not runner.single_launch else None,
        has_floor=not runner.single_launch,
    )


def model_times(batcher: Batcher, rungs: Sequence[Read], worker_batch: int, first: float) -> Times:
    """Times the model's reads and batches. `first` is a time for one image that is known already."""
    quick = first < QUICK
    one = _seconds(batcher, None, 1, tries=2) if quick else min(first, _seconds(batcher, None, 1, tries=1))
    seconds, above_floor, count = {(EXACT, 1): one}, 0, 1
    while above_floor < 2 and count < (deepest := _deepest(batcher, worker_batch)):
        count = min(2 * count if quick or count > 1 else 3, deepest)
        try:
            taken = _seconds(batcher, None, count)
        except Exception as error:  # The model is the user's own code.
            batcher.notes.append(f"a batch of {count} images fails: {one_line(error)}")
            break
        if count > _deepest(batcher, worker_batch):  # It has just run in parts.
            continue
        seconds[EXACT, count] = taken
        if taken > CLEAR * one:
            above_floor += 1
            if (
                not quick and count <= 3
            ):  # A slow model that shows no floor has none, so one image is on its line.
                break
    small = _read_times(batcher, rungs, 1)
    # The smallest thumbnail has under a fifth of the pixels, so only a floor keeps it above half of the time.
    if min(small.values(), default=0) > one / 2 and (quick or count > 3):
        small |= _read_times(batcher, rungs, worker_batch)
    return seconds | small


def with_variant(profile: Profile, other: Batcher, reads: Sequence[Read], worker_batch: int) -> Profile:
    """A profile with the reads of one variant added.

    On a device that gains from batches, each is timed in a full one too. A slow model without a floor is timed on
    one image alone. Two noisy points close together would give a wild slope.
    """
    seconds = _read_times(other, reads, 1, tries=3)
    taken = [read for read in reads if (read.name, 1) in seconds]
    quick = profile.seconds[EXACT, 1] < QUICK
    if quick or max(count for read, count in profile.seconds if read == EXACT) > 3:
        seconds = _read_times(other, taken, worker_batch, tries=2 if quick else 1) | seconds
    return replace(
        profile,
        seconds={**profile.seconds, **seconds},
        rungs=[*profile.rungs, *taken],
        variant_reactions={**profile.variant_reactions, reads[0].variant: _reaction(other.runner)},
    )


def _deepest(batcher: Batcher, wanted: int) -> int:
    return min(wanted, batcher.most or wanted)


def _read_times(batcher: Batcher, rungs: Sequence[Read], count: int, tries: int = 2) -> Times:
    """Times each read in a batch of so many. A read that fails is left out."""
    seconds, failures = {}, {}
    for rung in rungs:
        try:
            taken = _seconds(batcher, rung, count := _deepest(batcher, count), tries)
            while count > _deepest(batcher, count):  # It has just run in parts.
                taken = _seconds(batcher, rung, count := _deepest(batcher, count), tries)
        except Exception as error:
            failures[rung.name] = one_line(error)
        else:
            seconds[rung.name, count] = taken
    if failures and count == 1:  # A read that fails only in a batch is still used.
        batcher.notes.append(f"the reads {', '.join(failures)} are not used: {next(iter(failures.values()))}")
    return seconds


def _seconds(batcher: Batcher, rung: Read | None, count: int, tries: int = 2) -> float:
    """Times a batch, with the making of each thumbnail. The best try counts, since the first at a new shape is slow."""
    sample = batcher.runner.sample

    def call() -> None:
        batcher([rung(sample) if rung else sample for _ in range(count)])

    timings = [timed(call) for _ in range(tries)]
    if all(timing.cpu > ON_THE_CPU * timing.seconds for timing in timings):
        return min(timing.seconds for timing in timings)
    # A device works on while its process waits for a core, so that wait cannot be taken off.
    while (best := min(timings)).waited > DISTURBED * best.elapsed and len(timings) < MOST_TRIES:
        timings.append(timed(call))
    return best.elapsed


def _reaction(runner: Runner) -> float | None:
    """How soon a call can be dropped, as a share of its time, or None if it cannot.

    It tries again before giving up, since a pause of the machine looks like a long layer.
    """
    tries = (reaction(partial(runner, [runner.sample])) for _ in range(2))
    return next((prompt for prompt in tries if prompt < UNINTERRUPTIBLE), None)


def _hardware(node: str, gpus: Sequence[str], cores_used: float) -> Hardware:
    """The hardware that a worker competes for: its GPU, or else its node's cores.

    A model that mostly waits uses few of those.
    """
    if gpus:
        return Hardware(f"{node} GPU {gpus[0]}", overlaps=True)
    declared = next(entry["Resources"].get("CPU", 1) for entry in ray.nodes() if entry["NodeID"] == node)
    cores = min(declared, len(os.sched_getaffinity(0)))
    return Hardware(node, max(1, int(cores / max(cores_used, 0.001) + 0.4)))
