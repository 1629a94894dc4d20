"""Measures whether this process gets the CPU that it wants."""

import logging
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from threading import get_native_id
from time import monotonic, process_time, thread_time

# The seconds over which the load is averaged.
RECENTLY = 0.3
CORES = sorted(os.sched_getaffinity(0))
# Above this load, a process is short of CPU.
BUSY = 0.85
# The niceness of a process that gives way. It still gets a seventh of a core that a worker wants too.
GIVING_WAY = 10


def waited_for_a_core(thread: int | None = None) -> float:
    """The seconds that a thread has spent ready to run, with no core to run on. By default it is this one."""
    if not _kernel_counts_waits():
        return 0
    statistics = Path(f"/proc/self/task/{thread or get_native_id()}/schedstat").read_text()
    return int(statistics.split()[1]) / 1e9


def give_way() -> None:
    """Lowers this process's priority for good. On Linux each thread has its own."""
    for thread in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError, PermissionError):  # It has ended, or is lower already.
            os.setpriority(os.PRIO_PROCESS, int(thread.name), GIVING_WAY)


@cache
def _kernel_counts_waits() -> bool:
    if Path(f"/proc/self/task/{get_native_id()}/schedstat").exists():
        return True
    logging.getLogger(__name__).warning(
        "/proc has no schedstat for this thread, so time spent waiting for a core is counted as work"
    )
    return False


class CpuGauge:
    """Measures whether a thread or its process is short of CPU.

    The load is the share of the time in which the thread runs or waits for a core, or else the share of all cores
    that its process uses, if that is more.
    """

    def __init__(self) -> None:
        self._load = 0.0
        self._last = _clocks()

    @property
    def busy(self) -> bool:
        return self._load > BUSY

    def update(self) -> None:
        """Takes a reading, in the thread that is measured."""
        clocks = _clocks()
        seconds, *used = (new - old for new, old in zip(clocks, self._last, strict=True))
        self._load += (min(max(used), seconds) - self._load * seconds) / max(seconds, RECENTLY)
        self._last = clocks


def _clocks() -> tuple[float, float, float]:
    return monotonic(), thread_time() + waited_for_a_core(), process_time() / len(CORES)
