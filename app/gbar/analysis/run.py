"""A table and a question, through the service's own estimators, to an estimate."""

from collections.abc import Mapping

from pydantic import Field

from gbar.analysis.dataset import take_dataset
from gbar.analysis.fits import build_sample, initial_fit, is_export, order_column
from gbar.analysis.mechanisms import as_design, read_mechanism
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.analysis.warnings import gaps, lone_levels, misused_export, near_arm_echoes
from gbar.errors import InvalidInput, shown
from gbar.inference.estimands import Question
from gbar.inference.report import Analysis, Estimate
from gbar.protocol import parse
from gbar.spelling import level_key
from gbar.tabular import Table


class Result(Estimate):
    """The fields of GET /estimate, which `model_dump` gives, and notes on how they were made."""

    plan_amendments: None = None  # only a live trial has a history
    notes: list[str] = Field(exclude=True)


def run(table: Table, options: Options, plan: Plan, asked: Mapping[str, object]) -> Result:
    """`asked` holds the fields of a `Question` other than the estimator."""
    protocol, exported = plan.protocol, is_export(table, options)
    data = take_dataset(
        table,
        options.arm,
        _treatment(options, plan),
        options.outcome,
        plan.covariates if options.covariates is None else options.covariates,
        control=options.control,
        event=options.event,
        categorical=options.categorical,
        declared=plan.declared,
        exported=exported,
        id=options.id,
        order=order_column(table, options, exported),
        further=options.design_columns + plan.rule_columns,
    )
    sample = build_sample(data, options, plan, exported)
    known = options.site_probabilities or (protocol.design.site_probabilities if protocol else {})
    mechanism = read_mechanism(data, options, known)
    estimator = options.estimator or ("ad_tmle" if mechanism.average is None else "adl_tmle")
    question = parse(Question, {**asked, "estimator": estimator})
    estimand = plan.estimand(question, data, sample.kind)
    initial, fit_note = initial_fit(sample, data, options, plan, exported)
    estimate = Analysis(
        sample,
        initial,
        as_design(mechanism.average),
        as_design(mechanism.own),
        mechanism.sites,
        excluded=len(data.rows_without_arm) + len(data.rows_in_other_arms),
        planned_size=options.planned_size or (protocol.planned_size if protocol else None),
    ).report(question, estimand, question.alpha or plan.analysis.alpha)

    control, treatment = map(shown, data.arm_labels)
    kind = sample.kind.name
    compared = f"The treatment is {treatment}, the control {control}, and the outcome is {kind}."
    warnings = gaps(data, mechanism.chance_of(data.arms)) + misused_export(data, options)
    if options.probability is not None:
        warnings += near_arm_echoes(data)
    warnings += mechanism.warnings(data) + estimate.warnings
    if not (exported or protocol):
        warnings += lone_levels(data)
    fields = dict(estimate) | {"warnings": warnings}
    return Result(**fields, notes=[compared, mechanism.note, fit_note])


def _treatment(options: Options, plan: Plan) -> object:
    if plan.protocol is None:
        if options.treatment is None:
            raise InvalidInput("treatment: is required; give the arm's level for the treatment")
        return options.treatment
    control, treatment = plan.protocol.arms
    if options.treatment is None:
        return treatment
    if level_key(options.treatment) == level_key(control):
        raise InvalidInput(f"treatment: got {shown(control)}, which is the protocol's control arm")
    return options.treatment
