"""The kinds of output that a model gives. Each is a subclass of `Output`, and `ModelCard.output` returns a model's."""

from gcc_ray.outputs.base import EXACT, Answer, Output
from gcc_ray.outputs.classes import Classes
from gcc_ray.outputs.vectors import Vectors
from gcc_ray.outputs.zero_shot import ZeroShot

__all__ = ["EXACT", "Answer", "Classes", "Output", "Vectors", "ZeroShot"]
