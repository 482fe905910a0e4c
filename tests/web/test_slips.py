"""The slips that sites make in forms, and how they are put right."""

import pytest

from tests.support.databases import only_on
from tests.support.trials import ok


def typed(unit_id, **more):
    return {"unit_id": unit_id, "covariates.age": "54", **more}


@pytest.mark.parametrize("refuses", [False, True])
@only_on("sqlite")
def test_the_form_asks_before_it_enrolls_a_likely_twin(visitor, new_trial, refuses):
    trial = new_trial(refuse_similar_ids=refuses)
    browser = visitor(trial.key("enroller"))
    assert "enrolled already" not in browser.post("/enroll/check", **typed("p-001")).text
    ok(trial.enroll("P001", age=30))
    for path in ("/enroll/check", "/enroll"):
        page = browser.post(path, **typed("p-001"))
        assert "'p-001' is very like 'P001'" in page.text and len(trial.export()) == 1
        assert "distinct" not in page.form(unit_id="p-001")
    for same in ("Ｐ００１", "P001\u200b"):
        page = browser.post("/enroll/check", **typed(same))
        assert page.status == 422 and "with this ID is enrolled already" in page.text
    for _ in range(2):
        assert "is enrolled" in browser.post("/enroll", **typed("p-001", distinct="true")).text
    assert [row["unit_id"] for row in trial.export()] == ["P001", "p-001"]


def test_an_id_and_a_site_are_corrected_on_the_units_page(visitor, new_trial):
    trial = new_trial(sites=["Leeds", "Oslo"])
    arm = ok(trial.enroll("P010", "Leeds", age=30))["arm"]
    ok(trial.enroll("P001", "Oslo", age=30))
    browser, path = visitor(trial.key("enroller")), "/unit/identity?unit_id=P010"
    form = browser.get("/unit", unit_id="P010").form(new_unit_id="P010", site="Leeds")
    form |= {"site": "Oslo", "reason": "mistyped"}
    assert "is taken" in browser.post(path, **form | {"new_unit_id": "P001"}).text
    page = browser.post(path, **form | {"new_unit_id": "p001"})
    assert page.status == 409 and "very like 'P001'" in page.text and page.field("distinct")
    for _ in range(2):
        page = browser.post(path, **form | {"new_unit_id": "p001", "distinct": "true"})
        assert "Randomized as P010 Site Oslo (randomized at Leeds)" in page.text
    row = trial.export()[0]
    assert (row["unit_id"], row["site"], row["arm"]) == ("p001", "Oslo", arm)
    assert "is taken" in browser.post("/enroll/check", **typed("P010", site="Oslo")).text

    at_oslo = visitor(trial.issue_key("enroller", site="Oslo")["key"])
    assert "site" not in at_oslo.get("/unit", unit_id="p001").form(new_unit_id="p001")
    page = at_oslo.post("/unit/identity?unit_id=p001", new_unit_id="P100", reason="again")
    assert "Participant P100" in page.text


@only_on("sqlite")
def test_a_decimal_comma_is_read_and_a_hidden_values_reason_is_hidden(visitor, trial):
    browser, path = visitor(trial.key("enroller")), "/unit/outcome?unit_id=a"
    browser.post("/enroll", **typed("a") | {"covariates.age": "54,5"})
    assert "ambiguous" in browser.post(path, value="1,234").text
    browser.post(path, value="3")
    browser.post(path, value="2,5", reason="score was 2,5, not 3")
    (row,) = trial.export()
    assert (float(row["age"]), float(row["outcome"])) == (54.5, 2.5)
    for role in ("admin", "monitor", "statistician"):
        page = visitor(trial.key(role)).get("/audit", trial=trial.id)
        assert ("score was" in page.html) == (role == "statistician")
        assert ("reason is hidden" in page.text) == (role != "statistician")
    assert (
        visitor(trial.key("statistician")).get("/design", covariate="age", at="54,5").status == 200
    )
