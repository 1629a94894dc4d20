"""Has a cell's process killed if it is frozen, and spared if it is only slow.

Serve's health check cannot tell them apart, since both are late to answer. The kernel can: a slow process is
waiting for a core. So each cell starts a small process of its own, which listens to its event loop.
"""

import asyncio
import os
import subprocess
import sys
from contextlib import suppress

from gcc_ray.service import watchdog_process
from gcc_ray.timeouts import adjustable

# Seconds between the event loop's signs of life.
BEAT = 0.5
# Seconds without a sign after which a process is frozen. Time in which it waits for a core or a disk is left out.
FROZEN_AFTER = adjustable("FROZEN_AFTER", 10)


async def stay_watched() -> None:
    """Has a watchdog watch this event loop, until the task is cancelled. One that dies is replaced."""
    command = [sys.executable, "-P", watchdog_process.__file__, str(os.getpid()), str(FROZEN_AFTER)]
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
