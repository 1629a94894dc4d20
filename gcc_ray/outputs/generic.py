"""What can be asked of a model of any kind: its plain output, or some of its tensors by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gcc_ray.errors import RequestError
from gcc_ray.outputs.base import Output, Task, Tensor
from gcc_ray.outputs.named import Named
from gcc_ray.outputs.offer import Ask, Offer, find, usual
from gcc_ray.outputs.urgency import Urgency


@dataclass(slots=True)
class Predict(Ask):
    """Asks for what the model's postprocess makes with these `parameters`, or else for its named tensors."""

    parameters: Mapping[str, Any]

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        output = find(Named, offer.outputs) or usual(offer.outputs)
        return output.predict(self.parameters, urgency)


@dataclass(slots=True)
class GiveTensors(Ask):
    """Asks for tensors by name. They come from the first of the model's outputs that has them all."""

    names: Sequence[str]

    def task(self, offer: Offer, urgency: Urgency) -> Task:
        for output in offer.outputs:
            own = [tensor.name for tensor in output.tensors]
            if own and set(self.names) <= set(own):
                return output.task(urgency, self.names or own[:1])
        offered = offered_tensors(offer.outputs)
        for name in self.names:
            if name not in offered:
                raise RequestError(f"there is no output {name!r:.100}; the model has {', '.join(offered)}")
        groups = dict.fromkeys(", ".join(tensor.name for tensor in each.tensors) for each in offer.outputs)
        raise RequestError(
            f"{' and '.join(self.names)} cannot come in one request. These can: {'; '.join(filter(None, groups))}"
        )


def offered_tensors(outputs: Sequence[Output]) -> dict[str, Tensor]:
    """All tensors that a request may name, those of the usual output first."""
    offered: dict[str, Tensor] = {}
    for output in outputs:
        for tensor in output.tensors:
            offered.setdefault(tensor.name, tensor)
    return offered
