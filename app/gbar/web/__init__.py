"""The dashboard: server-rendered pages over the use cases in `gbar.trials`. It runs no script."""

from fastapi import FastAPI

from gbar.web.pages import (
    account,
    admin,
    amendments,
    analysis,
    arms,
    builder,
    connection,
    enrolment,
    entrance,
    imports,
    kits,
    looks,
    outside,
    oversight,
    people,
    provider,
    reveal,
    sites,
    units,
    welcome,
)
from gbar.web.visit import PREFIX

# The entrance comes last, since it answers for every address that no other page has.
MODULES = (
    *(analysis, looks, enrolment, units, oversight, admin, arms, amendments, reveal),
    *(builder, sites, kits, imports, outside, connection),
    *(people, account, welcome, provider, entrance),
)


def install(app: FastAPI) -> None:
    for module in MODULES:
        app.include_router(module.pages.router)


def sign_in_link(token: str, role: str) -> str:
    """A path that signs one browser in, once, and leads to that role's home."""
    return f"{PREFIX}/link?token={token}&as={role}"
