"""A service of its own with people in it, who do everything through the pages."""

import re
from contextlib import ExitStack, closing

import pyotp
import pytest
from fastapi.testclient import TestClient

from gbar.accounts import attempts
from gbar.server.app import create_app, prepare
from gbar.settings import Settings
from tests.conftest import Clock
from tests.support.trials import ADMIN_KEY, Trial, bearer, ok
from tests.web.visitor import Visitor

PUBLIC_URL = "https://trials.example.org"
PASSWORD = "correct horse battery"


def link_in(text):
    """The path of the one-time link in a page or a message."""
    return re.search(rf"{PUBLIC_URL}(/dashboard/welcome\S+)", text)[1]


class Office:
    """It runs no worker, so mail leaves at `deliver`. Its clock stands still."""

    def __init__(self, database_url, mailbox=None, **settings):
        given = (mailbox.settings if mailbox else {}) | settings
        self.settings = Settings(
            database_url=database_url, admin_key=ADMIN_KEY, public_url=PUBLIC_URL, **given
        )
        prepare(self.settings)
        self.app, self.mailbox = create_app(self.settings), mailbox
        self.service, self.http = self.app.state.service, TestClient(self.app)
        self.clock = self.service.clock = Clock()
        self.admin = Visitor(self.app, ADMIN_KEY)

    def trial(self, **fields):
        return Trial(self.http, **{"disclosure": "blinded", "test": False, "seed": None} | fields)

    def deliver(self):
        self.app.state.sender.poll()

    def invite(self, name, role, trial=None, by=None, **fields):
        fields = {"email": f"{name.lower()}@example.org", "name": name, "role": role} | fields
        return (by or self.admin).post(f"/people?trial={trial.id if trial else ''}", **fields)

    def person(self, name, role, trial=None, by=None, **fields):
        """Invited, set up and signed in."""
        page = self.invite(name, role, trial, by, **fields)
        person = Person(self, fields.get("email", f"{name.lower()}@example.org"))
        person.set_up(link_in(person.mail()[-1].get_content() if self.mailbox else page.text))
        return person

    def trail(self, trial=None):
        query = {"limit": 1000} | ({"trial": trial.id} if trial else {})
        return ok(self.http.get("/audit", params=query, headers=bearer(ADMIN_KEY)))["entries"]

    def close(self):
        self.service.database.close()


class Person(Visitor):
    def __init__(self, office, email):
        super().__init__(office.app)
        self.office, self.email = office, email

    def set_up(self, link, password=PASSWORD):
        self.secret = self.open(link).field("secret")
        fields = {"password": password, "again": password, "secret": self.secret}
        page = self.send(link, code=self.code(), **fields)
        self.recovery = re.findall(r"\b(?:\w{4}-){3}\w{4}\b", page.text)
        assert len(self.recovery) == 10, page.text
        self.home = self.get("")

    def code(self):
        """Waits for the app's next code."""
        self.office.clock.advance(seconds=30)
        return pyotp.TOTP(self.secret).at(self.office.clock())

    def sign_in_again(self, password=PASSWORD, code=None):
        self.client.cookies.clear()
        self.open("/")
        return self.send("/", email=self.email, password=password, code=code or self.code())

    def mail(self):
        self.office.deliver()
        return self.office.mailbox.to(self.email)

    @property
    def page(self):
        """The path of the admin's page about this person."""
        html = self.office.admin.get("/people").html
        before = html[: html.index(f">{self.email}<")]
        return re.findall(r"/person\?account=[\w-]+", before)[-1]


@pytest.fixture
def new_office(new_database, monkeypatch):
    monkeypatch.setattr(attempts, "LEAST_SECONDS", 0)
    with ExitStack() as stack:

        def make(mailbox=None, kind="sqlite", url=None, **settings):
            office = Office(url or new_database(kind), mailbox, **settings)
            return stack.enter_context(closing(office))

        yield make
