"""Models that were exported for a given input: by TorchScript, by torch.export, or to ONNX."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import torch

from gcc_ray.errors import ModelError, one_line
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.classifier import Classifier
from gcc_ray.models.exports.device_transfer import move_graph, moved_script, program_for_cpu, script_tensors
from gcc_ray.models.exports.onnx_models import OnnxModule
from gcc_ray.models.exports.training_mode import torch_in_training
from gcc_ray.models.inspection.consistency import DRAWING
from gcc_ray.models.loaders.file_kinds import CUT_OFF, Kind
from gcc_ray.models.loaders.guesses import RESIZING, SCALE, SIZE
from gcc_ray.models.overrides import Overrides, in_grey
from gcc_ray.models.runner.devices import first_failure
from gcc_ray.models.runner.output_choice import NotScoresError, OutputChoice, named_tensors
from gcc_ray.models.runner.traits import ModuleWithTraits, Traits, traits_of

# A model's input: each side's length, or None where it is free.
Shape = Sequence[int | None]
# The batches to try on a trace, which may have its example's size built in.
BATCHES = 1, 2, 4, 8, 16, 32
# The share of the largest output by which no sound model's answer depends on its batch.
MAX_BATCH_EFFECT = 0.3
CPU = torch.device("cpu")


class Exported(ModuleWithTraits):
    """Wraps a model that is strict about its input, so that it takes any batch of floats, channels first.

    The model's `shape` is (batch, channels, height, width), unless it has its channels last, or has only one and no
    axis for it.

    - `channels`, `size`: those of its input. A side that is free is None.
    - `least`, `most`: the sizes of batch that it takes. Others are padded or split.
    - `metadata`: what its file says of it.
    """

    def __init__(
        self,
        inner: Any,
        shape: Shape,
        dtype: torch.dtype,
        device: torch.device = CPU,
        most: int | None = None,
    ) -> None:
        super().__init__()
        self._flat, self._choice = len(shape) == 3, OutputChoice()
        shape = (shape[0], 1, *shape[1:]) if self._flat else shape
        if len(shape) != 4:
            raise ModelError(f"its input must be a batch of images, not the shape {tuple(shape)}")
        self.inner, self._dtype, self._device = inner, dtype, device
        self._channels_last = shape[1] not in (1, 3) and shape[3] in (1, 3)
        self.channels, *self.size = (shape[3], *shape[1:3]) if self._channels_last else shape[1:]
        self.least, self.most = shape[0] or 1, shape[0] or most
        self.metadata = inner.metadata if isinstance(inner, OnnxModule) else {}

    @property
    def traits(self) -> Traits:
        return traits_of(self.inner)

    @property
    def several(self) -> bool:
        """Whether it has other outputs than the one that it has settled on."""
        return self._choice.several

    def forward(self, batch: torch.Tensor) -> torch.Tensor:
        rows = []
        for part in batch.split(self.most or len(batch)):
            full = self.fitted(part)
            rows.append(self._choice(self.inner(full), len(full))[: len(part)])
        return torch.cat(rows)

    def fitted(self, batch: torch.Tensor) -> torch.Tensor:
        """Converts a batch to the layout and the number type that the model takes."""
        batch = batch.permute(0, 2, 3, 1) if self._channels_last else batch
        batch = (batch if self._dtype.is_floating_point else batch.round().clip(0, 255)).to(self._dtype)
        if len(batch) < self.least:
            batch = torch.cat([batch, batch[-1:].expand(self.least - len(batch), -1, -1, -1)])
        return (batch[:, 0] if self._flat else batch).contiguous()

    def train(self, mode: bool = True) -> Self:
        with suppress(NotImplementedError):  # A program keeps the mode that it was exported in.
            self.inner.train(mode)
        return self

    def to(self, device: str, dtype: torch.dtype) -> Self:  # type: ignore[override]
        """Moves the model to a device. At the default precision, it keeps the number type that it was exported with."""
        other = None if dtype == torch.float32 else dtype
        if isinstance(self.inner, OnnxModule):
            self.inner.to(device, other)
            return self
        self._device = torch.device(device)
        self._dtype = other or self._dtype
        if isinstance(self.inner, torch.jit.ScriptModule):
            self.inner = moved_script(self.inner, self._device, other)
        else:
            move_graph(self.inner, self._device, other)
        return self

    def preprocessing(self, like: Preprocessing | None = None) -> Preprocessing:
        """A preprocessing at the model's own size. It is otherwise ImageNet's usual one, or the one given.

        A model that takes bytes normalises them itself.
        """
        usual = like or Preprocessing()
        if not self._dtype.is_floating_point:
            usual = replace(usual, mean=(0, 0, 0), std=(1 / 255,) * 3)
        height, width = self.size
        usual = Overrides((height, width) if height and width else None).apply(usual)
        return in_grey(usual) if self.channels == 1 else usual

    def unstated(self) -> tuple[str, ...]:
        """The flags of the parts of its preprocessing that its input's shape and number type do not give."""
        flags: tuple[str, ...] = RESIZING
        if None in self.size:
            flags = SIZE + flags
        if self._dtype.is_floating_point:
            flags += SCALE
        return flags

    def settle(self, shape: Sequence[int], choice: OutputChoice | None = None) -> None:
        """Finds the model's output and the batch sizes that work, and refuses an export in training mode."""
        self._choice = choice or self._choice
        self._check_size(shape)
        images = torch.randn(3, *shape, generator=torch.Generator().manual_seed(0)).mul(0.5).add(0.5).abs()
        images[1:] *= 2 if self._dtype.is_floating_point else 100

        def outputs(count: int) -> torch.Tensor:
            with torch.inference_mode():
                return self.eval().forward(images[:count].to(self._device))[0].float()

        if isinstance(self.inner, torch.jit.ScriptModule):
            self._try_batches(lambda: outputs(1), shape)
        alone = outputs(1)
        if isinstance(self.inner, OnnxModule):
            self.inner.select(self._choice.key)
        self._check_mode(lambda: outputs(1))
        if not (alone.is_meta or alone.isfinite().all()):
            raise ModelError(
                "its outputs are NaN or infinite: its weights may hold such values after a training that diverged, "
                "or it may overflow in half precision"
            )
        try:
            together = outputs(3)
        except Exception:  # A trace may have its example's batch built in.
            together = alone[:0]
        if together.shape != alone.shape:
            self.most = 1
            return
        # An exporter to ONNX may spell training's normalisation out, and drop the stored statistics.
        may_hide_training = self.traits.onnx and not _moves_by_design(self.traits.operations)
        if may_hide_training and (alone - together).abs().max() > MAX_BATCH_EFFECT * alone.abs().max():
            raise ModelError("one image in its batch moves another's answer; export it after model.eval()")

    def _check_size(self, shape: Sequence[int]) -> None:
        if any(own not in (None, given) for own, given in zip(self.size, shape[1:], strict=True)):
            raise ModelError("it takes only {}x{} pixels; drop --image-size".format(*self.size))

    def _check_mode(self, run: Callable[[], object]) -> None:
        if self.inner.in_training if isinstance(self.inner, OnnxModule) else torch_in_training(run):
            raise ModelError(
                "it normalises by each batch's own statistics, as in training; export it after model.eval()"
            )

    def _try_batches(self, run: Callable[[], object], shape: Sequence[int]) -> None:
        errors: list[Exception] = []
        for batch in dict.fromkeys([1, self.least, *BATCHES]):
            self.least, self.most = batch, batch if batch > 1 else None
            try:
                run()
            except ModelError as error:
                if "--model-output" in str(error):
                    raise
                errors.append(error)
            except Exception as error:
                errors.append(error)
            else:
                return
        if ran := next((error for error in errors if isinstance(error, NotScoresError)), None):
            raise ran
        raise first_failure(errors[0], shape, self._device.type)


class EveryOutput(Exported):
    """An export that gives all of its outputs, by their names. It shares the weights of another."""

    def __init__(self, exported: Exported) -> None:
        ModuleWithTraits.__init__(self)
        vars(self).update(vars(exported), _modules=dict(exported._modules))
        if isinstance(self.inner, OnnxModule):
            self.inner = self.inner.with_every_output()

    def forward(self, batch: torch.Tensor) -> dict[str, torch.Tensor]:  # type: ignore[override]
        parts = []
        for part in batch.split(self.most or len(batch)):
            tensors = named_tensors(self.inner(full := self.fitted(part)))
            if other := next(
                (name for name, each in tensors.items() if each.shape[:1] != full.shape[:1]), None
            ):
                raise ModelError(f"each output must have the batch first, and {other} has not")
            parts.append({name: tensor[: len(part)] for name, tensor in tensors.items()})
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def settle(self, shape: Sequence[int], choice: OutputChoice | None = None) -> None:
        """Finds the batch sizes that work, and refuses an export in training mode."""

        def run() -> None:
            with torch.inference_mode():
                self.eval().forward(torch.full((1, *shape), 0.5, device=self._device))

        self._check_size(shape)
        if isinstance(self.inner, torch.jit.ScriptModule):
            self._try_batches(run, shape)
        self._check_mode(run)


def _moves_by_design(operations: Sequence[str]) -> bool:
    """Whether an ONNX graph is random, or takes scales for 8 bits from its batch. The runner deals with both."""
    return any("quantize" in name or name.startswith(DRAWING) for name in operations)


def load_exported(path: Path, kind: Kind) -> Classifier:
    extra = {"config.txt": b""}  # Where Ultralytics keeps a script's metadata.
    try:
        if kind == Kind.ONNX:
            model: object = OnnxModule(path)
        elif kind == Kind.TORCHSCRIPT:
            model = torch.jit.load(path, "cpu", extra, _restore_shapes=True)
        else:
            with program_for_cpu(path) as file:
                model = torch.export.load(file)
    except ModelError:
        raise
    except Exception as error:
        if kind == Kind.ONNX and re.search("external", str(error), re.IGNORECASE):
            raise ModelError(
                f"{path} keeps its weights in a file beside it, which cannot be read: {one_line(error)}"
            ) from None
        raise ModelError(
            f"{path} is {kind} that a later version wrote, or it {CUT_OFF}: {one_line(error)}"
        ) from None
    module = as_exported(model)
    assert module
    with suppress(ValueError, TypeError):  # Only Ultralytics' is JSON.
        module.metadata = dict(json.loads(extra["config.txt"]))
    module.to("cpu", torch.float32)  # A trace that was made on a GPU still names it.
    return Classifier(module, any_size=None in module.size)


def as_exported(model: Any) -> Exported | None:
    """Wraps an exported model, and gives None for any other."""
    if type(model).__name__ == "InferenceSession":
        model = OnnxModule(model)
    if isinstance(model, OnnxModule):
        return Exported(model, model.shape, model.dtype)
    if isinstance(model, torch.jit.ScriptModule):
        return _scripted(model)
    if isinstance(model, torch.export.ExportedProgram):
        model = model.module()
    nodes = model.graph.find_nodes(op="placeholder") if isinstance(model, torch.fx.GraphModule) else []
    if not nodes or "val" not in nodes[0].meta:
        return None
    if len(nodes) > 1:
        raise ModelError(f"it takes {len(nodes)} inputs, and must take only the images")
    example = nodes[0].meta["val"]
    shape = [side if isinstance(side, int) else None for side in example.shape]
    limits = {str(symbol): limit for symbol, limit in dict(getattr(model, "range_constraints", ())).items()}
    limit = limits.get(str(example.shape[0]))
    most = int(limit.upper) if limit and limit.upper < 2**20 else None
    module = Exported(model, shape, example.dtype, example.device, most)
    if limit and limit.lower > 2:
        module.least = int(limit.lower)
    return module


def _scripted(model: Any) -> Exported:
    """Wraps a TorchScript model.

    A trace remembers its example, though it may take other shapes too. A script does not.
    """
    weights = [tensor for tensor in script_tensors(model) if tensor.is_floating_point()]
    kernel = next((parameter for parameter in model.parameters() if parameter.ndim == 4), None)
    shape: Shape = None, 1 if kernel is not None and kernel.shape[1] == 1 else 3, None, None
    with suppress(AttributeError, IndexError, RuntimeError):
        shape = list(model.graph.inputs())[1].type().sizes() or shape
    # A frozen model has no parameters, and its largest constant is sure to be one of its weights.
    like = next(model.parameters(), max(weights, key=torch.numel, default=torch.empty(0)))
    return Exported(model, shape, like.dtype, like.device)
