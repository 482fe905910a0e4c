"""gbar with the lean, beside stratified blocks with ANCOVA, on the same patients.

    python -m benchmarks.best_practice [CASE ...] [--replications N] [--jobs N] [--data FOLDER]

The real trials need actg175.csv, licorice_gargle.csv and nsw_mixtape.csv in --data. Exits with 1 if
a target is missed.
"""

import math
import sys
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.runner import ACTG, NSW, PAIN, Case, Check, Run, coverage, main, merged, rows
from gbar.simulation.scenario import BLOCKS, read_scenario

TRIALS = 4000
DESIGN = "gbar_neyman"
LICORICE = "gender asa calcBMI age mallampati smoking pain"


def beats(limit: float = math.inf, ordinary: bool = False) -> Callable[[Run], Iterator[Check]]:
    """The variance is at most `limit` of best practice's. `ordinary` adds power and guessing."""

    def checks(run: Run) -> Iterator[Check]:
        report = run.report
        for found in (y for y in report.yardsticks if y.design == DESIGN):
            what, leads = f"n = {found.n:,}, against {found.rival}", found.rival == BLOCKS
            most, least = limit if leads else math.inf, 0 if leads and ordinary else -math.inf
            yield Check.of(f"{what}: variance", found, "variance_ratio", high=most)
            if leads:
                yield Check.of(f"{what}: without controls", found, "plain_variance_ratio")
                yield Check.of(f"{what}: power gained", found, "power_gain", low=least, style=".1%")
                yield Check.of(
                    f"{what}: patients they need", found, "patients_needed", style=",.1f"
                )
        for row in rows(report, design=DESIGN):
            yield coverage(f"n = {row.n:,}", row, high=0.965)
        if ordinary:
            guessed = {found.design: found for found in report.predictability}
            for design in (name for name in guessed if name != "fixed"):
                most = guessed[BLOCKS].guessed_right if design == DESIGN else math.inf
                what = f"Guessed right under {design}"
                yield Check.of(what, guessed[design], "guessed_right", high=most, style=".1%")

    return checks


def on_coin_trials(*limits: float) -> Callable[[Run], Iterator[Check]]:
    def checks(run: Run) -> Iterator[Check]:
        for found, row, limit in zip(run.report.yardsticks, rows(run.report), limits, strict=True):
            what = f"n = {found.n}, against ANCOVA"
            yield Check.of(f"{what}: variance", found, "variance_ratio", high=limit)
            yield Check.of(f"{what}: without controls", found, "plain_variance_ratio")
            yield coverage(f"n = {row.n}", row, high=0.965)

    return checks


def trial(size: int, refit_every: int, **changes: Any) -> dict[str, Any]:
    """The default design with the lean, and its twin at 1:1, whose errors serve as a control."""
    protocol = {"design": {"refit_every": refit_every}, "planned_size": size}
    own = {"designs": ["fixed", DESIGN], "estimators": ["adl_tmle"], "compare": [BLOCKS]}
    return merged(own | {"protocol": protocol}, changes)


def ordinary(size: int, refit_every: int, limit: float, **changes: Any) -> Case:
    return Case("multicentre", beats(limit), trial(size, refit_every, **changes), TRIALS)


def linear(size: int, refit_every: int, limit: float, effect: float) -> Case:
    """`effect` gives best practice about 80% power."""
    mean = LINEAR.replace("0.5 * arm", f"{effect} * arm")
    changes = trial(size, refit_every, mean=mean, compare=[BLOCKS, "minimization"])
    return Case("multicentre", beats(limit, ordinary=True), changes, TRIALS)


def real(file: str, outcome: str, covariates: str, size: int, refit_every: int) -> Case:
    return Case(file, beats(1.01), trial(size, refit_every), TRIALS, outcome, covariates)


LINEAR = read_scenario("multicentre").mean
COIN = {
    "protocol": {"design": {"kind": "fixed", "balance": None}},
    "sites": [],
    "site_effects": [],
    "sizes": [60, 120, 400],
    "estimators": ["adl_tmle", "ancova"],
    "strata": [],
    "compare": False,
}
# With x1² the truth is as curved as it must be for the five-fold estimator to reach CURVED_LIMITS.
CURVED = COIN | {"mean": f"{LINEAR} + 0.7 * x1^2"}
CURVED_LIMITS = (0.65, 0.56, 0.56)
SMALL_SITES = {"sites": [4] * 30, "site_effects": [], "mean": f"{LINEAR} + 0.7 * sin(2 * site)"}
EIGHT_SITES = {"sites": [1] * 8, "site_effects": [], "mean": f"{LINEAR} + 0.7 * sin(2 * site)"}
BINARY = {"protocol": {"outcome": {"type": "binary"}}, "site_effects": []}
BINARY["mean"] = f"expit({LINEAR} + 0.5 * sin(2 * site) - 1)"
# The paper's patients, whose variances the design does follow.
MOVING = trial(300, 50, designs=[DESIGN], drift=4, delay=50, protocol={"analysis": {"looks": None}})
MOVING = merged(MOVING, {"protocol": {"design": {"burn_in": 40}}})

CASES = {
    "linear_60": linear(60, 10, 0.97, 0.8),
    "linear_120": linear(120, 40, 0.97, 0.55),
    "linear_400": linear(400, 120, 1.0, 0.28),
    "eight_sites": ordinary(100, 30, 1.0, **EIGHT_SITES),
    "small_sites": ordinary(120, 40, 1.0, **SMALL_SITES),
    "no_covariates": Case(
        "skewed", beats(1.0), trial(60, 10, mean="0.75 * arm", sd="1", noise="normal"), TRIALS
    ),
    "coin_linear": Case("multicentre", on_coin_trials(1.02, 1.02, 1.02), COIN, TRIALS),
    "coin_curved": Case("multicentre", on_coin_trials(*CURVED_LIMITS), CURVED, TRIALS),
    "binary": ordinary(200, 80, 1.01, **BINARY),
    "useless": Case("no_gain", beats(1.01), trial(200, 80), TRIALS),
    "licorice_covariates": real(
        "licorice_gargle.csv", PAIN, " ".join(f"preOp_{name}" for name in LICORICE.split()), 235, 50
    ),
    "nsw_covariates": real("nsw_mixtape.csv", "re78", NSW, 445, 135),
    # Fewer than its 2,139 patients: that is quicker, and leaves gbar less to learn from.
    "actg_covariates": real("actg175.csv", "cd420", ACTG, 400, 120),
    "drift_and_pending": Case("looks", beats(), MOVING, TRIALS),
}

if __name__ == "__main__":
    sys.exit(main(CASES, __doc__))
