"""Roles, blinding and users' text, over every page."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar import web
from tests.support.databases import only_on
from tests.support.trials import ok
from tests.web.conftest import ARMS

HOMES = {
    "admin": "/trials",
    "statistician": "/results",
    "monitor": "/recruitment",
    "enroller": "/site",
    "pharmacy": "/dispense",
    "unblinder": "/unblind",
}
ALLOWED = {
    "statistician": "/results /design /export /looks /report /recruitment /audit /units /unit"
    " /connection /rerandomization /confirmation /outside /import",
    "monitor": "/recruitment /audit /units /unit /confirmation /connection",
    "admin": "/trials /status /amend /keys /keys/revoke /recruitment /audit /connection"
    " /people /person /arms /build /sites /connection/fields /connection/end",
    "enroller": "/site /enroll /enroll/check /enroll/edit /units /unit /unit/outcome /unit/flag"
    " /unit/covariates /unit/identity /connection /enroll/ineligible /unit/kit /confirmation"
    " /import",
    "pharmacy": "/dispense /kits /import /outside",
    "unblinder": "/unblind",
}
OF_THE_PROTOCOL = r"/(arms|amend|build|outside)\b"
FOR_ALL = {"", "/", "/link", "/sign-out", "/style.css", "/icon.svg", "/{_rest:path}"}
FOR_ALL |= {"/welcome", "/forgotten", "/provider", "/provider/return"}
FOR_ALL |= {"/roles", "/notices", "/account", "/account/password", "/account/app"}
ROUTES = sorted(
    (path, method)
    for module in web.MODULES
    for route in module.pages.router.routes
    for method in route.methods
    if (path := route.path.removeprefix("/dashboard")) not in FOR_ALL
)


@only_on("sqlite")
def test_each_role_gets_its_own_pages_and_no_others(visitor, trial, few_reruns):
    assert {path for path, _ in ROUTES} == set(" ".join(ALLOWED.values()).split())
    for role, home in HOMES.items():
        browser = visitor(trial.key(role))
        assert browser.home.response.url.path == f"/dashboard{home}"
        for path, method in ROUTES:
            act = browser.open if method == "GET" else browser.send
            status = act(f"/dashboard{path}?trial={trial.id}").status
            assert status < 500
            assert (status != 403) == (path in ALLOWED[role].split()), (role, method, path)


def test_no_page_opens_without_a_sign_in(visitor):
    browser = visitor()
    for path, method in ROUTES:
        assert (browser.get if method == "GET" else browser.post)(path).status == 401


def test_a_key_cannot_name_another_trial(visitor, trial, new_trial):
    assert visitor(trial.key("monitor")).get("/units", trial=new_trial().id).status == 403


def test_pages_stay_out_of_the_api_description(http):
    assert not [p for p in ok(http.get("/openapi.json"))["paths"] if p == "/" or "dashboard" in p]


@pytest.mark.parametrize("disclosure", ["open", "concealed", "blinded"])
@only_on("sqlite")
def test_no_page_shows_a_role_more_than_the_disclosure_allows(visitor, running, disclosure):
    trial = running(30, disclosure=disclosure)
    ok(trial.outcome("P0001", 987.654, reason="misread"))
    for role in HOMES:
        browser = visitor(trial.key(role))
        pages = browser.crawl(start=f"/dashboard?trial={trial.id}")
        assert {page.status for page in pages.values()} == {200}
        # These name the arms as the protocol does, and say nothing of any unit.
        pages = {a: page for a, page in pages.items() if not re.search(OF_THE_PROTOCOL, a)}
        seen = "".join(
            page.html for page in [*pages.values(), browser.get("/unit", unit_id="P0001")]
        )
        is_site, sees_all = role == "enroller", role == "statistician"
        assert any(arm in seen for arm in ARMS) == (
            sees_all or (is_site and disclosure != "blinded")
        )
        assert ("probability" in seen.lower()) == (sees_all or (is_site and disclosure == "open"))
        assert ("987.654" in seen) == sees_all
        texts = (page.text for a, page in pages.items() if "/export" not in a)
        assert not [text for text in texts if re.search(r"\b[Uu]nits?\b", text)]


def test_a_site_sees_only_its_own_units(visitor, running):
    trial = running(20)
    own = {row["unit_id"] for row in trial.export() if row["site"] == "Oslo"}
    other = next(row["unit_id"] for row in trial.export() if row["site"] == "Leeds")
    browser = visitor(trial.issue_key("enroller", site="Oslo")["key"])
    pages = [*browser.crawl().values(), browser.get("/units", site="Leeds")]
    assert set(re.findall(r"P\d{4}", "".join(page.text for page in pages))) == own
    assert browser.get("/unit", unit_id=other).status == 404
    assert browser.post(f"/unit/outcome?unit_id={other}", value="1", reason="x").status == 404


@only_on("sqlite")
def test_each_unblinded_page_leaves_an_audit_entry(visitor, running):
    trial = running(30)
    ok(trial.post("/looks", "statistician"))
    browser = visitor(trial.key("statistician"))
    for path in ("/results", "/design", "/looks", "/report?look=1", "/export", "/units", "/audit"):
        for _ in range(2):  # the second comes from a cache, where there is one
            before = ok(trial.get("/audit/head", "monitor"))["entry"]
            assert browser.get(path).status == 200
            entries = ok(trial.get("/audit", "monitor", after=before))["entries"]
            assert {entry["action"] for entry in entries} == {"unblinded_read"}, path


@only_on("sqlite")
def test_users_text_stays_text_and_no_page_reaches_for_another_host(visitor, running):
    text = "\"'><mark autofocus>{{7*7}}&amp;"
    trial = running(
        30,
        title=text,
        outcome={"type": "continuous", "label": text, "unit": text},
        arms=[f"a{text}", f"b{text}"],
        sites=[text, "Oslo"],
        covariates=[
            {
                "name": text,
                "type": "category",
                "levels": [text, "b"],
                "required": False,
                "label": text,
            }
        ],
    )
    ok(trial.post("/trial/amend", "admin", changes={"site_caps": {text: 99}}, reason=text))
    ok(trial.enroll(text, text, **{text: text}))
    ok(trial.outcome(text, 1, reason=text))
    ok(trial.post("/looks", "statistician"))
    checklist = {"eligibility": [{"name": text, "label": text}]}
    ok(trial.post("/trial/amend", "admin", changes=checklist, reason=text))
    trial.post("/enroll", unit_id=f"no{text}", site=text, eligibility={text: False})
    trial.issue_key("enroller", site=text)
    for role in ("statistician", "enroller", "admin"):
        browser = visitor(trial.key(role))
        pages = list(browser.crawl(start=f"/dashboard?trial={trial.id}").values())
        pages += [browser.get("/unit", unit_id=text), browser.get("/units", after=text)]
        assert text in pages[0].text
        for page in pages:
            policy = page.response.headers["content-security-policy"]
            assert "default-src 'none'" in policy and "unsafe" not in policy
            assert page.response.headers["cache-control"] == "no-store"
            if page.response.headers["content-type"].startswith("text/html"):
                assert not {"mark", "script"} & {tag for tag, _ in page.elements}
                for _, found in page.elements:
                    assert "style" not in found
                    for name in {"href", "src", "action"} & set(found):
                        assert re.match("#|/($|[a-z])", found[name])


@only_on("postgres")  # the stricter about text and the size of numbers
def test_any_typed_text_gets_a_page_and_never_a_failure(visitor, running):
    trial = running(30)
    browsers = {role: visitor(trial.key(role)) for role in HOMES}
    visits = [(r, *route) for r in HOMES for route in ROUTES if route[0] in ALLOWED[r].split()]
    names = [
        *("unit_id", "site", "after", "outcome_status", "action", "covariate", "at", "of", "view"),
        *("estimand", "estimator", "alpha", "look", "number", "stage", "value", "reason", "flag"),
        *("status", "name", "role", "last_day", "key_id", "protocol", "by", "which", "done"),
        *("covariates.age", "email", "account", "step", "as", "draft", "go", "kind", "content"),
        *("kit", "kits", "find", "target", "cap", "url", "sealed", "act", "arm", "enrolled_at"),
    ]
    odd = ["\x00", "-1", "1", "9" * 30, "nan", "1e999", "P0001", "age", "[" * 2000, "0000-01-01"]
    fields = st.dictionaries(
        st.sampled_from(names), st.sampled_from(odd) | st.text(max_size=5), min_size=8
    )

    @settings(max_examples=120)
    @given(st.sampled_from(visits), fields)
    def check(visit, sent):
        role, path, method = visit
        browser = browsers[role]
        response = browser.client.request(
            method,
            f"/dashboard{path}",
            params={"trial": trial.id, **sent},
            data={"token": browser.token, **sent} if method == "POST" else None,
        )
        assert response.status_code < 500
        assert response.headers["content-type"].startswith("text/")

    check()
