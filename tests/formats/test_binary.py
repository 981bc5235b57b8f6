"""Workbooks and Parquet, and what must not be unpacked."""

import gzip
import io
import os
import time
import zipfile
from datetime import UTC, datetime, timedelta
from functools import partial

import openpyxl
import polars as pl
import pytest

from softgauge import limits
from softgauge.errors import InputError, TooLargeError
from softgauge.formats.isolation import read_isolated
from tests.formats.support import cells, table, times

MOMENTS = [datetime(2026, 3, 10, hour, tzinfo=UTC) for hour in (0, 8)]
LOCAL = [moment.replace(tzinfo=None) for moment in MOMENTS]
WRITTEN = ["2026-03-10T00:00:00Z", "2026-03-10T08:00:00Z"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def parquet(**columns):
    pl.DataFrame(columns).write_parquet(saved := io.BytesIO())
    return saved.getvalue()


def test_a_workbook_with_notes_titles_and_errors():
    data = [
        ["Run 7"],
        [],
        [None, "time", "x", "y"],
        [None, LOCAL[0], 1.234, "#DIV/0!"],
        [None, LOCAL[1], 2, "0,5"],
    ]
    reading = table(workbook(Notes=[["Made by hand"]], Data=data))
    assert (cells(reading), times(reading)) == ({"x": [1.234, 2], "y": ["bad", 0.5]}, WRITTEN)


def test_sheets_merge_unless_they_disagree():
    first, second = ([["time", "x"], [LOCAL[0], value]] for value in (1, 2))
    assert cells(table(workbook(A=first, B=[["time", "y"], [LOCAL[1], 3]]))) == {"x": [1], "y": [3]}
    with pytest.raises(InputError, match="--sheet"):
        table(workbook(A=first, B=second))
    assert cells(table(workbook(A=first, B=second), sheet="B")) == {"x": [2]}


def test_parquet_keeps_its_types():
    zoned = pl.Series(MOMENTS).dt.convert_time_zone("Asia/Tokyo")
    for given in (zoned, LOCAL, [int(moment.timestamp()) for moment in MOMENTS]):
        reading = table(parquet(x=[0.1 + 0.2, None], time=given, on=[True, False], y=[1.234, 5.0]))
        assert cells(reading) == {"x": [0.1 + 0.2, None], "on": [1, 0], "y": [1.234, 5]}
        assert times(reading) == WRITTEN
    assert (
        times(table(parquet(time=[timedelta(0), timedelta(hours=8)], x=[1, 2]), start=WRITTEN[0])) == WRITTEN
    )


def test_one_far_cell_does_not_allocate_the_whole_sheet():
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(saved := io.BytesIO())
    with pytest.raises(TooLargeError, match="cells"):
        table(saved.getvalue())


def test_what_unpacks_past_a_limit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_UPLOAD_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_UPLOAD_CELLS", 4000)
    packed = io.BytesIO(workbook(A=[["time", "x"], [LOCAL[0], 1]]))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2**21)
    ragged = b"time,x\n" + b"," * 3000 + b"\n" + b"1,2\n" * 100
    for bomb in (packed.getvalue(), gzip.compress(b" " * 2**21), parquet(x=[0] * 5000), ragged):
        with pytest.raises(TooLargeError, match="limit"):
            table(bomb)


@pytest.mark.parametrize(
    ("read", "seconds", "cause"),
    [
        (os.abort, None, "damaged"),
        (partial(bytes, 2**33), None, "1 GiB"),
        (partial(time.sleep, 60), 0.5, "0.5 s"),
    ],
)
def test_a_reader_that_aborts_or_runs_away_is_only_an_error(read, seconds, cause):
    with pytest.raises(InputError, match=cause):
        read_isolated(read, 2**30, seconds)
