"""The cell's own queue and its margin, on a clock that the tests move."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.errors import OverloadedError
from gcc_ray.service.cell import backlog
from gcc_ray.service.cell.backlog import SLICE, Backlog, Gate, LoopGate, Ticket
from gcc_ray.service.cell.gateway import first_copies
from gcc_ray.service.cell.margin import Margin

# Seconds of the cell for a request that it serves and one that it refuses, and of the workers.
SERVING, REFUSING, READING = 0.001, 0.0001, 0.015


@pytest.fixture
def play(monkeypatch):
    """Gives each request's latency, or NaN if it was refused, and whether the cell was busy by then."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(backlog, "monotonic", lambda: clock.now)

    def play(arrivals, deadline, pause=(0, 0)):
        cell, latencies, busy, ticked = Backlog(), [], [], 0
        for arrival in arrivals:
            clock.now = max(clock.now, arrival)
            clock.now = pause[1] if pause[0] < clock.now < pause[1] else clock.now
            if clock.now > ticked + 0.1:
                cell.tick()
                ticked = clock.now
            ticket = Ticket(arrival, deadline)
            try:
                cell.take(ticket)
            except OverloadedError:
                latencies.append(np.nan)
                clock.now += REFUSING
            else:
                clock.now += READING
                cell.answered(ticket)
                latencies.append(clock.now - arrival)
                clock.now += SERVING - READING
            busy.append(cell.busy)
        return np.array(latencies), np.array(busy)

    return play


def poisson(rate, seconds):
    return np.random.default_rng(0).exponential(1 / rate, int(rate * seconds)).cumsum()


def test_a_flooded_cell_is_busy_before_it_refuses_and_keeps_most_of_its_peak_on_time(play):
    latencies, busy = play([*poisson(1.5 / SERVING, 5), 6], 0.1)
    assert busy.argmax() < np.isnan(latencies).argmax() and not busy[-1]
    assert (latencies <= 0.1).sum() > 0.9 * 5 / SERVING and np.nanmedian(latencies) < 0.05


@pytest.mark.parametrize("deadline", [None, 60])
def test_nothing_is_refused_that_has_no_deadline_or_a_distant_one(play, deadline):
    latencies, busy = play(poisson(1.5 / SERVING, 5), deadline)
    assert busy[-1] and not np.isnan(latencies).any()


def test_a_cell_at_half_of_its_peak_is_not_busy_and_refuses_not_even_a_hopeless_deadline(play):
    latencies, busy = play(poisson(0.5 / SERVING, 5), 0.005)
    assert not busy.any() and not np.isnan(latencies).any()


def test_a_pause_or_a_burst_refuses_only_what_would_be_late(play):
    steady = poisson(0.5 / SERVING, 3)
    assert not np.isnan(play(sorted([*steady, *[1] * 70]), 0.1)[0]).any()
    arrivals = 10 + steady
    refused = arrivals[np.isnan(play(arrivals, 0.1, pause=(11, 11.2))[0])]
    assert 0 < len(refused) < 0.2 * 0.5 / SERVING and refused.max() < 11.2 - 0.05


def test_the_loop_runs_between_slices_and_the_urgent_go_first():
    async def run():
        gate, order = LoopGate(), []

        async def decode(rank):
            await gate.enter(0.6 * SLICE, rank)
            order.append(rank)

        tasks = [asyncio.create_task(decode(rank)) for rank in (9, 8, 7, 6, 5, 4, 3, 2)]
        while not all(task.done() for task in tasks):
            await asyncio.sleep(0)
            order.append("|")
        return "".join(map(str, order)).replace("|", " ").split()

    assert asyncio.run(run()) == ["98", "23", "45", "67"]


@pytest.mark.parametrize("let_in_first", [False, True])
def test_a_caller_who_leaves_the_line_keeps_no_place(let_in_first):
    async def run():
        gate = Gate(1)
        await gate.enter(1, 0)
        leaver, stayer = (asyncio.create_task(gate.enter(1, rank)) for rank in (1, 2))
        await asyncio.sleep(0)
        steps = [leaver.cancel, lambda: gate.leave(1)]
        for step in reversed(steps) if let_in_first else steps:
            step()
        await asyncio.wait([stayer], timeout=10)
        return leaver.cancelled() and stayer.done()

    assert asyncio.run(run())


def test_the_margin_follows_the_loop_and_forgets_one_pause():
    margin = Margin()
    for late in [0.0003] * 30 + [0.5]:
        margin.wrote(4, 0.0002)
        margin.woke(late)
    assert 0.048 < margin.within(0.05, 1) < 0.049 and margin.within(0.05, 100) < 0.045
    for _ in range(10):
        margin.woke(0.008)
    assert 0.04 < margin.within(0.05, 1) < 0.042


@given(st.floats(1e-9, 100), st.floats(0, 100), st.floats(0, 1))
def test_a_longer_deadline_never_leaves_the_workers_less_time(deadline, more, late):
    margin = Margin()
    margin.woke(late)
    assert margin.within(0, 1) == 0 < margin.within(deadline, 1) < deadline
    assert margin.within(deadline, 1) <= margin.within(deadline + more, 1) + 1e-12


def test_only_files_that_are_the_same_throughout_are_merged():
    file, other, pixels = bytes(5000), b"\0\1" + bytes(4998), np.zeros(3)
    assert first_copies([file, other, bytes(5000), pixels, pixels, b"", b""]) == [0, 1, 0, 3, 4, 5, 5]
