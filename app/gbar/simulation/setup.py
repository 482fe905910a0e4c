"""From what a user names (a scenario, a protocol, a pilot's file) to something to simulate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gbar.analysis.arms import Arms, found_arms, listed_arms, position
from gbar.analysis.dataset import Dataset, read_dataset
from gbar.analysis.warnings import gaps, lone_levels
from gbar.errors import InvalidInput, shown
from gbar.protocol import Protocol, Value, parse
from gbar.protocol.files import read_json, read_protocol
from gbar.protocol.values import listed
from gbar.simulation.patients import FormulaPopulation, Population
from gbar.simulation.pilot import PilotPopulation, pilot_protocol
from gbar.simulation.scenario import Scenario, scenario_path
from gbar.tabular import Table


@dataclass(frozen=True)
class Pilot:
    path: Path
    treatment: str | None
    covariates: Sequence[str] = ()
    categorical: Sequence[str] = ()
    reading: Mapping[str, Any] = field(default_factory=dict)  # further arguments of `read_dataset`
    all_arms: bool = False

    def read(self, protocol: Protocol | None) -> Dataset:
        treatment, covariates, categorical = self.treatment, self.covariates, self.categorical
        every_arm = self.all_arms or bool(protocol and len(protocol.arms) > 2)
        if protocol:
            if covariates:
                raise InvalidInput("--covariates: the protocol names them, so leave this out")
            covariates = [covariate.name for covariate in protocol.covariates]
            categorical = [c.name for c in protocol.covariates if c.levels]
        elif treatment is None and not every_arm:
            raise InvalidInput(
                "--treatment: is required with --pilot, unless there is a protocol or --all-arms"
            )
        if every_arm and treatment is not None:
            raise InvalidInput("--treatment: every arm is simulated, so leave this out")
        control = self.reading.get("control")
        return read_dataset(
            self.path,
            treatment=treatment or (protocol and protocol.arms[1]),
            covariates=covariates,
            categorical=categorical,
            arms=partial(_every_arm, control, protocol) if every_arm else None,
            stated=protocol.outcome if protocol else None,
            **self.reading,
        )

    def describe(self, data: Dataset, checked: bool) -> str:
        """`checked` says that a protocol has vouched for the levels."""
        notes = [f"Resampled from the {len(data.arms):,} patients of {self.path.name}."]
        if missing := int(np.isnan(data.outcomes).sum()):
            notes.append(f"Outcomes are missing for {missing:,}; only --dropout simulates that.")
        return " ".join(notes + gaps(data) + ([] if checked else lone_levels(data)))


def _every_arm(control: object, protocol: Protocol | None, table: Table, column: str) -> Arms:
    """The protocol's arms, or else the file's with the control first."""
    labels = list(protocol.arms) if protocol else found_arms(table, column, [], [control])
    allowed = labels[:1] if protocol else labels
    if control is None and not protocol:
        raise InvalidInput(f"--control: is required with --all-arms; allowed: {listed(allowed)}")
    first = 0 if control is None else position(table, column, allowed, control)
    if first is None:
        raise InvalidInput(f"--control: got {shown(control)}; allowed: {listed(allowed)}")
    return listed_arms(table, column, [labels.pop(first), *labels])


def set_up(
    scenario: str | None,
    protocol_file: Path | None = None,
    pilot: Pilot | None = None,
    changes: Mapping[str, Any] | None = None,
    refit_every: int | None = None,
) -> tuple[Scenario, Population]:
    """`changes` replace the scenario's fields, except where they are None."""
    document = _document(scenario_path(scenario)) if scenario else {}
    protocol = None
    if protocol_file:
        protocol = read_protocol(protocol_file)
        # The scenario then supplies only the patients, and the sizes if the protocol plans none.
        for name in ("designs", "estimands", *(["sizes"] if protocol.planned_size else [])):
            document.pop(name, None)
    elif "protocol" in document:
        protocol = parse(_HasProtocol, {"protocol": document["protocol"]}).protocol
    document |= {name: value for name, value in (changes or {}).items() if value is not None}

    population = None
    if pilot:
        if document.keys() & {"mean", "sd", "noise", "covariates"}:
            raise InvalidInput("--pilot: supplies the patients, so give no formulas for them")
        data = pilot.read(protocol)
        document["description"] = pilot.describe(data, checked=protocol is not None)
        protocol = protocol or pilot_protocol(data)
        population = PilotPopulation.of(data, protocol)
    if protocol:
        document["protocol"] = protocol.model_dump(exclude={"seed"})
        if refit_every is not None:
            document["protocol"]["design"]["refit_every"] = refit_every
    chosen = parse(Scenario, document)
    if pilot and len(chosen.final.arms) > len(chosen.protocol.arms):
        raise InvalidInput("--pilot: has no patients for an arm that `arm_changes` opens")
    if pilot and len(chosen.asked_outcomes) > 1:
        raise InvalidInput("--pilot: gives the primary outcome alone")
    moved = chosen.drift or chosen.site_effects
    if pilot and moved and not chosen.protocol.outcome.kind.by_mean:
        raise InvalidInput(
            "--pilot: only a continuous or binary outcome takes a drift or site effects"
        )
    return chosen, population or FormulaPopulation(chosen)


class _HasProtocol(Value):
    protocol: Protocol


def _document(path: Path) -> dict[str, Any]:
    document = read_json(path)
    if not isinstance(document, dict) or "outcome" in document:
        raise InvalidInput(f"{path}: is not a scenario. Give a protocol with --protocol.")
    return document
