"""The file that `tune` writes and `serve --plan` reads."""

import json
import os
from fractions import Fraction
from hashlib import file_digest
from math import ceil
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError

from gcc_ray.codes import CodeSpec
from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, one_line

VERSION = 1
# The settings that a plan stands in for.
PLANNED = ("code", "layout", "batch_size", "redundancy", "lambda_enc", "lambda_dec")


class Evidence(BaseModel):
    """What the tuner measured, for whoever reads the file."""

    images: int
    stragglers: str
    agreement: float
    mse: float


class Plan(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    version: int = VERSION
    model: str
    weights_sha256: str | None = None
    code: CodeSpec
    measured: Evidence | None = None

    def save(self, path: Path) -> None:
        """Writes the plan, so that a reader sees the old file or the new one, and never a part."""
        draft = path.with_name(f".{path.name}.{os.getpid()}")
        try:
            with draft.open("w", encoding="utf-8") as file:
                file.write(self.model_dump_json(indent=2, exclude_none=True) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        except OSError as error:
            draft.unlink(missing_ok=True)
            raise ConfigError(f"cannot write the plan {path}: {error.strerror}") from None

    @classmethod
    def load(cls, path: Path) -> Self:
        try:
            fields = json.loads(path.read_bytes())
        except OSError as error:
            raise ConfigError(f"cannot read the plan {path}: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"the plan {path} is damaged: it is not JSON ({error})") from None
        version = fields.get("version") if isinstance(fields, dict) else None
        if type(version) is not int or version < 1:
            raise ConfigError(f"{path} is damaged, or is no plan: it has no format version")
        if version > VERSION:
            raise ConfigError(f"the plan {path} has version {version}, newer than {VERSION}; upgrade gcc-ray")
        try:
            plan = cls.model_validate(fields)
            Settings.of(**_as_settings(plan.code))
            plan.code.build(any_size=True)
        except ValidationError as error:
            problem = error.errors()[0]
            where = ".".join(map(str, problem["loc"]))
            raise ConfigError(f"the plan {path} is damaged: {where}: {problem['msg']}") from None
        except ValueError as error:
            raise ConfigError(f"the plan {path} is damaged: {one_line(error)}") from None
        return plan


def weights_digest(settings: Settings) -> str | None:
    """A digest of the file for --weights, or of a model that is one file."""
    path = (settings.weights or Path(settings.model)).expanduser()
    if not (settings.weights or path.is_file()):
        return None
    try:
        with path.open("rb") as file:
            return file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise ConfigError(f"cannot read the weights {path}: {error.strerror}") from None


def code_in_force(settings: Settings) -> tuple[Settings, CodeSpec]:
    """Finds the code to serve, in the plan if there is one. Also gives the settings, changed to match that code."""
    settings, spec = _code(settings)
    if settings.twin and spec.name != "mosaic":
        raise ConfigError(f"the {spec.name} code has no use for --twin; drop it, or use --code mosaic")
    return settings, spec


def _code(settings: Settings) -> tuple[Settings, CodeSpec]:
    if not settings.plan:
        k = settings.batch_size
        redundancy = (
            1 if settings.code == "uncoded" else Fraction(settings.redundancy).limit_denominator(1000)
        )
        n = ceil(k * redundancy)
        spec = CodeSpec(
            settings.code, k, n, settings.layout, "chebyshev", settings.lambda_enc, settings.lambda_dec
        )
        return settings.model_copy(update=_as_settings(spec)), spec

    plan = Plan.load(settings.plan)
    if plan.model != settings.model:
        raise ConfigError(
            f"the plan {settings.plan} is for the model {plan.model}, not {settings.model}; "
            "change --model, or tune again"
        )
    if plan.weights_sha256 != weights_digest(settings):
        raise ConfigError(f"the plan {settings.plan} is for other weights of this model; tune again")
    planned = _as_settings(plan.code)
    for name, given in settings.model_dump(include=set(PLANNED), exclude_unset=True).items():
        if given != planned[name]:
            raise ConfigError(
                f"the plan sets --{name.replace('_', '-')} to {planned[name]}; drop one of the two"
            )
    return settings.model_copy(update=planned), plan.code


def _as_settings(spec: CodeSpec) -> dict[str, object]:
    values = spec.name, spec.layout, spec.k, spec.n / max(spec.k, 1), spec.lambda_enc, spec.lambda_dec
    return dict(zip(PLANNED, values, strict=True))
