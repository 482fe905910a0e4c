"""`gbar plan`, against rpact and against simulated trials."""

import csv
import json
import math
import shlex

import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal, norm
from typer.testing import CliRunner

from gbar.cli import app
from gbar.errors import InvalidInput
from gbar.inference.stopping import Rule
from gbar.planning.outcomes import Distributions, Hazards, Rates
from gbar.protocol.files import read_protocol
from tests.support.docs import ROOT, blocks

PLAIN = "--difference 0.3 --sd 1"


def run(options):
    return CliRunner().invoke(app, ["plan", *shlex.split(options)], catch_exceptions=False).stdout


def plan(options):
    return json.loads(run(f"{options} --json"))


def references():
    for name in ("plans.csv", "more_plans.csv"):
        yield from csv.DictReader((ROOT / "tests/reference" / name).read_text().splitlines())


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("row", list(references()))
def test_plans_are_rpacts(row):
    names = ("fractions", "spending", "futility", "alpha", "power", "difference", "sd", "margin")
    options = [f"--{name} {row[name].replace(' ', ',')}" for name in names if row.get(name)]
    found = plan(" ".join([*options, row.get("options", "")]))
    for name in ("efficacy_z", "futility_z"):
        assert found[name] == approx([float(z) for z in row[name].split()], abs=1e-3)
    for name in ("inflation", "max_size", "expected_size_null", "expected_size_effect"):
        assert found[name] == approx(float(row[name]), rel=2e-3)


def test_several_arms_are_tested_at_dunnetts_level():
    found = plan(f"{PLAIN} --ratio 2:1:1 --dropout 0.2")
    (z,), sizes = found["efficacy_z"], found["arm_sizes"]
    inside = multivariate_normal(cov=[[1, 1 / 3], [1 / 3, 1]]).cdf([z, z], lower_limit=[-z, -z])
    assert 1 - inside == approx(0.05, abs=3e-4)
    error = math.sqrt((1 / sizes["control"] + 1 / sizes["treatment 2"]) / 0.8)
    assert norm.cdf(0.3 / error - z) == approx(0.9, abs=2e-3)


def test_a_shared_control_runs_longer_than_any_one_arm():
    found = plan(f"{PLAIN} --arms 3 --fractions 0.5,1 --futility pocock")
    low, high = found["futility_z"][0], found["efficacy_z"][0]
    goes_on = norm.cdf(high) - norm.cdf(low)
    both = multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([high] * 2, lower_limit=[low] * 2)
    expected = 0.5 + 0.5 * (2 * goes_on + (2 * goes_on - both)) / 3
    assert found["expected_size_null"] == approx(expected * found["max_size"], rel=3e-3)


def ordinal(random, shape):
    arms = (0.2, 0.5, 0.3), (0.1, 0.4, 0.5)
    first, second = (random.multinomial(shape[1], arm, shape[0]) / shape[1] for arm in arms)
    wins = (second * (first.cumsum(axis=1) - first / 2)).sum(axis=1)
    a, b = (np.log(1 / arm.cumsum(axis=1)[:, :-1] - 1).mean(axis=1) for arm in (first, second))
    log_odds = np.log(wins / (1 - wins))  # the scale on which both are tested
    found = {"win_probability": log_odds, "win_odds": log_odds, "odds_ratio": b - a}
    return Distributions(control=arms[0], treatment=arms[1]), found


def counts(random, shape):
    a, b = (
        random.negative_binomial(2, 2 / (2 + 0.8 * rate), shape).mean(axis=1) / 0.8
        for rate in (2, 1)
    )
    found = {"rate_ratio": np.log(b / a), "rate_difference": b - a}
    return Rates(control=2, treatment=1, exposure=0.8, dispersion=0.5), found


def times(random, shape):
    a, b = (random.exponential(mean, shape).clip(max=300) for mean in (200, 400))
    found = {
        "rmst_difference": (b - a).mean(axis=1),
        "survival_difference": (b == 300).mean(axis=1) - (a == 300).mean(axis=1),
    }
    return Hazards(control=1 / 200, treatment=1 / 400, follow_up=300), found


@pytest.mark.parametrize("draw", [ordinal, counts, times])
def test_effects_and_variances_are_those_of_simulated_trials(draw):
    trials, each = 6000, 400
    assumed, found = draw(np.random.default_rng(1), (trials, each))
    for estimand, values in found.items():
        effect, variance = assumed.compare(estimand, assumed.given, (2, 2))
        assert values.mean() == approx(effect, abs=0.1 * values.std())
        assert 2 * each * values.var() == approx(variance, rel=4 * math.sqrt(2 / trials))


def test_any_risks_and_margin_give_a_size_whichever_way_the_outcome_is_coded():
    random = np.random.default_rng(1)
    for risk, margin in zip(
        random.uniform(0.01, 0.99, 15), random.uniform(0.01, 0.6, 15), strict=True
    ):
        up = plan(f"--risks {risk} --difference 0 --margin {margin} --ratio 1:2")
        down = plan(
            f"--risks {1 - risk},{1 - risk} --margin {margin} --ratio 1:2 --lower-is-better"
        )
        assert up["max_size"] == approx(down["max_size"])


def test_a_written_protocol_plans_the_same_trial_and_monitors_its_information(tmp_path):
    found = plan(
        "--risks 0.3 --risk-ratio 0.7 --arms placebo,low,high "
        "--fractions 0.6,1 --futility pocock --out p.json"
    )
    protocol = read_protocol(tmp_path / "p.json")
    assert (protocol.design.balance.method, protocol.outcome.higher_is_better) == ("lean", False)
    assert protocol.planned_size == sum(found["arm_sizes"].values())
    assert Rule.of(protocol).by_information
    assert Rule.of(protocol).information_needed == approx(found["information"])
    assert (
        plan("--protocol p.json --risks 0.3") == plan("--protocol p.json --risks 0.3,0.21") == found
    )
    assert "less than" in plan("--protocol p.json --risks 0.2")["warnings"][0]
    with pytest.raises(InvalidInput, match="exists already"):
        run(f"{PLAIN} --out p.json")
    with pytest.raises(InvalidInput, match="is binary"):
        run("--protocol p.json --sd 1")


def test_the_report_stands_alone_and_keeps_names_as_text(tmp_path):
    run(f"{PLAIN} --arms 'a,<b>' --fractions 0.5,0.75,1 --futility obrien_fleming --html r.html")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert page.count("<figure>") == 4
    assert "253 on &lt;b&gt;" in page and "2.963" in page and "Lan-DeMets" in page
    assert "<script" not in page and "src=" not in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--difference 1", "just one of --sd"),
        ("--sd 1", "Give the effect"),
        ("--difference 1 --sd 0", "--sd: got 0"),
        ("--difference nan --sd 1", "finite"),
        ("--difference 1e-9 --sd 1", "same units"),
        (f"{PLAIN} --power 90", "such as 0.9"),
        (f"{PLAIN} --lower-is-better", "wrong sign"),
        (f"{PLAIN} --fractions 0.5", "rise from above 0 to 1"),
        (f"{PLAIN} --fractions 0.5,0.50001,1", "0.001 apart"),
        (f"{PLAIN} --futility pocock", "needs an interim look"),
        (f"{PLAIN} --spending haybittle", "obrien_fleming"),
        (f"{PLAIN} --arms 3 --ratio 1:2", "one for each"),
        (f"{PLAIN} --arms 13", "from 2 to 12"),
        (f"{PLAIN} --dispersion 1", "does not go with --sd"),
        ("--risks 30,20", "between 0 and 1"),
        ("--risks 0.3,0.2 --difference 0.1", "given twice"),
        ("--risks 0.8 --difference 0.3", "No treatment arm"),
        ("--risks 0.3 --hazard-ratio 0.7", "risk_ratio"),
        ("--medians 300,400", "--follow-up"),
        ("--control-shares 0.2,0.3 --odds-ratio 2", "sum to 1"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(InvalidInput, match=message):
        run(options)


def test_the_docs_examples_run():
    printed = [
        run(line.removeprefix("gbar plan"))
        for block in blocks("docs/planning.md", "sh")
        for line in block.splitlines()
    ]
    shown = blocks("docs/planning.md", "text")[0]
    assert " ".join(shown.split()) in " ".join(printed[0].split())
