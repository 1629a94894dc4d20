from itertools import count
from time import perf_counter, thread_time

import pytest

from gcc_ray.worker import throttle


@pytest.mark.parametrize("waits, patience, paused", [(0.01, 30, True), (0, 30, False), (0.01, 0, False)])
def test_a_thread_is_paused_only_while_it_competes_for_a_core(monkeypatch, waits, patience, paused):
    clock, pauses, library = count(step=waits), [], throttle.ctypes.PyDLL(None)
    sleep, library.usleep = library.usleep, lambda micros: (pauses.append(micros), sleep(micros))
    monkeypatch.setattr(throttle, "waited_for_a_core", lambda _: next(clock))
    monkeypatch.setattr(throttle, "PATIENCE", patience)
    monkeypatch.setattr(throttle.ctypes, "PyDLL", lambda _: library)
    began, until = perf_counter(), thread_time() + 0.1
    with throttle.throttled():
        while thread_time() < until:
            pass
    assert any(pauses) == paused and perf_counter() - began > 0.09 + sum(pauses[:-1]) / 1e6
