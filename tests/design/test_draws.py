"""The draw rules, against slow twins and against what each promises."""

from collections import Counter, defaultdict
from copy import deepcopy
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.arrays import NO_SITE
from gbar.design.drawing import Drawing
from gbar.design.draws import Coin, Units, pick, rule_for
from tests.design.support import enrol, protocol_with

LEAN = {"method": "lean"}


def units_of(n, designs, seed=0, sites=3):
    rng = np.random.default_rng(seed)
    covariates = np.column_stack([rng.normal(50, 10, n), rng.integers(3, size=n)])
    designs = np.broadcast_to(designs, (n, np.shape(designs)[-1]))
    return Units(covariates, rng.integers(sites, size=n), designs, rng.random(n))


def lean_by_formula(units, arms, low, strength):
    """The last unit's chances. Numbers are standardised by all the units so far."""
    w, level = units.covariates.T
    known = ~np.isnan(w)
    centred = np.where(known, w - w[known].mean(), 0) if known.any() else np.zeros(len(w))
    x = np.column_stack(
        [
            *(np.ones(len(w)), centred / (centred.std() or 1), ~known),
            *(level[:, None] == range(3), np.isnan(level), units.sites[:, None] == range(3)),
        ]
    )
    x, g = x[:, (x**2).sum(axis=0) > 1e-9], units.designs
    gap = (np.eye(g.shape[1])[arms] - g)[:-1].T @ x[:-1]
    weight = len(x) / (x**2).sum(axis=0)
    steps = strength * gap @ (weight * x[-1]) / np.sqrt(weight @ x[-1] ** 2)
    if g.shape[1] == 2:
        p = g[-1, 1] - min(g[-1, 1] - low, 1 - low - g[-1, 1]) * np.clip(steps[1], -1, 1)
        return [1 - p, p]
    return g[-1] - (g[-1].min() - low) * steps / max(1, np.abs(steps).max())


@settings(max_examples=25)
@given(
    arms=st.sampled_from([2, 2, 3, 12]),
    low=st.sampled_from([0, 0.05]),
    strength=st.sampled_from([0.25, 3]),
    seed=st.integers(0, 999),
)
def test_the_lean_follows_its_formula_and_respects_the_floor_on_both_sides(
    arms, low, strength, seed
):
    rng = np.random.default_rng([1, seed])
    units = units_of(30, low + (1 - arms * low) * rng.dirichlet(np.ones(arms), 30), seed)
    units.covariates[rng.random((30, 2)) < 0.15] = np.nan
    units.sites[rng.random(30) < 0.15] = NO_SITE
    protocol = protocol_with(arms, min_probability=low, balance=LEAN | {"strength": strength})
    chances, drawn = rule_for(protocol).draw(units)
    for i in range(1, 31):
        so_far = Units(*(column[:i] for column in units))
        expected = lean_by_formula(so_far, drawn[:i], low, strength)
        assert chances[i - 1] == pytest.approx(expected, abs=1e-9)
    assert min(chances.min(), (2 * units.designs - chances).min()) >= low - 1e-12
    assert chances.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("scale", "shift"), [(1e98, 0), (1e-100, 0), (1, 1.7e9), (1e-3, 1e6)])
def test_the_lean_does_not_depend_on_a_numbers_origin_or_unit(scale, shift):
    protocol, units = protocol_with(balance=LEAN), units_of(200, [0.5, 0.5])
    moved = units._replace(covariates=units.covariates * [scale, 1] + [shift, 0])
    first, second = (rule_for(protocol).draw(own)[0] for own in (units, moved))
    assert second == pytest.approx(first, abs=1e-6)


def test_the_lean_balances_around_unequal_shares_without_moving_anyones_chance():
    protocol, runs = protocol_with(balance=LEAN), 150
    units = units_of(60, [0.25, 0.75])
    features = np.column_stack([units.covariates[:, 0] - 50, units.sites[:, None] == range(3)])
    draws = np.random.default_rng(2).random((runs, 60))
    chances, arms = zip(
        *(rule_for(protocol).draw(units._replace(draws=d)) for d in draws), strict=True
    )
    leans = np.array(chances)[:, 1:, 1] - 0.75
    assert abs(leans.mean()) < 0.01 < leans.std()
    assert np.abs(leans.mean(axis=0)).max() < 0.03
    by_coin = 0.75 * 0.25 * (features**2).sum(axis=0)
    assert (np.mean(((np.array(arms) - 0.75) @ features) ** 2, axis=0) < 0.6 * by_coin).all()


def every_path(protocol, units):
    """Each sequence of arms with its chance, by trying a draw in every stretch of [0, 1)."""
    paths = [((), 1.0, rule_for(protocol))]
    for unit, design in zip(paths[0][2].encode(units), units.designs, strict=True):
        longer = []
        for arms, chance, rule in paths:
            chances = rule.chances(unit, design)
            slots = rule._slot_chances(unit) if hasattr(rule, "_slot_chances") else chances
            widths = np.roll(slots, -1)
            for width, end in zip(widths, widths.cumsum(), strict=True):
                if width > 1e-12:
                    arm, after = (
                        pick(chances, end - width / 2),
                        deepcopy(rule, {id(rule._balancing): rule._balancing}),
                    )
                    after.add(unit, design, end - width / 2, arm)
                    longer.append(((*arms, arm), chance * width, after))
        paths = longer
    found = Counter()
    for arms, chance, _ in paths:
        found[arms] += chance
    return found


def test_blocks_give_each_sequence_the_chance_that_a_list_of_blocks_would():
    balance = {"method": "blocks", "on": [], "block_sizes": [3, 6]}
    protocol = protocol_with(kind="fixed", ratio=[1, 2], balance=balance)
    expected = Counter()

    def extend(arms, chance):
        if len(arms) >= 8:
            expected[arms[:8]] += chance
            return
        for times in (1, 2):
            for block in (orders := set(permutations((0, 1, 1) * times))):
                extend(arms + block, chance / 2 / len(orders))

    extend((), 1.0)
    assert every_path(protocol, units_of(8, protocol.shares)) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["blocks", "minimization"])
@pytest.mark.parametrize("ratio", [(1, 2), (3, 1), (2, 1, 1)])
def test_every_unit_has_exactly_the_ratios_chance_overall(method, ratio):
    balance = {"method": method, "on": ["site", "w"], "cuts": {"w": [45]}}
    protocol = protocol_with(len(ratio), kind="fixed", ratio=ratio, balance=balance)
    paths = every_path(protocol, units_of(5, protocol.shares, sites=2))
    overall = sum(chance * np.eye(len(ratio))[list(arms)] for arms, chance in paths.items())
    assert overall == pytest.approx(np.tile(protocol.shares, (5, 1)))


def test_blocks_are_filled_within_each_stratum():
    balance = {"method": "blocks", "on": ["site", "w"], "cuts": {"w": [50]}, "block_sizes": [4]}
    protocol = protocol_with(3, kind="fixed", ratio=[2, 1, 1], balance=balance)
    units, strata = units_of(300, protocol.shares), defaultdict(list)
    units.covariates[::10, 0] = 50  # a cut starts the higher group
    for site, w, arm in zip(
        units.sites, units.covariates[:, 0], rule_for(protocol).draw(units)[1], strict=True
    ):
        strata[site, w >= 50].append(arm)
    for arms in strata.values():
        assert (np.sort(np.reshape(arms[: len(arms) // 4 * 4], (-1, 4))) == [0, 0, 1, 2]).all()


def test_minimization_favours_the_arm_that_leaves_the_least_weighted_variance():
    balance = {"method": "minimization", "on": ["level", "site"], "weights": {"site": 2.5}}
    protocol = protocol_with(3, kind="fixed", balance=balance)
    units = units_of(80, protocol.shares)
    chances, arms = rule_for(protocol).draw(units)
    for i in range(80):
        imbalance = np.zeros(3)
        for weight, levels in ((1, units.covariates[:, 1]), (2.5, units.sites)):
            counts = np.bincount(arms[:i][levels[:i] == levels[i]], minlength=3)
            imbalance += weight * (counts + np.eye(3)).var(axis=1)
        best = np.isclose(imbalance, imbalance.min())
        assert chances[i] == pytest.approx(0.1 + 0.7 * best / best.sum())


@given(st.lists(st.integers(0, 3), min_size=2, max_size=12).filter(any), st.floats(0, 0.999))
def test_a_coin_draws_many_as_it_draws_one_and_never_a_closed_arm(parts, draw):
    design = np.array(parts) / sum(parts)
    arm = Coin().draw(units_of(1, design)._replace(draws=np.array([draw])))[1][0]
    assert arm == pick(design.tolist(), draw)
    assert parts[arm]


@pytest.mark.parametrize(
    "design",
    [
        {"burn_in": 30, "refit_every": 20, "balance": LEAN},
        {"kind": "fixed", "ratio": [1, 2], "balance": {"method": "blocks", "block_sizes": [3, 6]}},
        {"kind": "fixed", "ratio": [1, 2], "balance": {"method": "minimization", "on": ["site"]}},
    ],
)
def test_a_rule_made_again_at_any_point_gives_the_same_chances_to_the_last_bit(design):
    protocol = protocol_with(**design)
    engine = enrol(protocol, 160, {50: {"open": "late"}, 100: {"close": "arm1"}})
    cohort, period = engine.cohort, engine.ledger.periods[-1]
    for start in (100, 101, 137):
        rows = np.arange(start, 160)
        known = cohort.designs[rows, 0], cohort.draws[rows, 0]
        chances, arms = Drawing(cohort).draw(engine.protocol, period, rows, 0, *known)
        assert np.array_equal(chances, cohort.probabilities[rows, 0])
        assert np.array_equal(arms, cohort.arms[rows, 0])
        assert not chances[:, 1].any()
