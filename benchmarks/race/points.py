"""A load, and the figures of one contestant's turn under it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, nan
from typing import NamedTuple, Self

import numpy as np

from benchmarks.race.contestants import Answer
from benchmarks.race.load import Exchange
from benchmarks.race.peers.tuning import Tuning
from benchmarks.race.table import Array

# A saturated server's rate is counted after this share of its turn, when its queues have filled.
RAMP = 0.2


@dataclass(frozen=True)
class Load:
    """Poisson arrivals at `rate` a second. Without one, as many requests as the server will take."""

    measure: str
    deadline_ms: float
    rate: float | None = None
    fault: str = "healthy"


class Costs(NamedTuple):
    """What a turn used: the server's CPU seconds, the generator's, and the change in the server's counters."""

    server: float
    generator: float
    counters: dict[str, int]


@dataclass(frozen=True)
class Point:
    """`on_time`, `refused` and `lost` are shares of the `requests`. The refused got any status but 200, and the
    lost none. `exact`, `agreement` and the latencies are of the answers.

    `goodput` is the answers a second that were on time. `cores` is the server's CPU time over the turn's.
    `lag_ms` is the 99th percentile of the generator's delay.
    """

    contestant: str
    tuning: Tuning | None
    load: Load
    round: int
    requests: int
    goodput: float
    on_time: float
    refused: float
    lost: float
    exact: float
    agreement: float
    p50_ms: float
    p99_ms: float
    cpu_ms: float
    cores: float
    generator_cpu_ms: float
    lag_ms: float
    counters: dict[str, int]

    @classmethod
    def of(
        cls,
        turn: tuple[str, Tuning | None, Load, int],
        seconds: float,
        exchanges: Sequence[Exchange],
        read: Callable[[bytes], Answer],
        truths: Array,
        costs: Costs,
    ) -> Self:
        load, count = turn[2], len(exchanges)
        answered = [each for each in exchanges if each.status == 200]
        answers = [read(each.body) for each in answered]
        ms = [1000 * (each.ended - each.due) for each in answered]
        timely = [each.ended for each, took in zip(answered, ms, strict=True) if took <= load.deadline_ms]
        steady = sum(RAMP * seconds < ended <= seconds for ended in timely) / (1 - RAMP)
        return cls(
            *turn,
            requests=count,
            goodput=(len(timely) if load.rate else steady) / seconds,
            on_time=len(timely) / count,
            refused=sum(each.status not in (0, 200) for each in exchanges) / count,
            lost=sum(each.status == 0 for each in exchanges) / count,
            exact=_mean([answer.exact for answer in answers]),
            agreement=_mean([a.best == truths[e.request] for a, e in zip(answers, answered, strict=True)]),
            p50_ms=_percentile(ms, 50),
            p99_ms=_percentile(ms, 99),
            cpu_ms=1000 * costs.server / count,
            cores=costs.server / seconds,
            generator_cpu_ms=1000 * costs.generator / count,
            lag_ms=_percentile([1000 * (each.sent - each.due) for each in exchanges if each.sent < inf], 99),
            counters=costs.counters,
        )

    def __str__(self) -> str:
        offered = f"{self.load.rate:4.0f}/s" if self.load.rate else "  most"
        line = (
            f"{self.contestant:13} {self.load.measure:9} {self.load.fault:10} {offered}: "
            f"on time {self.on_time:6.1%} ({self.goodput:4.0f}/s), refused {self.refused:5.1%}, "
            + f"lost {self.lost:.1%}, "
            * (self.lost > 0)
            + f"exact {self.exact:6.1%}, agree {self.agreement:6.1%}, "
            f"p50 {self.p50_ms:5.1f}, p99 {self.p99_ms:5.1f}, CPU {self.cpu_ms:.2f} ms, {self.cores:.2f} cores "
            f"(generator {self.generator_cpu_ms:.2f}, lag {self.lag_ms:.1f})"
        )
        counters = ", ".join(f"{name} {change}" for name, change in self.counters.items() if change)
        return f"{line}\n{'':14}{counters}" if counters else line


def _mean(values: Sequence[bool]) -> float:
    return float(np.mean(values)) if values else nan


def _percentile(values: Sequence[float], percent: float) -> float:
    return float(np.percentile(values, percent)) if values else nan
