import re
import uuid

from gbar.storage.redcap import connections, records
from tests.support.trials import ADMIN_KEY, ok


def test_an_admin_creates_a_trial_from_pasted_json(visitor):
    browser, name = visitor(ADMIN_KEY), uuid.uuid4().hex
    example = '{"id": "my-rehearsal", "outcome": {"type": "continuous"}}'
    refused = browser.post("/trials", protocol=example.replace("continuous", "tally"))
    assert refused.status == 422 and "outcome.type" in refused.text and "tally" in refused.text
    created = browser.post("/trials", protocol=example.replace("my-rehearsal", name))
    enroller = re.search(r"enroller (gbar_\S+)", created.text)[1]
    assert name in visitor(enroller).home.text


def test_a_key_is_issued_once_and_can_be_revoked(visitor, trial):
    admin, path = visitor(ADMIN_KEY), f"/keys?trial={trial.id}"
    fields = {"name": "Ward 4", "role": "enroller", "site": "Leeds", "last_day": "2999-01-31"}
    key = re.search(r"gbar_\S+", admin.post(path, **fields).text)[0]
    assert admin.post(path, **fields).status == 409
    (issued,) = [k for k in ok(trial.get("/keys", "admin"))["keys"] if k["name"] == "Ward 4"]
    assert issued["site"] == "Leeds" and issued["expires_at"].startswith("2999-01-31T23:59")
    assert key not in admin.get(path).html

    site = visitor(key)
    admin.post(f"/keys/revoke?trial={trial.id}", key_id=issued["id"])
    assert site.get("/site").status == 401


def test_closing_needs_a_confirmation_and_pausing_does_not(visitor, trial):
    admin = visitor(ADMIN_KEY)

    def status_after(status, **fields):
        admin.post(f"/status?trial={trial.id}", status=status, **fields)
        return ok(trial.get("/trial", "monitor"))["status"]

    assert [status_after(s) for s in ("paused", "open", "closed")] == ["paused", "open", "open"]
    assert [status_after(s, sure="true") for s in ("closed", "locked")] == ["closed", "locked"]


def test_recruitment_is_set_against_the_plan_and_the_recent_rate(visitor, running, clock):
    trial = running(10)
    clock.advance(days=60)
    trial.grow(15)
    text = visitor(trial.key("monitor")).home.text
    assert "Enrolled 25 12% of 200 planned" in text
    assert "In the last 30 days 15 At this rate, 350 days to go" in text
    leeds = sum(row["site"] == "Leeds" for row in trial.export())
    assert f"Enrolled: Leeds {leeds}," in text or f", Leeds {leeds}." in text


def test_the_edc_page_shows_a_failing_connection_and_its_records(visitor, trial, service):
    monitor = visitor(trial.key("monitor"))
    assert "No REDCap project" in monitor.get("/connection").text
    connection = {
        **dict.fromkeys(("url", "host", "trigger_hash"), "unused"),
        "token": "SECRET-TOKEN",
        "entry": 1,
        "mapping": {},
        "reconcile_minutes": 60,
        "layout": {"project_id": "41", "project_title": "Sore throats"},
        # So late a retry keeps the worker away from it.
        "failures": 3,
        "error": "REDCap did not answer.",
        "retry_at": "9999-01-01T00:00:00Z",
    }
    problem = {"kind": "not_enrolled", "reason": "age is too low.", "detail": "got 7 years"}
    record = {"record": "611", "notices": 0, "unwritten": False, "attempts": 0}
    with service.database.writing() as database:
        database.execute(connections.insert(), {"trial_id": trial.id, **connection})
        database.execute(records.insert(), {"trial_id": trial.id, **record, "problems": [problem]})
    page = monitor.get("/connection")
    for shown in ("Sore throats", "REDCap did not answer.", "611", "age is too low."):
        assert shown in page.text
    assert "SECRET-TOKEN" not in page.html and "got 7 years" not in page.html
    assert "got 7 years" in visitor(trial.key("enroller")).get("/connection").text
