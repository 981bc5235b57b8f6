import csv
import io
import json
import math

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge.estimates import STATUS_NAMES, Estimates
from softgauge.formats.estimates import join_json_rows, to_csv, to_json_rows, to_lines
from softgauge.times import format_time


def two_rows(*variables):
    value = np.array([[0.1 + 0.2], [math.nan]]).repeat(len(variables), axis=1)
    diagnostics = {"t2": np.array([1e-300, math.inf]), "alarm": np.array([1.0, math.nan])}
    reasons = [(), ('=cmd "x" is stale', "b is frozen")]
    status = np.array([0, 2], np.uint8)
    return Estimates(
        variables, np.array([0, 1_500_000]), value, value, value, value, status, reasons, diagnostics
    )


def table(*parts):
    return list(csv.reader(io.StringIO(to_csv(parts))))


def test_csv_keeps_full_precision_and_leaves_the_unknown_empty():
    header, first, second = table(two_rows("y"))
    assert header == ["time", "y", "y_sd", "y_lower", "y_upper", "status", "reasons", "t2", "alarm"]
    assert first == ["1970-01-01T00:00:00Z", *["0.30000000000000004"] * 4, "good", "", "1e-300", "1"]
    assert second[:6] + second[7:] == ["1970-01-01T00:00:01.500000Z", "", "", "", "", "bad", "", ""]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", " =x"])
def test_no_csv_text_can_become_a_formula(name):
    header, _, second = table(two_rows(name))
    assert header[1:3] == [f"'{name}", f"'{name}_sd"]
    assert second[6] == '\'=cmd "x" is stale; b is frozen'


def test_a_variable_never_takes_the_place_of_a_fixed_column():
    header, first, _ = table(two_rows("status", "alarm"))
    row = dict(zip(header, first, strict=True))
    assert (row["status"], row["alarm"], row["status_"]) == ("good", "1", "0.30000000000000004")


@pytest.mark.parametrize("variables", [(), ("y",), ('\\\\PI\\a "b"', "é"), ("100%b, \0", "%")])
def test_json_rows_hold_any_name_and_no_nan(variables):
    first, second = json.loads(msgspec.json.encode(to_json_rows(two_rows(*variables), {"version": 3})))
    numbers = dict.fromkeys(("value", "sd", "lower", "upper"), 0.1 + 0.2)
    values = dict.fromkeys(variables, numbers)
    expected = {"time": "1970-01-01T00:00:00Z", "values": values, "status": "good", "reasons": []}
    assert first == expected | {"version": 3, "t2": 1e-300, "alarm": 1}
    assert (second["t2"], second["alarm"]) == (None, None)
    assert second["values"] == dict.fromkeys(variables, dict.fromkeys(numbers))


def plain_rows(estimates, labels):
    """The JSON rows, built one value at a time."""

    def number(value):
        return value if math.isfinite(value) else None

    parts = {name: getattr(estimates, name) for name in ("value", "sd", "lower", "upper")}
    return [
        {
            "time": format_time(estimates.time[row]),
            "status": STATUS_NAMES[estimates.status[row]],
            "reasons": list(estimates.reasons[row]),
            "values": {
                variable: {name: number(part[row, column]) for name, part in parts.items()}
                for column, variable in enumerate(estimates.variables)
            },
            **labels,
            **{name: number(column[row]) for name, column in estimates.diagnostics.items()},
        }
        for row in range(len(estimates))
    ]


@given(
    st.lists(st.text(), max_size=3, unique=True),
    st.lists(st.sampled_from(["t2", "nis", "alarm"]), unique=True),
    st.lists(st.tuples(st.integers(0, 2), st.lists(st.text(), max_size=2).map(tuple)), max_size=6),
    st.text(),
    st.integers(0, 99),
)
def test_json_rows_equal_those_built_one_value_at_a_time(variables, diagnostics, verdicts, label, seed):
    rng, count = np.random.default_rng(seed), len(verdicts)
    numbers = rng.choice([math.nan, -math.inf, 0, 1e22, *rng.normal(size=9)], (4, count, len(variables)))
    estimates = Estimates(
        tuple(variables),
        np.cumsum(rng.choice([1, 10**6], count)),
        *numbers,
        np.array([status for status, _ in verdicts], np.uint8),
        [reasons for _, reasons in verdicts],
        {name: rng.choice([0, 0, 1, math.nan], count) for name in diagnostics},
    )
    written, expected = to_json_rows(estimates, {"model": label}), plain_rows(estimates, {"model": label})
    assert json.loads(bytes(written)) == expected
    assert json.loads(bytes(join_json_rows([written, written]))) == 2 * expected


def test_a_line_leaves_out_what_is_unknown_and_escapes_text():
    line = to_lines(two_rows("y"), {"unit": "a b\\"}, 3)[1]
    reasons = 'reasons="=cmd \\"x\\" is stale; b is frozen"'
    assert line == f'softgauge,unit=a\\ b/ status="bad",{reasons},version=3i 1500000000'
