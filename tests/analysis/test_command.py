import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from tests.support.docs import ROOT

FLAGS = ["--arm", "arm", "--treatment", "drug", "--outcome", "pain", "--probability", "0.5"]


@pytest.fixture
def save(tmp_path):
    def write(frame, **options):
        frame.to_csv(tmp_path / "trial.csv", index=False, **options)
        return tmp_path / "trial.csv"

    return write


def test_without_covariates_the_estimate_is_the_difference_in_means(frame, save, analyzed):
    drug, placebo = (frame.pain[frame.arm == arm] for arm in ("drug", "placebo"))
    result = analyzed(save(frame), *FLAGS[:-1], len(drug) / 200)
    assert result["estimate"] == pytest.approx(drug.mean() - placebo.mean(), abs=1e-10)
    variance = sum(np.var(arm, ddof=1) / len(arm) for arm in (drug, placebo))
    assert result["std_error"] == pytest.approx(np.sqrt(variance), abs=1e-10)


def test_rows_with_no_arm_are_counted_and_named(frame, save, analyzed):
    clean = analyzed(save(frame.drop([3, 7])), *FLAGS)
    frame = frame.astype({"pain": object})
    frame.loc[[3, 7], ["arm", "pain"]] = [["", "screen failure"], ["NA", 1.0]]
    result = analyzed(save(frame), *FLAGS)
    assert (result["n_enrolled"], result["n_analyzed"], result["n_excluded"]) == (200, 198, 2)
    assert result["warnings"] == ["2 rows have no arm and were left out: rows 5, 9."]
    assert result["estimate"] == clean["estimate"]


def test_a_third_arm_needs_the_control_named(frame, save, analyzed, command):
    frame.loc[10, "arm"] = "herbs"
    status, out, err = command("analyze", save(frame), *FLAGS, "--json")
    assert (status, out) == (1, "")
    assert "Row 12, column 'arm': 'herbs' is one of 3 arms" in err
    result = analyzed(save(frame), *FLAGS, "--control", "Placebo")
    assert result["n_excluded"] == 1
    assert result["warnings"] == ["1 row has another arm and was left out: row 12."]


def test_a_file_as_people_save_it_gives_the_clean_result(frame, save, analyzed, tmp_path):
    flags = [*FLAGS, "--covariates", "age, smoker", "--covariates", "region"]
    frame["pain"] = frame.pain.round(2)
    frame.loc[::9, "age"] = frame.loc[::17, "pain"] = np.nan
    clean = analyzed(save(frame), *flags)
    assert (clean["n_analyzed"], clean["n_missing"]) == (200, 12)

    frame.loc[::2, "arm"] = " " + frame.arm.str.upper()
    frame.loc[::3, "smoker"] = frame.smoker.str[0]
    path = save(frame.fillna(-99), sep=";", decimal=",", encoding="utf-16")
    assert analyzed(path, *flags, "--missing", "-99") == clean
    frame.to_excel(tmp_path / "trial.xlsx", sheet_name="Data", startrow=2, index=False)
    assert analyzed(tmp_path / "trial.xlsx", *flags, "--sheet", "data") == clean


def test_the_readable_output_shows_the_result_and_keeps_text_as_text(frame, save, command):
    frame = frame.replace("placebo", "[red]x[/b]\x1b[2J")
    frame.loc[0, "arm"] = None
    result = json.loads(command("analyze", save(frame), *FLAGS, "--json")[1])
    out = command("analyze", save(frame), *FLAGS)[1]
    assert f"{result['ci_low']:.3f} to {result['ci_high']:.3f}" in out
    assert re.search(r"Analysed +199", out)
    assert "Warning: 1 row has no arm" in out
    assert "[red]x[/b]" in out
    assert "\x1b[2J" not in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariates id", "looks like an id"),
        ("--covariates weight", "no column named 'weight'"),
        ("--covariates age,PAIN", "given as the outcome and again as a covariate"),
        ("--categorical age", "not among the covariates"),
        ("--treatment pill", "got 'pill'; column 'arm' holds 'drug', 'placebo'"),
        ("--control drug", "also the treatment"),
        ("--probability 75", "probability: got 75"),
        ("--probability nan", "probability: got nan"),
        ("--average-design age", "got `probability` and `average_design`"),
        ("--site-probabilities 1=0.5", "needs the `site` column"),
        ("--site-probabilities leeds", "each site once"),
        ("--estimator ols", "estimator: got 'ols'"),
        ("--estimand odds_ratio", "needs a binary or ordinal outcome"),
        ("--alpha 0", "alpha: got 0"),
        ("--outcome-model forest", "'spline', 'glm', 'super_learner'"),
        ("--outcome-max 3", "allowed: at most 3"),
        ("--outcome-min 5 --outcome-max 1", "must be below max"),
        ("--outcome-type binary", "Row 2, column 'pain'"),
        ("--outcome id", "Row 2, column 'id': 'p0' is not a number"),
        ("--outcome region --event 1", "two levels"),
        ("--order smoker", "a date such as"),
        ("--initial age", "initial"),
        ("--subgroup older", "subgroup: got 'older'"),
        ("--estimand regime_mean --regime herbs", "regime: got 'herbs'"),
        ("--protocol nowhere.json", "No such file"),
        ("--protocol trial.csv", "not valid JSON"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(frame, save, command, monkeypatch, flags, message):
    monkeypatch.chdir(save(frame).parent)
    status, out, err = command("analyze", "trial.csv", *FLAGS, *flags.split())
    assert (status, out) == (1, "")
    assert message in err


def test_the_manuals_examples_run(trial, analyzed, command, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "analyze.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    trial.run(30)
    Path("export.csv").write_bytes(trial.get("/export", view="analysis").content)
    names, results, typed = {}, [], []
    for language, code in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language == "python":
            exec(code, names)
        elif language == "json":
            Path("plan.json").write_text(code)
        elif language == "text":
            assert " ".join(code.split()) in " ".join(command(*typed[0])[1].split())
        else:
            typed = [shlex.split(line)[1:] for line in code.replace("\\\n", "").splitlines()]
            results += [analyzed(*words[1:]) for words in typed]
    first, stated, family, pair, contrast, older, rule, reproduced = results
    doses = zip([*family["comparisons"], pair, contrast], [-0.3, -0.8, -0.5, -0.55], strict=True)
    assert all(abs(found["estimate"] - truth) < 3 * found["std_error"] for found, truth in doses)
    effects = [first, stated, older]
    effects += [names["result"].model_dump(), names["from_arrays"].model_dump()]
    assert all(abs(found["estimate"] - 2) < 3 * found["std_error"] for found in effects)
    assert abs(rule["estimate"] - 1) < 3 * rule["std_error"]
    assert reproduced["estimate"] == pytest.approx(trial.estimate()["estimate"], abs=1e-9)
