"""LitServe's side of the peer. Its workers import this module."""

from collections.abc import Callable
from typing import Any

from litserve import LitAPI


class Api(LitAPI):  # type: ignore[misc]
    def __init__(self, load: Callable[[], Any], batch: int) -> None:
        super().__init__(
            max_batch_size=batch, batch_timeout=0.002 if batch > 1 else 0, api_path="/v1/classify"
        )
        self._load = load

    def setup(self, device: str) -> None:
        self._model = self._load()

    def predict(self, requests: Any) -> Any:
        return self._model(requests) if isinstance(requests, list) else self._model([requests])[0]
