"""The sample and the initial fit: made here, given by the user, or carried by an export."""

import numpy as np

from gbar.analysis import columns
from gbar.analysis.dataset import Dataset
from gbar.analysis.levels import some
from gbar.analysis.options import Options
from gbar.analysis.plan import Plan
from gbar.arrays import Floats
from gbar.errors import InvalidInput, about, shown
from gbar.inference.initial import InitialFit, Modelling, fit_initial, fit_response
from gbar.inference.sample import Sample
from gbar.protocol import Outcome, parse
from gbar.tabular import Table
from gbar.tabular.cells import name_key

_INITIAL = ("initial_control", "initial_treatment")
_RESPONSE = ("response_control", "response_treatment")
_SEQUENCE = "sequence"


def is_export(table: Table, options: Options) -> bool:
    """An export's fit is of its own outcome and arm, and says nothing of a column added since."""
    is_own = (name_key(options.arm), name_key(options.outcome)) == ("arm", "outcome")
    return is_own and options.event is None and all(map(table.has, _INITIAL))


def order_column(table: Table, options: Options, exported: bool) -> str | None:
    return options.order or (_SEQUENCE if exported and table.has(_SEQUENCE) else None)


def build_sample(data: Dataset, options: Options, plan: Plan, exported: bool) -> Sample:
    outcome = _outcome(data, options, plan, exported)
    return Sample(
        covariates=np.ascontiguousarray(data.covariates),
        levels=tuple(map(len, data.levels)),
        widths=(len(data.names),),
        arms=data.arms[:, None],
        outcomes=data.outcomes,
        kind=outcome.kind,
        order=data.order,
        bounds=(outcome.min, outcome.max),
    )


def initial_fit(
    sample: Sample, data: Dataset, options: Options, plan: Plan, exported: bool
) -> tuple[InitialFit, str]:
    """The fit, and a note that says where it came from."""
    sample.require_outcomes()
    modelling = _modelling(data, options, plan)
    if options.initial:
        given = _given(sample, data.table, options.initial)
        note = f"The initial fit is the one given in columns {some(options.initial)}."
        return InitialFit(given, fit_response(sample), Modelling(time_term=False)), note
    if exported and not options.asks_for_a_fit:
        return _exported(sample, data.table, modelling)

    fit = fit_initial(sample, modelling)
    if not np.isfinite(fit.outcome).all():
        raise InvalidInput("outcome_model: some of its predictions are not numbers")
    terms = [
        f"{shown(name)} ({len(labels)} levels)" if labels else shown(name)
        for column, (name, labels) in enumerate(zip(data.names, data.levels, strict=True))
        if modelling.columns is None or column in modelling.columns
    ] + ["enrolment order"] * (modelling.time_term and sample.order is not None)
    if not terms:
        return fit, "The estimate is adjusted for no covariates."
    model = modelling.model if isinstance(modelling.model, str) else type(modelling.model).__name__
    return fit, f"The outcome model ({model}) adjusts for {', '.join(terms)}."


def _exported(sample: Sample, table: Table, modelling: Modelling) -> tuple[InitialFit, str]:
    used = [*_INITIAL]
    if all(map(table.has, _RESPONSE)):
        used += _RESPONSE
        response = np.array([_response(table, name) for name in _RESPONSE]).T[:, None]
    else:
        response = fit_response(sample)
    used += filter(table.has, ("outcome_min", "outcome_max", _SEQUENCE))
    note = (
        f"The file is a gbar export, so its columns {', '.join(used)} were used, and covariates "
        "serve only the diagnostics. Choose `refit` to fit the outcome model again."
    )
    return InitialFit(_given(sample, table, _INITIAL), response, modelling), note


def _given(sample: Sample, table: Table, names: tuple[str, str]) -> Floats:
    read = columns.probabilities if sample.kind.link == "logit" else columns.numbers
    return np.array([read(table, name) for name in names]).T


def _response(table: Table, name: str) -> Floats:
    chance = columns.probabilities(table, name)
    columns.require(table, name, chance, chance > 0, "a probability above 0")
    return chance


def _modelling(data: Dataset, options: Options, plan: Plan) -> Modelling:
    analysis, adjusted = plan.analysis, None
    if options.covariates is None and analysis.adjust_for is not None:
        adjusted = tuple(i for i, name in enumerate(data.names) if name in analysis.adjust_for)
    model = analysis.outcome_model if options.outcome_model is None else options.outcome_model
    return Modelling(model, analysis.time_term, adjusted)


def _outcome(data: Dataset, options: Options, plan: Plan, exported: bool) -> Outcome:
    """What the user says comes first, then the protocol, then the file."""
    stated = plan.protocol.outcome.model_dump(exclude_none=True) if plan.protocol else {}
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
