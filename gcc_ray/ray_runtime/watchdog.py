"""Watches the processes of an embedded Ray. Without them, every call to Ray would block."""

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Event, Thread

import psutil

from gcc_ray.display import logs
from gcc_ray.ray_runtime.folder import keep_logs

CRITICAL = ("gcs_server", "raylet")
# Seconds between listings of Ray's processes. A dead process's children can no longer be found through it.
LIST_EVERY = 5
# Ray itself gives up on a process that has been frozen for about so many seconds.
LONGEST_FREEZE = 60


@contextmanager
def watching(
    started: Collection[psutil.Process], on_fatal_error: Callable[[str], None] | None, folder: Path
) -> Iterator[None]:
    """Watches Ray's processes for the length of the block.

    If one dies, Ray's logs are kept. With `on_fatal_error`, this process then exits with 1, and leaves neither
    processes nor Ray's folder behind.
    """
    import ray

    critical = {process: process.name() for process in started if process.name() in CRITICAL}
    done = Event()

    def cause(process: psutil.Process, fate: str) -> str:
        return f"the embedded Ray's {critical[process]} (pid {process.pid}) {fate}; {keep_logs(folder)}"

    def watch(on_fatal_error: Callable[[str], None]) -> None:
        family, frozen = set(started), dict.fromkeys(critical, 0)
        for second in count():
            if done.wait(1):
                return
            if second % LIST_EVERY == 0:
                family = {process for process in family if process.is_running()} | family_of(started)
            for process in critical:
                status = _status(process)
                frozen[process] = frozen[process] + 1 if status == psutil.STATUS_STOPPED else 0
                if status == psutil.STATUS_ZOMBIE or frozen[process] > LONGEST_FREEZE:
                    on_fatal_error(cause(process, "froze" if frozen[process] else "died"))
                    kill(family | family_of(started))
                    shutil.rmtree(folder, ignore_errors=True)
                    os._exit(1)

    watcher = Thread(target=watch, args=[on_fatal_error], daemon=True)
    if on_fatal_error:
        watcher.start()
    try:
        yield
    finally:
        done.set()
        if on_fatal_error:
            watcher.join()
        dead = [process for process in critical if _status(process) == psutil.STATUS_ZOMBIE]
        if dead and ray.is_initialized():  # Otherwise the program has shut it down itself.
            (on_fatal_error or _log)(cause(dead[0], "died"))


def family_of(processes: Collection[psutil.Process]) -> set[psutil.Process]:
    """These processes and all their descendants."""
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
    """A process's status. One that has gone counts as a zombie."""
    with suppress(psutil.Error):
        return process.status()
    return psutil.STATUS_ZOMBIE


def _log(cause: str) -> None:
    logs.LogEvent("error", "ray_died", cause).write("text")
