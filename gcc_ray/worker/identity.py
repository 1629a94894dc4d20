"""What a worker has loaded, in a form that tells whether another has loaded the same."""

from dataclasses import dataclass

from gcc_ray.images.reading import Reading
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Fingerprint
from gcc_ray.text import digest


@dataclass(frozen=True)
class Identity:
    """Identifies the model that a worker has loaded.

    - `card`: its labels, its preprocessing, and digests of its weights and its configuration.
    - `fingerprint`: its answer to the probe input.
    """

    card: ModelCard
    fingerprint: Fingerprint

    def version(self, reading: Reading, template: str) -> str:
        """A digest of all that decides the model's answers."""
        earlier = self.earlier_version(reading, template)
        return digest(earlier, self.card.configuration) if self.card.configuration else earlier

    def earlier_version(self, reading: Reading, template: str) -> str:
        """The version that release fa9fb17 gave this model, and which its stored results have."""
        return digest(
            digest(self.card.network, self._meaning), reading, template if self.card.zero_shot else None
        )

    def difference(self, served: "Identity") -> str | None:
        """How it differs from the version that is being served, if it does.

        The digests or the probe must agree. Either can differ alone in a sound copy: by a random layer that is never
        used, or by a faulty device, which the workers' vote finds.
        """
        if self._meaning != served._meaning:
            return "labels or preprocessing"
        own, other = self.card, served.card
        same_digests = (own.network, own.configuration) == (other.network, other.configuration)
        return None if same_digests or self.fingerprint.matches(served.fingerprint) else "weights"

    @property
    def _meaning(self) -> tuple[object, ...]:
        """All but the weights that decides what an answer means."""
        card = self.card
        return card.labels, repr(card.preprocessing), card.activation, card.scoring, card.vectors
