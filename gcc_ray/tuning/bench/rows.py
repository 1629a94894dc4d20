"""What was measured of each way to run a model, and which of them to use."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gcc_ray.codes.base import Read
from gcc_ray.tuning.simulation.world import Device

# Another way must be this much quicker than a plainer one to be worth its flags, since timings are noisy.
CLEAR_GAIN = 1.05
# The same for a smaller batch than the deepest, which a queue would otherwise fill.
CLEAR_BATCH_GAIN = 1.1
# The chance at which a row that agrees less than was asked for may still pass, by the luck of the photos.
RISK = 0.2


@dataclass
class CheapRead:
    """What was measured of a cheap read. Its `cost` is its time over the exact read's."""

    read: Read
    cost: float
    agreement: float
    photos: int


@dataclass(frozen=True)
class Saving:
    """What a request that states an agreement would get.

    - `read`: the name of its first read.
    - `gain`: its throughput over that of exact reads, with the second reads and the audit's samples.
    - `photos`: how many the estimate rests on.
    """

    read: str
    gain: float
    photos: int


@dataclass
class Row:
    """What was measured of one runtime at one precision.

    - `seconds`: the time of a call, by its number of images.
    - `memory`: the peak, in bytes.
    - `photos`: how many its agreement and its accuracy were measured on.
    - `agreement`: with plain float32.
    - `faithful`: whether all of its outputs were float32's but for rounding.
    - `saving`: what a stated agreement would save, if anything.
    - `cause`: why it could not be measured to the end, if it could not.
    - `failed`: whether that was for anything but a lack of time.
    """

    runtime: str
    precision: str
    seconds: dict[int, float] = field(default_factory=dict)
    memory: int = 0
    photos: int = 0
    agreement: float | None = None
    accuracy: float | None = None
    faithful: bool = False
    reads: list[CheapRead] = field(default_factory=list)
    saving: Saving | None = None
    cause: str | None = None
    failed: bool = False

    @property
    def name(self) -> str:
        return f"{self.runtime}, {self.precision}"

    @property
    def batch(self) -> int:
        """The batch size that gives the most images a second."""
        return min(self.seconds, key=lambda size: self.seconds[size] / size)

    @property
    def throughput(self) -> float:
        return self.batch / self.seconds[self.batch] if self.seconds else 0

    @property
    def device(self) -> Device:
        """The row's timings as a simulated device: a floor, and a line through its two deepest useful batches."""
        sizes = sorted(size for size in self.seconds if size <= max(self.batch, 2))[-2:]
        (few, short), (many, long) = ((size, self.seconds[size]) for size in (sizes[0], sizes[-1]))
        each = min(max((long - short) / max(many - few, 1), 0), long / many) or long / many
        return Device(self.seconds[1], long - each * many, each)

    def keeps(self, agreement: float, by_cosine: bool) -> bool:
        """Whether the row has at least this agreement with float32.

        For classes, there must be enough photos to show it.
        """
        from scipy.stats import binom

        if self.agreement is None or self.faithful or by_cosine:
            return self.faithful or (self.agreement or 0) >= agreement
        errors = round((1 - self.agreement) * self.photos)
        return bool(agreement == 0 or binom.cdf(errors, self.photos, 1 - agreement) <= RISK)

    def flags(self, worker_batch: int) -> list[str]:
        flags = []
        if self.runtime != "torch":
            flags += ["--runtime", self.runtime]
        if self.precision != "float32":
            flags += ["--precision", self.precision]
        deepest = max(self.seconds)
        if self.batch < worker_batch and self.throughput > CLEAR_BATCH_GAIN * deepest / self.seconds[deepest]:
            flags += ["--worker-batch", str(self.batch)]
        return flags


def choose(rows: Sequence[Row], agreement: float, by_cosine: bool) -> Row:
    """The fastest row that keeps the agreement. The first is plain float32, and one with fewer flags is preferred."""
    best = rows[0]
    for row in sorted(rows[1:], key=lambda row: (row.precision != "float32", row.runtime != "torch")):
        if row.throughput > CLEAR_GAIN * best.throughput and row.keeps(agreement, by_cosine):
            best = row
    return best
