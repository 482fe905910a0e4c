"""The pages of a trial with an aim."""

import re

import pytest

from gbar.web.rendering import figure, percent
from tests.support.databases import only_on
from tests.support.trials import ok
from tests.trials.platforms import ARMS, treat

pytestmark = only_on("sqlite")
LOOKS = {"by": "information", "fractions": [0.5, 0.75, 1], "futility": "obrien_fleming"}


@pytest.mark.parametrize("arms", [ARMS[::2], ARMS])
def test_progress_is_shown_blind_and_a_stop_gets_its_final_estimate(visitor, new_trial, arms):
    trial = new_trial(
        arms=arms, planned_size=400, analysis={"aim": {"difference": 0.6}, "looks": LOOKS}
    )
    statistician = visitor(trial.key("statistician"))
    assert "Planned at 50% of the information" in statistician.get("/looks").text
    treat(trial, 30 * len(arms))
    progress = ok(trial.get("/progress", "monitor"))
    shown = f"Information {percent(progress['information_fraction'])}"
    assert shown in visitor(trial.key("monitor")).home.text

    look = ok(trial.post("/looks", "statistician"))
    final = figure(look["final"]["estimate"], look["result"]["std_error"])
    for page in (statistician.get("/looks"), statistician.get("/report", look=1)):
        assert f"high against placebo {final}" in page.text and "Conditional power" in page.text
        assert "one-sided α of 0.025" in page.text and not re.search(r"\b(nan|None)\b", page.text)
    assert shown in statistician.get("/results").text
