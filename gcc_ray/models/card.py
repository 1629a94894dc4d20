"""What the rest of the service needs to know of a model."""

from dataclasses import dataclass, field

from gcc_ray.codes.scoring import Scoring
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.models.loaders.factory_sources import Sources
from gcc_ray.outputs import Classes, Output, Vectors, ZeroShot
from gcc_ray.outputs.named import Named

# The names of a worker's tasks, besides running the model.
FEATURES = "features"  # Gives a classifier's features.
BOTH = "both"  # Gives its scores, followed by its features.
NAMED = "named"  # Gives all outputs of a classifier that has several.
TEXT = "text"  # Runs the text tower on UTF-8.


@dataclass(frozen=True)
class ModelCard:
    """A loaded model's labels, preprocessing and kinds of output.

    - `any_size`: whether it takes thumbnails.
    - `activation`: what is applied to its outputs.
    - `scoring`: what they then mean.
    - `notes`: tell the operator what was chosen for them.
    - `tolerance`: how far another worker's logits may differ, as a share of the largest.
    - `dimensions`: the length of its vectors, or 0 if it has none.
    - `vectors`: whether those are its output. Otherwise they are its features.
    - `zero_shot`: turns its vectors into classes, if it has a text tower.
    - `assumptions`: what the operator is warned of.
    - `network`, `configuration`: digests of the weights, and of whatever else says how they are run.
    - `sources`: a factory's modules.
    - `revision`: its commit, if it is from the hub.
    - `one_at_a_time`: whether it reads each image alone, because its answers depend on the batch.
    - `named`: its named outputs. They are its only ones, unless it also has classes or vectors.
    """

    labels: tuple[str, ...]
    preprocessing: Preprocessing
    any_size: bool
    activation: Scoring = Scoring.SOFTMAX
    scoring: Scoring = Scoring.SOFTMAX
    notes: tuple[str, ...] = ()
    tolerance: float = 1e-3
    dimensions: int = 0
    vectors: bool = False
    zero_shot: ZeroShot | None = None
    assumptions: tuple[str, ...] = ()
    network: str = ""
    configuration: str = ""
    sources: Sources = field(default_factory=dict, repr=False, hash=False)
    revision: str | None = None
    one_at_a_time: bool = False
    named: Named | None = None

    @property
    def output(self) -> Output:
        """The kind of output that the model's workers give for an image."""
        if self.named and not (self.labels or self.vectors):
            return self.named
        return Vectors(self.dimensions) if self.vectors else Classes(self.labels, self.scoring)

    @property
    def offers(self) -> list[str]:
        able = {
            "classes": self.labels,
            "zero-shot classes": self.zero_shot,
            "image vectors": self.dimensions,
            "text vectors": self.zero_shot,
        }
        named = [self.named.offer] if self.named else []
        return [name for name, has in able.items() if has] + named

    def __str__(self) -> str:
        count = len(self.labels)
        if isinstance(self.output, Named):
            outputs = (
                f"{self.output.offer} ({', '.join(tensor.name for tensor in self.output.tensors)}), with"
            )
        elif not self.vectors:
            outputs = f"{count} {'outputs' if count > 1 else 'output'}, with --activation {self.activation}"
        elif self.zero_shot and self.labels:
            outputs = f"vectors of {self.dimensions} numbers and {count} zero-shot classes, with"
        else:
            outputs = f"vectors of {self.dimensions} numbers, with"
        return "; ".join([f"{outputs} {self.preprocessing}", *self.notes])
