"""The kinds of output that a model gives. A new kind is a subclass of `Output`, which `ModelCard.output` returns."""

from gcc_ray.outputs.base import EXACT, Answer, Output
from gcc_ray.outputs.classes import Classes
from gcc_ray.outputs.vectors import Vectors
from gcc_ray.outputs.zero_shot import ZeroShot

__all__ = ["EXACT", "Answer", "Classes", "Output", "Vectors", "ZeroShot"]
