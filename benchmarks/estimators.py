"""The estimator beside its peers, on the same data, with a GLM outcome model and a known design.

    pip install -r benchmarks/requirements.txt
    python -m benchmarks.estimators

Every package gets one thread, and the best of several runs. Exits with 1 if a target is missed.
"""

import sys
import timeit
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from threadpoolctl import threadpool_limits

from benchmarks import large_trial
from gbar.inference.estimands import Estimand
from gbar.inference.initial import Modelling, fit_initial
from gbar.inference.sample import Sample
from gbar.protocol.kinds import KINDS


class Data:
    """A 1:1 trial, encoded beforehand for each package."""

    def __init__(self, size: int) -> None:
        rng = np.random.default_rng(1)
        units, arms = [large_trial.patient(rng) for _ in range(size)], rng.integers(0, 2, size)
        names = np.array(["control", "treatment"])[arms]
        self.a = pd.Series(arms, name="a")
        self.y = pd.Series(
            [large_trial.outcome(rng, *pair)["value"] for pair in zip(units, names, strict=True)],
            name="y",
        )
        self.raw = pd.DataFrame([unit["covariates"] for unit in units])
        self.x = pd.get_dummies(self.raw, drop_first=True, dtype=float)
        self.frame = pd.concat([self.x, self.a, self.y], axis=1)
        codes = {name: pd.factorize(self.raw[name])[0] for name in large_trial.CATEGORIES}
        self.codes = self.raw.assign(**codes).to_numpy(float)


def with_gbar(data: Data) -> float:
    levels = (0,) * 6 + tuple(map(len, large_trial.CATEGORIES.values()))
    sample = Sample(
        data.codes,
        levels,
        (10,),
        data.a.to_numpy()[:, None],
        data.y.to_numpy(),
        KINDS["continuous"],
    )
    initial = fit_initial(sample, Modelling("glm"))
    fitted = Estimand().estimate(sample, np.full((len(sample), 1, 2), 0.5), initial)
    assert fitted.std_error > 0
    return fitted.value


def with_zepid(data: Data) -> float:
    from zepid.causal.doublyrobust import TMLE

    model = TMLE(data.frame, exposure="a", outcome="y")
    model.exposure_model("1", print_results=False)
    model.outcome_model(" + ".join(["a", *data.x.columns]), print_results=False)
    model.fit()
    return model.average_treatment_effect


class _Known(ClassifierMixin, BaseEstimator):
    """The design, in the form of a propensity model that has nothing to fit."""

    classes_ = np.array([0, 1])

    def fit(self, *_: object) -> "_Known":
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return np.full((len(x), 2), 0.5)


def with_causallib(data: Data) -> float:
    from causallib.estimation import IPW, TMLE, Standardization

    model = TMLE(Standardization(LinearRegression()), IPW(_Known()), reduced=True)
    model.fit(data.x, data.a, data.y)
    means = model.estimate_population_outcome(data.x, data.a, data.y)
    return means[1] - means[0]


def with_doubleml(data: Data) -> float:
    return _doubleml(data, LinearRegression()).fit().coef[0]


def _doubleml(data: Data, learner: object):
    from doubleml import DoubleMLData, DoubleMLIRM

    return DoubleMLIRM(DoubleMLData(data.frame, "y", "a"), learner, DummyClassifier(), n_folds=5)


def best_seconds(call: Callable[[], object], runs: int) -> float:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return min(timeit.repeat(call, number=1, repeat=runs))


def doubleml_spline_seconds(size: int) -> float:
    """DoubleML's five-fold fit alone, with a penalised spline like gbar's default learner."""
    data = Data(size)
    splines = make_column_transformer(
        (SplineTransformer(), list(range(6))), remainder="passthrough"
    )
    linear = best_seconds(_doubleml(data, LinearRegression()).fit, 3)
    print(f"       DoubleML's fit with a plain linear model: {1000 * linear:.0f} ms")
    return best_seconds(_doubleml(data, make_pipeline(splines, Ridge())).fit, 3)


def main() -> int:
    missed = False
    for size, runs in ((3250, 15), (100_000, 4)):
        data, seconds = Data(size), {}
        for estimator in (with_gbar, with_zepid, with_causallib, with_doubleml):
            name = estimator.__name__.removeprefix("with_")
            seconds[name] = best_seconds(lambda: estimator(data), runs)  # noqa: B023
            with warnings.catch_warnings(action="ignore"):
                value = estimator(data)
            print(f"n = {size:,}: {name} {1000 * seconds[name]:.1f} ms, estimate {value:.4f}")
        ours = seconds.pop("gbar")
        ratio = min(seconds.values()) / ours
        verdict = "ok    " if ratio >= 3 else "MISSED"
        print(f"{verdict} {ratio:.1f} times faster than the fastest (at least 3)")
        missed |= ratio < 3
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
