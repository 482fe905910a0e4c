"""The payload templates, filled in the way the REDCap REST module fills them."""

import json
import re

from tests.edc.redcap.study import EXAMPLES
from tests.support.trials import bearer, ok, refused

COVARIATES = [
    {"name": "age", "type": "number"},
    {"name": "smoking", "type": "category", "levels": ["Never", "Current"], "required": False},
]
RECORD = {"record-name": "007", "record-dag-name": "leeds", "age": "54", "smoking:label": "Never"}


def piped(name, values):
    """REDCap pipes a blank as six underscores, which the module turns into an empty string."""
    template = (EXAMPLES / f"{name}.template").read_text()
    text = re.sub(r"\[([\w:-]+)\]", lambda found: values[found[1]] or "______", template)
    return json.loads(text.replace('"______"', '""'))


def send(trial, name, **values):
    body = piped(name, RECORD | values)
    return trial.http.post(f"/{name}", json=body, headers=bearer(trial.key("enroller")))


def test_the_templates_enroll_once_and_record_an_outcome(new_trial):
    trial = new_trial(covariates=COVARIATES)
    assert "age: is required" in refused(send(trial, "enroll", age=""), 422)
    assert "ambiguous" in refused(send(trial, "enroll", age="5,400"), 422)
    first = ok(send(trial, "enroll"), 201)
    assert ok(send(trial, "enroll"), 200) == first
    ok(send(trial, "enroll", **dict.fromkeys(RECORD, "") | {"record-name": "7", "age": "30"}), 201)
    ok(send(trial, "outcome", pain="2.5"), 201)
    row = trial.export()[0]
    assert (row["unit_id"], row["site"], row["smoking"]) == ("007", "leeds", "Never")
    assert (row["arm"], row["outcome"]) == (first["arm"], "2.5")
