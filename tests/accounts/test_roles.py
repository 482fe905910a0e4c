"""People's roles: moving between them, confirming grave steps, and what an admin cannot hide."""

import re

from gbar.storage.snapshot import stream
from gbar.storage.tables import keys
from gbar.trials.record.verification import verify_trial
from tests.support.people import PASSWORD, Person, link_in
from tests.support.trials import bearer, ok

UNIT = {"unit_id": "a", "covariates.age": "40"}


def role_ids(person):
    return re.findall(r"as=(role_\w+)", person.get("/roles").html)


def test_one_sign_in_serves_many_trials_and_each_form_reaches_its_own(new_office):
    office = new_office()
    first, second = (office.trial(id=name, sites=["Leeds", "Oslo"]) for name in ("aa", "bb"))
    ann = office.person("Ann", "enroller", first, site="leeds")
    assert ann.home.response.url.path == "/dashboard/site"
    assert office.invite("Ann", "enroller", second, site="Oslo").status == 200
    assert office.invite("Ann", "enroller", second, site="Oslo").status == 409
    leeds, oslo = role_ids(ann)
    actions = ann.get("/enroll", **{"as": leeds}).attributes("form", "action")
    assert f"/dashboard/enroll/check?as={leeds}" in actions
    assert "Ann · enroller · Oslo" in ann.get("", **{"as": oslo}).text
    assert "Oslo" in ann.get("/units").text
    assert ann.post("/enroll", **UNIT).status == 403
    ann.post(f"/enroll?as={leeds}", **UNIT)
    assert office.trail(first)[-1]["actor"] == f"Ann <ann@example.org> (enroller, {leeds})"
    assert ([row["site"] for row in first.export()], second.export()) == (["Leeds"], [])
    assert verify_trial(office.service.database, first.id).ok
    assert ann.get("/results").status == ann.get("/people").status == 403

    bob = office.person("Bob", "monitor", first)
    assert bob.get("/units", **{"as": leeds}).status == 403
    office.admin.post(ann.page, step="end", key_id=leeds)
    assert [ann.get("/site", **{"as": role}).status for role in (leeds, oslo)] == [403, 200]


def test_a_role_expires_and_is_no_key(new_office):
    office = new_office()
    ann = office.person("Ann", "monitor", office.trial(), last_day="2998-01-01")
    with office.service.database.reading() as connection:
        (row,) = [row for row in stream(connection, keys) if row["role"] == "monitor"]
    for text in (row["id"], row["hash"]):
        assert office.http.get("/trial", headers=bearer(text)).status_code == 401
    office.clock.now = office.clock.now.replace(year=2999, day=1)
    assert "You hold no role now" in ann.sign_in_again().text


def test_unblinding_and_locking_ask_for_the_credentials_each_time(new_office):
    office = new_office()
    trial = office.trial()
    ok(trial.enroll("1", age=40))
    ann, bob = office.person("Ann", "unblinder", trial), office.person("Bob", "admin")
    office.clock.advance(minutes=3)

    def unblind(which="1", **given):
        return ann.post("/unblind", which=which, reason="collapse", **given)

    assert "own_code" in ann.get("/unblind").attributes("input", "name")
    for wrong in ({}, {"own_password": PASSWORD}, {"own_password": "x", "own_code": ann.code()}):
        page = unblind(**wrong)
        assert page.status == 422 and PASSWORD not in page.html
    assert "unit_unblinded" not in [entry["action"] for entry in office.trail(trial)]
    slip = unblind("2", own_password=PASSWORD, own_code=ann.code())
    assert slip.status == 404 and "own_password" not in slip.html
    assert [unblind().status for _ in range(2)] == [200, 422]
    assert [unblind(own_password="x", own_code="1").status for _ in range(6)][-2:] == [422, 429]

    def set_status(status, **given):
        bob.post(f"/status?trial={trial.id}", status=status, sure="true", **given)
        return ok(trial.get("/trial", "admin"))["status"]

    assert [set_status("closed"), set_status("locked")] == ["closed", "closed"]
    assert set_status("locked", own_password=PASSWORD, own_code=bob.code()) == "locked"


def test_every_way_for_an_admin_to_unblind_themself_is_refused_or_told(new_office, mailbox):
    office = new_office(mailbox)
    trial = office.trial()
    eve, bob = office.person("Eve", "admin"), office.person("Bob", "admin")
    sue, ned = office.person("Sue", "statistician", trial), office.person("Ned", "enroller", trial)
    pam = office.person("Pam", "pharmacy", trial)
    for email in ("EVE@example.org", "eve+2@example.org"):
        assert office.invite("Eve", "statistician", trial, by=eve, email=email).status == 403
    assert eve.post(eve.page, step="reset").status == 409

    for act, told in (
        (lambda: office.invite("Alias", "unblinder", trial, by=eve), "alias@example.org"),
        (lambda: eve.post(f"/keys?trial={trial.id}", name="k", role="statistician"), "key 'k'"),
        (lambda: eve.post(pam.page, step="reset"), "reset the account of Pam"),
        (lambda: eve.post(sue.page, step="deactivate"), "ended the role of Sue"),
    ):
        office.deliver()
        mailbox.received.clear()
        page = act()
        assert page.status == 200 and "/welcome" not in page.html
        for reader in (bob, sue):
            (message,) = reader.mail()
            assert told in message.get_content() and "Eve <eve@" in message.get_content()
            assert "gbar_" not in message.get_content()
        assert not ned.mail() and not eve.mail()


def test_with_no_mail_a_copied_link_is_named_in_the_trail_and_the_notices(new_office):
    office = new_office()
    trial = office.trial()
    eve, bob = office.person("Eve", "admin"), office.person("Bob", "admin")
    sue = office.person("Sue", "statistician", trial)
    Person(office, sue.email).set_up(
        link_in(eve.post(sue.page, step="reset").text), "eve's own one"
    )
    assert (sue.get("/results").status, sue.sign_in_again().status) == (401, 401)
    (entry,) = [entry for entry in office.trail(trial) if entry["action"] == "account_reset"]
    assert entry["actor"].startswith("Eve")
    assert "2 notices" in bob.get("/trials").text
    assert "was shown to Eve <eve@example.org>" in bob.get("/notices").text
    assert "notices" not in bob.get("/trials").text

    # An account that was taken while it was harmless is marked when it gets more.
    office.person("Ned", "monitor", trial, by=eve)
    assert "/welcome" not in office.invite("Ned", "unblinder", trial, by=bob).html
    assert office.trail(trial)[-1]["detail"]["link_copied_by"].startswith("Eve")


def test_names_stay_text_in_pages(new_office):
    office, text = new_office(), "\"'><mark>{{7*7}}&amp;"
    bob = office.person("Bob", "admin")
    ann = office.person(text, "admin", email="o'neil@example.org")
    pages = [*ann.crawl("/dashboard/people").values(), bob.get("/notices")]
    for page in pages:
        assert text in page.text and "mark" not in {tag for tag, _ in page.elements}
    for email in ("a@b.org\nBcc: c@d.org", "a@b.org, c@d.org", "é@b.org", "a", "a" * 300 + "@b"):
        assert "one e-mail address" in office.invite("A", "admin", email=email).text
