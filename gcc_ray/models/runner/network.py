"""What every PyTorch model needs to run on a device, whatever its outputs are."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from math import inf

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.inspection.consistency import Run, check_repeats, depends_on_the_batch
from gcc_ray.models.runner.base import Halved, Runner
from gcc_ray.models.runner.batching import finite
from gcc_ray.models.runner.devices import number_type, suits_channels_last, tolerance
from gcc_ray.models.runner.half import Half, Weights, cpu_has_bfloat16, half_types, name_of
from gcc_ray.models.runner.hooks import Watching, choose_watch
from gcc_ray.models.runner.inputs import CudaInputs, HostInputs
from gcc_ray.models.runner.interruption import CURRENT_CHECK, Check
from gcc_ray.models.runner.output_choice import OutputChoice
from gcc_ray.models.runner.pacing import in_step
from gcc_ray.models.runner.traits import traits_of

ONE_AT_A_TIME = "its answers depend on the batch, so it reads one image at a time"


class NetworkRunner(Runner):
    """Feeds a network, checks that its answers repeat, lets its calls be dropped, and runs it in half precision.

    - `module`, `dtype`: the network, which is on the device already, and its number type.
    - `choice`: picks the scores out of what the module returns, if the model gives scores or vectors.
    """

    card: ModelCard
    choice: OutputChoice | None = None
    _tolerance: float

    def __init__(
        self,
        module: torch.nn.Module,
        preprocessing: Preprocessing,
        device: str,
        precision: str,
        channels_last: bool,
    ) -> None:
        self.module, self.device, self.dtype = module, device, number_type(device, precision)
        self._eager, self._one_at_a_time, self._watching = module, False, Watching()
        self._channels_last = channels_last and suits_channels_last(
            module, preprocessing.shape, device, self.dtype
        )
        if self._channels_last:
            module.to(memory_format=torch.channels_last)
        self._feed(preprocessing)

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        """Runs the model on some shards. `check` is called a few times on the way, if the model allows it."""
        return self.stage(shards)(check)

    def halved(self, on_cpu: bool, room: int) -> Halved | None:
        if self.dtype != torch.float32 or traits_of(self._eager).onnx:
            return None
        if on_cpu and not cpu_has_bfloat16():
            raise ModelError("this processor has no bfloat16 instructions")
        for dtype in half_types(self.device):
            half, other = Half(self._eager, self.choice, self.device, dtype), copy(self)
            other.module, other._watching = half, Watching()
            other.card = replace(self.card, tolerance=tolerance(self.device, name_of(dtype)))
            other._feed(self.card.preprocessing)
            for weights in Weights if 0 < half.copy_bytes <= room else [Weights.AUTOCAST]:
                try:
                    half.use(weights)
                    gap = self.gap(other, [self.sample])
                except Exception as error:  # The model may make float32 tensors of its own, for example.
                    cause = f"it fails in {name_of(dtype)}: {one_line(error)}"
                    continue
                if gap <= other.card.tolerance:
                    return Halved(other, name_of(dtype), weights.value, half.release)
                cause = f"in {name_of(dtype)} it overflows, or its outputs are far from float32's"
        raise ModelError(cause)

    def gap(self, other: Runner, images: Sequence[Array]) -> float:
        """The largest difference of another runner's logits from this one's, over the largest of those."""
        outputs = [run(images) for run in (other, self)]
        if any(output is None for output in finite(outputs[0])):
            return inf
        theirs, own = (np.array(list(map(self.card.output.fingerprint, each))) for each in outputs)
        return float(np.abs(theirs - own).max() / max(np.abs(own).max(), 1))

    def _inspect(self, run: Run, first: Array) -> None:
        """Refuses a random model, and runs one whose answers depend on the batch an image at a time."""
        if not self._one_at_a_time and depends_on_the_batch(run, self.sample, first, self._tolerance):
            self._one_at_a_time = True
        # After the batches, so that a model which remembers earlier images is refused too.
        check_repeats(run, self.sample, first, self._tolerance, traits_of(self.module).operations)

    def _note(self, note: str) -> None:
        self.card = replace(self.card, notes=(*self.card.notes, note))

    def _feed(self, preprocessing: Preprocessing) -> None:
        """Chooses how batches reach the module."""
        traits = traits_of(self.module)
        self.few_shapes, self.single_launch = traits.few_shapes, traits.single_launch
        self._queued = self.device != "cpu" and not traits.onnx
        last = self._channels_last and not traits.onnx
        self._inputs = (
            CudaInputs(preprocessing, last, self.device) if self._queued else HostInputs(preprocessing, last)
        )

    def allow_drops(self) -> None:
        if self.single_launch:
            self._watching = Watching()
            return
        wait = torch.cuda.synchronize if self._queued else lambda: None
        self._watching = choose_watch(self.module, lambda: self([self.sample]), wait)
        if self._watching.failure and not self._watching.checks:
            self._note(
                f"its calls cannot be dropped, since a check between layers fails: {self._watching.failure}"
            )

    @contextmanager
    def _checked(self, check: Check) -> Iterator[None]:
        with in_step(check, self._watching.checks) if self._queued else nullcontext(check) as paced:
            token = CURRENT_CHECK.set(check)
            try:
                with self._watching.watch(lambda *_: paced()):
                    yield
            finally:
                CURRENT_CHECK.reset(token)
