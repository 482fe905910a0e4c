"""Formal interim looks. Each freezes its data cut, average design, estimate and boundary."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import Field
from sqlalchemy import Connection, select

from gbar.arrays import Floats
from gbar.errors import Conflict
from gbar.inference.estimands import Question
from gbar.inference.family import Unavailable
from gbar.inference.looks import Boundary, Monitor, name_of
from gbar.inference.monitoring import LEAST_STEP, Recommendation, alpha_spent, recommend
from gbar.method import METHOD
from gbar.protocol import Protocol, Value
from gbar.protocol.plan import MAX_LOOKS
from gbar.storage.chain import Action
from gbar.storage.tables import looks
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.results.cut import Cut, Estimate
from gbar.trials.results.estimation import take_cut
from gbar.trials.service import Service

_NEAR_ENOUGH = 0.9  # of the way from one planned look to the next: a look there stands for it


class LookRequest(Scoped):
    final: bool = Field(False, description="Ends the plan early, and spends all that is left")


class Verdict(Value):
    """One estimate against its boundary."""

    information_fraction: float = Field(
        description="Analysed units over planned_size. For a late arm, both count from its opening"
    )
    alpha_spent: float = Field(description="By this look and those before it")
    boundary: float = Field(description="The critical |z|")
    z: float
    recommendation: Recommendation
    repeated_ci_low: float = Field(description="With repeated_ci_high, holds over all the looks")
    repeated_ci_high: float
    result: Estimate


class ComparisonVerdict(Verdict):
    arm: str | None
    versus: str | None
    contrast: str | None
    weighted_units: float = Field(
        description="Its boundaries' clock: each unit counts as half the number of arms open to it"
    )


class Evidence(NamedTuple):
    """What a look judges."""

    results: list[Estimate]
    unavailable: list[Unavailable] | None  # None in a trial of one pair
    level: float | None  # the alpha that each may spend


class Look(Verdict):
    """With several comparisons, the verdict is that of the open one furthest towards its bound."""

    number: int
    taken_at: str
    data_entry: int = Field(description="The data cut holds history up to this audit entry")
    final: bool
    comparisons: list[ComparisonVerdict] | None = Field(
        None, description="With more than two arms, or with contrasts"
    )
    unavailable: list[Unavailable] | None = Field(None, description="Those with too little data")
    comparison_alpha: float | None = Field(
        None, description="What each may spend over all the looks, if together they spend alpha"
    )

    matured: int | None = Field(
        None, description="With a time to event: the units that could have reached the horizon"
    )

    @property
    def analyzed(self) -> int:
        """In the whole trial, of those that count toward the plan."""
        if self.matured is not None:
            return self.matured
        return self.result.n_analyzed + (self.result.n_not_concurrent or 0)

    @property
    def verdicts(self) -> Sequence[Verdict]:
        return self.comparisons or [self]

    @property
    def evidence(self) -> Evidence:
        results = [one.result for one in self.verdicts]
        return Evidence(results, self.unavailable, self.comparison_alpha)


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
    last = earlier[-1].analyzed if earlier else 0
    if planned_at < size and last >= before + _NEAR_ENOUGH * (planned_at - before):
        return None
    return DueLook(number=len(earlier) + 1, planned_at=planned_at, analyzed=analyzed)


def _has_grown(last: Look, analyzed: int, planned_size: int) -> bool:
    before = last.analyzed / planned_size  # which may have been amended since
    return analyzed / planned_size >= before + LEAST_STEP * max(before, 1)


def _require_look(cut: Cut, earlier: Sequence[Look]) -> None:
    """Refuses, unless a look may be taken now."""
    planned, planned_size = cut.protocol.analysis.looks, cut.protocol.planned_size
    if planned is None or planned_size is None:
        raise Conflict(
            "The protocol plans no looks (analysis.looks). For an unplanned query, use the "
            "anytime-valid interval of GET /estimate."
        )
    if earlier and earlier[-1].final:
        raise Conflict(f"Look {len(earlier)} was the final one, and spent all of alpha.")
    if earlier and not _has_grown(earlier[-1], cut.matured, planned_size):
        raise Conflict(
            f"Look {len(earlier)} analysed {earlier[-1].analyzed} units, and there are "
            f"{cut.matured} now. A new look needs more information."
        )


def _monitor(protocol: Protocol, earlier: Sequence[Look]) -> Monitor:
    """Today's plan, with the boundaries that the earlier looks really used."""
    assert protocol.analysis.looks and protocol.planned_size
    monitor = Monitor(protocol.analysis.looks, protocol.analysis.alpha, protocol.planned_size)
    for look in earlier:
        for one in look.verdicts:
            units = getattr(one, "weighted_units", look.analyzed)
            met = monitor.history.setdefault(name_of(_question(protocol, one.result)), [])
            if not met or met[-1].information != units:  # or it stood still at that look
                met.append(Boundary(units, one.information_fraction, one.alpha_spent, one.boundary))
    return monitor


def _question(protocol: Protocol, result: Estimate) -> Question:
    """With its arms spelt out, which they are not while the trial has only two."""
    if result.arm is None and result.contrast is None:
        return Question(arm=protocol.arms[1], versus=protocol.arms[0])
    return Question(arm=result.arm, versus=result.versus, contrast=result.contrast)


def verdicts_on(protocol: Protocol, taken: Sequence[Look], question: Question) -> list[Verdict]:
    """Those that answered this very question."""
    wanted, usual = question.resolved(protocol), Question().resolved(protocol)
    if wanted == usual:
        wanted = usual.model_copy(update={"arm": protocol.arms[1], "versus": protocol.arms[0]})
    every = (one for look in taken for one in look.verdicts)
    return [one for one in every if _question(protocol, one.result).resolved(protocol) == wanted]


def examine(cut: Cut, design: Floats, earlier: Sequence[Look]) -> Evidence:
    _require_look(cut, earlier)
    if cut.protocol.is_one_pair:
        return Evidence([cut.estimate(Question(), design)], None, None)
    family = cut.family(Question(), design)
    names = [name_of(question) for question, _ in family.asked]
    results = [cut.annotated(one) for one in family.estimates(cut.protocol.analysis.alpha)]
    level = _monitor(cut.protocol, earlier).level(names, family.correlation)
    return Evidence(results, family.unavailable, level)


def evaluate_look(cut: Cut, evidence: Evidence, earlier: Sequence[Look], final: bool) -> Look:
    """Each estimate against the boundary that the earlier looks and today's plan leave it."""
    _require_look(cut, earlier)
    protocol, monitor = cut.protocol, _monitor(cut.protocol, earlier)
    final = final or cut.matured >= monitor.planned_size or len(earlier) + 1 == MAX_LOOKS
    level = evidence.level or monitor.alpha
    verdicts = [_judge(cut, monitor, result, level, final) for result in evidence.results]

    def standing(verdict: Verdict) -> tuple[bool, float]:
        arms = _question(protocol, verdict.result).comparison(protocol).arms
        return set(arms) <= set(protocol.open_arms), abs(verdict.z) / verdict.boundary

    leader = max(verdicts, key=standing)
    return Look(
        **{name: getattr(leader, name) for name in Verdict.model_fields},
        number=len(earlier) + 1,
        taken_at=cut.at,
        data_entry=cut.entry,
        final=final,
        comparisons=None if protocol.is_one_pair else verdicts,
        unavailable=evidence.unavailable,
        comparison_alpha=evidence.level,
        matured=None if cut.reach is None else cut.matured,
    )


def _judge(
    cut: Cut, monitor: Monitor, result: Estimate, level: float, final: bool
) -> ComparisonVerdict:
    question = _question(cut.protocol, result)
    name, arms = name_of(question), question.comparison(cut.protocol).arms
    before = monitor.history.get(name, [])[-1:]
    bound = monitor.advance(name, cut.sample, arms, level, final)
    if before and bound != before[0] and 0 < bound.spent == before[0].spent:
        allowed = alpha_spent(monitor.plan.spending, level, 1 if final else bound.fraction)
        warning = (
            f"Earlier looks spent {bound.spent:.3g} of alpha, and the amended plan allows "
            f"{allowed:.3g} by now. So this look has none to spend."
        )
        result = result.model_copy(update={"warnings": [*result.warnings, warning]})
    low, high = result.inference.interval(bound.z)
    return ComparisonVerdict(
        arm=question.arm,
        versus=question.versus,
        contrast=question.contrast,
        weighted_units=bound.information,
        information_fraction=bound.fraction,
        alpha_spent=bound.spent,
        boundary=bound.z,
        z=result.z,
        recommendation=recommend(result.z, bound.z, final),
        repeated_ci_low=low,
        repeated_ci_high=high,
        result=result,
    )


def take_look(service: Service, caller: Caller, request: LookRequest) -> Look:
    cut = take_cut(service, caller)
    with service.database.reading() as connection:
        earlier = stored_looks(connection, caller.trial_id)
    _require_look(cut, earlier)  # refuse before the costly part
    design = cut.average_design()
    look = evaluate_look(cut, examine(cut, design, earlier), earlier, request.final)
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
        detail = {"number": look.number, "method": METHOD}
        change.append(Action.LOOK_TAKEN, {looks: row}, detail=detail)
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
