"""Each design beside a rival: their variances, and the patients the rival needs for equal power."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, stdtrit

from gbar.arrays import Flags, Floats
from gbar.inference.intervals import critical_z
from gbar.simulation.measured import controlled, fields, power_of, ratio, squares
from gbar.simulation.replications import Study
from gbar.simulation.report import Yardstick, estimand_label
from gbar.simulation.results import Results
from gbar.simulation.scenario import ANCOVA, RIVALS
from gbar.simulation.truth import Truth

POWER = 0.8
ALL_COMPARISONS = "all comparisons"
_LEAST_FOR_CONTROLS = 30
_LEAST_DRIFT = 0.5

Place = tuple[Flags, int, int, int, int]


def yardsticks(study: Study, truth: Truth, results: Results) -> Iterator[Yardstick]:
    """The first estimator beside ANCOVA: under each rival, and on its own trials if asked for."""
    scenario = study.scenario
    subjects = [
        [q] for q, question in enumerate(scenario.questions) if scenario.has_rivals(question)
    ]
    if scenario.family_size > 1 and [0] in subjects:
        subjects.insert(0, list(range(scenario.family_size)))
    for design in scenario.compared_designs:
        rivals = [name for name in study.designs if name in RIVALS]
        rivals += [design] * (ANCOVA in scenario.estimators[1:])
        for rival, questions, s in product(rivals, subjects, range(len(scenario.analysis_sizes))):
            if found := _beside(study, truth, results, (design, rival), questions, s):
                yield found


def _beside(
    study: Study,
    truth: Truth,
    results: Results,
    designs: tuple[str, str],
    questions: Sequence[int],
    s: int,
) -> Yardstick | None:
    scenario, size = study.scenario, study.scenario.analysis_sizes[s]
    sides = list(
        zip(map(study.designs.index, designs), (0, study.estimators.index(ANCOVA)), strict=True)
    )
    both = ~np.isnan(sum(results.values[:, d, s, q, e] for d, e in sides for q in questions))
    if both.sum() < 3:
        return None
    label = estimand_label(scenario.questions[questions[0]])
    names = {"design": designs[0], "rival": designs[1], "n": size}
    names["estimand"] = ALL_COMPARISONS if len(questions) > 1 else label
    if not scenario.protocol.outcome.kind.by_mean:
        places = [[(both, d, s, q, e) for q in questions] for d, e in sides]
        found = _by_power(results, places, size, scenario.protocol.analysis.alpha)
        return Yardstick.model_validate(names | fields(found)) if found else None
    # Each is sides × trials, summed over the questions.
    plain, variance, detectable, power = np.sum(
        [[_terms(study, truth, results, (both, d, s, q, e)) for d, e in sides] for q in questions],
        axis=0,
    ).swapaxes(0, 1)
    if not plain.mean(axis=1).all():
        return None
    # ANCOVA's variance goes as 1/(n − lost), where the number lost to imbalance hardly grows.
    loss = results.losses[both, sides[1][0], s][:, questions].mean()
    figures: dict[str, ArrayLike] = {
        "patients_needed": size * (loss + (1 - loss) * ratio(detectable[1], detectable[0])),
        "variance_ratio": ratio(*variance),
        "plain_variance_ratio": ratio(*plain),
        "power_gain": (power[0] - power[1]) / len(questions),
    }
    return Yardstick.model_validate(names | fields(figures))


def _by_power(
    results: Results, sides: Sequence[Sequence[Place]], size: int, alpha: float
) -> dict[str, ArrayLike]:
    """Where the two sides estimate different things, only their tests can be compared.

    A test's mean z goes as √n. With no effect there is nothing to compare.
    """
    z = np.array(
        [[results.scores(at, 0) * np.sign(results.values[at]) for at in side] for side in sides]
    )
    drifts = (z * np.sign(z.mean(axis=2, keepdims=True))).mean(axis=1)
    if drifts.mean(axis=1).min() < _LEAST_DRIFT:
        return {}
    power, relative = (np.abs(z) > critical_z(alpha)).mean(axis=1), power_of(ratio(*drifts), -2)
    return {
        "patients_needed": size * power_of(relative, -1),
        "variance_ratio": relative,
        "plain_variance_ratio": relative,
        "power_gain": power[0] - power[1],
    }


def _terms(study: Study, truth: Truth, results: Results, at: Place) -> list[Floats]:
    """The variance without and with controls, the detectable effect's square, and the power."""
    alpha = study.scenario.protocol.analysis.alpha
    plain = variance = squares(results.values[at])
    if len(plain) >= _LEAST_FOR_CONTROLS:
        variance = controlled(plain, _controls(study, truth, results, *at[:4]))
    if variance.mean() <= 0:
        return [np.zeros(len(plain))] * 4
    sd = power_of(variance, 0.5)
    # An interval that is too wide costs power. One that is too narrow earns none.
    reach = results.std_errors[at] * stdtrit(np.minimum(results.freedom[at], 1e9), 1 - alpha / 2)
    reach = max(reach, critical_z(alpha) * sd, key=np.mean)
    rejects = 1.0 * (results.scores(at, 0) > critical_z(alpha))
    return [plain, variance, power_of(reach + ndtri(POWER) * sd, 2), rejects]


def _controls(
    study: Study, truth: Truth, results: Results, trials: Flags, d: int, s: int, q: int
) -> Floats:
    """Two linear estimators' squared errors, less what the true means and SDs lead one to expect.

    Inverse weights are known before the outcome, so that one has mean 0 under any design. ANCOVA's
    depend on later arms, so it is taken from a trial that does not adapt: this one, or its twin.
    """
    parts = [results.parts[trials, d, s, q, 1]]
    twin = study.designs[d] if study.variants[study.designs[d]].design.kind == "fixed" else "fixed"
    if twin in study.designs:
        parts.append(results.parts[trials, study.designs.index(twin), s, q, 0])
    signal, noise, expected = np.transpose(parts)
    return np.nan_to_num(noise**2 - expected + 2 * noise * (signal - truth.values[s, q]))
