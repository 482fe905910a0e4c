"""Results laid out for a terminal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

_ESTIMANDS = {
    "ate": "Average treatment effect",
    "mean_control": "Mean under control",
    "mean_treatment": "Mean under treatment",
    "risk_ratio": "Risk ratio",
    "odds_ratio": "Odds ratio",
    "regime_mean": "Mean",
    "regime_contrast": "Difference in means",
    "survival_difference": "Difference in survival at the horizon",
    "rmst_difference": "Difference in restricted mean survival, in days",
    "survival_control": "Survival under control",
    "survival_treatment": "Survival under treatment",
    "hazard_ratio": "Hazard ratio",
    "win_probability": "Win probability",
    "win_odds": "Win odds",
    "rate_ratio": "Rate ratio",
    "rate_difference": "Rate difference",
}
_QUALIFIERS = {
    "arm": "of",
    "contrast": "of contrast",
    "regime": "under",
    "versus": "against",
    "subgroup": "in subgroup",
    "outcome": "for outcome",
}
_COUNTS = {
    "n_enrolled": "Enrolled",
    "n_analyzed": "Analysed",
    "n_missing": "  with a missing outcome",
    "n_matured": "  enrolled long enough to reach the horizon",
    "n_subgroup": "  in the subgroup",
    "n_compared": "  in the compared arms",
    "n_not_concurrent": "Not concurrent",
    "n_pending": "Pending",
    "n_excluded": "Excluded",
}
_DIAGNOSTICS = {
    "average_design_min": ("Lowest average design", ".3f"),
    "average_design_max": ("Highest average design", ".3f"),
    "effective_sample_size": ("Effective sample size", ",.0f"),
    "score_residual": ("Score residual", ".2g"),
    "drift_p_value": ("Outcome drift, p", ".2g"),
    "effect_drift_p_value": ("Effect drift, p", ".2g"),
    "mix_drift_p_value": ("Patient mix drift, p", ".2g"),
    "site_outcome_p_value": ("Outcomes by site, p", ".2g"),
    "site_mix_p_value": ("Patient mix by site, p", ".2g"),
    "ad_tmle_estimate": ("AD-TMLE estimate", None),
    "ad_tmle_distance": ("Distance from AD-TMLE, in SEs", "z.2f"),
    "variance_saved": ("Variance saved against 1:1", "z.1%"),
    "patients_saved": ("Patients saved against 1:1", "z,.0f"),
}


def print_estimate(result: Mapping[str, Any], notes: Sequence[str] = ()) -> None:
    """Print the JSON of GET /estimate. `notes` say how it was made."""
    scale = _number_format(result["std_error"])
    level = f"{100 * (1 - result['alpha']):g}%"
    estimate = [
        ("Estimate", format(result["estimate"], scale)),
        ("Standard error", format(result["std_error"], scale)),
        (f"{level} interval, for one planned analysis", _interval(result, "ci", scale)),
        (f"{level} interval, valid at any time", _interval(result, "anytime", scale)),
        ("p-value", _p_value(result["p_value"])),
    ]
    counts = [
        (label, f"{result[name]:,}")
        for name, label in _COUNTS.items()
        if result.get(name) is not None
    ]
    diagnostics = [
        (label, format(value, own or scale))
        for name, (label, own) in _DIAGNOSTICS.items()
        if (value := result["diagnostics"].get(name)) is not None
    ]
    console = Console(highlight=False)
    width = max(len(label) for label, _ in estimate + counts + diagnostics)
    sections = {_title(result): estimate}
    if usual := result.get("conventional"):
        sections[f"Conventional analysis: {usual['model']}"] = [
            ("Estimate", format(usual["estimate"], its := _scale_of(usual, scale))),
            ("Standard error", format(usual["std_error"], its)),
            (f"{level} interval", _interval(usual, "ci", its)),
            ("p-value", _p_value(usual["p_value"])),
        ]
        if (log_rank := usual.get("log_rank_p_value")) is not None:
            [*sections.values()][-1].append(("Log-rank p-value", _p_value(log_rank)))
    sections |= {"Units": counts, "Diagnostics": diagnostics}
    for title, rows in sections.items():
        console.print(plain(title, "bold"))
        console.print(_pairs(rows, width))
        console.print()
    _print_remarks(console, notes, result["warnings"])


def _print_remarks(console: Console, notes: Sequence[str], warnings: Sequence[str]) -> None:
    for note in notes:
        console.print(plain(note), soft_wrap=True)
    for warning in warnings:
        console.print(plain("Warning:", "bold yellow"), plain(warning), soft_wrap=True)


def print_comparisons(family: Mapping[str, Any], notes: Sequence[str] = ()) -> None:
    """Print the JSON of GET /comparisons."""
    found = family["comparisons"]
    scale, first = _number_format(min(one["std_error"] for one in found)), found[0]
    level = f"{100 * (1 - first['alpha']):g}%"
    table = _by_comparison("Units", "Estimate", "SE", f"{level} simultaneous", "Adjusted p")
    for one in found:
        table.add_row(
            plain(comparison_name(one)),
            f"{one['n_subgroup'] or one['n_compared'] or one['n_analyzed']:,}",
            format(one["estimate"], scale),
            format(one["std_error"], scale),
            _interval(one, "simultaneous", scale),
            _p_value(one["adjusted_p_value"]),
        )
    console = Console(highlight=False)
    console.print(plain(_title({**first, "arm": None, "versus": None, "contrast": None}), "bold"))
    console.print(table)
    console.print("\nThe intervals and p-values hold for all the comparisons together (Dunnett).")
    _print_conventional(console, found, scale, level)
    about: dict[str, list[str]] = {}
    for one in found:
        for warning in one["warnings"]:
            about.setdefault(warning, []).append(comparison_name(one))
    warnings = [
        warning if len(names) == len(found) else f"{'; '.join(names)}: {warning}"
        for warning, names in about.items()
    ]
    lacking = [
        f"{comparison_name(one)} has no estimate. {one['reason']}" for one in family["unavailable"]
    ]
    _print_remarks(console, notes, lacking + warnings)


def _print_conventional(
    console: Console, found: Sequence[Mapping[str, Any]], scale: str, level: str
) -> None:
    by_model: dict[str, Table] = {}
    for one in found:
        if usual := one.get("conventional"):
            empty = _by_comparison("Estimate", "SE", f"{level} interval", "Unadjusted p")
            by_model.setdefault(usual["model"], empty).add_row(
                plain(comparison_name(one)),
                format(usual["estimate"], its := _scale_of(usual, scale)),
                format(usual["std_error"], its),
                _interval(usual, "ci", its),
                _p_value(usual["p_value"]),
            )
    for model, table in by_model.items():
        console.print()
        console.print(plain(f"Conventional analysis: {model}", "bold"))
        console.print(table)
    console.print()


def _scale_of(usual: Mapping[str, Any], scale: str) -> str:
    return _number_format(usual["std_error"]) if usual.get("estimand") else scale


def _by_comparison(*headings: str) -> Table:
    table = Table(box=None, padding=(0, 0, 0, 2))
    table.add_column("Comparison", overflow="fold")
    for heading in headings:
        table.add_column(heading, justify="right", overflow="fold")
    return table


def _interval(result: Mapping[str, Any], name: str, scale: str) -> str:
    return f"{result[f'{name}_low']:{scale}} to {result[f'{name}_high']:{scale}}"


def comparison_name(comparison: Mapping[str, Any]) -> str:
    if comparison.get("arm"):
        return f"{comparison['arm']} vs {comparison['versus']}"
    return comparison.get("contrast") or "the first two arms"


def _p_value(p: float) -> str:
    return f"{p:.2g}" if p >= 1e-16 else "< 1e-16"


def plain(text: str, style: str = "") -> Text:
    """Text in which neither Rich markup nor a terminal's control characters take effect."""
    return Text("".join(c if c.isprintable() else ascii(c)[1:-1] for c in text), style)


def _title(result: Mapping[str, Any]) -> str:
    words = [_ESTIMANDS.get(result["estimand"], result["estimand"])]
    words += [f"{word} {result[name]!r}" for name, word in _QUALIFIERS.items() if result.get(name)]
    return f"{' '.join(words)} ({result['estimator'].upper().replace('_', '-')})"


def _number_format(std_error: float) -> str:
    """Three digits of the standard error, and two decimals at least."""
    if not 1e-7 < std_error < 1e12:
        return ".6g"
    return f"z,.{max(2, 2 - math.floor(math.log10(std_error)))}f"


def _pairs(rows: Iterable[tuple[str, str]], width: int) -> Table:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    table.add_column(width=width)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(plain(label), plain(value))
    return table
