"""A row's stamp, by which a later run knows how the row was made and whether its file has changed.

Format 2 is `2:OPTIONS:SIZE:TIME:CHANGE:FOLDER:CONTENT`. Format 1 is `1:OPTIONS:SIZE:TIME`.
"""

from dataclasses import astuple, dataclass
from hashlib import sha256
from pathlib import Path
from time import time_ns
from typing import Self

from gcc_ray.text import digest

FORMAT = "2"
READABLE_FORMATS = "1", "2"
# The nanoseconds within which two changes of a file may get the same time.
CLOCK_TICK = 20_000_000


@dataclass(frozen=True)
class FileState:
    """What the file system says of a file, as text. All is empty for a file that cannot be read.

    - `size`, `time`: its bytes, and when it was modified.
    - `change`: a digest of its inode and of when that last changed, which no program can set back. It is empty
      for a file so new that it could change again unseen.
    - `folder`: its folder's inode.
    """

    size: str = ""
    time: str = ""
    change: str = ""
    folder: str = ""

    @classmethod
    def of(cls, path: Path) -> Self:
        stat = path.stat()
        settled = abs(time_ns() - stat.st_ctime_ns) > CLOCK_TICK
        change = digest(stat.st_ino, stat.st_ctime_ns) if settled else ""
        return cls(str(stat.st_size), str(stat.st_mtime_ns), change, str(path.parent.stat().st_ino))


@dataclass(frozen=True)
class Stamp:
    """A parsed stamp.

    - `options`: a digest of the run's options.
    - `state`: that of the file, or of its shard.
    - `content`: a digest of the image's bytes, if they were read.
    """

    options: str
    state: FileState
    content: str = ""
    format: str = FORMAT

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        """The stamp that a text stands for, or None if it is of no known format."""
        parts = (text or "").split(":")
        if parts[0] not in READABLE_FORMATS or len(parts) < 3:
            return None
        return cls(parts[1], FileState(*parts[2:6]), "".join(parts[6:]), parts[0])

    def __str__(self) -> str:
        return ":".join([FORMAT, self.options, *astuple(self.state), self.content])

    def has_size_and_time(self, state: FileState) -> bool:
        return bool(state.size) and (self.state.size, self.state.time) == (state.size, state.time)

    def is_untouched(self, state: FileState) -> bool:
        """Whether a file is as it was, without reading it. A stamp of format 1 knows only its size and time."""
        if not self.has_size_and_time(state):
            return False
        return self.format == "1" or (bool(state.change) and self.state.change == state.change)


def content_digest(content: bytes) -> str:
    return sha256(content).hexdigest()[:16]
