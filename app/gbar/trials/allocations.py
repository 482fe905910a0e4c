"""Design versions and assignments as history rows, and back.

An allocation is a share for each arm. A row of a two-arm trial holds the second arm's alone.
"""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from gbar.arrays import NOT_RANDOMIZED, Floats, Ints
from gbar.design.recursion import Step
from gbar.design.versions import Fit, Issue, Version
from gbar.learners.basis import Basis
from gbar.storage.chain import Row

_VERSION_FIELDS = [field.name for field in fields(Version) if field.name != "shares"]


def version_row(issue: Issue) -> Row:
    version = issue.version
    row: Row = {name: getattr(version, name) for name in _VERSION_FIELDS}
    if len(version.shares) > 2:
        row["shares"] = list(version.shares)
    elif version.rule == "constant":
        row["probability"] = version.shares[1]
    if fit := issue.fit:
        row |= {"models": fit.document(), "fit_outcomes": fit.outcomes, "fit_changes": fit.changes}
    return row | {"bases": [basis.document() for basis in issue.bases] or None}


def version_of(row: Row) -> Version:
    second = 0.5 if row["probability"] is None else row["probability"]
    shares = tuple(row["shares"] or (1 - second, second))
    return Version(shares=shares, **{name: row[name] for name in _VERSION_FIELDS})


def issue_of(row: Row) -> Issue:
    fit = row["models"] and Fit.from_document(
        row["fit"], row["models"], row["fit_outcomes"], row["fit_changes"]
    )
    return Issue(version_of(row), fit, [Basis.from_document(b) for b in row["bases"] or ()])


def chance_columns(step: Step, design: Sequence[float], chances: Sequence[float]) -> Row:
    """What an assignment records of how it came about. `step` is at the unit's covariates."""
    row: Row = {"design_probabilities": None if chances == design else design}
    if len(chances) > 2:
        return row | {"probabilities": chances}
    average, target = calibration(step)[0].tolist()
    known = {"probability": chances[1], "average": average, "target": target}
    return row | {name: None if np.isnan(value) else value for name, value in known.items()}


def calibration(step: Step) -> Floats:
    """The `average` and `target` that assignments record, as units × 2. NaN stands for none."""
    if step.arm_count > 2 or step.version.site_probabilities:
        return np.full((1, 2), np.nan)
    average, target = step.averages_before[:, 1], step.targets
    return np.column_stack(np.broadcast_arrays(average, np.nan if target is None else target[:, 1]))


def chances_of(row: Row) -> list[float]:
    """Those that the unit really had, for each arm that the trial had then."""
    return row["probabilities"] or [1 - row["probability"], row["probability"]]


def design_of(row: Row) -> list[float]:
    """g, before a draw rule moved it."""
    return row["design_probabilities"] or chances_of(row)


def is_envelope(row: Row) -> bool:
    return row["outside"] == "envelope" and row["arm"] is not None


def positions_of(rows: Sequence[Row]) -> Ints:
    return np.array([row["sequence"] - 1 for row in rows])


def drawn(rows: Sequence[Row], arm_count: int) -> tuple[Floats, Floats, Floats, Ints]:
    """The designs, chances, draws and arms of these assignments, as `Cohort.assign` takes them."""

    def padded(values: list[float] | None) -> list[float]:
        return (
            [np.nan] * arm_count if values is None else values + [0.0] * (arm_count - len(values))
        )

    designs, chances = (
        np.array([padded(None if row["arm"] is None else read(row)) for row in rows], dtype=float)
        for read in (design_of, chances_of)
    )
    draws = np.array([row["draw"] for row in rows], dtype=float)
    arms = np.array([NOT_RANDOMIZED if row["arm"] is None else row["arm"] for row in rows])
    return designs, chances, draws, arms
