"""What a worker measures of its model and its hardware before it takes work."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from time import perf_counter, process_time
from typing import NamedTuple

import ray

from gcc_ray.cluster.job import Runner
from gcc_ray.codes.base import Array, Rung
from gcc_ray.codes.twin import TwinRead
from gcc_ray.interruption import reaction
from gcc_ray.scheduling import EXACT, Hardware, Profile
from gcc_ray.scheduling.timing import JITTER

# The batch whose time, beside one input's, gives a and b.
BATCH = 3
# With a longer mean wait than this share of a call, a drop would hardly shorten it.
UNINTERRUPTIBLE = 0.4
# A first call is slow if it takes this many times as long as the second, and so many seconds more.
COLD = 1.5, 0.03

Run = Callable[[Sequence[Array]], object]
Size = tuple[str, int]  # The name of a read, and how many inputs a call holds.


class Timing(NamedTuple):
    seconds: float
    cores: float


def profile(runner: Runner, rungs: Sequence[Rung], threads: int, gpus: Sequence[str]) -> Profile:
    """A function that is no model may be slow, and has neither batches nor layers: it is run once."""
    one = _timed(runner, [runner.sample])
    seconds, prompt = {(EXACT, 1): one.seconds}, None
    if runner.card:
        calls = {(EXACT, 1): [runner.sample], (EXACT, BATCH): [runner.sample] * BATCH}
        calls |= {(rung.name, 1): [rung(runner.sample)] for rung in rungs}
        seconds, prompt = _times(runner, calls, seconds), _reaction(runner)
    return Profile(
        node := ray.get_runtime_context().get_node_id(),
        _hardware(node, gpus, min(one.cores, threads)),
        seconds,
        [rung for rung in rungs if (rung.name, 1) in seconds],
        prompt,
    )


def with_twin(profile: Profile, twin: Runner, thumbnails: Sequence[Rung]) -> Profile:
    rungs = [TwinRead(), *map(TwinRead, thumbnails)]
    seconds = _times(twin, {(rung.name, 1): [rung(twin.sample)] for rung in rungs}, profile.seconds)
    taken = [rung for rung in rungs if (rung.name, 1) in seconds]
    return replace(profile, seconds=seconds, rungs=[*profile.rungs, *taken], twin_reaction=_reaction(twin))


def _times(
    runner: Run, calls: Mapping[Size, Sequence[Array]], known: Mapping[Size, float]
) -> dict[Size, float]:
    seconds = dict(known)
    for call, shards in calls.items():
        # A size that the model refuses is no rung. The first call at a new shape is slow.
        with suppress(Exception):
            seconds[call] = min(
                seconds.get(call) or _timed(runner, shards).seconds, _timed(runner, shards).seconds
            )
    return seconds


def _reaction(runner: Runner) -> float | None:
    prompt = min(reaction(lambda check: runner([runner.sample], check)) for _ in range(2))
    return prompt if prompt < UNINTERRUPTIBLE else None


def slow_at_first(run: Run, sample: Array) -> bool:
    """Whether new shapes are slow. Two are tried, since the machine may pause during one."""
    with suppress(Exception):
        pairs = ([_timed(run, [sample] * count).seconds for _ in range(2)] for count in (2, BATCH))
        return all(first > COLD[0] * second + COLD[1] for first, second in pairs)
    return False


def _hardware(node: str, gpus: Sequence[str], cores_used: float) -> Hardware:
    """Its GPU, or else its node's cores, of which a model that waits for something else uses few."""
    if gpus:
        return Hardware(f"{node} GPU {gpus[0]}", overlaps=True)
    declared = next(entry["Resources"].get("CPU", 1) for entry in ray.nodes() if entry["NodeID"] == node)
    cores = min(declared, len(os.sched_getaffinity(0)))
    return Hardware(node, max(1, int(cores / max(cores_used, 0.001) + 0.4)))


def _timed(runner: Run, shards: Sequence[Array]) -> Timing:
    """As it would be with the cores to itself: other workers are loading meanwhile."""
    start, cpu, waited = perf_counter(), process_time(), _waited()
    runner(shards)
    seconds = max(perf_counter() - start - (_waited() - waited), 1e-6)
    return Timing(seconds, (process_time() - cpu) / (seconds + JITTER))


def _waited() -> float:
    """The seconds that this thread has spent waiting for a core."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return 0
