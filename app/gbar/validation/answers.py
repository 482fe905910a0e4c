"""Known answers: each comes from a textbook formula or a published table, and not from gbar."""

import math
from random import Random
from statistics import NormalDist, fmean, variance

from gbar.planning.brief import Brief, Request
from gbar.planning.classical import Plan
from gbar.protocol import parse
from gbar.validation.bench import Bench, require_near

_REPEATABLE = {"test": True, "seed": 1}
_UNADJUSTED = {"analysis": {"time_term": False}, **_REPEATABLE}


def difference_of_means(bench: Bench) -> str:
    """Runs a 1:1 trial of 60 with no covariates. Its estimate must be the difference of the arms'
    means, and its standard error Welch's."""
    trial, chance = bench.trial(**_UNADJUSTED), Random(1)
    treated = [one["arm"] == "treatment" for one in trial.enroll(60)]
    values = [round(chance.gauss(10 + 3 * arm, 2 + arm), 2) for arm in treated]
    trial.report(outcome=values)
    arms = [[v for v, own in zip(values, treated, strict=True) if own == arm] for arm in (0, 1)]
    error = math.sqrt(sum(variance(arm) / len(arm) for arm in arms))
    found = trial.acting("statistician").estimate()
    said = require_near("Estimate", found["estimate"], fmean(arms[1]) - fmean(arms[0]), 1e-6)
    return f"{said} {require_near('Standard error', found['std_error'], error, 1e-6)}"


def adaptive_design(bench: Bench) -> str:
    """Runs an adaptive trial of 600 in which the arms' standard deviations are 1 and 3. The average
    design must be the mean of the chances that were issued, and near the Neyman share of 0.75. The
    estimate must be the true effect of 2, since the noise is made to cancel in each arm."""
    trial = bench.trial(design={"burn_in": 40, "refit_every": 40}, **_UNADJUSTED)
    chances = []
    for start in range(0, 600, 40):
        told = trial.enroll(40, start)
        chances += [one["probability"] for one in told]
        treated = [one["arm"] == "treatment" for one in told]
        values = []
        for place, arm in enumerate(treated):
            count, rank = treated.count(arm), treated[:place].count(arm)
            values.append(round(2 * arm + (1 + 2 * arm) * _normal_score(rank, count), 9))
        trial.report(start, outcome=values)
    average = float(trial.export("analysis")[0]["average_design"])
    found = trial.acting("statistician").estimate()["estimate"]
    return " ".join(
        [
            require_near("Average design and the mean chance", average, fmean(chances), 1e-9),
            require_near("Average design and Neyman's", average, 0.75, 0.04),
            require_near("Estimate", found, 2, 1e-6),
        ]
    )


def _normal_score(rank: int, count: int) -> float:
    return NormalDist().inv_cdf((rank + 0.5) / count)


def other_outcomes(bench: Bench) -> str:
    """Runs a trial of 80 with a binary outcome, a scale and a count. With no covariates, they must
    give the crude risk difference, the Mann-Whitney probability and the crude rate ratio."""
    secondary = [
        {"name": "scale", "type": "ordinal", "levels": ["a", "b", "c"]},
        {"name": "count", "type": "count"},
    ]
    trial = bench.trial(outcome={"type": "binary"}, secondary_outcomes=secondary, **_UNADJUSTED)
    treated, chance = [one["arm"] == "treatment" for one in trial.enroll(80)], Random(2)
    scores = [chance.choice([0, 1, 2, 2 * arm]) for arm in treated]
    site, statistician = trial.acting("enroller"), trial.acting("statistician")
    trial.report(outcome=[int(score > 0) for score in scores])
    for place, score in enumerate(scores):
        site.outcome(f"p{place}", "abc"[score], outcome="scale")
        site.outcome(f"p{place}", score, outcome="count")
    first, second = (
        [s for s, own in zip(scores, treated, strict=True) if own == a] for a in (0, 1)
    )
    known = {
        "primary": fmean(s > 0 for s in second) - fmean(s > 0 for s in first),
        "scale": fmean((b > a) + (b == a) / 2 for a in first for b in second),
        "count": fmean(second) / fmean(first),
    }
    return " ".join(
        require_near(title, statistician.estimate(outcome=name)["estimate"], known[name], 1e-5)
        for name, title in zip(
            known, ("Risk difference", "Win probability", "Rate ratio"), strict=True
        )
    )


def survival(bench: Bench) -> str:
    """Runs a trial of 80 with a time to event, in which everyone is followed to the horizon. The
    difference in survival must be that of the shares who had no event."""
    trial = bench.trial(outcome={"type": "time_to_event", "horizon_days": 100}, **_UNADJUSTED)
    site, chance, free = trial.acting("enroller"), Random(3), (list[bool](), list[bool]())
    for place in range(80):
        arm = site.enroll(f"p{place}", enrolled_at="2020-01-01")["arm"] == "treatment"
        days = math.ceil(chance.expovariate(1 / (100 + 100 * arm)))
        site.outcome(f"p{place}", event=days <= 100, days=min(days, 101))
        free[arm].append(days > 100)
    found = trial.acting("statistician").estimate()["estimate"]
    return require_near("Difference in survival", found, fmean(free[1]) - fmean(free[0]), 1e-5)


def size_and_boundaries(_: Bench) -> str:
    """Plans for half a standard deviation at 90% power. The size must be 4(z₀.₉₇₅ + z₀.₉)²/0.5².
    With two looks, the O'Brien-Fleming boundaries must be Lan and DeMets's 2.963 and 1.969."""
    request = {"outcome": {"type": "continuous", "sd": 1}, "difference": 0.5, "fractions": [0.5, 1]}
    sizes, z = Plan.of(Brief.of(parse(Request, request))).sizes, NormalDist().inv_cdf
    return " ".join(
        [
            require_near("Size", sizes.fixed_size, 16 * (z(0.975) + z(0.9)) ** 2, 1e-3),
            require_near("First boundary", sizes.efficacy_z[0], 2.963, 1e-3),
            require_near("Second", sizes.efficacy_z[1], 1.969, 1e-3),
        ]
    )
