"""`gbar simulate`, its inputs and its outputs."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from typer.testing import CliRunner

from gbar.cli import app
from gbar.errors import InvalidInput
from gbar.simulation.formulas import evaluate
from gbar.simulation.run import simulate
from gbar.simulation.setup import Pilot, set_up
from gbar.simulation.truth import Truth
from tests.support.docs import ROOT, blocks
from tests.support.simulated import scenario

QUICK = ["--replications", "3", "--workers", "1"]


def gbar_simulate(*arguments):
    result = CliRunner().invoke(app, ["simulate", *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_json_has_a_row_for_each_design_estimator_and_size():
    rows = json.loads(gbar_simulate("paper", "--design", "gbar_neyman", "--json", *QUICK))["rows"]
    assert len(rows) == 2 * 10 and {row["design"] for row in rows} == {"gbar_neyman"}
    promised = ("estimator", "n", "bias", "variance", "mse", "coverage", "variance_bound")
    assert all(row[name] is not None for row in rows for name in promised)


def test_results_depend_on_the_seed_and_not_on_where_they_run():
    chosen = scenario("paper", design={"burn_in": 100}, sizes=[400], designs=["gbar_neyman"])
    alone = simulate(chosen, 6, 1, workers=1)
    assert simulate(chosen, 6, 1, workers=2) == alone
    assert simulate(chosen, 6, 2, workers=1).rows != alone.rows
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        assert simulate(chosen, 6, 1, scheduler=cluster.scheduler_address) == alone


def test_the_html_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    document = json.loads(gbar_simulate("paper", "--show", "--size", "1000,1250"))
    document["description"] = document["protocol"]["title"] = "<script>[bold]x"
    (tmp_path / "own.json").write_text(json.dumps(document), encoding="utf-16")
    printed = gbar_simulate(tmp_path / "own.json", "--html", tmp_path / "report.html", *QUICK)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>[bold]x" in printed and "<script" not in page
    assert page.count('class="chart"') == 11 and not re.search(r"src=|href=|url\(", page)


@pytest.fixture
def pilot(tmp_path):
    rng = np.random.default_rng(1)
    age, treated = rng.uniform(20, 80, 400).round(), np.arange(400) % 2
    outcome = (age / 10 + treated + rng.normal(size=400) * (1 + 2 * treated)).round(2)
    lines = [
        f"{'AB'[t]};{a:g};{'Yes' if a % 3 else 'no'};{y}"
        for t, a, y in zip(treated, age, outcome, strict=True)
    ]
    text = "\n".join(["arm;age;smoker;outcome", *lines]).replace(".", ",")
    (tmp_path / "pilot.csv").write_text(text)
    return tmp_path / "pilot.csv", outcome[treated == 0], outcome[treated == 1]


def test_a_pilot_with_no_covariates_has_the_files_own_means_and_variances(pilot):
    path, control, treated = pilot
    truth = Truth.of(
        *set_up(None, None, Pilot(path, "B", reading={"arm": "arm", "outcome": "outcome"}))
    )
    assert truth.values.item() == pytest.approx(treated.mean() - control.mean())
    assert truth.oracle_bound == pytest.approx((control.std() + treated.std()) ** 2)


def test_a_pilot_keeps_what_its_covariates_explain(pilot):
    source = Pilot(pilot[0], "B", ["age", "smoker"], reading={"arm": "arm", "outcome": "outcome"})
    truth = Truth.of(*set_up(None, None, source))
    assert truth.equal_bound == pytest.approx(2 * (1 + 9), rel=0.2)  # 32 with no covariates


def test_a_pilots_report_names_a_misspelt_level_and_reads_an_event(tmp_path):
    rows = [
        f"{'AB'[i % 2]},{'yes' if i % 3 else 'no'},{'dead' if i % 5 else 'alive'}"
        for i in range(60)
    ]
    path = tmp_path / "pilot.csv"
    path.write_text("\n".join(["arm,smoker,outcome", *rows, "A,yse,", ",no,dead"]))
    options = ["--treatment", "B", "--covariates", "smoker", "--event", "dead"]
    chosen = json.loads(gbar_simulate("--pilot", path, *options, "--show"))
    assert chosen["protocol"]["outcome"]["type"] == "binary"
    for words in ("61 patients", "missing for 1", "left out: row 63", "only once: 'yse'"):
        assert words in chosen["description"]


def test_a_pilot_with_several_arms_gives_each_its_own_patients(tmp_path):
    rows = [f"{i},{('low', 'none', 'high')[i % 3]},{(1, 0, 5)[i % 3] + i % 2}" for i in range(90)]
    path = tmp_path / "pilot.csv"
    path.write_text("\n".join(["patient,arm,outcome", *rows]))
    every = ["--pilot", path, "--all-arms", "--id", "patient", "--refit-every", "50", *QUICK]
    report = json.loads(gbar_simulate(*every, "--control", "none", "--json"))
    truths = {(row["arm"], row["versus"]): row["truth"] for row in report["rows"]}
    assert truths == pytest.approx({("low", "none"): 1, ("high", "none"): 5})

    protocol = report["scenario"]["protocol"] | {"arms": ["high", "none", "low"]}
    (tmp_path / "protocol.json").write_text(json.dumps(protocol))
    source = Pilot(path, None, reading={"arm": "arm", "outcome": "outcome"})
    truth = Truth.of(*set_up(None, tmp_path / "protocol.json", source))
    assert truth.values[0] == pytest.approx([-5, -4])

    for options, words in [
        ([], "--control: is required"),
        (["--control", "nome"], "--control: got 'nome'"),
        (["--control", "none", "--protocol", tmp_path / "protocol.json"], "allowed: 'high'"),
        (["--control", "none", "--treatment", "low"], "--treatment"),
        (["--control", "none", "--arm", "group"], "'group'"),
    ]:
        with pytest.raises(InvalidInput, match=words):
            gbar_simulate(*every, *options)
    path.write_text("\n".join(["patient,arm,outcome", *rows, rows[7]]))
    with pytest.raises(InvalidInput, match="'7'"):
        gbar_simulate(*every, "--control", "none")


def test_the_docs_examples_run(pilot, monkeypatch):
    page = (ROOT / "docs/simulate.md").read_text(encoding="utf-8")
    monkeypatch.chdir(pilot[0].parent)
    Path("scenario.json").write_text(blocks("docs/simulate.md", "json")[0])
    Path("protocol.json").write_bytes((ROOT / "examples/protocol.json").read_bytes())
    commands = re.findall(r"^gbar simulate (.+)", page.replace("\\\n", ""), re.M)
    assert len(commands) >= 5
    for command in commands:
        if "--scheduler" not in command:
            quick = ["--replications", "2", "--workers", "1", "--refit-every", "500"]
            assert gbar_simulate(*shlex.split(command, comments=True), *quick)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["papre"], "'paper'"),
        (["paper", "--design", "best"], "designs"),
        (["paper", "--replications", "0"], "replications"),
        (["paper", "--dropout", "1.5"], "dropout"),
        (["paper", "--mean", "height"], "'height'"),
        (["paper", "--mean", "log(-w)"], "finite"),
        (["rare_events", "--drift", "2"], "0 to 1"),
        (["two_stage", "--design", "oracle"], "one stage"),
        ([ROOT / "examples/protocol.json"], "--protocol"),
        (["doses", "--design", "benefit"], "two arms"),
        (["doses", "--mean", "pick(arm, 1, 2)"], "finite"),
        (["platform", "--size", "300"], "arm_changes.after: got 400"),
        (["multicentre", "--sites", "3,1"], "one for each of the 2 sites"),
        (["sites", "--sites", "3,1"], "one for each of 'a'"),
        (["paper", "--strata", "site"], "strata: got 'site'"),
        (["two_stage", "--estimator", "ancova"], "one stage"),
        (["--pilot", "absent.csv"], "--treatment"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(InvalidInput, match=words):
        gbar_simulate(*arguments)


@pytest.mark.parametrize(
    "formula",
    [
        "open('x')",
        "time.shape",
        "[1]",
        "'a'",
        "lambda: 1",
        "exp(time, time)",
        "1 +",
        "normal(0, 1)",
        "-" * 1999 + "1",
    ],
)
def test_a_formula_is_arithmetic_and_nothing_else(formula):
    with pytest.raises(InvalidInput, match="mean"):
        evaluate("mean", formula, {"time": np.zeros(2)})


def test_formulas_mean_what_they_say():
    names = {"time": np.array([0.0, 2.0, 3.0])}
    found = evaluate("", "-2 * time^2 + 1 if time > 1 and not time == 3 else max(time, 1)", names)
    assert found.tolist() == [1, -7, 3]
    drawn = evaluate("", "choice(1, 2, 1)", names, lambda: np.array([0.2, 0.7, 0.8]))
    assert drawn.tolist() == [0, 1, 2]
