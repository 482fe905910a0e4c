"""A report's figures as tables of text, for the terminal and the HTML report alike."""

from dataclasses import dataclass
from itertools import groupby

from gbar.inference.estimands import ESTIMATORS
from gbar.simulation.report import Monitoring, Report, Row

_ACCURACY = {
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
_MOST_SIZES = 6


@dataclass(frozen=True)
class TextTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def text_tables(report: Report) -> list[TextTable]:
    """Of many sizes, evenly spaced ones are shown, ending at the last. The JSON has them all."""
    sizes = report.scenario.analysis_sizes
    shown = sizes[:: -(1 + (len(sizes) - 1) // _MOST_SIZES)]
    rows = [row for row in report.rows if row.n in shown]
    position = {key: i for i, key in enumerate(dict.fromkeys(map(_subject, rows)))}
    tables = []
    for (estimand, estimator), grouped in groupby(
        sorted(rows, key=lambda r: position[_subject(r)]), _subject
    ):
        group = list(grouped)
        title = f"{ESTIMATORS[estimator]} of {estimand} (truth {group[-1].truth:z.5g})"
        for aspect, columns in _ASPECTS.items():
            body = [[row.design, f"{row.n:,}", *_cells(row, columns)] for row in group]
            tables.append(TextTable(f"{title}: {aspect}", ["Design", "n", *columns], body))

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


def _subject(row: Row) -> tuple[str, str]:
    return row.estimand, row.estimator


def _cells(row: Row | Monitoring, columns: dict[str, tuple[str, str]]) -> list[str]:
    return [
        "–" if getattr(row, name) is None else _cell(getattr(row, name), row.mc_error[name], style)
        for name, style in columns.values()
    ]


def _share(share: float, count: int) -> str:
    return _cell(share, (share * (1 - share) / count) ** 0.5, ".1%")


def _cell(value: float, error: float, style: str) -> str:
    """A figure, with its Monte Carlo standard error in brackets."""
    error_style = ".1g" if style.endswith("g") else style
    return f"{value:{style}} ({error:{error_style}})".replace("%)", ")")
