"""Records the files that a model was loaded from, so that a reload can tell whether they have changed."""

import os
import site
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from hashlib import file_digest
from pathlib import Path
from typing import Any, NamedTuple

from gcc_ray.text import digest

# Files in these folders belong to the system or to a library, and not to a model.
FOREIGN = (
    "/proc/",
    "/sys/",
    "/dev/",
    "/etc/",
    "/usr/lib",
    "/usr/share/",
    f"{Path(os.__file__).parent}/",
    f"{Path(__file__).parents[2]}/",
    *(f"{folder}/" for folder in (*site.getsitepackages(), site.getusersitepackages())),
)

_listeners: list[Callable[[Any, int], None]] = []


class _Entry(NamedTuple):
    """A file's size, inode and times, and a digest of its content. Both are empty for a missing file."""

    stamp: tuple[int, ...]
    content: str


class FileRecord:
    """A record of some files' content, as it was when each was added. A folder stands for the files directly in it."""

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        self._entries: dict[Path, _Entry] = {}
        self._folders: dict[Path, list[Path]] = {}
        self.add(paths)

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path.is_dir():
                self._folders[path] = _listing(path)
            for file in self._folders.get(path, [path]):
                self._entries[file] = self._entries.get(file) or _Entry(_stamp(file), _content(file))

    @property
    def digest(self) -> str:
        """A digest of the contents, whatever their paths."""
        return digest(*sorted(entry.content for entry in self._entries.values()))

    def changed(self) -> bool:
        """Whether any file now has other content. One that was only written again has not changed."""
        if any(_listing(folder) != files for folder, files in self._folders.items()):
            return True
        for path, entry in list(self._entries.items()):
            if (stamp := _stamp(path)) != entry.stamp:
                if stamp[:1] != entry.stamp[:1] or _content(path) != entry.content:
                    return True
                self._entries[path] = entry._replace(stamp=stamp)
        return False

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Adds the user's files that Python reads or imports in the block. Native code's reads are not seen."""
        read, written, modules = set[str](), set[str](), set(sys.modules)

        def opened(path: Any, flags: int) -> None:
            if isinstance(path, str | bytes | os.PathLike):
                (written if flags & (os.O_WRONLY | os.O_RDWR) else read).add(os.fsdecode(path))

        _listen_for_opens()
        _listeners.append(opened)
        try:
            yield
        finally:
            _listeners.remove(opened)
        # Some modules make their attributes on demand.
        imported = (
            getattr(m, "__dict__", {}).get("__file__")
            for n, m in list(sys.modules.items())
            if n not in modules
        )
        paths = (Path(name).absolute() for name in {*read, *filter(None, imported)} - written)
        self.add(
            p
            for p in paths
            if not str(p).startswith(FOREIGN) and p.suffix != ".pyc" and _stamp(p) and p.is_file()
        )


@cache
def _listen_for_opens() -> None:
    """Adds an audit hook, once, since none can be removed."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            for listener in _listeners:
                listener(arguments[0], arguments[2])

    sys.addaudithook(hook)


def _listing(folder: Path) -> list[Path]:
    return sorted(file for file in folder.glob("[!.]*") if file.is_file())


def _stamp(path: Path) -> tuple[int, ...]:
    try:
        stat = path.stat()
    except OSError:
        return ()
    return stat.st_size, stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns


def _content(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""
