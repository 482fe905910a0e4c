"""Signing in with a password and a code, and what ends or restores that."""

import re
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from gbar.accounts import attempts, credentials, signing_in
from gbar.cli import app
from gbar.errors import GbarError
from gbar.storage import backup
from gbar.storage.database import Database
from gbar.storage.snapshot import stream
from gbar.storage.tables import metadata
from gbar.trials.record.verification import verify_trial
from tests.support.docs import blocks
from tests.support.people import PASSWORD, PUBLIC_URL, Person, link_in
from tests.web.visitor import Visitor

NEW = {"password": "another fine phrase", "again": "another fine phrase"}


def test_each_code_works_once_and_needs_the_password(new_office):
    office = new_office()
    ann = office.person("Ann", "admin")
    code, spare = ann.code(), ann.recovery[0]
    assert [ann.sign_in_again("wrong", given).status for given in (code, spare)] == [401, 401]
    assert [ann.sign_in_again(code=code).status for _ in range(2)] == [200, 401]
    assert [ann.sign_in_again(code=c).status for c in (spare.upper(), spare)] == [200, 401]
    old = ann.code()
    office.clock.advance(seconds=61)
    assert ann.sign_in_again(code=old).status == 401
    assert [entry["action"] for entry in office.trail()][1:] == [
        *("account_invited", "key_issued", "account_set_up", "signed_in"),
        *("sign_in_failed", "sign_in_failed", "signed_in", "sign_in_failed"),
        *("account_changed", "signed_in", "sign_in_failed", "sign_in_failed"),
    ]


def test_a_link_works_once_and_a_slip_does_not_use_it_up(new_office):
    office = new_office()
    link, late = (link_in(office.invite(name, "admin").text) for name in ("Ann", "Bob"))
    ann = Person(office, "ann@example.org")
    ann.secret = ann.open(link).field("secret")
    good = {"secret": ann.secret, "code": ann.code(), **NEW}
    for slip in (
        *({"again": "other"}, {"code": "é"}, {"secret": "A"}),
        *({"password": weak, "again": weak} for weak in ("short", "a" * 20, ann.email)),
    ):
        page = ann.send(link, **good | slip)
        assert page.status == 422 and NEW["password"] not in page.html
        assert (page.field("secret") == ann.secret) != ("secret" in slip)
    assert [ann.send(link, **good).status for _ in range(2)] == [200, 404]
    office.clock.advance(days=7)
    assert ann.open(late).status == 404


def test_an_unknown_address_gets_the_same_words_work_and_lock_out(new_office, monkeypatch):
    office = new_office()
    ann, hashes, waits = office.person("Ann", "admin"), [], []
    hasher = credentials._hasher
    counted = SimpleNamespace(
        hash=hasher.hash, verify=lambda *given: hashes.append(1) or hasher.verify(*given)
    )
    monkeypatch.setattr(credentials, "_hasher", counted)
    monkeypatch.setattr(attempts, "time", SimpleNamespace(monotonic=float, sleep=waits.append))

    def guess(email):
        pages = [ann.send("/", email=email, password="wrong", code="1") for _ in range(6)]
        return [(page.status, page.html.replace(email, "")) for page in pages]

    ann.post("/sign-out")
    known = guess(ann.email)
    assert known == guess("bob@example.org") and len(hashes) == len(waits) == 10
    assert [status for status, _ in known] == [401] * 5 + [429]
    assert ann.sign_in_again().response.headers["retry-after"] == "900"
    assert "locked out" in office.admin.get("/people").text
    office.clock.advance(minutes=15)
    assert "locked for a while" in (ann.sign_in_again() and ann.get("/notices")).text
    guess(ann.email)
    office.admin.post(ann.page, step="unlock")
    assert ann.sign_in_again().status == 200


def test_one_client_cannot_try_many_addresses(new_office, monkeypatch):
    monkeypatch.setattr(attempts, "PER_CLIENT", 2)
    ann = new_office().person("Ann", "admin")
    assert [ann.sign_in_again().status for _ in range(3)] == [200] * 3
    ann.post("/sign-out")
    assert [ann.send("/", email=f"{n}\0@example.org").status for n in "abc"] == [401, 401, 429]


def test_replicas_share_the_limit_and_the_used_codes_under_concurrency(new_office):
    office = new_office(kind="postgres")
    replica = new_office(url=office.settings.database_url)
    ann, replica.service.clock = office.person("Ann", "admin"), office.clock

    def at_once(count, email, code):
        def attempt(number):
            service = (office, replica)[number % 2].service
            try:
                return signing_in.with_password(service, email, PASSWORD, code, str(number)) and 200
            except GbarError as error:
                return error.status

        with ThreadPoolExecutor(count) as threads:
            return sorted(threads.map(attempt, range(count)))

    assert at_once(4, ann.email, ann.code()) == [200, 401, 401, 401]
    assert at_once(8, "bob@example.org", "1") == [401] * 5 + [429] * 3


def test_a_reset_needs_the_mailbox_and_a_code_and_ends_every_sign_in(new_office, mailbox):
    office = new_office(mailbox)
    ann, stranger = office.person("Ann", "admin"), Visitor(office.app)
    stranger.client.headers |= {"Host": "elsewhere.invalid", "X-Forwarded-Host": "other.invalid"}
    stranger.open("/")
    pages = [stranger.post("/forgotten", email=e) for e in ("ANN@example.org", "bob@example.org")]
    assert pages[0].html == pages[1].html and "on its way" in pages[0].text
    link = link_in(ann.mail()[-1].get_content())
    assert {reader for reader, _ in mailbox.received} == {ann.email}
    assert stranger.send(link, code="000000", **NEW).status == 422
    with office.service.database.reading() as connection:
        stored = str([list(stream(connection, table)) for table in metadata.sorted_tables])
    for secret in (link.partition("=")[2], PASSWORD, ann.recovery[0].replace("-", "")):
        assert secret not in stored
    assert "Ann · admin" in stranger.send(link, code=ann.code(), **NEW).text
    assert (stranger.open(link).status, ann.get("/trials").status) == (404, 401)
    assert [ann.sign_in_again(p).status for p in (PASSWORD, NEW["password"])] == [401, 200]
    assert "new password" in ann.mail()[-1]["Subject"]


def test_people_change_their_own_password_and_app(new_office):
    ann = new_office().person("Ann", "admin")
    assert ann.post("/account/password", own_password="wrong", **NEW).status == 422
    assert "is changed" in ann.post("/account/password", own_password=PASSWORD, **NEW).text
    assert ann.post("/account/app").status == 422
    lost = ann.recovery[0]
    ann.set_up(str(ann.post("/account/app", own_password=NEW["password"]).response.url))
    assert [ann.sign_in_again(code=code).status for code in (lost, None)] == [401, 200]


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_deactivation_ends_everything_at_once(new_office, kind):
    office = new_office(kind=kind)
    trial = office.trial()
    ann = office.person("Ann", "monitor", trial)
    office.admin.post(ann.page, step="deactivate", reason="left")
    assert (ann.get("/units").status, ann.sign_in_again().status) == (401, 401)
    assert office.trail(trial)[-1]["action"] == "key_revoked"
    assert "Ann · pharmacy" in office.person("Ann", "pharmacy", trial).home.text


def test_accounts_and_waiting_mail_survive_a_restore(new_office, new_database, mailbox, tmp_path):
    office = new_office(mailbox)
    trial = office.trial()
    ann = office.person("Ann", "monitor", trial)
    office.invite("Ann", "enroller", trial)
    backup.back_up(office.service.database, tmp_path / "all.zip", "a tester")
    with closing(Database(url := new_database("postgres"))) as database:
        backup.restore(database, tmp_path / "all.zip", "a tester")
        assert all(verify_trial(database, chain).ok for chain in ("_service", trial.id))
    restored = new_office(mailbox, url=url)
    restored.clock.now, again = office.clock(), Person(restored, ann.email)
    again.secret = ann.secret
    assert re.search("Monitor.*Enroller", again.sign_in_again().text)
    assert again.mail()[-1]["Subject"] == "You have a new role in gbar"


def test_the_command_makes_an_admin_and_recovers_one_who_is_locked_out(new_office):
    office = new_office()
    office.trial()
    settings = {"GBAR_DATABASE_URL": office.settings.database_url, "GBAR_PUBLIC_URL": PUBLIC_URL}

    example = shlex.split(blocks("docs/people.md", "sh")[0])

    def command(named=False):
        return CliRunner().invoke(app, example[1 : None if named else 3], env=settings)

    assert "--name" in str(command().exception)
    ann = Person(office, "ann@example.org")
    ann.set_up(link_in(command(named=True).output))
    assert [ann.sign_in_again("wrong").status for _ in range(6)][-1] == 429
    ann.set_up(link_in(command().output), NEW["password"])
    assert "Ann Lee · admin" in ann.sign_in_again(NEW["password"]).text
    (reset,) = [entry for entry in office.trail() if entry["action"] == "account_reset"]
    assert reset["actor"].endswith("(gbar admin)")
