"""Tries the recipes, keeps the best, and measures it."""

import shutil
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
import onnx
import torch
from onnxruntime.quantization.shape_inference import quant_pre_process

from gcc_ray.codes import Thumbnails
from gcc_ray.codes.base import Array, Mask, Read
from gcc_ray.display.logs import LogEvent
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.exports.exported import Exported
from gcc_ray.models.exports.to_onnx import export, weights_sha256
from gcc_ray.models.loaders.by_name import load_classifier
from gcc_ray.models.runner.runner import ModelRunner
from gcc_ray.models.source import ModelSource
from gcc_ray.tuning.twins.recipes import Recipes
from gcc_ray.twins.checks import Run
from gcc_ray.twins.loading import Twin, stand_in
from gcc_ray.twins.provenance import KEY, Provenance, probe_logits
from gcc_ray.twins.reads import TWIN, twin_read

Step = TypeVar("Step")
Track = Callable[[Sequence[Step], str], Iterable[Step]]

# The most photos to calibrate on.
CALIBRATION = 16
# The most photos to choose a recipe on.
CHOICE = 48
# The recipe with the least error is kept, of those that take at most this share of the model's time.
CHEAP = 0.45
# A recipe also qualifies if it takes at most so many times as long as the cheapest, since none may be that cheap.
NEARLY_CHEAPEST = 1.1
# Images that a cost is the median over.
TIMINGS = 21
FLOATS = "the model in ONNX Runtime, in floats"


@dataclass(frozen=True)
class Measure:
    """How a twin compares with its model.

    - `cost`: its time for one image, over the model's.
    - `agreed`: whether it agreed, for each photo.
    - `error`: that of its logits, over their spread.
    """

    name: str
    cost: float
    agreed: Mask
    error: float


class Bench:
    """Compares twins and other cheap reads with their model, on some photos."""

    def __init__(self, model: ModelRunner, photos: Sequence[Array], track: Track[Array], title: str) -> None:
        self._model, self._photos, self._track = model, photos, track
        self._truths = self._outputs(model, title)

    def measure(self, name: str, run: Run, rung: Read | None = None, timings: int = TIMINGS) -> Measure:
        def read(images: Sequence[Array]) -> list[Array]:
            return run([rung(image) for image in images] if rung else images)

        scoring, outputs = self._model.card.scoring, self._outputs(read, name)
        given, truth = scoring.logits(outputs), scoring.logits(self._truths)
        error = float(np.std(given - truth) / max(np.std(truth), 1e-9))
        shard = rung(self._photos[0]) if rung else self._photos[0]
        ratios = [_seconds(run, shard) / _seconds(self._model, self._photos[0]) for _ in range(timings)]
        return Measure(
            name, float(np.median(ratios or [np.nan])), scoring.agree(outputs, self._truths), error
        )

    def _outputs(self, run: Run, title: str) -> Array:
        return np.array([run([photo])[0] for photo in self._track(self._photos, title)])


@dataclass(frozen=True)
class Made:
    """The twin that was kept, with its measures.

    `recipes` are measured on the photos that were set aside for choosing.
    """

    recipe: str
    recipes: list[Measure]
    model: ModelRunner
    twin: Twin
    in_floats: Twin

    def measure(self, bench: Bench, only: Collection[str] | None = None) -> list[Measure]:
        rungs = Thumbnails(2, 3).ladder(self.model.sample.shape)
        reads: dict[str, tuple[Run, Read | None]] = {TWIN: (self.twin, None)}
        reads |= {twin_read(rung).name: (self.twin, rung) for rung in rungs if self.twin.card.any_size}
        reads |= {rung.name: (self.model, rung) for rung in rungs if self.model.card.any_size}
        measures = [bench.measure(name, *read) for name, read in reads.items() if not only or name in only]
        return [*measures, bench.measure(FLOATS, self.in_floats)]


def split(photos: Sequence[Array]) -> tuple[Sequence[Array], Sequence[Array]]:
    """Splits photos into those to make a twin from, and those to hold out."""
    making = min(CALIBRATION + CHOICE, len(photos) // 2)
    return photos[:making], photos[making:]


def make_twin(model: ModelRunner, name: str, photos: Sequence[Array], out: Path, track: Track[Any]) -> Made:
    first = min(CALIBRATION, len(photos) // 2)
    with TemporaryDirectory(prefix="gcc-ray-") as folder:
        floats = Path(folder, "floats.onnx")
        for _ in track([floats], "Exporting the model"):
            export(model, floats)
            _simplify(floats)
        in_floats = _load(floats, model)
        calibration = Bench(model, photos[:first], lambda steps, _: steps, "")
        choosing = Bench(model, photos[first:], track, "Running the model")
        inputs = [
            _as_input(in_floats, model.card.preprocessing.normalised(photo[None])) for photo in photos[:first]
        ]
        recipes = Recipes(
            floats, inputs, lambda path: calibration.measure("", _load(path, model), timings=0).error
        )
        tried, failure = dict[Path, Measure](), "it has no layers to quantise"
        for title, recipe in track(list(recipes.all().items()), "Quantising"):
            try:
                recipe(path := Path(folder, f"{len(tried)}.onnx"))
                tried[path] = choosing.measure(title, _load(path, model))
            except Exception as error:  # Another recipe may suit this model.
                failure = one_line(error)
        if not tried:
            raise ModelError(f"the model cannot be quantised, so bring a twin of your own: {failure}")
        limit = max(CHEAP, NEARLY_CHEAPEST * min(measure.cost for measure in tried.values()))
        best = min((path for path in tried if tried[path].cost <= limit), key=lambda path: tried[path].error)
        _sign(best, model, name, tried[best].name)
        shutil.copyfile(best, out)
    return Made(tried[best].name, list(tried.values()), model, _load(out, model), in_floats)


def _simplify(path: Path) -> None:
    """Optimises an export in place. That only helps the quantiser, so it may fail."""
    simplified = path.with_suffix(".simplified")
    try:
        quant_pre_process(path, simplified, skip_symbolic_shape=True)
        simplified.replace(path)
    except Exception as error:  # ONNX Runtime's errors have no common type.
        message = f"the export is quantised as it is, since optimising it fails: {one_line(error)}"
        LogEvent("warning", "twin_not_optimised", message).write("text")


def _load(path: Path, model: ModelRunner) -> Twin:
    return stand_in(load_classifier(ModelSource(str(path)), like=model.card.preprocessing), model)


def _as_input(twin: Twin, batch: Array) -> Array:
    """Converts a batch for an ONNX model, which may want its channels last, another number type, or a full batch."""
    module = twin.replica.module
    assert isinstance(module, Exported)
    return np.asarray(module.fitted(torch.from_numpy(np.ascontiguousarray(batch))).numpy())


def _sign(path: Path, model: ModelRunner, name: str, recipe: str) -> None:
    record = Provenance(
        model=name,
        weights_sha256=weights_sha256(model),
        preprocessing=model.card.preprocessing,
        probe_logits=probe_logits(model).tolist(),
        recipe=recipe,
    )
    twin = onnx.load(path)
    others = {entry.key: entry.value for entry in twin.metadata_props}
    onnx.helper.set_model_props(twin, others | {KEY: record.model_dump_json()})
    onnx.save(twin, path)


def _seconds(run: Run, image: Array) -> float:
    start = perf_counter()
    run([image])
    return perf_counter() - start
