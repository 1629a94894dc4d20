"""Runs a PyTorch model by ONNX Runtime, `torch.compile` or CUDA graphs, once that is seen to give the same answers."""

import os
from dataclasses import replace
from hashlib import sha256
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from gcc_ray.codes.grouped import resized_centre
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.exports.exported import Exported
from gcc_ray.models.exports.onnx_models import OnnxModule
from gcc_ray.models.inspection.probes import scenes
from gcc_ray.models.runner.graphs import Graphed
from gcc_ray.models.runner.rows import choice_of
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.models.runner.traits import ModuleWithTraits, Traits, traits_of


class _Converted(Exported):
    """A model that was converted to ONNX. Image sizes that it does not take go to the `eager` model."""

    def __init__(self, path: Path, eager: ModelRunner) -> None:
        inner = OnnxModule(path).to(eager.device)
        super().__init__(inner, inner.shape, inner.dtype)
        self._size = tuple(eager.card.preprocessing.size)
        self._eager = None if None in self.size and not inner.traits.few_shapes else eager

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        if self._eager and batch.shape[2:] != self._size:
            return choice_of(self._eager.readout)(
                self._eager.module(batch.to(self._eager.device)), len(batch)
            )
        return super().forward(batch)


class _CompiledForEachShape(ModuleWithTraits):
    """A model that is compiled for each size of batch, at its own size of image. Smaller images stay eager.

    With dynamic shapes, Inductor would not choose the memory layout that a GPU's convolutions are quickest in.
    """

    traits = Traits(few_shapes=True)

    def __init__(self, eager: ModelRunner) -> None:
        super().__init__()
        self.compiled: Any = torch.compile(eager.module, dynamic=False)
        self._eager, self._size = eager, tuple(eager.card.preprocessing.size)

    def forward(self, batch: torch.Tensor) -> Any:
        return (self.compiled if batch.shape[2:] == self._size else self._eager.module)(batch)


def converted(eager: ModelRunner, runtime: str) -> ModelRunner:
    """The model in another runtime. A node's workers take turns, so that only the first has to convert it."""
    if traits_of(eager.module).onnx:
        if runtime == "onnx":
            return eager
        raise ModelError(f"--runtime {runtime} is for PyTorch models, and this one is ONNX")
    if runtime == "cuda-graphs":
        return _graphed(eager)
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gcc-ray", runtime)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with FileLock(cache / "lock"):
            return _by_onnx(eager, cache) if runtime == "onnx" else _compiled(eager, cache)
    except ModuleNotFoundError as error:
        raise ModelError(
            f"--runtime {runtime} needs {error.name}: install gcc-ray with its 'onnx' extra"
        ) from None
    except Exception as error:
        raise ModelError(f"--runtime {runtime} is refused: {one_line(error)}; use --runtime torch") from None


def _by_onnx(eager: ModelRunner, cache: Path) -> ModelRunner:
    from gcc_ray.models.exports.to_onnx import export, weights_sha256

    if eager.dtype != torch.float32:
        raise ModelError("it takes no --precision")
    card = eager.card
    identity = (
        weights_sha256(eager),
        eager.module,
        choice_of(eager.readout),
        card.preprocessing.shape,
        card.any_size,
        torch.__version__,
    )
    path = cache / f"{sha256(repr(identity).encode()).hexdigest()[:32]}.onnx"
    if path.exists():
        try:
            return _checked(eager.running(_Converted(path, eager)), eager)
        except Exception:  # The model's code has changed, or the file is damaged.
            path.unlink()
    export(eager, partial := path.with_suffix(".partial"))
    return _checked(eager.running(_Converted(partial.replace(path), eager)), eager)


def _compiled(eager: ModelRunner, cache: Path) -> ModelRunner:
    """The model under `torch.compile`, which compiles when it is first called.

    Torch fills in its own default for the cache's folder, and that is not kept.
    """
    if "torchinductor_" in os.environ.get("TORCHINDUCTOR_CACHE_DIR", "torchinductor_"):
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(cache)
    module: Any = (
        _CompiledForEachShape(eager) if eager.device == "cuda" else torch.compile(eager.module, dynamic=True)
    )
    return _checked(eager.running(module), eager)


def _graphed(eager: ModelRunner) -> ModelRunner:
    """The model as CUDA graphs, or else the eager one, with a warning."""
    failure: str | None = "this worker has no GPU"
    if eager.device == "cuda":
        choice = choice_of(eager.readout)
        graphed = Graphed(lambda batch: choice(eager.module(batch), len(batch)), eager.card.tolerance)
        replica = eager.running(graphed)
        if not (failure := graphed.failure):
            return replica
    eager.fallback = f"--runtime cuda-graphs is not in use, and the model runs eagerly, since {failure}"
    eager.card = replace(eager.card, assumptions=(*eager.card.assumptions, eager.fallback))
    return eager


def _checked(replica: ModelRunner, eager: ModelRunner) -> ModelRunner:
    """Raises unless the converted model answers as the eager one does: at each size, alone and in a batch."""
    card, pictures = eager.card, scenes(3, *eager.card.preprocessing.shape)
    for height, width in eager.sizes:
        images = list(resized_centre(pictures, card.preprocessing.size, (height, width)))
        for batch in images[:1], images[1:]:
            if not (gap := eager.gap(replica, batch)) <= card.tolerance:
                raise ModelError(f"its outputs differ from the eager model's by {gap:.1%} of the largest")
    return replica
