import base64
import hashlib
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from gbar.web.rendering import figure
from tests.support.databases import only_on
from tests.support.trials import ok
from tests.web.conftest import ARMS

TWICE = {"name": "twice", "weights": {ARMS[0]: -2, ARMS[1]: 2}}
KINDS = {
    "no covariates": {"covariates": [], "sites": []},
    "binary": {"outcome": {"type": "binary"}},
    "neyman": {"design": {"kind": "neyman", "burn_in": 20, "refit_every": 10}},
    "benefit": {"design": {"kind": "benefit", "burn_in": 20, "refit_every": 10}},
    "fixed": {"design": {"kind": "fixed"}},
    "by site": {"design": {"kind": "fixed", "site_probabilities": {"Leeds": 0.3, "Oslo": 0.7}}},
    "two stages": {"later_stages": [{"arms": ["stay", "switch"]}]},
    "three arms": {"arms": [*ARMS, "sugar"], "covariates": []},
    "a contrast": {"analysis": {"looks": {"fractions": [0.25, 1]}, "contrasts": [TWICE]}},
    "blocks": {"design": {"kind": "fixed", "ratio": [1, 2], "balance": {"method": "blocks"}}},
    "never recorded": {"covariates": [{"name": "bmi", "type": "number", "required": False}]},
}


@pytest.mark.parametrize("kind", KINDS)
@only_on("sqlite")
def test_every_kind_of_trial_has_working_pages_from_its_first_day(visitor, running, kind):
    trial = running(0, **KINDS[kind])
    browser = visitor(trial.key("statistician"))
    assert "No participants yet" in browser.home.text
    for more in (0, 1, 59):
        trial.grow(more)
        pages = [browser.get(path) for path in ("/results", "/design", "/looks", "/recruitment")]
        if more == 59:
            ok(trial.post("/looks", "statistician"))
            pages.append(browser.get("/report", look=1))
            assert "The estimate as the trial grows" in pages[0].text
        for page in pages:
            assert page.status == 200, page.text
            assert not re.search(r"\b(nan|inf|None)\b", page.text)


def test_burn_in_is_explained(visitor, running):
    text = visitor(running(5).key("statistician")).home.text
    assert "Still in burn-in" in text and "after 20 participants (5 so far)" in text
    assert "No estimate yet" in text


@only_on("sqlite")
def test_the_page_gives_the_apis_estimate_for_each_question(visitor, running):
    older = {"name": "older", "where": [{"covariate": "age", "at_least": 40}]}
    policy = {"name": "everyone", "cases": [{"arm": ARMS[1]}]}
    trial = running(70, analysis={"subgroups": [older], "policies": [policy]})
    browser = visitor(trial.key("statistician"))
    for question in (
        {},
        {"estimand": "risk_ratio", "estimator": "ad_aipw"},
        {"subgroup": "older"},
        {"estimand": "regime_mean", "regime": "everyone"},
    ):
        result = trial.estimate(**question)
        value, low, high = (
            figure(result[name], result["std_error"]) for name in ("estimate", "ci_low", "ci_high")
        )
        # The form sends its regimes whether the estimand takes them or not.
        page = browser.get("/results", **{"regime": ARMS[0], "versus": ARMS[0]} | question)
        assert f"{value} 95% interval {low} to {high}" in page.text
        assert all(warning in page.text for warning in result["warnings"])


@only_on("sqlite")
def test_the_design_page_follows_the_chosen_covariate(visitor, running):
    browser = visitor(running(60).key("statistician"))
    assert "at age = 80" in browser.get("/design", covariate="age", at="80", of="age").text
    switched = browser.get("/design", covariate="smoker", at="80", of="age")
    assert switched.status == 200 and "The design now, by smoker" in switched.text
    mistyped = browser.get("/design", covariate="age", at="800")
    assert mistyped.status == 422 and "at most 100" in mistyped.text and "by age" in mistyped.text


def test_downloads_are_the_apis_exports(visitor, running):
    trial = running(30)
    browser = visitor(trial.key("statistician"))
    for view in ("units", "analysis"):
        expected = trial.get("/export", view=view).content
        assert browser.get("/export", view=view).response.content == expected


def test_a_form_takes_its_look_once_however_often_and_late_it_is_sent(visitor, running):
    trial = running(50)
    browsers = [visitor(trial.key("statistician")) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        pages = list(pool.map(lambda browser: browser.post("/looks", number=1), browsers))
    assert [page.status for page in pages] == [200] * 3
    assert "needs more information" in browsers[0].post("/looks", number=2).text
    trial.grow(20)
    browsers[0].post("/looks", number=1)
    assert len(ok(trial.get("/looks"))["looks"]) == 1
    assert "The plan is complete" in browsers[0].post("/looks", number=2, final="true").text


def test_a_report_is_of_its_looks_data_whatever_came_later(visitor, running):
    trial = running(50)
    rows, look = trial.export(), ok(trial.post("/looks", "statistician"))
    trial.grow(20)
    ok(trial.outcome("P0001", 5000, reason="misread"))
    ok(trial.post("/withdraw", unit_id="P0002", reason="moved"))
    text = visitor(trial.key("statistician")).get("/report", look=1).text
    assert "Randomized: 50 Pending analysis: 3 Excluded: 0 Withdrawn: 0" in text
    assert f"against a boundary of ±{look['boundary']:.2f}" in text
    for arm in ARMS:
        given = [row["outcome"] for row in rows if row["arm"] == arm]
        values = [float(value) for value in given if value]
        mean = figure(sum(values) / len(values), look["result"]["std_error"])
        assert f"{arm}: {len(given)} Pending" in text and f"{arm} {len(values)} {mean} (" in text


@only_on("sqlite")
def test_a_report_is_one_file_whose_open_part_names_arms_only_in_its_methods(visitor, running):
    trial = running(50)
    ok(trial.post("/looks", "statistician"))
    browser = visitor(trial.key("statistician"))
    whole, opened = (browser.get("/report", look=1, closed=c, download=True) for c in (True, False))
    assert whole.response.headers["content-disposition"].startswith("attachment")
    assert not [found for _, found in whole.elements if {"href", "src"} & set(found)]
    style = re.search("<style>(.*)</style>", whole.html, re.S)[1]
    digest = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    assert digest in whole.attributes("meta", "content")[-1]

    assert "Closed part" in whole.text and "Closed part" not in opened.text
    pooled = re.sub(r"Methods .* rests on simulation\.", "", opened.text)
    assert "Flow of participants" in pooled
    assert not re.search("|".join([*ARMS, "Effect", "oundar"]), pooled)
    assert browser.get("/report", look=2).status == 404
