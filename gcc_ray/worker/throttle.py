"""Has a worker that is starting use only the CPU that serving leaves.

A lower priority would do that too, but a process may not take its priority back, and beside other people's busy
programs it would then never start.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread, get_native_id
from time import monotonic

from gcc_ray.ray_runtime.cpu import waited_for_a_core
from gcc_ray.timeouts import adjustable

# Seconds for which the thread runs between two looks at it.
SLICE = 0.01
# Seconds for which it is paused at most, since a pause holds up the process's other threads too.
LONGEST_PAUSE = 0.05
# It is paused for this many times as long as it has just waited for a core.
BACK_OFF = 8
# Seconds after which it runs freely, since the pool needs its worker.
PATIENCE = adjustable("THROTTLE_PATIENCE", 30)


@contextmanager
def throttled() -> Iterator[None]:
    """Pauses this thread's Python code whenever it has had to compete for a core."""
    thread, done, until = get_native_id(), Event(), monotonic() + PATIENCE
    sleep_holding_the_gil = ctypes.PyDLL(None).usleep

    def throttle() -> None:
        waited = waited_for_a_core(thread)
        while not done.wait(SLICE) and monotonic() < until:
            pause = min(BACK_OFF * (waited_for_a_core(thread) - waited), LONGEST_PAUSE)
            waited = waited_for_a_core(thread)
            sleep_holding_the_gil(int(1e6 * pause))

    Thread(target=throttle, name="throttle", daemon=True).start()
    try:
        yield
    finally:
        done.set()
