"""The stand-in, as PyCap sees it. PyCap is developed against real REDCap servers."""

import pytest
from redcap import Project, RedcapError

from tests.edc.redcap.study import BASELINE, WEEK_1, example_project


@pytest.fixture
def redcap(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with example_project() as running:
        running.save("007", "screening", BASELINE, group="york", surname="Okafor", history___2=1)
        running.save("007", "baseline", BASELINE, age=54, weight="71,5")
        running.save("007", "follow_up", WEEK_1, pain="UNK")
        running.save("7", "baseline", BASELINE, status=0)
        yield running


def test_pycap_reads_the_projects_design(redcap):
    project = Project(redcap.url, redcap.token)
    assert (project.def_field, project.is_longitudinal) == ("record_id", True)
    assert project.forms and set(project.forms) >= {"baseline", "follow_up"}
    assert project.export_project_info()["missing_data_codes"].startswith("UNK, ")
    assert [group["unique_group_name"] for group in project.export_dags()] == ["leeds", "york"]
    assert project.export_instrument_event_mappings()[-1]["unique_event_name"] == WEEK_1
    with example_project(events=None, repeating=[("", "follow_up")]) as classic:
        project = Project(classic.url, classic.token)
        assert not project.is_longitudinal
        assert project.export_repeating_instruments_events()[0]["form_name"] == "follow_up"


def test_pycap_exports_a_row_for_each_event(redcap):
    project = Project(redcap.url, redcap.token)
    wanted = {"records": ["007"], "fields": ["history", "weight", "pain"]}
    first, later = project.export_records(**wanted, export_data_access_groups=True)
    assert (first["history___1"], first["history___2"], first["weight"]) == ("0", "1", "71,5")
    assert (later["history___1"], later["weight"], later["pain"]) == ("", "", "UNK")
    assert (later["redcap_event_name"], later["redcap_data_access_group"]) == (WEEK_1, "york")
    frame = project.export_records("df", **wanted, events=[BASELINE], decimal_character=".")
    assert frame["weight"].tolist() == [71.5]
    redcap.deidentified = True
    assert "surname" not in project.export_records(fields=["surname", "age"])[0]


def test_pycap_imports_all_or_nothing_and_an_unknown_id_makes_a_record(redcap):
    project = Project(redcap.url, redcap.token)
    good = {"record_id": "8", "redcap_event_name": BASELINE, "allocation": "placebo"}
    for bad in ({"smoking": "9"}, {"redcap_event_name": ""}, {"pain": "1"}, {"nothing": "1"}):
        with pytest.raises(RedcapError):
            project.import_records([good, good | bad])
    assert project.import_records(good) == {"count": 0}
    assert "8" not in redcap.records
    assert project.import_records([good]) == {"count": 1}
    assert project.export_records(records=["8"])[0]["allocation"] == "placebo"


def test_pycap_cannot_import_to_a_repeating_form_as_if_it_did_not_repeat(redcap):
    redcap.repeating = [(BASELINE, "randomization")]
    row = {"record_id": "007", "redcap_event_name": BASELINE, "allocation": "placebo"}
    with pytest.raises(RedcapError, match="The form repeats"):
        Project(redcap.url, redcap.token).import_records([row])


@pytest.mark.parametrize("kind", ["json", "csv", "xml"])
def test_pycap_recognizes_each_wording_of_an_error(redcap, kind):
    with pytest.raises(RedcapError, match="permissions"):
        Project(redcap.url, "0" * 32).export_metadata(kind)
