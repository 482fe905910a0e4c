"""Files of follow-up, levels, counts and secondary outcomes."""

import pytest

from tests.edc.batches.uploads import counts, upload
from tests.support.databases import only_on
from tests.support.kinds import COUNT, SURVIVAL
from tests.support.trials import ok, refused

pytestmark = only_on("sqlite")
PAIN = {"name": "pain", "type": "ordinal", "levels": ["severe", "mild", "none"]}


@pytest.fixture
def trial(new_trial):
    secondary = [PAIN, COUNT | {"name": "falls"}]
    made = new_trial(outcome=SURVIVAL, secondary_outcomes=secondary, covariates=[])
    for unit_id in "abc":
        ok(made.post("/enroll", unit_id=unit_id, enrolled_at="2020-01-01T15:00"))
    return made


def results(trial, name="primary"):
    return [unit["outcomes"].get(name) for unit in ok(trial.get("/units"))["units"]]


@pytest.mark.parametrize(
    "content",
    [
        "unit_id,event,days\na,1,30\nb,0,60\nc,0,\n",
        "unit_id;event;date\r\na;Yes;31/01/2020\r\nb;No;01/03/2020\r\nc;;\r\n",
        "unit_id,event_date,date\na,2020-01-31,2020-02-20\nb,,2020-03-01\nc,,\n",
        "unit_id,event,event_date,date\na,1,31 Jan 2020,\nb,0,NA,1 Mar 2020\nc,0,,\n",
    ],
)
def test_follow_up_is_read_as_sites_record_it(trial, content):
    assert counts(upload(trial, "outcomes", content)) == {"new": 2, "skipped": 1}
    assert results(trial) == [{"event": True, "days": 30}, {"event": False, "days": 60}, None]


def test_a_later_file_extends_follow_up_and_an_older_one_cannot_undo_it(trial):
    older, later = (f"unit_id,event,days\na,0,{days}\n" for days in (30, 90))
    for content in (older, later):
        assert counts(upload(trial, "outcomes", content)) == {"new": 1}
    assert "would shrink" in refused(upload(trial, "outcomes", older), 422)
    assert counts(upload(trial, "outcomes", older, reason="a typo")) == {"corrected": 1}


@pytest.mark.parametrize(
    ("content", "outcome", "cause"),
    [
        ("unit_id,event,days\na,1,30\nb,2,60\n", None, "holds the code 2"),
        ("unit_id,event,days\na,1,\n", None, "days: is required"),
        ("unit_id,event,days\na,,30\n", None, "event: is required"),
        ("unit_id,event,date\na,1,02/03/2020\n", None, "day or the month first"),
        ("unit_id,event,date\na,1,2019-06-01\n", None, "before randomization"),
        ("unit_id,event,event_date,date\na,0,2020-02-01,\n", None, "there was none"),
        ("unit_id,outcome\na,1\n", None, "needs a column `event`"),
        ("unit_id,falls\na,1.5\n", "falls", "whole number"),
        ("unit_id,falls,exposure\na,1,\n", "falls", "exposure: is required"),
        ("unit_id,pain\na,agony\n", "pain", "allowed: 'severe'"),
    ],
)
def test_a_doubtful_file_is_refused_whole(trial, content, outcome, cause):
    options = {"outcome": outcome} if outcome else {}
    assert cause in refused(upload(trial, "outcomes", content, **options), 422)
    assert all(unit["outcomes"] == {} for unit in ok(trial.get("/units"))["units"])


def test_one_file_can_hold_several_outcomes(trial):
    content = "unit_id,pain,falls,exposure\na,None,3,0.5\nb,MILD,0,1\n"
    for name in ("pain", "falls"):
        assert counts(upload(trial, "outcomes", content, outcome=name)) == {"new": 2}
    assert results(trial, "pain")[:2] == [{"value": "none"}, {"value": "mild"}]
    assert results(trial, "falls")[0] == {"value": 3, "exposure": 0.5}
    assert results(trial) == [None] * 3
