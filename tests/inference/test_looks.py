"""Boundaries for a family, against sums of normal scores."""

import numpy as np
import pytest

from gbar.inference.looks import Monitor, Progress
from gbar.inference.monitoring import boundaries
from gbar.inference.sample import Sample
from gbar.protocol import Looks
from gbar.protocol.kinds import KINDS

PLAN = Looks(fractions=(0.25, 0.5, 0.75, 1), spending="pocock")
NAMES = [(arm, "a", None) for arm in "bcd"]


def sample(offered):
    count, arms = offered.shape
    empty = np.zeros((count, 0)), (), (0,), np.zeros((count, 1), int), np.zeros(count)
    return Sample(*empty, KINDS["continuous"], arm_names=tuple("abcd"[:arms]), offered=offered)


def platform(opens=0, closes=400):
    offered = np.ones((400, 4), dtype=bool)
    offered[:opens, 3] = offered[closes:, 1] = False
    return offered


def test_one_comparison_has_the_boundaries_of_two_arms():
    monitor = Monitor(PLAN, 0.05, 400)
    for size, expected in zip(
        (100, 200, 300, 400), boundaries("pocock", 0.05, PLAN.fractions), strict=True
    ):
        level = monitor.level(NAMES[:1], np.eye(1))
        found = monitor.advance(NAMES[0], sample(np.ones((size, 2), bool)), [0, 1], level, False)
        assert (found.information, found.z) == (size, pytest.approx(expected))


def test_a_late_arm_runs_from_its_opening_and_a_closed_one_stands_still():
    offered = platform(opens=100, closes=200)
    assert Progress.of(sample(offered[:250]), [0, 3], 400)[1:] == (0.5, True)
    assert Progress.of(sample(offered), [0, 3], 400)[1:] == (1, True)
    monitor = Monitor(PLAN, 0.05, 400)
    first = monitor.advance(NAMES[0], sample(offered[:300]), [0, 1], 0.02, False)
    assert first.fraction == 0.5
    assert monitor.advance(NAMES[0], sample(offered), [0, 1], 0.02, True) == first


def test_what_a_smaller_family_spent_is_not_spent_again():
    monitor = Monitor(PLAN, 0.05, 400)
    spent = monitor.advance(NAMES[0], sample(np.ones((300, 2), bool)), [0, 1], 0.05, False).spent
    assert spent + 2 * monitor.level(NAMES, np.eye(3)) == pytest.approx(0.05, abs=0.002)
    assert spent + monitor.level(NAMES[1:2], np.eye(1)) == pytest.approx(0.05)


@pytest.mark.parametrize(("opens", "closes", "least"), [(0, 400, 0.05), (150, 250, 0.04)])
def test_the_family_holds_its_error(opens, closes, least):
    offered, trials = platform(opens, closes), 200_000
    # Each arm's sum of weighted outcomes, over runs of 50 units.
    variances = (offered * offered.sum(axis=1, keepdims=True)).reshape(8, 50, 4).sum(axis=1)
    sums = np.random.default_rng(0).normal(size=(trials, 8, 4)) * np.sqrt(variances)
    monitor, crossed = Monitor(PLAN, 0.05, 400), np.zeros(trials, dtype=bool)
    for runs in (2, 4, 6, 8):
        shared = {arm: np.flatnonzero(variances[:runs, arm]) for arm in (1, 2, 3)}
        scores = {
            arm: (sums[:, own, arm] - sums[:, own, 0]).sum(1) / np.sqrt(2 * variances[own, 0].sum())
            for arm, own in shared.items()
            if len(own)
        }
        level = monitor.level(NAMES[: len(scores)], np.corrcoef(list(scores.values())))
        for arm, z in scores.items():
            so_far = sample(offered[: 50 * runs])
            crossed |= (
                abs(z) >= monitor.advance(NAMES[arm - 1], so_far, [0, arm], level, runs == 8).z
            )
    error = 3 * np.sqrt(0.05 * 0.95 / trials)
    assert least - error < crossed.mean() < 0.05 + error
