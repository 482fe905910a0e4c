"""Formal interim looks. Each freezes its data cut, average design, estimate and boundary."""

import math
from collections.abc import Sequence

from pydantic import Field
from sqlalchemy import Connection, select

from gbar.errors import Conflict
from gbar.inference.estimands import Question
from gbar.inference.intervals import Inference
from gbar.inference.monitoring import (
    LEAST_STEP,
    Recommendation,
    alpha_spent,
    next_boundary,
    recommend,
)
from gbar.protocol import Protocol, Value
from gbar.protocol.plan import MAX_LOOKS, Spending
from gbar.storage.chain import Action
from gbar.storage.tables import looks
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.results.cut import METHOD, Cut, Estimate
from gbar.trials.results.estimation import take_cut
from gbar.trials.service import Service

_NEAR_ENOUGH = 0.9  # of the way from one planned look to the next: a look there stands for it


class LookRequest(Scoped):
    final: bool = Field(False, description="Ends the plan early, and spends all that is left")


class Look(Value):
    number: int
    taken_at: str
    data_entry: int = Field(description="The data cut holds history up to this audit entry")
    information_fraction: float = Field(description="Analysed units over planned_size")
    final: bool
    alpha_spent: float = Field(description="By this look and those before it")
    boundary: float = Field(description="The critical |z|")
    z: float
    recommendation: Recommendation
    repeated_ci_low: float = Field(description="With repeated_ci_high, holds over all the looks")
    repeated_ci_high: float
    result: Estimate


class LookList(Value):
    looks: list[Look]


class DueLook(Value):
    number: int
    planned_at: int = Field(description="The number of analysed units at which it was planned")
    analyzed: int


def due_look(protocol: Protocol, analyzed: int, earlier: Sequence[Look]) -> DueLook | None:
    """The latest planned look that the trial has reached, unless one was taken about then."""
    planned, size = protocol.analysis.looks, protocol.planned_size
    if planned is None or size is None:
        return None
    if earlier and (earlier[-1].final or not _has_grown(earlier[-1], analyzed, size)):
        return None
    sizes = [0, *(math.ceil(fraction * size - 1e-9) for fraction in planned.fractions)]
    reached = [planned_at for planned_at in sizes if planned_at <= analyzed]
    if not reached[-1]:
        return None
    before, planned_at = reached[-2:]
    last = earlier[-1].result.n_analyzed if earlier else 0
    if planned_at < size and last >= before + _NEAR_ENOUGH * (planned_at - before):
        return None
    return DueLook(number=len(earlier) + 1, planned_at=planned_at, analyzed=analyzed)


def _has_grown(last: Look, analyzed: int, planned_size: int) -> bool:
    before = last.result.n_analyzed / planned_size  # which may have been amended since
    return analyzed / planned_size >= before + LEAST_STEP * max(before, 1)


def _next_look(cut: Cut, earlier: Sequence[Look]) -> tuple[Spending, float]:
    """The spending function and the information fraction, if a look may be taken now."""
    planned, planned_size = cut.protocol.analysis.looks, cut.protocol.planned_size
    if planned is None or planned_size is None:
        raise Conflict(
            "The protocol plans no looks (analysis.looks). For an unplanned query, use the "
            "anytime-valid interval of GET /estimate."
        )
    fraction = len(cut.analyzed) / planned_size
    if earlier and earlier[-1].final:
        raise Conflict(f"Look {len(earlier)} was the final one, and spent all of alpha.")
    if earlier and not _has_grown(earlier[-1], len(cut.analyzed), planned_size):
        raise Conflict(
            f"Look {len(earlier)} analysed {earlier[-1].result.n_analyzed} units, and there are "
            f"{len(cut.analyzed)} now. A new look needs more information."
        )
    return planned.spending, fraction


def evaluate_look(cut: Cut, result: Estimate, earlier: Sequence[Look], final: bool) -> Look:
    """The cut's estimate against the boundary that the earlier looks and today's plan leave."""
    spending, fraction = _next_look(cut, earlier)
    alpha = cut.protocol.analysis.alpha
    final = final or fraction >= 1 or len(earlier) + 1 == MAX_LOOKS
    allowed = alpha_spent(spending, alpha, 1 if final else fraction)
    spent = earlier[-1].alpha_spent if earlier else 0.0
    used = [(look.result.n_analyzed, look.boundary) for look in earlier]
    boundary = next_boundary(used, len(cut.analyzed), allowed, spent)
    if spent and allowed <= spent:
        warning = (
            f"Earlier looks spent {spent:.3g} of alpha, and the amended plan allows {allowed:.3g} "
            "by now. So this look has none to spend."
        )
        result = result.model_copy(update={"warnings": [*result.warnings, warning]})
    freedom = result.degrees_of_freedom or math.inf
    low, high = Inference(result.estimate, result.std_error, freedom).interval(boundary)
    return Look(
        number=len(earlier) + 1,
        taken_at=cut.at,
        data_entry=cut.entry,
        information_fraction=fraction,
        final=final,
        alpha_spent=max(allowed, spent),
        boundary=boundary,
        z=result.z,
        recommendation=recommend(result.z, boundary, final),
        repeated_ci_low=low,
        repeated_ci_high=high,
        result=result,
    )


def take_look(service: Service, caller: Caller, request: LookRequest) -> Look:
    cut = take_cut(service, caller)
    with service.database.reading() as connection:
        earlier = stored_looks(connection, caller.trial_id)
    _next_look(cut, earlier)  # refuse before the costly part
    design = cut.average_design()
    look = evaluate_look(cut, cut.estimate(Question(), design), earlier, request.final)
    row = {
        "number": look.number,
        "method": METHOD,
        "result": look.model_dump(mode="json"),
        "sequences": (cut.analyzed + 1).tolist(),
        "average_design": design.tolist(),
    }
    with service.write(caller) as change:
        if len(stored_looks(change.connection, caller.trial_id)) != len(earlier):
            raise Conflict(f"Look {look.number} was taken by another request just now.")
        change.append(Action.LOOK_TAKEN, {looks: row}, detail={"number": look.number})
    return look


def list_looks(service: Service, caller: Caller) -> LookList:
    caller.require(Permission.ANALYSE)
    with service.database.reading() as connection:
        found = stored_looks(connection, caller.trial_id)
    service.audit_read(caller, "looks")
    return LookList(looks=found)


def stored_looks(connection: Connection, trial_id: str) -> list[Look]:
    query = select(looks.c.result).filter_by(trial_id=trial_id).order_by(looks.c.number)
    return [Look.model_validate(result) for result in connection.scalars(query)]
