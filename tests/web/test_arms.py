"""The pages of a trial with several arms."""

import re

import pytest

from gbar.web.rendering import figure, p_value
from tests.support.databases import only_on
from tests.support.trials import ok
from tests.trials.platforms import ARMS, platform_trial, treat
from tests.trials.support import trail

pytestmark = only_on("sqlite")


@pytest.fixture(scope="module")
def platform(http):
    return platform_trial(http)


def test_the_results_page_gives_the_apis_comparisons(visitor, platform):
    page = visitor(platform.key("statistician")).home
    for one in ok(platform.get("/comparisons", "statistician"))["comparisons"]:
        fields = ("estimate", "simultaneous_low", "simultaneous_high")
        estimate, low, high = (figure(one[name], one["std_error"]) for name in fields)
        row = f"{one['n_compared']} {estimate} {low} to {high} {p_value(one['adjusted_p_value'])}"
        assert f"{one['arm']} against placebo {row}" in page.text
    assert "In brackets: Simultaneous" in page.text


def test_any_pair_can_be_chosen_and_has_its_conventional_analysis(visitor, platform):
    browser = visitor(platform.key("statistician"))
    assert len([v for v in browser.home.attributes("option", "value") if v[:1].isdigit()]) == 6
    found = platform.estimate(arm="higher", versus="high")
    text, precision = browser.get("/results", comparison="3-2").text, found["std_error"]
    assert f"Effect: higher − high {figure(found['estimate'], precision)}" in text
    usual = found["conventional"]
    assert f"{usual['model']} {figure(usual['estimate'], precision)}" in text
    assert browser.get("/results", comparison="9-0").status == 422


def test_each_look_and_report_has_a_verdict_for_each_comparison(visitor, platform):
    browser = visitor(platform.key("statistician"))
    listed = browser.get("/looks").text
    for look in ok(platform.get("/looks", "statistician"))["looks"]:
        report = browser.get("/report", look=look["number"]).text
        assert not re.search(r"\b(nan|inf|None)\b", report)
        for one in look["comparisons"]:
            assert f"{one['arm']} against placebo: " in report
            assert f"±{one['boundary']:.2f}" in listed
    assert "high against placebo: Boundary crossed" in report and "This arm is closed" in report
    assert "against placebo" not in browser.get("/report", look=3, closed="false").text


def test_the_design_page_follows_any_arm(visitor, platform):
    browser = visitor(platform.key("statistician"))
    for arm in (*ARMS, "higher"):
        assert f"Probability of {arm} against" in browser.get("/design", arm=arm).text
    assert browser.get("/design", arm="other").status == 422


def test_the_rerandomization_page_gives_the_apis_answer(visitor, new_trial, few_reruns):
    trial = new_trial(
        arms=ARMS, design={"kind": "fixed"}, covariates=[{"name": "age", "type": "number"}]
    )
    treat(trial, 24)
    page = visitor(trial.key("statistician")).post("/rerandomization")
    assert (
        f"p-value {ok(trial.get('/rerandomization', 'statistician'))['p_value']:.3f}" in page.text
    )


def test_an_admin_opens_and_closes_arms_with_a_reason(visitor, new_trial):
    trial = new_trial(arms=ARMS)
    browser, address = visitor(trial.key("admin")), f"/dashboard/arms?trial={trial.id}"
    assert "reason: is required" in browser.send(address, close="low").text
    assert "cannot be closed" in browser.send(address, close="placebo", reason="no").text
    for _ in range(2):  # a double click
        assert "low Closed" in browser.send(address, close="low", reason="futile").text
    page = browser.send(address, open="<b>new</b>", ratio="2", reason="approved")
    assert "<b>new</b> Open 50%" in page.text
    reasons = [entry["reason"] for entry in trail(trial, "admin", action="arms_changed")]
    assert reasons == ["futile", "approved"]
