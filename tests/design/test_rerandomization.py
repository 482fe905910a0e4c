"""The re-randomization test, against enumeration and under no effect."""

from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from gbar.design.rerandomization import Course, Event, Rerun, p_value
from tests.design.support import patients, protocol_with, rerun


def difference(engine, arm=1):
    arms, y = engine.cohort.arms[:, 0], engine.cohort.outcomes
    return abs((y - y.mean()) @ ((arms == arm) * 1.0 - (arms == 0)))


@pytest.mark.parametrize(("arms", "size", "n"), [(2, 4, 12), (3, 3, 9)])
def test_under_blocks_it_agrees_with_listing_every_allocation(arms, size, n):
    balance = {"method": "blocks", "on": [], "block_sizes": [size]}
    protocol = protocol_with(arms, kind="fixed", balance=balance)
    people = patients(protocol, n)
    people.outcomes[:] = y = np.arange(n) % 5  # with ties
    trial = rerun(Course([(0, protocol)], people), np.random.default_rng(0).random((n, 1)))

    blocks = set(permutations(list(range(arms)) * (size // arms)))
    every = np.array(list(product(blocks, repeat=n // size))).reshape(-1, n)
    sizes = np.abs(((every == 1) * 1 - (every == 0)) @ y)
    for observed in np.quantile(sizes, [0.5, 0.9], method="nearest"):
        exact = np.mean(sizes >= observed)
        found = p_value(Course([(0, protocol)], trial.cohort), difference, observed, 999)
        assert abs(found - exact) < 3.5 * np.sqrt(exact * (1 - exact) / 999)


def test_under_no_effect_its_p_values_are_uniform_in_an_adaptive_trial_with_the_lean():
    """Outcomes drift and follow the balanced covariate, so shuffling the arms would not do."""
    protocol = protocol_with(kind="gbar_neyman", burn_in=16, refit_every=16)
    lean = protocol_with(
        kind="gbar_neyman", burn_in=16, refit_every=16, balance={"method": "lean", "strength": 2}
    )
    own, by_coin = [], []
    for seed in range(100):
        rng, people = np.random.default_rng([1, seed]), patients(lean, 32, seed)
        people.outcomes[:] += 6 * people.covariates[:, 0] + np.arange(32) / 16
        events = [Event(row + 3, Rerun.record, (row, people.outcomes[row])) for row in range(29)]
        trial = rerun(Course([(0, lean)], people, events), rng.random((32, 1)))
        for found, used in ((own, lean), (by_coin, protocol)):
            course = Course([(0, used)], trial.cohort, events)
            found.append(p_value(course, difference, difference(trial), 3))
    assert trial.ledger.fits
    own, by_coin = (np.bincount(np.int_(np.array(p) * 4), minlength=5)[1:] for p in (own, by_coin))
    assert stats.chisquare(own).pvalue > 0.001
    assert stats.chisquare(by_coin).pvalue < 0.001, "the wrong design has to show"
