"""Finds out what listens on a port that the service wants, and says how to stop it."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress

import psutil

# The title that Ray gives a cell's process, with the name of its application.
CELL_TITLE = re.compile(r"ray::ServeReplica:([^:]+):gcc-ray")


def occupant(port: int, address: str | None) -> str:
    """Advice on what holds a port, to append to an error.

    It begins with a semicolon, or is empty if the port is another user's.
    """
    titles = dict(_listeners(port))
    cells = {pid: found[1] for pid, title in titles.items() if (found := CELL_TITLE.match(title))}
    if other := next((pid for pid in titles if pid not in cells), None):
        return f"; {titles[other]} (pid {other}) listens there, so stop it"
    for pid, application in cells.items():
        return (
            f"; a gcc-ray service runs there on a Ray cluster (a cell has pid {pid}), with no `gcc-ray serve` "
            f"left to stop it, so run {stop_command(application, address)}"
        )
    return ""


def stop_command(application: str, address: str | None) -> str:
    program = f"import ray, ray.serve; ray.init({address or 'auto'!r}); ray.serve.delete({application!r})"
    return f'`{sys.executable} -c "{program}"`'


def _listeners(port: int) -> Iterator[tuple[int, str]]:
    """Yields the pid and the title of each process that listens on a port.

    Their arguments are left out, as they may be secret.
    """
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if any(
                c.status == psutil.CONN_LISTEN and c.laddr.port == port for c in process.net_connections()
            ):
                title = next(iter(process.cmdline()), "")
                yield process.pid, title if CELL_TITLE.match(title) else process.name()
