"""What other programs, and an import, make of an export."""

import json
import subprocess

import pytest

from tests.edc.batches.uploads import counts, upload
from tests.support.tools import require_tool
from tests.support.trials import ok

FORMULAS = ["=1+1", "+44 113", "-x", "@SUM(A1)"]
PLAIN = ["007", 'say "a", b', "Zoë 李"]
VALUES = [-1.5, 0.1 + 0.2, 1e-9, 1e9, 0, 2, 3]

READ_IN_R = """
units <- read.csv(commandArgs(TRUE), colClasses = c(unit_id = "character"),
                  fileEncoding = "UTF-8-BOM")
cat(jsonlite::toJSON(list(ids = units$unit_id, outcomes = sprintf("%.17g", units$outcome),
                          classes = lapply(units, class)), auto_unbox = TRUE))
"""


@pytest.fixture
def exported(trial):
    for unit_id, value in zip(FORMULAS + PLAIN, VALUES, strict=True):
        ok(trial.enroll(unit_id, age=40.125, smoker="no"))
        ok(trial.outcome(unit_id, value))
    ok(trial.enroll("pending", age=50))
    return trial.get("/export").content


def test_r_reads_numbers_exactly_and_formulas_as_guarded_text(exported, tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    (tmp_path / "units.csv").write_bytes(exported)
    (tmp_path / "read.R").write_text(READ_IN_R)
    command = [require_tool("Rscript"), "read.R", "units.csv"]

    read = json.loads(subprocess.check_output(command, cwd=tmp_path))

    assert read["ids"] == [f"'{formula}" for formula in FORMULAS] + PLAIN + ["pending"]
    assert [float(text) for text in read["outcomes"][:-1]] == VALUES
    assert read["outcomes"][-1] == "NA"
    assert read["classes"]["age"] == read["classes"]["probability"] == "numeric"


def test_an_export_imports_back_as_what_is_on_record(trial, exported):
    assert counts(upload(trial, "enrolments", exported)) == {"unchanged": 8}
    assert counts(upload(trial, "outcomes", exported)) == {"unchanged": 7, "skipped": 1}
