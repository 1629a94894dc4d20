import os
import signal

import numpy as np
import psutil
import pytest

from benchmarks.servers import wait_for
from gcc_ray import GCC, LCC, CodedPool, Mosaic, Uncoded, coded_map
from gcc_ray.errors import ConfigError, InputFailedError
from gcc_ray.ray_runtime.startup import ray_runtime


@pytest.fixture(scope="module")
def ray():
    before, home = set(psutil.Process().children(recursive=True)), os.environ["HOME"]
    with ray_runtime():
        yield
    assert set(psutil.Process().children(recursive=True)) <= before and os.environ["HOME"] == home


def test_a_frozen_call_is_recovered_by_its_deadline(ray):
    sweep = np.linspace(0, 0.2, 3)

    def wave(x):
        if x == sweep[1]:
            signal.raise_signal(signal.SIGSTOP)  # After `os.kill`, this thread could still send its answer.
        return [np.sin(x), np.cos(x)]

    code = GCC(3, 4, "systematic")
    result = coded_map(wave, sweep, code, deadline_ms=1000, workers=4, hedge_budget=0, timeout_s=120)
    np.testing.assert_allclose(result.values, np.c_[np.sin(sweep), np.cos(sweep)], atol=5e-3)
    assert result.exact.tolist() == [True, False, True]


def test_a_polynomial_under_lcc(ray):
    inputs = np.random.default_rng(0).normal(size=(7, 2, 2))
    result = coded_map(lambda x: x @ x, inputs, LCC(5, 12, degree=2), workers=1)
    np.testing.assert_allclose(result.values, inputs @ inputs, atol=1e-9)


def test_a_pool_keeps_its_workers_from_map_to_map_and_shows_its_progress(ray, capsys):
    with CodedPool(lambda x: [1 / int(x), os.getpid()], Uncoded(3), workers=1) as pool:
        first = pool.map([1, 2]).values
        with pytest.raises(InputFailedError):
            pool.map([0])
        assert pool.map([4, 5, 8], progress=True).values.tolist() == [
            [x, first[0, 1]] for x in (0.25, 0.2, 0.125)
        ]
    assert "3/3" in capsys.readouterr().err
    wait_for(lambda: not psutil.pid_exists(int(first[0, 1])))


def test_an_input_that_the_function_fails_on_is_named(ray):
    with pytest.raises(InputFailedError, match=r"input 2: .*ZeroDivisionError"):
        coded_map(lambda x: 1 / int(x), [1, 2, 0], Uncoded(3), workers=1)


@pytest.mark.parametrize("inputs, code", [([], GCC(2, 3)), ([1, np.nan], GCC(2, 3)), ([1, 2], Mosaic(2, 3))])
def test_inputs_are_checked_before_ray_starts(inputs, code):
    with pytest.raises(ConfigError):
        coded_map(abs, inputs, code)


def test_a_call_that_is_cancelled_before_it_is_sent_holds_up_no_later_one(ray):
    import ray

    from gcc_ray.cluster.actors import Actor
    from gcc_ray.worker.work import Work

    worker = Actor.remote("me", None)
    ray.get(worker.run.remote("me", Work()))
    for _ in range(300):
        ray.cancel(worker.run.remote("me", Work()), recursive=False)
        assert ray.get(worker.run.remote("me", Work()), timeout=20).outputs == ()
    ray.kill(worker)
