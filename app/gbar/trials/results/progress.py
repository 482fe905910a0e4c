"""How far a trial has come, and whether a look is due. Nothing here shows the effect."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import Field
from sqlalchemy import select

from gbar.errors import Conflict, NotEstimable
from gbar.inference.progress import Forecast, due_fraction
from gbar.inference.stopping import Rule
from gbar.protocol import Protocol, Value
from gbar.storage.tables import audit
from gbar.trials.access.roles import Caller, Permission
from gbar.trials.results import looks
from gbar.trials.results.cut import Cut
from gbar.trials.results.estimation import stored_average_design
from gbar.trials.results.summaries.memory import Memory
from gbar.trials.results.verdicts import Look
from gbar.trials.service import Service

_forecasts: Memory[Forecast] = Memory(200)


class DueLook(Value):
    number: int
    planned_at: int = Field(
        description="The analysed units at which it was planned, or by information reached"
    )
    analyzed: int
    final: bool = Field(False, description="Whether it is to be taken as the final one")


class Progress(Value):
    information_fraction: float = Field(
        description="Of the aim's information, for the open comparison that is furthest behind. "
        "By size, the analysed units over planned_size"
    )
    projected_size: int = Field(description="Where the last look will come. At most planned_size")
    needed_size: int | None = Field(
        description="By information, the same with no limit. Null until it can be told"
    )
    look_due: bool
    next_look: DueLook | None = Field(description="The one that is due")
    enough_enrolled: bool = Field(description="Counting the units whose outcomes are pending")


class _Counts(NamedTuple):
    enrolled: int
    analyzed: int
    is_over: bool  # recruitment has ended, and no outcome is awaited


def progress(service: Service, caller: Caller) -> Progress:
    """Not for the sites. They hold outcomes, and could work back from a change in precision."""
    with service.read(caller, Permission.AUDIT) as state:
        protocol, at = state.protocol, service.now()
        included, analyzed = state.engine.cohort.included, state.matured(at)
        is_awaited = (state.outcome_statuses(at)[included] == "pending").any()
        has_all = analyzed == included.sum() and not is_awaited
        is_over = state.status == "locked" or (state.status == "closed" and has_all)
        counts = _Counts(int(included.sum()), analyzed, bool(is_over))
        cut = Cut.of(state, at) if protocol.analysis.by_information else None
    rule = Rule.of(protocol)
    if (size := rule.planned_size if rule else protocol.planned_size) is None:
        raise Conflict("The protocol has no planned_size and no aim to measure progress against.")
    found = _forecast(service, cut, rule) if cut and rule else Forecast(analyzed / size, None)
    projected, due = min(found.needed_size or size, size), None
    if rule:
        with service.database.reading() as connection:
            earlier = looks.stored_looks(connection, protocol.id)
        due = _due_look(protocol, rule, found.fraction, counts, earlier)
    return Progress(
        information_fraction=found.fraction,
        projected_size=projected,
        needed_size=found.needed_size,
        look_due=due is not None,
        next_look=due,
        enough_enrolled=counts.enrolled >= projected,
    )


def _forecast(service: Service, cut: Cut, rule: Rule) -> Forecast:
    """A comparison counts until its arm is closed. To drop it sooner would tell its result."""

    def work_out() -> Forecast:
        protocol = cut.protocol
        try:
            design = stored_average_design(service, cut)
            family = cut.family(looks.tested_question(protocol), design)
        except NotEstimable:
            return Forecast(0.0, None)
        results = map(cut.annotated, family.estimates(rule.alpha))
        known = [looks.standing(cut, rule, r) for r in results if looks.is_open(protocol, r)]
        lacking = [None for one in family.unavailable if looks.is_open(protocol, one)]
        return Forecast.of(rule, [*known, *lacking], cut.sample.worth)

    with service.database.reading() as connection:
        entry = select(audit.c.hash).filter_by(trial_id=cut.protocol.id, entry=cut.entry)
        history = connection.scalar(entry)
    return _forecasts.get((history, len(cut.analyzed), cut.at[:13]), work_out)


def _due_look(
    protocol: Protocol, rule: Rule, fraction: float, counts: _Counts, earlier: Sequence[Look]
) -> DueLook | None:
    size, analyzed = rule.planned_size, counts.analyzed
    if not analyzed or (earlier and earlier[-1].last):
        return None
    if rule.by_information:
        looked_at = max((_fraction_at(protocol, look) for look in earlier), default=0.0)
        is_new = not earlier or analyzed > earlier[-1].analyzed or fraction > 1.001 * looked_at
    else:
        looked_at = earlier[-1].analyzed / size if earlier else 0.0
        is_new = not earlier or looks.has_grown(earlier[-1], analyzed, size)
    ends = analyzed >= size or (counts.is_over and rule.target is not None)
    due = due_fraction(rule.looks.fractions, 1 if ends else fraction, looked_at)
    if due is None or not is_new:
        return None
    planned_at = min(math.ceil(due * analyzed / max(fraction, due) - 1e-9), size)
    return DueLook(
        number=len(earlier) + 1, planned_at=planned_at, analyzed=analyzed, final=due == 1
    )


def _fraction_at(protocol: Protocol, look: Look) -> float:
    fractions = [v.information_fraction for v in look.verdicts if looks.is_open(protocol, v.result)]
    is_lacking = any(looks.is_open(protocol, one) for one in look.unavailable or ())
    return 0.0 if is_lacking else min(fractions, default=0.0)
