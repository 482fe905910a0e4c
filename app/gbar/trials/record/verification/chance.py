"""Recomputing assignments: probabilities from the stored functions, and draws from the secret."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gbar.design.draw import blinded_code, draw
from gbar.design.engine import Engine
from gbar.storage.chain import Row
from gbar.storage.tables import assignments
from gbar.trials.record.verification.records import mismatch

TOLERANCE = 1e-9
_COMPUTED = ("probability", "average", "target")


def check_assignments(engine: Engine, secret: bytes | None, rows: list[Row]) -> None:
    """`rows` are in the engine already. Memory grows with their number, not with the versions'."""
    faults = [fault for row in rows if (fault := _chance_fault(engine, secret, row))]
    for stage in range(len(engine.protocol.stages)):
        if group := [r for r in rows if r["stage"] == stage + 1 and r["arm"] is not None]:
            faults += _function_faults(engine, stage, group)
    if faults:
        raise mismatch(assignments, *min(faults, key=lambda fault: fault[0]["entry"]))


def _chance_fault(engine: Engine, secret: bytes | None, row: Row) -> tuple[Row, str] | None:
    if row["arm"] is None:
        is_bare = all(row[name] is None for name in (*_COMPUTED, "draw", "code"))
        return None if is_bare else (row, "it has a chance but no arm")
    if secret is not None:
        position = (secret, row["sequence"], row["stage"])
        if row["draw"] != draw(*position):
            return row, "its draw does not follow from the trial's secret"
        blinded = engine.protocol.disclosure == "blinded"
        if row["code"] != (blinded_code(*position) if blinded else None):
            return row, "its blinded code does not follow from the trial's secret"
    if None in (row["draw"], row["probability"]) or row["arm"] != (
        row["draw"] < row["probability"]
    ):
        return row, "its arm does not follow from its draw and probability"
    return None


def _function_faults(engine: Engine, stage: int, rows: list[Row]) -> Iterator[tuple[Row, str]]:
    positions = np.array([row["sequence"] - 1 for row in rows])
    by_version = defaultdict(list)
    for index, row in enumerate(rows):
        by_version[row["design_version"]].append(index)

    computed = np.full((len(rows), len(_COMPUTED)), np.nan)
    covariates, arms = engine.cohort.as_randomized[positions], engine.cohort.arms[positions]
    for step in engine.ledger.steps(stage, covariates, arms, max(by_version)):
        if not (own := by_version.get(step.version.number)):
            continue
        probability, target, treated, reached = (
            np.broadcast_to(np.asarray(values, dtype=float), len(rows))[own]
            for values in (step.probability, step.target, step.treated_before, step.reached_before)
        )
        average = treated / np.where(reached > 0, reached, np.nan)
        if by_site := step.version.site_probabilities:
            probability = np.array([by_site.get(rows[i]["site"], np.nan) for i in own])
            average[:] = np.nan
        computed[own] = np.column_stack([probability, average, target])

    stored = np.array([[row[name] for name in _COMPUTED] for row in rows], dtype=float)
    agrees = np.isclose(stored, computed, rtol=0, atol=TOLERANCE, equal_nan=True)
    for index, column in np.argwhere(~agrees)[:1]:
        version = rows[index]["design_version"]
        yield rows[index], f"its {_COMPUTED[column]} is not what design version {version} gives"
