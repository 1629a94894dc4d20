"""Has a coordinator's workers load the model, and replaces those that load another version."""

from collections import Counter
from collections.abc import Callable
from time import monotonic

from gcc_ray.cluster.executor import Executor
from gcc_ray.cluster.manager import WorkerManager
from gcc_ray.cluster.worker_log import WorkerLog
from gcc_ray.errors import GCCRayError, ModelError, UnavailableError
from gcc_ray.models.card import ModelCard
from gcc_ray.scheduling import Event, Failed, Health, Scheduler, Worker
from gcc_ray.worker.identity import Identity
from gcc_ray.worker.loaded_model import WorkerInfo


class Loader:
    """Loads workers, and knows why any cannot serve.

    - `card`: the model's card, once a worker has loaded it.
    - `pinned`: the version that is served, once the cells have agreed on it.
    - `gently`: says whether new workers should give way to requests while they load.
    """

    def __init__(
        self,
        executor: Executor,
        manager: WorkerManager,
        scheduler: Scheduler,
        log: WorkerLog,
        on_event: Callable[[Event], None],
    ) -> None:
        self.card: ModelCard | None = None
        self.pinned: Identity | None = None
        self.gently: Callable[[], bool] = lambda: False
        self._executor, self._manager, self._job = executor, manager, executor.job
        self._scheduler, self._pool, self._log, self._on_event = scheduler, scheduler.pool, log, on_event
        self._error: GCCRayError | None = None

    async def load(self, worker: Worker) -> WorkerInfo:
        """Finds a process for a worker, and returns once that has loaded the version that is served."""
        try:
            info = await self._executor.start(worker, self.gently)
            if objection := self._objection(info):
                raise ModelError(objection)
            if info.identity and not self.card:
                self._adopt(info.identity.card)
                self._log.loaded(info.identity.card)
        except GCCRayError as error:
            if not isinstance(error, UnavailableError):
                self._error = error
            raise
        self._error = None
        return info

    def _adopt(self, card: ModelCard) -> None:
        self._scheduler.code, self.card = self._job.code_for(card), card
        if self._scheduler.audit:
            self._scheduler.audit.output = card.output

    def _objection(self, info: WorkerInfo) -> str | None:
        """Why a worker may not serve. A snapshot lacks the files that a factory reads by itself."""
        if not (self.pinned and info.identity and (what := info.identity.difference(self.pinned))):
            return None
        return (
            f"it has loaded other {what} than those of the version that it is to serve; put back the files that the "
            "model reads on its node, or run `gcc-ray reload` to serve the new ones"
        )

    def pin(self, identity: Identity) -> None:
        """Fixes the version that is served. A worker that the vote has put aside is left to the vote."""
        self.pinned, self._executor.job = identity, self._job.pinned(identity.card)
        if self.card != identity.card:
            self._adopt(identity.card)
        for worker, info in list(self._executor.infos.items()):
            if worker.state != Health.DISAGREEING and (objection := self._objection(info)):
                self._on_event(Failed(worker, objection))

    @property
    def ready(self) -> dict[int, Identity | None]:
        """What each ready worker has loaded, by its number."""
        infos, handles = self._executor.infos.items(), self._executor.handles
        return {handles[w].number: info.identity for w, info in infos if w.state == Health.READY}

    @property
    def cause(self) -> str | None:
        """The most common reason why the workers cannot serve, if there is one."""
        causes = Counter(filter(None, map(self._present_cause, self._pool.workers.values())))
        return causes.most_common(1)[0][0] if causes else None

    def _present_cause(self, worker: Worker) -> str | None:
        """Why a worker takes no work now. Once it has started again, what it was replaced for is past."""
        if self._pool.state(worker, monotonic()) == "stalled":
            return "a worker has stalled, and its call is long overdue"
        if worker.state == Health.PROBATION:
            return "a worker is on probation, since its calls were slow"
        if worker.state == Health.READY:
            return None
        return self._pool.cause(worker)

    def check_twin(self) -> None:
        """Raises if a worker has refused the twin."""
        for info in self._executor.infos.values():
            if info.twin_refusal:
                raise ModelError(info.twin_refusal)

    def check_all(self) -> None:
        """Raises if any worker has failed to load the model, or has loaded something else than the others."""
        self.check_twin()
        if self._error:
            raise self._error
        for worker in self._pool.workers.values():
            if worker.state == Health.DISAGREEING:
                raise ModelError(
                    "its workers have loaded different models; check that every node has the same files"
                )

    def all_tried(self) -> bool:
        """Whether every worker that has room has tried to load the model. Raises if none can serve."""
        pool = self._pool
        if self._error and not self._executor.infos:
            raise self._error
        outvoted = [w for w in pool.workers.values() if w.state == Health.DISAGREEING]
        unusable = Health.DISAGREEING, Health.RESTARTING
        if outvoted and all(w.state in unusable for w in pool.workers.values()):
            raise ModelError(pool.cause(outvoted[0]))
        awaited = pool.workers.values() if self._manager.fits else self._executor.placed
        return all(worker.restarts or worker in self._executor.infos for worker in awaited)
