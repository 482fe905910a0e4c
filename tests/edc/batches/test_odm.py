import pytest

from gbar.edc.batches import odm
from tests.edc.batches.uploads import counts, faults, upload
from tests.support.trials import ok, refused

METADATA = """
<Study OID="S"><MetaDataVersion OID="V" Name="V">
  <ItemDef OID="I_AGE" Name="age" DataType="float"/>
  <ItemDef OID="I_SMOKER" Name="Smoker" DataType="integer"><CodeListRef CodeListOID="YN"/></ItemDef>
  <ItemDef OID="I_PAIN" Name="pain" DataType="float"/>
  <CodeList OID="YN" Name="YN" DataType="integer">
    <CodeListItem CodedValue="1"><Decode><TranslatedText>Yes</TranslatedText></Decode>
    </CodeListItem>
    <CodeListItem CodedValue="2"><Decode><TranslatedText>No</TranslatedText></Decode>
    </CodeListItem>
  </CodeList>
</MetaDataVersion></Study>
<AdminData><Location OID="L1" Name="Zürich"/></AdminData>
"""


def document(*subjects, prolog='<?xml version="1.0"?>'):
    return (
        f'{prolog}<ODM xmlns="http://www.cdisc.org/ns/odm/v1.3" FileType="Snapshot">{METADATA}'
        f'<ClinicalData StudyOID="S">{"".join(subjects)}</ClinicalData></ODM>'
    )


def subject(key, **visits):
    events = "".join(
        f'<StudyEventData StudyEventOID="{event}"><FormData FormOID="F">'
        f'<ItemGroupData ItemGroupOID="G">{items}</ItemGroupData></FormData></StudyEventData>'
        for event, items in visits.items()
    )
    return f'<SubjectData SubjectKey="{key}"><SiteRef LocationOID="L1"/>{events}</SubjectData>'


def item(oid, value):
    return f'<ItemData ItemOID="{oid}" Value="{value}"/>'


SUBJECTS = (
    subject(
        "007",
        BASE=item("I_AGE", "54.125") + item("I_SMOKER", 2) + item("I_PAIN", 6),
        WEEK4=item("I_PAIN", 2),
    ),
    subject(
        "7",
        BASE='<ItemDataFloat ItemOID="I_AGE">61</ItemDataFloat>'
        '<ItemData ItemOID="I_SMOKER" IsNull="Yes"/>',
    ),
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "iso-8859-1"])
def test_subjects_are_enrolled_with_their_decoded_items_and_site(new_trial, encoding):
    trial = new_trial(sites=["Zürich"])
    content = document(*SUBJECTS, prolog=f'<?xml version="1.0" encoding="{encoding}"?>')
    assert ok(upload(trial, "enrolments", content.encode(encoding)))["columns"]["age"] == "I_AGE"
    assert [(u["unit_id"], u["site"], u["age"], u["smoker"]) for u in trial.export()] == [
        ("007", "Zürich", "54.125", "no"),
        ("7", "Zürich", "61.0", ""),
    ]


def test_codes_stay_codes_if_the_protocol_uses_them(new_trial):
    trial = new_trial(covariates=[{"name": "smoker", "type": "category", "levels": ["1", "2"]}])
    ok(upload(trial, "enrolments", document(SUBJECTS[0])))
    assert trial.export()[0]["smoker"] == "2"


def test_an_item_measured_at_two_visits_needs_the_event(trial):
    content, column = document(*SUBJECTS), "outcome=pain"
    ok(upload(trial, "enrolments", content))
    assert "both '2' and '6'" in faults(upload(trial, "outcomes", content, column=column))[1]
    assert "'WEEK4'" in refused(upload(trial, "outcomes", content, column=column, event="W"), 422)

    reply = upload(trial, "outcomes", content, column=column, event="WEEK4")
    assert counts(reply) == {"new": 1, "skipped": 1}
    assert [unit["outcome"] for unit in trial.export()] == ["2.0", ""]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (document(subject("&a;"), prolog='<!DOCTYPE ODM [<!ENTITY a "1">]>'), "entities"),
        (document("<a>" * 40 + "</a>" * 40), "levels deep"),
        (document(*SUBJECTS)[:-20], "cannot be read"),
        (document(prolog='<?xml version="1.0" encoding="nonsense"?>'), "cannot be read"),
        (document(*SUBJECTS).replace("v1.3", "v2.0"), "not CDISC ODM 1.3"),
        (document(), "no SubjectData"),
        (document('<SubjectData SubjectKey="1" TransactionType="Remove"/>'), "removes data"),
        (document(*SUBJECTS).replace('Name="age"', 'Name="years"'), "no column named 'age'"),
        (document(*SUBJECTS).replace('Name="pain"', 'Name="age"'), "both named 'age'"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_xml_that_is_unsafe_or_unclear_is_refused(trial, content, cause):
    assert cause in refused(upload(trial, "enrolments", content), 422)


def test_a_file_with_too_many_elements_is_refused(trial, monkeypatch):
    monkeypatch.setattr(odm, "MAX_ELEMENTS", 20)
    assert "20 XML elements" in refused(upload(trial, "enrolments", document(*SUBJECTS)), 413)
