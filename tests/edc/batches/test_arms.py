"""Imports into trials with several arms and balanced draws."""

import csv
import io

import pytest

from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import counts, faults, head, patients, upload
from tests.support.databases import only_on
from tests.support.trials import ok
from tests.trials.platforms import ARMS, change_arms

DESIGNS = {
    "lean": {"burn_in": 10, "balance": {"method": "lean"}},
    "blocks": {"kind": "fixed", "balance": {"method": "blocks", "on": ["smoker"]}},
    "minimization": {"kind": "fixed", "balance": {"method": "minimization", "on": ["smoker"]}},
}


@pytest.mark.parametrize("method", DESIGNS)
@only_on("sqlite")
def test_a_file_gets_the_arms_of_single_calls_as_arms_open_and_close(new_trial, service, method):
    by_file, by_call = (new_trial(arms=ARMS, design=DESIGNS[method]) for _ in range(2))
    for start, change in ((0, {"open": "higher"}), (15, {"close": "low"}), (30, None)):
        text = patients(start + 15, start)
        # Neither a refused file nor a dry run may leave a trace in the balance.
        assert list(faults(upload(by_file, "enrolments", text + "x,5,\n"))) == [17]
        assert counts(upload(by_file, "enrolments", text, dry_run=True)) == {"new": 15}
        imported = ok(upload(by_file, "enrolments", text))["assignments"]
        for row, given in zip(csv.DictReader(io.StringIO(text)), imported, strict=True):
            single = ok(by_call.enroll(**row))
            assert single | {"enrolled_at": None} == given | {"enrolled_at": None}
        for trial in (by_file, by_call) if change else ():
            ok(change_arms(trial, **change))
    assert {given["arm"] for given in imported} == {"placebo", "high", "higher"}
    assert any(given["probabilities"] != given["design_probabilities"] for given in imported)
    assert verify_trial(service.database, by_file.id).problem is None

    export, before = by_file.get("/export").content, head(by_file)
    assert counts(upload(by_file, "enrolments", export)) == {"unchanged": 45}
    assert head(by_file) == before


@only_on("sqlite")
@pytest.mark.parametrize(("disclosure", "told"), [("concealed", "arm"), ("blinded", "code")])
def test_the_answer_holds_nothing_of_the_balance_or_a_closure(new_trial, disclosure, told):
    trial = new_trial(arms=ARMS, design=DESIGNS["blocks"], disclosure=disclosure)
    ok(change_arms(trial, close="low"))
    for given in ok(upload(trial, "enrolments", patients(4)))["assignments"]:
        assert set(given) == {"unit_id", "sequence", "enrolled_at", told}
