"""The checklist, kits and sites' limits through REDCap, and connecting it from the browser."""

import re

from gbar.trials.record.verification import verify_trial
from tests.edc.batches.uploads import upload
from tests.edc.redcap.study import BASELINE, WEEK_1, Study, drain, example_project
from tests.support.kits import kit_list
from tests.support.mailbox import mailbox as mailbox
from tests.support.people import new_office as new_office
from tests.support.trials import ADMIN_KEY, ok
from tests.web.visitor import Visitor

WITH_KITS = {"eligibility": [{"name": "consent"}], "kits": True, "disclosure": "blinded"}
MAPPED = {"only_if": {}, "eligibility": {"consent": "consented"}, "kit": "kit"}


def test_a_record_is_screened_waits_for_stock_and_gets_its_kit(new_study, clock, service):
    study = new_study(**WITH_KITS)
    study.redcap.add_field("kit", "randomization")
    failures = " ".join(study.check()["failures"])
    assert "eligibility.consent: is in the protocol" in failures and "kit: is needed" in failures
    ok(study.connect(**MAPPED))
    study.deliver(
        study.admit("1", consented=0, age=""), study.admit("2", consented=""), study.admit("3")
    )
    reasons = study.reasons()
    assert set(reasons) == {"2", "3"} and "short of kits" in reasons["3"] and not study.units()
    assert ok(study.get("/trial"))["screening"]["by_criterion"] == {"consent": 1}

    ok(upload(study, "kits", kit_list(3, study.protocol["arms"], ["leeds"]), "pharmacy"))
    clock.advance(minutes=2)
    study.drain()
    kit = study.units()["3"]["assignments"][0]["kit"]
    assert study.redcap.value("3", "kit", BASELINE) == kit
    new = ok(study.post("/kits/replace", unit_id="3", kit=kit, reason="broken"))["kit"]
    study.reconcile()
    assert study.redcap.value("3", "kit", BASELINE) == new and set(study.reasons()) == {"2"}
    assert verify_trial(service.database, study.id).problem is None


def test_a_choices_label_says_yes_or_no_whatever_its_code(new_study):
    study = new_study(eligibility=[{"name": "consent"}])
    study.redcap.add_field("agrees", "baseline", "1, No | 2, Yes")
    ok(study.connect(only_if={}, eligibility={"consent": "agrees"}))
    study.deliver(study.admit("1", agrees=1), study.admit("2", agrees=2))
    assert set(study.units()) == {"2"}
    assert ok(study.get("/trial"))["screening"]["by_criterion"] == {"consent": 1}


def test_an_admin_connects_a_project_in_the_browser(new_study, http):
    study, browser = new_study(), Visitor(http.app, ADMIN_KEY)
    path = f"/connection/fields?trial={study.id}"
    assert browser.post(path, url=study.redcap.url, api_token="0" * 32).status == 422
    page = browser.post(path, url=study.redcap.url, api_token=study.redcap.token)
    assert study.redcap.token not in page.html
    form = page.form(act="check")
    assert form["field.2"] == "age"
    form |= {"field.0": "baseline", "field.1": "allocation", "field.4": "smoking"}
    form |= {"field.5": "history___1", "field.6": "redcap_data_access_group", "field.7": "pain"}
    assert "The check failed" in browser.post(path, **form).text
    form |= {"codes.4": "0=no; 1=no; 2=yes", "codes.5": "0=no;1=yes", "events.7": WEEK_1}
    connected = browser.post(path, **browser.post(path, **form).form(act="connect"))
    study.secret = re.search(r"secret=([\w-]+)", connected.text)[1]
    study.deliver(study.admit("1"))
    study.follow_up("1", 4)
    assert study.written("1") == study.arm("1") and study.units()["1"]["outcome"] == 4

    again = browser.post(path, url=study.redcap.url).form(act="check")
    assert (again["field.4"], again["codes.4"]) == ("smoking", "0=no; 1=no; 2=yes")
    checked = browser.post(path, **again).form(act="connect")
    assert "stays as it was" in browser.post(path, **checked).text
    assert "disconnected" in browser.post(f"/connection/end?trial={study.id}", reason="done").text


def test_the_admins_are_told_once_of_a_connection_that_keeps_failing(new_office, mailbox):
    office = new_office(mailbox)
    admin = office.person("Ann", "admin")
    with example_project() as project:
        study = Study(office.http, project)
        ok(study.connect())
        project.intercept = lambda _: (503, "down")
        for minutes in range(14):
            assert minutes > 4 or len(admin.mail()) == 1
            drain(office.service)
            office.clock.advance(seconds=61)
    assert [mail["Subject"] for mail in admin.mail()[1:]] == [
        f"{study.id}: the REDCap connection is failing"
    ]
