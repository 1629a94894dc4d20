"""What the rest of the service needs to know of a model."""

from dataclasses import dataclass, field

from gcc_ray.codes.scoring import Scoring
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.loaders.factory_sources import Sources
from gcc_ray.outputs import Classes, Output, Vectors, ZeroShot
from gcc_ray.outputs.offer import find
from gcc_ray.outputs.zero_shot import ZeroShotClasses

# The workers' task that runs the text tower on UTF-8.
TEXT = "text"


@dataclass(frozen=True)
class ModelCard:
    """A loaded model's kinds of output, its preprocessing, and what identifies it.

    - `outputs`: the kinds that a request may ask for, the usual one first.
    - `any_size`: whether it takes thumbnails.
    - `activation`: what is applied to its outputs.
    - `summary`: says what it gives, for the log.
    - `notes`: tell the operator what was chosen for them.
    - `tolerance`: how far another worker's logits may differ, as a share of the largest.
    - `assumptions`: what the operator is warned of.
    - `network`, `configuration`: digests of the weights, and of whatever else says how they are run.
    - `sources`: a factory's modules.
    - `revision`: its commit, if it is from the hub.
    - `one_at_a_time`: whether it reads each image alone, because its answers depend on the batch.
    - `stated_labels`: the labels that came with it, whatever --labels says.
    """

    outputs: tuple[Output, ...]
    preprocessing: Preprocessing
    any_size: bool = False
    activation: Scoring = Scoring.SOFTMAX
    summary: str = "outputs, with"
    notes: tuple[str, ...] = ()
    tolerance: float = 1e-3
    assumptions: tuple[str, ...] = ()
    network: str = ""
    configuration: str = ""
    sources: Sources = field(default_factory=dict, repr=False, hash=False)
    revision: str | None = None
    one_at_a_time: bool = False
    stated_labels: tuple[str, ...] | None = None

    @property
    def output(self) -> Output:
        """The kind of output that the model's workers give for an image, unless they have another task."""
        return self.outputs[0].source

    @property
    def offers(self) -> list[str]:
        return [name for output in self.outputs for name in output.offers]

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(classes.labels) if (classes := find(Classes, self.outputs)) else ()

    @property
    def scoring(self) -> Scoring:
        """What the scores of its classes mean."""
        return classes.scoring if (classes := find(Classes, self.outputs)) else Scoring.NONE

    @property
    def vectors(self) -> bool:
        """Whether its workers' usual output is a vector."""
        return isinstance(self.output, Vectors)

    @property
    def zero_shot(self) -> ZeroShot | None:
        """What turns its vectors into classes, if it has a text tower."""
        return classes.zero_shot if (classes := find(ZeroShotClasses, self.outputs)) else None

    def __str__(self) -> str:
        return "; ".join([f"{self.summary} {self.preprocessing}", *self.notes])
