"""Follows each request from its arrival until every input has an outcome."""

from collections.abc import Callable, Iterable
from functools import lru_cache

from gcc_ray.codes import Code, Uncoded
from gcc_ray.errors import TimedOutError
from gcc_ray.scheduling.codeword import Codeword
from gcc_ray.scheduling.queue.priority_queue import Taken
from gcc_ray.scheduling.queue.queue import Queue
from gcc_ray.scheduling.recovery.retry import Retries
from gcc_ray.scheduling.requests import Answer, Request
from gcc_ray.scheduling.state import Item, Piece, Purpose, Suspicion
from gcc_ray.scheduling.workers.quarantine import Quarantine

_TIMED_OUT = TimedOutError("no worker answered for this input within the request's timeout")
_ALONE = Uncoded(1)


class OpenRequests:
    """The requests that have no answer yet.

    It calls `on_close` with each item that is no longer waited for, and `on_finish` with each answered request.

    - `items`: for each request, the inputs that have left the queue.
    - `changed`: the items that the next review will look at.
    """

    def __init__(
        self,
        queue: Queue,
        retries: Retries,
        quarantine: Quarantine,
        on_close: Callable[[Item, float], None],
        on_finish: Callable[[Request], None],
    ) -> None:
        self.items: dict[Request, list[Item]] = {}
        self.changed: dict[Item, None] = {}
        self._queue, self._retries, self._quarantine = queue, retries, quarantine
        self._on_close, self._on_finish = on_close, on_finish
        self._code_for = lru_cache(None)(lambda code, k, exact: Uncoded(k) if exact else code.resized(k))

    def add(self, request: Request, code: Code, now: float) -> None:
        """Queues a request's inputs. One that workers have died with skips the queue, and is a suspect at once."""
        digests = [self._quarantine.records.find(request, at) for at in range(len(request.inputs))]
        self.items[request] = [_suspect(request, at, own, now) for at, own in enumerate(digests) if own]
        self.touch(self.items[request])
        if positions := [at for at, digest in enumerate(digests) if not digest]:
            self._queue.add(request, positions, code, now)
        elif not digests:
            self._finish(request, now)

    def encode(self, taken: Taken, code: Code) -> list[Piece]:
        """Makes a codeword of some inputs, and returns the shards that must be sent."""
        code = self._code_for(code, len(taken), taken[0][0].exact)
        codeword = Codeword(code, [request.inputs[at] for request, at in taken])
        required = codeword.layout.required
        unsent = 1 if codeword.layout.systematic else len(required)
        items = [Item(request, at, codeword, index, unsent) for index, (request, at) in enumerate(taken)]
        for item in items:
            item.siblings = items
            self.items[item.request].append(item)
        return [Piece.of(Purpose.ORIGINAL, items, shard) for shard in required]

    def touch(self, items: Iterable[Item]) -> None:
        """Marks these items for the next review."""
        self.changed |= dict.fromkeys(items)

    def review(self, now: float) -> None:
        """Looks at the items that have changed or are due, and finishes the requests that have all their outcomes."""
        items, self.changed = [*self.changed, *self._retries.reviews.take(now)], {}
        # Every outcome is in place before any request is finished, so that none misses an exact one.
        answered: dict[Request, None] = {}
        for item in items:
            if item.open and item.suspicion:
                self._quarantine.convict(item)
            if item.open and (outcome := item.outcome or self._retries.review(item, now)):
                item.request.outcomes[item.position] = outcome
                answered[item.request] = None
                if item.outcome:
                    self._close(item, now)
        for request in answered:
            if len(request.outcomes) == len(request.inputs) and self._is_settled(request):
                self._finish(request, now)

    def time_out(self, now: float) -> None:
        for request in [request for request in self.items if now >= request.timeout]:
            self._finish(request, now)

    def forget(self, request: Request, now: float) -> None:
        self._queue.remove(request)
        for item in self.items.pop(request, ()):
            if item.open:
                self._close(item, now)

    def _is_settled(self, request: Request) -> bool:
        """Whether a request whose inputs all have outcomes may end now.

        A suspect's error is given before its trial only if it would otherwise hold up another's answer.
        """
        answers = (isinstance(outcome, Answer) for outcome in request.outcomes.values())
        return any(answers) or not any(item.open for item in self.items[request])

    def _close(self, item: Item, now: float) -> None:
        item.open = False
        self._on_close(item, now)
        self._retries.forget(item)
        # Without its siblings, the item is in no cycle, and its pixels are freed at once.
        item.siblings = ()
        if item.unsent:
            self._queue.purge(item.request.caller)

    def _finish(self, request: Request, now: float) -> None:
        self.forget(request, now)
        for at in range(len(request.inputs)):
            request.outcomes.setdefault(at, _TIMED_OUT)
        self._on_finish(request)


def _suspect(request: Request, position: int, digest: bytes, now: float) -> Item:
    codeword = Codeword(_ALONE, [request.inputs[position]])
    item = Item(request, position, codeword, 0, 0, implicit_deadline=now, needs_exact=True)
    item.suspicion, item.siblings = Suspicion(digest), [item]
    return item
