"""Columns of qualities."""

import pytest

from tests.formats.support import cells, table
from tests.formats.test_tables import A, B

FLAGGED = [1, ("bad", 2)]


@pytest.mark.parametrize(
    ("name", "flag"),
    [
        ("TI1", "TI1 Quality"),
        ("TI1", "ti1_status"),
        ("TI1", "TI1Quality"),
        ("TI1", "Quality_TI1"),
        ("TI1 [°C]", "TI1 Quality"),
        ("TI1.Value", "TI1.Quality"),
        ("TI1.PV", "TI1.StatusCode"),
    ],
)
@pytest.mark.parametrize(("good", "bad"), [("Good", "Bad"), (192, 0)])
def test_a_tags_own_quality_flags_it_alone(name, flag, good, bad):
    reading = table(f"time,{name},y,{flag}\n{A},1,5,{good}\n{B},2,6,{bad}\n")
    assert cells(reading) == {name: FLAGGED, "y": [5, 6]}


def test_a_tags_own_validity_is_one_for_good():
    assert cells(table(f"time,x,x Valid\n{A},1,1\n{B},2,0\n")) == {"x": FLAGGED}


def test_a_long_table_may_name_the_quality_after_the_value():
    assert cells(table(f"time,tag,Value,Value Quality\n{A},x,1,Good\n{B},x,2,Bad\n")) == {"x": FLAGGED}


@pytest.mark.parametrize(
    "text",
    [
        f"time,x,Quality,y,Quality\n{A},1,Good,2,Bad\n",
        f"time,Quality,x,Quality,y\n{A},Good,1,Bad,2\n",
        f"time,x,Quality,y,Quality\n{A},1,,2,Bad\n",
    ],
)
def test_each_of_several_quality_columns_flags_its_own_values(text):
    found = cells(table(text))
    assert (found["x"], found["y"]) == ([1], [("bad", 2)])


@pytest.mark.parametrize("name", ["Quality", "x Status"])
def test_a_column_that_starts_empty_is_judged_by_its_later_cells(name):
    text = f"time,x,{name}\n" + f"{A},1,\n" * 500 + f"{B},2,"
    assert cells(table(text + "Bad\n")) == {"x": FLAGGED}
    assert cells(table(text + "98.5\n")) == {"x": [1, 2], name: [None, 98.5]}


def test_numbers_under_quality_are_a_measurement_unless_a_dialect_is_set():
    text = f"time,x,quality\n{A},1,0\n{B},2,2147483648\n"
    assert cells(table(text)) == {"x": [1, 2], "quality": [0, 2**31]}
    assert any("set --dialect" in note for note in table(text).notes)
    assert cells(table(text, dialect="opc_ua")) == {"x": FLAGGED}
    assert cells(table(f"time,tag,value,quality\n{A},x,1,0\n", dialect="opc_ua")) == {"x": [1]}
