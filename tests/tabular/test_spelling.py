"""A value means the same in a file as in a form or a request."""

import pytest

from gbar.errors import InvalidInput
from gbar.protocol.values import choose, is_blank, number
from gbar.spelling import is_missing, read_answer
from gbar.tabular import read_table

NUMBERS = {"2,5": 2.5, "0,125": 0.125, "−2,50": -2.5, "1,234.5": 1234.5, "1 234,5": 1234.5}
NUMBERS |= {"1.234": 1.234, "7.041e-05": 7.041e-05, "7,041E-05": 7.041e-05, "\u200e５４": 54}


def in_a_file(*cells):
    text = "id,x\n" + "".join(f'a,"{cell}"\n' for cell in cells)
    return read_table(text.encode(), columns=["x"]).numbers("x").tolist()


@pytest.mark.parametrize(("text", "value"), NUMBERS.items())
def test_numbers(text, value):
    assert number("x", text, None, None) == value
    assert in_a_file(text) == [value]


@pytest.mark.parametrize(("text", "cause"), [("1,234", "could be"), ("1,2,3", "number")])
def test_refused_numbers(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        number("x", text, None, None)
    with pytest.raises(InvalidInput, match=cause):
        in_a_file(text)


def test_a_number_with_an_exponent_has_no_thousands_separator():
    assert in_a_file("1.250", "7.041e-05", "-3.125") == [1.25, 7.041e-05, -3.125]
    assert in_a_file("1,250", "7,041E-05") == [1.25, 7.041e-05]


def test_words_and_labels():
    assert choose("site", "Le\u00adeds\u200b ", ["York", "Leeds"]) == "Leeds"
    assert choose("grade", "2.0", ["1", "2"]) == "2"
    assert choose("dose", "1.0", ["1", "1.0"]) == "1.0"
    assert is_blank("\u200b ")
    assert [read_answer(text) for text in (" Y", "FALSE", "maybe")] == [1, 0, None]
    assert is_missing("−99.0", [-99]) and is_missing("N/A") and not is_missing("None")
