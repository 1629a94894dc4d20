"""Ways to quantise a model with ONNX Runtime. Which is best depends on the model and on the processor."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnxruntime import quantization
from onnxruntime.quantization import QuantType

from gcc_ray.codes.base import Array

Recipe = Callable[[Path], None]  # It writes a twin there.

# An operation is worth a recipe of its own if the model has at least so many of it.
MANY = 4
# The percentage of a tensor's activations that its quantised range holds. The rest are clipped.
PERCENTILE = 99.999
# A static recipe tries leaving each of so many stretches of the layers in floats.
STRETCHES = 8


@dataclass(frozen=True)
class Weights:
    """The number type of quantised weights.

    Without VNNI instructions, products with signed weights overflow unless those keep to 7 bits.
    """

    name: str
    kind: Any
    reduce_range: bool


WEIGHTS = Weights("7-bit weights", QuantType.QInt8, True), Weights("8-bit weights", QuantType.QUInt8, False)


class Recipes:
    """Makes quantised copies of a model.

    `inputs` are for calibration, as the model takes them. `error` measures a twin on those.
    """

    def __init__(self, floats: Path, inputs: Sequence[Array], error: Callable[[Path], float]) -> None:
        self._floats, self._inputs, self._error = floats, inputs, error
        self._graph = onnx.load(floats).graph
        layers = [node for node in self._graph.node if node.op_type != "Constant"]
        convolutions = [at for at, node in enumerate(layers) if node.op_type == "Conv"]
        # The head is a small part of the time, and rounding the logits would make ties.
        end = max(convolutions, default=0) + 1
        while end < len(layers) and layers[end].op_type in ("Add", "Relu", "Clip"):
            end += 1
        self._body, self._head = ([node.name for node in part] for part in (layers[:end], layers[end:]))
        self._sensitive: list[str] | None = None

    def all(self) -> dict[str, Recipe]:
        counts, recipes = Counter(node.op_type for node in self._graph.node), dict[str, Recipe]()
        dense = counts["MatMul"] >= MANY or not counts["Conv"]
        for weights in WEIGHTS:
            if dense:
                recipes[f"dynamic, {weights.name}"] = partial(self._dynamic, weights)
            if counts["Conv"] >= (MANY if dense else 1):
                recipes[f"static, {weights.name}"] = partial(self._static, weights, [])
                recipes[f"static, {weights.name}, the most sensitive layers in floats"] = partial(
                    self._mixed, weights
                )
        return recipes

    def _dynamic(self, weights: Weights, out: Path) -> None:
        with _quietly():
            quantization.quantize_dynamic(
                self._floats,
                out,
                ["MatMul"],
                per_channel=True,
                reduce_range=weights.reduce_range,
                weight_type=weights.kind,
            )

    def _static(self, weights: Weights, in_floats: list[str], out: Path) -> None:
        feed = iter({self._graph.input[0].name: image} for image in self._inputs)
        reader = type(
            "Reader", (quantization.CalibrationDataReader,), {"get_next": lambda _: next(feed, None)}
        )
        with _quietly():
            quantization.quantize_static(
                self._floats,
                out,
                reader(),
                per_channel=True,
                reduce_range=weights.reduce_range,
                activation_type=QuantType.QUInt8,
                weight_type=weights.kind,
                nodes_to_exclude=self._head + in_floats,
                calibrate_method=quantization.CalibrationMethod.Percentile,
                extra_options={"CalibPercentile": PERCENTILE},
                calibration_cache_path=self._floats.with_suffix(".ranges"),
            )

    def _mixed(self, weights: Weights, out: Path) -> None:
        def error_without(stretch: list[str]) -> float:
            self._static(weights, stretch, out)
            return self._error(out)

        if self._sensitive is None:
            stretches = np.array_split(self._body, min(STRETCHES, len(self._body)))
            self._sensitive = min((stretch.tolist() for stretch in stretches), key=error_without)
        self._static(weights, self._sensitive, out)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silences the quantiser, which prints its steps and gives advice through the root logger."""
    logging.disable(logging.WARNING)
    try:
        with redirect_stdout(StringIO()):
            yield
    finally:
        logging.disable(logging.NOTSET)
