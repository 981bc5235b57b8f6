from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from softgauge.errors import InputError
from softgauge.times import (
    DAY,
    MINUTE,
    SECOND,
    format_duration,
    format_time,
    format_times,
    parse_duration,
    parse_time,
    time_zone,
)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("5min", 5 * MINUTE), ("1h 30 m", 90 * MINUTE), ("0.5s", SECOND // 2), ("7 Days", 7 * DAY), ("0", 0)],
)
def test_durations(text, expected):
    assert parse_duration(text) == expected


@pytest.mark.parametrize("text", ["", "5", "-5min", "5 parsecs", "min", "1e9s", "99999999w"])
def test_a_wrong_duration_is_quoted(text):
    with pytest.raises(InputError, match=repr(text)):
        parse_duration(text)


@given(st.integers(0, 1000 * DAY))
def test_durations_read_back(duration):
    assert parse_duration(format_duration(duration)) == duration


@given(st.integers(-(2**50), 2**52))
def test_times_read_back(moment):
    assert parse_time(format_time(moment)) == moment


@pytest.mark.parametrize("step", [7 * SECOND, 11 * MINUTE, SECOND // 4])
@pytest.mark.parametrize("start", [0, -(2**50) + 1, 2**52])
def test_many_times_are_written_as_the_standard_library_writes_each(start, step):
    times = start + np.arange(-100, 100) * step
    epoch = datetime.fromtimestamp(0, UTC)
    expected = [(epoch + timedelta(microseconds=moment)).isoformat() for moment in times.tolist()]
    assert format_times(times) == [text.replace("+00:00", "Z") for text in expected]


def test_a_year_of_five_digits_can_still_be_shown():
    assert format_times(np.array([0, 2**58]))[1].startswith("11103-")


def test_a_time_without_a_zone_takes_the_given_one():
    berlin = time_zone("Europe/Berlin")
    assert format_time(parse_time("2026-07-01 12:00", berlin)) == "2026-07-01T10:00:00Z"
    assert format_time(parse_time("2026-07-01T12:00:00.25Z", berlin)) == "2026-07-01T12:00:00.250000Z"


@pytest.mark.parametrize("text", ["2026-10-25 02:30", "2026-03-29 02:30"])
def test_a_local_time_that_occurs_twice_or_never_is_refused(text):
    with pytest.raises(InputError, match="offset"):
        parse_time(text, time_zone("Europe/Berlin"))
