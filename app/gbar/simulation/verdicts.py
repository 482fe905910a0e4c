"""A simulation's conclusions, in plain words."""

from gbar.simulation.replications import Study
from gbar.simulation.report import Row, estimand_label
from gbar.simulation.truth import Truth

_LEAST_FOR_VERDICTS = 50
_WORTHWHILE = 0.98  # of 1:1's variance


def conclude(study: Study, truth: Truth, rows: list[Row]) -> list[str]:
    """From the last analysis of each design."""
    if study.replications < _LEAST_FOR_VERDICTS:
        return [f"{study.replications} replications are too few to conclude anything."]
    scenario, verdicts = study.scenario, []
    nominal = 1 - scenario.protocol.analysis.alpha
    last = (
        scenario.estimators[0],
        estimand_label(scenario.estimands[0]),
        scenario.analysis_sizes[-1],
    )
    for row in rows:
        if (row.estimator, row.estimand, row.n) != last:
            continue
        if row.design != study.baseline and row.relative_variance is not None:
            verdicts.append(_gain(row, row.relative_variance, truth))
        if (
            row.coverage is not None
            and row.coverage + 2 * row.mc_error["coverage"] < nominal - 0.01
        ):
            verdicts.append(
                f"Under {row.design}, the interval covers only {row.coverage:.1%} of the time. "
                "Do not rely on it in this setting."
            )
        if row.not_estimable:
            verdicts.append(f"Under {row.design}, {row.not_estimable} trials gave no estimate.")
    return verdicts


def _gain(row: Row, ratio: float, truth: Truth) -> str:
    error = row.mc_error["relative_variance"]
    figure = f"its variance is {ratio:.2f} ± {error:.2f} times that of 1:1 at n = {row.n:,}"
    if ratio + 2 * error < 1 and ratio < _WORTHWHILE:
        saved = f"1:1 would need about {row.patients_saved:,.0f} more patients"
        return f"{row.design} gains precision: {figure}. {saved}."
    if ratio - 2 * error > 1 and ratio > 1 / _WORTHWHILE:
        return f"{row.design} loses precision: {figure}."
    bound = row.variance_bound and truth.equal_bound and row.variance_bound / truth.equal_bound
    if bound and bound < _WORTHWHILE:
        return (
            f"{row.design} has a variance bound {bound:.2f} times that of 1:1, but these trials "
            f"do not confirm a gain: {figure}. More replications would settle it."
        )
    if not bound and ratio - 2 * error < 0.95:
        return f"{row.design} shows no clear gain: {figure}. More replications would settle it."
    subject = "This design" if row.design == "fixed" else "Adapting"
    return f"{subject} gains nothing here. Under {row.design}, {figure}."
