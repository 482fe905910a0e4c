"""Formal interim looks. Each freezes its data cut, average design, estimate and boundary."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from pydantic import Field
from sqlalchemy import Connection, select

from gbar.arrays import Floats
from gbar.errors import Conflict
from gbar.inference.decision import Decision
from gbar.inference.estimands import Question
from gbar.inference.family import Unavailable
from gbar.inference.looks import Monitor, Name, name_of
from gbar.inference.monitoring import LEAST_STEP, alpha_spent
from gbar.inference.stopping import Rule, Standing, has_stalled
from gbar.method import METHOD
from gbar.protocol import Protocol, Value
from gbar.protocol.plan import MAX_LOOKS
from gbar.storage.chain import Action
from gbar.storage.tables import looks
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.results.cut import Cut, Estimate
from gbar.trials.results.estimation import take_cut
from gbar.trials.results.verdicts import ComparisonVerdict, Look, Verdict
from gbar.trials.service import Service

_WORTH_A_WARNING = 0.95  # of the aim's information, at the last look


class LookRequest(Scoped):
    final: bool = Field(False, description="Ends the plan early, and spends all that is left")


class LookList(Value):
    looks: list[Look]


class Evidence(NamedTuple):
    """What a look judges."""

    results: list[Estimate]
    unavailable: list[Unavailable] | None  # None in a trial of one pair
    level: float | None  # the alpha that each may spend

    @classmethod
    def of(cls, look: Look) -> Self:
        return cls([one.result for one in look.verdicts], look.unavailable, look.comparison_alpha)


def tested_question(protocol: Protocol) -> Question:
    target = protocol.analysis.target(protocol.outcome)
    return Question.model_validate({"estimand": target.estimand} if target else {}).resolved(
        protocol
    )


def question_of(protocol: Protocol, result: Estimate | Unavailable) -> Question:
    """Its arms spelt out, which they are not while the trial has only two."""
    if result.arm is None and result.contrast is None:
        return Question(arm=protocol.arms[1], versus=protocol.arms[0])
    return Question(arm=result.arm, versus=result.versus, contrast=result.contrast)


def verdicts_on(protocol: Protocol, taken: Sequence[Look], question: Question) -> list[Verdict]:
    """Those that answered this very question."""
    wanted = question.resolved(protocol)
    if wanted.arm is None and wanted.contrast is None:
        wanted = wanted.model_copy(update={"arm": protocol.arms[1], "versus": protocol.arms[0]})
    return [
        one
        for one in (one for look in taken for one in look.verdicts)
        if wanted
        == question_of(protocol, one.result).model_copy(update={"estimand": one.result.estimand})
    ]


def is_open(protocol: Protocol, result: Estimate | Unavailable) -> bool:
    return set(question_of(protocol, result).comparison(protocol).arms) <= set(protocol.open_arms)


def standing(cut: Cut, rule: Rule, result: Estimate) -> Standing:
    arms = question_of(cut.protocol, result).comparison(cut.protocol).arms
    return Standing.of(result.inference, cut.sample, arms, rule.planned_size)


def has_grown(last: Look, analyzed: int, planned_size: int) -> bool:
    before = last.analyzed / planned_size  # which may have been amended since
    return analyzed / planned_size >= before + LEAST_STEP * max(before, 1)


def monitor_after(protocol: Protocol, earlier: Sequence[Look]) -> Monitor:
    """Today's rule, with the boundaries that the earlier looks really used."""
    if (rule := Rule.of(protocol)) is None:
        raise Conflict(
            "The protocol plans no looks (analysis.looks). For an unplanned query, use the "
            "anytime-valid interval of GET /estimate."
        )
    monitor = Monitor(rule)
    for look in earlier:
        for one in look.verdicts:
            monitor.record(_name(protocol, one.result), one.met)
    return monitor


def _name(protocol: Protocol, result: Estimate) -> Name:
    return name_of(question_of(protocol, result))


def _require_look(cut: Cut, earlier: Sequence[Look]) -> Monitor:
    """Refuses, unless a look may be taken now."""
    monitor = monitor_after(cut.protocol, earlier)
    if earlier and earlier[-1].last:
        raise Conflict(f"Look {len(earlier)} was the final one, and spent all of alpha.")
    rule, analyzed = monitor.rule, cut.matured
    if not (
        rule.by_information or not earlier or has_grown(earlier[-1], analyzed, rule.planned_size)
    ):
        raise _nothing_new(cut, earlier)
    return monitor


def _nothing_new(cut: Cut, earlier: Sequence[Look]) -> Conflict:
    return Conflict(
        f"Look {len(earlier)} analysed {earlier[-1].analyzed} units, and there are "
        f"{cut.matured} now. A new look needs more information."
    )


def examine(cut: Cut, design: Floats, earlier: Sequence[Look]) -> Evidence:
    monitor, question = _require_look(cut, earlier), tested_question(cut.protocol)
    if cut.protocol.is_one_pair:
        return Evidence([cut.estimate(question, design)], None, None)
    family = cut.family(question, design)
    names = [name_of(question) for question, _ in family.asked]
    results = [cut.annotated(one) for one in family.estimates(cut.protocol.analysis.alpha)]
    return Evidence(results, family.unavailable, monitor.level(names, family.correlation))


def evaluate_look(cut: Cut, evidence: Evidence, earlier: Sequence[Look], final: bool) -> Look:
    """Each estimate against the boundary that the earlier looks and today's plan leave it.

    A comparison that has had its last look keeps that verdict while the others go on.
    """
    protocol, monitor = cut.protocol, _require_look(cut, earlier)
    rule, before = monitor.rule, sum(map(len, monitor.history.values()))
    final = final or cut.matured >= rule.planned_size or len(earlier) + 1 == MAX_LOOKS
    past = (one for look in earlier for one in look.comparisons or ())
    ended = {_name(protocol, one.result): one for one in past if one.last}
    verdicts = [
        ended.get(_name(protocol, result))
        or _judge(cut, monitor, result, evidence.level or rule.alpha, final)
        for result in evidence.results
    ]
    is_same = before == sum(map(len, monitor.history.values()))
    if earlier and is_same and cut.matured <= earlier[-1].analyzed:
        raise _nothing_new(cut, earlier)

    def lead(one: Verdict) -> tuple[bool, bool, float]:
        has_hope = one.recommendation in ("continue", "stop_for_effect")
        reach = (one.z if rule.target else abs(one.z)) / one.boundary
        return is_open(protocol, one.result), has_hope, reach

    endings = [one.last for one in verdicts if is_open(protocol, one.result)]
    endings += [False for one in evidence.unavailable or () if is_open(protocol, one)]
    leader, last = max(verdicts, key=lead), final or set(endings) == {True}
    return Look(
        **{name: getattr(leader, name) for name in Verdict.model_fields}
        | {"last": last, "final": (rule.target and leader.after_stopping) or last},
        number=len(earlier) + 1,
        taken_at=cut.at,
        data_entry=cut.entry,
        comparisons=None if protocol.is_one_pair else verdicts,
        unavailable=evidence.unavailable,
        comparison_alpha=evidence.level,
        matured=None if cut.reach is None else cut.matured,
    )


def _judge(
    cut: Cut, monitor: Monitor, result: Estimate, level: float, final: bool
) -> ComparisonVerdict:
    rule, question = monitor.rule, question_of(cut.protocol, result)
    decision = monitor.decide(name_of(question), standing(cut, rule, result), level, final)
    bound, (low, high) = decision.boundary, decision.repeated_interval
    return ComparisonVerdict(
        arm=question.arm,
        versus=question.versus,
        contrast=question.contrast,
        weighted_units=bound.units,
        information_fraction=bound.fraction,
        information=decision.now.inference.std_error**-2,
        guarded_information=bound.clock if rule.by_information else None,
        alpha_spent=bound.spent,
        boundary=bound.z,
        futility_z=bound.futility_z,
        z=decision.z if rule.target else result.z,
        recommendation=decision.recommendation,
        conditional_power=decision.conditional_power(),
        conditional_power_at_estimate=decision.conditional_power(at_estimate=True),
        repeated_ci_low=low,
        repeated_ci_high=high,
        last=decision.is_last,
        after_stopping=decision.final,
        final=(decision.final if rule.target else None) or decision.is_last,
        result=result.model_copy(update={"warnings": result.warnings + _warnings(decision)}),
    )


def _warnings(decision: Decision) -> list[str]:
    rule, bound, earlier = decision.rule, decision.boundary, decision.earlier
    if has_stalled(earlier, bound.clock):
        text = "The information has not grown since an earlier look, so this one spends nothing."
        return [text] * (rule.by_information and decision.now.is_open)
    if earlier and 0 < bound.spent == earlier[-1].spent:
        fraction = 1 if decision.is_last else bound.fraction
        return [
            f"Earlier looks spent {bound.spent:.3g} of alpha, and the amended plan allows "
            f"{alpha_spent(rule.looks.spending, decision.level, fraction):.3g} by now. So this "
            "look has none to spend."
        ]
    if rule.by_information and decision.is_last and bound.fraction < _WORTH_A_WARNING:
        return [
            f"This ends with {bound.fraction:.0%} of the information that the aim needs, and so "
            "with less power than was planned."
        ]
    return []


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
