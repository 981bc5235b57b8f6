"""The times of JSON payloads: ISO 8601, or a number since 1970."""

import re
import struct
from collections.abc import Sequence
from datetime import UTC

import numpy as np

from softgauge.errors import InputError
from softgauge.formats.reading import TIME_UNITS, Reading, ReadOptions
from softgauge.times import Times, parse_time, time_zone

FIRST_TIME = parse_time("1900-01-01T00:00:00Z")
END_OF_TIME = parse_time("2201-01-01T00:00:00Z")
EPOCH_UNITS = ("ns", "us", "ms", "s")
UTC_NOTE = "times without a zone were read as UTC; if they are local, set --timezone"

_NUMERAL = re.compile(r"\d{9,19}(\.\d{1,9})?")
_HAS_ZONE = re.compile(r"[T ].*[Z+-]")
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")
_UTC_SHAPE = re.compile(rb"(0000-00-00T00:00:00(?:\.0{1,9})?)(Z|\+00:00),")


def epoch_unit(number: float, declared: str | None = None) -> str:
    """Times from 1973 to 2200 have a different size in each unit. Longer units are for elapsed time."""
    if declared in EPOCH_UNITS:
        return declared
    size = abs(number)
    return "s" if size < 1e11 else "ms" if size < 1e14 else "us" if size < 1e17 else "ns"


def from_epoch(number: float, unit: str) -> int:
    if not -1e19 < number < 1e19:
        moment = END_OF_TIME
    elif unit == "ns":
        moment = int(number) // 1000
    else:
        moment = round(number * int(TIME_UNITS[unit]))
    return _within_years(moment, number)


def _within_years(moment: int, given: object) -> int:
    if not FIRST_TIME <= moment < END_OF_TIME:
        raise InputError(f"the time {given!r:.40} is outside the years 1900 to 2200")
    return moment


def read_instant(given: object, options: ReadOptions, reading: Reading) -> int:
    if isinstance(given, str):
        if not _NUMERAL.fullmatch(given):
            return _read_iso(given, options, reading)
        given = float(given) if "." in given else int(given)
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise InputError("is required" if given is None else f"{given!r:.40} is not a time")
    return from_epoch(given, epoch_unit(given, options.time_unit))


def _read_iso(text: str, options: ReadOptions, reading: Reading) -> int:
    text = text[:60].upper()
    moment = _within_years(parse_time(text, time_zone(options.timezone) if options.timezone else UTC), text)
    if not options.timezone and not text.endswith("Z") and not _HAS_ZONE.search(text):
        reading.note(UTC_NOTE)
    return moment


def read_uniform_instants(given: Sequence[str | float], options: ReadOptions) -> Times | None:
    """Many times at once, if all are valid and written alike: as whole numbers, or as ISO 8601 in UTC."""
    try:
        if isinstance(given[0], str):
            times = _read_uniform_iso(given)
        else:
            times = None if options.time_unit else _read_uniform_epochs(given)
    except (TypeError, ValueError, struct.error):  # Not all are of the first one's kind, or one is no time.
        return None
    return times if times is not None and times.min() >= FIRST_TIME and times.max() < END_OF_TIME else None


def _read_uniform_iso(given: Sequence[object]) -> Times | None:
    joined = (",".join(given) + ",").encode()  # type: ignore[arg-type]
    shapes = joined.translate(_DIGITS_TO_ZERO)
    shape = _UTC_SHAPE.match(shapes)
    if not shape or shapes != shape[0] * len(given) or joined.count(shape[2] + b",") != len(given):
        return None
    without_zone = np.ndarray(len(given), f"S{len(shape[1])}", joined, strides=len(shape[0]))
    # From a list: NumPy's cast of a whole text array does not survive an invalid date.
    return np.array(without_zone.tolist(), "datetime64[us]").view(np.int64)


def _read_uniform_epochs(given: Sequence[object]) -> Times | None:
    numbers = np.frombuffer(struct.pack(f"{len(given)}q", *given), np.int64)
    least, unit = int(numbers.min()), epoch_unit(int(numbers.max()))
    if least < 0 or unit != epoch_unit(least):
        return None
    return numbers // 1000 if unit == "ns" else numbers * int(TIME_UNITS[unit])
