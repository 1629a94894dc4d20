"""Scores codes on batches of inputs. Only decoding depends on who straggles, so the model runs once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from hashlib import sha256
from pathlib import Path

import numpy as np

from gcc_ray.codes import Code, CodeSpec
from gcc_ray.codes.base import Array, Indices
from gcc_ray.codes.scoring import Scoring
from gcc_ray.tuning.stragglers import Stragglers

Model = Callable[[Sequence[Array]], list[Array]]


class Memo:
    """A model that runs once on each distinct input. With a `folder`, its outputs outlast the process."""

    def __init__(self, model: Model, folder: Path | None = None) -> None:
        self._model, self._folder = model, folder
        self._outputs: dict[str, Array] = {}
        if folder:
            folder.mkdir(parents=True, exist_ok=True)

    def __call__(self, shards: Sequence[Array]) -> list[Array]:
        keys = [sha256(f"{x.shape}{x.dtype}".encode() + x.tobytes()).hexdigest()[:32] for x in shards]
        new = [(key, x) for key, x in dict(zip(keys, shards, strict=True)).items() if not self._has(key)]
        for chunk in (new[start : start + 8] for start in range(0, len(new), 8)):
            for (key, _), output in zip(chunk, self._model([x for _, x in chunk]), strict=True):
                self._outputs[key] = output
                if self._folder:
                    np.save(self._folder / "partial.npy", output)
                    (self._folder / "partial.npy").replace(self._folder / f"{key}.npy")
        return [self._outputs[key] for key in keys]

    def _has(self, key: str) -> bool:
        if key not in self._outputs and self._folder and (self._folder / f"{key}.npy").exists():
            self._outputs[key] = np.load(self._folder / f"{key}.npy")
        return key in self._outputs


@dataclass(frozen=True)
class Scores:
    """A code's scores, with one value for each batch.

    - `mse`: the paper's loss.
    - `agreement`: the share of answers that agree with the uncoded model's.
    - `accuracy`: the share that match the labels.
    """

    mse: Array
    agreement: Array
    accuracy: Array


class Trial:
    """Batches of inputs on which codes are scored.

    `inputs` is (batches, k, ...), and `labels`, where there are any, (batches, k). `scoring` says what the model
    gives: "softmax" or "sigmoid" probabilities, or raw scores ("none").
    """

    def __init__(
        self,
        model: Model,
        inputs: Array,
        labels: Array | None = None,
        draws: int = 20,
        seed: int = 0,
        scoring: str = Scoring.SOFTMAX,
    ):
        self.model, self.inputs, self.scoring = model, inputs, Scoring(scoring)
        self.truths = np.array([model(list(batch)) for batch in inputs])
        self.labels = self.truths.argmax(axis=-1) if labels is None else labels
        self._draws, self._seed = draws, seed
        self._outputs: dict[str, list[list[Array]]] = {}

    def outputs(self, code: Code) -> list[list[Array]]:
        return [self.model(list(code.encode(batch))) for batch in self.inputs]

    def spec_outputs(self, spec: CodeSpec) -> list[list[Array]]:
        """The model's outputs for each batch's shards. They are the same for every decoder."""
        encoder = replace(spec, lambda_dec=0.0, gram=None)
        if repr(encoder) not in self._outputs:
            self._outputs[repr(encoder)] = self.outputs(encoder.build(any_size=True))
        return self._outputs[repr(encoder)]

    def score(self, code: Code | CodeSpec, stragglers: Stragglers) -> Scores:
        """Scores a code under these stragglers. Codes of one size meet the same random draws."""
        if isinstance(code, CodeSpec):
            outputs = self.spec_outputs(code)
            code = code.build(True, self.scoring)
        else:
            outputs = self.outputs(code)
        rng, rows = np.random.default_rng(self._seed), []
        for shards, truth, labels in zip(outputs, self.truths, self.labels, strict=True):
            loss = partial(_loss, code, shards, truth)
            draws = stragglers.survivors(code.n, rng, loss, self._draws)
            values = np.array([_decoded(code, shards, truth, survivors) for survivors in draws])
            squares, agreed = np.square(values - truth).sum(axis=-1), self.scoring.agree(values, truth)
            rows.append((squares.mean(), agreed.mean(), np.mean(values.argmax(axis=-1) == labels)))
        return Scores(*np.array(rows).T)


def _decoded(code: Code, shards: list[Array], truth: Array, survivors: Indices) -> Array:
    if len(survivors) == 0:
        return np.zeros_like(truth)
    return code.decode([shards[shard] for shard in survivors], survivors).values


def _loss(code: Code, shards: list[Array], truth: Array, survivors: Indices) -> float:
    return float(np.square(_decoded(code, shards, truth, survivors) - truth).sum())
