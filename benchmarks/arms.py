"""Trials with several arms: the allocation, the error rates, and a platform's bias.

    python -m benchmarks.arms [CASE ...] [--replications N] [--jobs N]

Exits with 1 if a target is missed.
"""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from typer.testing import CliRunner

from benchmarks.runner import Case, Check, Run, coverage, main, merged, rows
from gbar.cli import app

TRIALS = 5000
LEAST_AN_ARM = 50
ALONE = {"designs": ["gbar_neyman"], "compare": False}
FAMILY = {"high": 0.055, "style": ".1%"}


def errors(run: Run) -> Iterator[Check]:
    """At each size with enough units, the comparison that is covered least, and the family."""
    report, scenario = run.report, run.report.scenario
    for family in report.families:
        if family.n >= LEAST_AN_ARM * len(scenario.final.arms):
            worst = min(rows(report, n=family.n), key=lambda row: row.coverage)
            yield coverage(f"n = {family.n:,}, the worst comparison ({worst.arm})", worst)
            yield Check.of(f"n = {family.n:,}: family's error", family, "family_error", **FAMILY)
    if scenario.look_sizes:
        what = f"Family's error over {len(scenario.look_sizes)} looks"
        yield Check.of(what, report.monitoring[0], "type_1_error", **FAMILY)


def bound(run: Run) -> Iterator[Check]:
    report, optimum = run.report, run.report.oracle_bound
    yield Check("Summed bound at the optimum", optimum, style=".2f")
    yield Check("Under equal shares", report.equal_bound, style=".2f")
    target = {"high": 1.02 * optimum, "style": ".2f"}
    yield Check.of("Under the ḡ-driven design", report.families[-1], "summed_bound", **target)
    yield from errors(run)


def platform(run: Run) -> Iterator[Check]:
    for row in rows(run.report):
        sd = np.sqrt(row.variance)
        what = f"{row.arm}: bias over the standard error"
        yield Check(what, row.bias / sd, row.mc_error["bias"] / sd, -0.1, 0.1)
    yield from errors(run)


def looked_at(count: int, outcome: str = "continuous", **patients: Any) -> Case:
    """No effect, and a look at every 25 units an arm. Equal variances need few refits."""
    protocol = {
        "arms": ["control", *(f"arm {arm}" for arm in range(1, count))],
        "outcome": {"type": outcome},
        "design": {"burn_in": 25 * count, "refit_every": 25 * count},
        "planned_size": 125 * count,
        "analysis": {"looks": {"fractions": [0.2, 0.4, 0.6, 0.8, 1]}},
    }
    changes = {"protocol": protocol, "mean": "2 * w", "sd": "1"} | patients
    return Case("doses", errors, ALONE | changes, TRIALS)


def analyze(file: Path, *options: str) -> list[dict[str, Any]]:
    arguments = ["analyze", str(file), "--control", "0", "--all-arms", "--json", *options]
    result = CliRunner().invoke(
        app, [*arguments, "--ratio", "0=1,1=1,2=1,3=1"], catch_exceptions=False
    )
    return json.loads(result.stdout)["comparisons"]


def dunnett(name: str, options: argparse.Namespace) -> tuple[str, list[Check]]:
    """gbar estimates each arm's variance and Dunnett pools them, so they agree only as n grows."""
    rng, checks, count = np.random.default_rng(options.seed), [], 10
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "trial.csv"
        for size in (100, 1000, 10_000):
            gaps = []
            for _ in range(count):
                y = rng.normal(np.array([[0], [0], [1.5], [3]]) / np.sqrt(size), 1, (4, size))
                table = np.column_stack([np.repeat(np.arange(4), size), y.ravel()])
                np.savetxt(file, table, "%d,%.9f", header="arm,y", comments="")
                ours = [
                    c["adjusted_p_value"] for c in analyze(file, "--arm", "arm", "--outcome", "y")
                ]
                gaps.append(ours - stats.dunnett(*y[1:], control=y[0], rng=rng).pvalue)
            what = f"{size:,} an arm: largest gap from SciPy's adjusted p-value"
            limit = 0.01 if size == 10_000 else np.inf
            checks.append(Check(what, np.abs(gaps).max(), high=limit, style=".4f"))
    return f"{count} trials of four arms at each size", checks


# The bound depends on ḡ and not on how units are drawn around it, so a coin serves.
BY_COIN = ALONE | {"protocol": {"design": {"balance": None, "refit_every": 150}}}
FOUR_ARMS = {"protocol": {"arms": ["control", "a", "b", "c"]}, "mean": "2 * w", "sd": "1"}
BINARY = {"outcome": "binary", "mean": "expit(2 * w - 2)"}
CASES = {
    "four_arms": Case("doses", bound, merged(BY_COIN, FOUR_ARMS), TRIALS),
    "three_arms": Case("doses", bound, BY_COIN, TRIALS),
    "binary_3": looked_at(3, **BINARY),
    "binary_6": looked_at(6, **BINARY),
    "skewed_3": looked_at(3, noise="lognormal"),
    "skewed_6": looked_at(6, noise="lognormal"),
    "normal_6": looked_at(6),
    "platform": Case("platform", platform, ALONE | {"sizes": [600]}, TRIALS),
    "dunnett": dunnett,
}

if __name__ == "__main__":
    sys.exit(main(CASES, __doc__))
