"""The outbox, against a real SMTP server."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from aiosmtpd.smtp import AuthResult

from gbar.mail.outbox import Message
from gbar.storage.chain import Chain
from gbar.trials.notifying.readers import notify
from tests.support.mailbox import Mailbox, loopback_tls
from tests.support.people import PUBLIC_URL, Person, link_in


def tell(office, trial, subject, roles=("enroller",), body="Text", **more):
    with office.service.database.writing() as connection:
        message = Message(subject, body, "/dashboard/units")
        notify(Chain(connection, trial.id), office.service.now(), roles, message, **more)


def test_a_message_goes_to_the_roles_and_site_that_it_names_if_its_cause_commits(
    new_office, mailbox
):
    office = new_office(mailbox)
    trial = office.trial()
    people = [
        office.person("Leeds", "enroller", trial, site="Leeds"),
        office.person("Oslo", "enroller", trial, site="Oslo"),
        office.person("Everywhere", "enroller", trial),
        office.person("Admin", "admin"),
        office.person("Elsewhere", "enroller", office.trial()),
    ]
    office.invite("Mistyped", "enroller", trial)
    office.deliver()
    mailbox.received.clear()
    for _ in range(2):
        tell(office, trial, "site", site="leeds", once="overdue 1")
    tell(office, trial, "trial", ("enroller", "admin"))
    with suppress(ZeroDivisionError), office.service.database.writing() as connection:
        notify(Chain(connection, trial.id), office.service.now(), ["admin"], Message("undone", ""))
        raise ZeroDivisionError
    got = [sorted(message["Subject"] for message in person.mail()) for person in people]
    assert got == [["site"], [], ["site", "trial"], ["trial"], []] and len(mailbox.received) == 4
    assert people[0].mail()[0].get_content().split() == ["Text", f"{PUBLIC_URL}/dashboard/units"]


def test_a_dead_server_loses_nothing_and_a_link_does_not_expire_in_waiting(new_office, mailbox):
    office = new_office(mailbox)
    mailbox.stop()
    assert office.invite("Ann", "admin").status == 200
    office.deliver()
    assert "cannot be reached" in office.admin.get("/people").text
    office.clock.advance(days=100)
    office.deliver()
    mailbox.start()
    ann = Person(office, "ann@example.org")
    assert not ann.mail()  # it backs off
    office.clock.advance(minutes=5)
    ann.set_up(link_in(ann.mail()[0].get_content()))
    office.clock.advance(minutes=10)
    assert len(ann.mail()) == 1


def test_a_refused_address_holds_up_no_other(new_office, mailbox, caplog):
    office = new_office(mailbox)
    mailbox.refused.add("ann@example.org")
    for name in ("Ann", "Bob"):
        office.invite(name, "admin")
        office.clock.advance(seconds=1)
    office.deliver()
    assert [reader for reader, _ in mailbox.received] == ["bob@example.org"]
    logged = [record.getMessage() for record in caplog.records if record.name == "gbar.mail"]
    assert logged == ["The mail server refused an address (550). The message will wait."]


def test_replicas_send_each_message_once_and_take_over_from_one_that_died(new_office, mailbox):
    office = new_office(mailbox, "postgres")
    replica, trial = new_office(mailbox, url=office.settings.database_url), office.trial()
    ann, replica.service.clock = office.person("Ann", "enroller", trial), office.clock
    for number in range(30):
        tell(office, trial, str(number))
    assert office.app.state.sender._claim()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda one: one.deliver(), [office, replica] * 2))
    assert len(ann.mail()[1:]) == 29
    office.clock.advance(minutes=5)
    assert sorted(int(message["Subject"]) for message in ann.mail()[1:]) == list(range(30))


def test_names_stay_text_in_headers(new_office, mailbox):
    office = new_office(mailbox)
    trial = office.trial()
    names = ['A", <eve@example.org>', "=?utf-8?q?a=0ABcc:_e@example.org?=", "Zoë\u2028Bcc: e"]
    for number, name in enumerate(names):
        person = office.person(name, "monitor", trial, email=f"{number}@example.org")
        tell(office, trial, f"{name}\r\nBcc: eve@example.org", ["monitor"], body=name * 60)
        message = person.mail()[-1]
        (reader,) = message["To"].addresses
        assert (reader.addr_spec, reader.display_name.split()) == (person.email, name.split())
        assert message["Subject"].split() == [*name.split(), "Bcc:", "eve@example.org"]
        assert "Bcc" not in message and name * 60 in message.get_content()


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_tls_checks_the_certificate_and_then_logs_in(new_office, tmp_path, monkeypatch, security):
    logins, context = [], loopback_tls(tmp_path / "mail.pem")
    options = {"tls_context": context} if security == "starttls" else {"ssl_context": context}

    def log_in(*given):
        logins.append(tuple(given[-1]))
        return AuthResult(success=True)

    with Mailbox(authenticator=log_in, auth_require_tls=False, **options) as mailbox:
        office = new_office(mailbox, smtp_security=security, smtp_user="me", smtp_password="pw")
        office.invite("Ann", "admin")
        office.deliver()
        assert "not trusted" in office.admin.get("/people").text and not logins
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "mail.pem"))
        office.clock.advance(minutes=1)
        office.deliver()
        assert (logins, len(mailbox.received)) == ([(b"me", b"pw")], 1)


def test_starttls_is_never_given_up_for_plain_text(new_office, mailbox):
    office = new_office(mailbox, smtp_security="starttls")
    office.invite("Ann", "admin")
    office.deliver()
    assert not mailbox.received and "does not offer" in office.admin.get("/people").text


def test_setting_a_mail_server_later_sends_no_old_news(new_office, mailbox):
    office = new_office()
    trial = office.trial()
    office.person("Ann", "enroller", trial)
    for subject in ("old", "new"):
        office.clock.advance(days=2)
        tell(office, trial, subject)
        office.deliver()
    later = new_office(mailbox, url=office.settings.database_url)
    later.service.clock = office.clock
    later.deliver()
    assert [message["Subject"] for _, message in mailbox.received] == ["new"]
