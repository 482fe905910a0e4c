import io
import zipfile
from concurrent.futures import ThreadPoolExecutor

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.edc import batches
from gbar.edc.batches import importing, source
from gbar.errors import Unavailable
from tests.edc.batches.uploads import counts, faults, head, patients, upload
from tests.support.trials import ok, refused


def test_a_file_gives_the_assignments_of_single_calls_in_its_order(new_trial):
    by_file, by_call = new_trial(), new_trial()
    by_file.run(30)
    by_call.run(30)
    header, *lines = patients(25).splitlines()
    lines.reverse()

    report = ok(upload(by_file, "enrolments", "\n".join([header, *lines])))

    for line, imported in zip(lines, report["assignments"], strict=True):
        unit_id, age, smoker = line.split(",")
        single = ok(by_call.enroll(unit_id, age=age, smoker=smoker))
        assert imported | {"enrolled_at": ""} == single | {"enrolled_at": ""}
    assert len({assignment["probability"] for assignment in report["assignments"]}) > 1


def test_the_same_file_again_changes_nothing_even_once_enrolment_has_closed(trial):
    first = ok(upload(trial, "enrolments", patients(5)))
    ok(trial.post("/trial/close", "admin"))
    before = head(trial)

    again = upload(trial, "enrolments", patients(5))

    assert counts(again) == {"unchanged": 5}
    assert again.json()["assignments"] == first["assignments"]
    assert "closed" in faults(upload(trial, "enrolments", patients(6)))[7]
    assert head(trial) == before


def test_the_same_file_sent_at_once_enrolls_each_unit_once(trial):
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda _: ok(upload(trial, "enrolments", patients(10))), range(4)))
    assert sorted(report["new"] for report in reports) == [0, 0, 0, 10]
    assert all(report["assignments"] == reports[0]["assignments"] for report in reports)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_bad_file_changes_nothing_and_every_fault_is_reported(new_trial, dry_run):
    trial = new_trial(sites=["leeds"])
    ok(trial.enroll("old", "leeds", age=50))
    before = head(trial)
    content = (
        "unit_id,site,age,smoker\n"
        "good,leeds,40,no\n"
        "a,paris,17,maybe\n"
        ",leeds,40,\n"
        "b,leeds,,\n"
        "c,leeds,forty,\n"
        "good,leeds,40,no\n"
        "old,leeds,51,\n"
        "#N/A,leeds,40,\n"
        "fine,LEEDS, 40 ,Yes\n"
    )

    found = faults(upload(trial, "enrolments", content, dry_run=dry_run))

    expected = {
        3: ["'paris'", "at least 18", "'maybe'"],
        4: ["unit_id: is required"],
        5: ["age: is required"],
        6: ["'forty' is not a number"],
        7: ["in row 2 too"],
        8: ["randomized with another value"],
        9: ["spreadsheet error"],
    }
    assert list(found) == list(expected)
    for row, causes in expected.items():
        assert [cause in found[row] for cause in causes] == [True] * found[row].count("\n")
    assert head(trial) == before


def test_a_dry_run_draws_nothing_and_answers_alike_whatever_the_secret(new_trial, monkeypatch):
    trials = [new_trial(seed=seed) for seed in (1, 2)]
    for trial in trials:
        ok(upload(trial, "enrolments", patients(3)))
    before = head(trials[0])
    monkeypatch.setattr("gbar.trials.conduct.assignments.draw", None)

    first, second = (upload(trial, "enrolments", patients(20), dry_run=True) for trial in trials)

    assert counts(first) == {"new": 17, "unchanged": 3}
    assert first.json()["assignments"] == []
    assert first.content == second.content
    assert head(trials[0]) == before


def test_a_failure_half_way_leaves_nothing_behind(trial, monkeypatch):
    enroll = importing.enroll

    def failing(change, request):
        if request.unit_id == "005":
            raise Unavailable("The database went away.")
        return enroll(change, request)

    with monkeypatch.context() as patch:
        patch.setattr(importing, "enroll", failing)
        refused(upload(trial, "enrolments", patients(9)), 503)
    assert ok(trial.enroll("next", age=30))["sequence"] == 1


CHANCES = ("probability", "probabilities")


@pytest.mark.parametrize(
    ("disclosure", "shown"),
    [
        ("open", {"arm", "design_version", *CHANCES, *(f"design_{name}" for name in CHANCES)}),
        ("concealed", {"arm"}),
        ("blinded", {"code"}),
    ],
)
def test_the_report_shows_what_the_disclosure_allows(new_trial, disclosure, shown):
    trial = new_trial(disclosure=disclosure)
    for _ in ("new", "repeated"):
        (assignment,) = ok(upload(trial, "enrolments", patients(1)))["assignments"]
        assert set(assignment) == {"unit_id", "sequence", "enrolled_at"} | shown


def test_a_site_key_imports_for_its_site_alone(new_trial):
    trial = new_trial(sites=["leeds", "york"])
    trial.keys["leeds"] = trial.issue_key("enroller", site="leeds")["key"]
    ok(trial.enroll("theirs", "york", age=40))

    content = "unit_id,site,age\nmine,york,40\ntheirs,,40\n"
    found = faults(upload(trial, "enrolments", content, "leeds"))
    assert "belongs to 'leeds'" in found[2]
    assert "another site" in found[3]
    outcomes = upload(trial, "outcomes", "unit_id,outcome\ntheirs,1\n", "leeds")
    assert "no unit 'theirs'" in faults(outcomes)[2]

    ok(upload(trial, "enrolments", "unit_id,age\nmine,40\n", "leeds"))
    assert trial.export()[-1]["site"] == "leeds"


@pytest.mark.parametrize("role", ["admin", "statistician", "monitor"])
def test_only_an_enroller_imports(trial, role):
    for kind in ("enrolments", "outcomes"):
        refused(upload(trial, kind, patients(1), role), 403)


def test_a_unit_with_an_arm_from_elsewhere_is_not_randomized_again(trial):
    content = "unit_id,age,arm\n1,40,control\n"
    assert "given elsewhere" in faults(upload(trial, "enrolments", content))[2]


def test_columns_that_are_absent_or_unused_are_named(trial):
    warnings = ok(upload(trial, "enrolments", "unit_id,age,smokes\n1,40,no\n"))["warnings"]
    assert ["'smoker'" in warnings[0], "'smokes'" in warnings[1]] == [True, True]
    assert "no column named 'age'" in refused(upload(trial, "enrolments", "unit_id,x\n1,2\n"), 422)


def test_the_options_settle_how_a_file_is_read(trial):
    content = "Číslo;Věk;smoker\nŽ-1;54,125;UNK\n".encode("cp1250")
    options = {"encoding": "cp1250", "decimal": ",", "missing_code": "UNK"}
    ok(upload(trial, "enrolments", content, column=["unit_id=číslo", "age=Věk"], **options))
    (unit,) = trial.export()
    assert (unit["unit_id"], unit["age"], unit["smoker"]) == ("Ž-1", "54.125", "")


@pytest.mark.parametrize(
    ("column", "cause"),
    [
        ("age", "FIELD=NAME"),
        ("weight=age", "allowed: 'unit_id'"),
        ("smoker=smokes", "no column named 'smokes'"),
        (["age=a", "age=b"], "two columns"),
    ],
)
def test_a_wrong_mapping_is_refused(trial, column, cause):
    assert cause in refused(upload(trial, "enrolments", patients(1), column=column), 422)


def test_levels_that_look_missing_or_like_floats_are_levels(new_trial):
    trial = new_trial(covariates=[{"name": "zone", "type": "category", "levels": ["NA", "1"]}])
    ok(upload(trial, "enrolments", "unit_id,zone\n007,NA\n7,1.0\n"))
    assert [(u["unit_id"], u["zone"]) for u in trial.export()] == [("007", "NA"), ("7", "1")]


def test_a_workbook_is_read_from_the_sheet_that_is_named(trial):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for name, age in (("May", 40), ("June", 61.5)):
        sheet = book.create_sheet(name)
        sheet.append(["unit_id", "age"])
        sheet.append([12, age])
    book.save(saved)
    assert "'June'" in refused(upload(trial, "enrolments", saved.getvalue()), 422)
    ok(upload(trial, "enrolments", saved.getvalue(), sheet="June"))
    assert [(unit["unit_id"], unit["age"]) for unit in trial.export()] == [("12", "61.5")]


def test_an_archive_bomb_is_refused(trial):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", b" " * 20_000_000)
    refused(upload(trial, "enrolments", packed.getvalue()), 413)


@pytest.mark.parametrize(
    ("module", "limit", "value", "cause"),
    [
        (batches, "MAX_UPLOAD_BYTES", 40, "40 bytes"),
        (source, "MAX_FILE_ROWS", 4, "5 rows; allowed: 4"),
        (importing, "MAX_NEW_ENROLMENTS", 4, "5 rows that are not on record"),
        (importing, "MAX_LOCKED_SECONDS", 0, "kept the trial busy"),
    ],
)
def test_a_file_past_a_limit_changes_nothing(trial, monkeypatch, module, limit, value, cause):
    monkeypatch.setattr(module, limit, value)
    assert cause in refused(upload(trial, "enrolments", patients(5)), 413)
    assert trial.export() == []


def test_a_form_upload_is_told_how_to_send_the_file(trial):
    headers = {"Authorization": f"Bearer {trial.key('enroller')}"}
    reply = trial.http.post("/import/enrolments", files={"file": patients(1)}, headers=headers)
    assert "--data-binary" in refused(reply, 422)


_ANY = st.text(max_size=4)
_ROW = st.tuples(
    st.uuids().map(str) | _ANY,
    st.sampled_from(["40", "55.5", "", "nan", "1e999"]) | _ANY,
    st.sampled_from(["no", "YES", ""]),
)


@settings(max_examples=40)
@given(rows=st.lists(_ROW, min_size=1, max_size=3))
def test_a_dry_run_foretells_an_import_that_takes_all_rows_or_none(trial, rows):
    content = "unit_id,age,smoker\n" + "".join(",".join(row) + "\n" for row in rows)
    before = ok(trial.get("/trial"))["counts"]["enrolled"]

    dry, real = (upload(trial, "enrolments", content, dry_run=dry) for dry in (True, False))

    assert dry.status_code == real.status_code in (200, 422)
    assert dry.json().get("new") == real.json().get("new")
    assert ok(trial.get("/trial"))["counts"]["enrolled"] == before + real.json().get("new", 0)
