"""The parameters that all protocols share."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field


class Urgency(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    deadline_ms: Annotated[
        float | None,
        Field(
            ge=0, description="From arrival until recovered answers are given. 0: as soon as there are any."
        ),
    ] = None
    exact: Annotated[bool, Field(description="Never approximate.")] = False

    def over(self, other: "Urgency") -> "Urgency":
        """For a protocol that has them in its body, and in the query too."""
        deadline_ms = other.deadline_ms if self.deadline_ms is None else self.deadline_ms
        return Urgency(deadline_ms=deadline_ms, exact=self.exact or other.exact)
