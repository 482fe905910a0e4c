"""Each kind of outcome reads, shows and scores its results."""

import subprocess
import sys
from typing import get_args

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines import KaplanMeierFitter

from gbar.errors import InvalidInput
from gbar.inference.kinds import METHODS
from gbar.protocol import Outcome, parse
from gbar.protocol.kinds import KINDS, EstimandName, KindName, Result
from tests.support.kinds import COUNT, ORDINAL, SURVIVAL

survival, ordinal, count = (Outcome(**fields) for fields in (SURVIVAL, ORDINAL, COUNT))


def test_every_kind_and_estimand_is_named_and_has_a_method():
    assert set(get_args(KindName)) == set(KINDS)
    assert set(get_args(EstimandName)) == {n for kind in KINDS.values() for n in kind.estimands}
    assert set(METHODS) == {name for name, kind in KINDS.items() if not kind.by_mean}
    for name, method in METHODS.items():
        assert {*method.of_one_arm, *method.of_two_arms} == set(KINDS[name].estimands)


def test_reading_a_protocol_does_not_load_numpy():
    code = "import sys, gbar.protocol; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"type": "time_to_event"}, "needs horizon_days"),
        (SURVIVAL | {"horizon_days": 0}, "horizon_days"),
        (SURVIVAL | {"follow_up_days": 30}, "takes no follow_up_days"),
        ({"type": "ordinal", "levels": ["dead"]}, "at least two levels"),
        ({"type": "ordinal", "levels": ["dead", "Dead"]}, "comes twice"),
        (ORDINAL | {"min": 0}, "takes no min"),
        (COUNT | {"horizon_days": 30}, "takes no horizon_days"),
        ({"type": "binary", "levels": ["a", "b"]}, "takes no levels"),
    ],
)
def test_settings_must_suit_the_kind(fields, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse(Outcome, fields)


@pytest.mark.parametrize(
    ("outcome", "report", "result"),
    [
        (survival, {"days": 120, "event": False}, (0, 120)),
        (survival, {"days": "0", "event": " Yes", "value": ""}, (1, 0)),
        (survival, {"days": 200, "event": 1.0}, (1, 200)),
        (ordinal, {"value": "Same "}, (2, None)),
        (Outcome(type="ordinal", levels=[6, 5, 4]), {"value": 6.0}, (0, None)),
        (count, {"value": "3", "exposure": "0,8"}, (3, 0.8)),
        (count, {"value": 0}, (0, 1)),
        (Outcome(type="binary"), {"value": "no"}, (0, None)),
    ],
)
def test_a_report_is_read_and_given_back(outcome, report, result):
    found = outcome.read(report, elapsed=199.5)
    assert found == result
    assert outcome.read(outcome.kind.report(found)) == found


@pytest.mark.parametrize(
    ("outcome", "report", "cause"),
    [
        (survival, {"days": -1, "event": True}, "days: .* before randomization"),
        (survival, {"days": 202, "event": True}, "days: .* in the future"),
        (survival, {"days": 20, "event": 2}, "event: .* recode"),
        (survival, {"days": 20}, "event: is required"),
        (survival, {"event": False}, "days: is required"),
        (survival, {"value": 20}, "value: does not apply .* 'event', 'days'"),
        (ordinal, {"value": "fine"}, "value: got 'fine'; allowed: 'dead'"),
        (ordinal, {"value": 2}, "value: got 2; allowed: 'dead'"),
        (count, {"value": 2.5}, "whole number"),
        (count, {"value": -1}, "whole number"),
        (count, {"value": 1, "exposure": 0}, "exposure: .* more than 0"),
        (Outcome(type="continuous"), {"value": 1, "exposure": 2}, "exposure: does not apply"),
    ],
)
def test_a_bad_report_names_its_cause(outcome, report, cause):
    with pytest.raises(InvalidInput, match=cause):
        outcome.read(report, elapsed=200)


def test_a_column_coded_1_and_2_is_refused_whole():
    survival.kind.check_column([0, "1", "yes", None])
    with pytest.raises(InvalidInput, match="code 2"):
        survival.kind.check_column(["1", "1", "2.0"])


results = st.builds(Result, st.sampled_from([0.0, 1.0]), st.integers(0, 5))


@given(results, results)
def test_only_follow_up_that_grows_is_no_correction(old, new):
    grows = not old.value and new.extent >= old.extent
    assert (survival.kind.correction(old, new) is None) == (grows or old == new)
    assert (count.kind.correction(old, new) is None) == (old == new)


def test_no_unit_is_analysed_sooner_for_having_news():
    elapsed, days = np.array([100, 100, 20, 20.0]), np.array([90, np.nan, 15, np.nan])

    def analysed(outcome, final=False):
        return outcome.analysed(elapsed, days, days > 0, final)[0].tolist()

    lagged = Outcome(**SURVIVAL, reporting_lag_days=30)
    assert analysed(lagged) == [True, True, False, False] and all(analysed(lagged, final=True))
    assert analysed(Outcome(**COUNT, follow_up_days=30)) == [True, True, False, False]
    assert analysed(count) == [True, False, True, False]


def test_the_cut_stays_at_the_last_date_on_record():
    elapsed, days = np.array([500, 300, 250.0]), np.array([100, 60, np.nan])
    for later in (0, 1000):
        reach = survival.kind.reach(elapsed + later, days, final=False)
        assert reach == pytest.approx([260, 60, 10], abs=1e-5) and reach[1] >= 60


def test_survival_scores_are_the_jackknife_s_pseudo_values():
    rng = np.random.default_rng(1)
    time, loss = rng.exponential(600, 400).round(), rng.exponential(1500, 400).round()
    days, event = np.minimum(time, loss), time <= loss
    days[-1], event[-1] = 400, False

    def curve(rows):
        return KaplanMeierFitter().fit(days[rows], event[rows]).predict(365)

    scores = survival.kind.scores(event * 1.0, days, np.zeros(400, dtype=int))
    whole = curve(slice(None))
    for unit in range(12):
        pseudo = 400 * whole - 399 * curve(np.arange(400) != unit)
        assert scores[unit] == pytest.approx(pseudo, abs=0.01)


def test_early_deaths_alone_are_not_scored():
    event, days = np.tile([1.0, 0], 30), np.tile([40, 91.0], 30)
    event[40:], days[40:] = np.tile([1, np.nan], 10), np.tile([9, np.nan], 10)
    scores = survival.kind.scores(event, days, np.arange(60) // 2 % 2)
    assert scores[:40] == pytest.approx(1 - event[:40]) and np.isnan(scores[40:]).all()
