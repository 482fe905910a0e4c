"""SAS, Stata, SPSS and .xls files, written here by the libraries that know them."""

import random
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlwt

import gbar
from gbar.errors import InvalidInput, TooLarge
from gbar.tabular import read_table

LABELS = {
    "arm": {1: "Placebo", 2: "Drug"},
    "region": {1: "North", 2: "South", 3: "West"},
    "pain": {0: "None", 10: "Worst"},
    "healed": {1: "Yes", 2: "No"},
}


@pytest.fixture
def trial():
    rng = np.random.default_rng(0)
    columns = {"arm": (1, 3), "region": (1, 4), "pain": (0, 11), "healed": (1, 3)}
    data = pd.DataFrame({name: rng.integers(*span, 60) * 1.0 for name, span in columns.items()})
    data["born"] = [date(1950 + row % 40, 1 + row % 12, 1 + row % 28) for row in range(60)]
    data["score"] = rng.normal(size=60).round(3)
    data.loc[4, "score"] = np.nan
    return data


def saved(data, form, folder):
    path = folder / "trial.dat"
    if form == "sav":
        coded = data.fillna({"score": -99})
        pyreadstat.write_sav(
            coded, path, variable_value_labels=LABELS, missing_ranges={"score": [-99]}
        )
    elif form == "dta":
        coded = data.astype({"score": object}).fillna({"score": "a"})
        pyreadstat.write_dta(
            coded, path, variable_value_labels=LABELS, missing_user_values={"score": ["a"]}
        )
    elif form == "old dta":
        dated = data.astype({"born": "datetime64[s]", "score": "float32"})
        dated.to_stata(path, version=114, write_index=False, convert_dates={"born": "td"})
    elif form == "xpt":
        pyreadstat.write_xport(data, path, file_format_version=5)
    else:
        book, day = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
        book.add_sheet("Notes").write(0, 0, "Locked in March")
        sheet = book.add_sheet("Data")
        for column, name in enumerate(data):
            for row, value in enumerate([name, *data[name]]):
                if not pd.isna(value):
                    sheet.write(row, column, value, *[day] * isinstance(value, date))
        book.save(path)
    return path


def analyze(data, **options):
    roles = {"arm": "arm", "treatment": 2, "outcome": "score", "covariates": ["born", "pain"]}
    return gbar.analyze(data, probability=0.5, **roles | options)


@pytest.mark.parametrize("form", ["sav", "dta", "old dta", "xpt", "xls"])
def test_each_format_gives_the_result_of_its_data(trial, form, tmp_path):
    result = analyze(saved(trial, form, tmp_path))
    assert result.estimate == pytest.approx(analyze(trial).estimate, abs=1e-12)
    assert result.n_missing == 1


@pytest.mark.parametrize("form", ["sav", "dta"])
def test_a_level_goes_by_its_label_or_its_code(trial, form, tmp_path):
    path, covariates = saved(trial, form, tmp_path), ["born", "region", "pain"]
    result = analyze(path, treatment="drug", control=1, outcome="healed", covariates=covariates)
    plain = analyze(trial, outcome="healed", event=1, covariates=covariates, categorical="region")
    assert result.estimate == plain.estimate
    assert "'Drug'" in result.notes[0] and result.notes[2].endswith("(3 levels), 'pain'.")

    table = read_table(path.read_bytes(), missing=["region=West"])
    assert set(table.text("region", keep=["north", "south"])) == {"North", "South", None}
    assert set(table.text("region", keep=["1", "2"])) == {"1", "2", None}


def test_a_sas_data_set_takes_its_labels_from_the_catalog_beside_it():
    """The two files were made with ReadStat's writer. The last score is the special missing .A."""
    table = read_table(Path(__file__).parent / "sas" / "trial.sas7bdat")
    assert table.identifiers("id") == ["001", "002", "003"]
    assert table.text("arm", keep=["drug"]) == ["Placebo", "Drug", "Drug"]
    assert table.text("born") == ["1960-01-01", "1961-01-01", "1959-12-31"]
    assert table.number_cells("score") == [1.234, None, None]


def test_a_label_that_is_another_levels_code_is_refused(trial, tmp_path):
    path = tmp_path / "trial.sav"
    pyreadstat.write_sav(trial, path, variable_value_labels={"arm": {1: "0", 2: "1"}})
    with pytest.raises(InvalidInput, match="the label of one level, and the code of another"):
        analyze(path, treatment=1)


@pytest.mark.parametrize("form", ["sav", "dta", "xpt", "xls"])
def test_a_damaged_file_is_refused(trial, form, tmp_path):
    data = saved(trial, form, tmp_path).read_bytes()
    for damaged in (data[: len(data) // 2 + 1], data[:24] + random.Random(0).randbytes(2000)):
        with pytest.raises(InvalidInput, match="damaged"):
            read_table(damaged)


def test_a_reader_that_crashes_or_hangs_is_a_refusal(trial, tmp_path, monkeypatch):
    path, library = saved(trial, "sav", tmp_path), tmp_path / "pyreadstat.py"
    monkeypatch.syspath_prepend(tmp_path)
    library.write_text("import os; os.abort()")
    with pytest.raises(InvalidInput, match="damaged"):
        read_table(path)
    library.write_text("while True: pass")
    monkeypatch.setattr("gbar.tabular.binary.MAX_READING_SECONDS", 0.5)
    with pytest.raises(TooLarge, match="seconds"):
        read_table(path)


def test_the_limits_hold(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": np.zeros(1_048_577)}), tmp_path / "a", compress=True)
    with pytest.raises(TooLarge, match="1,048,576 rows"):
        read_table(tmp_path / "a")


def test_the_refusal_names_the_extra(monkeypatch):
    monkeypatch.setattr("gbar.tabular.binary.find_spec", lambda name: None)
    with pytest.raises(InvalidInput, match=r"SPSS.*gbar\[stats-files\]"):
        read_table(b"$FL2")
