"""What a worker measures of its model and its hardware before it takes work.

A call of n images takes `max(floor, a + b * n)`, and the times here are the fewest that give those.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from gcc_ray.codes.base import Read
from gcc_ray.errors import one_line
from gcc_ray.models.runner.base import Runner
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.models.runner.interruption import UNINTERRUPTIBLE, reaction
from gcc_ray.scheduling import EXACT, Hardware, Profile
from gcc_ray.worker.warm_up import Timing, timed

# A model that takes more seconds than this for one image is timed sparingly, or it would be slow to start.
QUICK = 0.02
# A call lies clearly above the floor if it takes this many times as long as one image's.
CLEAR = 1.3
# A call on a device is timed again if it has waited for a core for this share of its time.
DISTURBED = 0.2
# The most times that such a call is timed in all.
MOST_TRIES = 5

Times = dict[tuple[str, int], float]  # By the name of a read, and how many images a call holds.


@dataclass(frozen=True)
class Host:
    """Where a worker runs.

    - `node`: the node's id.
    - `cores`: the node's cores, which its workers share.
    - `gpus`, `threads`: what the worker itself may use.
    - `free_bytes`: gives the memory that is free now, on its GPU if that is asked for, or else on its node.
    """

    node: str
    cores: float
    gpus: Sequence[str]
    threads: int
    free_bytes: Callable[[bool], int]

    def hardware(self, cores_used: float) -> Hardware:
        """The hardware that a worker competes for: its GPU, or else its node's cores.

        A model that mostly waits uses few of those.
        """
        if self.gpus:
            return Hardware(f"{self.node} GPU {self.gpus[0]}", overlaps=True)
        used = max(min(cores_used, self.threads), 0.001)
        return Hardware(self.node, max(1, int(self.cores / used + 0.4)))


def profile(batcher: Batcher, one: Timing, worker_batch: int, host: Host) -> Profile:
    """Measures a worker's exact reads. `one` is a timing of one image.

    A function that is no model may be slow, and has neither batches nor layers, so it is not run again.
    """
    runner = batcher.runner
    return Profile(
        host.node,
        host.hardware(one.cores),
        exact_times(batcher, worker_batch, one.seconds) if runner.card else {(EXACT, 1): one.seconds},
        reaction=_reaction(runner) if runner.card and not runner.single_launch else None,
        has_floor=not runner.single_launch,
    )


def exact_times(batcher: Batcher, worker_batch: int, first: float) -> Times:
    """Times the model's batches. `first` is a time for one image that is known already."""
    quick = first < QUICK
    one = (
        seconds_of(batcher, None, 1, tries=2) if quick else min(first, seconds_of(batcher, None, 1, tries=1))
    )
    seconds, above_floor, count = {(EXACT, 1): one}, 0, 1
    while above_floor < 2 and count < (most := _fitting(batcher, worker_batch)):
        count = min(2 * count if quick or count > 1 else 3, most)
        try:
            taken = seconds_of(batcher, None, count)
        except Exception as error:  # The model is the user's own code.
            batcher.notes.append(f"a batch of {count} images fails: {one_line(error)}")
            break
        if count > _fitting(batcher, worker_batch):  # It has just run in parts.
            continue
        seconds[EXACT, count] = taken
        if taken > CLEAR * one:
            above_floor += 1
            # A slow model that shows no floor has none, so one image is on its line.
            if not quick and count <= 3:
                break
    return seconds


def deepest(profile: Profile) -> int:
    """The deepest batch in which exact reads were timed."""
    return max(count for read, count in profile.seconds if read == EXACT)


def gains_from_batches(profile: Profile) -> bool:
    """Whether other reads are worth timing in a full batch.

    A slow model without a floor is timed on one image alone. Two noisy points close together would give a wild slope.
    """
    return profile.seconds[EXACT, 1] < QUICK or deepest(profile) > 3


def thumbnail_times(batcher: Batcher, rungs: Sequence[Read], profile: Profile, worker_batch: int) -> Times:
    seconds = _read_times(batcher, rungs, 1)
    # The smallest thumbnail has under a fifth of the pixels, so only a floor keeps it above half of the time.
    if min(seconds.values(), default=0) > profile.seconds[EXACT, 1] / 2 and gains_from_batches(profile):
        seconds |= _read_times(batcher, rungs, worker_batch)
    return seconds


def variant_times(batcher: Batcher, reads: Sequence[Read], depth: int) -> Times:
    """Times the reads of one variant, on one image and in a batch of that depth."""
    seconds = _read_times(batcher, reads, 1, tries=3)
    if depth > 1:
        working = [read for read in reads if (read.name, 1) in seconds]
        seconds = _read_times(batcher, working, depth) | seconds
    return seconds


def with_reads(profile: Profile, batcher: Batcher, reads: Sequence[Read], seconds: Times) -> Profile:
    """A profile with some reads added, which are all made by one batcher."""
    names, reactions = {read.name for read in reads}, dict(profile.variant_reactions)
    if reads and reads[0].variant and reads[0].variant not in reactions:
        reactions[reads[0].variant] = _reaction(batcher.runner)
    return replace(
        profile,
        seconds={**profile.seconds, **{call: taken for call, taken in seconds.items() if call[0] in names}},
        rungs=[*profile.rungs, *reads],
        variant_reactions=reactions,
    )


def _fitting(batcher: Batcher, wanted: int) -> int:
    return min(wanted, batcher.most or wanted)


def _read_times(batcher: Batcher, rungs: Sequence[Read], count: int, tries: int = 2) -> Times:
    """Times each read in a batch of so many. A read that fails is left out."""
    seconds, failures = {}, {}
    for rung in rungs:
        try:
            taken = seconds_of(batcher, rung, count := _fitting(batcher, count), tries)
            while count > _fitting(batcher, count):  # It has just run in parts.
                taken = seconds_of(batcher, rung, count := _fitting(batcher, count), tries)
        except Exception as error:
            failures[rung.name] = one_line(error)
        else:
            seconds[rung.name, count] = taken
    if failures and count == 1:  # A read that fails only in a batch is still used.
        batcher.notes.append(f"the reads {', '.join(failures)} are not used: {next(iter(failures.values()))}")
    return seconds


def seconds_of(batcher: Batcher, rung: Read | None, count: int, tries: int = 2) -> float:
    """Times a batch, with the making of each thumbnail. The best try counts, since the first at a new shape is slow."""
    sample = batcher.runner.sample

    def call() -> None:
        batcher([rung(sample) if rung else sample for _ in range(count)])

    timings = [timed(call) for _ in range(tries)]
    if all(timing.on_cpu for timing in timings):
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
