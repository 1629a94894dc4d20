"""Makes the runner of a `Model`, which gives named tensors and what its postprocess makes of them."""

import pickletools
import sys
from dataclasses import replace
from functools import partial

import numpy as np

from gcc_ray.codes.scoring import Scoring
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.card import ModelCard
from gcc_ray.models.model import Compare, Model
from gcc_ray.models.runner.records import Records
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.outputs.base import Tensor
from gcc_ray.outputs.named import Named, tensors_of
from gcc_ray.outputs.objects import Objects


def model_runner(model: Model, device: str = "cpu", precision: str = "float32") -> ModelRunner:
    kind = Objects(()) if model.objects else Named(())
    runner = ModelRunner(model.module, model.preprocessing, Records(model, kind), device, precision)
    tensors = tensors_of(runner.first)
    if not model.postprocess and any(each.size and np.isnan(each).all() for each in tensors.values()):
        raise ModelError(
            "its outputs are NaN: its weights may hold such values after a training that diverged"
        )
    varies = model.preprocessing.fit == "whole"  # Any side may then depend on the photo.
    kind = replace(
        kind,
        described=tuple(
            Tensor(name, tensor.dtype.name, (-1,) * tensor.ndim if varies else tensor.shape)
            for name, tensor in tensors.items()
        ),
        postprocessed=bool(model.postprocess),
        comparison=_pickled(model.compare) if model.compare else b"",
    )
    runner.readout = Records(model, kind, finite=all(np.isfinite(each).all() for each in tensors.values()))
    runner.inspect()
    summary = f"{' and '.join(kind.offers)} ({', '.join(tensors)}), with"
    runner.describe(ModelCard((kind,), model.preprocessing, False, Scoring.NONE, summary, model.notes))
    return runner


def _pickled(compare: Compare) -> bytes:
    """The function with its own code, so that a coordinator need not import the model's module, and with it torch."""
    from ray import cloudpickle

    module = sys.modules[(compare.func if isinstance(compare, partial) else compare).__module__]
    cloudpickle.register_pickle_by_value(module)
    try:
        pickled: bytes = cloudpickle.dumps(compare)
    except Exception as error:
        raise ModelError(f"its compare cannot be sent to the coordinator: {one_line(error)}") from None
    finally:
        cloudpickle.unregister_pickle_by_value(module)
    texts = (text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str))
    if any(text.partition(".")[0] in ("torch", "torchvision") for text in texts):
        raise ModelError(
            "its compare runs in the coordinator, which must do without torch; write it with NumPy"
        )
    return pickled
