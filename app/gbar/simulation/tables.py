"""A report's figures as tables of text, for the terminal and the HTML report alike."""

from collections.abc import Sequence
from dataclasses import dataclass

from gbar.inference.estimands import ESTIMATORS
from gbar.simulation.report import (
    FamilyRow,
    Monitoring,
    Predictability,
    Report,
    Row,
    Stopping,
    Yardstick,
)
from gbar.simulation.scenario import ANCOVA, BLOCKS

ESTIMATOR_NAMES = ESTIMATORS | {ANCOVA: "ANCOVA"}

_YARDSTICK = {
    "Patients it needs": ("patients_needed", ",.0f"),
    "Variance against it": ("variance_ratio", ".3f"),
    "Without controls": ("plain_variance_ratio", ".3f"),
    "Power gained": ("power_gain", "z.1%"),
}
_FAMILY = {
    "Family's error": ("family_error", ".1%"),
    "Power for any": ("any_power", ".1%"),
    "Summed variance bound": ("summed_bound", ".4g"),
}
_GUESSES = {"Guessed right": ("guessed_right", ".1%")}
_ACCURACY = {
    "Truth": ("truth", "z.5g"),
    "Bias": ("bias", "z.3g"),
    "Variance": ("variance", ".3g"),
    "MSE": ("mse", ".3g"),
}
_EFFICIENCY = {
    "Variance bound": ("variance_bound", ".4g"),
    "Variance against 1:1": ("relative_variance", ".3f"),
    "Patients saved": ("patients_saved", "z,.0f"),
}
_ERRORS = {"Power": ("power", ".1%"), "Type I error": ("type_1_error", ".1%")}
_TESTS = {"Coverage": ("coverage", ".1%"), "Oracle coverage": ("oracle_coverage", ".1%"), **_ERRORS}
_LOOKS = {**_ERRORS, "Expected size": ("expected_sample_size", ",.0f")}
_ASPECTS = {"accuracy": _ACCURACY, "intervals and tests": _TESTS, "efficiency": _EFFICIENCY}
_QUERIES = {"Plain interval": ("naive_miss", ".1%"), "Anytime interval": ("anytime_miss", ".1%")}
_STOPPING = {
    "Power": ("power", ".1%"),
    "Ignoring futility": ("crossed", ".1%"),
    "Mean size": ("mean_size", ",.0f"),
    "Over best practice's": ("against_best_practice", ".3f"),
    "Reached planned_size": ("reached_planned_size", ".1%"),
}
_MOST_SIZES = 6

Columns = dict[str, tuple[str, str]]
Figures = Row | Yardstick | FamilyRow | Predictability | Monitoring | Stopping


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]
    labels: int = 1  # the columns of words, which come first


def text_tables(report: Report) -> list[TextTable]:
    """Of many sizes, evenly spaced ones are shown, ending at the last. The JSON has them all."""
    if report.stopping:
        body = [[found.design, *_cells(found, _STOPPING)] for found in report.stopping]
        return [TextTable("Following the aim", ["Design", *_STOPPING], body)]
    sizes = report.scenario.analysis_sizes
    shown = sizes[:: -(1 + (len(sizes) - 1) // _MOST_SIZES)]
    tables = []
    for rival in dict.fromkeys(found.rival for found in report.yardsticks):
        name = "best practice: blocks" if rival == BLOCKS else rival
        beside = [y for y in report.yardsticks if y.rival == rival and y.n in shown]
        analysis = "ANCOVA" if report.scenario.protocol.outcome.kind.by_mean else "regression"
        tables.append(_table(f"Against {name} with {analysis}", beside, _YARDSTICK))
    if families := [found for found in report.families if found.n in shown]:
        optimum = (
            f" (the bound's optimum is {report.oracle_bound:.4g})" if report.oracle_bound else ""
        )
        body = [[found.design, f"{found.n:,}", *_cells(found, _FAMILY)] for found in families]
        tables.append(
            TextTable(f"All comparisons together{optimum}", ["Design", "n", *_FAMILY], body)
        )

    rows = [row for row in (*report.rows, *report.rival_rows) if row.n in shown]
    for estimator in dict.fromkeys(row.estimator for row in rows):
        own, name = [row for row in rows if row.estimator == estimator], ESTIMATOR_NAMES[estimator]
        if len({row.estimand for row in own}) == 1:
            name += f" of {own[0].estimand}"
        for aspect, columns in _ASPECTS.items():
            if any(getattr(row, field) is not None for row in own for field, _ in columns.values()):
                tables.append(_table(f"{name}: {aspect}", own, columns))
    body = [[found.design, *_cells(found, _GUESSES)] for found in report.predictability]
    tables.append(
        TextTable("Recruiters who know their own site's arms", ["Design", *_GUESSES], body)
    )

    if planned := [found for found in report.monitoring if found.look_sizes]:
        body = [[found.design, *_cells(found, _LOOKS)] for found in planned]
        tables.append(TextTable("With the planned looks", ["Design", *_LOOKS], body))
        body = [
            [f"{size:,}", f"{planned[0].boundaries[look]:.3f}"]
            + [_share(found.stopping_probabilities[look], report.replications) for found in planned]
            for look, size in enumerate(planned[0].look_sizes)
        ]
        header = ["n", "Boundary", *(found.design for found in planned)]
        tables.append(TextTable("Chance of stopping for effect at each look", header, body))
    if report.monitoring:
        body = [[found.design, *_cells(found, _QUERIES)] for found in report.monitoring]
        title = f"Chance of missing the truth at any of {len(sizes)} sizes"
        tables.append(TextTable(title, ["Design", *_QUERIES], body))
    return tables


def _table(title: str, rows: Sequence[Row | Yardstick], columns: Columns) -> TextTable:
    """The estimand has a column only if there are several."""
    labels = ["Design", "Estimand"][: len({row.estimand for row in rows})]
    body = [
        [*[row.design, row.estimand][: len(labels)], f"{row.n:,}", *_cells(row, columns)]
        for row in rows
    ]
    return TextTable(title, [*labels, "n", *columns], body, len(labels))


def _cells(row: Figures, columns: Columns) -> list[str]:
    return [
        "–"
        if (value := getattr(row, name)) is None
        else _cell(value, row.mc_error.get(name), style)
        for name, style in columns.values()
    ]


def _share(share: float, count: int) -> str:
    return _cell(share, (share * (1 - share) / count) ** 0.5, ".1%")


def _cell(value: float, error: float | None, style: str) -> str:
    """A figure, with its Monte Carlo standard error in brackets."""
    if error is None:
        return f"{value:{style}}"
    error_style = ".1g" if style.endswith("g") else style
    return f"{value:{style}} ({error:{error_style}})".replace("%)", ")")
