"""A simulation's conclusions, in plain words."""

from gbar.simulation.replications import Study
from gbar.simulation.report import Row, Stopping, Yardstick, estimand_label
from gbar.simulation.truth import Truth

_LEAST_FOR_VERDICTS = 50
_WORTHWHILE = 0.98  # of 1:1's variance
_NOTICEABLE = 0.01  # of the patients
_SETTLED = 0.05


def conclude(study: Study, truth: Truth, beside: list[Yardstick], rows: list[Row]) -> list[str]:
    """From the last analysis of each design. `beside` holds each against best practice."""
    if study.replications < _LEAST_FOR_VERDICTS:
        return [f"{study.replications} replications are too few to conclude anything."]
    scenario = study.scenario
    analysis = "ANCOVA" if scenario.protocol.outcome.kind.by_mean else "the usual regression"
    verdicts = [_against_best_practice(found, analysis) for found in beside]
    nominal = 1 - scenario.protocol.analysis.alpha
    family = [estimand_label(question) for question in scenario.questions[: scenario.family_size]]
    last = scenario.estimators[0], scenario.analysis_sizes[-1]
    for row in rows:
        if (row.estimator, row.n) != last or row.estimand not in family:
            continue
        if len(family) == 1 and row.design != study.baseline and row.relative_variance is not None:
            verdicts.append(_gain(row, row.relative_variance, truth))
        subject = f" of {row.estimand}" * (len(family) > 1)
        if (
            row.coverage is not None
            and row.coverage + 2 * row.mc_error["coverage"] < nominal - 0.01
        ):
            verdicts.append(
                f"Under {row.design}, the interval{subject} covers only {row.coverage:.1%} of the "
                "time. Do not rely on it in this setting."
            )
        if row.not_estimable:
            verdicts.append(
                f"Under {row.design}, {row.not_estimable} trials gave no estimate{subject}."
            )
    return verdicts


def of_stopping(found: Stopping) -> str:
    text = (
        f"Under {found.design}, {found.power:.1%} of the trials show the effect, with "
        f"{found.mean_size:,.0f} patients on average."
    )
    if (share := found.against_best_practice) is None:
        return text
    if 1 - share < max(2 * found.mc_error["against_best_practice"], _NOTICEABLE):
        return f"{text} That is no fewer than best practice needs."
    return f"{text} That is {1 - share:.0%} fewer than best practice needs."


def _against_best_practice(found: Yardstick, analysis: str) -> str:
    needed, error, size = found.patients_needed, found.mc_error["patients_needed"], found.n
    figure = (
        f"Best practice (permuted blocks and {analysis}) needs {needed:,.0f} "
        f"± {max(error, 1):,.0f} patients for the power that {found.design} has with {size:,}."
    )
    if abs(needed - size) > max(2 * error, _NOTICEABLE * size):
        if needed > size:
            return f"{figure} gbar needs {1 - size / needed:.0%} fewer."
        return f"{figure} There is no gain: gbar needs {size / needed - 1:.0%} more."
    if needed + 2 * error > size * (1 + _SETTLED):
        return f"{figure} These trials show no clear gain. More replications would settle it."
    return f"{figure} There is no gain here."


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
    return f"{row.design} gains nothing over a coin: {figure}."
