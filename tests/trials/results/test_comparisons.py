"""Estimates, looks, summaries and archives of trials with several arms."""

import subprocess
import sys
import zipfile

import numpy as np
import pytest

from gbar.inference.estimands import Question
from gbar.inference.monitoring import alpha_spent
from gbar.method import METHOD
from gbar.storage import tables
from gbar.trials.access.authentication import authenticate
from gbar.trials.record.archive import verify_archive, write_archive
from gbar.trials.results.estimation import take_cut
from gbar.trials.results.summaries import allocation, committee, growth
from tests.support.databases import only_on
from tests.support.docs import blocks
from tests.support.trials import ok, refused
from tests.trials.platforms import ANY_DOSE, ARMS, EFFECTS, change_arms, treat
from tests.trials.support import members, trail

pytestmark = only_on("postgres")


def test_each_comparison_is_its_estimate_on_concurrent_units_made_wider(platform):
    answer = ok(platform.get("/comparisons"))
    counts = [(c["arm"], c["n_analyzed"], c["n_not_concurrent"]) for c in answer["comparisons"]]
    assert counts == [("low", 70, 40), ("high", 110, None), ("higher", 70, 40)]
    for one in answer["comparisons"]:
        assert platform.estimate(arm=one["arm"]).items() <= one.items()
        assert (one["versus"], one["n_enrolled"], one["method"]) == ("placebo", 110, METHOD)
        assert one["p_value"] <= one["adjusted_p_value"] <= 3.01 * one["p_value"]
        assert one["simultaneous_low"] < one["ci_low"] < one["ci_high"] < one["simultaneous_high"]
        assert abs(one["estimate"] - EFFECTS[one["arm"]]) < 3 * one["std_error"]
    assert platform.estimate(arm="higher", versus="low")["n_analyzed"] == 30
    assert platform.estimate(estimand="regime_mean", regime="top")["estimate"] == pytest.approx(
        platform.estimate(estimand="mean_treatment", arm="high")["estimate"]
    )


def test_an_estimate_says_which_arm_it_took_and_refuses_an_unknown_one(platform):
    unnamed = platform.estimate()
    assert (unnamed["arm"], "none was named" in unnamed["warnings"][-1]) == ("low", True)
    for query in ({"arm": "top"}, {"arm": "low", "versus": "top"}, {"contrast": "top"}):
        assert "got 'top'" in refused(platform.get("/estimate", **query), 422)
    assert "estimand" in refused(platform.get("/comparisons", estimand="mean_control"), 422)


def test_contrasts_are_the_family_and_one_with_no_data_is_unavailable(new_trial):
    trial = new_trial(arms=ARMS, analysis={"contrasts": [ANY_DOSE]})
    treat(trial, 30)
    ok(change_arms(trial, open="higher"))
    late = {"name": "late", "weights": {"high": -1, "higher": 1}}
    changes = {"analysis": {"contrasts": [ANY_DOSE, late]}}
    ok(trial.post("/trial/amend", "admin", changes=changes, reason="a new arm"))
    answer = ok(trial.get("/comparisons"))
    (found,), (lacking,) = answer["comparisons"], answer["unavailable"]
    assert found["estimate"] == trial.estimate(contrast="any dose")["estimate"]
    assert (lacking["contrast"], "at least 3" in lacking["reason"]) == ("late", True)


def test_each_comparison_spends_its_share_on_its_own_clock(platform):
    first, second, last = looks = ok(platform.get("/looks"))["looks"]
    assert [one["arm"] for one in first["unavailable"]] == ["higher"]
    fractions = [one["information_fraction"] for one in second["comparisons"]]
    assert fractions == pytest.approx([70 / 110, 80 / 110, 40 / 70])
    for one, fraction in zip(second["comparisons"], fractions, strict=True):
        allowed = alpha_spent("obrien_fleming", second["comparison_alpha"], fraction)
        assert one["alpha_spent"] == pytest.approx(allowed)
    low, high, _ = last["comparisons"]
    assert low["boundary"] == second["comparisons"][0]["boundary"]  # it was closed
    assert 0.05 / 3 < high["alpha_spent"] == last["comparison_alpha"] < 0.025
    assert (low["recommendation"], high["recommendation"]) == (
        "stop_at_planned_end",
        "stop_for_effect",
    )
    assert all(last[name] == high[name] for name in ("z", "boundary", "recommendation", "result"))
    assert [look["final"] for look in looks] == [False, False, True]


def test_a_new_trial_its_estimates_and_its_looks_name_the_method(platform):
    assert platform.estimate()["method"] == METHOD
    for action in ("trial_created", "look_taken"):
        assert trail(platform, "monitor", action=action)[0]["detail"]["method"] == METHOD
    assert trail(platform, action="method_changed") == []


@pytest.mark.parametrize("method", [METHOD - 1, METHOD])
def test_a_look_of_any_method_verifies_unless_a_boundary_is_forged(intrude, platform, method):
    intruder = intrude(platform)
    for row in intruder.rows(tables.looks):
        intruder.edit(tables.looks, row["entry"], method=method)
    intruder.reseal()
    assert intruder.problem() is None
    row["result"]["comparisons"][2]["boundary"] = 1.96
    intruder.edit(tables.looks, row["entry"], result=row["result"])
    intruder.reseal()
    assert intruder.problem().endswith("number 3): its result does not follow from history")


def test_the_summaries_cover_every_arm(platform, service):
    caller = authenticate(service, platform.key("statistician"))
    briefing, cut = committee.briefing(service, caller, 3), take_cut(service, caller)
    arms = np.array([reply["arm"] for reply in platform.replies])
    sizes = [int(np.sum(arms == arm)) for arm in EFFECTS]
    assert [flow.randomized for flow in briefing.flows.arms] == sizes
    assert [summary.count for summary in briefing.outcomes] == sizes
    assert [one.share_treated[-1] * 110 for one in briefing.issued] == pytest.approx(sizes)
    late, controls = (cut.cohort.covariates[40:, 0][arms[40:] == a] for a in ("higher", "placebo"))
    spread = np.sqrt((late.var(ddof=1) + controls.var(ddof=1)) / 2)
    expected = (late.mean() - controls.mean()) / spread
    assert briefing.baseline[0].differences[2] == pytest.approx(expected)

    shares = [allocation.profile(cut, "age", arm=arm).along.average for arm in range(4)]
    assert np.allclose(np.sum(shares, axis=0), 1) and not shares[1].any()
    question = Question(arm="higher")
    latest, _ = growth.current(service, cut, question)
    assert (latest.n_pending, latest.n_not_concurrent) == (0, 40)
    assert growth.growth(cut, question, latest).column("n_analyzed")[-3:] == [30, 50, 70]


def test_the_archive_verifies_by_gbar_and_by_its_own_script(platform, service, tmp_path):
    path = tmp_path / "platform.zip"
    write_archive(service, platform.id, path, "a tester")
    assert verify_archive(path).problem is None
    files = members(path)
    assert "average_design.higher" in files["average_design.csv"].splitlines()[0]
    assert files["estimates.json"].count("adjusted_p_value") == 3
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    (script,) = blocks(tmp_path / "README.md", "python")
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
