"""The list of kits, as a pharmacy saves it."""

import io
import random
from datetime import date

import openpyxl
import pytest

from gbar.trials.kits.stock import Kit
from gbar.trials.kits.supply import telltale_numbers
from tests.edc.batches.uploads import counts, faults
from tests.support.kits import KitTrial, kit_list
from tests.support.trials import bearer, ok, refused

HEADER = "kit,arm,site,expires\n"
CLEAN = HEADER + "007,placebo,Leeds,2040-03-31\n008,low,Oslo,\n"


def workbook():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (HEADER[:-1].split(","), ["007", "placebo", "Leeds", date(2040, 3, 31)]):
        book.active.append(row)
    book.active.append(["008", "low", "Oslo"])
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        "\ufeffKit;Arm;Site;Expires\r\n007; Placebo ;LEEDS;31.03.2040\r\n008;Low;oslo;\r\n;;;\r\n",
        CLEAN.replace("2040-03-31", "3/31/2040"),
        workbook(),
    ],
    ids=["utf-16", "european", "american", "workbook"],
)
def test_a_list_reads_the_same_however_it_was_saved(http, saved):
    trial = KitTrial(http, 0)
    assert counts(trial.supply(saved)) == {"new": 2}
    assert counts(trial.supply(CLEAN)) == {"unchanged": 2}
    assert trial.kits()["007"]["expires"] == "2040-03-31"


def test_a_bad_list_changes_nothing_and_names_each_row(http):
    trial = KitTrial(http, 0)
    rows = ["1,placebo,Leeds,", "2,medium,Leeds,", "3,low,Paris,", "1,low,Oslo,", ",low,Oslo,"]
    rows += ["6,low,Oslo,03/2040", "7,,Oslo,", "001,high,Oslo,", "9,high,Oslo,2040-01-31"]
    found = faults(trial.supply(HEADER + "\n".join(rows)))
    causes = [
        "'medium'",
        "'Paris'",
        "in row 2 too",
        "kit: is req",
        "a date",
        "arm: is req",
        "row 2",
    ]
    assert list(found) == list(range(3, 10))
    assert all(cause in text for cause, text in zip(causes, found.values(), strict=True))
    assert "day or the month" in refused(trial.supply(HEADER + "1,low,Oslo,01/02/2040"), 422)
    assert "'site'" in refused(trial.supply("kit,arm\n1,low"), 422)
    refused(trial.supply(HEADER), 422)
    assert counts(trial.supply(CLEAN, dry_run=True)) == {"new": 2}
    assert trial.kits() == {}


def test_a_listed_kit_changes_only_for_a_reason_and_never_once_it_is_given(http):
    trial = KitTrial(http, 1)
    given = trial.kits()[ok(trial.admit("a"))["kit"]]
    moved = f"{HEADER}{given['kit']},{given['arm']},Oslo,"
    assert "has been given" in faults(trial.supply(moved, reason="moved"))[2]
    refused(trial.post("/kits/assign", "pharmacy", kits=[given["kit"]], site="Oslo"), 409)

    report = ok(trial.supply(HEADER + "0042,low,,"))
    assert "have no site" in report["warnings"][0]
    assert "very like '0042'" in faults(trial.supply(HEADER + "42,low,,"))[2]
    assert counts(trial.supply(HEADER + "0042,low,Oslo,")) == {"corrected": 1}
    assert counts(trial.supply(HEADER + "0042,low,,")) == {"unchanged": 1}
    assert "needs a reason" in faults(trial.supply(HEADER + "0042,low,Leeds,"))[2]
    assert counts(trial.supply(HEADER + "0042,low,Leeds,", reason="returned")) == {"corrected": 1}


def test_a_sites_pharmacy_sees_its_own_kits_and_lists_none(http):
    trial = KitTrial(http, 2)
    oslo = bearer(trial.issue_key("pharmacy", site="Oslo")["key"])
    refused(http.post("/import/kits", content=kit_list(1, first=1), headers=oslo), 403)
    refused(http.post("/kits/assign", json={"kits": ["1001"], "site": "Oslo"}, headers=oslo), 403)
    seen = ok(http.get("/kits", headers=oslo))
    assert {one["site"] for one in seen["kits"] + seen["sites"]} == {"Oslo"}
    theirs = [number for number, kit in trial.kits().items() if kit["site"] == "Leeds"]
    refused(http.post("/kits/withdraw", json={"kits": theirs, "reason": "r"}, headers=oslo), 404)


def test_numbers_that_follow_the_arms_are_warned_of_and_shuffled_ones_seldom():
    def warns(arms):
        return bool(telltale_numbers([Kit(str(n), arm) for n, arm in enumerate(arms, 1)]))

    assert warns("a" * 20 + "b" * 20) and warns("ab" * 20) and not warns("a" * 40)
    chance = random.Random(0)
    assert sum(warns(chance.sample("abc" * 20, 60)) for _ in range(1000)) <= 3


def test_a_number_that_a_spreadsheet_formatted_is_refused(http):
    numbers = ["1001.0", "1.002E+03", '"1,003"', "1E04", "10.05"]
    rows = "".join(f"{number},low,Oslo,\n" for number in numbers)
    refusal = KitTrial(http, 0).supply(HEADER + rows).json()
    assert [problem["row"] for problem in refusal["problems"]] == [2, 3, 4]
    assert "Save the column as text" in refusal["detail"]


def test_a_databases_last_instant_is_a_date_and_a_later_one_is_a_fault(http):
    trial = KitTrial(http, 0)
    ok(trial.supply(HEADER + "1,low,Oslo,9999-12-31 23:59:59.9999999"))
    assert trial.kits()["1"]["expires"] == "9999-12-31"
    assert "a date" in faults(trial.supply(HEADER + "2,low,Oslo,9999-12-31T23:59-05:00"))[2]
