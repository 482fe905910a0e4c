"""A report's plots. For the paper's scenario, they are the paper's figures."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from gbar.charts import Bars, Line, Mark, Rule, bar_chart, chart
from gbar.simulation.conduct import conduct
from gbar.simulation.designs import Variant
from gbar.simulation.patients import Population, draw_patients
from gbar.simulation.report import Report, Row, estimand_label
from gbar.simulation.scenario import BLOCKS, ONE_TO_ONE, Scenario
from gbar.simulation.tables import ESTIMATOR_NAMES
from gbar.simulation.truth import excess_variance

_SIZE = "Patients analysed"
_CURVE_PATIENTS = 40_000
_BINS = 40


@dataclass(frozen=True)
class Figure:
    name: str
    svg: Markup


def figures(report: Report, population: Population) -> list[Figure]:
    if stopping := report.stopping:
        bars = [Bars("Patients", [one.mean_size for one in stopping])]
        names = [one.design for one in stopping]
        return [Figure("patients", bar_chart("Patients on average", "Patients", names, bars))]
    found = [*_against_best_practice(report), *_results(report)]
    if report.oracle_bound:
        found.append(_ideal_bounds(report, population, report.oracle_bound))
        found += _population(report.scenario, population)
    return found


def _against_best_practice(report: Report) -> Iterator[Figure]:
    if (main := report.best_practice) is None:
        return
    own = [y for y in report.yardsticks if (y.design, y.estimand) == (main.design, main.estimand)]
    last = {y.rival: y.patients_needed for y in own if y.n == main.n and y.rival != y.design}
    analysis = "ANCOVA" if report.scenario.protocol.outcome.kind.by_mean else "regression"
    names = [f"gbar: {main.design}", *(f"{rival} and {analysis}" for rival in last)]
    bars = [Bars("Patients", [main.n, *map(round, last.values())])]
    yield Figure("patients", bar_chart("Patients for the same power", "Patients", names, bars))
    if len(sizes := report.scenario.analysis_sizes) > 1:
        marks: list[Mark] = []
        for design in report.scenario.compared_designs:
            key = design, BLOCKS, main.estimand
            own = [y for y in report.yardsticks if (y.design, y.rival, y.estimand) == key]
            ratios = [y.variance_ratio for y in own]
            marks.append(Line(design, [y.n for y in own], ratios, markers=len(sizes) <= 12))
        marks.append(Rule("Best practice", 1))
        yield Figure("yardstick", chart("Variance against best practice", _SIZE, "Ratio", marks))


def _results(report: Report) -> Iterator[Figure]:
    """A line for each design or, with several comparisons, for each under the main design."""
    scenario = report.scenario
    estimator, designs = scenario.estimators[0], scenario.compared_designs
    family = [estimand_label(question) for question in scenario.questions[: scenario.family_size]]
    series: dict[str, tuple[str, str]] = {design: (design, family[0]) for design in designs}
    under = ""
    if len(family) > 1:
        main = report.best_practice.design if report.best_practice else designs[-1]
        series, under = {estimand: (main, estimand) for estimand in family}, f", under {main}"
    rows = {(r.design, r.estimand, r.estimator, r.n): r for r in report.rows}
    sizes, name = scenario.analysis_sizes, ESTIMATOR_NAMES[estimator]

    def lines(value: Callable[[Row], float | None]) -> list[Mark]:
        marks: list[Mark] = []
        for label, key in series.items():
            own = (rows.get((*key, estimator, size)) for size in sizes)
            y = np.array([row and value(row) for row in own], dtype=float)
            marks.append(Line(label, sizes, y, markers=len(sizes) <= 12))
        return marks

    def against_own(row: Row) -> float | None:
        own = rows[row.design, row.estimand, "ad_tmle", row.n].variance
        return row.variance / own if row.variance and own else None

    if any(row.relative_variance for row in rows.values()):
        marks = lines(lambda row: row.relative_variance)
        yield Figure(
            "variance", chart(f"{name}'s variance against 1:1{under}", _SIZE, "Ratio", marks)
        )
    if estimator == "adl_tmle" and "ad_tmle" in scenario.estimators:
        title = f"ADL-TMLE's variance against AD-TMLE's{under}"
        yield Figure("estimators", chart(title, _SIZE, "Ratio", lines(against_own)))
    marks = lines(lambda row: row.coverage and 100 * row.coverage)
    marks.append(Rule("Nominal", 100 * (1 - scenario.protocol.analysis.alpha)))
    yield Figure(
        "coverage", chart(f"Coverage of {name}'s interval{under}", _SIZE, "Per cent", marks)
    )
    marks = lines(lambda row: row.power and 100 * row.power)
    yield Figure(
        "power", chart(f"Power of a single analysis{under}", _SIZE, "Per cent", marks, (0, 100))
    )


def _ideal_bounds(report: Report, population: Population, oracle: float) -> Figure:
    """With the true variances a design is not random, so one trial gives its whole course."""
    scenario, sizes = report.scenario, report.scenario.analysis_sizes
    time = np.linspace(0, 1, sizes[-1])
    patients = draw_patients(scenario, population, time, 0, stratified=True)
    marks: list[Mark] = []
    for design in (ONE_TO_ONE, "oracle_neyman", "oracle_gbar_neyman"):
        variant, ratios = Variant.of(scenario, design, {}), []
        engine = conduct(scenario, variant, patients, np.zeros((len(time), 1))).engine
        cohort, ledger = engine.cohort, engine.ledger
        for size in sizes:
            average = ledger.average(
                ledger.counts(np.arange(size)), cohort.as_randomized, cohort.arms
            )
            excess = excess_variance(scenario.protocol, patients.sds, average[:, 0])
            ratios.append(1 + excess.sum() / oracle)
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
    best = sds * np.array(scenario.protocol.arm_weights or [1.0])[:, None]
    shares: list[Mark] = [*map(along, arms, best / best.sum(axis=0)), Rule("1:1", 1 / len(arms))]
    yield Figure("neyman", chart("The oracle design", name, "Chance of the arm", shares, (0, 1)))
    labels = [f"{arm} vs {arms[0]}" for arm in arms[1:]]
    effect: list[Mark] = [*map(along, labels, means[1:] - means[0]), Rule("No effect", 0)]
    yield Figure("effect", chart("The true treatment effect", name, "Difference in means", effect))
    for what, curves in (("mean", means), ("variance", sds**2)):
        marks = [along(arm, curve) for arm, curve in zip(arms, curves, strict=True)]
        yield Figure(f"{what}s", chart(f"The outcome's true {what}", name, what.title(), marks))
