"""A connected project whose ids are alike or corrected, or whose protocol is amended."""

import pytest
from sqlalchemy import update

from gbar.storage.redcap import connections
from tests.edc.redcap.study import BASELINE, MAPPING
from tests.support.trials import ok


def correct(study, unit_id, **fields):
    ok(study.post("/correct", unit_id=unit_id, reason="a slip", **fields))


def amend(study, **covariates):
    ok(study.post("/trial/amend", "admin", changes={"covariates": covariates}, reason="wider"))


@pytest.mark.parametrize("spelling", ["\uff30001", "P001\u200b"])
def test_a_second_record_with_the_same_id_gets_no_arm_and_gives_no_outcome(study, spelling):
    study.deliver(study.admit("P001"), study.admit(spelling))
    study.follow_up(spelling, 3)
    assert "only in width or invisible" in study.reasons()[spelling]
    assert [unit["outcome_status"] for unit in study.units().values()] == ["pending"]
    assert study.written(spelling) == ""


def test_a_likely_twin_is_enrolled_with_a_warning_until_it_is_flagged(study):
    study.deliver(study.admit("007")), study.deliver(study.admit("7"))
    (warning,) = study.health()["warnings"]
    assert warning.startswith("Record '7' was enrolled")
    ok(study.post("/randomized-in-error", unit_id="7", reason="the same patient"))
    study.reconcile()
    assert study.health()["warnings"] == []


def test_a_refused_twin_is_enrolled_once_it_is_said_to_be_someone_else(new_study):
    study = new_study(refuse_similar_ids=True)
    study.redcap.add_field("someone_else", "baseline", field_type="yesno")
    ok(study.connect(distinct="someone_else"))
    study.deliver(study.admit("P001"))
    study.deliver(study.admit("p001"), study.admit("P-001", group="york"))
    details = {
        r["record"]: r["problems"][0]["detail"] for r in study.health("enroller")["attention"]
    }
    assert "very like 'P001'" in details["p001"]
    assert "at another site" in details["P-001"]
    assert list(study.units()) == ["P001"]

    study.amend_baseline("p001", someone_else=1)
    ok(
        study.post(
            "/enroll",
            unit_id="P-001",
            site="york",
            distinct=True,
            covariates=study.units()["P001"]["covariates"],
        )
    )
    study.reconcile()
    assert [study.written(name) for name in details] == [study.arm(name) for name in details]
    assert study.reasons() == {}


@pytest.mark.parametrize("is_written", [True, False])
@pytest.mark.parametrize("is_noticed_first", [True, False])
def test_a_renamed_record_gets_no_second_arm_and_follows_the_correction(
    study, is_written, is_noticed_first
):
    study.redcap.locked = set() if is_written else {"old"}
    study.deliver(study.admit("old"))
    person = study.redcap.records.pop("old")
    if is_noticed_first:
        study.reconcile()
    study.redcap.records["old"] = person
    study.redcap.rename("old", "new")
    study.amend_baseline("new"), study.reconcile()
    assert set(study.reasons()) == {"old", "new"}
    study.deliver(study.admit("other", age=30))
    assert list(study.units()) == ["old", "other"]

    correct(study, "old", new_unit_id="new")
    study.reconcile(), study.follow_up("new", 4)

    assert (study.written("new"), study.reasons()) == (study.arm("new"), {})
    assert [unit.get("outcome") for unit in study.units().values()] == [4, None]
    assert "old" not in study.redcap.records


def test_a_record_under_an_id_that_was_corrected_gets_nothing(study):
    study.redcap.locked = {"old"}
    study.deliver(study.admit("old"))
    correct(study, "old", new_unit_id="new")
    study.redcap.locked = set()
    study.reconcile(), study.follow_up("old", 4)
    assert "corrected in gbar" in study.reasons()["old"]
    assert (study.redcap.imported, study.health()["waiting_write_backs"]) == ([], 0)
    assert [unit["outcome_status"] for unit in study.units().values()] == ["pending"]


def test_a_moved_record_keeps_its_arm_and_agrees_once_the_site_is_corrected(study):
    study.deliver(study.admit("1"))
    study.deliver(study.admit("1", group="york"))
    assert "correct the unit's site" in study.reasons()["1"]
    correct(study, "1", site="york")
    study.reconcile()
    assert (study.reasons(), len(study.units()), len(study.redcap.imported)) == ({}, 1, 1)


def test_a_wider_range_and_a_new_level_are_followed_with_the_same_mapping(study):
    study.deliver(study.admit("1"))
    study.redcap.fields["smoking"]["select_choices_or_calculations"] += " | 3, <b>Vapes</b>"
    study.deliver(study.admit("young", age=16), study.admit("vaper", smoking=3))
    assert set(study.reasons()) == {"young", "vaper"}

    amend(study, age={"min": 16}, smoker={"levels": ["no", "yes", "vapes"]})
    study.deliver(study.admit("2"))

    assert (len(study.units()), study.reasons()) == (4, {})
    assert study.units()["vaper"]["covariates"]["smoker"] == "vapes"


def test_a_connection_as_the_first_release_stored_it_goes_on(study, http):
    def place(column, form, event=BASELINE, **rest):
        events = {"1": event}
        usual = {"instance": 1, "codes": {}, "decimal_comma": False, "calculated": False}
        field = column.partition("___")[0]
        return {"column": column, "field": field, "form": form, "events": events, **usual, **rest}

    codes = {name: MAPPING["covariates"][name]["codes"] for name in ("smoker", "asthma")}
    layout = {
        "project_id": str(study.redcap.project_id),
        "project_title": "Throat pain",
        "record_field": "record_id",
        "missing_codes": ["UNK", "-99"],
        "ready": place("baseline_complete", "baseline"),
        "only_if": [[place("consented", "screening"), "1"]],
        "covariates": {
            "age": place("age", "baseline"),
            "weight": place("weight", "baseline", decimal_comma=True),
            "smoker": place("smoking", "baseline", codes=codes["smoker"]),
            "asthma": place("history___1", "screening", codes=codes["asthma"]),
        },
        "site": place("redcap_data_access_group", ""),
        "arm": place(
            "allocation", "randomization", codes={"placebo": "placebo", "licorice": "licorice"}
        ),
        "outcome": place("pain", "follow_up", "week_1_arm_1", decimal_comma=True),
    }
    study.deliver(study.admit("1"))
    with http.app.state.service.database.writing() as connection:
        connection.execute(update(connections).values(layout=layout))
    assert study.check()["ok"]
    study.deliver(study.admit("2"), study.admit("1", age=60))
    assert (study.written("2"), study.units()["1"]["covariates"]["age"]) == (study.arm("2"), 60)
