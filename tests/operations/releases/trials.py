"""The trials that a release's databases hold, and how a later release takes them further."""

import math

from tests.support.trials import Trial, ok

_DESIGN = {"burn_in": 30, "refit_every": 10}
_SECOND_STAGE = {"arms": ["stay", "switch"], "covariates": [{"name": "score", "type": "number"}]}
_OLDER = [{"covariate": "age", "at_least": 55}]
_RULE = [{"where": _OLDER, "arm": "treatment"}, {"probability": 0.2}]

# Each trial's units, which end inside a design version, and its protocol.
TRIALS = {
    "adaptive": (
        114,
        {
            "planned_size": 200,
            "analysis": {
                "looks": {"fractions": [0.5, 1]},
                "subgroups": [{"name": "older", "where": _OLDER}],
                "policies": [{"name": "tailored", "cases": _RULE}],
            },
        },
    ),
    "two-stage": (114, {"disclosure": "blinded", "later_stages": [_SECOND_STAGE]}),
    "binary": (54, {"outcome": {"type": "binary"}, "disclosure": "concealed"}),
    "sites": (34, {"design": {"kind": "fixed", "site_probabilities": {"a": 0.3, "b": 0.6}}}),
    "benefit": (54, {"design": {**_DESIGN, "kind": "benefit"}}),
    "locked": (34, {"outcome": {"type": "continuous", "min": -9, "max": 9, "follow_up_days": 30}}),
}
REST_OF_VERSION = 6
TWINS = ("P001", "P001\u200b")  # two patients, told apart by a zero-width space alone


def enroll(trial, index):
    """Units 10 and 11 are the twins."""
    unit_id = TWINS[index - 10] if index in (10, 11) else f"u{index}"
    site = "ab"[index % 2] if trial.id == "sites" else None
    age, smoker = 20 + index * 17 % 70, ["no", "yes", ""][index % 3]
    return trial.enroll(unit_id, site, age=age, smoker=smoker)


def treat(trial, start, stop):
    """Take units through every stage. The spread depends strongly on the arms and on age."""
    units = range(start, stop)
    for index in units:
        unit_id = ok(enroll(trial, index), 201)["unit_id"]
        if trial.id == "two-stage":
            ok(trial.post("/advance", unit_id=unit_id, stage=2, covariates={"score": index % 7}))
    for index, row in zip(units, trial.export()[start:], strict=True):
        spread = 3 ** ((float(row["age"]) - 55) / (35 if row["arm"] == "treatment" else -35))
        spread *= 2 if row.get("arm_2") == "switch" else 1
        value = round(math.copysign(spread, math.sin(index**2)), 3)
        if index % 16 == 15:
            ok(trial.post("/outcome", unit_id=row["unit_id"], missing=True, reason="moved away"))
        else:
            ok(trial.outcome(row["unit_id"], int(value > 0.7) if trial.id == "binary" else value))


def run(http, trial_id):
    """A trial with something in each table of its history."""
    size, fields = TRIALS[trial_id]
    trial = Trial(http, id=trial_id, **{"design": _DESIGN, **fields})
    treat(trial, 0, 30)
    ok(trial.outcome("u15", 1, reason="came back"))
    ok(trial.post("/correct", unit_id="u4", covariates={"age": 45}, reason="typo"))
    ok(trial.post("/withdraw", unit_id="u5", reason="withdrew consent"))
    ok(trial.post("/randomized-in-error", unit_id="u6", reason="not eligible"))
    ok(trial.post("/trial/amend", "admin", changes={"title": "Étude"}, reason="named"))
    ok(trial.post(f"/keys/{trial.issue_key('monitor')['id']}/revoke", "admin", reason="left"))
    for start in range(30, size, 45):
        treat(trial, start, min(start + 45, size))
    if trial_id == "adaptive":
        ok(trial.post("/looks", "statistician"))
        trial.estimate(subgroup="older")
    if trial_id == "two-stage":
        ok(trial.post("/unblind", "unblinder", unit_id="u7", reason="anaphylaxis"))
    if trial_id == "locked":
        ok(trial.post("/trial/close", "admin"))
        ok(trial.post("/trial/lock", "admin"))
    trial.estimate()
    return trial


def answers(trial):
    """What no upgrade may change."""
    return {
        "export": trial.export(),
        "looks": ok(trial.get("/looks"))["looks"],
        "protocol": ok(trial.get("/trial"))["protocol"],
        "repeats": [ok(enroll(trial, index), 200) for index in (4, 10, 11)],
    }


def finish_version(trial):
    """The next units' arms and chances. A stored function gives them, and no later fit."""
    size = TRIALS[trial.id][0]
    treat(trial, size, size + REST_OF_VERSION)
    return [
        {name: value for name, value in row.items() if name.startswith(("arm", "probability"))}
        for row in trial.export()[size:]
    ]
