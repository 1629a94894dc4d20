"""What is simulated, and what comes of it: the devices, their faults, the traffic and the service's code."""

from dataclasses import dataclass, replace
from math import inf

from gcc_ray.codes import Code, Mosaic, Thumbnails, Uncoded
from gcc_ray.codes.base import Array
from gcc_ray.scheduling import EXACT
from gcc_ray.tuning.arrivals import Arrivals, even


@dataclass(frozen=True)
class Device:
    """A simulated device.

    A call takes max(floor, a + b * images) seconds. The floor is the time to launch the model's layers. `b` follows
    the pixels, so a thumbnail counts as part of an image.
    """

    floor: float
    a: float
    b: float

    def seconds(self, images: float) -> float:
        return max(self.floor, self.a + self.b * images)


@dataclass(frozen=True)
class Fault:
    """What slows a simulated pool down.

    - `share`: the share of all calls that are slow.
    - `slowdown`: how many times as long those take.
    - `neighbour`: how many times slower the first worker is in every other episode.
    - `episode`: the seconds of an episode.
    - `frozen`: the seconds for which the first worker is frozen at the start of every other episode. Nothing can
      interrupt it meanwhile.
    """

    share: float = 0
    slowdown: float = 10
    neighbour: float = 1
    episode: float = 2
    frozen: float = 0

    def factor(self, worker: int, moment: float, draw: float) -> float:
        """How many times slower a worker's call is at this moment. `draw` is a random number from 0 to 1."""
        crowded = worker == 0 and int(moment / self.episode) % 2
        return (self.slowdown if draw < self.share else 1) * (self.neighbour if crowded else 1)

    def finish(self, worker: int, start: float, seconds: float) -> float:
        """The moment at which a worker has done so many seconds of work, with any time for which it is frozen."""
        end = start + seconds
        if worker == 0 and self.frozen:
            period = 2 * self.episode
            freezes_at = start - (start - self.episode) % period
            while freezes_at < end:
                end += max(freezes_at + self.frozen - max(freezes_at, start), 0)
                freezes_at += period
        return end


@dataclass(frozen=True)
class Transport:
    """What a simulated call costs beside the model's time.

    - `call`: the seconds of the cell's thread, to send it and to take in its report.
    - `message`: the seconds of the way to the worker, and again of the way back.
    """

    call: float
    message: float


# From profiles of the service.
TRANSPORTS = {"direct": Transport(0.0002, 0.00015), "ray": Transport(0.0006, 0.0008)}


@dataclass(frozen=True)
class Scheme:
    """A way to serve, for a simulation to compare.

    - `deadline`: the share of the real deadline that the service is told.
    - `drops`: whether a worker can abandon a call.
    - `read`: the read that the service takes for the exact one.
    """

    code: Code
    hedge_budget: float = 0.1
    deadline: float = 1
    drops: bool = True
    read: str = EXACT


SCHEMES = {
    "mosaic": Scheme(Thumbnails(8, 12)),
    "mosaic, strips": Scheme(Mosaic(8, 12)),
    "--code uncoded": Scheme(Uncoded(8)),
    "hedging": Scheme(Uncoded(8), deadline=inf),
    "uncoded": Scheme(Uncoded(8), 0, inf, drops=False),
}


@dataclass(frozen=True)
class World:
    """The pool, the traffic and the faults of one simulation. Times are seconds.

    - `images`: the images in a request.
    - `load`: the images that are offered, over those that the pool could read one at a time.
    - `deadline`: the deadline, in multiples of the median latency of an idle pool.
    - `jitter`: the sigma of the log-normal noise on a call's time on the device.
    - `overhead`: a factor on each delay outside the model.
    - `noise`: the sigma of the log-normal noise on those delays.
    - `node_size`: the workers on a node.
    - `preemptions_an_hour`: how often a node is pre-empted. Its workers are known to be dead at once.
    - `failures_an_hour`: how often a node fails. Its workers only fall silent.
    - `outage`: the time until such a node is replaced.
    - `lost`: the nodes that fall silent for good, after a third of the run.
    """

    workers: int = 16
    images: int = 8
    load: float = 0.2
    deadline: float = 1.1
    arrivals: Arrivals = even
    device: Device = Device(0, 0, 0.1)
    jitter: float = 0
    fault: Fault = Fault(share=0.02)
    transport: Transport = TRANSPORTS["direct"]
    overhead: float = 1
    noise: float = 0.5
    node_size: int = 1
    preemptions_an_hour: float = 0
    failures_an_hour: float = 0
    outage: float = 20
    lost: int = 0

    @property
    def service(self) -> float:
        return self.device.seconds(1)

    @property
    def rate(self) -> float:
        return self.load * self.workers / self.service / self.images

    def at(self, rate: float) -> "World":
        """A copy of the world with so many requests a second."""
        return replace(self, load=self.load * rate / self.rate)


@dataclass(frozen=True)
class Team:
    """One caller's traffic, at random times.

    - `rate`: its requests a second.
    - `deadline`: its deadline, over the simulation's.
    """

    rate: float
    deadline: float = 1


@dataclass(frozen=True)
class SimulationResult:
    """What came of a simulation.

    - `seconds`: each request's latency, which is infinite if it was refused or failed.
    - `on_time`: the share of requests that met their deadline.
    - `exact`: the share of the answers given that were exact.
    - `agreement`: the share of the answers given that had the exact model's class.
    - `refused`: the share of requests that were refused.
    - `evaluations`: the reads for each image that was offered.
    - `outages`: the number of nodes that were pre-empted or failed.
    """

    seconds: Array
    on_time: float
    exact: float
    agreement: float
    refused: float
    evaluations: float
    outages: int
