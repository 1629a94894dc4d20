"""Finds the workers that give the same answer as most others to one fixed input."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gcc_ray.scheduling.reports import Fingerprint
from gcc_ray.scheduling.state import Worker

# One of this pool's workers, or the number of one in another pool.
Voter = Worker | int


@dataclass(frozen=True)
class Ballot:
    """An answer to the probe input, and the numbers of another pool's workers that gave it."""

    fingerprint: Fingerprint
    voters: Sequence[int]


@dataclass(eq=False)
class Group:
    """Workers that give the same answer to the probe input.

    - `confirmed`: whether it has ever held over half of the service's workers.
    """

    fingerprint: Fingerprint
    members: set[Voter] = field(default_factory=set)
    confirmed: bool = False


class Consensus:
    """A vote on the answer to the probe input.

    The largest group is trusted, and in a tie nobody is. A confirmed one stays trusted until another is confirmed in
    its place, so that the loss of sound workers does not hand the pool to a faulty one.
    """

    def __init__(self) -> None:
        self.groups: list[Group] = []
        self._group_of: dict[Voter, Group] = {}
        self._trusted: Group | None = None

    def vote(self, worker: Worker, fingerprint: Fingerprint, places: int) -> bool:
        """Records a worker's answer. Gives whether that has changed which group is trusted."""
        before = self._trusted
        self._join([worker], fingerprint, places)
        return self._trusted is not before

    def add_ballots(self, ballots: Sequence[Ballot], places: int) -> bool:
        """Records the answers of the other pools' workers. Gives whether that has changed which group is trusted."""
        before, present = self._trusted, {voter for ballot in ballots for voter in ballot.voters}
        for voter in [v for v in self._group_of if isinstance(v, int) and v not in present]:
            self.leave(voter)
        for ballot in ballots:
            self._join(ballot.voters, ballot.fingerprint, places)
        return self._trusted is not before

    def leave(self, voter: Voter) -> None:
        if group := self._group_of.pop(voter, None):
            group.members.remove(voter)
            self.groups = [group for group in self.groups if group.members or group is self._trusted]

    def _join(self, voters: Sequence[Voter], fingerprint: Fingerprint, places: int) -> None:
        group = next(
            (group for group in self.groups if group.fingerprint.matches(fingerprint)), Group(fingerprint)
        )
        if not (moving := [voter for voter in voters if voter not in group.members]):
            return
        for voter in moving:
            self.leave(voter)
            self._group_of[voter] = group
            group.members.add(voter)
        if group not in self.groups:
            self.groups.append(group)
        if 2 * len(group.members) > places:
            self._trusted, group.confirmed = group, True
        elif not (self._trusted and self._trusted.confirmed):
            most = max(len(group.members) for group in self.groups)
            largest = [group for group in self.groups if len(group.members) == most]
            self._trusted = largest[0] if len(largest) == 1 else None

    def trusts(self, worker: Worker) -> bool:
        """Whether a worker is in the trusted group.

        One with no fingerprint is trusted, since it cannot be told from the rest.
        """
        return self._group_of.get(worker, self._trusted) is self._trusted

    def objection(self, worker: Worker) -> str:
        """Says why a worker is not trusted."""
        if not self._trusted:
            difference = "the workers give different answers to a probe input, and none has a majority"
        else:
            gap = self._trusted.fingerprint.gap(self._group_of[worker].fingerprint)
            difference = f"it disagrees with the majority on a probe input, by {gap:.1%} of the largest logit"
        return f"{difference}; check that every node has the same weights, and check the devices"
