"""Recomputing assignments: probabilities from the stored functions, and draws from the secret."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from gbar.arrays import Floats
from gbar.design.chance import blinded_code, draw
from gbar.design.draws import pick
from gbar.design.engine import Engine
from gbar.storage.chain import Row
from gbar.storage.tables import assignments
from gbar.trials.allocations import calibration, chances_of, is_envelope, positions_of
from gbar.trials.record.verification.records import mismatch

TOLERANCE = 1e-9
_CHANCES = ("probability", "probabilities", "design_probabilities")

Fault = tuple[Row, str]


def check_assignments(engine: Engine, secret: bytes | None, rows: list[Row]) -> None:
    """`rows` are in the engine already, and were all made under its protocol.

    Memory grows with their number, not with the versions'.
    """
    faults = [fault for row in rows if (fault := _chance_fault(engine, secret, row))]
    for stage in range(len(engine.protocol.stages)):
        if group := [r for r in rows if r["stage"] == stage + 1 and r["arm"] is not None]:
            faults += _function_faults(engine, stage, group)
            for is_outside, run in groupby(group, lambda row: bool(row["outside"])):
                faults += [] if is_outside else _rule_faults(engine, stage, list(run))
    if faults:
        raise mismatch(assignments, *min(faults, key=lambda fault: fault[0]["entry"]))


def _chance_fault(engine: Engine, secret: bytes | None, row: Row) -> Fault | None:
    if row["arm"] is None:
        is_bare = all(
            row[name] is None for name in (*_CHANCES, "average", "target", "draw", "code")
        )
        return None if is_bare else (row, "it has a chance but no arm")
    if row["outside"]:
        is_bare = row["draw"] is None and row["design_probabilities"] is None
        is_arm = 0 <= row["arm"] < len(chances_of(row))
        return None if is_bare and is_arm else (row, "it is marked as outside, but was drawn")
    if secret is not None:
        position = (secret, row["sequence"], row["stage"])
        if row["draw"] != draw(*position):
            return row, "its draw does not follow from the trial's secret"
        blinded = engine.protocol.disclosure == "blinded"
        if row["code"] != (blinded_code(*position) if blinded else None):
            return row, "its blinded code does not follow from the trial's secret"
    has_both = None not in (row["probability"], row["probabilities"])
    if has_both or row["draw"] is None or row["arm"] != pick(chances_of(row), row["draw"]):
        return row, "its arm does not follow from its draw and probability"
    return None


def _function_faults(engine: Engine, stage: int, rows: list[Row]) -> Iterator[Fault]:
    by_version, positions = defaultdict(list), positions_of(rows)
    for index, row in enumerate(rows):
        by_version[row["design_version"]].append(index)

    cohort, shares = engine.cohort, engine.protocol.shares
    designs = np.full((len(rows), engine.ledger.arm_count), np.nan)
    calibrations = np.full((len(rows), 2), np.nan)
    covariates, arms = cohort.as_randomized[positions], cohort.arms[positions]
    for step in engine.ledger.steps(stage, covariates, arms, max(by_version)):
        if own := by_version.get(step.version.number):
            step = step.at(own)
            designs[own], calibrations[own] = step.probabilities, calibration(step)
            if step.version.site_probabilities:
                designs[own] = [step.version.at_site(rows[index]["site"]) for index in own]
            elif step.version.fit:
                designs[[index for index in own if is_envelope(rows[index])]] = shares

    stored = np.array([[row["average"], row["target"]] for row in rows], dtype=float)
    pairs = {
        "probability": (cohort.designs[positions, stage], designs),
        "average": (stored[:, :1], calibrations[:, :1]),
        "target": (stored[:, 1:], calibrations[:, 1:]),
    }
    for name, pair in pairs.items():
        for row in _first_that_differs(rows, *pair):
            yield row, f"its {name} is not what design version {row['design_version']} gives"


def _rule_faults(engine: Engine, stage: int, rows: list[Row]) -> Iterator[Fault]:
    positions = positions_of(rows)
    cohort, period = engine.cohort, engine.ledger.period_of(int(positions[0]))
    stored = cohort.designs[positions, stage], cohort.draws[positions, stage]
    chances = engine.drawing.draw(engine.protocol, period, positions, stage, *stored)[0]
    for row in _first_that_differs(rows, cohort.probabilities[positions, stage], chances):
        yield row, "its probability is not what the draw rule gives after the units before it"


def _first_that_differs(rows: list[Row], stored: Floats, computed: Floats) -> list[Row]:
    agrees = np.isclose(stored, computed, rtol=0, atol=TOLERANCE, equal_nan=True).all(axis=1)
    return [rows[index] for index in np.flatnonzero(~agrees)[:1]]
