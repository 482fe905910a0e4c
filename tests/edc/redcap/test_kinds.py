"""Follow-up, levels and counts, read from REDCap."""

from datetime import date

import pytest

from tests.edc.redcap.study import WEEK_1
from tests.support.kinds import COUNT, SURVIVAL
from tests.support.trials import ok, refused

GRADES = ["severe", "mild", "none"]
SECONDARY = [{"name": "grade", "type": "ordinal", "levels": GRADES}, COUNT | {"name": "falls"}]
AT = {"events": [WEEK_1]}
MAPPING = {
    "outcome": AT | {"field": "died", "date": "seen"},
    "secondary_outcomes": {
        "grade": AT | {"field": "grade"},
        "falls": AT | {"field": "falls", "exposure": "years"},
    },
}


@pytest.fixture
def project(new_study):
    study = new_study(outcome=SURVIVAL, secondary_outcomes=SECONDARY)
    add, dated = study.redcap.add_field, {"text_validation_type_or_show_slider_number": "date_dmy"}
    add("died", "follow_up", field_type="yesno")
    add("status", "follow_up", "1, Alive | 2, Dead")
    add("grade", "follow_up", "3, Severe | 2, Mild | 1, None")
    add("seen", "follow_up", **dated)
    add("falls", "follow_up"), add("years", "follow_up")
    return study


def test_follow_up_grows_with_its_form_beside_the_secondary_outcomes(project, clock):
    ok(project.connect(**MAPPING))
    project.deliver(project.admit("1"))
    start = date.fromisoformat(project.units()["1"]["enrolled_at"][:10]).toordinal()
    clock.advance(days=100)

    def save(day, **values):
        seen = date.fromordinal(start + day)
        project.deliver(project.redcap.save("1", "follow_up", WEEK_1, seen=seen, **values))
        return project.units()["1"]["outcomes"]

    assert save(30, died=0, grade=1, falls=2, years=0.25) == {
        "primary": {"event": False, "days": 30},
        "grade": {"value": "none"},
        "falls": {"value": 2, "exposure": 0.25},
    }
    assert save(80, died=1)["primary"] == {"event": True, "days": 80}
    assert project.audit("outcome_corrected") == []
    assert save(70)["primary"]["days"] == 70 and len(project.audit("outcome_corrected")) == 1
    assert save(200)["primary"]["days"] == 70
    assert "'seen' holds a value" in project.reasons()["1"]


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        ({"field": "died"}, "either `days` or `date`"),
        ({"field": "status", "date": "seen"}, "holds the code 2"),
        ({"field": "died", "date": "years"}, "validated as a date"),
        ({"field": "died", "date": "seen", "exposure": "years"}, "`exposure` does not apply"),
    ],
)
def test_a_mapping_that_would_misread_follow_up_is_refused(project, outcome, cause):
    assert cause in refused(project.connect(outcome=AT | outcome), 422)
