"""REDCap's exports, as CSV and as ODM, mean what the connection takes them to mean."""

import pytest

from tests.edc.batches.uploads import counts, faults, patients, upload
from tests.support.trials import ok

DEFINITIONS = """
<Study OID="P"><GlobalVariables>
  <redcap:MissingDataCodes>-99, Not asked\\nUNK, Unknown</redcap:MissingDataCodes>
</GlobalVariables><MetaDataVersion OID="V">
  <ItemDef OID="healed___1" Name="healed___1" redcap:FieldType="checkbox"/>
  <ItemDef OID="total" Name="total" redcap:FieldType="calc"/>
  <ItemDef OID="grade" Name="grade" redcap:FieldType="text" redcap:FieldAnnotation="@CALCTEXT(0)"/>
  <ItemDef OID="pain" Name="pain" redcap:TextValidationType="number_comma_decimal"/>
</MetaDataVersion></Study>
"""


def as_odm(columns, *rows):
    def subject(number, row):
        pairs = zip(columns.split(","), row.split(";"), strict=True)
        items = "".join(f'<ItemData ItemOID="{c}" Value="{v}"/>' for c, v in pairs if v)
        return (
            f'<SubjectData SubjectKey="{number:03}"><StudyEventData StudyEventOID="Event.w_arm_1" '
            'redcap:UniqueEventName="w_arm_1"><FormData FormOID="Form.visit">'
            f"<ItemGroupData>{items}</ItemGroupData></FormData></StudyEventData></SubjectData>"
        )

    return (
        '<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" xmlns:redcap="https://projectredcap.org">'
        f"{DEFINITIONS}<ClinicalData>{''.join(map(subject, range(9), rows))}</ClinicalData></ODM>"
    )


def as_csv(columns, *rows):
    lines = [f"{number:03};w_arm_1;{row}" for number, row in enumerate(rows)]
    return "\n".join([f"unit_id;redcap_event_name;{columns.replace(',', ';')}", *lines])


either = pytest.mark.parametrize("export", [as_csv, as_odm])


@pytest.fixture
def enrolled(trial):
    ok(upload(trial, "enrolments", patients(4)))
    return trial


def outcomes(trial, content, column, **options):
    report = ok(upload(trial, "outcomes", content, column=f"outcome={column}", **options))
    found = [unit["outcome"] or unit["outcome_status"] for unit in trial.export()]
    return found, " ".join(report["warnings"])


@either
@pytest.mark.parametrize("column", ["healed___1", "total", "grade"])
def test_what_redcap_fills_in_is_pending_until_its_form_is_complete(enrolled, export, column):
    content = export(f"{column},visit_complete", "0;0", "0;2", "1;2", "0;")
    found, warnings = outcomes(enrolled, content, column, event="w_arm_1")
    assert found == ["pending", "0.0", "1.0", "pending"]
    assert "`unfinished` reads them" in warnings
    assert outcomes(enrolled, content, column, unfinished=True)[0] == ["0.0", "0.0", "1.0", "0.0"]


@either
def test_with_no_status_only_a_ticked_box_is_an_outcome(enrolled, export):
    found, _ = outcomes(enrolled, export("healed___1", "0", "1"), "healed___1")
    assert found[:2] == ["pending", "1.0"]


@either
def test_a_typed_outcome_is_read_whatever_the_status(enrolled, export):
    content = export("pain,other,visit_complete", "2,5;;0", "0;3;0", "0;;1", "4;;2")
    found, warnings = outcomes(enrolled, content, "pain")
    assert found == ["2.5", "0.0", "0.0", "4.0"]
    assert "unfinished" not in warnings


def test_a_column_that_only_ends_in_complete_is_no_status(enrolled):
    content = "unit_id,pain,diary_complete\n000,0,0\n001,0,1\n"
    assert outcomes(enrolled, content, "pain")[0][:2] == ["0.0", "0.0"]


def test_declared_codes_make_an_outcome_missing_and_a_comma_is_decimal_where_declared(enrolled):
    content = as_odm("pain", "-99", "UNK", "-99,0", "1,234")
    assert outcomes(enrolled, content, "pain")[0] == ["missing"] * 3 + ["1.234"]


def test_a_box_for_a_missing_code_is_not_a_no(enrolled):
    rows = ("healed___1,healed____99,visit_complete", "0;1;2", "0;0;2")
    found, _ = outcomes(enrolled, as_csv(*rows), "healed___1", missing_code="-99")
    assert found[:2] == ["pending", "0.0"]
    assert outcomes(enrolled, as_odm(*rows), "healed___1")[0][:2] == ["missing", "0.0"]


def test_a_declared_code_is_no_value_of_a_covariate(new_trial):
    trial = new_trial(covariates=[{"name": "pain", "type": "number"}])
    assert "has no value" in faults(upload(trial, "enrolments", as_odm("pain", "-99")))[1]


@either
def test_a_checkbox_covariate_waits_for_its_form(new_trial, export):
    trial = new_trial(covariates=[{"name": "ill", "type": "category", "levels": ["no", "yes"]}])
    options = {"column": "ill=healed___1", "code": ["ill:0=no", "ill:1=yes"]}
    columns = "healed___1,visit_complete"
    (fault,) = faults(
        upload(trial, "enrolments", export(columns, "0;2", "0;0"), **options)
    ).values()
    assert "not marked Complete" in fault
    ok(upload(trial, "enrolments", export(columns, "0;2", "1;2"), **options))
    assert [unit["ill"] for unit in trial.export()] == ["no", "yes"]


def test_the_rows_of_another_repeating_form_are_skipped(trial):
    content = "unit_id,redcap_repeat_instrument,age,dose\n1,,40,\n1,doses,,5\n1,doses,,7\n"
    assert counts(upload(trial, "enrolments", content)) == {"new": 1, "skipped": 2}
