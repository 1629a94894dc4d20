"""Chooses the cheap reads that a worker offers, and gets them ready.

Each read costs time at the start, and samples of the audit. So a worker offers only a few. If half precision is
quicker, all of them are in half precision, which changes far fewer answers than anything else that saves as much.
"""

from collections.abc import Mapping, Sequence

from gcc_ray.codes.base import Read, VariantRead
from gcc_ray.errors import ModelError, one_line
from gcc_ray.models.runner.base import Halved
from gcc_ray.models.runner.batching import Batcher
from gcc_ray.scheduling import EXACT, Profile
from gcc_ray.twins.reads import TWIN
from gcc_ray.twins.source import TwinOf
from gcc_ray.worker.profiling import (
    Times,
    deepest,
    gains_from_batches,
    seconds_of,
    thumbnail_times,
    variant_times,
    with_reads,
)
from gcc_ray.worker.variant import Variant, load_twin
from gcc_ray.worker.warm_up import slow_at_first, warm_up

# Half precision must take under this share of float32's time, or noise could have it chosen.
HALF_SAVING = 0.8
# On a device that must warm each shape up, a read is offered only if it takes under this share of the exact time.
SAVING = 0.9
# A copy of the weights may take this share of the free memory. Other workers may be making theirs.
COPY_SHARE = 0.25
# Half precision is timed in a batch of at least so many, since it gains more from batches than float32 does.
HALF_BATCH = 4
# Until the audit knows better, half precision is taken to agree more often than any other read, even a twin's.
HALF_RANK = 3


def half_reads(name: str, thumbnails: Sequence[Read]) -> list[VariantRead]:
    """The read of the input itself in half precision, and those of its two middle thumbnails."""
    return [VariantRead(name, HALF_RANK), *(VariantRead(name, 0, each) for each in thumbnails[1:3])]


class CheapReads:
    """The cheap reads of one worker.

    - `profile`: the worker's, with the reads that it offers and their times.
    - `variants`: the variants of the model that make them, by their names.
    - `notes`: for the log.
    """

    def __init__(self, batcher: Batcher, profile: Profile, worker_batch: int) -> None:
        self.profile = profile
        self.variants: dict[str, Variant] = {}
        self.notes: list[str] = []
        self._batcher, self._runner, self._worker_batch = batcher, batcher.runner, worker_batch
        self._halved: Halved | None = None

    def add_thumbnails(self, thumbnails: Sequence[Read]) -> None:
        seconds = thumbnail_times(self._batcher, thumbnails, self.profile, self._worker_batch)
        self._offer(self._batcher, self._saving(thumbnails, seconds), seconds)

    def add_twin(self, source: TwinOf) -> None:
        twin = self.variants[TWIN] = load_twin(source, self._runner, self._worker_batch)
        if twin.batcher:
            self._offer(twin.batcher, twin.reads, variant_times(twin.batcher, twin.reads, self._depth))

    def add_merged(self) -> None:
        for read, runner in self._runner.merged().items():
            self._add_variant(Batcher(runner, full=self._worker_batch), [read], self._depth)

    def add_half(self, thumbnails: Sequence[Read], on_cpu: bool, free_bytes: int) -> bool:
        """Offers half precision, alone and with a few other savings, if it is clearly quicker. Gives whether it is."""
        room = 0 if self._batcher.most else int(COPY_SHARE * free_bytes)
        try:
            if not (halved := self._runner.halved(on_cpu, room)):
                return False
            batcher = Batcher(halved.runner, full=self._worker_batch)
            self._check_speed(batcher)
        except Exception as error:  # The model is the user's own code.
            cause = str(error) if isinstance(error, ModelError) else f"it fails: {one_line(error)}"
            self.notes.append(f"it has no read in half precision, since {cause}")
            return False
        self._halved = halved
        halved.runner.allow_drops()
        self.notes.append(f"its cheap reads are in {halved.name}, by {halved.how}")
        plain, *smaller = half_reads(halved.name, thumbnails)
        if on_cpu:
            self._add_variant(batcher, [plain], min(HALF_BATCH, self._worker_batch))
            self._add_variant(batcher, smaller, 1)
        else:
            self._add_variant(batcher, [plain, *smaller], self._depth)
        for read, runner in list(halved.runner.merged().items())[::2]:
            merged = [VariantRead(f"{halved.name} {read.name}")]
            self._add_variant(Batcher(runner, full=self._worker_batch), merged, 1 if on_cpu else self._depth)
        return True

    def make_room(self) -> bool:
        """Gives up the copy of the weights, for a batch of the model's own. Gives whether that has freed memory."""
        return bool(self._halved and self._halved.release())

    @property
    def _depth(self) -> int:
        """The batch in which a variant is timed, besides one image."""
        return self._worker_batch if gains_from_batches(self.profile) else 1

    def _check_speed(self, half: Batcher) -> None:
        count = deepest(self.profile) if gains_from_batches(self.profile) else 1
        share = seconds_of(half, None, count) / self.profile.seconds[EXACT, count]
        if share > HALF_SAVING:
            raise ModelError(f"that takes {share:.2f} of float32's time here")

    def _add_variant(self, batcher: Batcher, reads: Sequence[Read], depth: int) -> None:
        seconds = variant_times(batcher, reads, depth)
        if saving := self._saving(reads, seconds):
            self.variants[saving[0].variant] = Variant(batcher, saving)
        self._offer(batcher, saving, seconds)

    def _saving(self, reads: Sequence[Read], seconds: Times) -> list[Read]:
        """The reads that work, less any that would have to be warmed up and save no time."""
        working = [read for read in reads if (read.name, 1) in seconds]
        if not self._batcher.sizes:
            return working
        exact = _for_each_image(EXACT, self.profile.seconds)
        return [read for read in working if _for_each_image(read.name, seconds) < SAVING * exact]

    def _offer(self, batcher: Batcher, reads: Sequence[Read], seconds: Times) -> None:
        """Adds the reads that work to the profile, and warms them up if the model needed that."""
        working = [read for read in reads if (read.name, 1) in seconds]
        if working and self._batcher.sizes and (batcher.sizes or slow_at_first(batcher)):
            warm_up(batcher, working, self._worker_batch)
        self.profile = with_reads(self.profile, batcher, working, seconds)
        self.notes += batcher.notes


def _for_each_image(read: str, seconds: Mapping[tuple[str, int], float]) -> float:
    """A read's seconds for an image, in the best of its timed batches."""
    return min(taken / count for (name, count), taken in seconds.items() if name == read)
