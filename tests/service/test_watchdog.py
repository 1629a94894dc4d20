"""The watchdog of a cell's process. A stopped cell and a starved one are among the faults of the whole service."""

import os
import signal
import subprocess
import sys

import psutil

from benchmarks.servers import ROOT, wait_for
from tests.timeouts import shortened

PROGRAM = """
import asyncio, sys, threading
from gcc_ray.service.watchdog import stay_watched

async def main():
    watched = asyncio.create_task(stay_watched())
    await asyncio.sleep(0)
    while sys.argv[1] == "spins":
        pass
    if sys.argv[1] == "blocks":
        threading.Event().wait()
    await watched

asyncio.run(main())
"""


def test_a_loop_that_blocks_or_spins_is_killed_and_a_sound_one_outlives_its_watchdog():
    environment = os.environ | shortened(FROZEN_AFTER=3)
    sound, *frozen = (
        psutil.Popen(
            [sys.executable, "-c", PROGRAM, kind], cwd=ROOT, env=environment, stderr=subprocess.DEVNULL
        )
        for kind in ("turns", "blocks", "spins")
    )
    try:
        [first] = wait_for(sound.children)
        first.kill()
        assert [process.wait(120) for process in frozen] == [-signal.SIGKILL] * 2
        [second] = wait_for(lambda: [child for child in sound.children() if child != first])
        assert sound.poll() is None
    finally:
        for process in sound, *frozen:
            if process.is_running():
                process.kill()
                process.wait()
    wait_for(lambda: not second.is_running() or second.status() == psutil.STATUS_ZOMBIE)
