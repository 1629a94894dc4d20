import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gcc_ray.cell.rates import BURST, Rates
from gcc_ray.errors import RateLimitedError


def send(rates, rate, images, now):
    """Gives the seconds to wait, which are 0 if the images were taken."""
    try:
        rates.check("a", rate, images, now)
    except RateLimitedError as error:
        return error.retry_after
    rates.spend("a", rate, images, now)
    return 0


@given(st.floats(0.1, 1000), st.lists(st.integers(1, 300), min_size=1, max_size=30))
def test_the_wait_is_just_long_enough_and_the_rate_holds_for_requests_of_any_size(rate, sizes):
    rates, now = Rates(), 0
    for images in sizes:
        if wait := send(rates, rate, images, now):
            assert wait < 1e-6 or send(rates, rate, images, now + 0.99 * wait)
            now += wait
            assert not send(rates, rate, images, now)
    assert sum(sizes[:-1]) <= rate * (now + BURST) + 1e-6


@pytest.mark.parametrize("cells, period", [(2, 0.6), (20, 3)])
@pytest.mark.parametrize("offered", [0.8, 10])
def test_the_rate_is_for_all_processes_together(cells, period, offered):
    processes, rng, taken, heard = [Rates() for _ in range(cells)], np.random.default_rng(0), [], -period
    for now in np.arange(0, 600, 1 / (10 * offered)):
        if now >= heard + period:
            heard = now
            for name, other in enumerate(processes):
                for rates in (rates for rates in processes if rates is not other):
                    for _ in range(2):  # Once for each model.
                        rates.hear(name, dict(other.spent), now)
        taken.append(not send(processes[rng.integers(cells)], 10, 1, now))
    assert all(taken) if offered < 1 else sum(taken) == pytest.approx(6000, rel=0.06)


def test_the_wait_that_one_process_names_is_enough_for_another():
    sender, other = Rates(), Rates()
    other.hear("sender", {}, 100)
    sender.spend("slow", 0.1, 1, 100.2)
    other.hear("sender", sender.spent, 100.25)
    with pytest.raises(RateLimitedError) as refusal:
        other.check("slow", 0.1, 1, 103)
    assert refusal.value.retry_after == pytest.approx(7.25)
    sender.check("slow", 0.1, 1, 103 + refusal.value.retry_after)
