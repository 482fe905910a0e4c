"""What fits ask for at given covariates, many fits at a time."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Self

import numpy as np

from gbar.arrays import Floats, Growing, Ints
from gbar.design.versions import Fit
from gbar.learners.basis import Basis

_VALUES_AT_ONCE = 2**17  # fits × arms × units
_WORTH_THINNING = 2**15  # features × units


class Stack:
    """Consecutive fits that share their bases and their open arms."""

    def __init__(self, first: Fit, bases: Sequence[Basis], open_arms: list[int]) -> None:
        self.bases, self._first, self._open_arms = bases, first.number, open_arms
        self._links = [model.link for model in first.models]
        self._log_weights = Growing(len(open_arms) - 1, 1, fill=0.0)
        self._coefficients = [
            Growing(len(open_arms) - (model.link != "logit"), model.coefficients.shape[1])
            for model in first.models
        ]

    def add(self, fit: Fit) -> None:
        log_weights = self._log_weights.add(1)[0]
        if fit.weights:
            weights = np.log([fit.weights[arm] for arm in self._open_arms])
            log_weights[:, 0] = weights[1:] - weights[0]
        for stack, model in zip(self._coefficients, fit.models, strict=True):
            own = model.coefficients.take(self._open_arms, axis=0)
            if model.link != "logit":  # only the differences from the control matter
                own = own[1:] - own[0]
            if model.link == "log":
                own /= 2
                own[:, :1] += log_weights
            stack.add(1)[0] = own

    def copy(self) -> Self:
        other = copy(self)  # rows never change, so the copy can share them
        other._coefficients = [copy(stack) for stack in self._coefficients]
        other._log_weights = copy(self._log_weights)
        return other

    def values(self, stage: int, covariates: Floats, arms: Ints, fits: range) -> Iterator[Floats]:
        """For those of `fits` that are here, blocks of fits × arms × units. See `recursion`."""
        stack = self._coefficients[stage]
        start, stop = max(fits.start - self._first, 0), fits.stop - self._first
        if start >= min(stop, len(stack.rows)):
            return
        features = np.ascontiguousarray(self.bases[stage].expand(covariates, arms).T)
        size = max(1, _VALUES_AT_ONCE // (len(covariates) * stack.rows.shape[1]))
        while start < (end := min(start + size, stop, len(stack.rows))):  # the stack may have grown
            block, start = slice(start, end), end
            values = _product(stack.rows[block], features)
            if self._links[stage] == "logit":
                # The log of √(p(1 − p)), written so that it stays finite.
                np.abs(values, out=values)
                values = values / -2 - np.log1p(np.exp(-values))
                values = values[:, 1:] - values[:, :1] + self._log_weights.rows[block]
            yield _preference(values) if self._links[stage] == "identity" else _neyman(values)


def _product(coefficients: Floats, features: Floats) -> Floats:
    rows = coefficients.reshape(-1, len(features))
    if features.size > _WORTH_THINNING:
        used = rows.any(axis=0)  # most features never enter a difference between the arms
        rows, features = rows[:, used], features[used]
    return (rows @ features).reshape(*coefficients.shape[:2], -1)


def _neyman(log_ratios: Floats) -> Floats:
    """Shares from the log of each arm's weighted SD over the control's, which it overwrites."""
    ratios = np.exp(np.minimum(log_ratios, 700, out=log_ratios), out=log_ratios)
    ratios /= 1 + (ratios if ratios.shape[1] == 1 else ratios.sum(axis=1, keepdims=True))
    return ratios


def _preference(effect: Floats) -> Floats:
    """Γ with ν = 0 and b = 1: a cubic from 0 at an effect of −1 to 1 at an effect of 1."""
    x = np.clip(effect, -1, 1)
    return 0.5 + x * (0.75 - 0.25 * x * x)
