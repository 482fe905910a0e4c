"""Randomizing a unit, at enrolment or at a later stage."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer
from sqlalchemy import Connection, select

from gbar.arrays import NO_ARMS, NOT_REACHED
from gbar.design.chance import blinded_code, draw
from gbar.design.draws import pick
from gbar.design.ledger import Ledger
from gbar.errors import Conflict, Forbidden, InvalidInput, shown
from gbar.protocol import Covariates, Label, Protocol, Value
from gbar.protocol.rules import meets
from gbar.protocol.values import folded, is_blank
from gbar.storage.chain import Action, Row
from gbar.storage.tables import assignments, design_versions
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.allocations import chance_columns, chances_of, design_of, version_row
from gbar.trials.conduct.twins import check_new_id, likely_twins, warnings_of
from gbar.trials.rehearsal import pretended
from gbar.trials.service import Change
from gbar.trials.state import TrialState

BlankIsNone = BeforeValidator(lambda value: None if is_blank(value) else value)
BlankIsFalse = BeforeValidator(lambda value: False if is_blank(value) else value)
Distinct = Annotated[
    bool, BlankIsFalse, Field(description="Confirms that a likely twin of this id is someone else")
]


class Enrolment(Scoped):
    unit_id: Label = Field(description="Text: `007` and `7` are different units")
    covariates: dict[str, Any] = {}
    site: Annotated[Label | None, BlankIsNone] = None
    distinct: Distinct = False
    enrolled_at: Annotated[Label | None, BlankIsNone] = Field(
        None, description="For a rehearsal alone: a past date or time to pretend"
    )


class Advance(Scoped):
    unit_id: Label
    stage: int = Field(description="2 for the first of the later stages")
    covariates: dict[str, Any] = {}


class Assignment(Value):
    """Fields that the trial's disclosure hides from the caller are left out."""

    unit_id: str
    sequence: int
    stage: int | None = Field(None, description="Given for later stages")
    randomized: bool | None = Field(None, description="Given for later stages")
    arm: str | None = None
    code: str | None = Field(None, description="Stands for the arm in a blinded trial")
    probability: float | None = Field(None, description="Of the second arm. Null with more arms")
    probabilities: dict[str, float] | None = Field(None, description="The unit's chance of each")
    design_probability: float | None = Field(None, description="`probability` before the balance")
    design_probabilities: dict[str, float] | None = None
    design_version: int | None = None
    enrolled_at: str = Field(description="When this assignment was made")
    warnings: list[str] | None = Field(None, description="Names likely twins of the id, if any")

    # With a return type, OpenAPI would describe that type and not the fields.
    @model_serializer(mode="wrap")
    def _null_is_not_hidden(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        fields = serialize(self)
        if fields.get("probabilities"):
            fields.setdefault("probability", None)
            fields.setdefault("design_probability", None)
        return fields


def describe(caller: Caller, protocol: Protocol, row: Row) -> Assignment:
    """An assignment, as far as the caller may see it."""
    visible: Row = {"enrolled_at": row["at"], "warnings": row.get("warnings")}
    if row["stage"] > 1:
        visible |= {"stage": row["stage"], "randomized": row["arm"] is not None}
    arms = protocol.stages[row["stage"] - 1].arms
    if caller.sees_arms(protocol) and row["arm"] is not None:
        visible["arm"] = arms[row["arm"]]
    if caller.sees_probabilities(protocol):
        visible |= {"probability": row["probability"], "design_version": row["design_version"]}
        if row["arm"] is not None:  # by the arms that the trial had then, so a repeat is the same
            design = design_of(row)
            visible["probabilities"] = dict(zip(arms, chances_of(row), strict=False))
            visible["design_probabilities"] = dict(zip(arms, design, strict=False))
            visible["design_probability"] = design[1] if len(design) == 2 else None
    return Assignment(unit_id=row["unit_id"], sequence=row["sequence"], code=row["code"], **visible)


def stored_assignments(connection: Connection, trial_id: str, sequences: list[int]) -> list[Row]:
    query = (
        select(assignments)
        .where(assignments.c.trial_id == trial_id, assignments.c.sequence.in_(sequences))
        .order_by(assignments.c.sequence, assignments.c.stage)
    )
    return [dict(row) for row in connection.execute(query).mappings()]


def enroll(change: Change, request: Enrolment) -> tuple[Assignment, bool]:
    """The unit's assignment, and whether this request made it.

    A likely twin of the id is named in `warnings`, or refused; `twins` can ask beforehand.
    """
    caller, state = change.caller, change.state
    caller.require(Permission.ENROLL)
    site = checked_site(caller, state, request.site)
    covariates = state.protocol.stages[0].check(request.covariates)

    at = change.at
    if (
        request.enrolled_at
        and (at := pretended(state.protocol, "enrolled_at", request.enrolled_at)) > change.at
    ):
        raise InvalidInput(f"enrolled_at: got {shown(request.enrolled_at)}, which is in the future")

    if (row := state.holder(request.unit_id)) is not None:
        return _enrol_again(change, row, request.unit_id, site, covariates), False
    if state.status != "open":
        raise Conflict(f"The trial is {state.status}, so it takes no new units.")
    warnings = check_new_id(state, caller, request.unit_id, request.distinct)

    ledger, rows = state.engine.ledger, {}
    if issue := state.engine.due():
        ledger = ledger.with_issue(issue)
        rows[design_versions] = version_row(issue)
    unit = {"unit_id": request.unit_id, "sequence": len(state) + 1, "site": site}
    history = np.array([state.protocol.stages[0].encode(covariates)], dtype=float)
    chance = _randomize(change, ledger, unit, 0, history, NO_ARMS)
    rows[assignments] = unit | chance | {"stage": 1, "covariates": covariates, "at": at}
    detail: Row = {"site": site} if site else {}
    if warnings:
        detail |= {"warnings": warnings, "distinct": request.distinct}
    if issue and issue.version.fit_failure:
        detail["fit_failure"] = issue.version.fit_failure
    stored = change.append(
        Action.UNIT_ENROLLED, rows, unit_id=request.unit_id, detail=detail or None
    )
    return describe(caller, state.protocol, stored[assignments] | {"warnings": warnings}), True


def checked_site(caller: Caller, state: TrialState, site: str | None) -> str | None:
    if site is not None and not caller.covers(site):
        raise Forbidden(f"site: got {shown(site)}; this key belongs to {caller.site!r}")
    return state.protocol.check_site(caller.site or site)


def _enrol_again(
    change: Change, row: int, unit_id: str, site: str | None, covariates: Covariates
) -> Assignment:
    caller, state = change.caller, change.state
    sites = {folded(known or "") for known in (state.sites[row], state.sites_as_randomized[row])}
    if folded(site or "") not in sites or not caller.covers(state.sites[row]):
        raise Conflict(f"site: unit {shown(unit_id)} is enrolled at another site")
    # The mistyped id may be another patient's real one, who must not be told this unit's arm.
    if not state.is_named(row, unit_id):
        raise Conflict(
            f"unit_id: {shown(unit_id)} was corrected to {shown(state.unit_ids[row])}, and stays "
            "taken. A new patient needs another id."
        )
    earlier = [twin for twin in likely_twins(state, caller, state.unit_ids[row]) if twin.row < row]
    return _repeat(change, row, 0, covariates, warnings_of(earlier))


def advance(change: Change, request: Advance) -> tuple[Assignment, bool]:
    """The unit's assignment at a later stage, and whether this request made it."""
    caller, state = change.caller, change.state
    caller.require(Permission.ENROLL)
    protocol, cohort, stage = state.protocol, state.engine.cohort, request.stage - 1
    if not 0 < stage < len(protocol.stages):
        allowed = ", ".join(map(str, range(2, len(protocol.stages) + 1)))
        raise InvalidInput(
            f"stage: got {shown(request.stage)}; allowed: {allowed or 'none in a one-stage trial'}"
        )
    row = state.find(caller, request.unit_id)
    covariates = protocol.stages[stage].check(request.covariates)
    if cohort.arms[row, stage] != NOT_REACHED:
        return _repeat(change, row, stage, covariates), False

    obstacles = {
        f"the trial is {state.status}": state.status in ("paused", "locked"),
        f"it has not been through stage {stage}": cohort.arms[row, stage - 1] == NOT_REACHED,
        "it has withdrawn": row in state.flags["withdrawn"],
        "its final outcome is recorded": not np.isnan(cohort.outcomes[row]),
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise Conflict(f"Unit {shown(request.unit_id)} cannot advance: {obstacle}.")

    history, corrected = cohort.as_randomized[[row]], cohort.covariates[[row]]
    for values in (history, corrected):
        values[0, cohort.columns(stage)] = protocol.stages[stage].encode(covariates)
    ledger = state.engine.ledger
    site = state.sites_as_randomized[row]
    unit: Row = {"unit_id": state.ids_of(row)[0], "sequence": row + 1, "site": site}
    chance: Row = {"design_version": ledger.version_of(row + 1).number}
    if meets(protocol, protocol.stages[stage].randomize_if, corrected)[0]:
        chance = _randomize(change, ledger, unit, stage, history, cohort.arms[[row]])
    new = unit | chance | {"stage": stage + 1, "covariates": covariates, "at": change.at}
    stored = change.append(
        Action.UNIT_ADVANCED,
        {assignments: new},
        unit_id=state.unit_ids[row],
        detail={"stage": stage + 1},
    )
    return describe(caller, protocol, stored[assignments] | {"unit_id": state.unit_ids[row]}), True


def _randomize(
    change: Change, ledger: Ledger, unit: Row, stage: int, history: np.ndarray, arms: np.ndarray
) -> Row:
    """A unit keeps the design version of its enrolment for all its stages."""
    engine, version = change.state.engine, ledger.version_of(unit["sequence"])
    step = ledger.step(stage, history, arms, version.number)
    design = step.probabilities[0]
    if version.site_probabilities:
        design = np.array(version.at_site(unit["site"]))
    chances = design.tolist()
    if not stage:
        period = ledger.periods[-1]
        chances = engine.drawing.chances(engine.protocol, period, history[0], unit["site"], design)
    position = (change.chain.secret, unit["sequence"], stage + 1)
    uniform = draw(*position)
    return chance_columns(step, design.tolist(), chances) | {
        "design_version": version.number,
        "arm": pick(chances, uniform),
        "draw": uniform,
        "code": blinded_code(*position) if change.state.protocol.disclosure == "blinded" else None,
    }


def _repeat(
    change: Change, row: int, stage: int, covariates: Covariates, warnings: list[str] | None = None
) -> Assignment:
    """The first answer again, if the covariates are those as randomized or as corrected."""
    protocol, cohort = change.state.protocol, change.state.engine.cohort
    unit_id = change.state.unit_ids[row]
    stored = stored_assignments(change.connection, protocol.id, [row + 1])[stage]
    corrected = protocol.stages[stage].decode(cohort.covariates[row, cohort.columns(stage)])
    if covariates not in (stored["covariates"], corrected):
        names = [n for n in corrected | covariates if covariates.get(n) != corrected.get(n)]
        raise Conflict(
            f"covariates.{names[0]}: unit {shown(unit_id)} was randomized with another "
            "value. Its assignment stands; POST /correct changes a covariate."
        )
    return describe(change.caller, protocol, stored | {"unit_id": unit_id, "warnings": warnings})
