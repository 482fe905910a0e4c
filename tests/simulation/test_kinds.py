"""The simulator's truth for each kind against its closed form, and the estimates against that."""

import numpy as np
import pytest

from gbar.simulation.patients import FormulaPopulation
from gbar.simulation.run import simulate
from gbar.simulation.truth import Truth
from tests.support.kinds import COUNT
from tests.support.simulated import scenario


@pytest.mark.parametrize(
    ("name", "changes", "truth"),
    [
        ("survival", {"mean": "365 * (1 + arm)"}, 0.5**0.5 - 0.5),
        ("survival", {"mean": "365", "shape": "1 + arm"}, 0),
        ("stroke", {"mean": "0", "sd": "1 + arm", "shares": [1] * 5}, 0),
        ("asthma", {"mean": "2 - arm"}, np.log(0.5)),
    ],
)
def test_the_truth_is_the_closed_form(name, changes, truth):
    chosen = scenario(name, **changes)
    assert Truth.of(chosen, FormulaPopulation(chosen)).values[0, 0] == pytest.approx(
        truth, abs=0.004
    )


def test_an_interim_cut_and_a_secondary_outcome_are_unbiased_and_covered():
    chosen = scenario(
        "survival",
        {"secondary_outcomes": [COUNT | {"name": "falls"}], "planned_size": 300},
        {"refit_every": 100},
        secondary_outcomes={"falls": {"mean": "exp(severe - arm / 2)", "dispersion": 0.5}},
        estimands=[{}, {"outcome": "falls"}],
        last_follow_up_days=0,
        designs=["gbar_neyman"],
        compare=False,
    )
    survival, falls = simulate(chosen, 100, 1, workers=1).rows
    assert falls.truth == pytest.approx(np.exp(-0.5), abs=0.004)
    for row in (survival, falls):
        assert abs(row.bias) < 3.3 * row.mc_error["bias"]
        assert row.coverage > 0.95 - 3.3 * np.sqrt(0.95 * 0.05 / 100)


def test_best_practice_is_compared_by_power_and_not_without_an_effect():
    for null in (False, True):
        chosen = scenario("stroke", designs=["fixed"], compare=["blocks"], null=null)
        found = simulate(chosen, 30, 1, workers=1).best_practice
        assert (
            found is None
            if null
            else abs(found.patients_needed - 400) < 3.3 * found.mc_error["patients_needed"]
        )
