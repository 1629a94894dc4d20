"""The kinds of output that a model gives, and what a caller can ask of each.

A kind is one file with a subclass of `Output`, and a model's card lists those that it gives. A request is an `Ask`.
That picks one of them, and makes the `Task` that the rest of the service carries out without knowing the kind.
"""

from gcc_ray.outputs.answer import EXACT, Answer
from gcc_ray.outputs.base import Output, Task
from gcc_ray.outputs.classes import Classes
from gcc_ray.outputs.offer import Ask, Offer
from gcc_ray.outputs.urgency import Urgency
from gcc_ray.outputs.vectors import Vectors
from gcc_ray.outputs.zero_shot import ZeroShot

__all__ = ["EXACT", "Answer", "Ask", "Classes", "Offer", "Output", "Task", "Urgency", "Vectors", "ZeroShot"]
