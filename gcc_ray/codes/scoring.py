"""What a model's scores mean, and so how they are decoded and compared. Classes are along the last axis."""

from enum import StrEnum

import numpy as np

from gcc_ray.codes.base import Array, Mask

# Nearer to 0 or 1 than this, a sigmoid in float32 says little of its logit.
SATURATED = 1e-5
# Two lone raw scores agree if they differ by at most this share of the exact one.
CLOSE = 0.1


class Scoring(StrEnum):
    SOFTMAX = "softmax"  # A probability distribution over the classes.
    SIGMOID = "sigmoid"  # A probability for each label, apart from the others.
    NONE = "none"  # Any numbers.

    def tidy(self, values: Array) -> Array:
        """Makes valid scores of decoded values, since a decoder can overshoot."""
        if self == Scoring.SOFTMAX:
            positive = np.maximum(values, 1e-30)
            return np.asarray(positive / positive.sum(axis=-1, keepdims=True))
        return values.clip(0, 1) if self == Scoring.SIGMOID else values

    def logits(self, scores: Array) -> Array:
        """The logits behind some scores. Those of a softmax are centred."""
        scores = scores.astype(np.float64)
        if self == Scoring.SOFTMAX:
            logs = np.log(np.maximum(scores, 1e-30))
            return np.asarray(logs - logs.mean(axis=-1, keepdims=True))
        if self == Scoring.SIGMOID:
            scores = scores.clip(SATURATED, 1 - SATURATED)
            return np.asarray(np.log(scores / (1 - scores)))
        return scores

    def scores(self, logits: Array) -> Array:
        if self == Scoring.SOFTMAX:
            return self.tidy(np.exp(logits - logits.max(axis=-1, keepdims=True)))
        return np.asarray((1 + np.tanh(logits / 2)) / 2) if self == Scoring.SIGMOID else logits

    def agree(self, recovered: Array, exact: Array) -> Mask:
        """Whether each recovered answer agrees with the exact one.

        Sigmoids must have the same labels above a half. Other scores must have the same top class, and a lone score
        must be close.
        """
        if self == Scoring.SIGMOID:
            return np.asarray(((recovered > 0.5) == (exact > 0.5)).all(axis=-1))
        if exact.shape[-1] == 1:
            return np.asarray((np.abs(recovered - exact) <= CLOSE * np.abs(exact))[..., 0])
        return np.asarray(recovered.argmax(axis=-1) == exact.argmax(axis=-1))

    def decidedness(self, scores: Array) -> tuple[float, float]:
        """How far an answer is from turning into another: as a margin in logits, and as a probability."""
        if self == Scoring.SIGMOID:
            tidy = self.tidy(scores)
            return float(np.abs(self.logits(tidy)).min()), float(np.maximum(tidy, 1 - tidy).prod())
        if len(scores) == 1:
            size = abs(float(scores[0]))
            return float(np.log1p(size)), size / (1 + size)
        shares = self.tidy(scores) if self == Scoring.SOFTMAX else Scoring.SOFTMAX.scores(scores)
        second, best = np.partition(shares, -2)[-2:]
        return float(np.log(best / second)), float(best)
