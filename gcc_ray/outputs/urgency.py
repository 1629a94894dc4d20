"""What a request says about its deadline and its exactness, in every protocol."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field


# A docstring would show in every schema that extends it.
class Urgency(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    deadline_ms: Annotated[
        float | None,
        Field(
            ge=0, description="From arrival until recovered answers are given. 0: as soon as there are any."
        ),
    ] = None
    exact: Annotated[bool, Field(description="Never approximate.")] = False
    agreement: Annotated[
        float | None,
        Field(
            gt=0, le=1, description="For classes: do the least work at which this share matches the model."
        ),
    ] = None
