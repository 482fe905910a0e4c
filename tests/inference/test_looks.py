"""Boundaries for a family, against sums of normal scores."""

import numpy as np
import pytest

from gbar.inference.intervals import Inference
from gbar.inference.looks import Monitor
from gbar.inference.monitoring import boundaries
from gbar.inference.sample import Sample
from gbar.inference.stopping import Rule, Standing
from gbar.protocol import Looks
from gbar.protocol.kinds import KINDS

PLAN = Looks(fractions=(0.25, 0.5, 0.75, 1), spending="pocock")
NAMES = [(arm, "a", None) for arm in "bcd"]


def sample(offered):
    count, arms = offered.shape
    empty = np.zeros((count, 0)), (), (0,), np.zeros((count, 1), int), np.zeros(count)
    return Sample(*empty, KINDS["continuous"], arm_names=tuple("abcd"[:arms]), offered=offered)


def standing(offered, arms):
    return Standing.of(Inference(0, 1), sample(offered), arms, 400)


def advance(monitor, arm, offered, level, final=False):
    return monitor.decide(NAMES[arm - 1], standing(offered, [0, arm]), level, final).boundary


def platform(opens=0, closes=400):
    offered = np.ones((400, 4), dtype=bool)
    offered[:opens, 3] = offered[closes:, 1] = False
    return offered


def test_one_comparison_has_the_boundaries_of_two_arms():
    monitor = Monitor(Rule(PLAN, 0.05, 400))
    for size, expected in zip(
        (100, 200, 300, 400), boundaries("pocock", 0.05, PLAN.fractions), strict=True
    ):
        level = monitor.level(NAMES[:1], np.eye(1))
        found = advance(monitor, 1, np.ones((size, 2), bool), level)
        assert (found.clock, found.z) == (size, pytest.approx(expected))


def test_a_late_arm_runs_from_its_opening_and_a_closed_one_stands_still():
    offered = platform(opens=100, closes=200)
    assert standing(offered[:250], [0, 3])[2:4] == (0.5, True)
    assert standing(offered, [0, 3])[2:4] == (1, True)
    monitor = Monitor(Rule(PLAN, 0.05, 400))
    first = advance(monitor, 1, offered[:300], 0.02)
    assert first.fraction == 0.5
    assert advance(monitor, 1, offered, 0.02, final=True) == first


def test_what_a_smaller_family_spent_is_not_spent_again():
    monitor = Monitor(Rule(PLAN, 0.05, 400))
    spent = advance(monitor, 1, np.ones((300, 2), bool), 0.05).spent
    assert spent + 2 * monitor.level(NAMES, np.eye(3)) == pytest.approx(0.05, abs=0.002)
    assert spent + monitor.level(NAMES[1:2], np.eye(1)) == pytest.approx(0.05)


@pytest.mark.parametrize(("opens", "closes", "least"), [(0, 400, 0.05), (150, 250, 0.04)])
def test_the_family_holds_its_error(opens, closes, least):
    offered, trials = platform(opens, closes), 200_000
    # Each arm's sum of weighted outcomes, over runs of 50 units.
    variances = (offered * offered.sum(axis=1, keepdims=True)).reshape(8, 50, 4).sum(axis=1)
    sums = np.random.default_rng(0).normal(size=(trials, 8, 4)) * np.sqrt(variances)
    monitor, crossed = Monitor(Rule(PLAN, 0.05, 400)), np.zeros(trials, dtype=bool)
    for runs in (2, 4, 6, 8):
        shared = {arm: np.flatnonzero(variances[:runs, arm]) for arm in (1, 2, 3)}
        scores = {
            arm: (sums[:, own, arm] - sums[:, own, 0]).sum(1) / np.sqrt(2 * variances[own, 0].sum())
            for arm, own in shared.items()
            if len(own)
        }
        level = monitor.level(NAMES[: len(scores)], np.corrcoef(list(scores.values())))
        for arm, z in scores.items():
            crossed |= abs(z) >= advance(monitor, arm, offered[: 50 * runs], level, runs == 8).z
    error = 3 * np.sqrt(0.05 * 0.95 / trials)
    assert least - error < crossed.mean() < 0.05 + error
