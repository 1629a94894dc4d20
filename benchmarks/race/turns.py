"""Gives the contestants their turns. Those that wait are stopped, since even an idle server takes CPU."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from signal import SIGCONT, SIGSTOP
from tempfile import TemporaryDirectory
from time import process_time, sleep

import numpy as np

from benchmarks.devices import FAULTS
from benchmarks.race.contestants import PEERS, Contestant, Ours, cpu_seconds
from benchmarks.race.emulation import Setting, set_fault
from benchmarks.race.load import MOST_CONNECTIONS, Exchange, Generator, poisson
from benchmarks.race.peers.tuning import Tuning, best
from benchmarks.race.points import Costs, Load, Point
from benchmarks.race.workload import Workload
from gcc_ray.tuning.simulation.world import Fault

# Seconds for a server to catch up on its timers after it was stopped, and to end its own work before it is.
SETTLE = 0.15
# Seconds of load that do not count: before a server's first turn, and before each later one.
FIRST_WARM_UP, WARM_UP = 2, 0.5
# Callers for each worker at saturation: enough for a batch of 32 on the device, and another behind it.
CALLERS = 64


class Turns(ExitStack):
    """A server starts for its first turn, and lasts until the block ends. A peer has one for each tuning.

    `changes` are fields of `Tuning`, in place of the peers' best. So many `callers` saturate a server.
    """

    def __init__(
        self,
        setting: Setting,
        workload: Workload,
        seconds: float,
        changes: Mapping[str, int],
        callers: int = 0,
    ) -> None:
        super().__init__()
        self._setting, self._workload, self._seconds, self._changes = setting, workload, seconds, changes
        self._servers: dict[tuple[str, Tuning | None], Contestant] = {}
        self._awake: Contestant | None = None
        self._callers = callers or min(CALLERS * setting.workers, MOST_CONNECTIONS)

    def take(self, name: str, load: Load, round: int) -> Point:
        tuning = None
        if name in PEERS:
            tuning = replace(best(name, load.measure, load.rate, self._setting), **self._changes)
        warm_up = WARM_UP if (name, tuning) in self._servers else FIRST_WARM_UP
        server = self._wake(name, tuning)
        requests = [server.request(file, load.deadline_ms) for file in self._workload.files]
        # Every contestant gets the same arrivals in a round.
        seed = [self._setting.seed, round, int(load.rate or 0)]
        with Generator(server.port, requests, CALLERS) as generator:
            set_fault(server.folder, Fault())
            self._offer(generator, load, warm_up, seed)
            before, cpu, own = server.counters(), cpu_seconds(server), process_time()
            set_fault(server.folder, FAULTS[load.fault])
            exchanges = self._offer(generator, load, self._seconds, seed)
            own, cpu = process_time() - own, cpu_seconds(server) - cpu
        set_fault(server.folder, Fault())
        costs = Costs(cpu, own, {name: after - before[name] for name, after in server.counters().items()})
        truths = self._workload.table.truths
        return Point.of((name, tuning, load, round), self._seconds, exchanges, server.answer, truths, costs)

    def _offer(self, generator: Generator, load: Load, seconds: float, seed: list[int]) -> list[Exchange]:
        if load.rate:
            return generator.open_loop(poisson(load.rate, seconds, np.random.default_rng(seed)))
        return generator.closed_loop(self._callers, seconds)

    def _wake(self, name: str, tuning: Tuning | None) -> Contestant:
        server = self._servers.get((name, tuning))
        if self._awake and self._awake is not server:
            sleep(SETTLE)
            self._awake.signal_all(SIGSTOP)
        if not server:
            server = self._servers[name, tuning] = self._start(name, tuning)
        elif server is not self._awake:
            server.signal_all(SIGCONT)
            sleep(SETTLE)
        self._awake = server
        server.wait_until_ready()
        return server

    def _start(self, name: str, tuning: Tuning | None) -> Contestant:
        folder, workers = Path(self.enter_context(TemporaryDirectory())), self._setting.workers
        self._setting.install(folder, self._workload.table)
        server: Contestant
        if tuning:
            kind, our_reader = PEERS[name]
            server = kind(tuning, folder, workers, our_reader)
        else:
            server = Ours(name, folder, workers)
        self.enter_context(server)
        self.callback(server.signal_all, SIGCONT)
        return server
