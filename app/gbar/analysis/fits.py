"""The sample and the initial fit: made here, given by the user, or carried by an export."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gbar.analysis import columns
from gbar.analysis.dataset import Dataset
from gbar.analysis.exports import INITIAL, REACH, RESIDUAL_SCALE, SEQUENCE
from gbar.analysis.levels import some
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.analysis.scope import Scope
from gbar.arrays import Floats
from gbar.errors import InvalidInput, about, shown
from gbar.inference.initial import InitialFit, Modelling, fit_response
from gbar.inference.report import Analysis
from gbar.inference.sample import Sample
from gbar.protocol import Outcome, parse
from gbar.tabular import Table
from gbar.tabular.by_arm import arms_under

_RESPONSE = ("response_control", "response_treatment")


class Fit(NamedTuple):
    start: Modelling | InitialFit
    note: str  # where it came from


def build_sample(data: Dataset, options: Options, plan: Plan, scope: Scope) -> Sample:
    outcome = data.declared or _outcome(data, options, dict(scope.stated_outcome), scope.exported)
    has_reach = scope.exported and outcome.kind.times and data.table.has(REACH)
    return Sample(
        covariates=np.ascontiguousarray(data.covariates),
        levels=tuple(map(len, data.levels)),
        widths=plan.protocol.widths if plan.protocol and plan.later_arms else (len(data.names),),
        arms=data.all_arms,
        outcomes=data.outcomes,
        kind=outcome.kind,
        order=data.order,
        bounds=(outcome.min, outcome.max),
        arm_names=data.arm_labels,
        sites=data.sites,
        offered=data.offered,
        extents=data.extents,
        reach=columns.numbers(data.table, REACH) if has_reach else None,
    )


def initial_fit(
    sample: Sample, data: Dataset, options: Options, plan: Plan, exported: bool, pools_sites: bool
) -> Fit:
    """`pools_sites` if the sites had different designs."""
    sample.require_outcomes()
    modelling = _modelling(data, options, plan, pools_sites)
    exported = exported and sample.kind.by_mean  # no other kind's export has a fit
    if options.initial and not sample.kind.by_mean:
        raise InvalidInput(f"initial: does not apply to an outcome of type {sample.kind.name!r}")
    if options.initial:
        names = _initial_columns(data, options.initial)
        timeless = replace(modelling, time_term=False)
        given = InitialFit(_given(sample, data, names), fit_response(sample), timeless)
        return Fit(given, f"The initial fit is the one given in columns {some(names, 12)}.")
    if exported and not (options.asks_for_a_fit or data.later_labels) and data.offered is None:
        return _exported(sample, data, modelling)
    note = _described(sample, data, modelling)
    if data.offered is not None:
        note += " Each comparison uses only the units to whom all its arms were open."
    return Fit(modelling, note)


def check_fit(analysis: Analysis, data: Dataset, options: Options, exported: bool) -> list[str]:
    """A platform's exported fit is of all units, so it only shows if the model is the service's."""
    sample, ours = analysis.sample, analysis.initial.outcome
    if not np.isfinite(ours).all():
        raise InvalidInput("outcome_model: some of its predictions are not numbers")
    if (
        not (exported and sample.kind.by_mean)
        or data.offered is None
        or options.asks_for_a_fit
        or options.initial
    ):
        return []
    theirs = _given(sample, data, _exported_columns(data, "initial", INITIAL))
    if np.abs(ours - theirs).max() < 1e-6 * sample.scale[1]:
        return []
    return [
        "This outcome model is not the one that made the export, so the results will differ from "
        "the service's. Give the trial's `protocol` to match them."
    ]


def _described(sample: Sample, data: Dataset, modelling: Modelling) -> str:
    terms = [
        f"{shown(name)} ({len(labels)} levels)" if labels else shown(name)
        for column, (name, labels) in enumerate(zip(data.names, data.levels, strict=True))
        if modelling.columns is None or column in modelling.columns
    ]
    terms += ["the site"] * (modelling.site_term and sample.sites is not None)
    terms += ["enrolment order"] * (modelling.time_term and sample.order is not None)
    if not terms:
        return "The estimate is adjusted for no covariates."
    model = modelling.model if isinstance(modelling.model, str) else type(modelling.model).__name__
    return f"The outcome model ({model}) adjusts for {', '.join(terms)}."


def _exported(sample: Sample, data: Dataset, modelling: Modelling) -> Fit:
    table, initial = data.table, _exported_columns(data, "initial", INITIAL)
    used = [*initial]
    if all(map(table.has, _RESPONSE)) or arms_under("response", table.columns):
        used += (names := _exported_columns(data, "response", _RESPONSE))
        response = np.array([_response(table, name) for name in names]).T[:, None]
    else:
        response = fit_response(sample)
    scale = None
    if table.has(RESIDUAL_SCALE):
        scale = columns.numbers(table, RESIDUAL_SCALE)
        columns.require(table, RESIDUAL_SCALE, scale, scale > 0, "a number above 0")
    used += filter(table.has, (RESIDUAL_SCALE, "outcome_min", "outcome_max", SEQUENCE, "site"))
    note = (
        f"The file is a gbar export, so its columns {', '.join(used)} were used, and covariates "
        "serve only the diagnostics and the conventional analysis. Choose `refit` to fit the "
        "outcome model again."
    )
    return Fit(InitialFit(_given(sample, data, initial), response, modelling, scale), note)


def _exported_columns(data: Dataset, stem: str, pair: Sequence[str]) -> Sequence[str]:
    return pair if len(data.arm_labels) == 2 else columns.by_arm(data.table, stem, data.arm_labels)


def _initial_columns(data: Dataset, named: Sequence[str]) -> Sequence[str]:
    labels = [data.arm_labels, *data.later_labels][-1]
    if len(named) == 1 and arms_under(named[0], data.table.columns):
        return columns.by_arm(data.table, named[0], labels)
    if len(named) != 2 or len(labels) != 2:
        raise InvalidInput(
            f"initial: got {some(named)}; allowed: two columns for two arms, or the NAME of "
            "columns NAME.ARM, one for each arm"
        )
    data.table.require(*named)
    return named


def _given(sample: Sample, data: Dataset, names: Sequence[str]) -> Floats:
    read = columns.probabilities if sample.kind.link == "logit" else columns.numbers
    return np.array([read(data.table, name) for name in names]).T


def _response(table: Table, name: str) -> Floats:
    chance = columns.probabilities(table, name)
    columns.require(table, name, chance, chance > 0, "a probability above 0")
    return chance


def _modelling(data: Dataset, options: Options, plan: Plan, pools_sites: bool) -> Modelling:
    analysis, adjusted = plan.analysis, None
    site_term = not pools_sites and (not plan.protocol or Modelling.of(plan.protocol).site_term)
    if options.covariates is None and analysis.adjust_for is not None:
        adjusted = tuple(i for i, name in enumerate(data.names) if name in analysis.adjust_for)
        site_term = "site" in analysis.adjust_for
    model = analysis.outcome_model if options.outcome_model is None else options.outcome_model
    return Modelling(model, analysis.time_term, adjusted, site_term)


def _outcome(data: Dataset, options: Options, stated: dict[str, Any], exported: bool) -> Outcome:
    """What the user says comes first, then the protocol, then the file."""
    for field in ("type", "min", "max"):
        name = f"outcome_{field}"
        if (value := getattr(options, name)) is not None:
            stated[field] = value
        elif field != "type" and field not in stated and exported and data.table.has(name):
            bounds = columns.numbers(data.table, name)
            columns.require(data.table, name, bounds, bounds == bounds[0], "one value throughout")
            stated[field] = bounds[0]
    # A score from 0 to 10 may have taken only the values 0 and 1 so far.
    binary = data.binary and (stated.get("min", 0), stated.get("max", 1)) == (0, 1)
    with about("outcome"):
        outcome = parse(Outcome, {"type": "binary" if binary else "continuous"} | stated)

    y = data.outcomes
    rules = []
    if answers := sorted(outcome.kind.answers.values()):
        named = " or ".join(f"{answer:g}" for answer in answers)
        rules.append((np.isin(y, answers), f"{named}, for a {outcome.type} outcome"))
    # The service accepted an export's outcomes, perhaps under bounds that were amended since.
    if outcome.min is not None and not (exported and options.outcome_min is None):
        rules.append((y >= outcome.min, f"at least {outcome.min:g}"))
    if outcome.max is not None and not (exported and options.outcome_max is None):
        rules.append((y <= outcome.max, f"at most {outcome.max:g}"))
    for good, allowed in rules:
        columns.require(data.table, options.outcome, y, good | np.isnan(y), allowed)
    return outcome
