"""Where a connection reads and writes: its mapping, with every place spelled out."""

import hashlib

from gbar.edc.meaning import Variable
from gbar.edc.redcap.mapping import GROUP
from gbar.protocol import Protocol, Value


class Place(Variable):
    """Where one value is. `events` is keyed by the project's own arm, its study arm."""

    events: dict[str, str]
    instance: int = 1

    @property
    def status(self) -> "Place":
        """The place of its form's status."""
        column = self.status_column
        return Place(
            column=column, field=column, form=self.form, events=self.events, instance=self.instance
        )

    def overlaps(self, other: "Place") -> bool:
        is_alike = (self.column, self.instance) == (other.column, other.instance)
        return is_alike and bool(set(self.events.values()) & set(other.events.values()))


class OutcomePlace(Place):
    extents: dict[str, Place] = {}  # where its exposure, days or dates are


class StageLayout(Value):
    ready: Place
    only_if: list[tuple[Place, str]]
    covariates: dict[str, Place]
    arm: Place
    not_randomized: str | None = None


class Layout(StageLayout):
    """It is the first stage's layout too."""

    project_id: str
    project_title: str
    record_field: str
    missing_codes: tuple[str, ...]
    site: Place | None
    outcome: OutcomePlace | None
    secondary_outcomes: dict[str, OutcomePlace] = {}
    distinct: Place | None = None
    eligibility: dict[str, Place] = {}
    kit: Place | None = None
    later_stages: list[StageLayout] = []
    knows_repeats: bool = True  # whether the token could list the forms that repeat
    protocol: str = ""  # the `fingerprint` of the one that it was laid out for

    @property
    def stages(self) -> list[StageLayout]:
        return [self, *self.later_stages]

    @property
    def outcomes(self) -> dict[str | None, OutcomePlace]:
        """By the outcome's name, which is None for the primary one."""
        named = [(None, self.outcome), *self.secondary_outcomes.items()]
        return {name: place for name, place in named if place}

    @property
    def results(self) -> list[Place]:
        return [p for own in self.outcomes.values() for p in (own, *own.extents.values())]

    @property
    def inputs(self) -> list[Place]:
        places = [place for stage in self.stages for place in stage.covariates.values()]
        places += [place for stage in self.stages for place, _ in stage.only_if]
        places += self.eligibility.values()
        return [*places, *filter(None, [self.site, self.distinct]), *self.results]

    @property
    def exported(self) -> list[Place]:
        statuses = [place.status for place in self.inputs if place.is_checkbox]
        statuses += [place.status for place in self.results]
        statuses += [stage.arm.status for stage in self.stages if not self.knows_repeats]
        own = [place for stage in self.stages for place in (stage.ready, stage.arm)]
        return [*own, *filter(None, [self.kit]), *self.inputs, *statuses]

    @property
    def fields(self) -> list[str]:
        """All that gbar ever asks for."""
        names = [place.field for place in self.exported if place.field != GROUP]
        return list(dict.fromkeys([self.record_field, *names]))


def fingerprint(protocol: Protocol) -> str:
    """Closing an arm leaves it alone: a site would see the reconciliation that followed."""
    document = protocol.model_dump_json(exclude={"closed_arms": True, "design": {"balance"}})
    return hashlib.sha256(document.encode()).hexdigest()


def study_arm(event: str) -> str:
    """The number in `baseline_arm_2`. A second event of the same name ends in `_arm_2b`."""
    return event.rpartition("_arm_")[2].rstrip("abcdefghijklmnopqrstuvwxyz")
