"""The one actor that may change a service's models. It reads their files, and writes the catalog.

It lives only during a change. Ray lets one actor have a name at a time, and ends this one with the process that made
it. So a change whose leader has died leaves no lock for anyone to take over.
"""

from collections.abc import Mapping
from contextlib import chdir
from time import time_ns
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from gcc_ray.cluster.actors import NAMESPACE
from gcc_ray.config.settings import Settings
from gcc_ray.config.tokens import Token, tokens_of
from gcc_ray.control.changes.catalog import Catalog, Store
from gcc_ray.control.changes.origin import Origin
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.errors import GCCRayError
from gcc_ray.ray_runtime.nodes import list_nodes


class Editor:
    """Runs where the service was started. Its methods return gcc-ray's errors, since Ray would wrap and print them."""

    def __init__(self, origin: Origin, store: Store) -> None:
        self._origin, self._store = origin, store

    def read(
        self, seed: str, sizes: Mapping[str, int], only: str | None
    ) -> tuple[ServedModel, ...] | GCCRayError:
        """Reads the settings, and takes a snapshot of each model, or `only` of that one."""
        origin = self._origin
        try:
            with chdir(origin.folder if origin.folder.is_dir() else "."):
                models = origin.served(origin.read(sizes, only), seed)
                return tuple(
                    model.with_snapshot(self._store.shelf) if only in (None, model.name) else model
                    for model in models
                )
        except GCCRayError as error:
            return error

    def write(self, catalog: Catalog) -> None:
        self._store.write(catalog)


def start_editor(origin: Origin, store: Store) -> Any:
    """Gives the service's editor, or None while another process has one. It blocks on the head."""
    actor: Any = ray.remote(Editor)
    try:
        return actor.options(
            name=f"{store.shelf.replace('/', '#')}#editor", namespace=NAMESPACE, **_at(origin)
        ).remote(origin, store)
    except ValueError:
        return None


def read_tokens(origin: Origin, settings: Settings) -> Any:
    """Has the tokens read where the service was started, and gives the reference to them or to an error.

    That needs no editor, so it waits for no change of the models.
    """
    task: Any = ray.remote(max_calls=1, max_retries=0)(_tokens)
    return task.options(**_at(origin)).remote(origin, settings)


def _tokens(origin: Origin, settings: Settings) -> tuple[int, tuple[Token, ...]] | GCCRayError:
    try:
        with chdir(origin.folder if origin.folder.is_dir() else "."):
            return time_ns(), tokens_of(settings)
    except GCCRayError as error:
        return error


def _at(origin: Origin) -> dict[str, Any]:
    """Ray's options for running on the node where the service was started, or else on the head."""
    nodes = list_nodes()
    node = origin.node if origin.node in nodes else next(name for name in nodes if nodes[name].is_head)
    return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(node, soft=False)}
