"""How many workers a rate needs, by the service's own scheduler in the simulator."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from math import ceil

from gcc_ray.codes import Thumbnails, Uncoded
from gcc_ray.scheduling import EXACT
from gcc_ray.tuning.arrivals import poisson
from gcc_ray.tuning.bench.reference import Reference
from gcc_ray.tuning.bench.rows import Row
from gcc_ray.tuning.simulation.reads import Reads, invented_outputs
from gcc_ray.tuning.simulation.simulator import Simulation
from gcc_ray.tuning.simulation.world import Fault, Scheme, World

# The share of requests that must be on time.
ON_TIME = 0.99
# The share of answers that must be exact.
EXACTLY = 0.9
# The requests a second that one cell is given.
CELL_RATE = 400
# The most workers that are tried for one cell.
MOST_WORKERS = 512
REQUESTS = 2500
# The sigma of a call's time on the device.
JITTER = 0.1


@dataclass(frozen=True)
class Sizing:
    """The workers that are needed when all are healthy, and if one of them freezes. None means that none will do."""

    workers: int | None
    with_one_lost: int | None
    cells: int


def size(row: Row, reference: Reference, rate: float, deadline: float) -> Sizing:
    """Sizes a pool for random arrivals of one photo each. A high rate is split evenly between cells."""
    cells, shape = ceil(rate / CELL_RATE), reference.card.preprocessing.shape
    code, costs = Thumbnails(8, 12), {EXACT: 1.0} | {each.read.name: each.cost for each in row.reads}
    reads = Reads(invented_outputs(costs), costs, [each.read for each in row.reads], shape)
    scheme = Scheme(code if row.reads else Uncoded(8))
    within = deadline - reference.reading_seconds

    def suffices(workers: int, lost: int) -> bool:
        world = World(workers, 1, arrivals=poisson, device=row.device, jitter=JITTER, fault=Fault())
        result = Simulation(replace(world.at(rate / cells), lost=lost), scheme, 0, within, reads).run(
            REQUESTS
        )
        return result.on_time >= ON_TIME and result.exact >= EXACTLY

    def fewest(least: int, lost: int) -> int | None:
        step = 1
        while not suffices(least + step - 1, lost):
            if least + step > min(MOST_WORKERS, 4 * busy + 16):
                return None
            least, step = least + step, 2 * step
        return least + bisect_left(
            range(least, least + step - 1), True, key=lambda workers: suffices(workers, lost)
        )

    busy = rate / cells / row.throughput
    if within <= row.seconds[1] or not (healthy := fewest(max(ceil(EXACTLY * busy), 1), 0)):
        return Sizing(None, None, cells)
    if not (in_its_cell := fewest(healthy + 1, lost=1)):
        return Sizing(cells * healthy, None, cells)
    return Sizing(cells * healthy, (cells - 1) * healthy + in_its_cell, cells)
