"""What one served model gives, and what a caller asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, NoReturn, TypeVar

from gcc_ray.errors import UnsupportedError
from gcc_ray.outputs.base import Output, Task
from gcc_ray.outputs.urgency import Urgency

Kind = TypeVar("Kind", bound=Output)


class Offer(NamedTuple):
    """A served model's kinds of output, with its name and the settings for its texts."""

    outputs: Sequence[Output]
    name: str
    template: str
    max_labels: int

    def need(self, kind: type[Kind], lack: str) -> Kind:
        """The model's output of one kind. Without one, the request is refused, since the model `lack`s that."""
        return find(kind, self.outputs) or self.refuse(lack)

    def refuse(self, lack: str) -> NoReturn:
        offers = ", and ".join(
            f"{name} at {route}" for output in self.outputs for name, route in output.offers.items()
        )
        raise UnsupportedError(f"the model {self.name!r} {lack}. It gives {offers}")


class Ask(ABC):
    """What a caller wants, whatever the protocol. It names no model, so a candidate can be asked the same."""

    @abstractmethod
    def task(self, offer: Offer, urgency: Urgency) -> Task:
        """Says how one model is to give that. Raises if it cannot."""

    def of_images(self) -> "Ask":
        """The part of it that concerns the request's images."""
        return self


def find(kind: type[Kind], outputs: Sequence[Output]) -> Kind | None:
    for output in outputs:
        if isinstance(output, kind):
            return output
    return None


def usual(outputs: Sequence[Output]) -> Output:
    """The output that a request gets if it names none."""
    return next(output for output in outputs if output.tensors)
