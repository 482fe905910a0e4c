"""What a saved record leads to."""

import json

import pytest

from tests.edc.redcap.study import BASELINE, DAY_1, EVENTS, MAPPING, PROTOCOL, WEEK_1
from tests.support.trials import ok


def test_a_complete_record_is_enrolled_in_the_protocols_terms_and_gets_its_arm(study):
    study.deliver(study.admit("007", group="york", asthma=1, smoking=2, weight="71,5"))
    study.deliver(study.admit("7", weight="UNK"))
    units = study.units()
    assert units["007"]["site"] == "york"
    assert units["007"]["covariates"] == {
        "age": 54,
        "weight": 71.5,
        "smoker": "yes",
        "asthma": "yes",
    }
    assert units["7"]["covariates"] == {"age": 54, "smoker": "no", "asthma": "no"}
    assert [study.written(name) for name in units] == [study.arm(name) for name in units]
    assert study.reasons() == {}
    assert not any("surname" in call.values() for call in study.redcap.calls)


def test_partial_and_repeated_saves_are_harmless(study):
    for status in (0, 1):
        study.deliver(study.admit("1", status=status, age=45))
    study.deliver(study.admit("2", consented=0))
    assert (study.units(), study.reasons()) == ({}, {})
    notice = study.admit("1")
    study.deliver(notice, notice)
    study.deliver(notice)
    study.amend_baseline("1", status=0, age="")
    assert len(study.audit("unit_enrolled")) == len(study.redcap.imported) == 1
    assert (study.units()["1"]["covariates"]["age"], study.reasons()) == (54, {})


def test_a_record_that_cannot_be_enrolled_is_shown_with_the_reason_until_it_is_mended(study):
    cases = {
        "'age' is required, and has no value": {"age": ""},
        "'age' is required, and holds a missing-data code": {"age": "-99"},
        "'age' holds a value that the protocol does not allow": {"age": 17},
        "'smoking' holds a value": {"smoking": 9},
        "'consented' has no value": {"consented": ""},
        "'redcap_data_access_group' is required": {"group": None},
        "'redcap_data_access_group' holds a value": {"group": "hull"},
    }
    study.deliver(*(study.admit(str(n), **values) for n, values in enumerate(cases.values())))
    reasons = study.reasons()
    for number, reason in enumerate(cases):
        assert f"not_enrolled: {reason}" in reasons[str(number)]
    assert study.units() == {}
    study.deliver(*(study.admit(name) for name in reasons))
    assert (len(study.units()), study.reasons()) == (len(cases), {})


def test_a_checkbox_counts_only_on_a_complete_form_and_without_a_missing_code(study):
    study.admit("1"), study.admit("2")
    study.redcap.save("1", "screening", BASELINE, status=0)
    study.redcap.save("2", "screening", BASELINE, history____99=1)
    study.reconcile()
    assert "'screening' is not complete" in study.reasons()["1"]
    assert "missing-data code" in study.reasons()["2"]


def test_a_record_with_an_arm_an_outcome_or_an_unusable_id_is_not_randomized(study):
    for name in ("has arm", "has outcome", "padded ", "x" * 200):
        study.admit(name)
    study.redcap.save("has arm", "randomization", BASELINE, allocation="placebo")
    study.redcap.save("has outcome", "follow_up", WEEK_1, pain=3)
    study.reconcile()
    reasons = study.reasons()
    assert "filled in already" in reasons["has arm"]
    assert "randomization must come first" in reasons["has outcome"]
    assert "cannot be used" in reasons["padded "]
    assert "cannot be used" in reasons["x" * 200]
    assert study.units() == {}


@pytest.mark.parametrize(
    "calculation",
    [{"field_type": "calc"}, {"field_annotation": "@HIDDEN @CALCTEXT(if([age]>50, 0, 1))"}],
)
def test_a_default_calculation_or_a_reopened_checkbox_form_changes_nothing(new_study, calculation):
    optional = [covariate | {"required": False} for covariate in PROTOCOL["covariates"]]
    study = new_study(covariates=optional)
    study.redcap.fields["pain"] |= calculation
    ok(study.connect())
    study.redcap.save("1", "follow_up", WEEK_1, status=0, pain=0)
    study.deliver(study.admit("1", asthma=1))
    study.deliver(study.redcap.save("1", "screening", BASELINE, status=0))
    unit = study.units()["1"]
    assert (unit["covariates"]["asthma"], unit["outcome_status"]) == ("yes", "pending")
    study.follow_up("1", 0)
    assert study.units()["1"]["outcome"] == 0


def test_words_and_codes_for_no_value_mean_what_they_do_in_a_file(study):
    study.deliver(study.admit("1", weight="n/a"), study.admit("2", weight="-99,0"))
    study.follow_up("1", "NA"), study.follow_up("2", "unk")
    units = study.units().values()
    assert ["weight" in unit["covariates"] for unit in units] == [False, False]
    assert [unit["outcome_status"] for unit in units] == ["pending", "missing"]


def test_an_outcome_is_read_from_its_own_event_once_complete_and_a_change_is_a_correction(study):
    study.deliver(study.admit("1"))
    study.follow_up("1", 9, DAY_1)
    study.follow_up("1", 8, status=0)
    assert study.units()["1"]["outcome_status"] == "pending"
    for pain in ("2,5", "2,50", "-99", 4):
        study.follow_up("1", pain)
    assert [entry["detail"] for entry in study.audit("outcome_recorded")] == [{"new": 2.5}]
    corrections = study.audit("outcome_corrected")
    assert [c["detail"] for c in corrections] == [
        {"old": 2.5, "new": None},
        {"old": None, "new": 4},
    ]
    assert corrections[0]["reason"] == "Changed in REDCap"
    assert corrections[0]["actor"].startswith("REDCap")


@pytest.mark.parametrize(("pain", "reason"), [("", "was cleared"), ("77,25", "does not allow")])
def test_an_unusable_outcome_is_reported_without_its_value_and_changes_nothing(study, pain, reason):
    study.deliver(study.admit("1"))
    study.follow_up("1", 3)
    study.follow_up("1", pain)
    assert reason in study.reasons()["1"]
    assert "77" not in json.dumps(study.health("enroller")["attention"])
    assert study.units()["1"]["outcome"] == 3


def test_a_changed_covariate_is_corrected_and_the_assignment_stands(study):
    study.deliver(study.admit("1", weight=70))
    before = study.units()["1"]
    study.amend_baseline("1", age=45, weight="")
    after = study.units()["1"]
    assert after["covariates"] == {"age": 45, "smoker": "no", "asthma": "no"}
    assert after["covariates_as_randomized"] == before["covariates"]
    assert after["assignments"] == before["assignments"]
    assert len(study.audit("covariates_corrected")) == 1


def test_a_correction_made_in_gbar_is_reported_and_never_undone(study):
    study.deliver(study.admit("1"))
    study.follow_up("1", 3)
    ok(study.outcome("1", 5, reason="source check"))
    ok(study.post("/correct", unit_id="1", covariates={"age": 60}, reason="source check"))
    study.reconcile(), study.reconcile()
    unit = study.units()["1"]
    assert (unit["outcome"], unit["covariates"]["age"]) == (5, 60)
    assert "'age' differs" in study.reasons()["1"]
    assert "'pain' differs" in study.reasons()["1"]
    study.follow_up("1", 5), study.amend_baseline("1", age=60)
    assert study.reasons() == {}


def test_an_edited_arm_is_reported_and_a_cleared_one_is_written_again(study):
    study.deliver(study.admit("1"))
    other = {"placebo": "licorice", "licorice": "placebo"}[study.arm("1")]
    study.deliver(study.redcap.save("1", "randomization", BASELINE, allocation=other))
    assert "does not hold what gbar assigned" in study.reasons()["1"]
    assert study.written("1") == other
    study.deliver(study.redcap.save("1", "randomization", BASELINE, allocation=""))
    assert (study.written("1"), study.reasons()) == (study.arm("1"), {})


def test_a_moved_ineligible_renamed_or_deleted_record_is_reported(study):
    study.deliver(*(study.admit(name) for name in ("moved", "ineligible", "old", "deleted")))
    study.admit("moved", group="york"), study.admit("ineligible", consented=0)
    study.redcap.records["new"] = study.redcap.records.pop("old")
    study.redcap.group_of["new"] = "leeds"
    del study.redcap.records["deleted"]
    study.reconcile()
    reasons = study.reasons()
    assert "another site" in reasons["moved"]
    assert "no longer meets" in reasons["ineligible"]
    assert "no such record" in reasons["old"]
    assert "under another id" in reasons["new"]
    for name in ("ineligible", "deleted"):
        ok(study.post("/randomized-in-error", unit_id=name, reason="a mistake"))
    study.reconcile()
    assert set(study.reasons()) == {"moved", "old", "new"}
    assert len(study.units()) == 4


def test_another_person_under_a_units_id_does_not_get_its_arm(study):
    study.deliver(study.admit("reused"))
    del study.redcap.records["reused"]
    for name in ("same", "other"):
        ok(study.enroll(name, "leeds", age=54, smoker="no", asthma="no"))
    study.deliver(study.admit("reused", age=30), study.admit("other", age=30), study.admit("same"))
    assert study.written("same") == study.arm("same")
    assert study.written("reused") == study.written("other") == ""
    assert set(study.reasons()) == {"reused", "other"}
    assert study.audit("covariates_corrected") == []


def test_a_blinded_trial_sends_redcap_the_code_and_no_arm(new_study):
    study = new_study(disclosure="blinded")
    ok(study.connect())
    study.deliver(study.admit("1"))
    assert study.written("1") == study.units()["1"]["assignments"][0]["code"]
    assert study.arm("1") not in json.dumps(study.redcap.calls)


def test_a_paused_trial_enrols_the_waiting_records_when_it_resumes(study, clock):
    study.deliver(study.admit("1"))
    ok(study.post("/trial/pause", "admin"))
    study.deliver(study.admit("2"))
    study.follow_up("1", 3)
    assert study.reasons() == {"2": "not_enrolled: The trial is paused."}
    assert study.units()["1"]["outcome"] == 3
    ok(study.post("/trial/resume", "admin"))
    clock.advance(minutes=1), study.drain()
    assert (study.written("2"), study.reasons()) == (study.arm("2"), {})


def test_a_closed_trial_takes_outcomes_and_a_locked_one_only_reports(study, clock):
    study.deliver(study.admit("1"), study.admit("2"))
    ok(study.post("/trial/close", "admin"))
    study.deliver(study.admit("3"))
    study.follow_up("1", 3)
    assert study.reasons() == {"3": "not_enrolled: The trial is closed."}
    ok(study.post("/trial/lock", "admin"))
    study.follow_up("1", 4), study.follow_up("2", 4), study.amend_baseline("2", age=20)
    assert [study.reasons()[name].count("the trial is locked") for name in "12"] == [1, 2]
    assert [unit.get("outcome") for unit in study.units().values()] == [3, None]
    study.reconcile()
    study.redcap.calls.clear()
    clock.advance(days=1), study.drain()
    assert study.redcap.calls == []


def test_a_classic_project_with_a_coded_arm_and_a_repeating_outcome_form(new_study):
    study = new_study({"events": None, "repeating": [("", "follow_up")]})
    study.redcap.fields["allocation"] |= {
        "field_type": "radio",
        "select_choices_or_calculations": "1, Placebo | 2, Licorice",
    }
    codes = {"1": "placebo", "2": "licorice"}
    arm, outcome = {"field": "allocation", "codes": codes}, {"field": "pain", "instance": 2}
    ok(study.connect(arm=arm, outcome=outcome))
    study.deliver(study.admit("1", ""))
    for instance, pain in {1: 9, 2: 4, 3: 1}.items():
        study.follow_up("1", pain, "", instance=instance)
    assert codes[study.written("1", "")] == study.arm("1")
    assert study.units()["1"]["outcome"] == 4


def test_each_record_stays_in_its_own_arm_of_the_project(new_study):
    second = {event.replace("arm_1", "arm_2"): forms for event, forms in EVENTS.items()}
    study = new_study({"events": EVENTS | second})
    ok(study.connect(outcome=MAPPING["outcome"] | {"events": [WEEK_1, "week_1_arm_2"]}))
    study.admit("both")
    study.deliver(study.admit("1", "baseline_arm_2"), study.admit("both", "baseline_arm_2"))
    study.follow_up("1", 6, "week_1_arm_2")
    assert study.redcap.imported == [("1", "baseline_arm_2", "allocation", study.arm("1"))]
    assert study.units()["1"]["outcome"] == 6
    assert "more than one" in study.reasons()["both"]
