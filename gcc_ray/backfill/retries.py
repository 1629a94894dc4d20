"""Asks the service about many files, and again about those that timed out or were refused for load."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from time import sleep
from typing import TypeVar

from gcc_ray.backfill.formats import Row
from gcc_ray.client.files import File
from gcc_ray.errors import OverloadedError, RateLimitedError, TimedOutError, error_for
from gcc_ray.wire import Embedding, Prediction, Problem

Ask = Callable[[Iterable[File]], Iterable[Prediction | Embedding]]
Tag = TypeVar("Tag")

TRANSIENT = TimedOutError, OverloadedError
TRANSIENT_CODES = [error.code for error in (*TRANSIENT, RateLimitedError)]
# The seconds before each further try of a file. The first needs no pause, since the file is then sent alone.
PAUSES = 0, 1, 4
# After so many files in a row have had all their tries in vain, the service is at fault, and the run stops.
HOPELESS = 3


def results(ask: Ask, files: Iterator[tuple[Tag, File]]) -> Iterator[tuple[Tag, Row]]:
    """Yields each file's result with its tag, in order."""
    given_up = 0
    for tag, file, row in _first_tries(ask, files):
        for pause in PAUSES:
            if not _is_transient(row):
                break
            sleep(pause)
            row = _alone(ask, file)
        given_up = given_up + 1 if _is_transient(row) else 0
        if given_up == HOPELESS:
            raise error_for(
                row["error"]["code"], f"{HOPELESS} files in a row got no answer: {row['error']['message']}"
            )
        yield tag, row


def _first_tries(ask: Ask, files: Iterator[tuple[Tag, File]]) -> Iterator[tuple[Tag, File, Row]]:
    sent = deque[tuple[Tag, File]]()

    def sending() -> Iterator[File]:
        for tag, file in files:
            sent.append((tag, file))
            yield file

    while True:
        try:
            for result in ask(sending()):
                yield *sent.popleft(), result.model_dump(exclude_unset=True)
            return
        except TRANSIENT as error:  # It has ended all the requests that were out.
            while sent:
                tag, file = sent.popleft()
                yield tag, file, _failure(file, error)


def _alone(ask: Ask, file: File) -> Row:
    try:
        [result] = ask([file])
    except TRANSIENT as error:
        return _failure(file, error)
    return result.model_dump(exclude_unset=True)


def _failure(file: File, error: TimedOutError | OverloadedError) -> Row:
    return Prediction(name=file.name, error=Problem.of(error)).model_dump(exclude_unset=True)


def _is_transient(row: Row) -> bool:
    return bool(row.get("error")) and row["error"]["code"] in TRANSIENT_CODES
