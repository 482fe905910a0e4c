"""The regression that a reviewer expects beside an estimate, fitted by statsmodels.

Once a design has adapted, the arms differ in their covariates on purpose, and a plain regression
is biased wherever its model is wrong. Weights of 1/ḡ put that right.
"""

import math
import threading
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import Field

from gbar.arrays import Flags, Floats, Ints
from gbar.inference.intervals import Inference, critical_z
from gbar.inference.kinds import METHODS
from gbar.inference.regression import EVENTS_A_COLUMN, Fit, Model
from gbar.inference.regressors import Regressors
from gbar.inference.sample import Sample
from gbar.protocol import Value

_MOST_WORK = 2e8  # units × columns², which is 44 columns at 100,000 units
_QUIET = threading.Lock()  # the filters of warnings belong to the whole process


class Conventional(Value):
    model: str = Field(description="What was fitted, in words")
    estimand: str | None = Field(None, description="What it estimates, if not what was asked")
    estimate: float
    std_error: float = Field(description="A ratio's interval comes from std_error / estimate")
    ci_low: float
    ci_high: float
    p_value: float
    log_rank_p_value: float | None = Field(None, description="For a time to event")


def _least_squares(x: Floats, units: Sample, weights: Floats) -> Fit:
    from statsmodels.regression.linear_model import WLS

    y, weights = units.outcomes, weights[:, 0]
    found = WLS(y, x, weights, hasconst=True).fit()
    if not found.scale > 1e-20 * y.var():
        raise ArithmeticError("no residual is left")
    bread, scores = found.normalized_cov_params, weights * found.resid
    return Fit(found.params, bread, scores, weights, found.scale, found.df_resid)


def _generalized(family: str, x: Floats, units: Sample, weights: Floats) -> Fit:
    from statsmodels.genmod import families, generalized_linear_model

    errors, y, weights = getattr(families, family)(), units.outcomes, weights[:, 0]
    model = generalized_linear_model.GLM(y, x, errors, var_weights=weights, hasconst=True)
    start = np.linalg.solve(x.T @ x, x.sum(axis=0)) * errors.link(y.mean())
    found = model.fit(start, maxiter=25, method="newton", max_start_irls=0, disp=False)
    if not found.mle_retvals["converged"]:
        raise ArithmeticError("the likelihood has no maximum")
    scores, information = weights * (y - found.mu), weights * errors.variance(found.mu)
    return Fit(found.params, found.normalized_cov_params, scores, information)


def _by_units(y: Floats) -> float:
    return len(y) / 2


def _by_events(y: Floats) -> float:
    return min(y.sum(), len(y) - y.sum()) / EVENTS_A_COLUMN


_MODELS = {  # by the kind of outcome and the estimand
    ("continuous", "ate"): Model("ANCOVA", _least_squares, _by_units),
    ("binary", "ate"): Model("Linear regression", _least_squares, _by_units, always_robust=True),
    ("binary", "risk_ratio"): Model(
        "Poisson regression",
        partial(_generalized, "Poisson"),
        _by_events,
        is_ratio=True,
        always_robust=True,
        unreachable=(0,),
    ),
    ("binary", "odds_ratio"): Model(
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
    if not sample.kind.by_mean and sample.kind.estimands[estimand].compares:
        model = METHODS[sample.kind.name].conventional(sample)
    if model is None or len(sample.widths) > 1:
        return None
    if model.is_ratio and np.count_nonzero(weights) > 2:
        return None  # a ratio of mixed arms is no sum of coefficients
    rows = sample.observed & (sample.arms[:, 0] >= 0) & (True if members is None else members)
    if not rows.any():
        return None
    designs = [design for design in (average_design, own_design) if design is not None]
    adapted = any(np.ptp(design, axis=0).max() > 1e-9 for design in designs)
    chances = designs[0][np.flatnonzero(rows), :, sample.arms[rows, 0]] if adapted else None
    weighted_by = ("each unit's 1/g" if average_design is None else "1/ḡ") * adapted
    sample = sample.subset(rows)
    room = int(min(model.room(sample.outcomes), math.sqrt(_MOST_WORK / len(sample))))
    with _QUIET, warnings.catch_warnings(record=True), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for most in (room, 0):
            try:
                regressors = Regressors.of(sample, columns, most)
                result = _infer(model, sample, regressors, chances, np.array(weights))
                found = _report(_words(model, regressors, weighted_by), result, alpha)
                beside = {"estimand": model.estimand if model.estimand != estimand else None}
                return found.model_copy(update=beside | _log_rank(model, sample, chances, weights))
            except Exception:  # a twin that fails must not take the estimate with it
                continue
    return None


def _log_rank(
    model: Model, sample: Sample, chances: Floats | None, weights: Sequence[float]
) -> dict[str, float]:
    if model.log_rank is None:
        return {}
    pair = np.isin(sample.arms[:, 0], np.flatnonzero(weights))
    p_value = model.log_rank(sample.subset(pair), None if chances is None else 1 / chances[pair])
    return {"log_rank_p_value": p_value} if np.isfinite(p_value) else {}


def _infer(
    model: Model, sample: Sample, regressors: Regressors, chances: Floats | None, weights: Floats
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
    units = sample.subset(np.isin(np.arange(len(sample)), rows))
    units = replace(units, outcomes=(y - origin) / span)
    fit = model.fit(x, units, np.ones((len(y), 1)) if chances is None else 1 / chances[rows])
    contrast = np.pad(contrast, (0, len(fit.coefficients) - len(contrast)))

    variance: Any = fit.dispersion * contrast @ fit.bread @ contrast
    if chances is not None or model.always_robust:
        variance = fit.robust_variance(x, contrast)
    value, std_error = span * float(contrast @ fit.coefficients), span * math.sqrt(variance)
    return Inference(value, std_error, fit.degrees_of_freedom, model.is_ratio)


def _informative(model: Model, y: Floats, factors: Sequence[Ints]) -> Ints:
    """Without the levels whose coefficient would be infinite, which say nothing of the others."""
    rows, before = np.arange(len(y)), len(y) + 1
    while len(rows) < before:
        before = len(rows)
        for codes in factors:
            for mean in model.unreachable:
                rows = rows[np.bincount(codes[rows], y[rows] != mean)[codes[rows]] > 0]
    return rows


def _words(model: Model, regressors: Regressors, weighted_by: str) -> str:
    *first, last = ["the arm", *regressors.adjusted]
    words = f"{model.name} on {', '.join(first) + ' and ' if first else ''}{last}"
    words += f", weighted by {weighted_by}" * bool(weighted_by)
    words += f", with a robust ({model.robust}) standard error" * bool(
        weighted_by or model.always_robust
    )
    return "; ".join([words, *regressors.sacrifices])


def _report(words: str, result: Inference, alpha: float) -> Conventional:
    low, high = result.interval(critical_z(alpha))
    if not -np.inf < low < high < np.inf:
        raise ArithmeticError("no interval can be given")
    return Conventional(
        model=words,
        estimate=result.estimate,
        std_error=result.reported_error,
        ci_low=low,
        ci_high=high,
        p_value=result.p_value,
    )
