"""The names that programs may rely on. After adding one, run this with RECORD_NAMES=1. None is ever removed."""

import inspect
import os
import re
from importlib import import_module
from pathlib import Path
from typing import get_args

import typer
from pydantic import BaseModel

import gcc_ray
from gcc_ray import wire
from gcc_ray.cli import app
from gcc_ray.config.settings import Settings

RECORD = Path(__file__).with_name("public_names.txt")
MODULES = {
    "errors": None,
    "tuning.stragglers": None,
    "tuning.trial": ["Trial"],
    "service.app": ["build"],
}
BODIES = {
    "status": wire.Status,
    "classify": wire.Classification,
    "embed": wire.Embeddings,
    "failure": wire.Failure,
}


def of_object(name, thing):
    if not inspect.isfunction(thing) or name.count(".") == 1:
        yield name
    if not (inspect.isclass(thing) and issubclass(thing, BaseException)):
        for at, parameter in enumerate(inspect.signature(thing).parameters.values()):
            yield f"{name}({parameter.name}, {'keyword' if parameter.kind == parameter.KEYWORD_ONLY else at})"
    for member, value in inspect.getmembers(thing) if inspect.isclass(thing) else ():
        if member.startswith("_") or hasattr(BaseModel, member) or hasattr(BaseException, member):
            continue
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield from (line for line in of_object(f"{name}.{member}", value) if line.endswith(")"))
        else:
            yield f"{name}.{member}"


def of_python():
    for name in *gcc_ray.__all__, "Classifier":
        yield from of_object(f"gcc_ray.{name}", getattr(gcc_ray, name))
    for path, names in MODULES.items():
        module = import_module(f"gcc_ray.{path}")
        own = (
            name
            for name, thing in vars(module).items()
            if getattr(thing, "__module__", "") == module.__name__
        )
        for name in names or (name for name in own if not name.startswith("_")):
            yield f"gcc_ray.{path}.{name}"
            yield from of_object(f"gcc_ray.{path}.{name}", getattr(module, name))


def of_body(name, kind):
    for field, info in kind.model_fields.items():
        yield f"{name}.{field}"
        yield from (f"{name}.{field}.{part}" for part in getattr(info.annotation, "__dataclass_fields__", ()))
        for inner in info.annotation, *get_args(info.annotation):
            if inspect.isclass(inner) and issubclass(inner, BaseModel):
                yield from of_body(f"{name}.{field}" + "[]" * str(info.annotation).startswith("list"), inner)


def of_service(server):
    for path, operations in server.http.get("/openapi.json").json()["paths"].items():
        for method, operation in operations.items():
            yield f"{method.upper()} {path}"
            yield from (
                f"{method.upper()} {path}?{p['name']}"
                for p in operation.get("parameters", ())
                if p["in"] == "query"
            )
    unlisted = "/", "/docs", "/openapi.json"
    yield from (f"GET {path}" for path in unlisted if server.http.get(path).is_success)
    yield from (f"metric {name}" for name in re.findall(r"# TYPE (\w+)", server.http.get("/metrics").text))
    yield from (f"status.settings.{name}" for name in server.status().settings)


def test_no_public_name_has_gone(server):
    commands = typer.main.get_command(app).commands
    flags = {
        f"{name} {flag}"
        for name, command in commands.items()
        for p in command.params
        for flag in (*p.opts, *p.secondary_opts)
    }
    bodies = {line for name, kind in BODIES.items() for line in of_body(name, kind)}
    variables = {f"GCC_RAY_{name.upper()}" for name in Settings.model_fields}
    names, recorded = (
        {*of_python(), *of_service(server), *flags, *bodies, *variables},
        set(RECORD.read_text().splitlines()),
    )
    assert sorted(recorded - names) == []
    if os.environ.get("RECORD_NAMES"):
        RECORD.write_text("".join(f"{name}\n" for name in sorted(names)))
    else:
        assert sorted(names - recorded) == [], "record these new names, with RECORD_NAMES=1"
