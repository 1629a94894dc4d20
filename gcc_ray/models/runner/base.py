"""What a worker needs of the model or the function that it runs. It needs no torch."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType

from gcc_ray.codes.base import Array, Read
from gcc_ray.models.card import ModelCard
from gcc_ray.models.runner.interruption import Check
from gcc_ray.outputs.answer import Question

# A call whose inputs are ready, and which has yet to run.
Staged = Callable[[Check | None], list[Array]]


@dataclass(frozen=True)
class Halved:
    """A model in half precision.

    - `name`: its number type.
    - `how`: where it gets its weights from, for the log.
    - `release`: frees the memory that it holds beyond the model's, and gives whether there was any.
    """

    runner: "Runner"
    name: str
    how: str
    release: Callable[[], bool]


class Runner(ABC):
    """A model or a function that a worker runs on shards.

    - `sample`: an input on which it is known to work.
    - `device`: where it runs.
    - `card`: describes the model, and is None for a plain function.
    - `few_shapes`: each shape of batch costs it memory for good, so its batches are padded to fewer sizes.
    - `single_launch`: it launches all of its layers at once, so a call cannot be dropped.
    - `tasks`: its other functions, by name, such as a classifier's features.
    - `fallback`: why the runtime that was asked for is not in use, if it is not.
    """

    sample: Array
    device: str = "cpu"
    card: ModelCard | None = None
    few_shapes: bool = False
    single_launch: bool = False
    tasks: Mapping[str, "Runner"] = MappingProxyType({})
    fallback: str | None = None

    @abstractmethod
    def __call__(self, shards: Sequence[Array], check: Check | None = None) -> list[Array]:
        """Gives an output for each shard, and calls the `check` now and then if it can."""

    def stage(self, shards: Sequence[Array]) -> Staged:
        """Gets the inputs ready while another call may be running, and gives the rest of the call."""
        return partial(self, shards)

    def answer(self, output: Array, pixels: Array, question: Question) -> Array:
        """Makes what a question asks for of one image's output. Only named outputs are asked any."""
        return output

    def merged(self) -> Mapping[Read, "Runner"]:
        """The variants that merge a transformer's tokens, by their reads."""
        return {}

    def halved(self, on_cpu: bool, room: int) -> Halved | None:
        """The model in half precision, or None if it is no PyTorch model in float32. Raises if that does not work.

        `on_cpu` says whether the processor does its work, and `room` how many bytes a copy of its weights may take.
        """
        return None

    def allow_drops(self) -> None:  # noqa: B027
        """Finds out where its calls can be checked. A variant is not checked until then."""
