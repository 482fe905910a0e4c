"""Cox's partial likelihood, with Efron's ties, strata, weights and a ridge penalty.

Written by hand because statsmodels' takes no weights. The tests compare the fits with lifelines'.
"""

from collections.abc import Sequence

import numpy as np

from gbar.arrays import Flags, Floats, Ints
from gbar.learners.ridge import solve


class Stratum:
    """Units that share a baseline hazard, and at least one event. Arrays are for these `rows`."""

    def __init__(self, rows: Ints, days: Floats, event: Flags, weights: Floats) -> None:
        order = np.argsort(-days, kind="stable")  # so that each risk set is a cumulative sum
        self.rows, self.weights, days = rows[order], weights[order], -days[order]
        self.events = np.flatnonzero(event[order])
        _, self._firsts, self._tie, counts = np.unique(days[self.events], True, True, True)
        self._last = np.searchsorted(days, days[self.events], "right") - 1
        self._passed = np.searchsorted(days[self.events], days)
        self._gone = (np.arange(len(self.events)) - self._firsts[self._tie]) / counts[self._tie]
        self.counts = self._tied(self.weights[self.events]) / counts[self._tie]

    def _tied(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self._firsts, axis=-1)[..., self._tie]

    def at_risk(self, values: Floats) -> Floats:
        """For each event, the sum of `values` (… × units) over those at risk."""
        everyone = values.cumsum(axis=-1)[..., self._last]
        return everyone - self._gone * self._tied(values[..., self.events])

    def exposed(self, values: Floats) -> Floats:
        """For each unit, the sum of `values` (… × events) over those that it was at risk for."""
        sums = np.zeros((*values.shape[:-1], len(self.events) + 1))
        sums[..., :-1] = values[..., ::-1].cumsum(axis=-1)[..., ::-1]
        sums = sums[..., self._passed]
        sums[..., self.events] -= self._tied(self._gone * values)
        return sums

    def risks(self, log_risk: Floats) -> tuple[Floats, Floats]:
        """The units' weighted risks, and their total at each event."""
        risk = self.weights * np.exp(log_risk[self.rows])
        return risk, self.at_risk(risk)

    def means(self, design: Floats, risk: Floats, totals: Floats) -> Floats:
        """Columns × events: the mean of each column among those at risk."""
        return self.at_risk(np.ascontiguousarray(design[self.rows].T) * risk) / totals


class Cox:
    def __init__(self, strata: Sequence[Stratum], units: int) -> None:
        self._strata, self._events = strata, np.zeros(units)
        for stratum in strata:
            self._events[stratum.rows[stratum.events]] += stratum.weights[stratum.events]

    def expected(self, log_risk: Floats) -> tuple[Floats, float]:
        """Each unit's expected number of events, and the log partial likelihood."""
        expected, likelihood = np.zeros(len(log_risk)), self._events @ log_risk
        for stratum in self._strata:
            risk, totals = stratum.risks(log_risk)
            expected[stratum.rows] += risk * stratum.exposed(stratum.counts / totals)
            likelihood -= stratum.counts @ np.log(totals)
        return expected, float(likelihood)

    def fit(self, design: Floats, penalties: Floats, close: float = 1e-3) -> tuple[Floats, Floats]:
        """The coefficients and the information, by damped Newton steps.

        The last step is one of less than √`close` standard errors.
        """
        coefficients = np.zeros(design.shape[1])
        expected, best = self.expected(log_risk := design @ coefficients)
        for _ in range(40):
            information = (design.T * expected) @ design + np.diag(penalties)
            for stratum in self._strata:
                means = stratum.means(design, *stratum.risks(log_risk))
                information -= (means * stratum.counts) @ means.T
            gradient = (self._events - expected) @ design - penalties * coefficients
            step = solve(information, gradient)
            if gradient @ step < close:
                return coefficients + step, information
            for _ in range(30):
                log_risk = np.clip(design @ (coefficients + step), -60, 60)
                expected, likelihood = self.expected(log_risk)
                penalised = likelihood - float(penalties @ (coefficients + step) ** 2) / 2
                if penalised >= best:
                    break
                step /= 2
            coefficients, best = coefficients + step, penalised
        return coefficients, information

    def scores(self, design: Floats, coefficients: Floats) -> Floats:
        """Units × columns: each unit's part of the gradient, for a robust variance."""
        log_risk = design @ coefficients
        scores = design * (self._events - self.expected(log_risk)[0])[:, None]
        for stratum in self._strata:
            risk, totals = stratum.risks(log_risk)
            means = stratum.means(design, risk, totals)
            own = risk * stratum.exposed(means * (stratum.counts / totals))
            own[:, stratum.events] -= means * stratum.weights[stratum.events]
            scores[stratum.rows] += own.T
        return scores
