"""Keeps a call from queueing work far ahead of the GPU, since queued work cannot be taken back."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gcc_ray.models.runner.interruption import Check, Dropped

# About so many marks are put in the device's queue during one call.
MARKS = 8
# The stretches between marks that stay queued while the caller waits. With one, the device would fall idle
# whenever that one was short, or the caller was slow to wake.
AHEAD = 2


def wait_for_the_device() -> None:
    """Sleeps until the queued work is done."""
    _mark(torch.cuda.current_stream()).synchronize()


def _mark(stream: torch.cuda.Stream) -> torch.cuda.Event:
    """Records an event at the end of the queue.

    It is a blocking one, since waiting for the default kind would spin on a core.
    """
    event = torch.cuda.Event(blocking=True)
    stream.record_event(event)
    return event


@contextmanager
def in_step(check: Check, checks: int) -> Iterator[Check]:
    """Wraps a check so that it first lets the device catch up. `checks` is about how many the call makes."""
    stream, stride, count = torch.cuda.current_stream(), max(checks // MARKS, 1), 0
    marks: deque[torch.cuda.Event] = deque()

    def paced() -> None:
        nonlocal count
        if (count := count + 1) % stride == 0:
            marks.append(_mark(stream))
            if len(marks) > AHEAD:
                marks.popleft().synchronize()
        check()

    try:
        yield paced
    except Dropped:
        wait_for_the_device()  # What is queued counts in this call's time, and not in the next one's.
        raise
