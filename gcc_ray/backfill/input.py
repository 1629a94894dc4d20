"""One image that a command has been given or has found, before it is read."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Self

from gcc_ray.backfill.stamps import FileState
from gcc_ray.errors import GCCRayError, TooLargeError, UnreadableFileError


@dataclass(frozen=True)
class Input:
    """One image to send.

    - `path`: as it was given. A shard's member has the shard's path, followed by its own.
    - `name`: its path within the folder or the shard that was given.
    - `state`: that of its file, or of its shard.
    - `read`: takes the most bytes that the image may have, and gives them or the reason why not. A shard's member
      can be read only until the next input is taken.
    """

    path: str
    name: str
    state: FileState
    read: Callable[[int], bytes | GCCRayError]

    @property
    def readable_name(self) -> str:
        """Its name, with `?` for each byte that is not UTF-8."""
        return self.name.encode(errors="replace").decode()

    @classmethod
    def of_file(cls, path: Path, name: str) -> Self:
        def read(most: int) -> bytes | GCCRayError:
            try:
                with path.open("rb") as file:
                    return read_within(file, int(state.size), most)
            except OSError as error:
                return UnreadableFileError(f"cannot read the file: {error.strerror}")

        try:
            state = FileState.of(path)
        except OSError as error:
            link = "; links are not fetched" if path.parts[0].endswith(":") else ""
            return cls.unreadable(path, name, f"cannot read the file: {error.strerror}{link}")
        except ValueError as error:
            return cls.unreadable(path, name, f"cannot read the file: {error}")
        return cls(str(path), name, state, read)

    @classmethod
    def unreadable(cls, path: Path, name: str, cause: str) -> Self:
        return cls(str(path), name, FileState(), lambda _: UnreadableFileError(cause))


def read_within(file: IO[bytes], size: int, most: int) -> bytes | GCCRayError:
    """Reads a file of that `size`, unless it has more than `most` bytes. A pipe's size is 0, whatever it holds."""
    if size <= most:
        content = file.read() if size else file.read(most + 1)
        if len(content) <= most:
            return content
    return TooLargeError(f"the file is larger than the {most / 2**20:g} MiB that the service takes")
