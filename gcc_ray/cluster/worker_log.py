"""The log lines that tell an operator what has happened to a coordinator's workers."""

from collections.abc import Callable
from time import monotonic

from gcc_ray.cluster.manager import Handle
from gcc_ray.display.logs import LogEvent
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Health, Scheduler, Worker
from gcc_ray.twins.reads import TWIN
from gcc_ray.worker.loaded_model import WorkerInfo


class WorkerLog:
    """Logs workers' starts, troubles and ends. `number` gives the number by which operators know a worker."""

    def __init__(
        self, scheduler: Scheduler, number: Callable[[Worker], int], record: Callable[[LogEvent], None]
    ) -> None:
        self._scheduler, self._number, self._record = scheduler, number, record
        self._troubles: set[tuple[Worker, str, str]] = set()
        self._unused_variants: set[str] = set()

    def loaded(self, card: ModelCard) -> None:
        self._log("info", "model_loaded", f"the model has {card}")
        for assumption in card.assumptions:
            self._log("warning", "model_assumed", assumption)

    def ready(self, handle: Handle, info: WorkerInfo, new: bool) -> None:
        how = "is ready" if new else "is taken over"
        self._log("info", "worker_ready", f"worker {handle.number} {how}: pid {info.pid}, {info.device}")

    def draining(self, handle: Handle, gone_at: float) -> None:
        notice = f"{max(gone_at - monotonic(), 0):.0f} s"
        self._log("info", "worker_draining", f"worker {handle.number} loses its node in {notice}")

    def replaced(self, handle: Handle | None, cause: str | None) -> None:
        name = f"worker {handle.number}" if handle else "a worker"
        self._log("warning", "worker_replaced", f"{name} is being replaced: {cause}")

    def left(self, handle: Handle, for_lack_of_room: bool) -> None:
        """Logs that a worker has left the pool, unless it has only gone to another coordinator."""
        name = f"worker {handle.number}"
        if handle.needless:
            self._log("info", "worker_released", f"{name} has left, since the load no longer needs it")
        elif handle.draining:
            self._log("info", "worker_drained", f"{name} has left its node, which is being drained")
        elif for_lack_of_room:
            self._log("warning", "worker_removed", f"{name} is gone: no node has room for it")

    def changes(self) -> None:
        """Logs each new trouble: a worker that is short of memory or outvoted, or a read that is out of use."""
        pool = self._scheduler.pool
        limited = (w for w in pool.workers.values() if w.batch_limit)
        troubles = {
            (w, "batch_halved", "ran out of memory, and takes smaller batches until there is room again")
            for w in limited
        }
        outvoted = (w for w in pool.workers.values() if w.state == Health.DISAGREEING)
        troubles |= {(w, "worker_disagrees", f"gets no work: {pool.cause(w)}") for w in outvoted}
        for worker, name, message in troubles - self._troubles:
            self._log("warning", name, f"worker {self._number(worker)} {message}")
        self._troubles, variants = troubles, self._scheduler.ladder.troubles
        for name in variants.keys() - self._unused_variants:
            event, subject = ("twin", "the twin") if name == TWIN else ("read", f"the read {name!r}")
            self._log("warning", f"{event}_out_of_use", f"{subject} is out of use: {variants[name]}")
        self._unused_variants = set(variants)

    def _log(self, level: str, name: str, message: str) -> None:
        self._record(LogEvent(level, name, message))
