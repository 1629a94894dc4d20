"""GCC with a decoder that is fitted to a function's outputs, without labels."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from gcc_ray.codes.base import Array, Code, Indices
from gcc_ray.codes.gcc import GCC
from gcc_ray.errors import ConfigError


@dataclass(frozen=True, eq=False)
class CalibratedGCC(GCC):
    """GCC whose decoder is the linear map with the least squared error on some sample outputs.

    `gram` (k + n, k + n) is G: the mean inner products of the k true outputs and the n shards' outputs.
    The survivors F are decoded with G[alpha, F] G[F, F]^-1.
    """

    gram: Array = field(kw_only=True, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        size = self.k + self.n
        if np.shape(self.gram) != (size, size) or not np.isfinite(self.gram).all():
            raise ConfigError(f"gram must be a finite {size} x {size} matrix")

    @classmethod
    def fit(cls, code: GCC, truths: Array, outputs: Array) -> Self:
        """Fits the decoder to true outputs (batches, k, ...) and to the `code`'s shard outputs (batches, n, ...)."""
        both = np.concatenate([truths, outputs], axis=1).reshape(len(truths), code.k + code.n, -1)
        gram = np.einsum("bid,bjd->ij", both, both, dtype=np.float64) / len(both)
        return cls(code.k, code.n, code.points, code.lambda_enc, code.lambda_dec, code.encoder, gram=gram)

    def decoding_matrix(self, survivors: Indices) -> Array:
        shards = self.k + survivors
        inverse = np.linalg.pinv(self.gram[np.ix_(shards, shards)], rcond=1e-6, hermitian=True)
        return np.asarray(self.gram[: self.k, shards] @ inverse)

    def resized(self, k: int) -> Code:
        """The code for another batch size. The calibration holds for one size, so any other gets the spline decoder."""
        plain = GCC(self.k, self.n, self.points, self.lambda_enc, self.lambda_dec, self.encoder)
        return self if k == self.k else plain.resized(k)
