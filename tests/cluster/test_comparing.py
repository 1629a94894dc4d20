import asyncio
import operator
import pickle
from threading import Event

import numpy as np

from gcc_ray.cluster.comparing import MOST_WAITING, Comparer
from gcc_ray.outputs import Classes
from gcc_ray.outputs.answer import Judge
from gcc_ray.outputs.named import Named
from gcc_ray.scheduling import Audit


class Stuck(Classes):
    quick = False
    freed = Event()

    def agreement(self, recovered, exact):
        assert self.freed.wait(60)
        return 1.0


class Broken(Judge):
    quick = False

    def agreement(self, recovered, exact):
        raise ZeroDivisionError


def test_a_comparison_that_hangs_holds_up_neither_the_loop_nor_more_than_a_few_samples():
    async def run():
        fault = asyncio.get_running_loop().create_future()
        comparer, scores = Comparer(print, fault.set_result), np.array([0.9, 0.1])
        slow, quick = (Audit(kind, compare=comparer) for kind in (Stuck(), Classes()))
        for _ in range(2 * MOST_WAITING):
            slow.observe("half", scores, scores)
            quick.observe("half", scores, scores)
        await asyncio.sleep(0)
        assert (slow.samples["half"], quick.samples["half"]) == (0, 2 * MOST_WAITING)
        Stuck.freed.set()
        while slow.samples["half"] < MOST_WAITING:
            await asyncio.sleep(0.01)
        comparer(Broken(), scores, scores, print)
        assert isinstance(await fault, ZeroDivisionError) and slow.samples["half"] == MOST_WAITING
        comparer.close()

    asyncio.run(run())


def test_a_models_compare_that_fails_counts_as_no_agreement_and_is_logged_once():
    async def run():
        log, agreements = [], asyncio.Queue()
        comparer, kind = (
            Comparer(log.append, log.append),
            Named((), comparison=pickle.dumps(operator.truediv)),
        )
        for one, other in (b"1", b"0"), (b"1", b"2"), (b"2", b"1"):
            comparer(
                kind, np.frombuffer(one, np.uint8), np.frombuffer(other, np.uint8), agreements.put_nowait
            )
        assert [await agreements.get() for _ in range(3)] == [0, 0.5, 0]
        [event] = log
        assert event.event == "compare_failed" and "ZeroDivisionError" in event.message
        comparer.close()

    asyncio.run(run())
