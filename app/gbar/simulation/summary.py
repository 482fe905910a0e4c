"""Operating characteristics, each with its Monte Carlo error."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from gbar.arrays import Floats
from gbar.inference.intervals import critical_z
from gbar.inference.monitoring import anytime_multiplier, boundaries
from gbar.inference.report import DEFAULT_PLANNED_SIZE
from gbar.simulation.replications import Results, Study
from gbar.simulation.report import Monitoring, Report, Row, estimand_label
from gbar.simulation.truth import Truth
from gbar.simulation.verdicts import conclude

Measured = tuple[float, float]
"""A figure and its Monte Carlo standard error."""


def summarize(study: Study, truth: Truth, results: Results) -> Report:
    scenario = study.scenario
    axes = (
        scenario.compared_designs,
        scenario.estimands,
        scenario.estimators,
        scenario.analysis_sizes,
    )
    rows = [
        _row(study, truth, results, *position)
        for position in product(*(range(len(a)) for a in axes))
    ]
    designs = range(len(scenario.compared_designs)) if len(scenario.analysis_sizes) > 1 else []
    return Report(
        scenario=scenario,
        replications=study.replications,
        seed=study.seed,
        oracle_bound=truth.oracle_bound,
        equal_bound=truth.equal_bound,
        rows=rows,
        monitoring=[_monitoring(study, truth, results, design) for design in designs],
        verdicts=conclude(study, truth, rows),
    )


def _mean(values: ArrayLike) -> Measured:
    terms = np.asarray(values, dtype=float)
    return float(terms.mean()), float(terms.std() / np.sqrt(len(terms)))


def _fields(measured: dict[str, Measured]) -> dict[str, object]:
    errors = {name: error for name, (_, error) in measured.items()}
    return {name: value for name, (value, _) in measured.items()} | {"mc_error": errors}


def _row(study: Study, truth: Truth, results: Results, d: int, q: int, e: int, s: int) -> Row:
    scenario = study.scenario
    question, size, true = scenario.estimands[q], scenario.analysis_sizes[s], truth.values[s, q]
    all_values = results.values[:, d, s, q, e]
    usable = ~np.isnan(all_values)
    values, measured = all_values[usable], {}
    if len(values) > 1:
        z = critical_z(scenario.protocol.analysis.alpha)
        error, index = values - true, (usable, d, s, q, e)
        misses = results.scores(index, true) > z
        measured = {
            "bias": _mean(error),
            "variance": _mean(_squares(values)),
            "mse": _mean(error**2),
            "coverage": _mean(~misses),
            "oracle_coverage": _mean(np.abs(error) <= z * values.std(ddof=1)),
            "power": _mean(results.scores(index, 0) > z),
            "type_1_error": _mean(misses),
        }
    if study.baseline in study.designs:
        equal = results.values[:, study.designs.index(study.baseline), s, q, e]
        if ratio := _variance_ratio(all_values, equal):
            measured["relative_variance"] = ratio
            measured["patients_saved"] = size / ratio[0] - size, size * ratio[1] / ratio[0] ** 2
    if truth.oracle_bound is not None and estimand_label(question) == "ate":
        measured["variance_bound"] = _mean(truth.oracle_bound + results.excess[:, d, s])
    return Row.model_validate(
        {
            "design": study.designs[d],
            "estimator": scenario.estimators[e],
            "estimand": estimand_label(question),
            "n": size,
            "truth": np.exp(true) if question.estimand.endswith("ratio") else true,
            "not_estimable": int(np.sum(~usable)),
        }
        | _fields(measured)
    )


def _squares(values: Floats) -> Floats:
    """Terms whose mean is the sample variance."""
    return (values - values.mean()) ** 2 * len(values) / (len(values) - 1)


def _variance_ratio(values: Floats, baseline: Floats) -> Measured | None:
    """The two runs share their patients, so the ratio's error is that of paired data."""
    both = ~np.isnan(values + baseline)
    if both.sum() < 2 or np.ptp(values[both]) == 0 or np.ptp(baseline[both]) == 0:
        return None
    ours, theirs = _squares(values[both]), _squares(baseline[both])
    ratio = float(ours.mean() / theirs.mean())
    return ratio, _mean((ours - ratio * theirs) / theirs.mean())[1]


def _monitoring(study: Study, truth: Truth, results: Results, d: int) -> Monitoring:
    scenario, protocol = study.scenario, study.scenario.protocol
    sizes, plan = scenario.analysis_sizes, protocol.analysis
    index = np.s_[:, d, :, 0, 0]
    # An analysis with too little data is NaN, and so crosses nothing.
    against_zero, against_truth = (
        results.scores(index, 0),
        results.scores(index, truth.values[:, 0]),
    )
    tuned_for = protocol.planned_size or DEFAULT_PLANNED_SIZE
    anytime = [anytime_multiplier(size, tuned_for, plan.alpha) for size in sizes]
    measured = {
        "anytime_miss": _mean((against_truth > anytime).any(axis=1)),
        "naive_miss": _mean((against_truth > critical_z(plan.alpha)).any(axis=1)),
    }
    fields: dict[str, object] = {"design": study.designs[d]}
    if plan.looks:
        looks = np.array(scenario.look_sizes)
        columns = np.searchsorted(sizes, looks)
        limits = boundaries(plan.looks.spending, plan.alpha, tuple(looks / looks[-1]))
        crossed = against_zero[:, columns] >= limits
        stopped = crossed.any(axis=1)
        stops = np.where(stopped, crossed.argmax(axis=1), len(looks) - 1)
        measured |= {
            "expected_sample_size": _mean(np.minimum(looks[stops] + scenario.delay, looks[-1])),
            "power": _mean(stopped),
            "type_1_error": _mean((against_truth[:, columns] >= limits).any(axis=1)),
        }
        shares = np.bincount(stops[stopped], minlength=len(looks)) / len(stops)
        fields |= {"look_sizes": looks.tolist(), "boundaries": limits}
        fields["stopping_probabilities"] = shares.tolist()
    return Monitoring.model_validate(fields | _fields(measured))
