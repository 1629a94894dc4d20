"""LitServe's side of the peer. Its workers import this module."""

from typing import Any

from litserve import LitAPI

from benchmarks.serving.peers import Model


class Api(LitAPI):  # type: ignore[misc]
    def __init__(self, model: str, batch: int) -> None:
        super().__init__(max_batch_size=batch, batch_timeout=0.002 * (batch > 1), api_path="/v1/classify")
        self._name = model

    def setup(self, device: str) -> None:
        self._model = Model(self._name)

    def predict(self, requests: Any) -> Any:
        return self._model(requests) if isinstance(requests, list) else self._model([requests])[0]
