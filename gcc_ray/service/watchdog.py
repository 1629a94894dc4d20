"""Kills a cell's process if it is frozen, and spares one that is only slow.

Serve's health check cannot tell them apart, since both are late to answer. The kernel can: a slow process is
waiting for a core. So each cell runs this file as a small process of its own, which listens to its event loop.
"""

import asyncio
import os
import select
import subprocess
import sys
from contextlib import suppress

import psutil

# Seconds between the event loop's signs of life, and between the watchdog's looks at a process that gives none.
BEAT, LOOK = 0.5, 1.0
# Seconds without a sign after which a process is frozen. Time in which it waits for a core or a disk is left out.
FROZEN_AFTER = 10
WANTS_TO_RUN = psutil.STATUS_RUNNING, psutil.STATUS_DISK_SLEEP


async def stay_watched() -> None:
    """Has a watchdog watch this event loop, until the task is cancelled. One that dies is replaced."""
    command = [sys.executable, "-P", __file__, str(os.getpid())]
    while True:
        with subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0) as watchdog:
            assert watchdog.stdin
            os.set_blocking(watchdog.stdin.fileno(), False)
            try:
                with suppress(BrokenPipeError):
                    while True:
                        await asyncio.sleep(BEAT)
                        watchdog.stdin.write(b".")
            finally:
                watchdog.kill()


def watch(process: psutil.Process) -> None:
    """Reads signs of life from standard input until that is closed, and kills the process if they stop.

    It counts its own looks and not the clock, so a pause of the whole machine counts as one look.
    """
    silence = 0.0
    while silence < FROZEN_AFTER:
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
    print(f"the cell with pid {process.pid} was frozen for {FROZEN_AFTER} s, and is killed", file=sys.stderr)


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
        watch(psutil.Process(int(sys.argv[1])))
