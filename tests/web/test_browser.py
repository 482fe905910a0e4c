"""The main jobs in headless Chromium, against a running server."""

import pytest
from playwright.sync_api import expect

from tests.support.browser import PHONE
from tests.support.server import Server
from tests.support.trials import Trial, ok

ARMS = ["saline", "licorice"]


@pytest.fixture(scope="module")
def server(browser, new_database):
    with Server(new_database("sqlite")) as running:
        yield running


@pytest.fixture
def page(browser, server):
    """Fails the test if a page asks another host for anything, or breaks its own policy."""
    context = browser.new_context(base_url=server.url, viewport=PHONE)
    context.set_default_timeout(60_000)
    requests, messages = [], []
    context.on("request", lambda request: requests.append(request.url))
    context.on("console", lambda message: messages.append(message.text))
    yield context.new_page()
    context.close()
    assert [url for url in requests if not url.startswith((server.url, "file:"))] == []
    assert [message for message in messages if "Content Security Policy" in message] == []


def sign_in(page, key):
    page.context.clear_cookies()
    page.goto("/")
    page.get_by_label("Key").fill(key)
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()


def tour(page):
    """The source of each page in the menu. None may be wider than the phone."""
    sources = []
    for address in [link.get_attribute("href") for link in page.locator("nav a").all()]:
        assert page.goto(address).ok
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"], address
        if "/arms?" not in address and "/amend?" not in address:  # which show the protocol
            sources.append(page.content())
    return sources


def test_a_blinded_site_enrolls_once_and_enters_an_outcome_and_no_page_holds_an_arm(page, server):
    trial = Trial(server.http, arms=ARMS, disclosure="blinded", sites=["Leeds", "Oslo"])
    sign_in(page, trial.issue_key("enroller", site="Leeds")["key"])
    assert page.evaluate("document.cookie") == ""
    page.get_by_role("link", name="Enroll a participant").click()
    page.get_by_label("Participant ID").focus()
    for typed in ("007", "54", "y"):  # the keyboard alone is enough
        page.keyboard.type(typed)
        page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Confirm and randomize").dblclick()
    expect(page.get_by_role("status")).to_have_text("This participant is enrolled.")
    page.reload()
    code = ok(trial.get("/unit", "enroller", unit_id="007"))["assignments"][0]["code"]
    expect(page.locator(".assignment")).to_contain_text(code)
    seen = [page.content()]

    page.get_by_role("link", name="Overview").click()
    page.get_by_role("link", name="007").click()
    page.get_by_role("textbox", name="Outcome").press_sequentially("2,5")
    page.get_by_role("button", name="Save the outcome").click()
    expect(page.get_by_role("status")).to_have_text("The outcome is recorded.")
    (row,) = trial.export()
    assert (row["site"], row["smoker"], float(row["outcome"])) == ("Leeds", "yes", 2.5)

    seen += [page.content(), *tour(page)]
    for role in ("monitor", "admin"):
        sign_in(page, trial.key(role))
        page.goto(f"/dashboard?trial={trial.id}")
        seen += tour(page)
    assert not [arm for arm in ARMS if arm in "".join(seen)]
    sign_in(page, trial.key("statistician"))
    assert row["arm"] in page.content()


def test_a_statistician_takes_a_look_and_saves_a_report_that_stands_alone(page, server, tmp_path):
    plan = {"looks": {"fractions": [0.5, 1]}}
    trial = Trial(server.http, arms=ARMS, planned_size=80, analysis=plan)
    trial.run(40)
    sign_in(page, trial.key("statistician"))
    expect(page.get_by_role("img", name="The estimate as the trial grows")).to_be_visible()
    tour(page)

    page.get_by_role("link", name="Looks").click()
    page.get_by_text("Take a look now").click()
    page.get_by_role("button", name="Take look 1").dblclick()
    expect(page.get_by_role("status")).to_contain_text("The look is taken")
    (look,) = ok(trial.get("/looks"))["looks"]

    with page.expect_download() as download:
        page.get_by_role("link", name="Download").click()
    download.value.save_as(tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    expect(page.locator("#closed")).to_contain_text(f"boundary of ±{look['boundary']:.2f}")
    page.emulate_media(media="print")
    expect(page.locator("#closed")).to_have_css("break-before", "page")
