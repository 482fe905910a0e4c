"""Trials with several arms, which open and close."""

import numpy as np

from tests.support.trials import Trial, ok

ARMS = ["placebo", "low", "high"]
EFFECTS = {"placebo": 0, "low": 0, "high": 3, "higher": 1}
SITES = ["leeds", "york", "hull"]
ANY_DOSE = {"name": "any dose", "weights": {"placebo": -1, "low": 0.5, "high": 0.5}}
LOOKS = {"looks": {"fractions": [0.4, 0.7, 1]}}


def treat(trial, count, start=0):
    """The enrolments' answers. Outcomes drift upwards, and the high dose works."""
    replies = []
    for index in range(start, start + count):
        rng, unit = np.random.default_rng([3, index]), f"u{index}"
        age = int(rng.integers(18, 90))
        replies.append(ok(trial.enroll(unit, SITES[rng.integers(3)], age=age)))
        arm = replies[-1].get("arm")
        arm = arm or ok(trial.post("/dispense", "pharmacy", unit_id=unit))["arms"][0]["arm"]
        ok(trial.outcome(unit, age / 30 + index / 50 + EFFECTS.get(arm, 0) + rng.normal()))
    return replies


def change_arms(trial, reason="the committee's advice", **change):
    return trial.post("/trial/arms", "admin", reason=reason, **change)


def platform_trial(http):
    """`higher` opens after 40 units, and `low` closes after 70. Looks are at 44, 80 and 110."""
    design = {"burn_in": 20, "refit_every": 8, "balance": {"method": "lean"}}
    policy = {"name": "top", "cases": [{"arm": "high"}]}
    plan = LOOKS | {"policies": [policy]}
    trial = Trial(http, arms=ARMS, design=design, planned_size=110, analysis=plan)
    trial.replies = treat(trial, 40)
    ok(change_arms(trial, open="higher"))
    trial.replies += treat(trial, 4, 40)
    ok(trial.post("/looks", "statistician"))
    trial.replies += treat(trial, 26, 44)
    ok(change_arms(trial, close="low"))
    for start, count in ((70, 10), (80, 30)):
        trial.replies += treat(trial, count, start)
        ok(trial.post("/looks", "statistician"))
    return trial
