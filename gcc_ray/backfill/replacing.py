"""Replaces an output with a whole new one, and never a file that gcc-ray did not write."""

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from gcc_ray.errors import ConfigError


def has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def check_replaceable(path: Path, recognise: Callable[[Path], object]) -> None:
    """Raises unless a path can be written, and holds nothing or one of our outputs, which `recognise` tells."""
    if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
        raise ConfigError(f"cannot write {path}: it is {'read-only' if path.is_file() else 'not a file'}")
    for folder in {path.parent, path.resolve().parent}:
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise ConfigError(
                f"cannot write {path}: its folder {'is read-only' if folder.is_dir() else 'does not exist'}"
            )
    if has_content(path) and not _is_an_output(path, recognise):
        raise ConfigError(
            f"cannot write {path}: it is there already, and is not an output as gcc-ray writes it; "
            "name another file, or remove this one"
        )


def _is_an_output(path: Path, recognise: Callable[[Path], object]) -> bool:
    try:
        return bool(recognise(path))
    except Exception:  # Another kind of file can fail in any way, in any of the libraries.
        return False


def replace(path: Path, write: Callable[[Path], None]) -> None:
    """Has a draft written beside a file, and then puts it in that file's place, with that file's permissions."""
    target = path.resolve()
    draft = target.with_name(f".{target.name}.draft")
    old = target.stat() if target.exists() else None
    try:
        draft.unlink(missing_ok=True)
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        write(draft)
        with draft.open("rb") as written:
            os.fsync(written.fileno())
        if old:
            _take_permissions(draft, old)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _take_permissions(draft: Path, old: os.stat_result) -> None:
    mode = stat.S_IMODE(old.st_mode)
    try:
        os.chown(draft, -1, old.st_gid)
    except OSError:  # What that group could read must not go to another.
        mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # Some file systems have no permissions to set.
        draft.chmod(mode)
