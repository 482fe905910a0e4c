"""The service's answers, laid out for a terminal."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from gbar.cli.tables import plain

if TYPE_CHECKING:
    from gbar.client import replies
    from gbar.protocol import Covariate, Outcome, Protocol
    from gbar.protocol.balance import Balancing

Answer = TypeVar("Answer")

_COUNTS = ("enrolled", "observed", "missing", "pending", "overdue")


def show(answer: Answer, as_json: bool, view: Callable[[Answer], None]) -> None:
    if as_json:
        typer.echo(json.dumps(answer, indent=2))
    else:
        view(answer)


def say(text: str, style: str = "", err: bool = False) -> None:
    """One line, never wrapped, so that a key or an address can be copied."""
    Console(stderr=err).print(plain(text, style), soft_wrap=True)


def heading(text: str) -> None:
    typer.echo()
    say(text, "bold")


@contextmanager
def progress_bar(trials: int) -> Iterator[Callable[[int], None]]:
    """Gives what to call as simulated trials finish. It shows in a terminal alone."""
    from rich.progress import MofNCompleteColumn, Progress

    console, parts = Console(stderr=True), (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*parts, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Simulating", total=trials)
        yield lambda count: bar.advance(task, count)


def grid(header: Sequence[str], rows: Iterable[Sequence[Any]], numeric: Sequence[str] = ()) -> None:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        table.add_column(
            plain(name), justify="right" if name in numeric else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(plain("" if cell is None else str(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 1000  # a row stays on one line, for grep
    console.print(table)


def protocol(checked: "Protocol") -> None:
    design, plan = checked.design, checked.analysis
    has_ratio = bool(design.ratio) or len(checked.arms) > 2
    assigning = f"{design.kind}, burn-in {design.burn_in}, clip {design.min_probability:g}"
    if design.kind == "fixed":
        chance = design.site_probabilities or design.initial_probability
        assigning = "fixed" if has_ratio else f"fixed at {chance}"
    window = checked.outcome.follow_up_days
    looks, target = plan.schedule, plan.target(checked.outcome)
    facts = [
        ("Title", checked.title),
        ("Arms", f"{checked.arms[0]} (control), {_commas(checked.arms[1:])}"),
        ("Closed arms", _commas(checked.closed_arms)),
        ("Starting shares", has_ratio and _commas(checked.shares, ".3g")),
        *((f"Stage {n} arms", _commas(s.arms)) for n, s in enumerate(checked.later_stages, 2)),
        *((f"Criterion {c.name}", c.title) for c in checked.eligibility),
        ("Outcome", _outcome(checked.outcome)),
        ("Follow-up", window and f"{window:g} days"),
        *((f"Outcome {one.name}", _outcome(one)) for one in checked.secondary_outcomes),
        *((f"Covariate {c.name}", _covariate(c)) for c in checked.all_covariates),
        ("Design", assigning),
        ("Balance", checked.balancing and _balance(checked.balancing)),
        ("Contrasts", _commas(contrast.name for contrast in plan.contrasts)),
        ("Sites", _commas(checked.known_sites)),
        ("Closed sites", _commas(checked.closed_sites)),
        ("Site targets", _commas(f"{site} {n:,}" for site, n in checked.site_targets.items())),
        ("Site caps", _commas(f"{site} {n:,}" for site, n in checked.site_caps.items())),
        ("Kits", checked.kits and "yes"),
        ("Planned size", checked.planned_size),
        ("Aim", target and target.sentence),
        ("Looks", looks and f"{looks.spending} at {_commas(looks.fractions, '.0%')}"),
        ("Looks go by", looks and looks.by),
        ("Futility", looks and looks.futility),
        ("Disclosure", checked.disclosure),
        ("Rehearsal", checked.test and "yes"),
    ]
    say(f"The protocol of {checked.id} is valid.", "bold")
    grid(["Part", "Reads as"], [fact for fact in facts if fact[1]])


def _outcome(outcome: "Outcome") -> str:
    settings = [outcome.type + _limits(outcome)]
    if outcome.levels:
        settings.append(f"from the worst: {_commas(outcome.levels)}")
    if outcome.horizon_days:
        settings.append(f"horizon {outcome.horizon_days:g} days")
        settings.append(f"reporting lag {outcome.reporting_lag_days or 0:g} days")
    return ", ".join(settings)


def _balance(balancing: "Balancing") -> str:
    method = balancing.settings.method
    sizes = f" of {_commas(balancing.block_sizes)}" if method == "blocks" else ""
    return f"{method}{sizes}, on {_commas(balancing.factors) or 'the sizes of the arms'}"


def _commas(values: Iterable[Any], style: str = "") -> str:
    return ", ".join(format(value, style) for value in values)


def _limits(variable: "Covariate | Outcome") -> str:
    ends = {"at least": variable.min, "at most": variable.max}
    limits = "".join(f", {words} {end:g}" for words, end in ends.items() if end is not None)
    return (f" in {variable.unit}" if variable.unit else "") + limits


def _covariate(covariate: "Covariate") -> str:
    values = " | ".join(covariate.levels) or "number" + _limits(covariate)
    return values if covariate.required else f"{values} (optional)"


def created(trial: "replies.CreatedTrial") -> None:
    say(f"Created {trial['id']}. Its keys are shown only this once:", "bold")
    for role, key in trial["keys"].items():
        say(f"  {role:<13} {key}")
    if "statistician" not in trial["keys"]:
        say(f"For estimates: gbar keys issue NAME --role statistician --trial {trial['id']}")
    warn(trial.get("warnings", ()))


def trials(summaries: "list[replies.TrialSummary]") -> None:
    rows = [
        [t["id"], t["status"], t["disclosure"], "yes" if t["test"] else "no", t["title"]]
        for t in summaries
    ]
    grid(["Trial", "Status", "Disclosure", "Rehearsal", "Title"], rows)


def status(trial: "replies.Overview") -> None:
    title, planned = trial["protocol"]["title"], trial["protocol"]["planned_size"]
    say(f"{trial['id']}{f' ({title})' if title else ''} is {trial['status']}.", "bold")
    sites: list[Any] = trial["sites"] if any(site["site"] for site in trial["sites"]) else []
    header = [name.title() for name in _COUNTS]
    rows = [
        [counts["site"] or "(no site)", *(f"{counts[name]:,}" for name in _COUNTS)]
        for counts in (*sites, {"site": "All", **trial["counts"]})
    ]
    if any(notes := [*map(_site_notes, sites), ""]):
        rows = [[*row, note] for row, note in zip(rows, notes, strict=True)]
    grid(["Site", *header, *[""] * any(notes)], rows, numeric=header)
    if failures := trial.get("screening", {}).get("failures"):
        say(f"Screening failures {failures:,}.")
    say(
        f"{f'Planned size {planned:,}. ' if planned else ''}Withdrawn {trial['withdrawn']:,}. "
        f"Randomized in error {trial['randomized_in_error']:,}."
    )
    if due := trial.get("look_due"):
        counts = f"{due['analyzed']:,} analysed, planned at {due['planned_at']:,}"
        say(f"Look {due['number']} is due: {counts}.", "bold yellow")
    _late_amendments(trial)


def _site_notes(site: "replies.SiteCounts") -> str:
    limits = [f"{name} {size:,}" for name in ("target", "cap") if (size := site.get(name))]
    marks = ["closed"] * site.get("closed", False)
    return ", ".join([*limits, *marks, *["short of kits"] * (site.get("has_kits") is False)])


def stock(inventory: "replies.Inventory") -> None:
    arms = list(dict.fromkeys(arm for shelf in inventory["sites"] for arm in shelf["available"]))
    rows = [
        [
            shelf["site"] or "(no site)",
            *shelf["available"].values(),
            ("low" if shelf["can_randomize"] else "cannot randomize") * shelf["low"],
        ]
        for shelf in inventory["sites"]
    ]
    grid(["Site", *arms, ""], rows, numeric=arms)


def recorded(receipt: "replies.RecordedAssignment") -> None:
    state = "is recorded" if receipt["changed"] else "was on record already"
    say(f"{receipt['unit_id']} {state}, as number {receipt['sequence']:,}.")


def arms(trial: "replies.Overview") -> None:
    (control, *others), closed = trial["protocol"]["arms"], trial["protocol"].get("closed_arms")
    rows = [
        [arm, "(hidden)" if closed is None else "closed" if arm in closed else "open"]
        for arm in others
    ]
    grid(["Arm", "Status"], [[control, "control"], *rows])
    warn(trial.get("warnings", ()))


def amended(trial: "replies.Overview") -> None:
    say(f"Amended {trial['id']}.")
    warn(trial.get("warnings", ()))
    _late_amendments(trial)


def _late_amendments(trial: "replies.Overview") -> None:
    for made in trial.get("plan_amendments", ()):
        if made["after_unblinding"]:
            what = f"{_commas(made['fields'])} on {made['at'][:10]}"
            say(f"The plan was amended after unblinded results had been seen: {what}.", "yellow")


def corrected(receipt: "replies.Receipt") -> None:
    warn(receipt.get("warnings", ()))
    unit_id = receipt["unit_id"]
    say(f"Corrected {unit_id}." if receipt["changed"] else f"{unit_id} was so on record already.")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}", "yellow", err=True)


def keys(listed: "Sequence[replies.Key]") -> None:
    rows = [
        [k["id"], k["name"], k["role"], k["trial"], k["site"], k["status"], _key_end(k)]
        for k in listed
    ]
    grid(["Id", "Name", "Role", "Trial", "Site", "Status", "Ends (UTC)"], rows)


def _key_end(key: "replies.Key") -> str:
    return (key["revoked_at"] or key["expires_at"] or "")[:16].replace("T", " ")


def issued(key: "replies.IssuedKey") -> None:
    keys([key])
    say(f"The key, shown only this once: {key['key']}", "bold")


def rerandomized(test: "replies.Rerandomization") -> None:
    say(f"p = {test['p_value']:.3g}, from {test['replications']:,} reruns of the trial's design.")


def imported(report: "replies.ImportReport", err: bool = False) -> None:
    if assignments := report["assignments"]:
        shown = ("unit_id", "sequence", "arm", "code", "kit")
        fields = [name for name in shown if name in assignments[0]]
        rows = [[assignment.get(name) for name in fields] for assignment in assignments]
        grid([name.removesuffix("_id").title() for name in fields], rows, numeric=["Sequence"])
    warn(report["warnings"])
    if screened_out := report.get("screened_out"):
        say(f"Screening failures: {screened_out:,}.", err=err)
    say(
        f"{'Dry run, so nothing changed. ' * report['dry_run']}Rows: {report['rows']:,}. "
        f"New {report['new']:,}, corrected {report['corrected']:,}, "
        f"on record already {report['unchanged']:,}, skipped {report['skipped']:,}.",
        "bold",
        err,
    )


def bad_rows(problems: "Sequence[replies.RowProblem]") -> None:
    rows = [[problem["row"], problem["unit_id"], problem["detail"]] for problem in problems]
    grid(["Row", "Unit", "Problem"], rows, numeric=["Row"])
