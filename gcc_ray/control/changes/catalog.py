"""What all of a service's processes must agree on. Ray's head keeps it, so that a new process finds it too."""

import pickle
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ray.experimental.internal_kv import (
    _internal_kv_del,
    _internal_kv_get,
    _internal_kv_list,
    _internal_kv_put,
)

from gcc_ray.cluster.actors import NAMESPACE
from gcc_ray.config.tokens import Token
from gcc_ray.control.changes.served import ServedModel
from gcc_ray.scheduling import SharedFindings
from gcc_ray.text import digest
from gcc_ray.worker.identity import Identity


@dataclass(frozen=True)
class Catalog:
    """The models of a service.

    - `deployment`: the one that the serving models were read for.
    - `serving`: the models that answer requests.
    - `default`: the name of the one for requests that name none. It may have been removed since.
    - `loading`: those whose workers a change waits for.
    - `candidates`: those that are compared with the serving models of their names.
    - `earlier`: for each serving model, the version that a rollback goes back to. It has no workers.
    - `number`: higher in each later catalog.
    """

    deployment: str
    serving: tuple[ServedModel, ...]
    default: str
    loading: tuple[ServedModel, ...] = ()
    candidates: tuple[ServedModel, ...] = ()
    earlier: tuple[ServedModel, ...] = ()
    number: int = 0

    @classmethod
    def of(cls, deployment: str, models: tuple[ServedModel, ...]) -> "Catalog":
        return cls(deployment, models, models[0].settings.default_model or models[0].name)

    @property
    def generations(self) -> set[str]:
        """The generations that have workers."""
        return {model.generation for model in (*self.serving, *self.loading, *self.candidates)}

    def snapshots(self, with_earlier: bool) -> set[str]:
        """The names of the snapshots that its models need."""
        models = [*self.serving, *self.loading, *self.candidates]
        if with_earlier:
            models += self.earlier
        return {model.job.snapshot.name for model in models if model.job.snapshot}


@dataclass(frozen=True)
class Store:
    """Reads and writes one application's keys in Ray's head. Every method blocks on the head.

    Processes with another `runtime`, which is a digest of their code and environment, have keys of their own.
    """

    application: str
    runtime: str = ""

    @property
    def shelf(self) -> str:
        """Names its snapshots' folder on each node."""
        return f"{digest(self.application)}/{self.runtime}"

    def read(self) -> Catalog | None:
        catalog: Catalog | None = self._get("catalog")
        return catalog

    def write(self, catalog: Catalog) -> None:
        self._put("catalog", catalog, overwrite=True)

    def create(self, catalog: Catalog) -> Catalog:
        """Stores a catalog unless there is one already, and gives the one that stands."""
        self._put("catalog", catalog)
        return self.read() or catalog

    def pin(self, generation: str, own: Identity | None) -> Identity | None:
        """The version that a generation serves, which is the first that any cell has offered as its `own`."""
        if own:
            self._put(f"pins/{generation}", own)
        identity: Identity | None = self._get(f"pins/{generation}")
        return identity

    def evidence(self, generation: str, known: Collection[str]) -> tuple[set[str], list[SharedFindings]]:
        """The names of the entries of a generation's evidence, and the contents of those that are not `known`."""
        names = self._names(f"evidence/{generation}")
        entries = (self._get(f"evidence/{generation}/{name}") for name in sorted(names.difference(known)))
        return names, list(filter(None, entries))

    def add_evidence(
        self, generation: str, name: str, findings: SharedFindings, replaced: Collection[str]
    ) -> None:
        self._put(f"evidence/{generation}/{name}", findings)
        for each in replaced:
            self._delete(f"evidence/{generation}/{each}")

    def forget(self, generation: str) -> None:
        """Deletes a generation's version and evidence."""
        self._delete(f"pins/{generation}")
        _internal_kv_del(self._key(f"evidence/{generation}/"), del_by_prefix=True, namespace=NAMESPACE)

    def read_tokens(self) -> tuple[int, tuple[Token, ...]] | None:
        """The tokens that were read last, with when they were, unless the service has only those of its start."""
        if not (times := list(map(int, self._names("tokens")))):
            return None
        tokens = self._get(f"tokens/{max(times)}")
        return self.read_tokens() if tokens is None else (max(times), tokens)

    def write_tokens(self, read_at: int, tokens: tuple[Token, ...]) -> None:
        """Stores tokens under when they were read, so that a slow reload cannot bring back a revoked one."""
        self._put(f"tokens/{read_at}", tokens)
        for name in self._names("tokens"):
            if int(name) < read_at:
                self._delete(f"tokens/{name}")

    def clear(self) -> None:
        """Deletes this runtime's keys, or the whole application's if it names none."""
        prefix = self._key("") if self.runtime else f"{self.application}/"
        _internal_kv_del(prefix, del_by_prefix=True, namespace=NAMESPACE)

    def clear_other_runtimes(self) -> None:
        for key in _internal_kv_list(f"{self.application}/", namespace=NAMESPACE):
            if not key.decode().startswith(self._key("")):
                _internal_kv_del(key, namespace=NAMESPACE)

    def _key(self, name: str) -> str:
        return f"{self.application}/{self.runtime}/{name}"

    def _names(self, folder: str) -> set[str]:
        keys = _internal_kv_list(self._key(f"{folder}/"), namespace=NAMESPACE)
        return {key.decode().rpartition("/")[2] for key in keys}

    def _get(self, name: str) -> Any:
        stored = _internal_kv_get(self._key(name), namespace=NAMESPACE)
        return pickle.loads(stored) if stored else None

    def _put(self, name: str, value: object, overwrite: bool = False) -> None:
        _internal_kv_put(self._key(name), pickle.dumps(value), overwrite, namespace=NAMESPACE)

    def _delete(self, name: str) -> None:
        _internal_kv_del(self._key(name), namespace=NAMESPACE)
