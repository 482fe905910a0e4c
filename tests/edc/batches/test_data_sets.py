"""Statisticians' own files."""

import pandas as pd
import pyreadstat
import pytest

from tests.edc.batches.uploads import counts, upload

FRAME = pd.DataFrame(
    {"unit_id": [41.0, 200000.0], "age": [54.125, 61], "smoker": [2.0, 1], "outcome": [1.5, None]}
)


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_a_data_set_is_imported_with_its_value_labels(trial, tmp_path, kind):
    labels, options = {"variable_value_labels": {"smoker": {1: "Yes", 2: "No"}}}, {}
    if kind == "xport":  # which holds none
        labels, options = {}, {"code": ["smoker:1=yes", "smoker:2=no"]}
    getattr(pyreadstat, f"write_{kind}")(FRAME, str(tmp_path / "file"), **labels)
    content = (tmp_path / "file").read_bytes()

    assert counts(upload(trial, "enrolments", content, **options)) == {"new": 2}
    assert counts(upload(trial, "outcomes", content)) == {"new": 1, "skipped": 1}
    assert [[unit[column] for column in FRAME] for unit in trial.export()] == [
        ["41", "54.125", "no", "1.5"],
        ["200000", "61.0", "yes", ""],
    ]
