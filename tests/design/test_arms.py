"""Designs for several arms, and their periods, against slow and literal twins."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from gbar.arrays import NO_ARMS
from gbar.design.average import average_design
from gbar.design.recursion import by_arm, clip
from gbar.learners.variance import variances
from gbar.protocol.platform import ArmChange
from tests.design.support import enrol, protocol_with


def projected(wanted, low):
    """By the optimality conditions: one shift for every arm that is not on the floor."""
    shift = optimize.brentq(lambda t: np.maximum(wanted - t, low).sum() - 1, -1e4, 1e4, xtol=1e-14)
    return np.maximum(wanted - shift, low)


@settings(max_examples=150)
@given(st.lists(st.floats(-5, 5), min_size=1, max_size=11), st.floats(0, 0.99))
def test_the_clip_is_the_nearest_allocation_above_the_floor(others, tightness):
    count, others = len(others) + 1, np.array(others)
    low, wanted = tightness / count, np.append(1 - others.sum(), others)
    found = by_arm(clip(others[:, None], low), range(count), count)[0]
    assert found == pytest.approx(projected(wanted, low), abs=1e-9)
    corners = low + (1 - count * low) * np.eye(count)
    assert ((corners - found) @ (wanted - found)).max() < 1e-7, "no corner leads nearer"
    if count == 2:
        assert found[1] == clip(others.item(), low) == min(max(others[0], low), 1 - low)


def issued_at(engine, period, w):
    """Each of a period's versions at `w`, from the stored variances, as versions × arms."""
    ledger, arms = engine.ledger, period.open_arms
    sizes, issued, adaptive_sizes, estimates = [], [], [], []
    for version in period.versions:
        if version.fit is None:
            g = np.array(version.shares)[arms]
        else:
            fit = ledger.fits[version.fit - 1]
            sds = np.sqrt(variances(fit.models[0], ledger.bases[0].expand(w[None]))[0])[arms]
            sds[0] *= np.sqrt(len(arms) - 1)
            estimates.append(wanted := sds / sds.sum())
            adaptive_sizes.append(version.size)
            if version.rule == "gbar_neyman":
                target = np.average(estimates, axis=0, weights=adaptive_sizes)
                so_far = sum(size * g for size, g in zip(sizes, issued, strict=True))
                wanted = ((sum(sizes) + version.size) * target - so_far) / version.size
            g = projected(wanted, version.floor)
        sizes.append(version.size)
        issued.append(g)
    whole = np.zeros((len(issued), ledger.arm_count))
    whole[:, arms] = issued
    return whole


def assert_follows_the_rules(engine, rows):
    """Every way to g, and ḡ over `rows`."""
    ledger, cohort = engine.ledger, engine.cohort
    average = average_design(ledger, cohort, rows)
    for place in range(0, len(rows), 9):
        row = rows[place]
        period, version, w = (
            ledger.period_of(row),
            ledger.version_of(row + 1),
            cohort.covariates[row],
        )
        issued, first = issued_at(engine, period, w), period.versions[0].number
        alone = ledger.step(0, w[None], NO_ARMS, version.number).probabilities[0]
        for found in (cohort.designs[row, 0], alone):
            assert found == pytest.approx(issued[version.number - first], abs=1e-8)
        peers = [ledger.version_of(r + 1).number for r in rows if ledger.period_of(r) is period]
        expected = issued[np.array(peers) - first].mean(axis=0)
        assert average[place, 0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "arms", "every", "low", "outcome"),
    [
        ("gbar_neyman", 3, 1, 0.1, "continuous"),
        ("gbar_neyman", 4, 7, 0, "binary"),
        ("gbar_neyman", 12, 5, 0.04, "continuous"),
        ("neyman", 4, 10, 0.2, "continuous"),
    ],
)
def test_several_arms_follow_the_recursion(kind, arms, every, low, outcome):
    design = {"kind": kind, "burn_in": 15 * arms, "refit_every": every, "min_probability": low}
    engine = enrol(protocol_with(arms, {"outcome": {"type": outcome}}, **design), 15 * arms + 110)
    designs = engine.cohort.designs[:, 0]
    assert not engine.ledger.failed_fits
    assert np.isclose(designs, low).any(), "the clip has to bind"
    assert designs.min() >= low - 1e-12
    assert_follows_the_rules(engine, np.arange(len(designs) - 4))


@pytest.mark.parametrize("kind", ["fixed", "gbar_neyman"])
def test_each_period_has_its_own_recursion_and_its_own_average(kind):
    changes = {70: {"open": "late"}, 163: {"close": "arm1"}, 220: {"open": "arm1"}}
    protocol = protocol_with(2, kind=kind, burn_in=30, refit_every=6)
    engine, rows = enrol(protocol, 260, changes), np.delete(np.arange(260), np.s_[::5])
    periods = [(period.first_row, period.open_arms) for period in engine.ledger.periods]
    assert periods == [(0, [0, 1]), (70, [0, 1, 2]), (163, [0, 2]), (220, [0, 1, 2])]
    offered = engine.ledger.offered(np.arange(260))
    assert offered[np.arange(260), engine.cohort.arms[:, 0]].all()
    assert np.array_equal(offered, engine.cohort.designs[:, 0] > 0)
    assert_follows_the_rules(engine, rows)


@pytest.mark.parametrize(
    "contrasts",
    [
        [(-1, 1, 0, 0), (-1, 0, 1, 0), (-1, 0, 0, 1)],
        [(-0.5, 0.5, -0.5, 0.5), (-0.5, -0.5, 0.5, 0.5)],
        [(-3, -1, 1, 3)],
    ],
)
def test_the_shares_approach_those_with_the_least_summed_variance(contrasts):
    named = [
        {"name": f"c{i}", "weights": {f"arm{arm}": w for arm, w in enumerate(weights) if w}}
        for i, weights in enumerate(contrasts)
    ]
    design = {"burn_in": 2000, "refit_every": 2000, "min_probability": 0.01}
    protocol = protocol_with(4, {"analysis": {"contrasts": named}}, **design)
    sds = np.array([1, 2, 3, 1.5])
    engine = enrol(protocol, 10_000, spread=lambda w, arm: sds[arm])
    found = average_design(engine.ledger, engine.cohort, np.arange(10_000))[:, 0]

    costs = (np.square(contrasts) * sds**2).sum(axis=0)
    least = optimize.minimize(lambda t: np.exp(t).sum() * costs @ np.exp(-t), np.zeros(4)).fun
    assert np.mean((costs / found).sum(axis=1)) < 1.01 * least < 4 * costs.sum()


def test_a_closure_that_is_undone_before_anyone_enrols_starts_no_period():
    protocol = protocol_with(3, kind="fixed")
    engine = enrol(protocol, 10)
    engine.amend(ArmChange(close="arm1").applied_to(protocol))
    assert engine.due().version.open_arms == [0, 2]
    engine.amend(protocol)
    assert engine.due() is None
