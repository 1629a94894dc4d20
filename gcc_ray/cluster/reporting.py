"""Describes a scheduler's state for the status."""

from collections.abc import Sequence

from gcc_ray.cluster.executor import Executor
from gcc_ray.scheduling import EXACT, Scheduler, Worker
from gcc_ray.scheduling.requests import name_of
from gcc_ray.scheduling.workers.pool import Pool
from gcc_ray.wire import AgreementStatus, ReadStatus, WorkerStatus


def worker_status(number: int, worker: Worker, executor: Executor, pool: Pool, now: float) -> WorkerStatus:
    info, transport = executor.infos.get(worker), executor.transports.get(worker)
    return WorkerStatus(
        id=number,
        pid=info.pid if info else None,
        node=info.profile.node if info else None,
        device=info.device if info else None,
        state=pool.state(worker, now),
        restarts=worker.restarts,
        stragglers=worker.stragglers,
        service_times=worker.service_times,
        cause=pool.cause(worker),
        expected_ms=1000 * pool.times.seconds(worker.speed) if info else None,
        interruptible=info.profile.reaction is not None if info else None,
        batch_limit=worker.batch_limit if info else None,
        transport=transport.name if transport else None,
    )


def read_statuses(scheduler: Scheduler) -> list[ReadStatus]:
    """The status of the exact read, of each cheap read, and of whatever else the code has recovered by."""
    ladder, times, audit = scheduler.ladder, scheduler.pool.times, scheduler.audit
    timed = [EXACT, *(rung.name for rung in ladder.measured)]
    causes = {
        name: cause
        for variant, cause in ladder.troubles.items()
        for name in (variant, *times.curves)
        if f"{name} ".startswith(f"{variant} ")
    }
    agreed = (cutoff.read for *_, cutoff in scheduler.agreements if cutoff)
    unused = {*timed, *causes} - set(map(name_of, [*ladder.rungs, *agreed]))

    return [
        ReadStatus(
            name=name,
            in_use=name not in unused,
            cause=causes.get(name),
            answers=scheduler.answers[name],
            expected_ms=1000 * times.seconds(times.typical, name) if name in timed else None,
            audit_samples=audit.samples[name] if audit else 0,
            audited_agreement=audit.agreement(name) if audit else None,
        )
        for name in dict.fromkeys([*timed, *causes, *scheduler.answers, *(audit.samples if audit else ())])
    ]


def agreement_statuses(scheduler: Scheduler, coordinator: int) -> list[AgreementStatus]:
    return [
        AgreementStatus(
            coordinator=coordinator,
            caller=caller or None,
            asked=agreement,
            exact=asked.answers[True],
            recovered=asked.answers[False],
            read=cutoff.read.name if cutoff else EXACT,
            work=cutoff.work if cutoff else 1,
            audit_samples=cutoff.samples if cutoff else 0,
            audited_agreement=cutoff.agreement if cutoff else None,
        )
        for caller, agreement, asked, cutoff in scheduler.agreements
    ]


def merged(reads: Sequence[ReadStatus]) -> list[ReadStatus]:
    """Merges several coordinators' statuses into one for each read."""

    def merge(name: str, parts: list[ReadStatus]) -> ReadStatus:
        return ReadStatus(
            name=name,
            in_use=any(part.in_use for part in parts),
            cause=next((part.cause for part in parts if part.cause), None),
            answers=sum(part.answers for part in parts),
            expected_ms=_mean([(part.expected_ms, 1) for part in parts]),
            audit_samples=sum(part.audit_samples for part in parts),
            audited_agreement=_mean([(part.audited_agreement, part.audit_samples) for part in parts]),
        )

    names = dict.fromkeys(read.name for read in reads)
    return [merge(name, [read for read in reads if read.name == name]) for name in names]


def audited_agreement(reads: Sequence[ReadStatus]) -> float | None:
    """The mean agreement of the recovered answers that were given, or of the audit's samples before there are any."""
    given = _mean([(read.audited_agreement, read.answers) for read in reads])
    return _mean([(read.audited_agreement, read.audit_samples) for read in reads]) if given is None else given


def _mean(weighted: list[tuple[float | None, int]]) -> float | None:
    known = [(value, weight) for value, weight in weighted if value is not None and weight]
    return sum(v * weight for v, weight in known) / sum(weight for _, weight in known) if known else None
