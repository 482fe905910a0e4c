"""Drafting a protocol and a mapping from a data dictionary."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gbar.edc.meaning import parse_choices
from gbar.edc.redcap.dictionary import Dictionary, read_dictionary
from gbar.edc.redcap.draft import Choices, Draft
from gbar.edc.redcap.fitting import Fitting
from gbar.edc.redcap.mapping import FieldMapping
from gbar.edc.redcap.project import Project
from gbar.errors import InvalidInput
from gbar.protocol import Protocol
from tests.edc.redcap.standin import METADATA_COLUMNS
from tests.edc.redcap.study import EXAMPLES

TEXT = (EXAMPLES / "dictionary.csv").read_text()
EXAMPLE = read_dictionary(TEXT.encode())


def draft(dictionary=EXAMPLE, **choices):
    usual = {"id": "trial", "outcome": "pain", "arm_field": "allocation"}
    return Draft(dictionary, Choices(**usual | choices))


def with_fields(**choices_by_name):
    """A dictionary of radio fields, and of text fields where there are no choices."""
    fields = {"record_id": "", "pain": "", "allocation": ""} | choices_by_name
    return Dictionary(
        {
            "field_name": name,
            "form_name": "form",
            "field_type": "radio" if choices else "text",
            "select_choices_or_calculations": choices,
        }
        for name, choices in fields.items()
    )


def test_a_forms_numbers_and_choices_become_covariates():
    drafted = draft(form="baseline")
    assert drafted.protocol["covariates"] == [
        {"name": "age", "type": "number", "min": 18, "max": 100, "required": True},
        {"name": "weight", "type": "number", "min": 30, "max": 250, "required": False},
        {
            "name": "smoking",
            "type": "category",
            "levels": ["Never", "Former", "Current"],
            "required": True,
        },
    ]
    assert drafted.protocol["outcome"] == {"type": "continuous", "min": 0, "max": 10}
    assert drafted.mapping["covariates"]["smoking"]["codes"]["2"] == "Current"
    assert drafted.protocol["refuse_similar_ids"] is True
    assert drafted.protocol["design"]["balance"] == {"method": "lean"}


def test_a_checklist_takes_its_words_from_the_dictionary_and_a_kit_field_turns_kits_on():
    drafted = draft(form="baseline", checklist=["consented"], kit_field="kit")
    assert drafted.protocol["eligibility"] == [{"name": "consented", "label": "Consent given?"}]
    assert drafted.protocol["kits"] is True
    mapping = FieldMapping.model_validate(drafted.mapping)
    assert (mapping.kit.field, mapping.eligibility["consented"].field) == ("kit", "consented")
    assert any("'kit'" in note for note in drafted.notes)
    with pytest.raises(InvalidInput, match="--checklist: 'smoking' is no yes/no field"):
        draft(checklist=["smoking"])


def test_up_to_twelve_choices_become_arms_with_a_clip_that_leaves_them_room():
    choices = [f"{code}, Dose {code}" for code in range(13)]
    drafted = draft(with_fields(allocation=" | ".join(choices[:12])))
    assert drafted.protocol["arms"] == list(drafted.mapping["arm"]["codes"].values())
    assert drafted.protocol["design"]["min_probability"] == pytest.approx(0.5 / 12, abs=0.001)
    with pytest.raises(InvalidInput, match=r"arms: .*12"):
        draft(with_fields(allocation=" | ".join(choices)))


def test_identifiers_are_left_out_and_a_named_checkbox_gives_a_covariate_for_each_box():
    assert list(draft().mapping["covariates"]) == ["consented"]
    drafted = draft(covariates=["age", "history"])
    assert list(drafted.mapping["covariates"]) == ["age", "history___1", "history___2"]
    assert drafted.mapping["form"] == "baseline"


def test_coded_outcomes_and_arms_keep_their_meaning():
    dictionary = with_fields(pain="1, Yes | 0, No", allocation="1, Drug | 2, <b>Sham</b>")
    drafted = draft(dictionary, arms=["sham", "drug"])
    assert drafted.protocol["outcome"] == {"type": "binary"}
    assert drafted.mapping["outcome"]["codes"] == {"0": "0", "1": "1"}
    assert drafted.protocol["arms"] == ["Sham", "Drug"]
    assert drafted.mapping["arm"]["codes"] == {"1": "Drug", "2": "Sham"}


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({"outcome": "ache"}, "--outcome: the project has no field 'ache'"),
        ({"outcome": "history"}, "--outcome: 'history' is a checkbox"),
        ({"covariates": ["height"]}, "--covariates: the project has no field"),
        ({"form": "visit"}, "--form: got 'visit'"),
        ({"arm_field": "smoking", "arms": ["Never", "Pipe"]}, "--arms: got 'Pipe'"),
        ({"arm_field": "consented", "disclosure": "blinded"}, "must be a text field"),
        ({"only_if": ["consented"]}, "FIELD=CODE"),
    ],
)
def test_a_bad_choice_is_named(choices, message):
    with pytest.raises(InvalidInput, match=message):
        draft(**choices)


@pytest.mark.parametrize("separator", ",\t;|^")
def test_every_separator_and_the_apis_headings_read_alike(separator):
    rows = list(csv.reader(io.StringIO(TEXT)))
    for heading in (rows[0], METADATA_COLUMNS):
        file = io.StringIO()
        csv.writer(file, delimiter=separator).writerows([heading, *rows[1:]])
        assert read_dictionary(file.getvalue().encode("utf-8-sig")).fields == EXAMPLE.fields


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("record_id,age\n1,54\n", "no column named 'Variable / Field Name'"),
        (TEXT.replace("weight,", "age,"), "Row 7: the field 'age' comes twice"),
        (TEXT.replace("weight,", "we ight,"), "Row 7, column 'Variable / Field Name'"),
    ],
)
def test_a_file_that_is_no_dictionary_is_refused(text, message):
    with pytest.raises(InvalidInput, match=message):
        read_dictionary(text.encode())


def test_choices_may_hold_commas_and_come_one_to_a_line():
    assert parse_choices("1, Yes, often |-9,No\r\nUNK, ") == {
        "1": "Yes, often",
        "-9": "No",
        "UNK": "UNK",
    }


@settings(max_examples=60)
@given(
    name=st.sampled_from(["sex", "site", "outcome"]),
    labels=st.lists(st.text("aA é<b>&;, ", max_size=150), min_size=1, max_size=6),
)
def test_a_draft_fits_its_own_project_whatever_the_labels(name, labels):
    choices = " | ".join(f"{code}, {label}" for code, label in enumerate(labels))
    dictionary = with_fields(**{name: choices})
    drafted = draft(dictionary)
    protocol = Protocol.model_validate(drafted.protocol)
    project = Project("1", "", dictionary, (), None, set())
    fitting = Fitting(FieldMapping.model_validate(drafted.mapping), protocol, project)
    assert (fitting.failures, fitting.warnings) == ([], [])
    assert len(protocol.covariates[0].levels) == len(labels)
