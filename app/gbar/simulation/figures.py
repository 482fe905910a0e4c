"""A report's plots. For the paper's scenario, they are the paper's figures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from gbar.charts import Line, Mark, Rule, chart
from gbar.inference.estimands import ESTIMATORS
from gbar.simulation.conduct import conduct, engine_for
from gbar.simulation.patients import Population, draw_patients
from gbar.simulation.report import Report, Row, estimand_label
from gbar.simulation.scenario import Scenario
from gbar.simulation.truth import excess_variance

_SIZE = "Patients analysed"
_CURVE_PATIENTS = 40_000
_BINS = 40


@dataclass(frozen=True)
class Figure:
    name: str
    svg: Markup


def figures(report: Report, population: Population) -> list[Figure]:
    found = list(_results(report))
    if report.oracle_bound:
        found.append(_ideal_bounds(report, population, report.oracle_bound))
        found += _population(report.scenario, population)
    return found


def _results(report: Report) -> Iterator[Figure]:
    scenario = report.scenario
    estimator, estimand = scenario.estimators[0], estimand_label(scenario.estimands[0])
    rows = {(r.design, r.estimator, r.n): r for r in report.rows if r.estimand == estimand}
    sizes, name = scenario.analysis_sizes, ESTIMATORS[estimator]

    def lines(value: Callable[[Row], float | None], designs: tuple[str, ...] = ()) -> list[Mark]:
        marks: list[Mark] = []
        for design in designs or scenario.compared_designs:
            y = np.array([value(rows[design, estimator, size]) for size in sizes], dtype=float)
            marks.append(Line(design, sizes, y, markers=len(sizes) <= 12))
        return marks

    def against_own(row: Row) -> float | None:
        own = rows[row.design, "ad_tmle", row.n].variance
        return row.variance / own if row.variance and own else None

    if any(row.relative_variance for row in rows.values()):
        marks = lines(lambda row: row.relative_variance)
        yield Figure("variance", chart(f"{name}'s variance against 1:1", _SIZE, "Ratio", marks))
    if estimator == "adl_tmle" and "ad_tmle" in scenario.estimators:
        title = "ADL-TMLE's variance against AD-TMLE's"
        yield Figure("estimators", chart(title, _SIZE, "Ratio", lines(against_own)))
    marks = lines(lambda row: row.coverage and 100 * row.coverage)
    marks.append(Rule("Nominal", 100 * (1 - scenario.protocol.analysis.alpha)))
    yield Figure("coverage", chart(f"Coverage of {name}'s interval", _SIZE, "Per cent", marks))
    marks = lines(lambda row: row.power and 100 * row.power)
    yield Figure("power", chart("Power of a single analysis", _SIZE, "Per cent", marks, (0, 100)))


def _ideal_bounds(report: Report, population: Population, oracle: float) -> Figure:
    """With the true variances a design is not random, so one trial gives its whole course."""
    scenario, sizes = report.scenario, report.scenario.analysis_sizes
    time = np.linspace(0, 1, sizes[-1])
    patients = draw_patients(scenario, population, time, 0, stratified=True)
    marks: list[Mark] = []
    for design in ("1:1", "oracle_neyman", "oracle_gbar_neyman"):
        engine, ratios = engine_for(scenario.protocol, design), []
        conduct(engine, patients, 0, np.zeros((len(time), 1)), time)
        cohort, ledger = engine.cohort, engine.ledger
        for size in sizes:
            average = ledger.average(
                ledger.counts(np.arange(size)), cohort.as_randomized, cohort.arms
            )
            ratios.append(1 + excess_variance(patients.sds, average[:, 0]) / oracle)
        marks.append(Line(design, sizes, ratios, markers=len(sizes) <= 12))
    title = "Variance bound, if the variances were known"
    return Figure(
        "bounds", chart(title, _SIZE, "Ratio to the oracle's", [*marks, Rule("Oracle", 1)])
    )


def _population(scenario: Scenario, population: Population) -> Iterator[Figure]:
    """The truth along the first numeric covariate, averaged over the others."""
    covariates, arms = scenario.protocol.covariates, scenario.protocol.arms
    column = next((i for i, covariate in enumerate(covariates) if not covariate.levels), None)
    if column is None:
        return
    time = np.linspace(0, 1, _CURVE_PATIENTS)
    patients = draw_patients(scenario, population, time, 0, stratified=True)
    values, name = patients.covariates[0, :, column], covariates[column].name
    known = ~np.isnan(values)
    if not known.any():
        return
    edges = np.unique(np.quantile(values[known], np.linspace(0, 1, _BINS + 1)[1:-1]))
    bins = np.unique(np.searchsorted(edges, values[known]), return_inverse=True)[1]

    def along(label: str, y: np.ndarray) -> Line:
        x, mean = (np.bincount(bins, v[known]) / np.bincount(bins) for v in (values, y))
        return Line(label, x, mean)

    sds, means = patients.sds + 1e-300, patients.means
    share: list[Mark] = [along("Neyman allocation", sds[1] / sds.sum(axis=0)), Rule("1:1", 0.5)]
    yield Figure("neyman", chart("The oracle design", name, f"Chance of {arms[1]}", share, (0, 1)))
    effect: list[Mark] = [along("Conditional effect", means[1] - means[0]), Rule("No effect", 0)]
    yield Figure("effect", chart("The true treatment effect", name, "Difference in means", effect))
    for what, curves in (("mean", means), ("variance", sds**2)):
        marks = [along(arm, curve) for arm, curve in zip(arms, curves, strict=True)]
        yield Figure(f"{what}s", chart(f"The outcome's true {what}", name, what.title(), marks))
