"""First tries: who is let in, who goes next, and at what size.

Under an elastic code, a request with a deadline that can be met is *hurried*: it is queued by that
deadline, and its reads shrink if they must. Every other request is *patient*, and its reads are exact.
"""

from collections import deque
from collections.abc import Callable
from math import inf

from gcc_ray.codes import Code
from gcc_ray.errors import OverloadedError
from gcc_ray.scheduling.ladder import Ladder
from gcc_ray.scheduling.line import Line, Taken
from gcc_ray.scheduling.placement import hand_of, place
from gcc_ray.scheduling.pool import Pool
from gcc_ray.scheduling.records import Piece, Policy, Purpose, Task, Worker
from gcc_ray.scheduling.requests import Request, name_of
from gcc_ray.scheduling.sizing import Due, Sizer

# In service times: what a first try leaves for a rescue, beyond noticing the straggler and the quickest read.
MARGIN = 0.15
# In service times: the longest read that time is kept for, and the most that is kept in all. Where calls' times
# vary a lot, a straggler is noticed late, and keeping enough for that would shrink too many reads.
QUICK, WIDEST_MARGIN = 0.5, 0.4
# In service times: the least wait that a request may have before its reads shrink.
GRACE = 0.15
# The pool's time that patient requests get while hurried ones wait too.
PATIENT_SHARE = 0.25
# Seconds for which a tight deadline is expected to come again.
MEMORY = 60.0
# A passing burst gets the benefit of the doubt. A flood would keep the queue at the very edge, where noise
# makes all late. So once this share of so many requests is refused, the rest need a further margin.
FLOOD, RECENT, FLOOD_MARGIN = 0.15, 60, 0.2


class Queue:
    def __init__(
        self, pool: Pool, ladder: Ladder, sizer: Sizer, policy: Policy, encode: Callable[[Taken], list[Piece]]
    ) -> None:
        self.hurried, self.patient = Line(encode, policy.isolate), Line(encode, policy.isolate)
        self._times, self._roster, self._ladder, self._sizer = pool.times, pool.roster, ladder, sizer
        self._owed = 0.0  # Seconds of work, to patient requests.
        self._tightest, self._tightest_until = inf, -inf
        self._refusing = 0.0  # The share of the recent hurried requests.

    def __len__(self) -> int:
        return len(self.hurried) + len(self.patient)

    @property
    def size(self) -> int:
        return self.hurried.size + self.patient.size

    def admit(self, request: Request, positions: deque[int], code: Code, now: float) -> None:
        """Raises `OverloadedError` if the inputs ahead of it leave no read that would be in time."""
        if (deadline := self._deadline(request, len(positions), code)) is not None:
            request.target = self._target(request, deadline, len(positions), now)
            self._refusing -= self._refusing / RECENT
        (self.patient if request.target is None else self.hurried).add(request, positions)

    def screen(self, request: Request, code: Code, now: float) -> None:
        """Raises as `admit` would, and lets nothing in."""
        if self.hurried and (deadline := self._deadline(request, len(request.inputs), code)) is not None:
            self._target(request, deadline, len(request.inputs), now)

    def remove(self, request: Request) -> None:
        for line in self.hurried, self.patient:
            line.remove(request)

    def purge(self) -> None:
        for line in self.hurried, self.patient:
            line.purge()

    def task(self, worker: Worker, code: Code, now: float) -> Task | None:
        turn = self._owed >= 2 * self._times.typical.seconds
        line = self.patient if self.patient and (turn or not self.hurried) else self.hurried
        if not line:
            return None
        head = line.front(1, code.k)[0]
        shards = len(head.codeword.layout.required) / head.codeword.code.k
        dues = (
            self._shared(line.dues())
            if line is self.hurried
            else [Due(len(line.pieces) + line.size * shards)]
        )
        if self._sizer.should_pass(worker, dues, now):
            return None
        rung = self._sizer.rung(worker, dues, now)
        depth = self._depth(worker, head, dues, name_of(rung), now)
        # Twice what fits, so that the batch can be filled without neighbours.
        waiting = [p for p in line.front(2 * depth, code.k) if not rung or p.items[0].may_shrink]
        # With no worker left for a spare, parting neighbours would only make their request wait for two calls.
        together = line is self.hurried and len(self._roster.free) <= 1
        hand = waiting[:depth] if together else hand_of(waiting, depth, len(self._roster))
        for piece in hand:
            line.pieces.remove(piece)
        seconds = self._times.seconds(worker.speed, name_of(rung), len(hand))
        earned = seconds * PATIENT_SHARE / (1 - PATIENT_SHARE) if line is self.hurried else -seconds
        self._owed = self._owed + earned if self.hurried and self.patient else 0
        pieces = [Piece(piece.items, rung) for piece in hand] if rung else hand
        return Task(place(hand, self._roster.peers(worker)), Purpose.ORIGINAL, pieces)

    def can_afford_a_call(self, now: float) -> bool:
        """Whether one more exact read, ahead of them, would leave the hurried requests in time."""
        dues = self._shared(self.hurried.dues())
        return not dues or self._sizer.can_meet([Due(1), *dues], now, dues[-1].target)

    def _deadline(self, request: Request, inputs: int, code: Code) -> float | None:
        """Its deadline, if it has one that an idle pool could meet."""
        if not code.elastic or request.deadline is None or request.deadline >= request.timeout:
            return None
        possible = self._quickest(request, inputs) <= request.deadline - request.arrival
        return request.deadline if possible else None

    def _quickest(self, request: Request, inputs: int) -> float:
        return self._sizer.alone(inputs, None if request.exact else self._ladder.rungs[-1])

    def _target(self, request: Request, deadline: float, inputs: int, now: float) -> float | None:
        budget, one = deadline - request.arrival, self._times.typical.seconds
        if budget <= self._budget(now):
            self._tightest, self._tightest_until = budget, now + MEMORY
        slack = deadline - now - self._sizer.alone(inputs, None) - GRACE * one
        margin = min(self._margin(), max(slack, 0))

        ahead = self._shared([due for due in self.hurried.dues() if due.deadline <= deadline])
        # Long deadlines may fill only half of the time ahead, or they would leave none to short ones.
        weight = 2 - self._budget(now) / budget
        line = [
            *(due._replace(inputs=due.inputs * weight) for due in ahead),
            Due(inputs, may_shrink=not request.exact),
        ]
        caution = min(self._refusing / FLOOD, 1) ** 2 * (margin + FLOOD_MARGIN * one)
        if ahead and not self._sizer.can_meet(line, now, deadline - caution):
            if request.exact:
                return None
            self._refusing += (1 - self._refusing) / RECENT
            raise OverloadedError(
                f"{sum(due.inputs for due in ahead):.0f} images are ahead of this request, so it would miss "
                "its deadline; try again shortly, or allow it longer"
            )
        return deadline - margin if self._quickest(request, inputs) <= deadline - now else None

    def _margin(self) -> float:
        """Time to notice a straggler and to rescue it, if any read is quick enough to be worth that."""
        one, quickest = self._times.typical.seconds, self._sizer.alone(1, self._ladder.rungs[-1])
        rescue = quickest if quickest <= QUICK * one else 0
        return min(self._times.late(one) - one + MARGIN * one + rescue, WIDEST_MARGIN * one)

    def _budget(self, now: float) -> float:
        """The shortest of the recent deadlines, in seconds from arrival."""
        return self._tightest if now < self._tightest_until else inf

    def _shared(self, dues: list[Due]) -> list[Due]:
        """Hurried inputs, as they count while patient ones take their share."""
        if not self.patient or len(self.hurried) * PATIENT_SHARE < 2:
            return dues
        return [due._replace(inputs=due.inputs / (1 - PATIENT_SHARE)) for due in dues]

    def _depth(self, worker: Worker, head: Piece, dues: list[Due], read: str, now: float) -> int:
        if dues[0].target < inf:
            by = self._sizer.limit(worker, dues, read, now)
        else:  # A long call would keep the next hurried request waiting.
            by = now + (self._budget(now) - self._times.typical.seconds) / 2
        depth = self._sizer.depth(worker, read, round(sum(due.inputs for due in dues)), now, by)
        # Ending before the rest of its codeword would gain nothing, and take workers that spares could use.
        beside = [len(call.pieces) for item in head.mates for _, call in item.reads if call.sent_at == now]
        return max(depth, min(max(beside, default=0), self._times.inputs(worker.speed, read, by - now)))
