"""The field mapping: where in a REDCap project each part of the protocol is kept."""

from typing import Annotated

from pydantic import BeforeValidator, Field, StringConstraints

from gbar.edc.redcap.dictionary import NAME
from gbar.protocol import Label, Value
from gbar.protocol.outcomes import MAX_SECONDARY_OUTCOMES
from gbar.protocol.sites import MAX_CRITERIA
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
_BARE_NAME = BeforeValidator(lambda value: {"field": value} if isinstance(value, str) else value)
ShortSource = Annotated[Source, _BARE_NAME]


class OutcomeSource(Source):
    """For a time to event, `field` says whether it has happened."""

    exposure: ShortSource | None = Field(None, description="Of a count")
    days: ShortSource | None = Field(None, description="From randomization, in place of `date`")
    date: ShortSource | None = Field(None, description="Of the event, or else of the last contact")
    event_date: ShortSource | None = Field(None, description="If it has a field of its own")

    @property
    def extents(self) -> dict[str, Source]:
        names = ("exposure", "days", "date", "event_date")
        return {name: source for name in names if (source := getattr(self, name))}


ShortOutcome = Annotated[OutcomeSource, _BARE_NAME]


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
    eligibility: dict[Label, ShortSource] = Field(
        {}, max_length=MAX_CRITERIA, description="A yes-or-no field for each of the criteria"
    )
    kit: ShortSource | None = Field(None, description="Receives the number of the unit's kit")
    distinct: ShortSource | None = Field(
        None, description="A yes here confirms that a likely twin of the id is someone else"
    )
    later_stages: tuple[LaterStageMapping, ...] = Field(
        (), max_length=MAX_STAGES - 1, description="One for each of the protocol's"
    )
    outcome: ShortOutcome | None = Field(None, description="Read once its form is marked Complete")
    secondary_outcomes: dict[Label, ShortOutcome] = Field({}, max_length=MAX_SECONDARY_OUTCOMES)
