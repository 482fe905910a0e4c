"""`gbar progress` and `gbar looks`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from gbar.cli.connection import DEFAULT_URL, AsJson, Key, Trial, Url, Yes, confirm, connect
from gbar.cli.tables import comparison_name
from gbar.cli.views import grid, say, show, warn

if TYPE_CHECKING:
    from gbar.client import replies

app = typer.Typer()
looks = typer.Typer(help="Take and list formal interim looks.", no_args_is_help=True)
app.add_typer(looks, name="looks", rich_help_panel="Results")


@app.command(rich_help_panel="Results")
def progress(
    url: Url = DEFAULT_URL, key: Key = None, trial: Trial = None, as_json: AsJson = False
) -> None:
    """Show how far the trial has come, and where it will end. It shows no effect."""
    with connect(url, key, trial) as client:
        show(client.progress(), as_json, print_progress)


@looks.command("list")
def list_looks(url: Url = DEFAULT_URL, key: Key = None, as_json: AsJson = False) -> None:
    """Show the looks taken so far, each as it was frozen."""
    with connect(url, key) as client:
        show(client.looks(), as_json, print_looks)


@looks.command()
def take(
    final: Annotated[bool, typer.Option("--final", help="Spend all that is left.")] = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
    as_json: AsJson = False,
    yes: Yes = False,
) -> None:
    """Take a formal look. It spends alpha, and cannot be taken back."""
    with connect(url, key) as client:
        confirm("A look spends alpha, and cannot be taken back. Take it?", yes)
        show(client.take_look(final=final), as_json, lambda look: print_looks([look]))


def print_progress(found: "replies.Progress") -> None:
    size, needed = found["projected_size"], found["needed_size"]
    say(f"The trial is {found['information_fraction']:.0%} of the way to its last look.", "bold")
    say(f"That should come at {'about' if needed == size else 'the planned'} {size:,} units.")
    if needed and needed > size:
        warn([f"The aim needs about {needed:,} units, which is more than planned_size."])
    if found["enough_enrolled"]:
        say("Enough units are enrolled, counting those whose outcomes are pending.", "bold yellow")
    if due := found["next_look"]:
        command = "gbar looks take" + " --final" * due["final"]
        say(f"Look {due['number']} is due. The statistician runs `{command}`.", "bold yellow")


def print_looks(taken: "Sequence[replies.Look]") -> None:
    if not taken:
        say("No look has been taken.")
        return
    verdicts = [(look, one) for look in taken for one in _verdicts(look)]
    named = any(look.get("comparisons") for look in taken)
    has_futility = any(one.get("futility_z") is not None for _, one in verdicts)
    figures = ["Units", "Estimate", "Repeated interval", "z", "Bound", *["Futility"] * has_futility]
    rows = [
        [
            look["number"],
            look["taken_at"][:10],
            *([comparison_name(one)] if named else []),
            f"{one['result']['n_analyzed']:,}",
            f"{one['result']['estimate']:.3g}",
            f"{one['repeated_ci_low']:.3g} to {one['repeated_ci_high']:.3g}",
            f"{one['z']:.2f}",
            f"{one['boundary']:.2f}",
            *[None if (low := one.get("futility_z")) is None else f"{low:.2f}"] * has_futility,
            one["recommendation"].replace("_", " "),
        ]
        for look, one in verdicts
    ]
    grid(["Look", "Date", *["Comparison"] * named, *figures, "Advice"], rows, numeric=figures)
    for look, one in verdicts:
        about = f"Look {look['number']}" + (f", {comparison_name(one)}" if named else "")
        for note in _notes(one) if look is taken[-1] else ():
            say(f"{about}: {note}")
        warn(f"{about}: {text}" for text in one["result"]["warnings"])
    for look in taken:
        for left in look.get("unavailable") or ():
            say(f"Look {look['number']} did not test {comparison_name(left)}. {left['reason']}")


def _verdicts(look: "replies.Look") -> "Sequence[replies.Verdict]":
    comparisons = look.get("comparisons")
    return comparisons if comparisons else (look,)


def _notes(verdict: "replies.Verdict") -> Iterator[str]:
    power, trend = verdict.get("conditional_power"), verdict.get("conditional_power_at_estimate")
    if power is not None and verdict["recommendation"] != "stop_for_effect":
        yield f"conditional power is {power:.0%} at the aim, and {trend:.0%} at the estimate."
    if final := verdict.get("after_stopping"):
        yield (
            f"allowing for the looks, the estimate is {final['estimate']:.3g} "
            f"({final['ci_low']:.3g} to {final['ci_high']:.3g}), and p is {final['p_value']:.2g}."
        )
