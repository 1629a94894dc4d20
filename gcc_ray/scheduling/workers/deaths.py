"""The inputs that workers died with. Every pool of a service keeps a copy of these records.

An input is known by its pixels and by what was asked of them, since a request's parameters may be what was deadly.
"""

from collections.abc import Mapping
from hashlib import sha256
from math import inf
from typing import NamedTuple
from zlib import crc32

from gcc_ray.codes.base import Array
from gcc_ray.scheduling.requests import Request

# Seconds for which an input is on record after it has killed a worker in its trial.
CONVICTED_FOR = 600
# Seconds for which any other record is kept.
SUSPECTED_FOR = 60
# In its last seconds a record is not passed on, or the pools would give it back to one another for ever.
UNSHARED = 10
MOST_RECORDS = 256
# The bytes of a digest's prefix. It is a checksum of a few of the pixels, which rules out most inputs at no cost.
PREFIX = 4
# The values that the prefix is taken from.
SAMPLE = 251


class Record(NamedTuple):
    """What is known against one input. Of two records of the same input, the greater is the later.

    - `version`: rises with each change.
    - `deaths`: the workers that died while they held it. It is 0 again once the input has worked.
    - `trial`: the cause of a death in which the worker held this input alone.
    """

    version: int = 0
    deaths: int = 0
    trial: str = ""


# By digest: each record, and the seconds that it has left.
SharedRecords = Mapping[bytes, tuple[Record, float]]


class _Entry(NamedTuple):
    record: Record = Record()
    noted_at: float = -inf
    expires_at: float = -inf


class DeathRecords:
    def __init__(self) -> None:
        self._entries: dict[bytes, _Entry] = {}
        self._prefixes: set[bytes] = set()

    def __getitem__(self, digest: bytes) -> Record:
        return self._entries.get(digest, _Entry()).record

    def noted_at(self, digest: bytes) -> float:
        """When this pool last heard of a death with that input."""
        return self._entries[digest].noted_at if self[digest].deaths else -inf

    def find(self, request: Request, position: int) -> bytes | None:
        """The digest of a request's input, if it has deaths on record."""
        if not self._prefixes or _prefix(request.inputs[position]) not in self._prefixes:
            return None
        return digest if self[digest := digest_of(request, position)].deaths else None

    def add_death(self, digest: bytes, trial: str, now: float) -> None:
        earlier = self[digest]
        record = Record(earlier.version + 1, earlier.deaths + 1, earlier.trial or trial)
        self._put(digest, record, CONVICTED_FOR if record.trial else SUSPECTED_FOR, now)

    def acquit(self, digest: bytes, now: float) -> None:
        if (earlier := self[digest]).deaths:
            self._put(digest, Record(earlier.version + 1), SUSPECTED_FOR, now)

    def shared(self, now: float) -> SharedRecords:
        return {
            digest: (entry.record, entry.expires_at - now)
            for digest, entry in self._entries.items()
            if entry.expires_at > now + UNSHARED
        }

    def merge(self, records: SharedRecords, now: float) -> bool:
        """Takes in another pool's records. Gives whether any of them was new."""
        news = [digest for digest, (record, _) in records.items() if record > self[digest]]
        for digest in news:
            self._put(digest, *records[digest], now)
        return bool(news)

    def expire(self, now: float) -> None:
        """Forgets the records whose time is up, and if there are too many, those that would expire first."""
        kept = sorted(self._entries.items(), key=lambda pair: (pair[1].expires_at, pair[0]))[-MOST_RECORDS:]
        self._entries = {digest: entry for digest, entry in kept if entry.expires_at > now}
        self._prefixes = {digest[:PREFIX] for digest, entry in self._entries.items() if entry.record.deaths}

    def _put(self, digest: bytes, record: Record, seconds: float, now: float) -> None:
        self._entries[digest] = _Entry(record, now, now + seconds)
        self._prefixes.add(digest[:PREFIX])


def digest_of(request: Request, position: int) -> bytes:
    pixels, asked = request.inputs[position], request.task
    if request.questions:  # Its limit on the output differs with the request's other images.
        asked += repr(request.questions[position]._replace(most_bytes=0))
    return _prefix(pixels) + sha256(pixels.tobytes() + asked.encode()).digest()


def _prefix(pixels: Array) -> bytes:
    return crc32(pixels.flat[:: pixels.size // SAMPLE + 1].tobytes()).to_bytes(PREFIX)
