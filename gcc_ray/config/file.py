"""Reads the settings of several models, from a YAML file or from a Serve configuration's `args`."""

import os
import re
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from gcc_ray.config.settings import Settings
from gcc_ray.errors import ConfigError, one_line
from gcc_ray.text import decode_text
from gcc_ray.yaml_limits import YamlLimitError, check_yaml

FORMAT = "1"
# The settings that all of a service's models share.
SHARED = {
    "host",
    "port",
    "grpc_port",
    "address",
    "token",
    "tokens",
    "allow_anonymous",
    "cors_origins",
    "log_format",
    "replicas",
    "max_body_mib",
    "default_model",
    "config",
}
# A relative path in these is looked for beside the file first.
PATHS = {"model", "weights", "labels", "plan", "twin", "tokens"}
# The variables were read with the flags. A reload runs in another process, whose own must not count.
ONLY_GIVEN = {"_env_prefix": "no variable="}
REFERENCE = re.compile(r"(?P<escape>\$)?\$\{(?P<inside>[^}]*)\}")
VARIABLE = re.compile(r"([A-Za-z_]\w*)(?::-(.*))?", re.ASCII)
NAME = re.compile(r"\w[\w.:/-]*", re.ASCII)


class _Loader(yaml.BaseLoader):
    """A YAML loader that leaves every value as text, as a flag's is, so that a model can be called `no` or `1.10`."""

    def construct_scalar(self, node: Any) -> str:
        def expand(found: re.Match[str]) -> str:
            if found["escape"]:
                return found[0][1:]
            where = f"on line {node.start_mark.line + 1}"
            if not (variable := VARIABLE.fullmatch(found["inside"])):
                raise ConfigError(
                    f"${{...}} {where} must be ${{NAME}} or ${{NAME:-default}}; write $${{ for the text itself"
                )
            value: str | None = os.environ.get(variable[1]) or variable[2]
            if value is None:
                raise ConfigError(
                    f"the variable {variable[1]}, {where}, is not set, or is empty; "
                    f"write $${{{variable[1]}}} for the text itself"
                )
            return value

        return REFERENCE.sub(expand, str(super().construct_scalar(node)))

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise ConfigError(f"{key.value} is there twice, again on line {key.start_mark.line + 1}")
            seen.add(str(key.value))
        mapping = super().construct_mapping(node, deep)
        merged = mapping.pop("<<", {})
        for other in merged if isinstance(merged, list) else [merged]:
            if not isinstance(other, dict):
                raise ConfigError(f"<<: must be an alias, such as *{other}")
            mapping = other | mapping
        return mapping


def models_of(
    settings: Settings, models: Any = None, sizes: Mapping[str, int] | None = None
) -> list[Settings]:
    """The settings of each served model.

    A model's own entry overrides the flags and the variables, which override the file's top level. Among several,
    one that states no number of workers gets that in `sizes`, or else one.
    """
    given = {name: value for name, value in settings if name in settings.model_fields_set - {"config"}}
    if not settings.config:
        return [settings] if models is None else _models({"models": models}, given, None, sizes or {})
    try:
        if models is not None:
            raise ConfigError("args has models of its own; keep one of the two")
        return _models(read_yaml(settings.config), given, settings.config.parent, sizes or {})
    except ConfigError as error:
        raise ConfigError(f"--config {settings.config}: {error}") from None


def read_yaml(path: Path, secret: bool = False) -> Any:
    """Reads a file whose values all stay text, with their variables expanded. No error quotes a `secret` one."""
    try:
        text = decode_text(path.read_bytes())
        document = re.sub(r"\A\s*```\w*|```\s*\Z", "", text.replace("\xa0", " "))
        check_yaml(document)
        return yaml.load(document, _Loader)
    except YamlLimitError as error:
        raise ConfigError(str(error)) from None
    except OSError as error:
        raise ConfigError(f"cannot read it: {error.strerror}") from None
    except UnicodeError:
        raise ConfigError("it is not text in Unicode; save it as UTF-8") from None
    except (yaml.YAMLError, TypeError, RecursionError) as error:
        if not secret:
            raise ConfigError(
                f"it is not valid YAML: {' '.join(str(error).split()) or one_line(error)}"
            ) from None
        if isinstance(error, yaml.MarkedYAMLError) and error.problem_mark:
            raise ConfigError(f"it is not valid YAML, at line {error.problem_mark.line + 1}") from None
        raise ConfigError("it is not valid YAML") from None


def _models(
    document: Any, given: dict[str, Any], folder: Path | None, sizes: Mapping[str, int]
) -> list[Settings]:
    if not isinstance(document, Mapping):
        raise ConfigError("it must map settings to their values, and `models` to each served name's own")
    top = dict(document)
    if str(version := top.pop("version", FORMAT)) != FORMAT:
        raise ConfigError(f"version: this gcc-ray reads format {FORMAT}, not {version}")
    models, common = top.pop("models", None), _checked(top, "", folder, {"config"})
    common = _set(common)
    Settings.named(lambda name: name, **{"workers": 1} | common | ONLY_GIVEN)
    if models is None:
        return [Settings.of(**common | given | ONLY_GIVEN)]
    if not (isinstance(models, Mapping) and models):
        raise ConfigError(
            "models: must map each served name to that model's settings, as in `plain: {model: NAME}`"
        )
    served = []
    for name, entry in models.items():
        where = f"models.{name}."
        if not NAME.fullmatch(str(name)) or str(name).endswith("-pixels"):
            raise ConfigError(
                f"models.{name}: a name has only letters, digits and ._-:/ and does not end in -pixels"
            )
        own = _set(common | given | _checked(entry, where, folder, {*SHARED, "name"}) | {"name": str(name)})
        if "model" not in own:
            raise ConfigError(f"{where}model: is missing; it says what to load, as --model does")
        if len(models) > 1 and own.get("workers", "auto") == "auto":  # Each would take the whole cluster.
            own["workers"] = 1 if own.get("max_workers") else sizes.get(str(name), 1)
        served.append(Settings.named(lambda key, where=where: where + key, **own | ONLY_GIVEN))  # type: ignore[misc]
    return served


def _set(values: dict[str, Any]) -> dict[str, Any]:
    """The values that are set. A null stands for the default, even where the top level has a value."""
    return {name: value for name, value in values.items() if value is not None}


def _checked(entry: Any, where: str, folder: Path | None, misplaced: set[str]) -> dict[str, Any]:
    if not isinstance(entry, Mapping):
        raise ConfigError(f"{where[:-1]}: must map settings to their values, as in `{{model: NAME}}`")
    checked = {}
    for key, value in entry.items():
        if (name := str(key).replace("-", "_")) not in Settings.model_fields:
            near = get_close_matches(name.lower(), [*Settings.model_fields, "models"], 1)
            hint = f"; is it {near[0]}?" if near else ""
            raise ConfigError(f"{where}{key}: there is no such setting{hint}")
        if name in misplaced:
            advice = "belongs at the top level" if name in SHARED - {"config"} else "has no place here"
            raise ConfigError(f"{where}{key}: {advice}")
        if folder and name in PATHS and isinstance(value, str) and value and (folder / value).exists():
            value = value if folder.resolve() == Path.cwd() else str((folder / value).absolute())
        if name in checked:
            raise ConfigError(f"{where}{key}: is there twice, with - and with _")
        checked[name] = None if value == "" or (value in ("~", "null") and name != "token") else value
    return checked
