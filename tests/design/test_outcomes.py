"""The design follows the primary outcome's scores, and no other outcome."""

import numpy as np
import pytest

from gbar.design.average import average_design
from gbar.design.cohort import Cohort
from gbar.errors import InvalidInput
from tests.support.kinds import COUNT, ORDINAL, SURVIVAL, Trial, at_once, followed, protocol

UNITS, DESIGN = 4000, {"burn_in": 200, "refit_every": 200}
SECONDARY = [ORDINAL | {"name": "Rankin", "follow_up_days": 1500}, SURVIVAL | {"name": "death"}]


def survival(rng):
    times = rng.exponential([6000, 500], (UNITS, 2))
    return SURVIVAL, followed(times, np.full((UNITS, 2), np.inf)), (times > 365).std(axis=0)


def ordinal(rng):
    levels = np.digitize(rng.normal(0, [0.5, 3], (UNITS, 2)), [-2, -0.5, 0.5, 2])
    wins = np.sign(levels[:1000, 0] - levels[:1000, 1:])
    return ORDINAL, at_once(levels), np.array([wins.mean(axis=a).std() for a in (0, 1)])


def count(rng):
    exposure = rng.uniform(0.2, 2, (UNITS, 2))
    events = rng.poisson(exposure * [4, 1])
    return COUNT, at_once(events, exposure), (events - exposure * [4, 1]).std(axis=0) / [4, 1]


@pytest.mark.parametrize("draw", [survival, ordinal, count])
def test_the_shares_follow_the_influence_function_s_spread(draw):
    rng = np.random.default_rng(1)
    outcome, known, spread = draw(rng)
    engine = Trial.run(protocol(outcome, design=DESIGN), np.empty((UNITS, 0)), known, rng).engine
    cohort, best = engine.cohort, spread[1] / spread.sum()
    last = engine.ledger.step(
        0, cohort.covariates[:2], cohort.arms[:2], len(engine.ledger.versions)
    )
    assert best > 0.62 and last.neyman[0, 1] == pytest.approx(best, abs=0.04)


def test_more_follow_up_is_a_change_and_a_secondary_outcome_is_none():
    cohort = Cohort(protocol(SURVIVAL))
    cohort.enroll(2)
    for days, changes in [(30, 1), (30, 1), (60, 2)]:
        cohort.record(0, 0, days)
        cohort.record(1, 1, days, "death")
        assert cohort.changes == changes
    cohort.enroll(1)
    np.testing.assert_equal(cohort.copy().results("death")[1], [np.nan, 60, np.nan])
    assert np.isnan(cohort.results("Rankin")).all()


def test_a_secondary_outcome_has_its_own_units_and_average_design():
    rng = np.random.default_rng(2)
    chosen = protocol(COUNT, design=DESIGN | {"kind": "neyman"}, secondary_outcomes=SECONDARY)
    trial = Trial.run(chosen, np.empty((UNITS, 0)), count(rng)[1], rng, cut=UNITS)
    cohort, rows = trial.engine.cohort, np.arange(UNITS)
    cohort.record(rows, rng.integers(5, size=UNITS), outcome="Rankin")
    found = trial.estimate(outcome="Rankin")
    assert (found.outcome, found.estimand, found.n_analyzed) == ("Rankin", "win_probability", 2501)
    own = average_design(trial.engine.ledger, cohort, rows[:2501])[0, 0, 1]
    assert found.diagnostics.average_design_min == pytest.approx(own)
    assert trial.estimate().diagnostics.average_design_min != pytest.approx(own, abs=1e-3)

    primary = trial.analysis()
    with pytest.raises(InvalidInput, match="the data are of another"):
        primary.find(*trial.ask(primary, outcome="rankin"))
    with pytest.raises(InvalidInput, match="allowed: 'primary', 'Rankin', 'death'"):
        trial.ask(primary, outcome="stroke")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"secondary_outcomes": [COUNT]}, "name"),
        ({"secondary_outcomes": [COUNT | {"name": "a"}, COUNT | {"name": "A"}]}, "comes twice"),
        ({"secondary_outcomes": [COUNT | {"name": "Primary"}]}, "names the primary"),
        ({"later_stages": [{}]}, "later_stages: cannot go with"),
        ({"design": {"kind": "benefit"}}, "'benefit': cannot go with"),
        ({"analysis": {"outcome_model": "super_learner"}}, "'super_learner': cannot go with"),
    ],
)
def test_what_does_not_compose_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        protocol(SURVIVAL, **fields)
