"""Decides what becomes of the earlier rows that a run has not come to."""

import os
from collections import Counter
from pathlib import Path

from gcc_ray.backfill.formats import Row
from gcc_ray.backfill.inputs import Inputs
from gcc_ray.backfill.locations import Locations, nearest_existing
from gcc_ray.backfill.stamps import Stamp


class Leftovers:
    """Tells a file that has gone from one that is only out of sight.

    `emptied` counts the rows of each folder that has become empty, as one does whose share is not mounted.
    """

    def __init__(self, inputs: Inputs, locations: Locations) -> None:
        self.emptied = Counter[str]()
        self._locations = locations
        self._containers = {locations.real_path(path): path for path in inputs.containers}
        self._empty = {locations.real_path(path) for path in inputs.empty}
        self._unreadable = {locations.real_path(path) for path in inputs.unreadable}

    def has_gone(self, row: Row) -> bool:
        """Whether a row's file has gone from a folder or a shard that was named, and was read."""
        path = self._locations.folder / row["path"]
        for place in map(self._locations.real_path, (path, *path.parents)):
            if place in self._unreadable:
                return False
            if place in self._containers:
                return bool(row.get("error")) or self._has_gone_from(place, path, row)
        return False

    def _has_gone_from(self, container: str, path: Path, row: Row) -> bool:
        if container in self._empty:
            self.emptied[self._containers[container]] += 1
            return False
        existing = nearest_existing(path)
        if not existing.is_dir():
            # It is a file that the search leaves out, or a shard that may not have been named.
            return self._locations.real_path(existing) == container
        if _is_a_bare_mount_point(existing, Stamp.parse(row["stamp"])):
            self.emptied[str(existing)] += 1
            return False
        return True


def _is_a_bare_mount_point(folder: Path, stamp: Stamp | None) -> bool:
    """Whether a folder is empty, and is not the very one that a row's file was in."""
    if stamp and stamp.state.folder == str(folder.stat().st_ino):
        return False
    with os.scandir(folder) as entries:
        return not any(entries)
