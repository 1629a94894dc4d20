"""Whether this process gets the CPU that it wants."""

import os
from contextlib import suppress
from pathlib import Path
from time import monotonic, process_time, thread_time

# The seconds over which the load is averaged.
RECENTLY = 0.3
CORES = sorted(os.sched_getaffinity(0))


def waited_for_a_core() -> float:
    """The seconds that this thread has spent ready to run, with no core to run on."""
    with suppress(OSError, IndexError):
        return int(Path("/proc/thread-self/schedstat").read_text().split()[1]) / 1e9
    return 0


class CpuGauge:
    """Measures how short of CPU a thread and its process are.

    The `load` is the share of the time in which the thread runs or waits for a core, or else the share of all
    cores that its process uses, if that is more. It is slow to show a burst, so the owner also counts its other
    threads' short `tasks`, whether they run or wait.
    """

    def __init__(self) -> None:
        self.load, self.tasks = 0.0, 0
        self._last = self._clocks()

    @property
    def contended(self) -> bool:
        """Whether the tasks want every core but the thread's own."""
        return self.tasks >= max(len(CORES) - 1, 1)

    def update(self) -> None:
        """Takes a reading, in the thread that is measured."""
        clocks = self._clocks()
        seconds, *used = (new - old for new, old in zip(clocks, self._last, strict=True))
        self.load += (min(max(used), seconds) - self.load * seconds) / max(seconds, RECENTLY)
        self._last = clocks

    def _clocks(self) -> tuple[float, float, float]:
        return monotonic(), thread_time() + waited_for_a_core(), process_time() / len(CORES)
