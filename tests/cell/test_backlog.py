"""The decoders' queue with the rule for admission, and the cell's margin, on a clock that the tests move."""

import asyncio
from collections import deque
from contextlib import ExitStack
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.cell import backlog
from gcc_ray.cell.backlog import Backlog, Ticket
from gcc_ray.cell.gates import SLICE, Gate, LoopGate
from gcc_ray.cell.gateway import first_copies
from gcc_ray.cell.margin import Margin
from gcc_ray.errors import OverloadedError
from gcc_ray.scheduling import Caller, Request
from tests.scheduling.rig import Rig

# Seconds that a file really takes to decode, which is thrice what its header predicts, and the rig's for a read.
DECODING, READING = 0.006, 0.1


@pytest.fixture
def play(monkeypatch):
    """One decoder before an idle pool. Gives each request's latency, or NaN if it was refused."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(backlog, "monotonic", lambda: clock.now)

    def play(arrivals, deadline, parsing=0):
        rig, decoder, line, latencies, free_at = Rig(4), Backlog(1), deque(), [], 0
        for arrival in arrivals:
            now = arrival + parsing
            while line and line[0][0] <= now:
                clock.now, done, holding = line.popleft()
                decoder.decoded(done)
                holding.close()
            clock.now, ticket = now, Ticket(1, DECODING / 3, arrival + deadline)
            try:
                request = Request((), arrival, arrival + deadline, exact=True)
                rig.scheduler.admission.screen(request, 1, rig.scheduler.code, now, decoder.forecast(ticket))
            except OverloadedError:
                latencies.append(np.nan)
                continue
            free_at, holding = max(free_at, now) + DECODING, ExitStack()
            decoder.add(ticket)
            holding.callback(decoder.remove, ticket)
            line.append((free_at, ticket, holding))
            latencies.append(free_at + READING - arrival)
        return np.array(latencies)

    return play


def poisson(rate, seconds):
    return np.random.default_rng(0).exponential(1 / rate, int(rate * seconds)).cumsum()


@pytest.mark.parametrize("load", [1.5, 10])
def test_in_a_flood_the_decoder_stays_full_and_what_it_takes_is_well_on_time(play, load):
    latencies = play(poisson(load / DECODING, 5), 0.3)
    assert (latencies <= 0.3).sum() > 0.9 * 5 / DECODING and np.nanmedian(latencies) < 0.2


@pytest.mark.parametrize("load, deadline", [(1.5, 60), (0.8, 0.3), (0.5, 0.005)])
def test_nothing_is_refused_that_is_on_time_or_never_could_be(play, load, deadline):
    assert not np.isnan(play(poisson(load / DECODING, 5), deadline)).any()


def test_a_lone_caller_is_never_refused_however_long_its_body_took(play):
    assert not np.isnan(play(np.arange(100.0), 0.15, parsing=0.1)).any()


def test_a_burst_loses_only_what_would_be_late_and_leaves_no_mark(play):
    steady, fitting = list(poisson(0.2 / DECODING, 3)), int((0.3 - READING) / DECODING)
    latencies = play([*steady, *[5] * 2 * fitting, *[7] * (fitting - 2)], 0.3)[len(steady) :]
    first, second = latencies[: 2 * fitting], latencies[2 * fitting :]
    assert (first <= 0.3).sum() >= fitting - 2 and not (first > 0.31).any() and (second <= 0.3).all()


def test_files_without_a_deadline_get_their_share_and_the_dearest_of_them_go_last():
    async def run():
        gate, order = Gate(1), []

        async def decode(name, seconds, due):
            await gate.enter(seconds, due)
            order.append(name)
            gate.leave()

        await gate.enter(1, 0)
        files = [("H", 2, inf), ("b", 0.1, inf), ("b", 0.1, inf), *[("r", 0.11, 1e9)] * 8]
        tasks = [asyncio.create_task(decode(*file)) for file in files]
        await asyncio.sleep(0)
        gate.leave()
        await asyncio.gather(*tasks)
        return "".join(order)

    assert asyncio.run(run()) == "rrrbrrrbrrH"


def test_callers_share_a_gate_by_their_weights_whatever_their_deadlines():
    async def run():
        gate, order = Gate(1), []

        async def decode(caller, due):
            await gate.enter(0.1, due, caller)
            order.append(caller.name)
            gate.leave()

        await gate.enter(1, 0)
        files = [(Caller("u"), 0)] * 30 + [(Caller("B", 3), inf)] * 30
        tasks = [asyncio.create_task(decode(*file)) for file in files]
        await asyncio.sleep(0)
        gate.leave()
        await asyncio.gather(*tasks)
        return order

    assert asyncio.run(run())[:32].count("B") in (23, 24, 25)


def test_another_callers_files_are_in_the_way_only_as_far_as_its_turns_go():
    decoder, flood = Backlog(1), Caller("flood")
    decoder.add(Ticket(1000, 0.01, 0, flood))
    own, other = (decoder.forecast(Ticket(4, 0.01, 1, caller)).wait for caller in (flood, Caller("other")))
    assert (own, other) == pytest.approx((10, 0.04))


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
        steps = [leaver.cancel, gate.leave]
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


def test_slow_answers_of_one_image_say_nothing_of_a_thousand():
    margin = Margin()
    margin.wrote(900, 0.09)
    for _ in range(60):
        margin.wrote(1, 0.004)
    margin.woke(0)
    assert (margin.writing(1), margin.writing(1000)) == pytest.approx((0.004, 0.1))
    assert margin.writing(200) < 0.02


def test_only_files_that_are_the_same_throughout_are_merged():
    file, other, pixels = bytes(5000), b"\0\1" + bytes(4998), np.zeros(3)
    assert first_copies([file, other, bytes(5000), pixels, pixels, b"", b""]) == [0, 1, 0, 3, 4, 5, 5]
