"""Runs any `Model` on a device."""

import pickletools
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from math import nan
from typing import Any

import numpy as np
import torch

from gcc_ray.codes.base import Array
from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import ModelCard
from gcc_ray.models.inspection.probes import picture
from gcc_ray.models.model import Compare, Model
from gcc_ray.models.runner.answering import answer
from gcc_ray.models.runner.base import Halved, Staged
from gcc_ray.models.runner.devices import first_failure, number_type, tolerance
from gcc_ray.models.runner.half import Half
from gcc_ray.models.runner.inputs import Batch
from gcc_ray.models.runner.interruption import Check
from gcc_ray.models.runner.network import ONE_AT_A_TIME, NetworkRunner
from gcc_ray.models.runner.output_choice import named_tensors
from gcc_ray.models.runner.pacing import wait_for_the_device
from gcc_ray.models.runner.traits import traits_of
from gcc_ray.outputs.named import Named, Question, Tensor, record_of, tensors_of
from gcc_ray.outputs.objects import Objects

# What stands for the output of an image on which the network has overflowed.
OVERFLOWED = np.array([nan])


class NamedRunner(NetworkRunner):
    """A `Model` on one device: pixels from 0 to 255 in, a record of named tensors out."""

    def __init__(self, model: Model, device: str = "cpu", precision: str = "float32") -> None:
        self._model, preprocessing = model, model.preprocessing
        whole = preprocessing.fit == "whole"
        module = model.module.eval().to(device, number_type(device, precision))
        super().__init__(module, preprocessing, device, precision, channels_last=False)
        self.sample = picture(*preprocessing.shape)
        # Photos of several shapes could only share a batch with padding, which changes the answers.
        self._one_at_a_time = whole
        if whole:
            torch.backends.cudnn.benchmark = False  # It would search anew for every shape.
        self._finite = False
        try:
            [first] = self([self.sample])
        except ModelError:
            raise
        except Exception as error:
            raise first_failure(error, preprocessing.shape, device, precision) from error
        tensors = tensors_of(first)
        self._finite = all(np.isfinite(tensor).all() for tensor in tensors.values())
        if (
            any(tensor.size and np.isnan(tensor).all() for tensor in tensors.values())
            and not model.postprocess
        ):
            raise ModelError(
                "its outputs are NaN: its weights may hold such values after a training that diverged"
            )
        kind = _kind(model, tensors)
        self._tolerance = tolerance(device, traits_of(module).precision or precision)
        self._inspect(
            lambda images: np.array(list(map(kind.fingerprint, self(images)))), kind.fingerprint(first)
        )
        notes = model.notes + traits_of(module).notes
        if self._one_at_a_time and not whole:
            notes += (ONE_AT_A_TIME,)
        self.card = ModelCard(
            (),
            preprocessing,
            any_size=False,
            activation=Scoring.NONE,
            scoring=Scoring.NONE,
            notes=notes,
            tolerance=self._tolerance,
            one_at_a_time=self._one_at_a_time,
            named=kind,
        )
        self.allow_drops()

    def halved(self, on_cpu: bool, room: int) -> Halved | None:
        assert self.card.named
        return super().halved(on_cpu, room) if self.card.named.comparable else None

    def answer(self, output: Array, pixels: Array, question: Question) -> Array:
        return answer(self._model, output, pixels, question)

    def stage(self, shards: Sequence[Array]) -> Staged:
        groups = [[shard] for shard in shards] if self._one_at_a_time else [shards]
        batches = [self._inputs.stage(images) for images in groups]

        def run(check: Check | None) -> list[Array]:
            outputs = []
            with self._checked(check) if check else nullcontext():
                for batch in batches:
                    outputs += self._forward(batch)
            return outputs

        return run

    @torch.inference_mode()
    def _forward(self, staged: Batch) -> list[Array]:
        batch = staged().to(self.dtype)
        output = self.module(batch)
        if self._queued:
            wait_for_the_device()
        return [self._record(tensors) for tensors in _by_image(output, len(batch))]

    def _record(self, tensors: dict[str, Array]) -> Array:
        """NaN is a failure, unless the model gives it for the probe too. In half precision, so is infinity."""
        if self._finite:
            floats = [tensor for tensor in tensors.values() if tensor.dtype.kind == "f"]
            if any(np.isnan(tensor).any() for tensor in floats):
                return OVERFLOWED
            if isinstance(self.module, Half) and any(np.isinf(tensor).any() for tensor in floats):
                return OVERFLOWED
        return record_of(tensors)


def _by_image(output: Any, images: int) -> list[dict[str, Array]]:
    """Splits what a network returns. torchvision's detectors give a dictionary for each image themselves."""
    if (
        isinstance(output, list)
        and len(output) == images
        and all(isinstance(each, Mapping) for each in output)
    ):
        return [_arrays(each) for each in output]
    arrays = _arrays(output)
    for name, array in arrays.items():
        if array.shape[:1] != (images,):
            raise ModelError(
                f"each output must have the batch first, and for {images} images {name} has the shape {array.shape}"
            )
    return [{name: np.asarray(array[at]) for name, array in arrays.items()} for at in range(images)]


def _arrays(output: Any) -> dict[str, Array]:
    return {
        name: (tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor).cpu().numpy()
        for name, tensor in named_tensors(output).items()
    }


def _kind(model: Model, tensors: Mapping[str, Array]) -> Named:
    """Describes a model's outputs. With whole photos, any side may depend on the photo."""
    varies = model.preprocessing.fit == "whole"
    described = tuple(
        Tensor(name, tensor.dtype.name, (-1,) * tensor.ndim if varies else tensor.shape)
        for name, tensor in tensors.items()
    )
    kind = (Objects if model.objects else Named)(described, postprocessed=bool(model.postprocess))
    return replace(kind, comparison=_pickled(model.compare)) if model.compare else kind


def _pickled(compare: Compare) -> bytes:
    """The function with its own code, so that a coordinator need not import the model's module, and with it torch."""
    from ray import cloudpickle

    module = sys.modules[compare.__module__]
    cloudpickle.register_pickle_by_value(module)
    try:
        pickled: bytes = cloudpickle.dumps(compare)
    except Exception as error:
        raise ModelError(f"its compare cannot be sent to the coordinator: {one_line(error)}") from None
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    texts = (text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str))
    if any(text.partition(".")[0] in ("torch", "torchvision") for text in texts):
        raise ModelError("its compare runs in the coordinator, which has no torch; write it with NumPy")
    return pickled
