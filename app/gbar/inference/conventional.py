"""The regression that a reviewer expects beside an estimate, fitted by statsmodels.

Once a design has adapted, the arms differ in their covariates on purpose, and a plain regression
is biased wherever its model is wrong. Weights of 1/ḡ put that right.
"""

import math
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats, Ints, given
from gbar.inference.intervals import Inference, critical_z
from gbar.inference.regressors import Regressors
from gbar.inference.sample import Sample
from gbar.protocol import Value

_MOST_WORK = 2e8  # units × columns², which is 44 columns at 100,000 units
_EVENTS_A_COLUMN = 5
_QUIET = threading.Lock()  # the filters of warnings belong to the whole process


class Conventional(Value):
    model: str = Field(description="What was fitted, in words")
    estimate: float
    std_error: float = Field(description="A ratio's interval comes from std_error / estimate")
    ci_low: float
    ci_high: float
    p_value: float


class _Fit(NamedTuple):
    coefficients: Floats
    bread: Floats  # the inverse of the information
    scores: Floats  # each unit's weighted residual
    information: Floats  # each unit's weight in it
    dispersion: float = 1.0
    degrees_of_freedom: float = np.inf


@dataclass(frozen=True)
class _Model:
    name: str
    fit: Callable[[Floats, Floats, Floats], _Fit]  # from the columns, outcomes and weights
    room: Callable[[Floats], float]  # how many columns these outcomes can carry
    is_ratio: bool = False
    always_robust: bool = False  # since its own variance is wrong for the outcome
    unreachable: tuple[float, ...] = ()  # means that its link puts at infinity


def _least_squares(x: Floats, y: Floats, weights: Floats) -> _Fit:
    from statsmodels.regression.linear_model import WLS

    found = WLS(y, x, weights, hasconst=True).fit()
    if not found.scale > 1e-20 * y.var():
        raise ArithmeticError("no residual is left")
    bread, scores = found.normalized_cov_params, weights * found.resid
    return _Fit(found.params, bread, scores, weights, found.scale, found.df_resid)


def _generalized(family: str, x: Floats, y: Floats, weights: Floats) -> _Fit:
    from statsmodels.genmod import families, generalized_linear_model

    errors = getattr(families, family)()
    model = generalized_linear_model.GLM(y, x, errors, var_weights=weights, hasconst=True)
    start = np.linalg.solve(x.T @ x, x.sum(axis=0)) * errors.link(y.mean())
    found = model.fit(start, maxiter=25, method="newton", max_start_irls=0, disp=False)
    if not found.mle_retvals["converged"]:
        raise ArithmeticError("the likelihood has no maximum")
    scores, information = weights * (y - found.mu), weights * errors.variance(found.mu)
    return _Fit(found.params, found.normalized_cov_params, scores, information)


def _by_units(y: Floats) -> float:
    return len(y) / 2


def _by_events(y: Floats) -> float:
    return min(y.sum(), len(y) - y.sum()) / _EVENTS_A_COLUMN


_MODELS = {  # by the kind of outcome and the estimand
    ("continuous", "ate"): _Model("ANCOVA", _least_squares, _by_units),
    ("binary", "ate"): _Model("Linear regression", _least_squares, _by_units, always_robust=True),
    ("binary", "risk_ratio"): _Model(
        "Poisson regression",
        partial(_generalized, "Poisson"),
        _by_events,
        is_ratio=True,
        always_robust=True,
        unreachable=(0,),
    ),
    ("binary", "odds_ratio"): _Model(
        "Logistic regression (a conditional odds ratio)",
        partial(_generalized, "Binomial"),
        _by_events,
        is_ratio=True,
        unreachable=(0, 1),
    ),
}


def conventional(
    sample: Sample,
    average_design: Floats | None,
    columns: Sequence[int] | None,
    estimand: str,
    weights: Sequence[float],
    members: Flags | None = None,
    *,
    alpha: float = 0.05,
    own_design: Floats | None = None,
) -> Conventional | None:
    """None if the estimand has no conventional twin, or if it cannot be fitted.

    `columns` are the covariates to adjust for (None for all), `weights` are by arm, and `members`
    is the subgroup. `own_design` shows that a design has adapted even if ḡ is the same for all,
    and gives the weights if ḡ is unknown.
    """
    model = _MODELS.get((sample.kind.name, estimand))
    if model is None or len(sample.widths) > 1:
        return None
    if model.is_ratio and np.count_nonzero(weights) > 2:
        return None  # a ratio of mixed arms is no sum of coefficients
    rows = sample.observed & (sample.arms[:, 0] >= 0) & (True if members is None else members)
    if not rows.any():
        return None
    designs = [design for design in (average_design, own_design) if design is not None]
    adapted = any(np.ptp(design[:, 0], axis=0).max() > 1e-9 for design in designs)
    chances = given(designs[0][:, 0], sample.arms[:, 0])[rows] if adapted else None
    weighted_by = ("each unit's 1/g" if average_design is None else "1/ḡ") * adapted
    sample = sample.subset(rows)
    room = int(min(model.room(sample.outcomes), math.sqrt(_MOST_WORK / len(sample))))
    with _QUIET, warnings.catch_warnings(record=True), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for most in (room, 0):
            try:
                regressors = Regressors.of(sample, columns, most)
                result = _infer(model, sample, regressors, chances, np.array(weights))
                return _report(_words(model, regressors, weighted_by), result, alpha)
            except Exception:  # a twin that fails must not take the estimate with it
                continue
    return None


def _infer(
    model: _Model, sample: Sample, regressors: Regressors, chances: Floats | None, weights: Floats
) -> Inference:
    rows = _informative(model, sample.outcomes, [sample.arms[:, 0], *regressors.factors])
    arms, y = sample.arms[rows, 0], sample.outcomes[rows]
    present = np.unique(arms)
    x = np.hstack([arms[:, None] == present[1:], regressors.matrix(rows)])
    if np.delete(weights, present).any() or np.linalg.matrix_rank(x.T @ x) < x.shape[1]:
        raise ArithmeticError("the arms cannot be told apart")
    contrast = np.pad(weights[present[1:]], (0, x.shape[1] - len(present) + 1))
    # Outcomes in any unit of measure, however large or small, become ordinary numbers.
    origin, span = (0, 1) if model.is_ratio else (float(y.mean()), float(np.ptp(y)))
    fit = model.fit(
        x, (y - origin) / span, np.ones(len(y)) if chances is None else 1 / chances[rows]
    )

    variance: Any = fit.dispersion * contrast @ fit.bread @ contrast
    if chances is not None or model.always_robust:
        # HC2. statsmodels has none for a generalized model, and fails on a site of one unit.
        pulls = x @ fit.bread
        free = 1 - fit.information * np.einsum("ij,ij->i", pulls, x)
        variance = np.sum((pulls @ contrast * fit.scores) ** 2 / free, where=free > 1e-8)
    value, std_error = span * float(contrast @ fit.coefficients), span * math.sqrt(variance)
    return Inference(value, std_error, fit.degrees_of_freedom, model.is_ratio)


def _informative(model: _Model, y: Floats, factors: Sequence[Ints]) -> Ints:
    """Without the levels whose coefficient would be infinite, which say nothing of the others."""
    rows, before = np.arange(len(y)), len(y) + 1
    while len(rows) < before:
        before = len(rows)
        for codes in factors:
            for mean in model.unreachable:
                rows = rows[np.bincount(codes[rows], y[rows] != mean)[codes[rows]] > 0]
    return rows


def _words(model: _Model, regressors: Regressors, weighted_by: str) -> str:
    *first, last = ["the arm", *regressors.adjusted]
    words = f"{model.name} on {', '.join(first) + ' and ' if first else ''}{last}"
    words += f", weighted by {weighted_by}" * bool(weighted_by)
    words += ", with a robust (HC2) standard error" * bool(weighted_by or model.always_robust)
    return "; ".join([words, *regressors.sacrifices])


def _report(words: str, result: Inference, alpha: float) -> Conventional:
    low, high = result.interval(critical_z(alpha))
    if not -np.inf < low < high < np.inf:
        raise ArithmeticError("no interval can be given")
    return Conventional(
        model=words,
        estimate=result.estimate,
        std_error=result.std_error * (result.estimate if result.is_ratio else 1),
        ci_low=low,
        ci_high=high,
        p_value=result.p_value,
    )
