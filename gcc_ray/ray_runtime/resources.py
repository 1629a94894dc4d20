"""How many workers a cluster holds, and what each of them gets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from math import ceil
from typing import Literal

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError

# Ray counts a resource in steps of one part in so many.
RESOURCE_STEPS = 10_000
# The workers of an embedded Ray without GPUs, unless the user says how many.
EMBEDDED_CPU_WORKERS = 4

Nodes = Sequence[Mapping[str, float]]


@dataclass(frozen=True)
class Demand:
    """What a model's pool asks of the cluster.

    - `workers`: how many workers, or "auto" for as many as fit.
    - `gpus`, `cpus`: what each worker gets. None leaves the choice to `settled`.
    - `most`: if the pool follows the load, the most workers that it grows to.
    - `others`: the workers of the service's other models, which share the CPUs.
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
        gpus, cpus = self.gpus, self.cpus
        if gpus is None:
            gpus = 1.0 if _total(nodes, "GPU") else 0.0
        if cpus is None and not gpus:
            cpus = self._share_of_a_cpu(nodes)
        return replace(self, gpus=gpus, cpus=cpus or 0)

    def _share_of_a_cpu(self, nodes: Nodes) -> float:
        """The largest of 1, 1/2, 1/3 and so on at which all of the service's workers fit."""
        if self.workers == "auto" or not _total(nodes, "CPU"):
            return 1.0
        needed = self.workers + self.others
        shares = (RESOURCE_STEPS // sharing / RESOURCE_STEPS for sharing in count(1))
        return next(share for share in shares if Demand(gpus=0, cpus=share).room(nodes) >= needed)

    def room(self, nodes: Nodes) -> int:
        """How many such workers the nodes can hold."""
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
        workers = 1 if self.workers == "auto" else self.size(nodes)
        if self.room(nodes) >= workers:
            return
        short_of_gpus = self.gpus and replace(self, cpus=0).room(nodes) < workers
        name, need = ("GPU", self.gpus) if short_of_gpus else ("CPU", self.cpus)
        have, flag = _total(nodes, name), f"--{name.lower()}s-per-worker"
        if have:
            count_flag = "--max-workers" if self.most else "--workers"
            share = 100 // ceil(workers / have) / 100
            advice = f"lower {count_flag}, or share with {flag} {share:g}"
        elif short_of_gpus:
            advice = f"run on CPUs with {flag} 0"
        else:
            advice = "add a node that has some"
        subject = "1 worker needs" if workers == 1 else f"{workers} workers need"
        raise ConfigError(
            f"{subject} {workers * (need or 0):g} {name}s and the cluster has {have:g}; {advice}"
        )


def _total(nodes: Nodes, name: str) -> float:
    return sum(node.get(name, 0) for node in nodes)


def _fitting(amount: float, need: float) -> int:
    """How many workers fit into an amount of one resource. A fraction cannot be split over two devices."""
    if need >= 1:
        return int(amount // need)
    whole_devices, rest = divmod(amount, 1)
    return int(whole_devices) * int(1 / need + 1e-9) + int(rest / need + 1e-9)
