"""Checking, making and ending a connection, and who may see it."""

import json

import pytest

from gbar.edc.redcap import health
from gbar.edc.redcap.api import check_url
from gbar.errors import InvalidInput
from tests.edc.redcap.study import BASELINE, DAY_1, MAPPING, WEEK_1, Study, example_project
from tests.support.trials import ok, refused

CODED = {"A": "placebo", "B": "licorice"}


def covariates(**changes):
    return {"covariates": {k: v for k, v in (MAPPING["covariates"] | changes).items() if v}}


def test_a_check_changes_nothing_and_warns_of_what_connecting_would_do(new_study):
    study = new_study({"groups": ["leeds", "york", "hull"]})
    study.admit("1")
    report = study.check(**covariates(smoker={"field": "smoking", "codes": {"0": "no"}}))
    warnings = " ".join(report["warnings"])
    assert report["ok"]
    assert "1 are complete and not enrolled" in warnings
    assert "'smoking' is '1', '2' cannot be used" in warnings
    assert "'hull' is no site" in warnings
    assert (study.redcap.imported, study.units()) == ([], {})
    refused(study.get("/redcap", "admin"), 404)


def test_a_check_names_what_is_wrong_with_a_mapping(new_study):
    study = new_study()
    for mapping, expected in [
        ({"form": "basline"}, "form: got 'basline'; allowed: 'screening', 'baseline'"),
        ({"events": [DAY_1]}, "allowed: 'baseline_arm_1'"),
        ({"outcome": "pain"}, "the form 'follow_up' is at 'day_1_arm_1', 'week_1_arm_1'"),
        ({"outcome": "weight"}, "outcome: is a covariate too"),
        ({"site": None}, "site: the protocol lists sites"),
        ({"only_if": {"consented": "yes"}}, "only_if.consented: got 'yes'; allowed: '0', '1'"),
        (covariates(age=None), "covariates.age: is in the protocol, and has no field"),
        (covariates(bmi="weight"), "covariates.bmi: is not in the protocol"),
        (covariates(age="years"), "has no field 'years'"),
        (covariates(asthma="history"), "name one of its boxes, as in 'history___1'"),
        (covariates(smoker="smoking"), "say in `codes` what '0', '1', '2' stand for"),
        (covariates(smoker={"field": "smoking", "codes": {"0": "never"}}), "codes: got 'never'"),
        ({"arm": "age"}, "arm: 'age' must be a radio"),
        ({"arm": "record_id"}, "holds other data"),
        ({"arm": "smoking"}, "'smoking' has no code for 'placebo', 'licorice'. Add a choice"),
        ({"arm": {"field": "allocation", "codes": {"A": "placebo"}}}, "no code for 'licorice'"),
        ({"arm": {"field": "allocation", "codes": CODED | {"C": "placebo"}}}, "one code for each"),
        ({"arm": {"field": "smoking", "codes": CODED}}, "'A' is no code of 'smoking'"),
    ]:
        assert expected in " ".join(study.check(**mapping)["failures"])
    assert "failed its check. arm:" in refused(study.connect(arm="age"), 422)
    refused(study.get("/redcap", "admin"), 404)


def test_arm_codes_that_contradict_redcaps_labels_and_a_coded_blind_are_refused(new_study):
    arm = {"field": "allocation", "codes": {"1": "licorice", "2": "placebo"}}
    for disclosure, expected in {"open": "labels it 'Placebo'", "blinded": "writes a code"}.items():
        study = new_study(disclosure=disclosure)
        study.redcap.fields["allocation"] |= {
            "field_type": "dropdown",
            "select_choices_or_calculations": "1, Placebo | 2, Licorice",
        }
        assert expected in refused(study.connect(arm=arm), 422)


@pytest.mark.parametrize("has_instance", [False, True])
def test_an_arm_on_a_repeating_form_is_found_without_the_right_to_list_them(
    new_study, has_instance
):
    study = new_study({"repeating": [(BASELINE, "randomization")]})
    assert "does not repeat" in study.check()["failures"][0]
    study.redcap.denied = {"repeatingFormsEvents"}
    assert "Project Design" in " ".join(ok(study.connect())["warnings"])  # no record shows it yet

    notice = study.admit("1")
    if has_instance:
        study.redcap.save("1", "randomization", BASELINE, instance=1, status=0)
    study.deliver(notice)

    assert "does not repeat" in study.check()["failures"][0]
    assert "on a form that repeats" in study.reasons()["1"]
    assert study.units() == {}


def test_another_form_may_repeat_without_the_right_to_list_them(new_study):
    study = new_study({"repeating": [(WEEK_1, "follow_up")]})
    study.redcap.denied = {"repeatingFormsEvents"}
    ok(study.connect())
    study.deliver(study.admit("1"))
    study.follow_up("1", 3, instance=1)
    assert (study.written("1"), study.units()["1"]["outcome"]) == (study.arm("1"), 3)
    assert study.check()["ok"]


def test_a_check_finds_missing_rights_and_a_wrong_address(new_study):
    study = new_study()
    study.admit("1")

    def failures(**changes):
        return ok(study.post("/redcap/check", "admin", **study.candidate() | changes))["failures"][
            0
        ]

    assert "403: You do not have permissions" in failures(token="0" * 32)
    assert "ending in /api/" in failures(url=study.redcap.url + "index.php")
    study.redcap.denied = {"dag"}
    assert study.check()["ok"]
    study.redcap.denied = {"import"}
    assert "cannot import" in failures()
    study.redcap.denied, study.redcap.deidentified = set(), True
    assert "leaves out 'allocation'" in failures()
    study.redcap.stop()
    assert "cannot be reached" in failures()


@pytest.mark.parametrize(
    "url",
    [
        *("http://redcap.example.org/api/", "http://127.0.0.1.example.org/api/", "", "https://"),
        *("redcap.example.org", "ftp://example.org/", "https://a:secret@example.org/api/"),
        *("https://example.org/api/?token=secret", "https://example.org:99999/", "https://a..b/"),
        *("https://xn--/", "https://a\0b/"),
    ],
)
def test_an_unsafe_address_is_refused_and_not_quoted(url):
    with pytest.raises(InvalidInput, match=r"^url: ") as refusal:
        check_url(url)
    assert "secret" not in str(refusal.value)


def test_https_and_loopback_addresses_are_accepted():
    assert check_url(" https://redcap.example.org ") == "https://redcap.example.org/api/"
    assert check_url("http://[::1]:8080/redcap/api/") == "http://[::1]:8080/redcap/api/"


def test_a_malformed_secret_is_refused_and_not_quoted(study):
    for name in ("token", "trigger_secret"):
        for value in ("hush hush", ["hush hush"], {"a": "hush"}):
            detail = refused(study.post("/redcap/connect", "admin", **{name: value}), 422)
            assert detail.startswith(name)
            assert "hush" not in detail


def test_the_stored_token_goes_to_no_new_address(study):
    with example_project() as other:
        for path in ("/redcap/check", "/redcap/connect"):
            assert "token: is required" in refused(study.post(path, "admin", url=other.url), 422)
        assert other.calls == []


def test_changes_are_audited_without_secrets_and_keep_what_they_leave_out(study):
    secrets = [study.redcap.token, study.secret, "A" * 32]
    study.redcap.token = "A" * 32
    replies = [ok(study.post("/redcap/connect", "admin", token="A" * 32, reason="staff left"))]
    study.deliver(study.admit("1"))
    replies.append(study.health())
    assert study.post("/redcap/disconnect", "admin").status_code == 204
    refused(study.trigger(study.admit("2")), 403)
    entries = study.audit("edc_changed", "monitor")
    made, changed, ended = (entry["detail"] for entry in entries)
    assert (made["old"], ended["new"], changed["old"]) == (None, None, changed["new"])
    assert (changed["new_token"], changed["new_trigger_secret"]) == (True, False)
    assert study.written("1") == study.arm("1")
    assert not any(secret in json.dumps([entries, replies]) for secret in secrets)


def test_a_new_mapping_corrects_nothing(study):
    study.deliver(study.admit("1"))
    study.follow_up("1", 3), study.follow_up("1", 8, DAY_1)
    ok(study.connect(outcome={"field": "pain", "events": [DAY_1]}))
    study.drain()
    assert study.units()["1"]["outcome"] == 3
    assert "'pain' differs" in study.reasons()["1"]


def test_a_trial_keeps_to_one_project_and_a_field_to_one_trial(study, http):
    study.deliver(study.admit("1"))
    assert "writes to that field already" in refused(Study(http, study.redcap).connect(), 422)
    study.redcap.project_id += 1
    assert "disconnect first" in refused(study.connect(), 422)
    study.reconcile()
    assert "another project" in study.health()["error"]


def test_each_role_sees_its_own_part(study, monkeypatch):
    study.deliver(study.admit("1", age=17), study.admit("2", age=16, group="york"))
    for path in ("/redcap/check", "/redcap/connect", "/redcap/disconnect"):
        refused(study.post(path, "enroller"), 403)
    refused(study.get("/redcap", "pharmacy"), 403)
    refused(study.post("/redcap/reconcile", "pharmacy"), 403)
    study.keys["york"] = study.issue_key("enroller", site="York")["key"]
    (record,) = study.health("york")["attention"]
    assert "got '16'" in record["problems"][0]["detail"]
    monkeypatch.setattr(health, "PAGE_SIZE", 1)
    first = study.health("monitor")
    second = ok(study.get("/redcap", "monitor", after=first["next_after"]))
    assert (first["attention_total"], second["next_after"]) == (2, None)
    assert second["attention"][0]["problems"][0] == record["problems"][0] | {"detail": None}
