"""Runs a PyTorch model of any kind on a device."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import replace
from math import inf

import numpy as np
import torch

from gcc_ray.codes.base import Array, Read, VariantRead
from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.inspection.consistency import check_repeats, depends_on_the_batch
from gcc_ray.models.inspection.probes import picture
from gcc_ray.models.runner.base import Halved, Runner, Staged
from gcc_ray.models.runner.batching import finite
from gcc_ray.models.runner.devices import first_failure, number_type, suits_channels_last, tolerance
from gcc_ray.models.runner.half import Half, Weights, cpu_has_bfloat16, half_types, name_of
from gcc_ray.models.runner.hooks import Watching, choose_watch
from gcc_ray.models.runner.inputs import Batch, CudaInputs, HostInputs
from gcc_ray.models.runner.interruption import CURRENT_CHECK, Check
from gcc_ray.models.runner.merging import Merged, TransformerLayout, layout_of
from gcc_ray.models.runner.pacing import in_step, wait_for_the_device
from gcc_ray.models.runner.readout import Readout
from gcc_ray.models.runner.traits import traits_of
from gcc_ray.outputs.answer import Question

ONE_AT_A_TIME = "its answers depend on the batch, so it reads one image at a time"


class ModelRunner(Runner):
    """A network on one device: pixels from 0 to 255 in, one output for each image out.

    An image (c, h, w) gives one output, and a stack of images (m, c, h, w) gives m of them.
    It is made by a function in `models/kinds/`, which also says in its `card` what the model gives.

    - `module`, `dtype`: the network, and its number type.
    - `readout`: makes the outputs of what that returns.
    - `first`: the output that it gave for the sample when it was loaded.
    - `sizes`: the (height, width) of each image that it takes, unless it reads whole photos.
    - `one_at_a_time`: whether it reads each image alone.
    """

    card: ModelCard
    tasks: dict[str, Runner]

    def __init__(
        self,
        module: torch.nn.Module,
        preprocessing: Preprocessing,
        readout: Readout,
        device: str = "cpu",
        precision: str = "float32",
        channels_last: bool = False,
    ) -> None:
        self.device, self.dtype, self.readout = device, number_type(device, precision), readout
        self.module = self._eager = module.eval().to(device, self.dtype)
        self.sample, self.sizes, self.tasks = picture(*preprocessing.shape), {tuple(preprocessing.size)}, {}
        # Photos of several shapes could only share a batch with padding, which changes the answers.
        self._whole = self.one_at_a_time = preprocessing.fit == "whole"
        if self._whole:
            torch.backends.cudnn.benchmark = False  # It would search anew for every shape.
        self._watching = Watching()
        self._channels_last = channels_last and suits_channels_last(
            self.module, preprocessing.shape, device, self.dtype
        )
        if self._channels_last:
            self.module.to(memory_format=torch.channels_last)
        self._feed(preprocessing)
        try:
            [self.first] = self([self.sample])
        except ModelError:
            raise
        except Exception as error:
            raise first_failure(error, preprocessing.shape, device, precision) from error
        self._tolerance = tolerance(device, traits_of(self.module).precision or precision)

    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        """Runs the model on some shards. `check` is called a few times on the way, if the model allows it."""
        return self.stage(shards)(check)

    def stage(self, shards: Sequence[Array]) -> Staged:
        # Images of one size share a batch. Whole photos do not, since many would not fit the device at once.
        groups: dict[Hashable, list[Array]] = {}
        places: list[tuple[Hashable, int | slice]] = []
        for at, shard in enumerate(shards):
            size = shard.shape[-2:]
            if not (self._whole or size in self.sizes):
                raise ModelError(f"the model does not take images of {size[0]}x{size[1]}")
            images = groups.setdefault(group := at if self._whole else size, [])
            if shard.ndim == 3:
                places.append((group, len(images)))
                images.append(shard)
            else:
                places.append((group, slice(len(images), len(images) + len(shard))))
                images.extend(shard)
        batches = {group: self._inputs.stage(images) for group, images in groups.items()}

        def run(check: Check | None) -> list[Array]:
            with self._checked(check) if check else nullcontext():
                outputs = {group: self._forward(self.module, batch) for group, batch in batches.items()}
            return [np.asarray(outputs[group][place]) for group, place in places]

        return run

    def answer(self, output: Array, pixels: Array, question: Question) -> Array:
        return self.readout.answer(output, pixels, question)

    def probe(self, module: torch.nn.Module, image: Array) -> Array:
        """The output for one image of any size, from this or another module that is on the device."""
        return self._forward(module, self._inputs.stage([image]))[0]

    @torch.inference_mode()
    def _forward(self, module: torch.nn.Module, staged: Batch) -> list[Array]:
        batch = staged().to(self.dtype)
        outputs: list[Array] = []
        for part in batch.split(1) if self.one_at_a_time else [batch]:
            returned = module(part)
            if self._queued:
                wait_for_the_device()
            outputs += self.readout(returned, len(part))
        return outputs

    def inspect(self) -> None:
        """Refuses a random model, and has one whose answers depend on the batch read an image at a time."""

        def run(images: Sequence[Array]) -> Array:
            return np.array(list(map(self.readout.numbers, self(images))))

        first = self.readout.numbers(self.first)
        if not self.one_at_a_time:
            self.one_at_a_time = depends_on_the_batch(run, self.sample, first, self._tolerance)
        # After the batches, so that a model which remembers earlier images is refused too.
        check_repeats(run, self.sample, first, self._tolerance, traits_of(self.module).operations)

    def describe(self, card: ModelCard) -> None:
        """Takes the card that says what the model gives, and adds what it has found out itself."""
        notes = card.notes + traits_of(self.module).notes
        if self.one_at_a_time and not self._whole:
            notes += (ONE_AT_A_TIME,)
        self.card = replace(card, notes=notes, tolerance=self._tolerance, one_at_a_time=self.one_at_a_time)
        self.allow_drops()

    def note(self, note: str) -> None:
        self.card = replace(self.card, notes=(*self.card.notes, note))

    def running(self, module: torch.nn.Module) -> "ModelRunner":
        """A runner for the same model that uses another `module`, which is on the device already."""
        other = copy(self)
        other.module = module
        other._feed(self.card.preprocessing)
        other([self.sample])  # It may compile now.
        other.allow_drops()
        return other

    def halved(self, on_cpu: bool, room: int) -> Halved | None:
        if self.dtype != torch.float32 or traits_of(self._eager).onnx or not self.card.output.comparable:
            return None
        if on_cpu and not cpu_has_bfloat16():
            raise ModelError("this processor has no bfloat16 instructions")
        for dtype in half_types(self.device):
            half, other = Half(self._eager, self.device, dtype), copy(self)
            other.module, other.readout, other._watching = half, self.readout.in_half(), Watching()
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

    def merged(self) -> dict[Read, "ModelRunner"]:
        """A runner for each strength of token merging. There are none unless the model is a known transformer.

        Merging loses positions, so it is only for outputs that are rows.
        """
        try:
            layout = layout_of(self.module) if self.card.output.mixable else None
            return self._merging(layout) if layout else {}
        except Exception as error:  # A subclass or a new release may be built in any other way.
            self.note(f"its tokens are not merged, since that fails: {one_line(error)}")
            return {}

    def _merging(self, layout: TransformerLayout) -> dict[Read, "ModelRunner"]:
        """Makes the runners that merge tokens. Raises unless merging none gives the exact answer."""
        runners = {}
        for tokens in 0, *layout.strengths(lambda: self([self.sample])):
            other = runners[tokens] = copy(self)
            other.module = Merged(self.module, layout, tokens)
        if not self.gap(runners.pop(0), [self.sample, 255 - self.sample]) <= self.card.tolerance:
            raise ModelError("it changes the answer even when no token is merged")
        return {VariantRead(f"merged {tokens}"): runner for tokens, runner in runners.items()}

    def gap(self, other: Runner, images: Sequence[Array]) -> float:
        """The largest difference of another runner's logits from this one's, over the largest of those."""
        outputs = [run(images) for run in (other, self)]
        if any(output is None for output in finite(outputs[0])):
            return inf
        theirs, own = (np.array(list(map(self.card.output.fingerprint, each))) for each in outputs)
        return float(np.abs(theirs - own).max() / max(np.abs(own).max(), 1))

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
            self.note(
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
