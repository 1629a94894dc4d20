"""What an operator can ask of a running service's models, and the models that each command leads to."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal
from uuid import uuid4

from gcc_ray.config.file import SHARED
from gcc_ray.control.changes.catalog import Catalog
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import ConfigError
from gcc_ray.wire import ModelChange


@dataclass(frozen=True)
class Command:
    """One of the operator's commands.

    - `model`: the only model that it is for, if it names one.
    - `force`: whether to load a model that seems unchanged.
    - `workers`: how many a candidate gets.
    """

    kind: Literal["reload", "tokens", "shadow", "promote", "discard", "rollback"]
    model: str | None = None
    force: bool = False
    workers: int = 1

    @property
    def name(self) -> str:
        """What the log calls it."""
        return {"tokens": "reload", "shadow": "reload", "promote": "promotion"}.get(self.kind, self.kind)


def with_only(name: str, new: ServedModel | None, serving: Sequence[ServedModel]) -> list[ServedModel]:
    """The serving models, with a `new` one in the place of that name, or with none there."""
    models = {model.name: model for model in serving}
    if new:
        models[name] = new
    elif not models.pop(name, None):
        raise ConfigError(f"there is no model {name[:200]!r}; this service has {_names(serving)}")
    if not models:
        raise ConfigError(
            f"the settings no longer have {name}, which is the only model; reload without --model"
        )
    return list(models.values())


def successors(before: Sequence[ServedModel], after: Sequence[ServedModel]) -> dict[str, ServedModel]:
    """What takes each model's place, by its name. A service's only model may change its name with its `model`."""
    if len(before) == len(after) == 1:
        return {before[0].name: after[0]}
    return {model.name: model for model in after if model.name in {each.name for each in before}}


def candidate(catalog: Catalog, name: str | None) -> ServedModel:
    return _the_one(catalog.candidates, name, "no candidate; `gcc-ray reload --shadow` loads one")


def earlier(catalog: Catalog, name: str | None) -> ServedModel:
    if name is None and len(catalog.serving) > 1:
        raise ConfigError(f"this service has {_names(catalog.serving)}; say which with --model")
    return _the_one(catalog.earlier, name, "no earlier version to go back to")


def in_place_of(served: ServedModel, other: ServedModel) -> ServedModel:
    """An earlier model with workers of its own, and with the served one's pool and shared settings."""
    kept = {name: value for name, value in served.settings if name in {*SHARED, "workers", "max_workers"}}
    pool = served.job.demand
    demand = replace(other.job.demand, workers=pool.workers, most=pool.most, others=pool.others)
    model = replace(
        other, settings=other.settings.model_copy(update=kept), job=replace(other.job, demand=demand)
    )
    return model.anew(uuid4().hex)


def summary(
    before: Sequence[ServedModel], after: Sequence[ServedModel], versions: dict[str, str | None]
) -> list[ModelChange]:
    old = {model.name: model for model in before}
    changes = []
    for model in after:
        was, version = old.pop(model.name, None), versions[model.generation]
        if not was:
            changes.append(ModelChange(model=model.name, change="added", model_version=version))
        elif was.generation != model.generation:
            changes.append(ModelChange(model=model.name, change="replaced", model_version=version))
        elif was.settings.model_dump() != model.settings.model_dump():
            changes.append(ModelChange(model=model.name, change="updated", model_version=version))
        else:
            changes.append(ModelChange(model=model.name, change="unchanged", model_version=version))
    return [*changes, *(ModelChange(model=name, change="removed") for name in old)]


def _the_one(models: Sequence[ServedModel], name: str | None, lack: str) -> ServedModel:
    found = [model for model in models if name in (None, model.rival)]
    if not found:
        raise ConfigError(f"{name[:200]!r} has {lack}" if name else f"this service has {lack}")
    if len(found) > 1:
        raise ConfigError(
            f"that could be {', '.join(repr(model.rival) for model in found)}; say which with --model"
        )
    return found[0]


def _names(models: Sequence[ServedModel]) -> str:
    return ", ".join(repr(model.name) for model in models)
