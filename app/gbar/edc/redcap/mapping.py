"""The field mapping: where in a REDCap project each part of the protocol is kept."""

from typing import Annotated

from pydantic import BeforeValidator, Field, StringConstraints

from gbar.edc.redcap.dictionary import NAME
from gbar.protocol import Label, Value
from gbar.protocol.trial import MAX_STAGES

GROUP = "redcap_data_access_group"

Name = Annotated[str, StringConstraints(pattern=f"^{NAME}$")]
Events = Annotated[
    tuple[Name, ...],
    Field(
        max_length=50,
        description="Unique event names, one for each of the project's own arms. "
        "Needed only where the form is at several events",
    ),
]


class Source(Value):
    field: Name = Field(description="For a checkbox, one of its boxes, as in `meds___2`")
    events: Events = ()
    instance: int = Field(1, ge=1, le=100_000, description="Of a repeating form or event")
    codes: dict[Label, Label] = Field(
        {}, max_length=2000, description="The protocol's value for each of REDCap's codes"
    )


# A bare field name stands for a source with no options.
ShortSource = Annotated[
    Source, BeforeValidator(lambda value: {"field": value} if isinstance(value, str) else value)
]


class StageMapping(Value):
    form: Name = Field(description="A record is randomized once this form is marked Complete")
    events: Events = ()
    only_if: dict[Name, Label] = Field(
        {}, max_length=20, description="Codes that fields must hold for a record to be eligible"
    )
    covariates: dict[Label, ShortSource] = Field({}, max_length=100)
    arm: ShortSource = Field(description="Receives the arm or, in a blinded trial, the code")


class LaterStageMapping(StageMapping):
    not_randomized: Label | None = Field(
        None, description="Written to `arm` for a unit that fails the stage's `randomize_if`"
    )


class FieldMapping(StageMapping):
    site: ShortSource | None = Field(None, description=f"A field, or `{GROUP}`")
    distinct: ShortSource | None = Field(
        None, description="A yes here confirms that a likely twin of the id is someone else"
    )
    later_stages: tuple[LaterStageMapping, ...] = Field(
        (), max_length=MAX_STAGES - 1, description="One for each of the protocol's"
    )
    outcome: ShortSource | None = Field(None, description="Read once its form is marked Complete")
