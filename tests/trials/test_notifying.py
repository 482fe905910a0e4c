"""Who is told what, by a real mail server."""

import pytest

from gbar.trials.notifying.reminders import remind
from tests.support.kits import ARMS, KitTrial, kit_list
from tests.support.mailbox import mailbox as mailbox
from tests.support.people import new_office as new_office
from tests.support.trials import ok

REAL = {"test": False, "seed": None}
STAFF = {
    "Leeds": ("enroller", "Leeds"),
    "Oslo": ("enroller", "Oslo"),
    "Pharmacy": ("pharmacy", ""),
    "Monitor": ("monitor", ""),
    "Statistician": ("statistician", ""),
    "Unblinder": ("unblinder", ""),
}


class Staffed:
    def __init__(self, office, trial):
        self.office, self.trial = office, trial
        for name, (role, site) in STAFF.items():
            office.person(name, role, trial, site=site)
        office.person("Admin", "admin")
        self.news()

    def news(self):
        """What each reader has been sent since the last call."""
        remind(self.office.service)
        self.office.deliver()
        found, received = {}, self.office.mailbox.received
        for reader, mail in received:
            found.setdefault(reader.split("@")[0], []).append(
                f"{mail['Subject']}\n{mail.get_content()}"
            )
        received.clear()
        return {reader: "\n".join(texts) for reader, texts in found.items()}


@pytest.mark.parametrize("disclosure", ["concealed", "blinded"])
def test_each_message_goes_once_to_those_who_need_it_and_holds_no_more_than_they_may_see(
    new_office, mailbox, disclosure
):
    office = new_office(mailbox, "postgres" if disclosure == "blinded" else "sqlite")
    plan = {"planned_size": 4, "analysis": {"looks": {"fractions": [0.5, 1]}}}
    outcome = {"type": "continuous", "follow_up_days": 30}
    trial = KitTrial(office.http, 3, disclosure=disclosure, outcome=outcome, **plan | REAL)
    staff, everything = Staffed(office, trial), []

    def news():
        everything.extend((found := staff.news()).items())
        assert staff.news() == {}
        return found

    kit = ok(trial.post("/enroll", unit_id="L-1", site="Leeds", covariates={"age": 87.25}))["kit"]
    ok(trial.post("/enroll", unit_id="L-1", site="Leeds", covariates={"age": 87.25}))
    told = news()
    assert set(told) == {"leeds", "pharmacy"} and "Leeds is low on kits" in told["pharmacy"]
    assert told["leeds"].count("L-1 is randomized") == 1 and f"Kit: {kit}" in told["leeds"]

    ok(trial.admit("O-1", "Oslo"))
    ok(trial.outcome("O-1", 1234.5))
    news()
    ok(trial.post("/unblind", "unblinder", unit_id="L-1", reason="a rash"))
    assert set(news()) == {"admin", "monitor", "statistician"}

    office.clock.advance(days=31)
    told = news()
    assert set(told) == {"leeds", "statistician", "admin"}
    assert "overdue: L-1." in told["leeds"] and "look 1 is due" in told["statistician"]
    office.clock.advance(days=7)
    assert set(news()) == {"leeds"}

    trial.withdraw(arm="low", site="Oslo")
    assert "Oslo is out of kits" in news()["pharmacy"]
    last_day = office.clock().date()
    ok(trial.supply(kit_list(5, sites=["Oslo"], first=5001, expires=last_day)))
    assert news() == {}
    office.clock.advance(days=1)
    assert "Oslo is out of kits" in news()["pharmacy"]

    arms = {row["site"].lower(): row["arm"] for row in trial.export()}
    for reader, text in everything:
        assert not [hidden for hidden in ("87.25", "1234.5", "a rash") if hidden in text]
        named = [arm for arm in ARMS if arm in text.replace("is low on", "")]
        may_see = disclosure == "concealed" and "is randomized" in text
        assert named == ([arms[reader]] if may_see else [])
        assert {"leeds": "O-1", "oslo": "L-1"}.get(reader, "neither") not in text


def test_a_dead_mail_server_delays_no_enrolment_and_a_name_stays_text(new_office, mailbox):
    office = new_office(mailbox)
    trial = office.trial()
    nurse, pharmacist = (
        office.person(role.title(), role, trial) for role in ("enroller", "pharmacy")
    )
    mailbox.stop()
    unit_id = "=?utf-8?q?x?= Bcc: eve@example.org <b>"
    code = ok(trial.enroll(unit_id, age=50))["code"]
    office.deliver()
    mailbox.start()
    office.clock.advance(minutes=10)
    for person in (nurse, pharmacist):
        mail = person.mail()[-1]
        assert unit_id in mail["Subject"] and mail["Bcc"] is None and code in mail.get_content()
    link = nurse.mail()[-1].get_content().split()[-1]
    page = nurse.open(link[link.index("/dashboard") :])
    assert code in page.text and unit_id in page.text and "notice" not in page.text
