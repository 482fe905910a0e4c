"""Trials that follow an aim, against the classical plan's error, power and expected size."""

import numpy as np
import pytest

from gbar.inference.sequential import plan_boundaries
from gbar.simulation.run import simulate
from tests.support.simulated import scenario

TRIALS, FRACTIONS = 150, (0.5, 1)
PLAN = plan_boundaries(FRACTIONS, "obrien_fleming", "obrien_fleming", 0.05, 0.8)
LOOKS = {"by": "information", "fractions": FRACTIONS, "futility": "obrien_fleming"}


@pytest.mark.parametrize("null", [False, True])
def test_a_plain_trial_and_best_practice_behave_as_the_classical_plan_says(null):
    chosen = scenario(
        "skewed",
        {"planned_size": 1100},  # beyond the first version, so that looks come amid enrolment
        {"kind": "fixed", "balance": None},
        {"aim": {"difference": 0.3, "power": 0.8}, "looks": LOOKS, "time_term": False},
        mean="0.3 * arm",
        sd="1",
        noise="normal",
        null=null,
        designs=["fixed"],
        compare=["blocks"],
    )
    ours, theirs = simulate(chosen, TRIALS, 1, workers=1).stopping
    drift = 0 if null else PLAN.drift
    power, size = PLAN.power(drift), 4 * (PLAN.drift / 0.3) ** 2 * PLAN.expected_fraction(drift)
    for found in (ours, theirs):
        assert abs(found.power - power) < 3.3 * np.sqrt(power * (1 - power) / TRIALS)
        assert found.crossed >= found.power
        # The guard and the gaps between checks cost a few per cent.
        assert -0.01 * size < found.mean_size - size + 3.3 * found.mc_error["mean_size"]
        assert found.mean_size - size < 0.06 * size + 3.3 * found.mc_error["mean_size"]
