"""Making and storing an assignment, and showing it to those who may see it."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer
from sqlalchemy import Connection, select

from gbar.arrays import Floats, Ints
from gbar.design.chance import blinded_code, draw
from gbar.design.draws import pick
from gbar.design.ledger import Ledger
from gbar.protocol import Value
from gbar.storage.chain import Row
from gbar.storage.tables import assignments
from gbar.trials.access.roles import Caller
from gbar.trials.allocations import chance_columns, chances_of, design_of
from gbar.trials.service import Change
from gbar.trials.state import TrialState

Source = Literal["lost", "envelope"]


class Given(NamedTuple):
    """An arm that a unit was given outside the record."""

    arm: int
    source: Source
    at: str
    code: str | None
    kit: str | None
    reason: str


class Assignment(Value):
    """Fields that the trial's disclosure hides from the caller are left out."""

    unit_id: str
    sequence: int
    stage: int | None = Field(None, description="Given for later stages")
    randomized: bool | None = Field(None, description="Given for later stages")
    arm: str | None = None
    code: str | None = Field(None, description="Stands for the arm in a blinded trial")
    kit: str | None = Field(None, description="The one to give. After a replacement, the new one")
    probability: float | None = Field(None, description="Of the second arm. Null with more arms")
    probabilities: dict[str, float] | None = Field(None, description="The unit's chance of each")
    design_probability: float | None = Field(None, description="`probability` before the balance")
    design_probabilities: dict[str, float] | None = None
    design_version: int | None = None
    enrolled_at: str = Field(description="When this assignment was made")
    outside: Source | None = Field(None, description="Set if it was made outside the record")
    warnings: list[str] | None = Field(None, description="Names likely twins of the id, if any")

    # With a return type, OpenAPI would describe that type and not the fields.
    @model_serializer(mode="wrap")
    def _null_is_not_hidden(self, serialize: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        fields = serialize(self)
        if fields.get("probabilities"):
            fields.setdefault("probability", None)
            fields.setdefault("design_probability", None)
        return fields


def describe(
    caller: Caller, state: TrialState, stored: Row, warnings: list[str] | None = None
) -> Assignment:
    """An assignment, as far as the caller may see it."""
    protocol, row = state.protocol, stored["sequence"] - 1
    visible: Row = {name: stored[name] for name in ("sequence", "code", "outside")}
    if stored["stage"] > 1:
        visible |= {"stage": stored["stage"], "randomized": stored["arm"] is not None}
    arms = protocol.stages[stored["stage"] - 1].arms
    if caller.sees_arms(protocol) and stored["arm"] is not None:
        visible["arm"] = arms[stored["arm"]]
    if caller.sees_probabilities(protocol) and not stored["outside"]:
        visible |= {name: stored[name] for name in ("probability", "design_version")}
        if stored["arm"] is not None:  # by the arms that it had then, so a repeat is the same
            design = design_of(stored)
            visible["probabilities"] = dict(zip(arms, chances_of(stored), strict=False))
            visible["design_probabilities"] = dict(zip(arms, design, strict=False))
            visible["design_probability"] = design[1] if len(design) == 2 else None
    return Assignment(
        unit_id=state.unit_ids[row],
        kit=next(reversed(state.stock.given(row)), None),
        enrolled_at=stored["at"],
        warnings=warnings,
        **visible,
    )


def stored_assignments(connection: Connection, trial_id: str, sequences: list[int]) -> list[Row]:
    query = (
        select(assignments)
        .where(assignments.c.trial_id == trial_id, assignments.c.sequence.in_(sequences))
        .order_by(assignments.c.sequence, assignments.c.stage)
    )
    return [dict(row) for row in connection.execute(query).mappings()]


def chance(
    change: Change,
    ledger: Ledger,
    unit: Row,
    stage: int,
    history: Floats,
    arms: Ints,
    given: Given | None,
) -> Row:
    """The columns that say which arm a unit gets, and how that came about.

    A unit keeps the design version of its enrolment for all its stages.
    """
    engine, version = change.state.engine, ledger.version_of(unit["sequence"])
    step = ledger.step(stage, history, arms, version.number)
    design = step.probabilities[0]
    if version.site_probabilities:
        design = np.array(version.at_site(unit["site"]))
    elif version.fit and given and given.source == "envelope":
        design = np.array(engine.protocol.shares)  # an envelope cannot adapt
    chances, position = design.tolist(), (change.chain.secret, unit["sequence"], stage + 1)
    is_blinded = engine.protocol.disclosure == "blinded"
    made: Row = {"design_version": version.number}
    if given:
        # The code of this position may be on the label of another patient who was lost.
        code = given.code or blinded_code(*position, purpose="outside code")
        made |= {"arm": given.arm, "outside": given.source, "code": code if is_blinded else None}
    else:
        if not stage:
            period, site = ledger.periods[-1], unit["site"]
            chances = engine.drawing.chances(engine.protocol, period, history[0], site, design)
        uniform, code = draw(*position), blinded_code(*position) if is_blinded else ""
        made |= {"arm": pick(chances, uniform), "draw": uniform, "code": code or None}
    return chance_columns(step, design.tolist(), chances) | made
