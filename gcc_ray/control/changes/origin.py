"""Where a service's settings come from, so that they can be read again."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gcc_ray.codes.plan import code_in_force
from gcc_ray.config.file import models_of
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, GCCRayError
from gcc_ray.models.loaders.preflight import check_files, check_name
from gcc_ray.models.source import ModelSource

if TYPE_CHECKING:
    from gcc_ray.control.changes.served import ServedModel
    from gcc_ray.worker.job import Source


@dataclass(frozen=True)
class Origin:
    """How a service was started.

    - `settings`: what flags, variables or Serve's `args` gave.
    - `models`: the key of that name in Serve's `args`.
    - `launched`: whether a program started it, and not Serve's commands. It is then fitted to the cluster, where one
      that Serve deploys waits for the nodes that it needs.
    - `source`: that program's own model, if it has brought one.
    - `folder`: where relative paths start.
    - `node`: the id of the node where it was started, if that is not the head.
    """

    settings: Settings
    models: Any = None
    launched: bool = False
    source: "Source | None" = None
    folder: Path = field(default_factory=Path.cwd)
    node: str | None = None

    def read(self, sizes: Mapping[str, int] | None = None, only: str | None = None) -> list[Settings]:
        """Each model's settings, from the files as they are now. It needs no Ray.

        It finds the usual slips in every model, or `only` in that one.
        """
        models = models_of(self.settings, self.models, sizes)
        if (default := models[0].default_model) not in (None, *(model.served_name for model in models)):
            raise ConfigError(f"default_model is {default!r}, and no model has that name")
        for model in (model for model in models if only in (None, model.served_name)):
            try:
                self._check(model, alone=len(models) == 1)
            except GCCRayError as error:
                where = f"models.{model.name}: " if len(models) > 1 else ""
                raise type(error)(f"{where}{error}") from None
        return models

    def served(self, models: list[Settings], seed: str) -> tuple["ServedModel", ...]:
        """Makes each model's settings into its job for this cluster. The generations follow from the `seed`."""
        from gcc_ray.control.changes.fitting import fitted
        from gcc_ray.control.changes.served import ServedModel
        from gcc_ray.ray_runtime.resources import Demand

        fit = fitted(models) if self.launched else models
        return tuple(
            ServedModel.of(given, settings, Demand.of(settings, fit), self.source).anew(seed)
            for given, settings in zip(models, fit, strict=True)
        )

    def _check(self, settings: Settings, alone: bool) -> None:
        """Checks one model's code, files and names, as far as that can be done here.

        A cluster's nodes may have files that this one lacks. Among several models, a factory may fail by itself.
        """
        code_in_force(settings)
        if self.launched and not (self.source or settings.address):
            check_files(own := ModelSource.of(settings))
            for name in filter(None, (settings.model, settings.twin)):
                check_name(replace(own, name=name), factories=alone)
