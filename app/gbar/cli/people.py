"""`gbar admin`. It works on the database, so it serves when nobody can sign in."""

from typing import Annotated

import typer

from gbar.cli.database import actor, opened

app = typer.Typer()


@app.command()
def admin(
    email: Annotated[str, typer.Argument(help="The admin's e-mail address.")],
    name: Annotated[str | None, typer.Option(help="Their name, if they have no account.")] = None,
) -> None:
    """Make or recover an admin's account in GBAR_DATABASE_URL, and print its one-time link."""
    from gbar.accounts.first_admin import recover_admin
    from gbar.settings import load_settings
    from gbar.trials.service import Service

    settings = load_settings()
    with opened() as database:
        path = recover_admin(Service(database), email, name, actor("admin"))
    address = settings.public_url or f"http://127.0.0.1:8000{settings.root_path}"
    typer.echo(f"Set the account up within 7 days. This link works once: {address}{path}")
    if not settings.public_url:
        typer.echo("GBAR_PUBLIC_URL is not set, so change the link's start if gbar is elsewhere.")
