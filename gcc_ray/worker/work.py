"""What one call asks of a worker, whichever transport carries it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from gcc_ray.codes.base import Array, Read
from gcc_ray.outputs.answer import Question


class Work(NamedTuple):
    """The content of a call. With no shards and no probe it is a ping, which only shows that the worker is alive.

    - `shards`: the model's inputs.
    - `rung`: the cheap read to make of them, or None for the exact one.
    - `tasks`: for each shard, the name of the model's function to run. The usual one has an empty name.
    - `probe`: whether to run the model on its fixed input.
    - `questions`: what to make of the named outputs, by the position of the shard.
    """

    shards: Sequence[Array] = ()
    rung: Read | None = None
    tasks: Sequence[str] = ()
    probe: bool = False
    questions: Mapping[int, Question] | None = None
