from concurrent.futures import ThreadPoolExecutor

from tests.support.trials import ok

UNIT = {"unit_id": "007", "covariates.age": "54", "covariates.smoker": "no"}


def test_nothing_is_randomized_before_the_confirmation(visitor, trial):
    browser = visitor(trial.key("enroller"))
    page = browser.post("/enroll/check", **UNIT)
    assert "Participant ID 007 age 54 smoker no" in page.text and trial.export() == []
    assert browser.post("/enroll/edit", **UNIT).field("covariates.age") == "54"

    page = browser.post("/enroll", **{name: page.field(name) for name in UNIT})
    (row,) = trial.export()
    assert (row["unit_id"], float(row["age"]), row["smoker"]) == ("007", 54, "no")
    assert f"Arm {row['arm']}" in page.text


def test_confirmations_that_race_enroll_once_and_all_show_the_assignment(visitor, trial):
    browsers = [visitor(trial.key("enroller")) for _ in range(4)]
    with ThreadPoolExecutor(4) as pool:
        pages = list(pool.map(lambda browser: browser.post("/enroll", **UNIT), browsers))
    (row,) = trial.export()
    assert all(page.status == 200 and f"Arm {row['arm']}" in page.text for page in pages)


def test_every_mistake_is_marked_at_once_and_what_was_typed_is_kept(visitor, new_trial):
    trial = new_trial(sites=["Leeds"])
    ok(trial.enroll("007", "Leeds", age=30))
    page = visitor(trial.key("enroller")).post("/enroll/check", **UNIT | {"covariates.age": "7"})
    assert page.status == 422 and page.field("covariates.age") == "7"
    for message in ("is enrolled already", "Choose a site", "at least 18"):
        assert message in page.text


def test_a_pause_between_review_and_confirmation_enrolls_no_one(visitor, trial):
    browser = visitor(trial.key("enroller"))
    assert browser.post("/enroll/check", **UNIT).status == 200
    ok(trial.post("/trial/pause", "admin"))
    page = browser.post("/enroll", **UNIT)
    assert page.status == 409 and "paused" in page.text and trial.export() == []


def test_an_outcome_is_corrected_only_with_a_reason(visitor, trial):
    ok(trial.enroll("a/b?c&d", age=30))
    browser, path = visitor(trial.key("enroller")), "/unit/outcome?unit_id=a%2Fb%3Fc%26d"
    assert "The outcome is recorded" in browser.post(path, value="2.5").text
    refused = browser.post(path, value="3.5")
    assert refused.status == 409 and refused.field("value") == "3.5"
    assert float(trial.export()[0]["outcome"]) == 2.5
    browser.post(path, value="3.5", reason="misread")
    assert float(trial.export()[0]["outcome"]) == 3.5


def test_a_binary_outcome_is_yes_no_or_missing(visitor, new_trial):
    trial = new_trial(outcome={"type": "binary"})
    browser = visitor(trial.key("enroller"))
    for index in range(3):
        ok(trial.enroll(f"u{index}", age=30))
        inputs = [found for _, found in browser.get("/unit", unit_id=f"u{index}").elements]
        choices = [found["value"] for found in inputs if found.get("type") == "radio"]
        browser.post(f"/unit/outcome?unit_id=u{index}", choice=choices[index])
    rows = trial.export()
    assert [float(row["outcome"]) for row in rows[:2]] == [1, 0]
    assert rows[2]["outcome_status"] == "missing"


def test_a_site_corrects_a_covariate_and_records_a_withdrawal(visitor, trial):
    ok(trial.enroll("a", age=30, smoker="yes"))
    browser = visitor(trial.key("enroller"))
    page = browser.post("/unit/covariates?unit_id=a", reason="typo", **{"covariates.age": "31"})
    assert "31 (randomized as 30)" in page.text
    page = browser.post("/unit/flag?unit_id=a", flag="withdrawn", undo="false", reason="moved")
    (row,) = trial.export()
    assert (float(row["age"]), row["smoker"], row["withdrawn"]) == (31, "", "1")
    browser.post("/unit/flag?unit_id=a", flag="withdrawn", undo=page.field("undo"), reason="back")
    assert trial.export()[0]["withdrawn"] == "0"


def test_a_site_advances_a_unit_to_its_next_stage(visitor, new_trial):
    stage = {"arms": ["stay", "switch"], "covariates": [{"name": "pain", "type": "number"}]}
    trial = new_trial(later_stages=[stage])
    ok(trial.enroll("a", age=30))
    browser = visitor(trial.key("enroller"))
    links = browser.get("/unit", unit_id="a").attributes("a", "href")
    form = browser.open(next(link for link in links if "stage=2" in link))
    fields = {
        "unit_id": form.field("unit_id"),
        "stage": form.field("stage"),
        "covariates.pain": "4",
    }
    assert "Stage 2 pain 4" in browser.post("/enroll/check", **fields).text
    page = browser.post("/enroll", **fields)
    assert f"Arm at stage 2 {trial.export()[0]['arm_2']}" in page.text
    assert "Advance to" not in page.text


def test_a_sites_home_lists_what_is_overdue(visitor, new_trial, clock):
    trial = new_trial(outcome={"type": "continuous", "follow_up_days": 7})
    ok(trial.enroll("early", age=30))
    clock.advance(days=8)
    ok(trial.enroll("late", age=30))
    overdue, pending = visitor(trial.key("enroller")).home.text.split("Pending outcomes")
    assert "early" in overdue and "late" not in overdue and "late" in pending


def test_the_list_of_units_goes_on_page_by_page(visitor, running):
    browser = visitor(running(60).key("monitor"))
    first = browser.get("/units")
    rest = browser.open(next(link for link in first.attributes("a", "href") if "after=" in link))
    assert "P0050" in first.text and "P0051" not in first.text
    assert "P0051" in rest.text and "P0050" not in rest.text


def test_the_pharmacy_and_the_unblinder_each_see_one_arm_on_the_record(visitor, new_trial):
    trial = new_trial(disclosure="blinded", arms=["saline", "licorice"])
    code, arm = ok(trial.enroll("a", age=30))["code"], trial.export()[0]["arm"]
    assert arm in visitor(trial.key("pharmacy")).post("/dispense", by="code", which=code).text
    unblinder = visitor(trial.key("unblinder"))
    refused = unblinder.post("/unblind", which="a")
    assert refused.status == 422 and arm not in refused.html
    assert arm in unblinder.post("/unblind", which="a", reason="anaphylaxis").text
    trail = visitor(trial.key("monitor")).get("/audit", unit_id="a").text
    assert "Participant unblinded: a" in trail and "Arm dispensed: a" in trail
    assert "anaphylaxis" not in trail  # such a reason can tell of the arm
    assert "anaphylaxis" in visitor(trial.key("statistician")).get("/audit", unit_id="a").text
