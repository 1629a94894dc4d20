"""Keeps snapshots of models' files on Ray's head, and carries them to the nodes that need them.

Each node has its copies in Ray's own folder. The bytes travel a chunk at a time, so a large file takes little memory.
"""

import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import ray
from filelock import FileLock
from ray.exceptions import RayTaskError

from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.snapshot import File, Snapshot
from gcc_ray.ray_runtime.environments import PIXEL_ENVIRONMENT
from gcc_ray.ray_runtime.nodes import HEAD, list_nodes, own_node

Result = TypeVar("Result")
CHUNK = 2**25


def keep(snapshot: Snapshot) -> None:
    """Copies a snapshot's files from this machine to the head, unless it has them already."""
    on_head = _caller_of_the_head()
    try:
        for file in snapshot.files:
            if not on_head(_has, snapshot.shelf, snapshot.name, file):
                _copy(_chunks(file.path), snapshot, file, on_head)
    except OSError as error:
        raise ModelError(
            f"cannot keep a snapshot of the model's files on Ray's head: {_cause(error)}"
        ) from None


def fetch(snapshot: Snapshot) -> Path:
    """Gives this node's folder with a snapshot's files, each under its original path. One worker copies for all."""
    root = _folder(snapshot.shelf) / snapshot.name
    root.mkdir(parents=True, exist_ok=True)
    with FileLock(root / ".lock"):
        for file in snapshot.files:
            if _has(snapshot.shelf, snapshot.name, file):
                continue
            try:
                _copy(_from_the_head(snapshot, file), snapshot, file, _here)
            except OSError as error:
                if not file.path.is_file():
                    raise ModelError(f"cannot get the snapshot of {file.path}: {_cause(error)}") from None
                # A head that has been replaced has lost its disk. This node's own file may still be the same.
                _copy(_chunks(file.path), snapshot, file, _here)
    return root


def set_aside(shelf: str, kept: Collection[str] = ()) -> list[Path]:
    """Moves all that this node has on a shelf out of use, but for the entries with these names. It is quick."""
    for entry in _folder(shelf).glob("[!.]*"):
        if entry.name not in kept:
            with suppress(FileNotFoundError):  # Another process on this node has moved it.
                entry.rename(entry.with_name(f".{uuid4().hex}"))
    return list(_folder(shelf).glob(".*"))


def delete(folders: Iterable[Path]) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def prune(shelf: str, kept: Collection[str] = ()) -> None:
    delete(set_aside(shelf, kept))


def prune_the_head(shelf: str) -> None:
    _caller_of_the_head()(prune, shelf)


def _copy(chunks: Iterable[bytes], snapshot: Snapshot, file: File, call: Callable[..., Any]) -> None:
    found, offset, place = sha256(), 0, (snapshot.shelf, snapshot.name, file)
    for chunk in chunks:
        call(_write, *place, offset, chunk)
        found.update(chunk)
        offset += len(chunk)
    if found.hexdigest() != file.sha256:
        raise ModelError(f"{file.path} has changed since it was read; reload once it is written")
    call(_finish, *place)


def _chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as opened:
        while chunk := opened.read(CHUNK):
            yield chunk


def _from_the_head(snapshot: Snapshot, file: File) -> Iterator[bytes]:
    on_head = _caller_of_the_head()
    for offset in range(0, file.size, CHUNK):
        yield on_head(_read, snapshot.shelf, snapshot.name, file, offset)


def _caller_of_the_head() -> Callable[..., Any]:
    on_the_head = any(node.is_head for name, node in list_nodes().items() if name == own_node())
    return _here if on_the_head else _on_the_head


def _here(function: Callable[..., Result], *args: object) -> Result:
    return function(*args)


def _on_the_head(function: Callable[..., Result], *args: object) -> Result:
    options: Any = {"num_cpus": 0, "resources": {HEAD: 0.001}, "runtime_env": {"env_vars": PIXEL_ENVIRONMENT}}
    result: Result = ray.get(ray.remote(function).options(**options).remote(*args))
    return result


def _cause(error: OSError) -> str:
    """Ray raises a task's error as one of the same type."""
    return one_line(error.cause if isinstance(error, RayTaskError) else error)


def _folder(shelf: str) -> Path:
    """This node's folder for a service's snapshots. Several nodes on one machine share Ray's."""
    node: Any = ray._private.worker.global_worker.node
    return Path(node.get_session_dir_path(), "gcc-ray", ray.get_runtime_context().get_node_id()[:16], shelf)


def _place(shelf: str, name: str, file: File) -> Path:
    return _folder(shelf) / name / file.path.relative_to("/")


def _partial(shelf: str, name: str, file: File) -> Path:
    """Where a file lies until it is whole. Its folder is only for this user, since the original's may be too."""
    folder = _folder(shelf) / name
    folder.mkdir(parents=True, exist_ok=True)
    folder.chmod(0o700)
    return folder / f".{file.sha256}"


def _has(shelf: str, name: str, file: File) -> bool:
    return _place(shelf, name, file).is_file()


def _read(shelf: str, name: str, file: File, offset: int) -> bytes:
    with _place(shelf, name, file).open("rb") as opened:
        opened.seek(offset)
        return opened.read(CHUNK)


def _write(shelf: str, name: str, file: File, offset: int, chunk: bytes) -> None:
    with _partial(shelf, name, file).open("ab" if offset else "wb") as opened:
        opened.write(chunk)


def _finish(shelf: str, name: str, file: File) -> None:
    place, partial = _place(shelf, name, file), _partial(shelf, name, file)
    place.parent.mkdir(parents=True, exist_ok=True)
    partial.touch()  # An empty file has had no chunk.
    partial.replace(place)
