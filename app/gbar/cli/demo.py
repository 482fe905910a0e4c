"""`gbar demo`."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from gbar.cli import views
from gbar.cli.connection import at_terminal
from gbar.cli.database import stop_as_on_ctrl_c
from gbar.cli.looks import print_looks
from gbar.cli.views import heading, say

if TYPE_CHECKING:
    from gbar.client import Client
    from gbar.server.scratch import Scratch

app = typer.Typer()


@app.command()
def demo(
    patients: Annotated[int, typer.Option(min=150, max=20_000, help="How many to enroll.")] = 600,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another trial.")] = 1,
    stay: Annotated[
        bool | None,
        typer.Option(help="Stay up afterwards, as it does in a terminal.", show_default=False),
    ] = None,
) -> None:
    """Run a simulated trial through a scratch service, then explore its dashboard."""
    say("Starting gbar on scratch storage...")
    stop_as_on_ctrl_c()

    from rich.progress import track

    from gbar.cli import demo_trial
    from gbar.client import Client
    from gbar.server.scratch import scratch_service

    with (
        TemporaryDirectory(prefix="gbar-demo-", ignore_cleanup_errors=True) as folder,
        scratch_service(f"sqlite:///{Path(folder) / 'demo.db'}") as scratch,
    ):
        calendar = scratch.service.clock = demo_trial.Calendar()
        protocol = demo_trial.protocol(patients, seed)
        with Client(scratch.url, scratch.admin_key, trial=protocol["id"]) as admin:
            keys = admin.create_trial(protocol)["keys"]
            for role in ("monitor", "pharmacy", "unblinder"):
                keys[role] = admin.issue_key(role, role)["key"]
        heading(f"{protocol['title']}")
        say("Usual care against exercise. The outcome is metres gained in a six-minute walk.")
        say("Its spread differs by arm, age and severity, and the design has to learn how.")
        typer.echo()
        with (
            Client(scratch.url, keys["enroller"]) as enroller,
            Client(scratch.url, keys["statistician"]) as statistician,
        ):
            steps = demo_trial.run(enroller, statistician, calendar, patients, seed)
            for _ in track(steps, f"Enrolling {patients:,} patients over HTTP", patients):
                pass
            _report(statistician, demo_trial.TRUE_EFFECT)

        is_watched = stay is None and at_terminal() and sys.stdout.isatty()
        if stay or is_watched:
            _stay_up(scratch, keys, open_browser=is_watched)
    say("The scratch service and its data are gone. `gbar serve` starts a real one.")


def _report(statistician: "Client", truth: float) -> None:
    result = statistician.estimate()
    say(
        f"{result['n_analyzed']:,} analysed, {result['n_missing']:,} of them with a missing "
        f"outcome; {result['n_pending']:,} still in follow-up."
    )
    typer.echo()
    cases = [(45, "moderate"), (75, "moderate"), (60, "severe")]
    latest = [statistician.trace({"age": age, "severity": s})[-1] for age, s in cases]
    views.grid(
        ["A patient who is", "Chance of exercise so far"],
        [
            [f"{age}, {severity}", f"{step['average']:.0%}"]
            for (age, severity), step in zip(cases, latest, strict=True)
        ],
    )
    typer.echo()
    print_looks(statistician.looks())
    heading(f"True effect  {truth:.1f} m")
    say(
        f"Estimate     {result['estimate']:.1f} m "
        f"(ADL-TMLE, 95% interval {result['ci_low']:.1f} to {result['ci_high']:.1f})",
        "bold",
    )
    saved, patients = (result["diagnostics"][n] for n in ("variance_saved", "patients_saved"))
    if saved is not None:
        less, more = ("less", "more") if saved >= 0 else ("more", "fewer")
        say(
            f"Precision    about {abs(saved):.0%} {less} variance than 1:1, "
            f"which needs {abs(patients):,.0f} {more} patients",
            "bold",
        )
    typer.echo()


def _stay_up(scratch: "Scratch", keys: dict[str, str], open_browser: bool) -> None:
    from gbar.accounts.visitor import PASSWORD, add_visitor
    from gbar.cli.demo_trial import ID, SITES
    from gbar.web import sign_in_link

    visitor = add_visitor(scratch.service, ID, next(iter(SITES)))

    def link() -> str:
        return scratch.url + sign_in_link(visitor.link_token(scratch.service), visitor.first_role)

    with suppress(KeyboardInterrupt):
        heading("The dashboard (the link works once). Use Switch role to see each role's pages:")
        say(f"  {link()}")
        say(f"  If it asks who you are: you@example.org, the password '{PASSWORD}',")
        say(f"  and one of these codes: {' '.join(visitor.codes[:3])}")
        heading(f"The keys, for programs or to sign in at {scratch.url}/ :")
        for role, key in (keys | {"admin": scratch.admin_key}).items():
            say(f"  {role:<13} {key}")
        heading(f"Try the API at {scratch.url}/docs or, in another terminal:")
        say(f"  export GBAR_URL={scratch.url} GBAR_KEY={keys['statistician']}")
        say(f"  {sys.argv[0] if sys.argv[0].endswith('gbar') else 'gbar'} estimate")
        heading("Ctrl-C stops the service and deletes its data.")
        if open_browser:
            _open(link())
        while True:
            time.sleep(60)
    typer.echo()


def _open(address: str) -> None:
    import webbrowser

    # With no display, a text browser would take over the terminal and hide the keys.
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        webbrowser.open(address)
