"""A table and a question, through the service's own estimators, to an estimate."""

from collections.abc import Mapping

from pydantic import Field

from gbar.analysis.dataset import Dataset
from gbar.analysis.exports import count_outside
from gbar.analysis.fits import build_sample, check_fit, initial_fit
from gbar.analysis.levels import some
from gbar.analysis.mechanisms import read_mechanism
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.analysis.questions import questions
from gbar.analysis.scope import Scope
from gbar.analysis.warnings import gaps, lone_levels, misused_export, near_arm_echoes
from gbar.errors import shown
from gbar.inference.diagnostics import outside_warning
from gbar.inference.estimands import Question
from gbar.inference.family import Adjustment, Family, Unavailable
from gbar.inference.report import Analysis, Estimate
from gbar.method import METHOD
from gbar.protocol import Value, parse
from gbar.protocol.design import MAX_ARMS
from gbar.tabular import Table


class Result(Estimate):
    """The fields of GET /estimate, which `model_dump` gives, and notes on how they were made."""

    method: int = METHOD
    n_outside: int | None = None
    plan_amendments: None = None  # only a live trial has a history
    notes: list[str] = Field(exclude=True)


class Compared(Adjustment, Result):
    """One comparison of a family."""


class Comparisons(Value):
    """The fields of GET /comparisons, and notes on how they were made."""

    comparisons: list[Compared]
    unavailable: list[Unavailable]
    notes: list[str] = Field(exclude=True)


def run(
    table: Table, options: Options, plan: Plan, asked: Mapping[str, object]
) -> Result | Comparisons:
    """`asked` holds the fields of a `Question` other than the estimator, arm and contrast."""
    protocol, scope = plan.protocol, Scope(table, options, plan)
    data = scope.dataset()
    sample = build_sample(data, options, plan, scope)
    known = options.site_probabilities or (protocol.design.site_probabilities if protocol else {})
    mechanism = read_mechanism(data, options, known)
    estimator = options.estimator or ("ad_tmle" if mechanism.average is None else "adl_tmle")
    question = parse(Question, {**asked, "estimator": estimator})
    wanted = questions(question, data, sample.kind, options, plan, scope.every_arm)
    fit = initial_fit(sample, data, options, plan, scope.exported, mechanism.sites is not None)
    analysis = Analysis(
        sample,
        fit.start,
        mechanism.average,
        mechanism.own,
        mechanism.sites,
        excluded=len(data.rows_without_arm) + len(data.rows_in_other_arms),
        planned_size=options.planned_size or (protocol.planned_size if protocol else None),
    )

    notes = [_compared(data, sample.kind.name.replace("_", " ")), mechanism.note, fit.note]
    if data.declared and data.declared.levels:
        notes.append(
            f"From the worst to the best, its levels are {some(data.declared.levels, 12)}."
        )
    warnings = gaps(data, mechanism.chance_of(data.arms)) + misused_export(data, options)
    if options.probability is not None or options.ratio:
        warnings += near_arm_echoes(data)
    warnings += mechanism.warnings(data) + check_fit(analysis, data, options, scope.exported)
    outside = count_outside(data.table)
    lesser = [outside_warning(outside)] * bool(outside)
    lesser += [] if scope.exported or protocol else lone_levels(data)

    def fields(estimate: Estimate) -> dict[str, object]:
        own = {"n_outside": outside or None, "notes": notes}
        return dict(estimate) | own | {"warnings": warnings + estimate.warnings + lesser}

    alpha = question.alpha or plan.analysis.alpha
    if not options.all_arms:
        return Result.model_validate(fields(analysis.report(*wanted[0], alpha)))
    family = Family.of(analysis, wanted)
    pairs = zip(family.estimates(alpha), family.adjustments(alpha), strict=True)
    compared = [Compared.model_validate(fields(one) | dict(adjusted)) for one, adjusted in pairs]
    return Comparisons(comparisons=compared, unavailable=family.unavailable, notes=notes)


def _compared(data: Dataset, kind: str) -> str:
    if len(data.arm_labels) > 2:
        return f"The arms are {some(data.arm_labels, MAX_ARMS)}, and the outcome is {kind}."
    control, treatment = map(shown, data.arm_labels)
    return f"The treatment is {treatment}, the control {control}, and the outcome is {kind}."
