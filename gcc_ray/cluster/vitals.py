"""Watches the processes of an embedded Ray. Without them, every call to Ray would block."""

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Event, Thread

import psutil

VITAL = ("gcs_server", "raylet")
# Ray itself gives up on a process that has been frozen for about so many seconds.
LONGEST_FREEZE = 60


@contextmanager
def watching(
    started: Collection[psutil.Process], last_words: Callable[[str], None], home: Path
) -> Iterator[None]:
    """If one dies, this process exits with 1, and leaves neither processes nor its private `home` behind."""
    vitals, done = {process: process.name() for process in started if process.name() in VITAL}, Event()

    def watch() -> None:
        family, frozen = set(started), dict.fromkeys(vitals, 0)
        for second in count():
            if done.wait(1):
                return
            if second % 5 == 0:  # A dead process's children can no longer be found through it.
                family = {process for process in family if process.is_running()} | family_of(started)
            for process, name in vitals.items():
                status = _status(process)
                frozen[process] = frozen[process] + 1 if status == psutil.STATUS_STOPPED else 0
                if status == psutil.STATUS_ZOMBIE or frozen[process] > LONGEST_FREEZE:
                    last_words(
                        f"the embedded Ray's {name} (pid {process.pid}) {'froze' if frozen[process] else 'died'}"
                    )
                    kill(family | family_of(started))
                    shutil.rmtree(home, ignore_errors=True)
                    os._exit(1)

    Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        done.set()


def family_of(processes: Collection[psutil.Process]) -> set[psutil.Process]:
    family = set(processes)
    for process in processes:
        with suppress(psutil.Error):
            family.update(process.children(recursive=True))
    return family


def kill(processes: Collection[psutil.Process]) -> None:
    for process in processes:
        with suppress(psutil.Error):
            process.kill()
    psutil.wait_procs(processes, timeout=3)


def _status(process: psutil.Process) -> str:
    with suppress(psutil.Error):
        return process.status()
    return psutil.STATUS_ZOMBIE
