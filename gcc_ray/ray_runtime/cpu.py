"""Measures whether this process gets the CPU that it wants."""

import os
from contextlib import suppress
from pathlib import Path
from threading import get_native_id
from time import monotonic, process_time, thread_time

# The seconds over which the load is averaged.
RECENTLY = 0.3
CORES = sorted(os.sched_getaffinity(0))
SPARE_CORES = max(len(CORES) - 1, 1)
# The CPU is full if tasks outnumber the spare cores for this share of the time. A lone caller's never do.
CROWDED = 0.3


def waited_for_a_core(thread: int | None = None) -> float:
    """The seconds that a thread has spent ready to run, with no core to run on. By default it is this one."""
    with suppress(OSError, IndexError):
        return (
            int(Path(f"/proc/self/task/{thread or get_native_id()}/schedstat").read_text().split()[1]) / 1e9
        )
    return 0


class CpuGauge:
    """Measures how short of CPU a thread and its process are.

    The `load` is the share of the time in which the thread runs or waits for a core, or else the share of all
    cores that its process uses, if that is more. The owner also counts its other threads' short `tasks`, whether
    they run or wait. Those show a burst at once, and the load is 1 while they often outnumber the spare cores.
    """

    def __init__(self) -> None:
        self.load, self.tasks = 0.0, 0
        self._used = self._crowded = 0.0  # Shares of the recent time.
        self._crowded_for, self._counted_at = 0.0, monotonic()
        self._last = self._clocks()

    @property
    def contended(self) -> bool:
        """Whether the tasks want every core but the thread's own."""
        return self.tasks >= SPARE_CORES

    def count(self, tasks: int) -> None:
        """Adds tasks that have begun, or takes away those that have ended."""
        now = monotonic()
        self._crowded_for += (now - self._counted_at) * (self.tasks > SPARE_CORES)
        self.tasks, self._counted_at = self.tasks + tasks, now

    def update(self) -> None:
        """Takes a reading, in the thread that is measured."""
        clocks = self._clocks()
        seconds, crowded, *used = (new - old for new, old in zip(clocks, self._last, strict=True))
        self._used += (min(max(used), seconds) - self._used * seconds) / max(seconds, RECENTLY)
        self._crowded += (crowded - self._crowded * seconds) / max(seconds, 2 * RECENTLY)
        self.load, self._last = 1 if self._crowded > CROWDED else self._used, clocks

    def _clocks(self) -> tuple[float, float, float, float]:
        self.count(0)
        return (
            monotonic(),
            self._crowded_for,
            thread_time() + waited_for_a_core(),
            process_time() / len(CORES),
        )
