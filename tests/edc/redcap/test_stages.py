"""A connected trial with a second randomization."""

import json

import pytest
from typer.testing import CliRunner

from gbar.cli import app
from tests.edc.redcap.study import BASELINE, DAY_1, EVENTS, EXAMPLES, WEEK_1
from tests.support.docs import blocks
from tests.support.trials import ok

STAGE = {
    "arms": ["stay", "switch"],
    "covariates": [{"name": "early_pain", "type": "number"}],
    "randomize_if": [{"covariate": "early_pain", "at_least": 4}],
}
LATER = json.loads(blocks("docs/redcap.md", "json")[1])["later_stages"][0]
DESIGN = {"events": EVENTS | {DAY_1: ["follow_up", "randomization"]}}


@pytest.fixture
def staged(new_study):
    def make(**fields):
        study = new_study(DESIGN, later_stages=[STAGE], **fields)
        ok(study.connect(later_stages=[LATER]))
        study.deliver(study.admit("1"), study.admit("2"))
        return study

    return make


def second(study, record):
    return study.units()[record]["assignments"][1]


@pytest.mark.parametrize(("disclosure", "shown"), [("open", "arm"), ("blinded", "code")])
def test_each_stage_is_randomized_once_and_written_to_its_own_place(staged, disclosure, shown):
    study = staged(disclosure=disclosure)
    study.follow_up("1", 7, DAY_1, status=0)
    assert study.audit("unit_advanced") == []
    study.follow_up("1", 7, DAY_1), study.follow_up("1", 7, DAY_1)
    study.redcap.save("2", "follow_up", DAY_1, pain=1)  # with no trigger
    study.reconcile(), study.follow_up("1", 2)

    unit = study.units()["1"]
    assert [study.written("1", e) for e in (BASELINE, DAY_1)] == [
        a[shown] for a in unit["assignments"]
    ]
    assert (study.written("2", DAY_1), second(study, "2")["randomized"]) == (
        "not randomized",
        False,
    )
    assert (unit["outcome"], len(study.redcap.imported), study.reasons()) == (2, 4, {})


def test_a_later_covariate_is_corrected_and_cleared_arms_are_written_again(staged):
    study = staged()
    study.follow_up("1", 7, DAY_1)
    before = second(study, "1")
    study.follow_up("1", 2, DAY_1)
    assert (study.units()["1"]["covariates"]["early_pain"], second(study, "1")) == (2, before)
    for event in (BASELINE, DAY_1):
        study.redcap.save("1", "randomization", event, allocation="")
    study.reconcile()
    assert (study.written("1"), study.written("1", DAY_1)) == (study.arm("1"), before["arm"])
    assert study.reasons() == {}


def test_a_record_that_cannot_go_on_is_listed_and_not_randomized(staged):
    study = staged()
    study.deliver(study.admit("3"), study.admit("4"))
    study.redcap.save("1", "randomization", DAY_1, allocation="stay")
    study.redcap.save("2", "follow_up", WEEK_1, pain=3)
    study.redcap.save("3", "randomization", BASELINE, allocation="edited")
    study.admit("5")
    for record in "12345":
        study.redcap.save(record, "follow_up", DAY_1, pain="" if record == "4" else 7)
    study.reconcile()
    causes = ["filled in already", "outcome is known", "stage before", "no value", "later stage's"]
    reasons = study.reasons()
    assert [cause in reasons[r] for r, cause in zip("12345", causes, strict=True)] == [True] * 5
    assert "At stage 2:" in reasons["4"]
    assert (study.audit("unit_advanced"), len(study.units())) == ([], 4)


def test_a_pause_holds_a_stage_back_and_a_closed_trial_does_not(staged, clock):
    study = staged()
    ok(study.post("/trial/pause", "admin"))
    study.follow_up("1", 7, DAY_1)
    assert "paused" in study.reasons()["1"]
    ok(study.post("/trial/close", "admin"))
    clock.advance(minutes=1), study.drain()
    assert (study.written("1", DAY_1), study.reasons()) == (second(study, "1")["arm"], {})


def test_a_check_covers_each_stage(new_study):
    study = new_study(DESIGN, later_stages=[STAGE])
    assert "Stage 2's arm goes to" in " ".join(study.check(later_stages=[LATER])["passed"])
    assert "the protocol has 1, and the mapping has 0" in study.check()["failures"][0]
    for change, expected in [
        ({"events": []}, "later_stages.0.form: `events` must name one"),
        ({"covariates": {}}, "later_stages.0.covariates.early_pain: is in the protocol"),
        ({"arm": {"field": "allocation", "events": [BASELINE]}}, "share their `arm`"),
        ({"not_randomized": "stay"}, "stands for no arm"),
        (
            {"covariates": {"early_pain": {"field": "pain", "events": [WEEK_1]}}},
            "outcome: is a covariate too",
        ),
    ]:
        assert expected in " ".join(study.check(later_stages=[LATER | change])["failures"])


def test_a_draft_with_a_later_stage_connects_and_randomizes_twice(new_study, tmp_path):
    arguments = (
        "--trial t --covariates age,pain --arm-field allocation --outcome pain --outcome-event "
        f"{WEEK_1} --event {BASELINE} --later-stage follow_up@{DAY_1}=allocation --later-arms a,b"
    )
    command = ["redcap", "draft", str(EXAMPLES / "dictionary.csv"), "--out", str(tmp_path)]
    result = CliRunner().invoke(app, [*command, *arguments.split()])
    assert result.exit_code == 0, (result.output, result.exception)
    protocol, mapping = (
        json.loads((tmp_path / f"{n}.json").read_text()) for n in ("protocol", "mapping")
    )
    del protocol["id"], protocol["design"]

    study = new_study(DESIGN, **protocol, sites=[])
    ok(study.connect(**mapping))
    study.deliver(study.admit("1"))
    study.follow_up("1", 7, DAY_1)

    assert study.units()["1"]["covariates"] == {"age": 54, "pain": 7}
    assert study.written("1", DAY_1) == second(study, "1")["arm"] in ("a", "b")
