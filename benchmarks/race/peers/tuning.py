"""The peers' settings for each load."""

import argparse
import json
from dataclasses import dataclass
from math import ceil

from benchmarks.race.emulation import Setting

# The most images in a call, for us too. At 64, Triton was slower and mosec gained 1%.
DEEPEST = 32
# Up to this share of the rate that batches within the floor can carry, they are on time more often than deeper ones.
SHALLOW = 0.6
# From this share of the rate that the devices can carry, a limit on the queue has more requests on time than none.
NEARLY_FULL = 0.65


@dataclass(frozen=True)
class Tuning:
    """`decoders` are processes ahead of the devices'. With none, each device's process decodes for itself.

    A device's call has at most `batch` images, and waits `delay_ms` for them. A decoder's has `decode_batch`.
    A request is refused after `timeout_ms`, or if `queue` others are waiting, where these are not 0.
    """

    decoders: int
    decode_batch: int = 8
    batch: int = DEEPEST
    delay_ms: int = 0
    timeout_ms: int = 0
    queue: int = 0


def best(peer: str, measure: str, rate: float | None, setting: Setting) -> Tuning:
    """Each is the best of those that were tried at that load, on four T4s and two cores.

    The trials had 0 to 3 decoders, batches of 1 to 64, delays of 0 to 20 ms, and timeouts against queue limits.
    `--peers` repeats one. Batches are given by their call's time, so that they carry over to other devices.
    """
    device, triton = setting.model.device, peer.startswith("Triton")

    def within(seconds: float) -> int:
        return max(
            images for images in range(1, DEEPEST + 1) if images == 1 or device.seconds(images) <= seconds
        )

    # A second decoder only adds switches between processes, unless there is resizing to do.
    resizing = not setting.sized
    decoders = ceil(setting.workers / 4) * (2 if resizing else 1)
    free = within(device.floor)
    if measure == "light":
        # A stage of decoders costs a millisecond, and so does mosec's shortest wait for a batch.
        return Tuning(decoders=0, batch=free if triton else 1)
    if measure == "saturated":
        # Without decoders, either peer takes less CPU and answers fewer requests.
        return Tuning(decoders)
    capacity = setting.workers * DEEPEST / device.seconds(DEEPEST)
    if measure == "overload" or (rate or 0) >= NEARLY_FULL * capacity:
        # Triton did best with a timeout. mosec still runs a request that has timed out, and needs a short queue.
        if triton:
            return Tuning(decoders, batch=within(0.032), timeout_ms=30)
        if measure == "overload":
            return Tuning(decoders * resizing, batch=within(0.05), queue=32)
        return Tuning(decoders * resizing, batch=within(0.032), queue=24)
    shallow = (rate or 0) <= SHALLOW * setting.workers * free / device.seconds(free)
    if not device.floor:
        # Nothing is gained by waiting. mosec's shortest wait between stages costs more than an idle device does.
        return Tuning(0, batch=1) if shallow and not triton else Tuning(decoders, batch=within(0.022))
    if shallow:
        # No call is longer than the floor, so even a worker that is four times slower is just on time.
        return Tuning(decoders * resizing, batch=free, delay_ms=2)
    # A short delay keeps a device from leaving with one image, when three take no longer.
    return Tuning(decoders, decode_batch=8 if triton else 1, batch=within(0.022), delay_ms=1)


def from_command_line() -> tuple[Tuning, int]:
    """In a peer's server: its tuning, which comes as JSON, and its port."""
    parser = argparse.ArgumentParser()
    parser.add_argument("tuning", type=json.loads)
    parser.add_argument("--port", type=int, required=True)
    args = parser.parse_args()
    return Tuning(**args.tuning), args.port
