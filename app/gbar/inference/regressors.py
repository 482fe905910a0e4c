"""The columns that a conventional regression adjusts for, cut down to as many as it can carry."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import qr

from gbar.arrays import Floats, Ints
from gbar.inference.sample import Sample


@dataclass(frozen=True)
class Regressors:
    numbers: list[Floats]  # standardised, and 0 where absent
    factors: list[Ints]  # the commonest level is 0. A number's absence is a factor too
    adjusted: list[str]  # in words
    sacrifices: list[str]

    @classmethod
    def of(cls, sample: Sample, columns: Sequence[int] | None, room: int) -> Self:
        """The site and these baseline covariates, in `room` columns at most.

        Numbers come first, and then the levels with the most units. The levels left over join the
        last of their factor that has a column.
        """
        used = [i for i in range(sample.widths[0]) if columns is None or i in columns]
        numbers, factors = [], []
        for column in used:
            values = sample.covariates[:, column]
            absent = np.isnan(values)
            factors.append(_ranked(np.where(absent, -1, values if sample.levels[column] else 0)))
            if not sample.levels[column] and not absent.all() and np.ptp(values[~absent]):
                centred = np.where(absent, 0, values - values[~absent].mean())
                centred /= np.abs(centred).max()
                numbers.append(centred / centred.std())
        adjusted = [f"{len(used)} baseline covariate{'s' * (len(used) > 1)}"] * bool(used)
        if sample.sites is not None and np.ptp(sample.sites):
            factors.append(_ranked(sample.sites))
            adjusted.insert(0, "the site")

        sizes = [np.bincount(codes)[1:] for codes in factors]
        owners = np.repeat(np.arange(len(sizes)), [len(own) for own in sizes]).astype(int)
        by_size = np.argsort(-np.concatenate([[], *sizes]), kind="stable")
        kept = np.bincount(owners[by_size[: max(room - len(numbers), 0)]], minlength=len(sizes))
        sacrifices = []
        if not room and (numbers or len(owners)):
            adjusted, sacrifices = [], ["unadjusted, since the data cannot carry more terms"]
        elif len(numbers) > room:
            sacrifices = [f"only the first {room} numbers adjusted for, to keep the model small"]
        elif kept.sum() < len(owners):
            sacrifices = ["the rarest sites or levels pooled, to keep the model small"]
        pooled = [np.minimum(codes, most) for codes, most in zip(factors, kept, strict=True)]
        return cls(numbers[:room], [codes for codes in pooled if codes.any()], adjusted, sacrifices)

    def matrix(self, rows: Ints) -> Floats:
        """At these units: an intercept and the columns, but for any that the others determine."""
        columns: list[np.ndarray] = [np.ones(len(rows))]
        columns += [values[rows] for values in self.numbers]
        for codes in self.factors:
            own = codes[rows]
            columns += [own == level for level in np.unique(own)[1:]]
        x = np.array(columns).T
        triangle, order = qr(x.T @ x, mode="r", pivoting=True)
        sizes = np.abs(np.diag(triangle))
        kept = np.sort(order[sizes > 1e-10 * sizes[0]])
        return x if len(kept) == len(columns) else x[:, kept]


def _ranked(values: np.ndarray) -> Ints:
    _, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.argsort(np.argsort(-counts, kind="stable"))[codes]
