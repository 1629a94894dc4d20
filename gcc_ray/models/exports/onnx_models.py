"""Runs an ONNX model as if it were a torch module."""

from concurrent.futures import ThreadPoolExecutor, wait
from copy import copy
from math import prod
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from gcc_ray.errors import ModelError
from gcc_ray.models.exports.training_mode import onnx_in_training
from gcc_ray.models.runner.interruption import CURRENT_CHECK
from gcc_ray.models.runner.traits import ModuleWithTraits, Traits

TYPES = {"float": torch.float32, "float16": torch.float16, "double": torch.float64, "uint8": torch.uint8}
CUDA = "CUDAExecutionProvider"
# On CUDA, each convolution keeps the plan for its last shape only, and plans anew for any other.
# "HEURISTIC" plans soonest ("DEFAULT" means cuDNN's slow fallback), and the arena then takes only what it needs.
CUDA_OPTIONS = {"cudnn_conv_algo_search": "HEURISTIC", "arena_extend_strategy": "kSameAsRequested"}
# A model with more convolutions than this gets a session for each shape.
FEW_CONVOLUTIONS = 4
# Each session copies the weights. All of them together hold at most this many, which is 2 GiB of float32.
MOST_WEIGHTS = 2**29
# Seconds between checks.
POLL = 0.002
_RUNNER = ThreadPoolExecutor(1, "onnx")


class OnnxModule(ModuleWithTraits):
    """An ONNX model from a file, or from a factory's session.

    - `shape`, `dtype`: those of its input. A side that is free is None.
    - `metadata`: the file's own.
    - `in_training`: whether it normalises by each batch's statistics.
    """

    def __init__(self, model: Any) -> None:
        super().__init__()
        try:
            import onnx
            import onnxruntime
        except ImportError:
            raise ModelError("it needs ONNX Runtime: install gcc-ray with its 'onnx' extra") from None

        self._path = model if isinstance(model, Path) else None
        model = _open(self._path, "CPUExecutionProvider", {}) if self._path else model
        model.disable_fallback()  # A factory's session too.
        self._session, self._by_name = model, False
        self._session_for_each_shape = False
        self._strict = True  # No operator falls back to the CPU.
        self._sessions: dict[tuple[int, ...], Any] = {}
        graph = self.stored(weights=False).graph

        inputs, outputs = model.get_inputs(), [output.name for output in model.get_outputs()]
        if len(inputs) != 1 or (element := inputs[0].type.removeprefix("tensor(").rstrip(")")) not in TYPES:
            raise ModelError(f"it must take one tensor of images, not {[(i.name, i.type) for i in inputs]}")
        self._input, self._outputs, self.in_training = inputs[0].name, outputs, onnx_in_training(graph)
        self._leading = {output: _leading_to(output, graph) for output in outputs}
        self.shape = [side if isinstance(side, int) and side > 0 else None for side in inputs[0].shape]
        self.dtype, self._options = TYPES[element], onnxruntime.RunOptions
        self.metadata: dict[str, Any] = model.get_modelmeta().custom_metadata_map
        self._weights = sum(prod(tensor.dims) for tensor in graph.initializer)
        if any("quantize" in name for name in self._leading[outputs[0]]):
            self._precision = "bfloat16"  # Processors round 8-bit products in different ways.
        elif any(tensor.data_type == onnx.TensorProto.FLOAT16 for tensor in graph.initializer):
            self._precision = "float16"
        else:
            self._precision = "float32"

    @property
    def traits(self) -> Traits:
        return Traits(
            onnx=True,
            operations=self._leading[self._outputs[0]],
            precision=self._precision,
            few_shapes=self._session_for_each_shape,
            notes=() if self._strict else ("ONNX Runtime runs some of its operators on the CPU",),
        )

    def select(self, output: str | None) -> None:
        """Has the model give only this output from now on."""
        self._outputs = [output or self._outputs[0]]

    def with_every_output(self) -> Self:
        """The same model and sessions, which gives all of its outputs by their names."""
        other = copy(self)
        other._outputs, other._by_name = list(self._leading), True
        return other

    def stored(self, weights: bool = True) -> Any:
        """The model as ONNX stores it. Weights that are in files of their own are loaded only if they are asked for."""
        import onnx

        if self._session._model_bytes:
            return onnx.load_from_string(self._session._model_bytes)
        return onnx.load(self._session._model_path, "protobuf", load_external_data=weights)

    def forward(self, batch: torch.Tensor) -> Any:
        """Runs a batch.

        ONNX Runtime cannot call a check between layers, so another thread tells it to stop at the next.
        """
        options, check = self._options(), CURRENT_CHECK.get()
        options.log_severity_level = 4
        session = self._session_for(tuple(batch.shape))
        arguments: tuple[Any, ...] = self._outputs, {self._input: batch.cpu().numpy()}, options
        if not check:
            return self._tensors(session.run(*arguments))
        run = _RUNNER.submit(session.run, *arguments)
        try:
            while not wait([run], POLL).done:
                check()
        finally:
            options.terminate = True
            wait([run])
        return self._tensors(run.result())

    def _tensors(self, values: list[Any]) -> Any:
        numeric = (isinstance(value, np.ndarray) and value.dtype.kind in "fiub" for value in values)
        tensors = [torch.from_numpy(v) if plain else v for v, plain in zip(values, numeric, strict=True)]
        return (
            tensors[0]
            if len(tensors) == 1 and not self._by_name
            else dict(zip(self._outputs, tensors, strict=True))
        )

    def to(self, device: str, dtype: torch.dtype | None = None) -> Self:  # type: ignore[override]
        if dtype:
            raise ModelError("an ONNX model has its own number type; drop --precision")
        if device == "cuda" and self._path and CUDA not in self._session.get_providers():
            try:
                self._session = _on_cuda(self._path, self._strict)
            except ModelError:
                raise
            except Exception:  # If that was for another cause, this fails too.
                self._strict = False
                self._session = _on_cuda(self._path, self._strict)
            convolutions = sum("conv" in name for name in self.traits.operations)
            self._session_for_each_shape = convolutions > FEW_CONVOLUTIONS
        return self

    def _session_for(self, shape: tuple[int, ...]) -> Any:
        """The session for a shape of input.

        The first shape gets the first session, and so does any for which there is no room.
        """
        if self._path and self._session_for_each_shape and shape not in self._sessions:
            if self._sessions and (len(self._sessions) + 1) * self._weights <= MOST_WEIGHTS:
                self._sessions[shape] = _on_cuda(self._path, self._strict)
            else:
                self._sessions[shape] = self._session
        return self._sessions.get(shape, self._session)


def _on_cuda(path: Path, strict: bool) -> Any:
    """A session on the GPU. One that is `strict` fails if any operator would run on the CPU."""
    import onnxruntime

    if CUDA in onnxruntime.get_available_providers():
        session = _open(path, CUDA, CUDA_OPTIONS, strict)
        if CUDA in session.get_providers():  # Where its libraries are missing, it only warns.
            return session
    raise ModelError(
        "this worker was given a GPU and ONNX Runtime cannot use it; uninstall onnxruntime, which clashes with "
        "onnxruntime-gpu, and install gcc-ray's 'onnx-gpu' extra, or run on CPUs with --gpus-per-worker 0"
    )


def _open(path: Path, provider: str, provider_options: dict[str, str], strict: bool = False) -> Any:
    """Opens a session with ONNX Runtime's fallback off.

    With it on, one failure of the GPU would move the model to the CPU for good, where it would only seem slow.
    """
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    # An idle thread that spins would take a core from the other workers.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.add_session_config_entry("session.disable_cpu_ep_fallback", str(int(strict)))
    session = onnxruntime.InferenceSession(
        path, options, [(provider, provider_options)], enable_fallback=False
    )
    session.disable_fallback()  # For versions that lack the argument.
    return session


def _leading_to(output: str, graph: Any) -> tuple[str, ...]:
    """The operations that an output depends on, in order."""
    needed, names = {output}, []
    for node in reversed(graph.node):
        if needed.intersection(node.output):
            needed.update(node.input)
            names.append(node.op_type.lower())
    return tuple(reversed(names))
