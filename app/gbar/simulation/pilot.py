"""A population resampled from a real trial, to ask what a design would have saved it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from gbar.analysis.dataset import Dataset
from gbar.arrays import Floats, Ints, given
from gbar.errors import InvalidInput, shown
from gbar.learners.additive import Caution, Regression
from gbar.learners.basis import Basis
from gbar.protocol import Covariate, Protocol, parse
from gbar.protocol.values import choose
from gbar.simulation.formulas import Uniforms
from gbar.simulation.kinds import Potential
from gbar.simulation.patients import Course
from gbar.simulation.scenario import Formulas

_LEAST_DONORS = 20
_MOST_DONORS = 100
_PROGNOSIS_WEIGHT = 3.0


@dataclass(frozen=True)
class PilotPopulation:
    """Real patients' covariates, each with the outcome of a similar patient from the arm given.

    The donors' mean and variance are thus the truth. With no covariates the whole arm is similar.
    """

    covariates: dict[str, Floats]
    donors: tuple[Ints, ...]  # for each arm: patients (or one row for all) × rows of the file
    outcomes: Floats
    extents: Floats | None  # None for an outcome that is analysed by its mean

    @classmethod
    def of(cls, data: Dataset, protocol: Protocol) -> Self:
        if protocol.later_stages:
            raise InvalidInput("--pilot: a pilot file can stand for one stage only")
        kind = protocol.outcome.kind
        if (data.declared.kind if data.declared else None) != (None if kind.by_mean else kind):
            raise InvalidInput("--pilot: the file's kind of outcome is not the protocol's")
        if kind.link == "logit" and not data.binary:
            raise InvalidInput("--pilot: the protocol's outcome is binary, and the file's is not")
        for covariate in protocol.covariates:
            if covariate.name not in data.names:
                raise InvalidInput(
                    f"--pilot: column {shown(covariate.name)} is the arm under another name"
                )
        observed = ~np.isnan(data.outcomes)
        groups = [
            np.flatnonzero(observed & (data.arms == arm)) for arm in range(len(protocol.arms))
        ]
        if min(map(len, groups)) < _LEAST_DONORS:
            raise InvalidInput(
                f"--pilot: needs at least {_LEAST_DONORS} outcomes in each arm; the file has "
                f"{' and '.join(str(len(group)) for group in groups)}"
            )
        outcomes, extents, scores = data.outcomes, None, data.outcomes
        if kind.times:
            outcomes, extents = np.ones(len(observed)), _uncensored(data, groups, kind.times[-1])
            scores = np.minimum(extents, kind.times[-1])
        elif not kind.by_mean:
            extents = np.ones(len(observed)) if data.extents is None else data.extents
            scores = outcomes / extents
        donors = (_donors(data, scores, arm, group) for arm, group in enumerate(groups))
        values = {c.name: _recoded(data, column, c) for column, c in enumerate(protocol.covariates)}
        return cls(values, tuple(donors), outcomes, extents)

    def draw(self, names: dict[str, Floats], uniforms: Uniforms, outcome: Formulas) -> Course:
        rows = self.donors[int(names["arm"][0])]
        patient = (uniforms() * len(rows)).astype(int)
        row = rows[patient, (uniforms() * rows.shape[1]).astype(int)]
        donors, own = self.outcomes[rows], self.outcomes[row]
        mean, sd = donors.mean(axis=1)[patient], donors.std(axis=1)[patient]
        values = {name: column[patient] for name, column in self.covariates.items()}
        results = None if self.extents is None else Potential(own, self.extents[row])
        return Course(values | names, mean, sd, (own - mean) / np.where(sd > 0, sd, 1), results)


def _uncensored(data: Dataset, groups: Sequence[Ints], horizon: float) -> Floats:
    """Each time that was censored before the horizon becomes that of someone who outlasted it."""
    assert data.extents is not None
    days, rng = data.extents, np.random.default_rng(0)
    times = np.where(data.outcomes == 1, days, np.inf)
    for label, group in zip(data.arm_labels, groups, strict=True):
        group = group[np.argsort(days[group], kind="stable")]
        for row in group[(data.outcomes[group] == 0) & (days[group] < horizon)][::-1]:
            later = group[np.searchsorted(days[group], days[row], "right") :]
            if not len(later):
                raise InvalidInput(f"--pilot: nobody in {shown(label)} was followed to the horizon")
            times[row] = times[rng.choice(later)]
    return np.where(times > horizon, np.inf, times)


def pilot_protocol(data: Dataset) -> Protocol:
    """The default design with the lean, for a trial of the pilot's size with its covariates."""
    covariates = [
        {
            "name": name,
            "type": "category" if levels else "number",
            "levels": levels,
            "required": not np.isnan(values).any(),
        }
        for name, levels, values in zip(data.names, data.levels, data.covariates.T, strict=True)
    ]
    outcome: object = data.declared or {"type": "binary" if data.binary else "continuous"}
    fields = {"arms": data.arm_labels, "outcome": outcome, "planned_size": max(len(data.arms), 10)}
    fields["design"] = {"balance": {"method": "lean"}}
    return parse(Protocol, {"id": "pilot", "covariates": covariates, **fields})


def _donors(data: Dataset, scores: Floats, arm: int, group: Ints) -> Ints:
    """Each patient's nearest neighbours in the arm: by prognosis above all, then by covariates."""
    if not data.names:
        return group[None, :]
    optional = [bool(np.isnan(values).any()) for values in data.covariates.T]
    levels = [len(labels) for labels in data.levels]
    basis = Basis.fit(data.covariates, levels, optional, knots=0)
    features, layout = basis.expand(data.covariates), basis.layout

    known = ~np.isnan(data.outcomes)
    x, arms, y = features[known], data.arms[known], scores[known]
    y = (y - y.min()) / (np.ptp(y) or 1)
    regression = Regression.of(x, arms, layout, len(data.arm_labels))
    # Plain fits, so that a simulation's truth does not come from the variance model that it tests.
    mean = regression.fit(y, "identity", Caution.uniform(layout, 0, 2, 2), robust=True)
    squares, bar = (y - given(mean.predict(x), arms)) ** 2, 4 + 2 * np.log(len(layout.sizes))
    squares += 1e-4 * squares.mean() + 1e-24
    spread = regression.fit(squares, "log", Caution.uniform(layout, 4, bar, bar), robust=True)
    prognosis = np.array([features @ model.coefficients[arm] for model in (mean, spread)]).T
    space = np.hstack(
        [_standard(prognosis) * _PROGNOSIS_WEIGHT, _standard(features) / np.sqrt(features.shape[1])]
    )
    count = int(np.clip(np.sqrt(len(group)), _LEAST_DONORS, _MOST_DONORS))
    return group[KDTree(space[group]).query(space, count)[1]]


def _standard(columns: Floats) -> Floats:
    spread = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)


def _recoded(data: Dataset, column: int, covariate: Covariate) -> Floats:
    """The file's column, with its levels in the protocol's order."""
    values, labels = data.covariates[:, column], data.levels[column]
    field = f"--pilot: column {shown(covariate.name)}"
    if bool(labels) != bool(covariate.levels):
        raise InvalidInput(f"{field}: the protocol says that it is a {covariate.type}")
    if not labels:
        return values
    positions = [covariate.levels.index(choose(field, label, covariate.levels)) for label in labels]
    return np.array([*positions, np.nan])[np.nan_to_num(values, nan=-1).astype(int)]
