"""Published GPUs' timings, and their faults. The emulated workers and the simulator both follow these."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Device:
    """A call takes max(floor, a + b * images) seconds. The floor is the time to launch the model's layers.

    `b` follows the pixels, so a thumbnail counts as part of an image.
    """

    floor: float
    a: float
    b: float

    def seconds(self, images: float) -> float:
        return max(self.floor, self.a + self.b * images)


@dataclass(frozen=True)
class Fault:
    """A `share` of all calls takes `slowdown` times as long. Apart from that, a `neighbour` makes the first
    worker so many times slower, in every other `episode` of so many seconds.
    """

    share: float = 0
    slowdown: float = 10
    neighbour: float = 1
    episode: float = 2

    def factor(self, worker: int, moment: float, draw: float) -> float:
        """`draw` is uniform from 0 to 1."""
        crowded = worker == 0 and int(moment / self.episode) % 2
        return (self.slowdown if draw < self.share else 1) * (self.neighbour if crowded else 1)


# ResNet-50 in eager PyTorch, unless the name says otherwise.
DEVICES = {
    "T4": Device(0.011, 0.0035, 0.00231),
    "T4, mixed precision": Device(0.013, 0.0015, 0.00088),
    "T4, ViT-B/16 at 384": Device(0, 0.001, 0.00825),  # With TensorRT.
    "V100": Device(0.0104, 0.0049, 0.00076),
    "A100": Device(0.0072, 0.0011, 0.0002),
    "A100, ViT-B/16": Device(0.0052, 0.0018, 0.00045),
    "A100, ViT-L/16": Device(0.0099, 0.0029, 0.00453),
}
FAULTS = {"healthy": Fault(), "slow calls": Fault(share=0.02), "neighbour": Fault(neighbour=4)}
