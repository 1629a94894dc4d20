"""Which workers give the answer that most of them give to one fixed input."""

from dataclasses import dataclass, field

from gcc_ray.scheduling.records import Fingerprint, Worker


@dataclass(eq=False)
class Camp:
    """It is `confirmed` once it has held over half of the pool's places."""

    fingerprint: Fingerprint
    members: set[Worker] = field(default_factory=set)
    confirmed: bool = False


class Consensus:
    """The largest camp is trusted, and in a tie nobody is. A confirmed one stays trusted until another is
    confirmed in its place, so that the loss of sound workers does not hand the pool to a faulty one.
    """

    def __init__(self) -> None:
        self._camp_of: dict[Worker, Camp] = {}
        self._camps: list[Camp] = []
        self._trusted: Camp | None = None

    def vote(self, worker: Worker, fingerprint: Fingerprint, places: int) -> bool:
        """Gives whether that has changed which camp is trusted."""
        camp = next(
            (camp for camp in self._camps if camp.fingerprint.matches(fingerprint)), Camp(fingerprint)
        )
        before, moved = self._trusted, worker not in camp.members
        if moved:
            self.leave(worker)
            self._camps += [camp] * (camp not in self._camps)
            self._camp_of[worker] = camp
            camp.members.add(worker)
        if moved and 2 * len(camp.members) > places:
            self._trusted, camp.confirmed = camp, True
        elif moved and not (before and before.confirmed):
            most = max(len(camp.members) for camp in self._camps)
            largest = [camp for camp in self._camps if len(camp.members) == most]
            self._trusted = largest[0] if len(largest) == 1 else None
        return self._trusted is not before

    def leave(self, worker: Worker) -> None:
        if camp := self._camp_of.pop(worker, None):
            camp.members.remove(worker)
            self._camps = [camp for camp in self._camps if camp.members or camp is self._trusted]

    def trusts(self, worker: Worker) -> bool:
        """One that has no fingerprint cannot be told from the rest."""
        return self._camp_of.get(worker, self._trusted) is self._trusted

    def objection(self, worker: Worker) -> str:
        if not self._trusted:
            difference = "the workers give different answers to a probe input, and none has a majority"
        else:
            gap = self._trusted.fingerprint.gap(self._camp_of[worker].fingerprint)
            difference = f"it disagrees with the majority on a probe input, by {gap:.1%} of the largest logit"
        return f"{difference}; check that every node has the same weights, and check the devices"
