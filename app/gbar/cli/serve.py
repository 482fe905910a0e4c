"""`gbar serve`."""

from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gbar.settings import Settings

app = typer.Typer()

_SAFE_KEY_LENGTH = 20


@app.command()
def serve(
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 8000,
    workers: Annotated[int, typer.Option(min=1, max=256, help="Server processes.")] = 1,
) -> None:
    """Run the service on GBAR_DATABASE_URL, creating or upgrading its schema first."""
    from gbar.server import process
    from gbar.server.app import prepare
    from gbar.settings import load_settings
    from gbar.storage.database import Database

    settings = load_settings()
    # The first admin key is made last, so that a start that fails has not used it up.
    with process.listen(host, port) as listener:
        if made := prepare(settings):
            typer.echo(f"Admin key, shown only this once: {made}")
        typer.echo(f"Database: {Database.of(settings)}")
        for name in ("admin_key", "metrics_key", "secret_key"):
            if (key := getattr(settings, name)) and len(key) < _SAFE_KEY_LENGTH:
                typer.echo(f"Warning: GBAR_{name.upper()} is short enough to guess.", err=True)
        url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        url += settings.root_path
        typer.echo(f"Dashboard: {url}/   API: {url}/docs")
        if not settings.public_url:
            local = url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
            settings = settings.model_copy(update={"public_url": local})
        _lead_to_first_admin(settings)
        process.run(settings, listener, workers)


def _lead_to_first_admin(settings: "Settings") -> None:
    from gbar.accounts.first_admin import first_link, has_admin
    from gbar.storage.database import Database
    from gbar.trials.service import Service

    with closing(Database.of(settings)) as database:
        service = Service(database)
        if path := first_link(service):
            typer.echo(
                f"Make the first admin's account within an hour: {settings.public_url}{path}"
            )
            return
        with database.reading() as connection:
            if not has_admin(connection, service.now()):
                typer.echo("No admin has an account. To make one: gbar admin EMAIL --name NAME")
