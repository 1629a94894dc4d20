"""LitServe's side of the peer. Its workers import this module."""

from typing import Any

from litserve import LitAPI

from benchmarks.serving.peers import Model
from gcc_ray.cluster.job import Source


class Api(LitAPI):  # type: ignore[misc]
    def __init__(self, source: Source, batch: int) -> None:
        super().__init__(max_batch_size=batch, batch_timeout=0.002 * (batch > 1), api_path="/v1/classify")
        self._source = source

    def setup(self, device: str) -> None:
        self._model = Model(self._source)

    def predict(self, requests: Any) -> Any:
        return self._model(requests) if isinstance(requests, list) else self._model([requests])[0]
