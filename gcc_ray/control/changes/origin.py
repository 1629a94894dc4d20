"""Where a service's settings come from, so that they can be read again."""

from contextlib import chdir
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gcc_ray.codes.plan import code_in_force
from gcc_ray.config.file import models_of
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import tokens_of
from gcc_ray.errors import GCCRayError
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
    """

    settings: Settings
    models: Any = None
    launched: bool = False
    source: "Source | None" = None
    folder: Path = field(default_factory=Path.cwd)

    def read(self) -> list[Settings]:
        """Each model's settings, from the files as they are now. It needs no Ray, and finds the usual slips."""
        models = models_of(self.settings, self.models)
        tokens_of(models[0])
        for model in models:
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
        tokens, served = tokens_of(models[0]), []
        for given, settings in zip(models, fit, strict=True):
            model = ServedModel.of(given, settings, Demand.of(settings, fit), self.source)
            served.append(replace(model.anew(seed), tokens=tokens))
        return tuple(served)

    def read_again(self, seed: str) -> tuple["ServedModel", ...] | GCCRayError:
        """Reads the models in another process than the one that started the service. An error is returned."""
        try:
            with chdir(self.folder if self.folder.is_dir() else "."):
                return self.served(self.read(), seed)
        except GCCRayError as error:
            return error

    def _check(self, settings: Settings, alone: bool) -> None:
        """Checks one model's code, files and names, as far as that can be done here.

        A cluster's nodes may have files that this one lacks. Among several models, a factory may fail by itself.
        """
        code_in_force(settings)
        if self.launched and not (self.source or settings.address):
            check_files(own := ModelSource.of(settings))
            for name in filter(None, (settings.model, settings.twin)):
                check_name(replace(own, name=name), factories=alone)
