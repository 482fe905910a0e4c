"""The designs that a scenario can run: its protocol's own, variants of it, and the rivals."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gbar.arrays import Floats, Ints
from gbar.design.engine import Engine, Models
from gbar.design.fitting import Lesson
from gbar.learners.additive import ArmModel
from gbar.learners.basis import Basis
from gbar.learners.terms import NumberTerm
from gbar.protocol import Covariate, Design, Protocol
from gbar.protocol.balance import Balance, Balancing
from gbar.simulation.scenario import BLOCKS, ONE_TO_ONE, RIVALS, Scenario

Cuts = Mapping[str, tuple[float, ...]]
"""For each baseline number, where the rivals split it into groups."""


class OracleEngine(Engine):
    """Its covariates are the patient's true log variances, so it has nothing to learn."""

    def _can_fit(self, arms: Ints) -> bool:
        return self._last_fit is None

    def _new_bases(self) -> Sequence[Basis]:
        term = NumberTerm(0, 1, (-700, 700), (), (), (), optional=False)
        return [Basis([term] * len(self.protocol.covariates))]

    def _fit(self, lessons: Sequence[Lesson]) -> Sequence[Models]:
        return [[ArmModel(np.eye(1 + len(self.protocol.covariates))[1:], "log")]] * len(lessons)


@dataclass(frozen=True)
class Variant:
    """A scenario's trial under a named design."""

    protocols: Mapping[int, Protocol]  # by the number enrolled when each takes over
    knows_variances: bool

    @classmethod
    def of(cls, scenario: Scenario, name: str, cuts: Cuts) -> Self:
        protocols, is_oracle = {}, name.startswith("oracle")
        variances = tuple(Covariate(name=arm, type="number") for arm in scenario.final.arms)
        for after, protocol in scenario.protocols.items():
            fields = {field: getattr(protocol, field) for field in Protocol.model_fields}
            if name in RIVALS:
                fields["design"] = _rival(protocol, name, scenario.stratified_by, cuts)
            else:
                fields["design"] = _design(protocol.design, name)
            if is_oracle:
                fields["covariates"] = variances
            protocols[after] = Protocol.model_construct(**fields)
        return cls(protocols, is_oracle)

    @property
    def design(self) -> Design:
        return self.protocols[0].design

    @property
    def is_equal_coin(self) -> bool:
        design = self.design
        is_equal = all(len(set(p.shares) - {0}) == 1 for p in self.protocols.values())
        return (
            is_equal
            and design.kind == "fixed"
            and not (design.balance or design.site_probabilities)
        )

    def start(self, covariates: Floats) -> Engine:
        return (OracleEngine if self.knows_variances else Engine)(self.protocols[0], covariates)


def _design(own: Design, name: str) -> Design:
    """`fixed` has equal shares unless the protocol itself is fixed. The lean goes with any kind."""
    if name == own.kind:
        return own
    if name == ONE_TO_ONE:
        return Design(kind="fixed")
    if name == "oracle":
        return Design(kind="neyman", burn_in=0, min_probability=0, refit_every=10**8)
    changes: dict[str, Any] = {"kind": name.removeprefix("oracle_"), "site_probabilities": {}}
    if name == "fixed":
        changes |= {"initial_probability": 0.5, "ratio": ()}
    if name.startswith("oracle"):
        changes["balance"] = None
    elif own.balance and own.balance.method != "lean":
        changes["balance"] = Balance(method="lean", on=own.balance.on)
    return own.model_copy(update=changes)


def _rival(protocol: Protocol, name: str, strata: tuple[str, ...], cuts: Cuts) -> Design:
    """It keeps a ratio that the protocol has chosen, if blocks can hold that."""
    if name == BLOCKS:
        own = {number: cuts[number] for number in strata if number in cuts}
        balance = Balance(method="blocks", on=strata, cuts=own)
    else:
        balance = Balance(method="minimization", cuts=dict(cuts))
    ratio = protocol.design.ratio
    if not ratio and protocol.design.kind == "fixed" and len(protocol.arms) == 2:
        ratio = protocol.shares
    with suppress(ValueError):
        Balancing.of(balance, protocol.covariates, protocol.shares)
        return Design(kind="fixed", ratio=ratio, balance=balance)
    return Design(kind="fixed", balance=balance)


def halving_cuts(covariates: Sequence[Covariate], values: Floats) -> Cuts:
    """For each number, the cut that comes nearest to halving these patients."""
    cuts: dict[str, tuple[float, ...]] = {}
    for covariate, column in zip(covariates, values.T, strict=False):
        if not covariate.levels:
            known = np.sort(column[~np.isnan(column)])
            distinct, below = np.unique(known, return_index=True)
            best = np.argsort(np.abs(below - len(known) / 2))[:1]
            cuts[covariate.name] = tuple(distinct[best].tolist()) or (0.0,)
    return cuts
