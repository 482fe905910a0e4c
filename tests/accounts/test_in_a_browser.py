"""From an empty service to an unblinding, on a phone, with every part real."""

import re

import pyotp
import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE, assert_accessible
from tests.support.people import PASSWORD
from tests.support.server import Server
from tests.support.trials import Trial, ok
from tests.support.waiting import eventually


def test_the_check_finds_a_field_with_no_label(browser):
    page = browser.new_page()
    page.set_content('<html lang="en"><title>A</title><input>')
    with pytest.raises(AssertionError, match="label"):
        assert_accessible(page)


def test_the_first_admin_invites_someone_who_unblinds(browser, new_database, mailbox, provider):
    server = Server(new_database("postgres"))
    settings = mailbox.settings | provider.settings | {"public_url": server.url}
    server.configure(**{f"GBAR_{name.upper()}": str(value) for name, value in settings.items()})
    context = browser.new_context(base_url=server.url, viewport=PHONE)
    context.set_default_timeout(60_000)
    # The provider's own page names a stylesheet on another host.
    context.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), lambda route: route.abort())
    page = context.new_page()

    def step(press, fields=None):
        """Check the page, fill its fields in, and go on."""
        page.wait_for_load_state()
        assert_accessible(page)
        for label, value in (fields or {}).items():
            page.get_by_label(label).first.fill(value)
        control = page.get_by_role("button", name=press).or_(page.get_by_role("link", name=press))
        with page.expect_navigation():
            control.last.click()

    def sign_in_at_the_provider():
        page.get_by_placeholder("sub").fill("bob")
        with page.expect_navigation():
            page.get_by_role("button", name="Authorize").click()

    with server, context:
        page.goto(first := re.search(r"first admin's account.*: (\S+)", server.log)[1])
        step("Continue", {"Your name": "Ann Lee", "E-mail": "ann@example.org"})
        app = pyotp.TOTP(page.locator("code.secret").inner_text().replace(" ", ""))
        step("Set up", {"New password": PASSWORD, "again": PASSWORD, "six digits": app.now()})
        recovery = page.get_by_role("listitem").first.inner_text()
        step("I have kept them")
        assert server.http.get(first).status_code == 404

        trial = Trial(server.http, id="sore-throat", disclosure="blinded", sites=["Leeds"])
        ok(trial.enroll("007", "Leeds", age=54))
        page.goto("/dashboard/people?trial=sore-throat")
        page.get_by_role("combobox", name="Role").first.select_option("unblinder")
        step("Invite", {"E-mail": "bob@example.org", "Name": "Bob Okafor"})
        step("Bob Okafor")
        step("Sign out")
        step("Forgotten")
        step("Back")

        eventually(lambda: mailbox.to("bob@example.org"))
        provider.knows("bob", "bob@example.org")
        page.goto(mailbox.to("bob@example.org")[0].get_content().split()[-1])
        step("Sign in at your institution")
        sign_in_at_the_provider()
        step("Sign in again")
        sign_in_at_the_provider()
        step("Show the arm", {"Participant ID or code": "007", "Reason": "collapse"})
        expect(page.get_by_role("status")).to_contain_text(trial.export()[0]["arm"])
        step("Sign out")

        page.get_by_label("E-mail").fill("ann@example.org")
        page.get_by_label("Password").fill(PASSWORD)
        page.get_by_label("Code").fill(recovery)
        with page.expect_navigation():
            page.keyboard.press("Enter")
        step("Account")
        step("Notices")
        expect(page.get_by_role("heading", name="A new statistician key")).to_be_visible()
        step("Account")
        page.get_by_text("Change your password").click()
        step("Sign out")
        assert PASSWORD not in server.log and "example.org" not in server.log
