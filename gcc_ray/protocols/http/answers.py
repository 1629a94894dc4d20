"""Writes answers as JSON directly, which is quicker than making the types in `wire`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic_core import to_json

from gcc_ray.errors import GCCRayError
from gcc_ray.outputs import Answer
from gcc_ray.outputs.base import Report
from gcc_ray.scheduling import Outcome

# The model's name and version.
Heading = Mapping[str, Any]


def render_answers(
    heading: Heading, key: str, names: Sequence[str], outcomes: Sequence[Outcome], late: bool, report: Report
) -> bytes:
    entries = [
        {"name": name, "error": {"code": outcome.code, "message": str(outcome)}}
        if isinstance(outcome, GCCRayError)
        else {"name": name, **marks(outcome), **report.report(outcome)}
        for name, outcome in zip(names, outcomes, strict=True)
    ]
    return to_json({**heading, key: entries, **lateness(late)}, inf_nan_mode="null")


def marks(answer: Answer) -> dict[str, Any]:
    return {"exact": True} if answer.exact else {"exact": False, "recovered_by": answer.read}


def lateness(late: bool) -> dict[str, bool]:
    return {"late": True} if late else {}


def all_answered(
    outcomes: Sequence[Outcome], places: Sequence[int] = (), kind: str = "image"
) -> list[Answer]:
    """Gives the answers, or raises the first input's error.

    It is for a protocol that has no place for one input's error.
    """
    for at, outcome in enumerate(outcomes):
        if isinstance(outcome, GCCRayError):
            raise type(outcome)(f"{kind} {places[at] if places else at}: {outcome}")
    return [outcome for outcome in outcomes if isinstance(outcome, Answer)]
