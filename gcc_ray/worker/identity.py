"""What a worker has loaded, in a form that tells whether another has loaded the same."""

from dataclasses import dataclass

from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Fingerprint
from gcc_ray.text import digest


@dataclass(frozen=True)
class Identity:
    """Identifies the model that a worker has loaded.

    - `card`: its labels, its preprocessing and a digest of its weights.
    - `files`: a digest of the files that it was loaded from.
    - `fingerprint`: its answer to the probe input.
    """

    card: ModelCard
    files: str
    fingerprint: Fingerprint

    @property
    def version(self) -> str:
        """A digest of what decides the model's answers."""
        return digest(self.card.network, self._meaning)

    def difference(self, served: "Identity") -> str | None:
        """How it differs from the version that is being served, if it does.

        Two of the weights, the files and the probe must agree. Each can differ alone in a sound copy: by a
        random layer that is never used, a checkpoint that was saved again, or a faulty device, which the
        workers' vote finds.
        """
        if self._meaning != served._meaning:
            return "labels or preprocessing"
        agreements = [
            self.card.network == served.card.network,
            self.files == served.files,
            self.fingerprint.matches(served.fingerprint),
        ]
        return None if agreements.count(True) >= 2 else "weights"

    @property
    def _meaning(self) -> tuple[object, ...]:
        """All but the weights that decides what an answer means."""
        card = self.card
        return card.labels, repr(card.preprocessing), card.activation, card.scoring, card.vectors
