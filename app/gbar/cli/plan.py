"""`gbar plan`."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gbar.cli.options import EventColumn, OutcomeType, Text, Texts, in_panel, split_commas
from gbar.cli.views import grid, heading, progress_bar, say
from gbar.errors import InvalidInput
from gbar.files import require_place, write_text

if TYPE_CHECKING:
    from gbar.planning.classical import Plan
    from gbar.planning.simulated import Setting, Simulated

app = typer.Typer()

Number = float | None
_AIM, _OUTCOME, _TRIAL, _OUTPUT = "The aim", "The outcome", "The trial", "Output"
_PATIENTS = "Patients to simulate, for the size that gbar needs"
# The options that say what type the outcome is, and those that go with each.
_TYPES = {
    "sd": ("continuous", "control_mean"),
    "risks": ("binary",),
    "hazards": ("time_to_event", "follow_up"),
    "medians": ("time_to_event", "follow_up"),
    "rates": ("count", "exposure", "dispersion"),
    "control_shares": ("ordinal", "treatment_shares", "levels"),
}


@app.command()
def plan(
    *,
    difference: Annotated[Number, in_panel(_AIM, "D", "Treatment minus control.")] = None,
    risk_ratio: Annotated[Number, in_panel(_AIM, "R", "Or a ratio of risks or means.")] = None,
    odds_ratio: Annotated[Number, in_panel(_AIM, "R", "For risks or ordered levels.")] = None,
    hazard_ratio: Annotated[Number, in_panel(_AIM, "R", "For a time to an event.")] = None,
    rate_ratio: Annotated[Number, in_panel(_AIM, "R", "For counts.")] = None,
    estimand: Annotated[Text, in_panel(_AIM, "NAME", "Such as rmst_difference.")] = None,
    margin: Annotated[
        Number, in_panel(_AIM, "M", "For non-inferiority: the loss, or the ratio, to rule out.")
    ] = None,
    power: Annotated[Number, in_panel(_AIM, "P", "0.9 by default.")] = None,
    alpha: Annotated[Number, in_panel(_AIM, "A", "Two-sided. 0.05 by default.")] = None,
    higher_is_better: Annotated[
        bool | None,
        in_panel(
            _AIM,
            None,
            "The way the effect points, by default.",
            "--higher-is-better/--lower-is-better",
        ),
    ] = None,
    sd: Annotated[Number, in_panel(_OUTCOME, "S", "A continuous outcome's.", "--sd")] = None,
    control_mean: Annotated[Number, in_panel(_OUTCOME, "M", "For a ratio of means.")] = None,
    risks: Annotated[
        Text, in_panel(_OUTCOME, "C[,T]", "Under control, and treatment.", "--risks")
    ] = None,
    hazards: Annotated[Text, in_panel(_OUTCOME, "C[,T]", "Events a day.")] = None,
    medians: Annotated[Text, in_panel(_OUTCOME, "C[,T]", "Or median days to the event.")] = None,
    follow_up: Annotated[Number, in_panel(_OUTCOME, "DAYS", "For each patient.")] = None,
    rates: Annotated[Text, in_panel(_OUTCOME, "C[,T]", "Counts in a unit of exposure.")] = None,
    exposure: Annotated[Number, in_panel(_OUTCOME, "E", "Each patient's. 1 by default.")] = None,
    dispersion: Annotated[
        Number, in_panel(_OUTCOME, "K", "A count's variance is mean + K mean².")
    ] = None,
    control_shares: Annotated[
        Text, in_panel(_OUTCOME, "P,P,P", "Of ordered levels, the worst first.")
    ] = None,
    treatment_shares: Annotated[Text, in_panel(_OUTCOME, "P,P,P", "Or give --odds-ratio.")] = None,
    levels: Annotated[Text, in_panel(_OUTCOME, "A,B,C", "Their names, for --out.")] = None,
    protocol: Annotated[
        Path | None,
        in_panel(_TRIAL, "JSON", "Its aim, looks and arms. Options override it.", "--protocol"),
    ] = None,
    fractions: Annotated[Text, in_panel(_TRIAL, "F,F", "The looks, such as 0.5,1.")] = None,
    spending: Annotated[
        Text, in_panel(_TRIAL, "KIND", "obrien_fleming (the default) or pocock.")
    ] = None,
    futility: Annotated[Text, in_panel(_TRIAL, "KIND", "obrien_fleming, pocock or none.")] = None,
    arms: Annotated[
        Text, in_panel(_TRIAL, "N", "How many, or their names, the control first.")
    ] = None,
    ratio: Annotated[Text, in_panel(_TRIAL, "2:1:1", "The arms' parts, the control first.")] = None,
    dropout: Annotated[float, in_panel(_TRIAL, "P", "The share with no outcome.")] = 0,
    scenario: Annotated[Text, in_panel(_PATIENTS, "NAME", "Built in, or a JSON file.")] = None,
    pilot: Annotated[Path | None, in_panel(_PATIENTS, "FILE", "Or a real trial's data.")] = None,
    arm: Annotated[str, in_panel(_PATIENTS, "COL", "The pilot's arms.")] = "arm",
    treatment: Annotated[Text, in_panel(_PATIENTS, "LEVEL", "Its treatment.")] = None,
    control: Annotated[Text, in_panel(_PATIENTS, "LEVEL", "Other arms are left out.")] = None,
    column: Annotated[str, in_panel(_PATIENTS, "COL", "Its outcome.", "--outcome")] = "outcome",
    covariates: Annotated[Texts, in_panel(_PATIENTS, "A,B", "The protocol's by default.")] = None,
    outcome_type: OutcomeType = None,
    event_column: EventColumn = None,
    exposure_column: Annotated[Text, in_panel(_PATIENTS, "COL", "A count's time at risk.")] = None,
    replications: Annotated[int, in_panel(_PATIENTS, "N", "Trials for each design.")] = 400,
    seed: Annotated[int, typer.Option(min=0, metavar="S", rich_help_panel=_PATIENTS)] = 1,
    as_json: Annotated[bool, in_panel(_OUTPUT, None, "Print JSON, not text.", "--json")] = False,
    html: Annotated[
        Path | None, in_panel(_OUTPUT, "FILE", "Also write a report with plots.")
    ] = None,
    out: Annotated[
        Path | None, in_panel(_OUTPUT, "JSON", "Also write a protocol for gbar create.")
    ] = None,
    planned_size: Annotated[
        int | None, in_panel(_OUTPUT, "N", "For --out: the most that you can afford.")
    ] = None,
) -> None:
    """Find how many patients a trial needs, and the boundaries of its looks."""
    from gbar.planning.brief import Brief, Request
    from gbar.planning.classical import Plan
    from gbar.planning.html import html_report
    from gbar.planning.simulated import Setting
    from gbar.protocol import parse
    from gbar.protocol.files import read_protocol
    from gbar.simulation.setup import Pilot, set_up

    require_place("--html", html)
    require_place("--out", out, may_replace=False)
    base = read_protocol(protocol) if protocol else None
    setting = None
    if scenario or pilot:
        reading: dict[str, Any] = {"arm": arm, "outcome": column, "control": control}
        reading |= {"outcome_type": outcome_type, "event_column": event_column}
        reading |= {"exposure": exposure_column, "horizon": follow_up if event_column else None}
        reading["levels"] = split_commas([levels or ""]) or None
        source = Pilot(pilot, treatment, split_commas(covariates), (), reading) if pilot else None
        setting = Setting(*set_up(scenario, protocol, source))
        base = setting.scenario.protocol
    outcome = _outcome(
        setting,
        base and base.outcome.horizon_days,
        sd=sd,
        control_mean=control_mean,
        risks=risks,
        hazards=hazards,
        medians=medians,
        follow_up=follow_up,
        rates=rates,
        exposure=exposure,
        dispersion=dispersion,
        control_shares=control_shares,
        treatment_shares=treatment_shares,
        levels=levels,
    )
    if outcome["type"] == "ordinal" and estimand != "odds_ratio":
        outcome["odds_ratio"], odds_ratio = odds_ratio, None  # it only shapes the treatment arm
    request = {
        "outcome": outcome,
        "difference": difference,
        **_effect(
            estimand,
            risk_ratio=risk_ratio,
            odds_ratio=odds_ratio,
            hazard_ratio=hazard_ratio,
            rate_ratio=rate_ratio,
        ),
        "margin": margin,
        "power": power,
        "alpha": alpha,
        "higher_is_better": higher_is_better,
        "fractions": _numbers("fractions", fractions),
        "spending": spending,
        "futility": futility,
        "arms": _arms(arms),
        "ratio": _numbers("ratio", ratio and ratio.replace(":", ",")),
        "dropout": dropout,
    }
    is_stated = difference is not None or request["effect_ratio"] or (base and base.analysis.aim)
    if setting and not (is_stated or outcome.get("treatment") or outcome.get("odds_ratio")):
        request |= setting.effect(estimand)
    found = Plan.of(Brief.of(parse(Request, request), base, is_own=protocol is not None))
    simulated = _simulated(found, setting, replications, seed) if setting else None
    needed = found.sizes.rounded_size
    if protocol is None:
        base = None  # a scenario's size, or a pilot's, is no budget
    afforded = planned_size if planned_size is not None else (base and base.planned_size) or needed
    if afforded < found.sizes.max_size:
        found.sizes.warnings.append(
            f"planned_size is {afforded:,}, less than the {needed:,} needed. The trial will lack "
            "power, unless covariates or the design make up the difference."
        )
    files = {html: html_report(found, simulated)} if html else {}
    if out:
        document = found.brief.protocol_document(afforded)
        files[out] = json.dumps(document, indent=2, ensure_ascii=False) + "\n"
    if as_json:
        extra = {"simulated": simulated and simulated.model_dump()}
        typer.echo(json.dumps(found.sizes.model_dump() | extra, indent=2))
    else:
        _print(found)
        if simulated:
            heading(simulated.verdict)
    for path, text in files.items():
        write_text(path, text)
        say(f"Wrote {path}", err=True)


def _simulated(found: "Plan", setting: "Setting", replications: int, seed: int) -> "Simulated":
    from gbar.planning.simulated import simulate_sizes

    with progress_bar(replications) as advance:
        return simulate_sizes(found, setting, replications, seed, advance)


def _option(name: str) -> str:
    return "--" + name.replace("_", "-")


def _numbers(name: str, text: Text) -> list[float] | None:
    from gbar.protocol.values import number

    if text is None:
        return None
    return [number(_option(name), part, None, None) for part in text.split(",")]


def _outcome(setting: "Setting | None", horizon: Any, **options: Any) -> dict[str, Any]:
    given = {name: value for name, value in options.items() if value is not None}
    leading = [name for name in _TYPES if name in given]
    if setting and not leading:
        return setting.outcome()
    if len(leading) != 1:
        raise InvalidInput(
            f"Describe the outcome with just one of {', '.join(map(_option, _TYPES))}. "
            "For example: gbar plan --difference 5 --sd 12. A --scenario or a --pilot serves too."
        )
    lead, (kind, *others) = leading[0], _TYPES[leading[0]]
    for name in given.keys() - {lead, *others}:
        raise InvalidInput(f"{_option(name)}: does not go with {_option(lead)}")
    for name in given.keys() & {"sd", "control_mean", "follow_up", "exposure"}:
        if not given[name] > 0:
            raise InvalidInput(f"{_option(name)}: got {given[name]:g}; allowed: a number above 0")
    if lead == "sd":
        return {"type": kind} | {name.removesuffix("_mean"): given[name] for name in given}
    values = _numbers(lead, given.pop(lead)) or []
    if kind == "ordinal":
        treated = _numbers("treatment_shares", given.get("treatment_shares"))
        names = split_commas([given.get("levels", "")])
        return {"type": kind, "control": values, "treatment": treated, "levels": names}
    if len(values) > 2 or min(values) <= 0 or (kind == "binary" and max(values) >= 1):
        limits = "between 0 and 1" if kind == "binary" else "above 0"
        raise InvalidInput(
            f"{_option(lead)}: give the control's, or the control's and the treatment's, {limits}"
        )
    if lead == "medians":
        values = [math.log(2) / median for median in values]
    if kind == "time_to_event" and given.setdefault("follow_up", horizon) is None:
        raise InvalidInput(f"--follow-up: is required with {_option(lead)}")
    return {"type": kind, **dict(zip(("control", "treatment"), values, strict=False)), **given}


def _effect(estimand: Text, **ratios: Number) -> dict[str, Any]:
    given = {name: ratio for name, ratio in ratios.items() if ratio is not None}
    if len({*given, *filter(None, [estimand])}) > 1:
        raise InvalidInput("Give one ratio, and no --estimand but its own.")
    name = next(iter(given), estimand)
    return {"estimand": name, "effect_ratio": given.get(name or "")}


def _arms(text: Text) -> list[str] | None:
    from gbar.planning.brief import numbered_arms
    from gbar.protocol.design import MAX_ARMS

    if text is None:
        return None
    counts = {str(count): count for count in range(2, MAX_ARMS + 1)}
    names = numbered_arms(counts[text]) if text in counts else split_commas([text])
    if len(names) < 2:
        raise InvalidInput(f"--arms: give a number from 2 to {MAX_ARMS}, or names with commas")
    return names


def _print(found: "Plan") -> None:
    from gbar.planning import words

    say(words.headline(found), "bold")
    say(words.aim(found))
    if len(found.brief.protocol.comparisons) > 1:
        say(f"The power is for each comparison, at Dunnett's alpha of {found.sizes.alpha_each:g}.")
    for table in words.tables(found):
        heading(table.title)
        grid(table.header, table.rows, numeric=table.header[1:])
    typer.echo("\nThis is the classical size, with fixed shares and no covariates.")
    for warning in found.sizes.warnings:
        say(f"Warning: {warning}", "yellow")
