"""Ids in a file: other spellings, likely twins, mangled ones and corrected ones."""

import pytest

from tests.edc.batches.uploads import counts, faults, head, upload
from tests.support.trials import ok

WIDE = "\uff30\uff10\uff10\uff11"


def listing(*ids):
    return "unit_id,age,outcome\n" + "".join(f"{unit_id},40,1\n" for unit_id in ids)


@pytest.mark.parametrize("spelling", [WIDE, "P001\u200b", "P\u2060001"])
def test_another_width_or_an_invisible_character_is_the_same_id(trial, spelling):
    both = listing("P001", spelling)
    assert "in row 2 too" in faults(upload(trial, "enrolments", both))[3]
    ok(trial.enroll("P001", age=40))
    assert counts(upload(trial, "enrolments", listing(spelling))) == {"unchanged": 1}
    assert "in row 2 too" in faults(upload(trial, "outcomes", both))[3]
    assert counts(upload(trial, "outcomes", listing(spelling))) == {"new": 1}


@pytest.mark.parametrize("dry_run", [True, False])
def test_likely_twins_on_record_or_in_the_file_are_named(trial, dry_run):
    ok(trial.enroll("P001", age=40))
    report = ok(upload(trial, "enrolments", listing("p-001", "007", "7", "8"), dry_run=dry_run))
    first, second = (warning for warning in report["warnings"] if warning.startswith("Row"))
    assert first.startswith("Row 2: 'p-001' is very like 'P001'")
    assert second == "Row 4: '7' is very like '007', in row 3."


def test_a_protocol_that_refuses_twins_takes_those_said_to_be_distinct(new_trial):
    trial = new_trial(refuse_similar_ids=True)
    ok(trial.enroll("P001", age=40))
    before = head(trial)
    content = "unit_id,age,distinct\np001,40,\n007,40,\n7,40,no\n"
    assert list(faults(upload(trial, "enrolments", content))) == [2, 4]
    assert list(faults(upload(trial, "enrolments", content.replace("no", "yes")))) == [2]
    assert head(trial) == before
    assert counts(upload(trial, "enrolments", content, distinct=True)) == {"new": 3}
    assert counts(upload(trial, "enrolments", content)) == {"unchanged": 3}


def test_a_mangled_id_is_refused_with_the_probable_unit_and_the_cause(trial):
    ok(upload(trial, "enrolments", listing("0042", "200000", "55")))
    found = faults(upload(trial, "outcomes", listing("42", "2e+05", "55.0")))
    for fault, unit_id in zip(found.values(), ("0042", "200000", "55"), strict=True):
        assert f"probably '{unit_id}': it was read as a number" in fault


def test_a_file_from_before_a_correction_gives_no_second_arm(new_trial):
    trial = new_trial(sites=["leeds", "york"])
    old = "unit_id,site,age,outcome\ntypo,leeds,40,1\nmoved,leeds,40,1\n"
    ok(upload(trial, "enrolments", old))
    ok(trial.post("/correct", unit_id="typo", new_unit_id="right", reason="mistyped"))
    ok(trial.post("/correct", unit_id="moved", site="york", reason="wrong site"))
    for kind in ("enrolments", "outcomes"):
        found = faults(upload(trial, kind, old))
        assert (list(found), "corrected to 'right'" in found[2]) == ([2], True)
    assert counts(upload(trial, "enrolments", old.replace("typo", "right"))) == {"unchanged": 2}
