"""Names, creates and kills the workers' actors.

An actor's name is `SERVICE/GENERATION/NUMBER`. Those of one generation run the same job, and any of its coordinators
can take them over.
"""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Any

import ray
from ray.exceptions import RayError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT, WORKER_ENVIRONMENT
from gcc_ray.ray_runtime.frozen import kill_process
from gcc_ray.ray_runtime.head import actor_names
from gcc_ray.ray_runtime.nodes import live_nodes
from gcc_ray.ray_runtime.placement import Placement
from gcc_ray.ray_runtime.resources import Demand
from gcc_ray.worker.actor import WorkerActor
from gcc_ray.worker.job import Job

NAMESPACE = "gcc-ray"
# Seconds for a worker to answer a question that takes it no work.
RPC_TIMEOUT = 1.0
# Seconds for a killed worker's process to end, and for the head to forget its name.
KILL_TIMEOUT = 5.0
# Seconds for Ray to pass a killed worker's resources on to one that has asked for them.
RESERVATION_TIMEOUT = 15.0

_OPTIONS: Any = {
    "concurrency_groups": {"aside": 1},
    # A call that is cancelled before Ray has sent it leaves a gap in the order, behind which later ones would wait.
    "allow_out_of_order_execution": True,
    # One thread is for the call that runs, and one for the next.
    "max_concurrency": 2,
}
Actor: Any = ray.remote(**_OPTIONS)(WorkerActor)


@dataclass(frozen=True)
class Owner:
    """Identifies a coordinator, and the pool that its workers belong to.

    - `service`, `generation`: the first two parts of its workers' names.
    - `name`: the coordinator's own name.
    - `shared`: whether its workers outlive it.
    - `first`: whether its workers may have been started ahead of it, as those of a new service are.
    """

    service: str
    generation: str
    name: str
    shared: bool = True
    first: bool = False

    @property
    def prefix(self) -> str:
        """How its workers' names begin."""
        return f"{self.service}/{self.generation}/"


def create(owner: Owner, number: int, demand: Demand, planned: Placement | None, holder: str = "") -> Any:
    """Creates a worker's actor. Raises `ValueError` if its name is taken.

    Ray chooses its node and reserves its resources, unless a placement is planned. Without a `holder`, it obeys the
    first coordinator that claims it.
    """
    if planned:
        strategy = NodeAffinitySchedulingStrategy(planned.node, soft=False)
        where = {"num_cpus": 0, "num_gpus": 0, "scheduling_strategy": strategy}
    else:
        where = {"num_cpus": demand.cpus, "num_gpus": demand.gpus, "scheduling_strategy": "SPREAD"}
    return Actor.options(
        name=f"{owner.prefix}{number}",
        namespace=NAMESPACE,
        lifetime="detached" if owner.shared else None,
        enable_task_events=False,
        runtime_env={"env_vars": PIXEL_ENVIRONMENT | WORKER_ENVIRONMENT},
        **where,
    ).remote(holder, planned)


def start_ahead(owner: Owner, job: Job) -> None:
    """Starts a pool's workers before any cell exists, so that they load the model while Serve starts."""
    nodes = live_nodes()
    demand = job.demand.settled(nodes)
    for number in range(demand.size(nodes) if demand.workers == "auto" else demand.workers):
        actor = create(owner, number, demand, None, holder=owner.name)
        # A cell will meet any error again. Ray would print the traceback of one that nobody has fetched.
        actor.load.remote(owner.name, job, demand.threads(nodes)).future()


def reserved_gpus(name: str, placement: Placement) -> tuple[str, ...]:
    """The GPUs that Ray counts as a worker's. Colocated workers may have reserved one another's."""
    if placement.colocated and placement.gpus:
        with suppress(
            ValueError, RayError
        ):  # It has gone, is frozen, or is still waiting for its reservation.
            asked: Any = ray.get_actor(name, NAMESPACE).reserve.remote()
            reservation = ray.get(asked, timeout=RESERVATION_TIMEOUT)
            task = ray.remote(
                num_cpus=0,
                num_gpus=placement.resources["GPU"],
                scheduling_strategy=PlacementGroupSchedulingStrategy(reservation),
                runtime_env={"env_vars": PIXEL_ENVIRONMENT},
            )(lambda: ray.get_gpu_ids())
            return tuple(map(str, ray.get(task.remote(), timeout=RESERVATION_TIMEOUT)))
    return placement.gpus


def wait_for_reservations(names: Collection[str]) -> None:
    """Has these colocated workers ask for their resources, and waits until Ray has granted them."""
    until = monotonic() + RESERVATION_TIMEOUT
    for name in names:
        with suppress(ValueError, RayError):  # It has gone, or is frozen, and its successor will ask.
            asked: Any = ray.get_actor(name, NAMESPACE).reserve.remote()
            if reservation := ray.get(asked, timeout=max(until - monotonic(), RPC_TIMEOUT)):
                reservation.wait(max(until - monotonic(), 0))


def dismiss_all(prefix: str) -> None:
    """Kills the workers whose names begin so, whoever holds them."""
    dismiss(actor_names(NAMESPACE, prefix))


def dismiss(names: Collection[str]) -> None:
    """Kills the workers of these names, frozen or not."""
    actors: list[Any] = []
    for name in names:
        with suppress(ValueError):  # It has gone already.
            actors.append(ray.get_actor(name, NAMESPACE))
    asked = {actor.placement.remote(): actor for actor in actors}
    _, unanswered = ray.wait(list(asked), num_returns=len(asked), timeout=RPC_TIMEOUT)
    tasks = [task for question in unanswered for task in kill_process(asked[question])]
    for question, actor in asked.items():
        question.future()  # Ray would print an error that nobody has fetched.
        ray.kill(actor)
    ray.wait(tasks, num_returns=len(tasks), timeout=KILL_TIMEOUT)
