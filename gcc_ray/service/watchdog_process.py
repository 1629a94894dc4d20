"""The watchdog's own program: `python watchdog_process.py PID SECONDS`.

It imports nothing of gcc-ray, so it starts at once and stays small.
"""

import os
import select
import sys
from contextlib import suppress

import psutil

# Seconds between looks at a process that gives no sign of life.
LOOK = 1.0
WANTS_TO_RUN = psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP


def watch(process: psutil.Process, frozen_after: float) -> None:
    """Reads signs of life from standard input until that is closed, and kills the process if they stop.

    It counts its own looks and not the clock, so a pause of the whole machine counts as one look.
    """
    silence = 0.0
    while silence < frozen_after:
        cpu_before = _cpu_seconds(process)
        if select.select([sys.stdin], [], [], LOOK)[0]:
            if not os.read(sys.stdin.fileno(), 4096):
                return
            silence = 0
        elif _wants_to_run(process):  # It is starved, or else it spins.
            silence += min(_cpu_seconds(process) - cpu_before, LOOK)
        else:
            silence += LOOK
    process.kill()
    print(
        f"the cell with pid {process.pid} was frozen for {frozen_after:g} s, and is killed", file=sys.stderr
    )


def _cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def _wants_to_run(process: psutil.Process) -> bool:
    """Whether any thread does, since the event loop may be waiting for a lock that a starved thread holds."""
    for thread in process.threads():
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(thread.id).status() in WANTS_TO_RUN:
                return True
    return False


if __name__ == "__main__":
    with suppress(psutil.NoSuchProcess):
        watch(psutil.Process(int(sys.argv[1])), float(sys.argv[2]))
