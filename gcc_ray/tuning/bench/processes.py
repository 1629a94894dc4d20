"""Runs each row in a process of its own, so that a crash or a lack of memory costs only that row.

Run as a program, this is that process.
"""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import cast

from gcc_ray.errors import one_line
from gcc_ray.ray_runtime.environments import MODEL_ENVIRONMENT
from gcc_ray.tuning.bench.reference import RowTask
from gcc_ray.tuning.bench.rows import Row


def measured(task: RowTask, row: Row, limit: float | None) -> Row:
    """Measures a row in a new process, as far as that gets within a `limit` of seconds."""
    file, log = task.folder / "row", task.folder / "log"
    file.write_bytes(pickle.dumps((task, row)))
    environment = os.environ | MODEL_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with log.open("wb") as output:
        # A group of its own, so that the compilers that it starts end with it.
        child = subprocess.Popen(
            [sys.executable, "-m", __name__, file],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=environment,
            process_group=0,
        )
    try:
        status: int | None = child.wait(limit)
    except subprocess.TimeoutExpired:
        status = None
    finally:
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
    row = cast(Row, pickle.loads(file.read_bytes())[1])
    if status is None:
        row.cause = f"it was stopped after {limit:.0f} s; a higher --time-limit-s gives it longer"
    elif status:
        row.failed = True
        last = log.read_text(errors="replace").strip().rpartition("\n")[2][:200]
        how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited with {status}"
        row.cause = f"its process {how}"
        if status == -signal.SIGKILL:
            row.cause += ", as it is when memory runs out"
        elif last:
            row.cause += f": {last}"
    return row


def _measure(file: Path) -> None:
    from gcc_ray.tuning.bench.measuring import measure

    task, row = pickle.loads(file.read_bytes())

    def save() -> None:
        file.with_suffix(".new").write_bytes(pickle.dumps((task, row)))
        file.with_suffix(".new").replace(file)

    try:
        for _ in measure(task, row):
            save()
    except Exception as error:
        row.cause, row.failed = one_line(error), True
        save()


if __name__ == "__main__":
    _measure(Path(sys.argv[1]))
