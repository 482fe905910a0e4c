"""What every version issued so far gives at chosen covariates."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gbar.arrays import Floats
from gbar.errors import InvalidInput
from gbar.protocol import Label, Protocol, Value
from gbar.protocol.values import BlankIsNone, choose
from gbar.trials.access.roles import Caller, Permission, Scoped
from gbar.trials.service import Service

ByArm = dict[str, float]


class TraceRequest(Scoped):
    covariates: dict[str, Any] = Field({}, description="Those of every stage up to the one traced")
    earlier_arms: list[Label] = Field([], description="Traces the stage that follows these arms")
    site: Annotated[Label | None, BlankIsNone] = Field(
        None, description="For a design with a probability per site"
    )


class TraceStep(Value):
    """A single share is the second arm's, and null with more than two arms."""

    design_version: int
    first_sequence: int
    size: int = Field(description="The number of units it was issued for (m)")
    units: int = Field(description="The number enrolled under it")
    neyman: float | None = Field(description="The estimated Neyman allocation (π̂)")
    target: float | None
    probability: float | None
    average: float | None = Field(description="ḡ after its units, since the arms last changed")
    neyman_shares: ByArm | None
    targets: ByArm | None
    probabilities: ByArm
    averages: ByArm
    fit_outcomes: int | None = Field(description="How many outcomes its fit saw")
    fit_failure: str | None = Field(description="Set if its refit failed, and the last was kept")


class Trace(Value):
    steps: list[TraceStep]


def trace(service: Service, caller: Caller, request: TraceRequest) -> Trace:
    with service.read(caller, Permission.ANALYSE) as state:
        protocol, ledger = state.protocol, state.engine.ledger.copy()
        issued = state.engine.cohort.designs[:, 0].copy()
    history, arms = _history(protocol, request)
    site = request.site and protocol.check_site(request.site)

    names = protocol.stages[arms.shape[1]].arms

    def fields(scalar: str, by_arm: str, shares: Floats | None) -> dict[str, Any]:
        if shares is None:
            return {scalar: None, by_arm: None}
        named = dict(zip(names, shares.ravel().tolist(), strict=True))
        return {scalar: named[names[1]] if len(names) == 2 else None, by_arm: named}

    steps, starts = [], {period.first_row + 1 for period in ledger.periods}
    counts = ledger.counts(np.arange(len(issued))).tolist()
    walk = ledger.steps(arms.shape[1], history, arms) if counts else ()
    for units, step in zip(counts, walk, strict=True):
        version, shares = step.version, step.probabilities[0]
        if version.first_sequence in starts:
            reached, summed = 0.0, np.zeros(len(names))
        if version.site_probabilities:
            shares = issued[version.first_sequence - 1 :][:units].mean(axis=0)
        reached, summed = reached + units * step.reach, summed + units * step.reach * shares
        if site in version.site_probabilities:
            shares = np.array(version.at_site(site))
        steps.append(
            TraceStep(
                design_version=version.number,
                first_sequence=version.first_sequence,
                size=version.size,
                units=units,
                **fields("neyman", "neyman_shares", step.neyman),
                **fields("target", "targets", step.targets),
                **fields("probability", "probabilities", shares),
                **fields("average", "averages", summed / reached),
                fit_outcomes=version.fit and ledger.fits[version.fit - 1].outcomes,
                fit_failure=version.fit_failure,
            )
        )
    service.audit_read(caller, "design trace")
    return Trace(steps=steps)


def _history(protocol: Protocol, request: TraceRequest) -> tuple[np.ndarray, np.ndarray]:
    """The encoded covariates and earlier arms, as one unit's rows."""
    count = len(request.earlier_arms)
    if count >= len(protocol.stages):
        raise InvalidInput(
            f"earlier_arms: got {count}; allowed: at most {len(protocol.later_stages)}"
        )
    arms = [
        stage.arms.index(choose("earlier_arms", arm, stage.arms))
        for arm, stage in zip(request.earlier_arms, protocol.stages, strict=False)
    ]
    known = protocol.all_covariates[: protocol.widths[count]]
    so_far = protocol.stages[count].model_copy(update={"covariates": known})
    encoded = so_far.encode(so_far.check(request.covariates))
    return np.array([encoded], dtype=float), np.array([arms], dtype=int)
