"""Exports a loaded model to ONNX, in floats and with its own input and output."""

import warnings
from hashlib import sha256
from pathlib import Path

import numpy as np
import onnx
import torch

from gcc_ray.codes.thumbnails import Thumbnail
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.exports.exported import Exported
from gcc_ray.models.exports.onnx_models import OnnxModule
from gcc_ray.models.runner.output_choice import OutputChoice
from gcc_ray.models.runner.rows import choice_of
from gcc_ray.models.runner.runner import ModelRunner


class _Rows(torch.nn.Module):
    def __init__(self, module: torch.nn.Module, choice: OutputChoice) -> None:
        super().__init__()
        self.module, self._choice = module, choice

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        output = self.module(batch)
        plain: torch.Tensor = self._choice.picked(output, 1)
        if plain.ndim < 2:
            return plain.reshape(-1, 1)
        return plain if plain.ndim == 2 else plain.flatten(1)


def export(model: ModelRunner, path: Path) -> None:
    """Writes the model as ONNX.

    The image size stays free if the model takes thumbnails, and the export is right at their sizes.
    """
    inner = _unwrapped(model)
    if isinstance(inner, OnnxModule):
        onnx.save(inner.stored(), path)
        return
    free_axes: list[dict[int, str]] = [{0: "batch"}, {}]
    if model.card.any_size:
        free_axes.insert(0, {0: "batch", 2: "height", 3: "width"})
    for axes in free_axes:
        try:
            _export(model, inner, path, axes)
            return
        except Exception as error:  # It may work with fewer free axes.
            cause = one_line(error)
    raise ModelError(f"the model cannot be exported to ONNX, since {cause}")


def weights_sha256(model: ModelRunner) -> str:
    inner, digest = _unwrapped(model), sha256()
    if isinstance(inner, OnnxModule):
        return sha256(inner.stored().SerializeToString()).hexdigest()
    for tensor in model.module.state_dict().values():
        if isinstance(tensor, torch.Tensor):
            digest.update(tensor.detach().cpu().double().contiguous().numpy().data)
    return digest.hexdigest()


def _unwrapped(model: ModelRunner) -> torch.nn.Module:
    inner: torch.nn.Module = model.module.inner if isinstance(model.module, Exported) else model.module
    return inner


def _export(model: ModelRunner, module: torch.nn.Module, path: Path, axes: dict[int, str]) -> None:
    sample, normalised = model.sample, model.card.preprocessing.normalised
    images, choice = [sample[None]], choice_of(model.readout)
    if axes:
        images.append(np.stack([sample, sample[:, ::-1]]))
    if "height" in axes.values():
        images.append(Thumbnail.of(sample.shape, 2)(sample)[None])
    if not isinstance(module, torch.jit.ScriptModule):
        module = _Rows(module, choice).train(False)
    batches = [torch.from_numpy(np.ascontiguousarray(normalised(image))).to(model.device) for image in images]
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        torch.onnx.export(
            module,
            (batches[0],),
            path,
            input_names=["images"],
            output_names=["logits"],
            dynamic_axes={"images": axes, "logits": {0: "batch"}} if axes else None,
            opset_version=17,
            dynamo=False,
        )
        exported = OnnxModule(path)
        for batch in batches:
            ours, theirs = (choice(run(batch), len(batch)).cpu() for run in (exported, model.module))
            if (ours - theirs).abs().max() > 0.01 * theirs.abs().max():
                raise ModelError("the export gives other outputs")
