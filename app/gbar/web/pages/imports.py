"""Importing a file: it is checked first, and then taken as it was checked."""

from base64 import b64decode, b64encode
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from fastapi import Response

from gbar.edc import batches
from gbar.edc.batches import ImportReport
from gbar.edc.batches.options import FileOptions
from gbar.errors import GbarError, InvalidInput, TooLarge
from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.trials.access.roles import Permission
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()


class _Import(NamedTuple):
    title: str
    permission: Permission
    options: type[FileOptions]
    run: Callable[..., ImportReport]


_IMPORTS = {
    "enrolments": _Import(
        "Participants to randomize",
        Permission.ENROLL,
        batches.EnrolmentOptions,
        batches.import_enrolments,
    ),
    "outcomes": _Import(
        "Outcomes", Permission.ENROLL, batches.OutcomeOptions, batches.import_outcomes
    ),
    "kits": _Import("A list of kits", Permission.DISPENSE, batches.KitOptions, batches.import_kits),
    "outside": _Import(
        "Assignments made elsewhere",
        Permission.RECORD_OUTSIDE,
        batches.OutsideOptions,
        batches.import_outside,
    ),
}
_LISTS = ("column", "code", "missing_code")  # typed one on each line


def _offered(visit: Visit) -> dict[str, str]:
    lists_kits = visit.protocol.kits and visit.caller.site is None
    return {
        kind: one.title
        for kind, one in _IMPORTS.items()
        if visit.caller.may(one.permission) and (kind != "kits" or lists_kits)
    }


def _kind(visit: Visit) -> str:
    offered = list(_offered(visit))
    return choose("kind", visit.asked("kind").get("kind", offered[0]), offered)


@pages.get("/import", Permission.IMPORT)
def show_form(visit: Visit, error: GbarError | None = None, **found: Any) -> Response:
    context = {"report": None, "content": None, "problems": getattr(error, "problems", ())} | found
    return visit.page("import.html", error, kind=_kind(visit), kinds=_offered(visit), **context)


@pages.post("/import", Permission.IMPORT, is_large=True)
def check_or_import(visit: Visit) -> Response:
    chosen, data = _IMPORTS[_kind(visit)], visit.upload
    with suppress(ValueError):
        data = data or b64decode(visit.form.get("content", ""))
    fields: dict[str, Any] = visit.sent(*chosen.options.model_fields.keys() - {"trial"})
    fields |= {n: fields[n].strip().splitlines() for n in _LISTS if n in fields}
    fields["dry_run"] = bool(visit.upload) or "confirm" not in visit.form
    content = b64encode(data).decode() if len(data) <= batches.MAX_UPLOAD_BYTES else None
    try:
        if not data:
            raise InvalidInput("Choose a file that is not empty.")
        if content is None:
            raise TooLarge(f"The file is larger than {batches.MAX_UPLOAD_BYTES:,} bytes. Split it.")
        report = chosen.run(visit.service, visit.caller, data, parse(chosen.options, fields))
    except (*MENDABLE, TooLarge) as error:
        return show_form(visit, error, content=content)
    return show_form(visit, report=report, content=content if report.dry_run else None)
