"""Fits a service's workers to the cluster. Ray would wait for ever for one that does not."""

from collections.abc import Sequence
from dataclasses import replace

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError
from gcc_ray.ray_runtime.nodes import free_resources, live_nodes
from gcc_ray.ray_runtime.resources import EMBEDDED_CPU_WORKERS, Demand, Nodes


def fitted(models: Sequence[Settings]) -> list[Settings]:
    nodes = live_nodes()
    return [_fitted(settings, Demand.of(settings, models), nodes) for settings in models]


def check_free(models: Sequence[Settings]) -> None:
    """Raises unless the free resources hold the fitted workers of a new service's models, all together."""
    nodes = live_nodes()
    fixed = [m for m in models if m.workers != "auto" and not (m.address and m.max_workers)]
    demands = [Demand.of(settings, models).settled(nodes) for settings in fixed]
    free = free_resources() if models[0].address else nodes
    for name in "GPU", "CPU":
        needed = sum(demand.size(nodes) * demand.resources.get(name, 0) for demand in demands)
        have, left = (sum(node.get(name, 0) for node in each) for each in (nodes, free))
        if needed > left + 1e-3:
            raise ConfigError(
                f"the workers need {needed:g} {name}s in all, and {left:g} of the cluster's {have:g} are free; lower "
                f"--workers, or share with a fraction for --{name.lower()}s-per-worker, in every model and service"
            )


def _fitted(settings: Settings, asked: Demand, nodes: Nodes) -> Settings:
    """The settings with a number of workers that the cluster can hold."""
    demand = asked.settled(nodes)
    coordinators = 1 if settings.coordinators == "auto" else settings.coordinators
    if settings.address and (settings.workers == "auto" or settings.max_workers):
        return settings  # Nodes may yet come.
    if settings.max_workers:  # No node will, so this one is shared out for the largest pool.
        largest = replace(asked, workers=settings.max_workers).settled(nodes)
        largest.check(nodes)
        return settings.model_copy(update={"cpus_per_worker": largest.cpus or None})
    if settings.workers == "auto" and not demand.gpus and not settings.cpus_per_worker:
        return settings.model_copy(update={"workers": max(EMBEDDED_CPU_WORKERS, coordinators)})
    demand.check(nodes)
    if demand.size(nodes) < coordinators:
        raise ConfigError("each coordinator needs a worker; lower --coordinators, or raise --workers")
    return settings
