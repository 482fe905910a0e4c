"""Files with more than two arms."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gbar

RATIO = {"placebo": 2, "low": 1, "high": 1}
ROLES = {"arm": "arm", "outcome": "pain", "control": "placebo"}
FLAGS = ["--arm", "arm", "--outcome", "pain", "--control", "placebo"]
FAMILY = [*FLAGS, "--all-arms", "--ratio", "placebo=2,low=1,high=1"]


def doses(n=240, seed=0, effects=(0, 0.5, 1), spread=0.0):
    """Exactly 2:1:1, at six sites whose means have the SD `spread`."""
    rng = np.random.default_rng(seed)
    arm = rng.permutation(np.tile([0, 0, 1, 2], n // 4))
    site = rng.integers(6, size=n)
    pain = np.array(effects)[arm] + spread * np.linspace(-1.5, 1.5, 6)[site] + rng.normal(size=n)
    columns = {"arm": np.array(list(RATIO))[arm], "age": rng.integers(18, 90, n), "centre": site}
    return pd.DataFrame(columns | {"pain": pain})


def family(data, **options):
    return gbar.analyze(data, **ROLES | {"all_arms": True, "ratio": RATIO} | options)


@pytest.fixture
def path(tmp_path):
    doses().to_csv(tmp_path / "doses.csv", index=False)
    return tmp_path / "doses.csv"


def test_large_samples_agree_with_dunnetts_test():
    data = doses(8000, effects=(0, 0.03, 0.06))
    placebo, low, high = (data.pain[data.arm == arm] for arm in RATIO)
    reference = stats.dunnett(low, high, control=placebo, random_state=0)
    bounds, found = reference.confidence_interval(), family(data).comparisons
    assert [(one.arm, one.versus) for one in found] == [("low", "placebo"), ("high", "placebo")]
    for index, (one, arm) in enumerate(zip(found, (low, high), strict=True)):
        assert one.estimate == pytest.approx(arm.mean() - placebo.mean(), abs=1e-6)
        # Dunnett's test pools the variances, and an arm's own SD is off by 1.6% at this size.
        assert stats.norm.isf(one.adjusted_p_value / 2) == pytest.approx(
            stats.norm.isf(reference.pvalue[index] / 2), rel=0.03, abs=0.02
        )
        width = one.simultaneous_high - one.simultaneous_low
        assert width == pytest.approx(bounds.high[index] - bounds.low[index], rel=0.03)


def test_the_command_gives_json_and_a_table(path, analyzed, command):
    found = analyzed(path, *FAMILY)
    assert found == family(pd.read_csv(path, float_precision="round_trip")).model_dump(mode="json")
    assert list(found) == ["comparisons", "unavailable"]
    out = command("analyze", path, *FAMILY)[1]
    row = next(line for line in out.splitlines() if "high vs placebo" in line)
    assert f"{found['comparisons'][1]['simultaneous_low']:.3f} to" in row
    assert "in the ratio 2:1:1" in out


def test_any_pair_and_contrast_is_a_sum_of_means(path, analyzed, tmp_path):
    means, flags = doses().groupby("arm").pain.mean(), [path, *FLAGS, *FAMILY[-2:]]
    pair = analyzed(*flags, "--treatment", "HIGH", "--versus", "low")
    assert (pair["arm"], pair["versus"], pair["n_compared"]) == ("high", "low", 120)
    assert pair["estimate"] == pytest.approx(means.high - means.low)

    weights = {"placebo": -1, "low": 0.5, "high": 0.5}
    plan = {"contrasts": [{"name": "any dose", "weights": weights}]}
    (plan_path := tmp_path / "plan.json").write_text(json.dumps(plan))
    for found in (
        analyzed(*flags, "--contrast", "placebo=-1,low=0.5,high=0.5"),
        analyzed(*flags, "--contrast", "any dose", "--plan", plan_path),
        *analyzed(*flags, "--all-arms", "--plan", plan_path)["comparisons"],
    ):
        assert found["estimate"] == pytest.approx(means @ pd.Series(weights))


def test_every_way_to_give_the_design_agrees_and_row_order_does_not_matter():
    data = doses().assign(one_site="a")
    data = data.assign(**{f"g.{arm}": part / 4 for arm, part in RATIO.items()})

    def numbers(data, **design):
        found = family(data, covariates=["age"], **design).comparisons
        return np.array(sorted((one.estimate, one.std_error) for one in found))

    for design in ({"average_design": "g"}, {"own_probability": "g"}, {"site": "one_site"}):
        shuffled = data.sample(frac=1, random_state=1)
        assert numbers(shuffled, ratio=None, **design) == pytest.approx(numbers(data), rel=0.02)
        assert numbers(shuffled, ratio=None, **design) == pytest.approx(
            numbers(data, ratio=None, **design), abs=1e-9
        )


def test_a_ratio_of_two_arms_is_a_probability():
    data = doses().query("arm != 'low'")
    (one,) = family(data, ratio={"high": 1, "placebo": 2}).comparisons
    plain = gbar.analyze(data, **ROLES, treatment="high", probability=1 / 3)
    assert (one.estimate, one.simultaneous_low) == pytest.approx(
        (plain.estimate, plain.ci_low), 1e-4
    )


def test_only_concurrent_controls_count():
    early, late = doses().query("arm != 'high'"), doses(seed=1).eval("pain = pain + 5")
    data = pd.concat([early.assign(**{"offered.high": 0}), late.assign(**{"offered.high": 1})])
    data = data.assign(**{"offered.placebo": 1, "offered.low": 1}).reset_index(drop=True)
    high, means = family(data).comparisons[1], late.groupby("arm").pain.mean()
    assert high.n_not_concurrent == len(early)
    assert high.estimate == pytest.approx(means.high - means.placebo)


def test_an_arm_with_too_few_outcomes_is_unavailable():
    data = doses()
    data.loc[data.index[data.arm == "low"][2:], "pain"] = np.nan
    found = family(data)
    assert [one.arm for one in found.comparisons] == ["high"]
    assert "'low' has 2" in found.unavailable[0].reason


def test_a_ratio_that_the_counts_belie_brings_a_warning():
    assert family(doses()).comparisons[0].warnings == []
    (warning,) = family(doses(), ratio=dict.fromkeys(RATIO, 1)).comparisons[0].warnings
    assert "50.0% of units got 'placebo', but the design gives 33.3%" in warning


@pytest.mark.parametrize(
    "echo", [lambda d: d.arm != "placebo", lambda d: d.age.where(d.arm == "low", 0)]
)
def test_a_covariate_that_tells_some_of_the_arms_is_left_out(echo):
    found = family(doses().assign(echo=echo), covariates=["echo"]).comparisons[0]
    assert "'echo' is the arm under another name" in found.warnings[0]
    assert found.estimate == family(doses()).comparisons[0].estimate


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--all-arms", "Say how arms were assigned"),
        ("--all-arms --probability 0.5", "is for two arms, and there are 3"),
        ("--all-arms --ratio placebo=2,low=1", "'high' has no part in the ratio"),
        ("--all-arms --ratio placebo=2,low=1,hihg=1", "ratio: got 'hihg'"),
        ("--all-arms --ratio placebo=2,low=1,high=1,LOW=1", "ratio: got 'LOW'"),
        ("--all-arms --ratio placebo=2,low=0,high=1", "ratio.low"),
        ("--all-arms --ratio 2:1:1", "as in placebo=2,low=1,high=1"),
        ("--all-arms --average-design age", "lack 'age.placebo'"),
        ("--all-arms --site centre --treatment low", "give one"),
        ("--all-arms --site centre --estimand mean_control", "allowed: 'ate'"),
        ("--ratio placebo=2,low=1,high=1", "treatment: is required among 3 arms"),
        ("--site centre --contrast placebo=-1,low=2", "must sum to 0"),
        ("--site centre --contrast placebo=-1,mid=1", "got 'mid'"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(path, command, flags, words):
    status, out, err = command("analyze", path, *FLAGS, *flags.split())
    assert (status, out) == (1, "")
    assert words in err
