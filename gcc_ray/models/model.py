"""Any image model: a network with named outputs, and what makes an answer of them."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from inspect import iscoroutinefunction, signature
from typing import Any, ClassVar

from gcc_ray.codes.base import Array
from gcc_ray.errors import ModelError
from gcc_ray.images.geometry import Geometry
from gcc_ray.images.preprocessing import Preprocessing

# From one image's outputs, its geometry and the request's parameters to its answer, in JSON's types.
Postprocess = Callable[[dict[str, Array], Geometry, dict[str, Any]], Any]
# How well two answers agree, from 0 to 1.
Compare = Callable[[Any, Any], float]


@dataclass(frozen=True)
class Model:
    """A network with any outputs. A `module:factory` may return one, and the loaders of detectors do.

    - `module`: takes normalised batches to a tensor, or a tuple or dict of them, with the batch first. It may also be
      an export, or its path.
    - `postprocess`: runs in the worker. Without it, the answer is the named outputs.
    - `compare`: lets the model have cheap reads. It runs in a thread of the coordinator, and so must not use torch.
    - `objects`: whether each answer is a list of objects, as /v1/detect gives them.
    - `notes`, `revision`, `options`: as a `Classifier` has them.
    """

    module: Any
    preprocessing: Preprocessing
    postprocess: Postprocess | None = None
    _: KW_ONLY
    compare: Compare | None = None
    objects: bool = False
    notes: tuple[str, ...] = ()
    revision: str | None = None
    options: Mapping[str, object] = field(default_factory=dict, hash=False)

    features: ClassVar[None] = None

    def __post_init__(self) -> None:
        if self.postprocess is not None:
            _check_function("postprocess", self.postprocess, "outputs", "image", "parameters")
        elif self.objects:
            raise ModelError("objects=True needs a postprocess that gives them")
        if self.compare is not None:
            _check_function("compare", self.compare, "one", "other")


def _check_function(name: str, function: Callable[..., Any], *arguments: str) -> None:
    wrong = ModelError(f"{name} must be a plain function of ({', '.join(arguments)})")
    if iscoroutinefunction(function):
        raise wrong
    try:
        signature(function).bind(*arguments)
    except TypeError:
        raise wrong from None


def not_ready_made(architecture: str, kind: str) -> ModelError:
    """The error for a library's model of a kind that no loader knows."""
    return ModelError(
        f"{architecture} is a model for {kind}, which cannot be served by name. If it takes one image and nothing "
        "else, have a factory return it as a gcc_ray.Model, as docs/any-model.md shows"
    )
