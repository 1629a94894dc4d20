"""How many workers a cluster holds, and what each of them gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Literal

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.nodes import list_nodes

Nodes = Sequence[Mapping[str, float]]


def free_resources() -> Nodes:
    """The unused resources of each of the `live_nodes`."""
    return [node.available for node in list_nodes().values() if node.gone_at is None]


def live_nodes() -> Nodes:
    """The resources of each live node that is not being drained. Ray starts nothing on one that is."""
    return [node.resources for node in list_nodes().values() if node.gone_at is None]


@dataclass(frozen=True)
class Demand:
    """The number of workers and each one's resources. None leaves it to `settled`.

    With `most`, the pool grows with the load up to so many. The service's other models have so many `others`.
    """

    workers: int | Literal["auto"] = "auto"
    gpus: float | None = None
    cpus: float | None = None
    most: int | None = None
    others: int = 0

    @classmethod
    def of(cls, settings: Settings, service: Sequence[Settings] = ()) -> "Demand":
        workers = 1 if settings.max_workers and settings.workers == "auto" else settings.workers
        others = sum(int(other.max_workers or other.workers) for other in service if other is not settings)
        return cls(workers, settings.gpus_per_worker, settings.cpus_per_worker, settings.max_workers, others)

    def settled(self, nodes: Nodes) -> "Demand":
        """The demand with its open values decided for these nodes.

        That is done once, so that workers whose node is lost wait for another and do not change their kind.
        """
        gpus = self.gpus if self.gpus is not None else float(_total(nodes, "GPU") > 0)
        cpus = self.cpus
        if cpus is None and not gpus:
            cpus = 1.0
            if self.workers != "auto" and _total(nodes, "CPU"):
                shares = (10_000 // sharing / 10_000 for sharing in count(1))  # Ray counts in these steps.
                cpus = next(
                    share
                    for share in shares
                    if Demand(gpus=0, cpus=share).room(nodes) >= self.workers + self.others
                )
        return replace(self, gpus=gpus, cpus=cpus or 0)

    def room(self, nodes: Nodes) -> int:
        needs = self.resources.items()
        return sum(min(_fitting(node.get(name, 0), need) for name, need in needs) for node in nodes)

    @property
    def resources(self) -> dict[str, float]:
        return {name: need for name, need in (("GPU", self.gpus), ("CPU", self.cpus)) if need}

    def size(self, nodes: Nodes) -> int:
        """The most workers that the pool may have on these nodes."""
        return self.room(nodes) if self.workers == "auto" else self.most or self.workers

    def threads(self, nodes: Nodes) -> int:
        """The number of threads for each worker, chosen so that workers do not compete for cores."""
        if self.cpus and self.cpus > 1:
            return int(self.cpus)
        smallest = min((node["CPU"] for node in nodes if node.get("CPU")), default=1)
        return max(1, int(min(smallest, _total(nodes, "CPU") / max(self.size(nodes) + self.others, 1))))

    def check(self, nodes: Nodes) -> None:
        """Raises if the workers do not fit the nodes. Ray would wait for them for ever, and say nothing."""
        workers, setting = 1 if self.workers == "auto" else self.size(nodes), "max-" * bool(self.most)
        if self.room(nodes) >= workers:
            return
        short_of_gpus = self.gpus and replace(self, cpus=0).room(nodes) < workers
        name, need = ("GPU", self.gpus) if short_of_gpus else ("CPU", self.cpus)
        have, flag = _total(nodes, name), f"--{name.lower()}s-per-worker"
        if have:
            advice = f"lower --{setting}workers, or share with {flag} {100 // -(-workers // have) / 100:g}"
        else:
            advice = f"run on CPUs with {flag} 0" if short_of_gpus else "add a node that has some"
        subject = "1 worker needs" if workers == 1 else f"{workers} workers need"
        raise ConfigError(
            f"{subject} {workers * (need or 0):g} {name}s and the cluster has {have:g}; {advice}"
        )


def _total(nodes: Nodes, name: str) -> float:
    return sum(node.get(name, 0) for node in nodes)


def _fitting(amount: float, need: float) -> int:
    """How many workers with this `need` an `amount` holds. A fraction cannot be split over two devices."""
    return (
        int(amount // need)
        if need >= 1
        else int(amount) * int(1 / need + 1e-9) + int(amount % 1 / need + 1e-9)
    )
