"""A blinded three-arm trial, from an empty service to its final report, with no terminal.

Every part is real: Chromium, Postgres, a mail server and an OpenID provider. axe checks each page.
With GBAR_PICTURES set to a folder, each page is saved there too, for the tutorial.
"""

import csv
import os
import random
import re
from pathlib import Path

import pyotp
import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE, assert_accessible
from tests.support.docs import ROOT
from tests.support.mailbox import mailbox as mailbox
from tests.support.people import PASSWORD
from tests.support.provider import provider as provider
from tests.support.server import Server
from tests.support.waiting import eventually

FILES = ROOT / "examples" / "tutorial"
ARMS = ["placebo", "half dose", "full dose"]
DESK = {"width": 1100, "height": 760}


class Person:
    checked = set()  # the pages that axe has seen

    def __init__(self, browser, server, viewport=DESK):
        context = browser.new_context(base_url=server.url, viewport=viewport)
        context.set_default_timeout(60_000)
        # The provider's own page names a stylesheet on another host.
        context.route(re.compile(r"^(?!http://127\.0\.0\.1:)"), lambda route: route.abort())
        self.page, self.seen = context.new_page(), []

    def look(self, picture=None):
        page = self.page
        page.wait_for_load_state()
        self.seen.append(text := page.inner_text("body"))
        assert not re.search(r"\b[Uu]nits?\b", text), page.url
        name = re.sub(r"\W+", "-", page.title().split(" · ")[0].lower())
        if name not in self.checked or picture:
            assert_accessible(page)
            self.checked.add(name)
            if folder := os.environ.get("GBAR_PICTURES"):
                page.screenshot(path=Path(folder) / f"{picture or name}.png", full_page=True)

    def fill(self, fields, within=None):
        scope = self.page.get_by_role("group", name=within).last if within else self.page
        for label, value in fields.items():
            field = scope.get_by_label(re.compile(rf"^\s*{label}")).locator("visible=true").last
            if isinstance(value, Path):
                field.set_input_files(value)
            elif value is True:
                field.check()
            elif field.evaluate("field => field.tagName") == "SELECT":
                field.select_option(value)
            else:
                field.fill(value)

    def press(self, name, fields=None, within=None, picture=None):
        self.fill(fields or {}, within)
        self.look(picture)
        named = {"name": re.compile(f"^{name}")}
        control = self.page.get_by_role("button", **named).or_(
            self.page.get_by_role("link", **named)
        )
        with self.page.expect_navigation():
            control.last.click()

    def upload(self, file, fields=None):
        self.press("Check the file", {"File": file, **(fields or {})})
        self.press("Import the file")
        self.says("The file is imported")

    def says(self, text):
        expect(self.page.locator("main")).to_contain_text(text)

    def set_up(self):
        app = pyotp.TOTP(self.page.locator("code.secret").inner_text().replace(" ", ""))
        self.press("Set up", {"New password": PASSWORD, "The same": PASSWORD, "Code": app.now()})
        self.codes = self.page.get_by_role("listitem").all_inner_texts()
        self.press("I have kept them")

    def confirm(self):
        self.fill({"Your password": PASSWORD})
        if self.page.locator("[name=own_code]").count():
            self.fill({"Code": self.codes.pop()})


def build(admin):
    admin.press("New trial")
    admin.fill({"Title": "Gargling before surgery", "Short name": "gargle"})
    admin.fill({"What a site": "blinded", "Numbered kits": "yes"})
    for number, arm in enumerate(ARMS[:2], 1):
        admin.fill({"Name": arm}, f"Arm {number}")
    admin.press("Next", {"Name": ARMS[2]}, "Another arm", picture="builder")
    consent = {"Statement": "Has given written consent", "Short name": "consent"}
    admin.press("Add this criterion", consent, "First criterion")
    age = {"Label": "Age", "Measured in": "years", "Lowest": "18", "Highest": "100"}
    admin.press("Add this covariate", age, "First covariate")
    smoker = {"Label": "Smoker", "Sort of value": "category", "Choices": "no\nyes"}
    admin.press("Next", smoker, "Another covariate", picture="covariates")
    admin.press("Add this site", {"Name": "Leeds", "Target": "50"})
    admin.press("Next", {"Name": "Oslo", "Target": "40", "Cap": "60"})
    pain = {"Label": "Throat pain", "Which is better": "no", "Measured in": "mm", "Lowest": "0"}
    admin.press("Next", pain | {"Highest": "100"}, "Primary outcome")
    admin.press("Next")
    size = {"Difference": "-15", "Standard deviation": "16", "When": "50 100"}
    admin.press("Next", size)
    admin.press("Next")


@pytest.fixture
def server(new_database, mailbox, provider):
    server = Server(new_database("postgres"), GBAR_SECRET_KEY="a key for this test alone")
    settings = mailbox.settings | provider.settings | {"public_url": server.url}
    server.configure(**{f"GBAR_{name.upper()}": str(value) for name, value in settings.items()})
    with server:
        yield server


def test_a_trials_unit_runs_a_blinded_trial_in_the_browser(
    browser, server, mailbox, provider, tmp_path
):
    def invited(name, role, site="", viewport=DESK):
        address = f"{name.split()[0].lower()}@example.org"
        admin.press("Invite", {"E-mail": address, "Name": name, "Role": role, "Site": site})
        eventually(lambda: mailbox.to(address))
        person = Person(browser, server, viewport)
        person.page.goto(mailbox.to(address)[0].get_content().split()[-1])
        return person

    def is_told(name, text):
        eventually(
            lambda: any(text in one.get_content() for one in mailbox.to(f"{name}@example.org"))
        )

    admin = Person(browser, server)
    admin.page.goto(re.search(r"first admin's account.*: (\S+)", server.log)[1])
    admin.press("Continue", {"Your name": "Trial manager", "E-mail": "manager@example.org"})
    admin.set_up()
    build(admin)
    admin.says("At most 84 patients")
    with admin.page.context.expect_page() as opened:
        admin.page.get_by_role("button", name="Rehearse").click()
    expect(opened.value.get_by_role("heading", name="Taken together")).to_be_visible()
    admin.press("Create the trial", picture="review")
    admin.press("Invite its staff")

    (pharmacist := invited("Pharmacist", "pharmacy")).set_up()
    (nurse := invited("Nurse", "enroller", "Leeds", PHONE)).set_up()
    (coordinator := invited("Coordinator", "enroller")).set_up()
    (doctor := invited("Doctor on call", "unblinder", viewport=PHONE)).set_up()
    statistician = invited("Statistician", "statistician")
    provider.knows("s", "statistician@example.org")
    statistician.press("Sign in at your institution")
    statistician.page.get_by_placeholder("sub").fill("s")
    with statistician.page.expect_navigation():
        statistician.page.get_by_role("button", name="Authorize").click()

    nurse.says("short of kits")
    pharmacist.press("Upload a list")
    pharmacist.upload(FILES / "kits.csv")
    nurse.press("Enroll a participant")
    nurse.press("Review", {"Participant ID": "L-900", "No": True})
    nurse.press("Record as not eligible")
    nurse.press("Enroll a participant")
    answers = {"Participant ID": "L-901", "Yes": True, "Age": "54", "Smoker": "no"}
    nurse.press("Review", answers, picture="enroll")
    nurse.press("Confirm and randomize")
    kit = nurse.page.locator(".assignment strong").inner_text()
    is_told("nurse", f"Kit: {kit}")
    nurse.press("Printable confirmation")
    nurse.says("Nurse <nurse@example.org>")
    nurse.press("Back to the participant", picture="confirmation")
    nurse.page.get_by_text("Replace a damaged kit").click()
    nurse.press("Replace the kit", {"Reason": "bottle cracked"}, None)
    nurse.says(f"Kits replaced{kit}")
    nurse.page.get_by_text("Enter the outcome").click()
    nurse.press("Save the outcome", {"Throat pain": "35"})

    doctor.confirm()
    doctor.press("Show the arm", {"Participant ID or kit": "L-901", "Reason": "a rash"})
    arms = {row["kit"]: row["arm"] for row in csv.DictReader((FILES / "kits.csv").open())}
    doctor.says(arms[kit])
    doctor.look("unblinded")
    is_told("manager", "unblinded participant L-901")

    coordinator.press("Import")
    coordinator.upload(FILES / "screening.csv", {"Count those who fail": True})
    given = [row.split("\t") for row in coordinator.page.locator("tbody tr").all_inner_texts()]
    chance, effects = random.Random(1), dict(zip(ARMS, (0, -10, -20), strict=True))
    pains = (
        f"{unit},{min(max(round(chance.gauss(50 + effects[arms[own]], 14)), 0), 100)}\n"
        for unit, own in given
    )
    (tmp_path / "outcomes.csv").write_text("unit_id,outcome\n" + "".join(pains))
    coordinator.look("imported")
    coordinator.press("Outcomes")
    coordinator.upload(tmp_path / "outcomes.csv")
    pharmacist.press("Kits")
    pharmacist.press("Outside assignments", picture="kits")
    pharmacist.look()
    for blinded in (nurse, coordinator):
        assert not [arm for arm in ARMS if arm in "".join(blinded.seen)]

    admin.press("Sites")
    admin.press("Oslo")
    admin.press("Save the change", {"New participants": "false", "Reason": "target met"})
    for tab in ("Protocol", "Participants"):
        admin.press(tab)
    admin.press("Review the changes", {"Highest": "110"}, "Covariate 1")
    admin.press("Amend the protocol", {"Reason": "approved by the ethics committee"})
    for tab in ("EDC", "Audit trail", "Recruitment", "Status"):
        admin.press(tab)
    admin.press("Close the trial", {"I know": True})
    admin.confirm()
    admin.press("Lock the trial", {"I know": True})
    admin.says("can no longer change")

    statistician.press("Results")
    statistician.press("Looks", picture="results")
    statistician.page.get_by_text("Take a look now").click()
    statistician.press("Take look 1", {"End the plan here": True})
    statistician.press("Read")
    statistician.look("report")
    for said in (
        "Final report",
        "Assessed for eligibility: 93",
        "Randomized: 84",
        "full dose against placebo",
    ):
        statistician.says(said)
    assert PASSWORD not in server.log and "L-901" not in server.log
