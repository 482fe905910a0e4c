"""A run of enrolments with one set of open arms. The recursion starts afresh in each."""

import sys
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from itertools import chain, islice, repeat
from typing import Any, Self

import numpy as np

from gbar.arrays import NO_ARMS, NOT_RANDOMIZED, Floats, Growing, Ints
from gbar.design.fitted import Stack
from gbar.design.recursion import Sums, by_arm, constant, recursion
from gbar.design.steering import steered_sums
from gbar.design.versions import Issue, Version
from gbar.learners.basis import Basis

_UNITS_AT_ONCE = 8192  # small enough for the recursion's vectors to stay in the processor's cache
_WORTH_KEEPING = 100  # versions, before their sums are kept from one analysis to the next

Fields = tuple[Any, ...]
"""What `recursion` yields."""


class Period:
    def __init__(self, first: Version) -> None:
        self.first_row, self.open_arms = first.first_sequence - 1, first.open_arms
        self.versions: list[Version] = []
        self._stacks: list[Stack] = []
        self._burn_in = Sums()  # after the constant versions, which all come first
        self._steered = Growing(2, fill=0, dtype=int)  # each ḡ-driven version's size and fit
        # By number of versions: the counts they were summed with, and `_carry` at each unit.
        self._early_sums: dict[int, tuple[Ints, Floats]] = {}

    def adopt(self, issue: Issue, bases: Sequence[Basis]) -> None:
        if fit := issue.fit:
            if not self._stacks or self._stacks[-1].bases is not bases:
                self._stacks.append(Stack(fit, bases, self.open_arms))
            self._stacks[-1].add(fit)
        self.versions.append(version := issue.version)
        if version.rule == "gbar_neyman":
            self._steered.add(1)[0] = version.size, version.fit
        elif version.rule == "constant":
            issued, reached, *_ = self._burn_in
            self._burn_in = Sums(issued + version.size * constant(version), reached + version.size)

    def copy(self) -> Self:
        other = copy(self)
        other.versions, other._steered = list(self.versions), copy(self._steered)
        other._stacks = [*self._stacks[:-1], *(stack.copy() for stack in self._stacks[-1:])]
        return other

    def walk(
        self, stage: int, covariates: Floats, arms: Ints, count: int | None = None
    ) -> Iterator[Fields]:
        """The first `count` versions, at units with these covariates and earlier arms.

        With no `count`, a walk that waits at the latest version can go on when there is another.
        """
        versions = self.versions if count is None else self.versions[:count]
        return self._walk(versions, stage, covariates, arms, Sums())

    def last(self, stage: int, covariates: Floats, arms: Ints, count: int) -> Fields:
        """The last of `walk`, by a shortcut where a live enrolment can take one."""
        steered = count - len(self.versions) + len(self._steered.rows)
        if len(covariates) > 1 or stage or steered < 2:
            return deque(self.walk(stage, covariates, arms, count), maxlen=1)[0]
        version, (sizes, fits) = self.versions[count - 1], self._steered.rows[:steered].T
        blocks = self._fitted(0, covariates, arms, range(fits[0], fits[-1] + 1))
        fitted = np.concatenate(list(blocks))[:, :, 0].T
        if fitted.shape[1] < steered:  # some versions share a fit
            fitted = fitted.take(fits - fits[0], axis=1)
        sums = steered_sums(self._burn_in, sizes[:-1] * 1.0, fitted[:, :-1], version.floor)
        own = fitted[0, -1].item() if len(fitted) == 1 else fitted[:, -1:]
        return next(recursion([version], iter([own]), [1.0], sums))

    def average(
        self, counts: Ints, covariates: Floats, arms: Ints, rows: Ints | None, arm_count: int
    ) -> Floats:
        """See `Ledger.average`. `counts` is for this period's versions."""
        counts = counts[: np.flatnonzero(counts)[-1] + 1]
        done, sums = self._early(counts, covariates, rows)
        first = self._carry(counts, covariates, done, sums)[2] / counts.sum()
        result = np.empty((*arms.shape, arm_count))
        result[:, 0] = by_arm(first, self.open_arms, arm_count)

        shares = (counts / counts.sum()).tolist()
        for stage in range(1, arms.shape[1]):
            for chunk in _chunks(len(arms)):
                reached: Any = 0.0
                others: Any = 0.0
                walk = self.walk(stage, covariates[chunk], arms[chunk], len(counts))
                for share, (_, _, _, issued, reach, *_) in zip(shares, walk, strict=True):
                    weight = share * reach
                    reached, others = reached + weight, others + weight * issued
                others = others * (arms[chunk, stage] != NOT_RANDOMIZED)
                result[chunk, stage] = by_arm(others, self.open_arms, arm_count, reached)
        return result

    def _carry(self, counts: Ints, covariates: Floats, done: int, sums: Floats) -> Floats:
        """Take the first stage's S, C and Σ count·g (3 × arms × units) on from `done` versions."""
        before, versions = self.versions[:done], self.versions[done : len(counts)]
        enrolled = sum(version.size for version in before)
        adaptive = sum(version.size for version in before if version.fit)
        result = np.empty_like(sums)
        for chunk in _chunks(len(covariates)):
            issued_sum, fitted_sum, counted = sums[..., chunk].copy()
            start = Sums(issued_sum, float(enrolled), fitted_sum, adaptive)
            walk = self._walk(versions, 0, covariates[chunk], NO_ARMS, start)
            for count, fields in zip(counts[done:].tolist(), walk, strict=True):
                version, _, _, issued, _, issued_sum, _, fitted_sum = fields
                counted += count * issued
            result[..., chunk] = issued_sum + version.size * issued, fitted_sum, counted
        return result

    def _early(self, counts: Ints, covariates: Floats, rows: Ints | None) -> tuple[int, Floats]:
        """A number of early versions, and `_carry` through them.

        The first quarter or more of a large trial holds nine tenths of its versions, and its
        analysed units seldom change. So the sums through it are kept until they do.
        """
        shape = (3, len(self.open_arms) - 1)
        if rows is None or len(counts) < _WORTH_KEEPING:
            return 0, np.zeros((*shape, len(covariates)))
        rows = rows - self.first_row
        enrolled = int(rows.max()) + 1
        quarter = self.first_row + 2 ** (enrolled.bit_length() - 2)
        done = sum(v.first_sequence <= quarter for v in islice(self.versions, len(counts) - 1))
        table = np.full((*shape, enrolled), np.nan)
        kept_counts, kept = self._early_sums.get(done, (None, table))
        if kept_counts is not None and np.array_equal(kept_counts, counts[:done]):
            table[..., : kept.shape[2]] = kept[..., :enrolled]
        new = np.isnan(table[0, 0, rows])
        if new.any():
            zeros = np.zeros((*shape, new.sum()))
            table[..., rows[new]] = self._carry(counts[:done], covariates[new], 0, zeros)
            self._early_sums[done] = counts[:done], table
        return done, table[..., rows]

    def _walk(
        self, versions: Sequence[Version], stage: int, covariates: Floats, arms: Ints, start: Sums
    ) -> Iterator[Fields]:
        single = len(covariates) == 1 and len(self.open_arms) == 2
        reaches: Iterable[Any] = repeat(1.0)
        if stage:  # a trial with later stages has two arms in each
            arm = arms[:, stage - 1]
            offset, sign = (arm != 1) * 1.0, (arm == 1) * 1.0 - (arm == 0)
            if single:
                offset, sign = offset.item(), sign.item()
            earlier = self.walk(stage - 1, covariates, arms, len(versions))
            reaches = (reach * (offset + sign * issued) for _, _, _, issued, reach, *_ in earlier)
        end = sys.maxsize if versions is self.versions else (versions[-1].fit or 0) + 1
        fits = range(versions[0].fit or 1, end)
        blocks = self._fitted(stage, covariates, arms, fits)
        fitted = chain.from_iterable(
            block.ravel().tolist() if single else block for block in blocks
        )
        return recursion(versions, fitted, reaches, start)

    def _fitted(self, stage: int, covariates: Floats, arms: Ints, fits: range) -> Iterator[Floats]:
        for stack in self._stacks:
            yield from stack.values(stage, covariates, arms, fits)


def _chunks(count: int) -> Iterator[slice]:
    return (slice(start, start + _UNITS_AT_ONCE) for start in range(0, count, _UNITS_AT_ONCE))
