"""The pages of a trial with a time to event, and a secondary outcome of each other kind."""

import re

import pytest

from gbar.web.rendering import figure
from tests.support.databases import only_on
from tests.support.kinds import SURVIVAL
from tests.support.trials import ok
from tests.trials.results.test_kinds import SECONDARY, UNITS, rehearse

pytestmark = only_on("sqlite")


@pytest.mark.parametrize("arms", [["control", "drug"], ["control", "low", "high"]])
def test_each_outcome_has_its_estimate_and_its_drawing(visitor, http, arms):
    plan = {"planned_size": UNITS, "analysis": {"looks": {"fractions": [0.5, 1]}}, "arms": arms}
    trial = rehearse(http, outcome=SURVIVAL, secondary_outcomes=SECONDARY, **plan)
    ok(trial.post("/looks", "statistician"))
    browser = visitor(trial.key("statistician"))
    drawings = {"primary": "At risk on day", "rankin": "Outcomes by arm", "falls": "Rates by arm"}
    for outcome, drawing in drawings.items():
        text, found = browser.get("/results", outcome=outcome).text, trial.estimate(outcome=outcome)
        assert drawing in text and figure(found["estimate"], found["std_error"]) in text
    report = browser.get("/report", look=1).text
    assert "Survival by arm" in report and "Log-rank" in report and "at 365 days" in report
    assert "Survival by arm" not in browser.get("/report", look=1, closed="false").text
    for page in browser.crawl().values():
        assert page.status == 200
        assert "/export" in str(page.response.url) or not re.search(r"\b(nan|inf)\b", page.text)


def test_a_site_reports_each_kind_by_its_own_form(visitor, new_trial):
    trial = new_trial(outcome=SURVIVAL, secondary_outcomes=SECONDARY, covariates=[])
    ok(trial.post("/enroll", unit_id="a", enrolled_at="2020-01-01"))
    site, address = visitor(trial.key("enroller")), "/dashboard/unit/outcome?unit_id=a"
    assert "before randomization" in site.send(address, event="1", date="2019-01-01").text
    for fields in (
        {"event": "0", "date": "2020-01-31"},
        {"outcome": "rankin", "choice": "2"},
        {"outcome": "falls", "value": "3", "exposure": "0,5"},
    ):
        page = site.send(address, **fields)
        assert "The outcome is recorded" in page.text and "day 30" not in page.text
    text = visitor(trial.key("statistician")).get("/unit", unit_id="a").text
    assert all(shown in text for shown in ("No event by day 30", "same", "3 in an exposure of 0.5"))
