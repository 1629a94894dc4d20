"""Sends a code's spare shards before any sign of trouble, for inputs that could not wait for a retry.

A spare gets a call of its own, on a worker that nothing else needs.
"""

from collections import deque
from collections.abc import Sequence
from math import ceil

from gcc_ray.scheduling.quality.reads import Ladder
from gcc_ray.scheduling.queue.placement import apart, place
from gcc_ray.scheduling.state import Call, Item, Piece, Purpose, Worker
from gcc_ray.scheduling.workers.pool import Pool

# The codewords whose spares are kept in view. An older one's moment has long passed.
RECENT = 64
# A spare runs beside its originals if at least this share of it overlaps them.
MIN_OVERLAP = 0.85


class Spares:
    def __init__(self, pool: Pool, ladder: Ladder) -> None:
        self._times, self._availability, self._ladder = pool.times, pool.availability, ladder
        self._unsent: deque[list[Piece]] = deque(maxlen=RECENT)

    def __bool__(self) -> bool:
        return bool(self._unsent)

    def sent(self, call: Call) -> None:
        """Notes which of a call's first tries should have a spare."""
        times = self._times
        late = times.late(times.service_time)
        for piece in call.pieces:
            if piece.purpose != Purpose.ORIGINAL or not (item := piece.source) or item.request.exact:
                continue
            code, left = item.codeword.code, item.deadline - call.late_at
            # The codes that are not elastic were chosen for their spares.
            tight = left < late and item.request.deadline is not None
            if (tight or not code.elastic) and not item.codeword.spared:
                item.codeword.spared = True
                self._unsent.append(self._shards(item.siblings))

    def call(self, worker: Worker, now: float) -> Call | None:
        while self._unsent:
            if spares := [piece for piece in self._unsent[0] if self._worth(piece, now)]:
                alike = [piece for piece in spares if piece.rung == spares[0].rung]
                deepest = max((len(call.pieces) for piece in alike for call in _originals(piece)), default=1)
                pieces = apart(
                    alike,
                    min(ceil(len(spares) / len(self._availability.free)), deepest),
                    len(self._availability),
                )
                self._unsent[0] = [piece for piece in spares if piece not in pieces]
                return Call(place(pieces, self._availability.peers(worker)), Purpose.SPARE, pieces)
            self._unsent.popleft()
        return None

    def prune(self, now: float) -> None:
        """Forgets the spares that are no longer worth sending, so that no caller's pixels are kept."""
        for spares in self._unsent:
            spares[:] = [piece for piece in spares if self._worth(piece, now)]
        self._unsent = deque(filter(None, self._unsent), RECENT)

    def _shards(self, siblings: Sequence[Item]) -> list[Piece]:
        shards = siblings[0].codeword.layout.spares
        pieces = (Piece.of(Purpose.SPARE, siblings, shard) for shard in shards)
        return [spare for piece in pieces for spare in self._ladder.spares(piece)]

    def _worth(self, spare: Piece, now: float) -> bool:
        """Whether a spare is still worth sending: it would run beside the originals, or can end by the deadline."""
        if any(item.unsent and item.open for item in spare.items):
            return True
        originals, one = _originals(spare), self._times.service_time
        if not originals or any(map(_is_retried, spare.items)):
            return False
        deadline = min(item.deadline for item in spare.items)
        tight = now + one <= deadline < max(call.late_at for call in originals) + one
        return tight or any(now + MIN_OVERLAP * min(one, call.expected) <= call.due_at for call in originals)


def _is_retried(item: Item) -> bool:
    """Whether an input has a second read of its own already, or is to get one."""
    second = any(piece.shard is None for piece, _ in item.reads[1:])
    return second or item.needs_exact or bool(item.suspicion)


def _originals(spare: Piece) -> list[Call]:
    """The calls that hold the exact first tries of a spare's inputs."""
    reads = (item.reads[0] for item in spare.items if item.open and item.reads)
    return [call for piece, call in reads if piece.source and piece.purpose == Purpose.ORIGINAL]
