"""OpenClinica's ODM: internal keys, removed data, and a ClinicalData for each site."""

import re
from pathlib import Path

import pytest

from tests.edc.batches.uploads import counts, faults, head, upload
from tests.support.trials import ok

FILE = (Path(__file__).parent / "openclinica.xml").read_text()
BOTH = FILE.replace('"removed"', '"signed"')
SITES = ["leeds", "york"]


def units(trial):
    return [(unit["unit_id"], unit["site"]) for unit in trial.export()]


@pytest.mark.parametrize("unit_id", ["41", "SS_41"])
def test_a_unit_on_record_under_the_staffs_id_or_the_key_is_found(trial, unit_id):
    ok(trial.enroll(unit_id, age=54))
    before = head(trial)
    assert counts(upload(trial, "enrolments", FILE)) == {"unchanged": 1, "skipped": 1}
    assert head(trial) == before
    ok(upload(trial, "outcomes", FILE, column="outcome=age"))
    assert [(u["unit_id"], u["outcome"]) for u in trial.export()] == [(unit_id, "54.0")]


def test_a_subject_on_record_under_both_is_named(trial):
    ok(trial.enroll("41", age=54)), ok(trial.enroll("SS_41", age=54))
    assert "both as '41'" in " ".join(ok(upload(trial, "enrolments", FILE))["warnings"])


@pytest.mark.parametrize("status", ["removed", "auto-removed"])
def test_a_removed_subject_is_skipped_with_a_warning(new_trial, status):
    trial = new_trial(sites=SITES)
    report = ok(upload(trial, "enrolments", FILE.replace('"removed"', f'"{status}"')))
    assert "as removed: '42'" in " ".join(report["warnings"])
    assert units(trial) == [("41", "leeds")]


def test_a_removed_subject_is_skipped_in_a_table_too(trial):
    content = "Study Subject ID\tSubject Status\tage\n41\tavailable\t54\n42\tremoved\t61\n"
    ok(upload(trial, "enrolments", content, column="unit_id=Study Subject ID"))
    assert units(trial) == [("41", "")]


@pytest.mark.parametrize(
    ("element", "status"), [("StudyEventData", "removed"), ("FormData", "invalid")]
)
def test_a_removed_visit_or_form_gives_no_value(trial, element, status):
    ok(trial.enroll("41", age=54))
    content = FILE.replace(f"<{element} ", f'<{element} OpenClinica:Status="{status}" ', 1)
    reply = upload(trial, "outcomes", content, column="outcome=age")
    assert counts(reply) == {"skipped": 2}


@pytest.mark.parametrize(
    ("content", "sites"),
    [
        (BOTH, ["S_LEEDS", "S_YORK"]),
        (BOTH, ["Knee - Leeds", "Knee - York"]),
        (BOTH.replace("S_LEEDS", "S_1").replace("S_YORK", "S_2"), SITES),
        (re.sub(r"<Study .*</Study>", "", BOTH), SITES),
    ],
    ids=["OID", "title", "end of title", "no Study"],
)
def test_sites_are_read_by_the_name_that_the_protocol_has(new_trial, content, sites):
    trial = new_trial(sites=sites)
    ok(upload(trial, "enrolments", content))
    assert units(trial) == list(zip(["41", "42"], sites, strict=True))


def test_a_site_by_another_name_is_named_and_can_be_given_one(new_trial):
    trial = new_trial(sites=["leeds", "north"])
    assert "got 'S_YORK'" in faults(upload(trial, "enrolments", BOTH))[2]
    ok(upload(trial, "enrolments", BOTH, code="site:S_YORK=north"))
    assert units(trial) == [("41", "leeds"), ("42", "north")]


@pytest.mark.parametrize("sites", [SITES, []])
def test_a_sites_key_does_not_take_in_another_sites_subjects(new_trial, sites):
    trial = new_trial(sites=sites)
    trial.keys["leeds"] = trial.issue_key("enroller", site="leeds")["key"]
    assert list(faults(upload(trial, "enrolments", BOTH, "leeds"))) == [2]
