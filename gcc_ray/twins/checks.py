"""Checks, without photos, that a twin belongs to its model. Each check raises `ModelError` with the cause."""

import re
from collections.abc import Callable, Sequence
from dataclasses import fields, replace

import numpy as np

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.card import ModelCard
from gcc_ray.models.inspection.probes import scenes

Run = Callable[[Sequence[Array]], list[Array]]

PROBES = 8
# Another explanation of the twin's outputs is believed if it leaves at most this share of the error.
MUCH_BETTER = 0.4
# With fewer classes than this, unrelated outputs may correlate by chance.
MANY_CLASSES = 20
# With more, they correlate by far less than this, and two ImageNet models by far more.
UNRELATED = 0.2
NAMELESS = re.compile(r"(LABEL_|class )?\d+")
OTHER_INPUTS = {
    "values from 0 to 1": ((0,), (1,)),
    "values from -1 to 1": ((0.5,), (0.5,)),
    "values from 0 to 255": ((0,), (1 / 255,)),
    "ImageNet's normalisation": (Preprocessing.mean, Preprocessing.std),
}


def check_preprocessing(twin: Preprocessing, model: Preprocessing) -> None:
    def differs(name: str) -> bool:
        own, other = vars(twin)[name], vars(model)[name]
        if name in ("mean", "std"):
            return len(own) != len(other) or not np.allclose(own, other, atol=1e-4)
        return name not in ("round_down", "width_first") and not np.array_equal(own, other)

    if names := [field.name for field in fields(twin) if differs(field.name)]:
        raise ModelError(
            f"its preprocessing differs in {', '.join(names)}: it has {twin}, and the model has {model}"
        )


def check_labels(twin: Sequence[str] | None, model: Sequence[str] | None) -> None:
    """Raises if a twin's labels are not its model's. Two libraries may spell some names differently."""
    if not (twin and model) or any(all(map(NAMELESS.fullmatch, names)) for names in (twin, model)):
        return
    pairs = [(a, b) for a, b in zip(twin, model, strict=True) if a.casefold() != b.casefold()]
    if pairs and sorted(twin) == sorted(model):
        raise ModelError(
            "its classes are in another order: it has {!r} where the model has {!r}".format(*pairs[0])
        )
    if 2 * len(pairs) > len(model):
        raise ModelError("it has other classes: {!r} where the model has {!r}".format(*pairs[0]))


def check_answers(twin: Run, model: Run, card: ModelCard) -> None:
    preprocessing, probes = card.preprocessing, scenes(PROBES, *card.preprocessing.shape)

    def logits(run: Run, images: Array) -> Array:
        return card.scoring.logits(np.array([run([image])[0] for image in images]))

    truth, given = logits(model, probes), logits(twin, probes)
    if not np.isfinite(given).all():
        raise ModelError("its output holds NaN or infinity")
    # A twin that is within rounding of its model has no mistake for anything to explain.
    slack, few = 0.02 * truth.std(), PROBES // 2
    if (error := _distance(given[:few], truth[:few])) > slack:
        for name, other in _other_inputs(preprocessing).items():
            fed = preprocessing.denormalised(other.normalised(probes[:few])).astype(np.float32)
            if _distance(logits(twin, fed), truth[:few]) < MUCH_BETTER * error:
                raise ModelError(
                    f"its preprocessing differs: it expects {name}, and the model has {preprocessing}"
                )
    _check_order(given, truth, slack)
    if len(card.labels) >= MANY_CLASSES and not np.corrcoef(given.ravel(), truth.ravel())[0, 1] >= UNRELATED:
        raise ModelError(
            "its outputs are unrelated to the model's, as with other classes or another order of them"
        )


def _other_inputs(preprocessing: Preprocessing) -> dict[str, Preprocessing]:
    """The usual inputs that a twin may expect in place of its model's, by their descriptions."""
    others = {"its channels in the other order": replace(preprocessing, bgr=not preprocessing.bgr)}
    for name, (mean, std) in OTHER_INPUTS.items():
        mean, std = ((values * 3)[: len(preprocessing.mean)] for values in (mean, std))
        others[name] = replace(preprocessing, mean=mean, std=std)
    return others


def _distance(one: Array, other: Array) -> float:
    return float(np.sqrt(np.square(one - other).mean()))


def _check_order(given: Array, truth: Array, slack: float) -> None:
    """Looks for a class whose logits follow another class of the model far better than its own."""
    own = np.sqrt(np.square(given - truth).mean(axis=0))
    suspects = np.argsort(-own)[:200]
    squares = np.square(given[:, suspects, None] - truth[:, None, :]).mean(axis=0)
    nearest = np.sqrt(squares.min(axis=1))
    usual = min(np.median(own), np.median(nearest) if len(own) < MANY_CLASSES else np.inf) + slack
    everything_moved = np.median(nearest) < MUCH_BETTER / 4 * np.median(own)
    for at, suspect in enumerate(suspects):
        stands_out = own[suspect] > 5 * usual or (everything_moved and own[suspect] > slack)
        if stands_out and nearest[at] < MUCH_BETTER * own[suspect]:
            raise ModelError(
                f"its classes are in another order: its class {suspect} follows the model's {squares[at].argmin()}"
            )
