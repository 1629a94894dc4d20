"""A candidate's part of the status."""

from collections import Counter

from gcc_ray.cell.cell import Cell
from gcc_ray.cluster.reporting import merged
from gcc_ray.scheduling import EXACT
from gcc_ray.wire import CandidateStatus, LabelChange, ReadStatus

# The commonest changes of label that the status lists.
MOST_CHANGES = 10


async def candidate_status(cell: Cell, operator: bool) -> CandidateStatus:
    """Asks every cell about a candidate. Only an `operator` sees what tells of other callers' images."""
    snapshots = await cell.snapshots()
    parts = [snapshot.comparison for snapshot in snapshots]
    workers = [worker for snapshot in snapshots for worker in snapshot.workers]
    compared, changes = sum(part.compared for part in parts), Counter[tuple[str, str]]()
    for part in parts if operator else ():
        changes.update(part.changes)
    causes = [cell.cause, *(part.cause for part in parts)]
    return CandidateStatus(
        model_version=cell.version,
        ready=not cell.cause,
        cause=next(filter(None, causes), None) if operator else None,
        compared=compared,
        agreement=sum(part.agreed for part in parts) / compared if compared else None,
        lowest_agreement=min(part.lowest for part in parts) if compared else None,
        changes=[
            LabelChange(served=served, candidate=candidate, images=images)
            for (served, candidate), images in changes.most_common(MOST_CHANGES)
        ],
        failed=sum(part.failed for part in parts),
        workers=workers if operator else [],
        restarts=sum(worker.restarts for worker in workers),
        expected_ms=exact_ms(
            merged([read for each in snapshots if each.workers for read in each.status.reads])
        ),
    )


def exact_ms(reads: list[ReadStatus]) -> float | None:
    return next((read.expected_ms for read in reads if read.name == EXACT), None)
