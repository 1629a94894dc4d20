"""The code's spare shards, sent ahead of any trouble while they can still be of use."""

from collections import deque
from math import ceil

from gcc_ray.scheduling.placement import hand_of, place
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Call, Piece, Purpose, Stage, Task, Worker

# Codewords whose spares are kept in view. An older one's moment has long passed.
RECENT = 64
# A spare runs beside its originals if at least this share of it overlaps them.
BESIDE = 0.85


class Spares:
    def __init__(self, pool: Pool) -> None:
        self._times, self._roster = pool.times, pool.roster
        self._unsent: deque[list[Piece]] = deque(maxlen=RECENT)

    def add(self, spares: list[Piece]) -> None:
        if spares:
            self._unsent.append(spares)

    def prune(self, now: float) -> None:
        for spares in self._unsent:
            spares[:] = [piece for piece in spares if self._worth(piece, now)]
        self._unsent = deque(filter(None, self._unsent), RECENT)

    def task(self, worker: Worker, now: float) -> Task | None:
        while self._unsent:
            if spares := [piece for piece in self._unsent[0] if self._worth(piece, now)]:
                deepest = max(len(call.pieces) for piece in spares for call in _originals(piece))
                depth = min(ceil(len(spares) / len(self._roster.free)), deepest)
                hand = hand_of(spares, depth, len(self._roster))
                self._unsent[0] = [piece for piece in spares if piece not in hand]
                return Task(place(hand, self._roster.peers(worker)), Purpose.SPARE, hand, optional=True)
            self._unsent.popleft()
        return None

    def _worth(self, spare: Piece, now: float) -> bool:
        """A spare pays while it runs beside the originals. After that a second try is as quick, and exact,
        unless the deadline leaves time for the spare alone.
        """
        if any(item.stage == Stage.QUEUED for item in spare.items):
            return True
        originals, one = _originals(spare), self._times.typical.seconds
        if not originals or any(item.spoilt for item in spare.items):
            return False
        deadline = min(item.deadline for item in spare.items)
        tight = now + one <= deadline < max(call.late_at for call in originals) + one
        brief = self._times.brief and spare.codeword.code.elastic
        beside = any(now + BESIDE * min(one, call.expected) <= call.due_at for call in originals)
        return tight or (beside and not brief)


def _originals(spare: Piece) -> list[Call]:
    reads = (read for item in spare.items if item.open for read in item.reads)
    return [call for piece, call in reads if piece.source and call.purpose == Purpose.ORIGINAL]
