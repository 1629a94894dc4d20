"""The open items, filed by their stage, so that a step never has to look at all of them."""

from collections.abc import Iterable
from math import inf

from gcc_ray.scheduling.agenda import Agenda
from gcc_ray.scheduling.records import Item, Stage

_STARTED = {Stage.RUNNING, Stage.LATE, Stage.LOST, Stage.ROUGH, Stage.CLOSED}
TRANSITIONS = dict.fromkeys(_STARTED, _STARTED) | {Stage.QUEUED: {*Stage}, Stage.CLOSED: {Stage.CLOSED}}


class Board:
    def __init__(self) -> None:
        self.reviews: Agenda[Item] = Agenda()
        self._filed: dict[Stage, dict[Item, None]] = {stage: {} for stage in Stage}

    def __getitem__(self, stage: Stage) -> dict[Item, None]:
        """In the order in which they got there. Closed items are not kept."""
        return self._filed[stage]

    def file(self, item: Item, stage: Stage, review_at: float = inf) -> None:
        assert stage in TRANSITIONS[item.stage], (item.stage, stage)
        if stage != item.stage:
            self._filed[item.stage].pop(item, None)
            item.stage = stage
        if stage != Stage.CLOSED:
            self._filed[stage][item] = None
        if review_at < inf:
            self.reviews.put(item, review_at)
        else:
            self.reviews.discard(item)

    def changed(self, items: Iterable[Item]) -> None:
        for item in items:
            if item.stage != Stage.CLOSED:
                self.reviews.put(item, -inf)
