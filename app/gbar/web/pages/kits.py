"""The pharmacy's stock, and what it can do with kits."""

import re

from fastapi import Response

from gbar.errors import GbarError
from gbar.protocol import parse
from gbar.protocol.values import choose
from gbar.spelling import folded
from gbar.tabular import write_csv
from gbar.trials.access.roles import Permission
from gbar.trials.kits import giving, supply
from gbar.web.routing import MENDABLE, Pages
from gbar.web.visit import Visit

pages = Pages()

_MOST_SHOWN = 100


@pages.get("/kits", Permission.DISPENSE)
def show_kits(visit: Visit, error: GbarError | None = None) -> Response:
    found = supply.inventory(visit.service, visit.caller)
    if visit.asked("download"):
        rows = (kit.model_dump().values() for kit in found.kits)
        text = "".join(write_csv(list(supply.KitRecord.model_fields), rows))
        return visit.download(f"{visit.protocol.id}-kits.csv", text, "text/csv")
    sought = folded(visit.asked("find").get("find", ""))
    matches = [
        kit
        for kit in found.kits
        if sought
        in ("", *(folded(text or "") for text in (kit.kit, kit.site, kit.unit_id, kit.status)))
    ]
    return visit.page(
        "kits.html", error, shelves=found.sites, kits=matches[:_MOST_SHOWN], matches=len(matches)
    )


@pages.post("/kits", Permission.DISPENSE)
def change_kits(visit: Visit) -> Response:
    step = choose("step", visit.form.get("step"), ["assign", "withdraw", "replace"])
    typed = visit.form.get("kits", "").strip()
    # A number may hold a space, so spaces part the kits only where nothing else does.
    numbers = re.split(r"[\r\n,;]+" if re.search(r"[\n,;]", typed) else r"\s+", typed)
    listed: dict[str, object] = {"kits": [number for number in numbers if number.strip()]}
    try:
        with visit.service.write(visit.caller) as change:
            if step == "assign":
                fields = listed | visit.sent("site", "reason")
                supply.assign_kits(change, parse(supply.KitAssignment, fields))
            elif step == "withdraw":
                fields = listed | visit.sent("reason", "undo")
                supply.withdraw_kits(change, parse(supply.KitWithdrawal, fields))
            else:
                request = parse(giving.Replacement, visit.sent("unit_id", "kit", "reason"))
                unit_id = giving.replace_kit(change, request).unit_id
                return visit.redirect("/kits", done="replaced", find=unit_id)
    except MENDABLE as error:
        return show_kits(visit, error)
    return visit.redirect("/kits", done="saved")
