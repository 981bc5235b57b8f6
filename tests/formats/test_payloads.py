"""JSON bodies and line protocol."""

import json

import numpy as np
import pytest
from influxdb_client import Point

from softgauge.errors import InputError
from softgauge.formats.lineprotocol import read_lines
from softgauge.formats.payloads import read_payload
from softgauge.formats.reading import ReadOptions
from softgauge.times import format_times
from tests.formats.support import cells, times

A, B = "2026-03-10T08:00:00Z", "2026-03-10T08:05:00Z"
SECONDS = 1773129600


def payload(body, format=None, **options):
    return read_payload(
        body if isinstance(body, bytes) else json.dumps(body).encode(), format, ReadOptions(**options)
    )


def lines(text, precision="s", **options):
    return read_lines(text.encode(), precision, ReadOptions(**options), SECONDS * 10**6)


@pytest.mark.parametrize("rows", [2, 30])
@pytest.mark.parametrize("scale", [None, 1, 1.0, 10**3, 10**6, 10**9])
def test_columns_take_iso_and_epoch_times(rows, scale):
    written = format_times((SECONDS + np.arange(rows)) * 10**6)
    given = [(SECONDS + row) * scale for row in range(rows)] if scale else written
    values = [None, *range(1, rows)]
    reading = payload({"time": given[::-1], "values": {"x": values[::-1]}})
    assert (times(reading), cells(reading)) == (written, {"x": values})


@pytest.mark.parametrize(
    "wrong", ["2026-02-30T08:00:00Z", "2026-03-10T25:00:00Z", "0001-03-10T08:00:00Z", None]
)
def test_a_bad_time_among_many_costs_only_its_row(wrong):
    written = format_times((SECONDS + np.arange(600)) * 10**6)
    reading = payload({"time": [*written, wrong], "values": {"x": [1] * 601, "y": [2] * 601}})
    assert (times(reading), reading.rejected, reading.errors[0]["field"]) == (written, 2, "time[600]")


def test_an_offset_shared_by_many_times_is_applied():
    given = [f"2026-03-10T09:00:{second:02}+01:00" for second in range(30)]
    assert times(payload({"time": given, "values": {"x": [1] * 30}}))[0] == A


@pytest.mark.parametrize(
    ("change", "field"),
    [
        *(({"time": time}, ".time") for time in ("noon", None, True, 1e300, "9999-01-01T00:00:00Z")),
        *(({"value": value}, ".value") for value in ("high", None, float("nan"), float("inf"), 10**400, [1])),
        *(({"tag": tag}, ".tag") for tag in ("", "a\nb", "\ud800", "x" * 300, 5)),
        *(({"quality": quality}, ".quality") for quality in ("fine", 0, [])),
        ({"qualty": "bad"}, ""),
    ],
)
def test_a_bad_point_is_rejected_and_the_others_kept(change, field):
    good = {"tag": "x", "time": A, "value": 1}
    reading = payload({"samples": [good, {**good, "time": B, **change}]})
    assert (cells(reading), reading.rejected, reading.errors[0]["field"]) == (
        {"x": [1]},
        1,
        f"samples[1]{field}",
    )


def test_a_bad_sample_needs_no_value():
    assert cells(payload({"samples": [{"tag": "x", "time": A, "quality": "bad"}]})) == {"x": ["bad"]}


def test_only_a_declared_tag_takes_text():
    body = {"time": [A, B], "values": {"batch": [7, "B-8"], "x": [1, "high"]}}
    reading = payload(body, text_tags=("batch",))
    assert (list(reading.texts["batch"].values()), cells(reading), reading.rejected) == (
        ["7", "B-8"],
        {"x": [1]},
        1,
    )


@pytest.mark.parametrize(
    ("body", "format", "field"),
    [
        (b"{", None, "body"),
        (b"[" * 5000, None, "body"),
        ([], None, "body"),
        ({"sample": []}, None, "sample"),
        ({"samples": {}}, None, "samples"),
        ({"values": {}}, None, "time"),
        ({"time": [A], "values": {"x": [1, 2]}}, None, "values.x"),
        ({}, "kepware", "values"),
        ({"data": [{"samples": []}]}, "ip21", "tag"),
        ({}, "osi", "format"),
    ],
    ids=lambda given: str(given)[:30],
)
def test_a_malformed_body_names_the_field(body, format, field):
    with pytest.raises(InputError) as caught:
        payload(body, format)
    assert caught.value.field == field


def test_a_system_state_is_bad_even_if_pi_calls_it_good():
    item = {"Timestamp": A, "Good": True, "Value": {"Name": "I/O Timeout", "Value": 246, "IsSystem": True}}
    assert cells(payload({"Items": [item]}, "pi", tag="x")) == {"x": ["bad"]}


def test_the_units_dialect_does_not_make_ignitions_bad_good():
    item = {"path": "x", "timestamp": SECONDS, "value": 1, "quality": 516}
    assert cells(payload([item], "ignition", dialect="opc_ua")) == {"x": [("bad", 1)]}


@pytest.mark.parametrize("key", ["q", "quality", "Quality", "qualityCode"])
def test_a_site_may_spell_the_key_of_a_quality_its_own_way(key):
    kepware = payload({"values": [{"id": "x", "t": SECONDS, "v": 1, key: False}]}, "kepware")
    ignition = payload([{"path": "x", "timestamp": SECONDS, "value": 1, key: 516}], "ignition")
    assert cells(kepware) == cells(ignition) == {"x": [("bad", 1)]}


def test_an_empty_text_ends_the_hold_of_a_number_but_is_a_text_tags_value():
    body = {"values": [{"id": "x", "t": SECONDS, "v": ""}]}
    assert cells(payload(body, "kepware")) == {"x": ["bad"]}
    assert payload(body, "kepware", text_tags=("x",)).texts == {"x": {SECONDS * 10**6: ""}}


def test_lines_are_read_as_the_influxdb_client_escapes_them():
    point = (
        Point("bio reactor,1").tag("a b", "c=d,e").field('x y,z="1"', -1.5e-7).field("n", 3).field("on", True)
    )
    reading = lines(point.field("note", 'a "b", c=\\\nd').time(SECONDS * 10**9).to_line_protocol(), "ns")
    assert (cells(reading), times(reading)) == ({"n": [3], "on": [1], 'x y,z="1"': [-1.5e-7]}, [A])
    assert list(reading.texts["note"].values()) == ['a "b", c=\\\nd']


@pytest.mark.parametrize("broken", ["m", "m x=", "m x=one 1", 'm x="open 1', "m x=1 noon", "m x=NaN"])
def test_a_broken_line_costs_only_itself(broken):
    reading = lines(f'# note\nm a=1\r\n{broken}\n\nm b=2,Quality="OK (0x0)" {SECONDS}')
    assert {tag: cells(reading)[tag] for tag in "ab"} == {"a": [1], "b": [2]}
    assert [error["field"] for error in reading.errors] == ["line 3"]


def test_seconds_sent_as_nanoseconds_are_rejected():
    assert "set precision" in lines(f"m x=1 {SECONDS}", "ns").errors[0]["message"]


def test_the_field_value_is_named_by_a_label_or_the_measurement():
    assert cells(lines("pH value=7\nplant,tag=TI1 value=80\nlab quality=0.93")) == {
        "pH": [7],
        "TI1": [80],
        "quality": [0.93],
    }


def test_two_probes_with_one_field_are_not_mixed():
    assert cells(lines("r,probe=a,site=x pH=7\nr,probe=b,site=x pH=6")) == {"a.pH": [7], "b.pH": [6]}


def test_a_bad_quality_overrides_the_value_at_its_old_time():
    good, failed = 'o,id=1 x=4,Quality="OK (0x0)"', 'Quality="Lost (0x808C0000)"'
    for text in (f"{good}\no,id=1 x=4,{failed}\n{good}", f"{good}\no,id=1 {failed}"):
        assert cells(lines(text)) == {"x": [("bad", 4)]}
