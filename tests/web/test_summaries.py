"""The numbers behind the charts, against the API's own."""

import numpy as np
import pytest

from gbar.inference.estimands import Question
from gbar.trials.access.authentication import authenticate
from gbar.trials.results.cut import Cut
from gbar.trials.results.estimation import take_cut
from gbar.trials.results.summaries import allocation, participants
from gbar.trials.results.summaries.growth import current, growth
from gbar.trials.results.summaries.memory import Memory
from gbar.trials.results.verdicts import Look
from gbar.web.boundaries import coming
from tests.support.databases import only_on
from tests.support.trials import ok


def cut_of(service, trial):
    return take_cut(service, authenticate(service, trial.key("statistician")))


def growth_of(service, trial):
    cut = cut_of(service, trial)
    return growth(cut, Question(), current(service, cut, Question())[0])


@only_on("sqlite")
def test_an_earlier_point_is_what_the_api_answered_at_that_size(running, service):
    trial, answered = running(0), {}
    for more in (50, 20, 30):
        trial.grow(more)
        result = trial.estimate()
        answered[result["n_analyzed"]] = result
    trial.grow(40)
    points = {point.n_analyzed: point for point in growth_of(service, trial).earlier}
    for size, result in answered.items():
        for name in ("estimate", "ci_low", "anytime_high"):
            assert getattr(points[size], name) == pytest.approx(result[name], rel=1e-9)


@only_on("sqlite")
def test_only_the_points_whose_data_changed_are_computed_again(running, service, monkeypatch):
    trial, sizes, analyse = running(90), [], Cut.estimate
    before = growth_of(service, trial).column("estimate")

    def counting(cut, *arguments):
        sizes.append(len(cut.analyzed))
        return analyse(cut, *arguments)

    monkeypatch.setattr(Cut, "estimate", counting)
    trial.grow(2, pending=2)
    latest = growth_of(service, trial).latest
    assert sizes == [] and latest.model_dump(mode="json") == trial.estimate()
    sizes.clear()
    trial.grow(1)
    growth_of(service, trial)
    assert sizes == [88]
    ok(trial.outcome("P0060", 50, reason="misread"))
    after = growth_of(service, trial).column("estimate")
    assert sizes == [88, 88, 70] and after[:-2] == before[:-2] and after[-2] != before[-2]


def test_memory_drops_what_was_used_longest_ago():
    memory, computed = Memory(2), []
    for key in "abacab":
        memory.get(key, lambda key=key: computed.append(key))
    assert computed == list("abcb")


@only_on("sqlite")
def test_the_design_charts_agree_with_the_trace(running, service):
    trial = running(155)
    profile = allocation.profile(cut_of(service, trial), "age", "85")
    steps = trial.trace(age=85, **profile.held)
    names = {"average": "average", "target": "target", "neyman": "neyman", "current": "probability"}
    for field, name in names.items():
        expected = np.array([step[name] for step in steps], dtype=float)
        np.testing.assert_allclose(getattr(profile.over_time, field), expected, rtol=1e-9)
    for index in (0, -1):
        last = trial.trace(age=profile.along.x[index], **profile.held)[-1]
        control, treated = profile.deviations[index]
        assert treated / (control + treated) == pytest.approx(last["neyman"])
        for field, name in names.items():
            assert getattr(profile.along, field)[index] == pytest.approx(last[name])
    assert profile.over_time.x[-1] == 155 and abs(steps[-1]["neyman"] - 0.5) > 0.01


@only_on("sqlite")
def test_balance_and_issued_probabilities_agree_with_the_exports(running, service):
    trial = running(100)
    cut, units, analysed = cut_of(service, trial), trial.export(), trial.export("analysis")
    age = participants.baseline(cut, cut.average_design())[0]
    ages, weighted = [], []
    for second, arm in enumerate(trial.protocol["arms"]):
        ages.append([float(row["age"]) for row in units if row["arm"] == arm])
        rows = [row for row in analysed if row["arm"] == arm]
        weights = [1 / abs(1 - second - float(row["average_design"])) for row in rows]
        weighted.append(np.average([float(row["age"]) for row in rows], weights=weights))
    spread = np.sqrt(np.mean([np.var(values, ddof=1) for values in ages]))
    assert age.difference == pytest.approx((np.mean(ages[1]) - np.mean(ages[0])) / spread)
    assert age.weighted_difference == pytest.approx((weighted[1] - weighted[0]) / spread)

    issued = allocation.issued(cut)[1]
    assert issued.mean[-1] == pytest.approx(np.mean([float(r["probability"]) for r in units[-10:]]))
    assert issued.share_treated[-1] == len(ages[1]) / 100


@only_on("sqlite")
def test_the_next_planned_boundary_is_the_one_that_a_look_there_gets(running, service):
    trial = running(48)  # the first look comes a little early, at 45 of 50
    first = Look(**ok(trial.post("/looks", "statistician")))
    later = coming(cut_of(service, trial).protocol, [first])
    assert [bound.clock for bound in later] == pytest.approx([100, 200])
    trial.grow(55)
    assert ok(trial.post("/looks", "statistician"))["boundary"] == pytest.approx(later[0].z)
