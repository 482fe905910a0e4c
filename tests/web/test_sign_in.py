import pytest
from sqlalchemy import select

from gbar import web
from gbar.server.app import create_app
from gbar.settings import Settings
from gbar.storage.sign_ins import sign_ins
from gbar.trials.access import sign_ins as use_cases
from gbar.trials.access.sign_ins import start
from tests.support.trials import ok
from tests.web.visitor import Visitor


def test_the_cookie_is_guarded_and_neither_it_nor_the_key_is_stored(visitor, trial, service):
    browser = visitor(trial.key("monitor"))
    header = browser.home.response.history[0].headers["set-cookie"]
    token = browser.client.cookies["gbar_sign_in"]
    assert "HttpOnly" in header and "SameSite=lax" in header and "Secure" not in header
    assert trial.key("monitor") not in header + browser.home.html
    assert token not in browser.home.html
    with service.database.reading() as connection:
        stored = str(connection.execute(select(sign_ins)).all())
    assert token not in stored and trial.key("monitor") not in stored


@pytest.mark.parametrize(
    "options", [{"base_url": "https://testserver"}, {"headers": {"X-Forwarded-Proto": "https"}}]
)
def test_over_https_cookies_are_secure(visitor, options):
    assert "Secure" in visitor(**options).open("/").response.headers["set-cookie"]


def test_a_wrong_key_is_refused_and_not_shown_again(visitor):
    page = visitor().sign_in("gbar_mistyped")
    assert page.status == 401 and "The key is not known" in page.text
    assert "gbar_mistyped" not in page.html


def test_a_sign_in_dies_with_its_key(visitor, trial):
    key = trial.issue_key("monitor")
    browser = visitor(key["key"])
    ok(trial.post(f"/keys/{key['id']}/revoke", "admin"))
    page = browser.get("/recruitment")
    assert page.status == 401 and "revoked" in page.text and trial.id not in page.html


def test_a_sign_in_ends_after_an_idle_hour(visitor, trial, clock):
    browser = visitor(trial.key("monitor"))
    clock.advance(minutes=61)
    assert browser.get("/units").status == 401


def test_use_keeps_a_sign_in_for_twelve_hours_and_no_longer(visitor, trial, clock):
    browser, statuses = visitor(trial.key("monitor")), []
    for _ in range(15):
        clock.advance(minutes=50)
        statuses.append(browser.get("/units").status)
    assert statuses == [200] * 14 + [401]


def test_signing_out_ends_the_sign_in_on_the_server(visitor, trial):
    browser = visitor(trial.key("monitor"))
    copy = visitor(cookies={"gbar_sign_in": browser.client.cookies["gbar_sign_in"]})
    assert copy.get("/units").status == 200
    assert "Sign in" in browser.post("/sign-out").text
    assert copy.get("/units").status == 401


def test_a_sign_in_holds_on_another_replica(visitor, trial, database_url):
    cookies = {"gbar_sign_in": visitor(trial.key("monitor")).client.cookies["gbar_sign_in"]}
    replica = create_app(Settings(database_url=database_url))
    try:
        assert Visitor(replica, cookies=cookies).get("/units").status == 200
    finally:
        replica.state.service.database.close()


def test_a_key_has_a_bounded_number_of_sign_ins(visitor, trial, monkeypatch):
    monkeypatch.setattr(use_cases, "MAX_PER_KEY", 2)
    browsers = [visitor(trial.key("monitor")) for _ in range(3)]
    assert [browser.get("/units").status for browser in browsers] == [401, 200, 200]


def test_a_link_signs_in_once_and_only_soon(visitor, trial, service, clock):
    holder = trial.issue_key("statistician")["id"]
    with service.database.writing() as connection:
        tokens = [start(connection, clock(), holder, is_link=True) for _ in range(2)]
    link, late = (web.sign_in_link(token, holder) for token in tokens)
    assert visitor(cookies={"gbar_sign_in": tokens[0]}).get("/results").status == 401
    assert visitor().open(link).response.url.path == "/dashboard/results"
    assert visitor().open(link).status == 401
    clock.advance(minutes=16)
    assert visitor().open(late).status == 401


def test_signing_in_returns_to_the_page_that_was_asked_for_and_to_no_other_site(visitor, trial):
    browser = visitor()
    then = browser.get("/units", outcome_status="overdue").field("then")
    page = browser.sign_in(trial.key("monitor"), then=then)
    assert str(page.response.url).endswith("/dashboard/units?outcome_status=overdue")
    page = visitor().sign_in(trial.key("monitor"), then="//elsewhere.invalid/")
    assert page.response.history[0].headers["location"] == "/dashboard"


def test_a_form_needs_its_own_sign_ins_token_and_its_own_site(visitor, trial):
    browser, other = visitor(trial.key("enroller")), visitor(trial.key("enroller"))
    unit = {"unit_id": "a", "covariates.age": "40"}
    for token in ("", "é", other.token):
        assert browser.post("/enroll", token=token, **unit).status == 403
    browser.client.headers["Sec-Fetch-Site"] = "same-site"
    assert browser.post("/enroll", **unit).status == 403
    assert trial.export() == []
    browser.client.headers["Sec-Fetch-Site"] = "same-origin"
    assert browser.post("/enroll", **unit).status == 200


def test_the_sign_in_form_needs_its_token_too(visitor, trial):
    assert visitor().sign_in(trial.key("monitor"), token="").status == 403


def test_the_cookie_does_not_open_the_api(visitor, trial):
    assert visitor(trial.key("statistician")).open("/export").status == 401


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"a" * 300_000, 413), (b"a=1&" * 500, 400), (b"key=%ff", 400)],
    ids=["size", "fields", "encoding"],
)
def test_a_form_past_a_limit_is_refused_with_a_page(visitor, body, status):
    response = visitor().client.post("/", content=body)
    assert (response.status_code, response.headers["content-type"][:9]) == (status, "text/html")
