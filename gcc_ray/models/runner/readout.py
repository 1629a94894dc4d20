"""The step after the network, which is all that differs between running one kind of model and another."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from gcc_ray.codes.base import Array
from gcc_ray.outputs.answer import Question


class Readout(ABC):
    """Makes each image's output of what a network returns for a batch."""

    @abstractmethod
    def __call__(self, returned: Any, images: int) -> Sequence[Array]:
        """Gives one array for each image, on the host. They share no memory with what the network may use again."""

    def numbers(self, output: Array) -> Array:
        """An output as a row of numbers, by which runs of the network are compared when it is loaded."""
        return output

    def answer(self, output: Array, pixels: Array, question: Question) -> Array:
        """Makes what a question asks for of one image's output."""
        return output

    @abstractmethod
    def in_half(self) -> "Readout":
        """The readout for the network in half precision, in which an image fails if it overflows."""
