"""A server for image models on Ray that no slow or dead worker can hold up.

Each name is imported when it is first used, so the codes and the client need neither Ray nor torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gcc_ray.client import AsyncClient, BatchMapper, Client
    from gcc_ray.cluster.mapping import CodedPool, coded_map
    from gcc_ray.codes import (
        BACC,
        GCC,
        LCC,
        CalibratedGCC,
        Code,
        Decoded,
        Mosaic,
        Replication,
        Thumbnails,
        Uncoded,
    )
    from gcc_ray.errors import GCCRayError
    from gcc_ray.images.preprocessing import Preprocessing
    from gcc_ray.models.classifier import Classifier as Classifier
    from gcc_ray.models.model import Model
    from gcc_ray.wire import Embedding, Prediction

__all__ = [
    "BACC",
    "GCC",
    "LCC",
    "AsyncClient",
    "BatchMapper",
    "CalibratedGCC",
    "Client",
    "Code",
    "CodedPool",
    "Decoded",
    "Embedding",
    "GCCRayError",
    "Model",
    "Mosaic",
    "Prediction",
    "Preprocessing",
    "Replication",
    "Thumbnails",
    "Uncoded",
    "coded_map",
]

_MODULES = dict.fromkeys(__all__, "codes") | {
    "AsyncClient": "client",
    "BatchMapper": "client",
    "Classifier": "models.classifier",  # Not in `__all__`, where a star would import torch for it.
    "Client": "client",
    "CodedPool": "cluster.mapping",
    "Embedding": "wire",
    "GCCRayError": "errors",
    "Model": "models.model",
    "Prediction": "wire",
    "Preprocessing": "images.preprocessing",
    "coded_map": "cluster.mapping",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'gcc_ray' has no attribute {name!r}")
    if not find_spec(f"gcc_ray.{_MODULES[name].partition('.')[0]}"):
        raise ImportError(f"{name} is not part of the client; install gcc-ray in place of gcc-ray-client")
    return getattr(import_module(f"gcc_ray.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
