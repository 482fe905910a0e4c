"""The checklist, screening failures, and each site's limits."""

import pytest

from gbar.storage import tables
from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import counts, faults, head, upload
from tests.support.databases import only_on
from tests.support.kits import CHECKLIST, YES
from tests.support.trials import bearer, ok, refused


@pytest.fixture
def trial(new_trial):
    return new_trial(eligibility=CHECKLIST, sites=["Leeds", "Oslo"], site_caps={"oslo": 2})


def enroll(trial, unit_id, answers=YES, site="Leeds"):
    return trial.post(
        "/enroll", unit_id=unit_id, site=site, eligibility=answers, covariates={"age": 50}
    )


def screening(trial):
    return ok(trial.get("/trial", "monitor"))["screening"]


def change(trial, site, **fields):
    return trial.post("/trial/sites", "admin", site=site, reason="as agreed", **fields)


def test_only_true_for_every_item_randomizes(trial):
    before = head(trial)
    others = [{}, {"consent": True}, YES | {"more": True}, None, []]
    for answers in others + [YES | {"adult": odd} for odd in (None, "", "true", "no", 1, 0)]:
        assert "eligibility" in refused(enroll(trial, "a", answers), 422)
    assert head(trial) == before
    first = ok(enroll(trial, "a"), 201)
    assert ok(enroll(trial, "a"), 200) == first
    for answers in ({}, YES | {"consent": False}):
        refused(enroll(trial, "a", answers), 422)
    assert screening(trial)["failures"] == 0


def test_a_no_is_counted_once_until_that_person_is_enrolled(trial, service):
    for _ in range(2):
        reply = trial.post("/enroll", unit_id="a", site="Oslo", eligibility={"consent": False})
        assert "'consent'" in refused(reply, 422)
    refused(enroll(trial, "b", {"consent": False, "adult": False}), 422)
    ok(enroll(trial, "c"))
    by_criterion = {"consent": 2, "adult": 1}
    assert screening(trial) == {"assessed": 3, "failures": 2, "by_criterion": by_criterion}
    assert len(ok(trial.get("/audit", "monitor", action="screen_failed"))["entries"]) == 2
    oslo = bearer(trial.issue_key("enroller", site="Oslo")["key"])
    assert ok(trial.http.get("/trial", headers=oslo))["screening"]["assessed"] == 1

    ok(enroll(trial, "a"))
    assert (screening(trial)["assessed"], screening(trial)["failures"]) == (3, 1)
    assert verify_trial(service.database, trial.id).problem is None


def test_an_amended_checklist_binds_new_units_and_lets_old_ones_repeat(trial, service):
    ok(enroll(trial, "a"))
    changes = {"eligibility": {"fasting": {}}, "covariates": {"age": {"label": "Age", "unit": "y"}}}
    ok(trial.post("/trial/amend", "admin", changes=changes, reason="safety"))
    ok(enroll(trial, "a"), 200)
    assert "eligibility.fasting: is required" in refused(enroll(trial, "b"), 422)
    ok(enroll(trial, "b", YES | {"fasting": True}))
    months = {"covariates": {"age": {"unit": "months"}}}
    refused(trial.post("/trial/amend", "admin", changes=months, reason="r"), 409)
    assert verify_trial(service.database, trial.id).problem is None


def test_a_file_answers_the_checklist_too(trial):
    assert "consent" in faults(upload(trial, "enrolments", "unit_id,site,age\na,Leeds,50"))[2]
    header = "unit_id,site,age,Consent,eligibility.adult\n"
    found = faults(upload(trial, "enrolments", header + "a,Leeds,50,maybe,1\nb,Leeds,50,yes,"))
    assert "'maybe'" in found[2] and "adult: is required" in found[3]
    file = header + "a,Leeds,50,Yes,1\nb,Leeds,,no,\nc,Leeds,60,TRUE,1.0\n"
    assert list(faults(upload(trial, "enrolments", file))) == [3]
    assert screening(trial)["assessed"] == 0
    for new in (2, 0):
        report = ok(upload(trial, "enrolments", file, screened=True))
        assert (report["new"], report["screened_out"], len(report["assignments"])) == (new, 1, 2)
    assert (screening(trial)["assessed"], screening(trial)["failures"]) == (3, 1)


def test_a_site_stops_at_its_cap_or_when_closed_and_still_reports(trial, service):
    rows = "unit_id,site,age,consent,adult\n" + "".join(f"{n},Oslo,50,1,1\n" for n in "abc")
    assert list(faults(upload(trial, "enrolments", rows))) == [4]
    assert counts(upload(trial, "enrolments", rows[: rows.index("c,O")])) == {"new": 2}
    assert "cap of 2" in refused(enroll(trial, "c", site="Oslo"), 409)
    ok(trial.post("/correct", unit_id="b", site="Leeds", reason="wrong site"))
    ok(enroll(trial, "c", site="Oslo"))

    oslo = ok(change(trial, "OSLO", cap=None, target=30, open=False))["sites"][1]
    assert (oslo["target"], oslo["cap"], oslo["closed"]) == (30, None, True)
    assert "is closed" in refused(enroll(trial, "d", site="Oslo"), 409)
    ok(enroll(trial, "c", site="Oslo"), 200)
    ok(trial.outcome("c", 1))
    ok(change(trial, "Oslo", open=True))
    ok(enroll(trial, "d", site="Oslo"))
    assert "above its cap" in refused(change(trial, "Oslo", cap=5), 422)
    assert "'Paris'" in refused(change(trial, "Paris", open=False), 422)
    assert verify_trial(service.database, trial.id).problem is None


@only_on("postgres")
@pytest.mark.parametrize(
    ("forged", "named"), [({"eligibility": ["adult"]}, "checklist"), ({"site": "Oslo"}, "its cap")]
)
def test_a_forged_enrolment_fails_the_replay(trial, intrude, forged, named):
    for unit_id, site in zip("abc", ("Oslo", "Oslo", "Leeds"), strict=True):
        ok(enroll(trial, unit_id, site=site))
    intruder = intrude(trial)
    intruder.edit(tables.assignments, intruder.rows(tables.assignments)[2]["entry"], **forged)
    intruder.reseal()
    assert named in intruder.problem()
