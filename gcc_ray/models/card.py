"""What the rest of the service needs to know of a model."""

from dataclasses import dataclass

from gcc_ray.codes.scoring import Scoring
from gcc_ray.images.preprocessing import Preprocessing
from gcc_ray.outputs import Classes, Output, Vectors, ZeroShot

# What a worker can do besides running the model: give a classifier's features, give its scores followed by its
# features, and run the text tower on UTF-8.
FEATURES, BOTH, TEXT = "features", "both", "text"


@dataclass(frozen=True)
class ModelCard:
    """A loaded model's labels, preprocessing and kinds of output.

    `activation` is what is applied to the outputs, and `scoring` is what they then mean.

    `notes` tell the operator what was chosen for them, and `assumptions` what they should be warned of. Another
    replica's logits may differ from this one's by `tolerance` times the largest. If it has embeddings, they have so
    many `dimensions`. They are its very output if it gives `vectors`, and otherwise its features. `network` is a
    digest of the weights, and of how they are run. A model from the hub has its `revision`. One whose answers
    depend on the batch reads images `one_at_a_time`.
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
    revision: str | None = None
    one_at_a_time: bool = False

    @property
    def output(self) -> Output:
        """The kind of output that the model's workers give for an image."""
        return Vectors(self.dimensions) if self.vectors else Classes(self.labels, self.scoring)

    @property
    def offers(self) -> list[str]:
        able = {
            "classes": self.labels,
            "zero-shot classes": self.zero_shot,
            "image vectors": self.dimensions,
            "text vectors": self.zero_shot,
        }
        return [name for name, has in able.items() if has]

    def __str__(self) -> str:
        outputs = (
            f"{len(self.labels)} output{'s' * (len(self.labels) > 1)}, with --activation {self.activation}"
        )
        if self.vectors:
            labels = f" and {len(self.labels)} zero-shot classes" * bool(self.zero_shot and self.labels)
            outputs = f"vectors of {self.dimensions} numbers{labels}, with"
        return "; ".join([f"{outputs} {self.preprocessing}", *self.notes])
