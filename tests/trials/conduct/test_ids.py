"""One patient never gets two arms through the spelling of an id, and a wrong id is put right."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbar.storage import tables
from gbar.trials.ids import UnitIds, canonical, register
from gbar.trials.ids.spelling import are_twins
from gbar.trials.record.verification import verify_trial
from tests.support.databases import only_on
from tests.support.trials import ok, refused
from tests.trials.support import staged_trial, trail

on_sqlite = only_on("sqlite")
INVISIBLE = "\u200b\u200c\u200d\u200e\u202a\u2060\ufeff\u00ad\ufe0f\u3164\U000e0001"
SAME = ["Ｐ００１", "P001\u200b", "\ufeffP0\u00ad01", "P00¹", "\u200e P001\u00a0"]


def at_site(trial, site):
    """The name of a key tied to it."""
    trial.keys[site] = trial.issue_key("enroller", site=site)["key"]
    return site


def enroll(trial, unit_id, as_role="enroller", **fields):
    return trial.post("/enroll", as_role, unit_id=unit_id, covariates={"age": 40}, **fields)


def correct(trial, unit_id, as_role="enroller", **fields):
    return trial.post("/correct", as_role, unit_id=unit_id, reason="a slip", **fields)


def register_of(*ids):
    known = UnitIds()
    for row, unit_id in enumerate(ids):
        known.add(unit_id, row)
    return known


@given(st.from_regex(r"[A-Za-z0-9-]{1,8}", fullmatch=True), st.data())
def test_width_and_invisible_characters_never_make_another_id(unit_id, data):
    def spelt():
        return "".join(
            data.draw(st.sampled_from([c, chr(ord(c) + 0xFEE0)])) + data.draw(st.text(INVISIBLE))
            for c in unit_id
        )

    assert canonical(spelt()) == unit_id
    assert register_of("an other", spelt())[spelt()] == 1


@on_sqlite
def test_every_route_takes_any_spelling(http):
    trial = staged_trial(http, 0)
    first = ok(enroll(trial, "P001"), 201)
    for unit_id in SAME:
        assert ok(enroll(trial, unit_id), 200) == first
        for reply in (
            trial.post("/advance", unit_id=unit_id, stage=2, covariates={"responded": "no"}),
            trial.outcome(unit_id, 3),
            correct(trial, unit_id, covariates={"age": 41}),
            trial.post("/withdraw", unit_id=unit_id, reason="left"),
            trial.post("/dispense", "pharmacy", unit_id=unit_id),
            trial.get("/unit", unit_id=unit_id),
        ):
            assert ok(reply)["unit_id"] == "P001"
    assert len(trail(trial, unit_id=SAME[0])) == 5 + len(SAME)
    assert "no visible character" in refused(enroll(trial, "\u200b"), 422)


@on_sqlite
def test_twins_already_on_record_each_answer_to_their_own_spelling(service, trial, intrude):
    for unit_id in ("P001", "other"):
        ok(enroll(trial, unit_id))
    intruder = intrude(trial)
    entry = intruder.rows(tables.assignments)[1]["entry"]
    for table in (tables.assignments, tables.audit):
        intruder.edit(table, entry, unit_id=SAME[0])
    intruder.reseal()
    for sequence, unit_id in enumerate(("P001", SAME[0]), 1):
        assert ok(enroll(trial, unit_id), 200)["sequence"] == sequence
        assert ok(trial.outcome(unit_id, sequence))["sequence"] == sequence
    for reply in (enroll(trial, SAME[1]), trial.outcome(SAME[1], 1)):
        assert "exactly as it was enrolled" in refused(reply, 409)
    refused(correct(trial, SAME[0], new_unit_id="P001"), 409)
    ok(correct(trial, SAME[0], new_unit_id="Q7"))
    assert verify_trial(service.database, trial.id).problem is None


@pytest.mark.parametrize(
    "enrolled, others",
    [
        (
            "P001",
            ["p001", "P-001", "P 001", "P_1", "P01", "POO1", "P00l", "Р001", "P–001", "P001."],
        ),
        ("007", ["7", "0007", "7.0", "#7", "٠٠٧"]),
        ("01-007", ["1-7", "01/007", "01007", "1007"]),
        ("200000", ["2e+05", "2.00E+05", "200,000"]),
        ("José-1", ["JOSE1"]),
    ],
)
def test_likely_twins_are_found_from_either_side(enrolled, others):
    for other in others:
        assert register_of("x", enrolled).twins(other) == [enrolled]
        assert register_of("x", other).twins(enrolled) == [other]


@pytest.mark.parametrize("form", ["{n}", "P{n:04}", "{site}-{n}", "{site}.{n}", "{letter}{n:03}"])
def test_honest_numbering_has_no_twins(form):
    sites = list(enumerate("ABCDEFGHILOS", 1))
    ids = {form.format(site=s, letter=c, n=n): 0 for s, c in sites for n in range(1, 130)}
    known = register_of(*ids)
    assert not any(known.twins(unit_id) for unit_id in ids)


def test_no_set_of_ids_makes_an_enrolment_compare_more_than_a_few(monkeypatch):
    known = register_of(*(f"{n:012b}".replace("0", "a").replace("1", "A") for n in range(4096)))
    compared = []
    monkeypatch.setattr(register, "are_twins", lambda *p: compared.append(p) or are_twins(*p))
    assert known.twins("aaaaaa-aaaaaa")
    assert len(compared) <= 40


@on_sqlite
def test_a_twin_is_named_and_if_the_protocol_says_so_refused(trial):
    assert "warnings" not in ok(enroll(trial, "P001"))
    twin = ok(enroll(trial, "p001"), 201)
    assert "'P001'" in twin["warnings"][0]
    assert ok(enroll(trial, "p001"), 200) == twin
    assert "warnings" not in ok(enroll(trial, "P001"), 200)

    ok(trial.post("/trial/amend", "admin", changes={"refuse_similar_ids": True}, reason="slips"))
    assert "'P001'" in refused(enroll(trial, "P-001"), 409)
    assert ok(enroll(trial, "P-001", distinct=True), 201)["sequence"] == 3
    ok(enroll(trial, "P-001"), 200)
    assert trail(trial, "monitor", unit_id="P-001")[0]["detail"]["distinct"] is True
    ok(enroll(trial, "Q9"))
    assert "distinct" in refused(correct(trial, "Q9", new_unit_id="P1"), 409)
    assert ok(correct(trial, "Q9", new_unit_id="P1", distinct=True))["warnings"]


@on_sqlite
def test_a_site_learns_that_a_twin_exists_elsewhere_and_no_more(new_trial):
    trial = new_trial(refuse_similar_ids=True)
    ok(enroll(trial, "0042", site="york"))
    ok(enroll(trial, "slip", site="york"))
    ok(correct(trial, "slip", new_unit_id="0043"))
    leeds = at_site(trial, "leeds")
    told = [
        refused(trial.post("/outcome", leeds, unit_id="42", value=1), 404),
        refused(trial.post("/outcome", leeds, unit_id="slip", value=1), 404),
        refused(correct(trial, "slip", leeds, new_unit_id="0043"), 404),
        refused(enroll(trial, "slip", leeds), 409),
        refused(enroll(trial, "42", leeds), 409),
        *ok(enroll(trial, "42", leeds, distinct=True))["warnings"],
    ]
    assert "another site" in told[-1]
    assert not any("004" in text or "york" in text for text in told)


@on_sqlite
def test_an_unknown_id_is_refused_with_its_likely_unit_and_the_cause(trial):
    cases = [
        ("0042", "42", "leading zeros"),
        ("200000", "2e+05", "exponent"),
        ("55", "55.0", "decimal point"),
        ("123456789012", "1.23457E+11", "exponent"),
        ("9876543210987654", "9876543210987650", "rounded"),
        ("3.10", "3.1", "read as a number"),
        ("4-12", "12-Apr", "date"),
        ("AB-1", "ab-1", "case"),
        ("CD-1", "CD1", "punctuation"),
    ]
    for enrolled, _, _ in cases:
        ok(enroll(trial, enrolled))
    for enrolled, sent, cause in cases:
        detail = refused(trial.outcome(sent, 1), 404)
        assert f"probably {enrolled!r}" in detail and cause in detail
    assert refused(trial.outcome("43", 1), 404) == "unit_id: no unit '43' is enrolled"


def test_everything_follows_a_corrected_id_and_the_old_one_stays_taken(http, service):
    trial = staged_trial(http, 0)
    first = ok(enroll(trial, "P012"))
    for changed in (True, False):
        receipt = ok(correct(trial, "P012", new_unit_id="P021"))
        assert receipt == {"unit_id": "P021", "changed": changed}
    assert ok(enroll(trial, "P021"), 200) == first | {"unit_id": "P021"}
    for unit_id in ("P012", "Ｐ012"):
        assert "stays taken" in refused(enroll(trial, unit_id), 409)
    assert "corrected to 'P021'" in refused(trial.outcome("P012", 1), 404)
    ok(enroll(trial, "next"))
    for taken in ("P012", "P021\u200b"):
        assert "is taken" in refused(correct(trial, "next", new_unit_id=taken), 409)

    second = trial.post("/advance", unit_id="P021", stage=2, covariates={"responded": "no"})
    revealed = ok(trial.post("/unblind", "unblinder", unit_id="P021", reason="rash"))
    unit = ok(trial.get("/unit", unit_id="P021"))
    named = [ok(second), revealed, unit, *unit["assignments"], trial.export()[0]]
    assert {answer["unit_id"] for answer in named} == {"P021"}
    assert (revealed["arms"][0]["arm"], unit["unit_id_as_randomized"]) == (first["arm"], "P012")
    entries = trail(trial, "monitor", unit_id="P021")
    assert entries == trail(trial, "monitor", unit_id="P012")
    assert [entry["unit_id"] for entry in entries] == ["P012", "P021", "P021", "P021"]
    assert entries[1]["detail"] == {"old": {"unit_id": "P012"}, "new": {"unit_id": "P021"}}
    ok(correct(trial, "P021", new_unit_id="P012"))
    assert ok(enroll(trial, "P012"), 200) == first
    assert verify_trial(service.database, trial.id).problem is None


@on_sqlite
def test_a_corrected_site_moves_the_unit_but_not_its_probability(service, new_trial):
    trial = new_trial(design={"kind": "fixed", "site_probabilities": {"leeds": 0.4, "york": 0.6}})
    first = ok(enroll(trial, "1", site="leeds"))
    ok(trial.outcome("1", 5))
    trial.run(12, site="leeds")
    trial.run(12, start=12, site="york")
    before, leeds, york = trial.estimate(), at_site(trial, "leeds"), at_site(trial, "york")
    refused(correct(trial, "1", leeds, site="york"), 403)
    assert "allowed" in refused(correct(trial, "1", site="hull", covariates={"age": 50}), 422)
    assert "give covariates, site or new_unit_id" in refused(correct(trial, "1"), 422)
    assert [ok(correct(trial, "1", site="YORK"))["changed"] for _ in range(2)] == [True, False]

    unit = ok(trial.get("/unit", york, unit_id="1"))
    assert (unit["site"], unit["site_as_randomized"]) == ("york", "leeds")
    assert unit["covariates"] == {"age": 40}
    refused(trial.get("/unit", leeds, unit_id="1"), 404)
    refused(enroll(trial, "1", leeds), 409)
    assert ok(enroll(trial, "1", york), 200) == ok(enroll(trial, "1", site="leeds"), 200) == first
    assert [site["enrolled"] for site in ok(trial.get("/trial"))["sites"]] == [12, 13]
    exported = trial.export()[0]
    assert (exported["site"], exported["site_as_randomized"]) == ("york", "leeds")
    assert trial.estimate() == before
    assert verify_trial(service.database, trial.id).problem is None


@on_sqlite
@pytest.mark.parametrize(
    "table, values, named",
    [
        (tables.identities, {"unit_id": "１"}, "another's id"),
        (tables.identities, {"site": "hull"}, "not in the protocol"),
        (tables.identities, {"sequence": 9}, "not enrolled"),
        (tables.assignments, {"unit_id": "right"}, "its id was taken"),
    ],
)
def test_a_forged_correction_fails_the_replay(new_trial, intrude, table, values, named):
    trial = new_trial(sites=["leeds"])
    for unit_id in ("1", "wrong"):
        ok(enroll(trial, unit_id, site="leeds"))
    ok(correct(trial, "wrong", new_unit_id="right"))
    ok(enroll(trial, "3", site="leeds"))
    intruder = intrude(trial)
    intruder.edit(table, intruder.rows(table)[-1]["entry"], **values)
    intruder.reseal()
    assert named in intruder.problem()
