"""How commands take the options for reading files, and read with them."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from softgauge.cli.options import parse_pairs, parse_tag_map
from softgauge.cli.output import remark, remark_on
from softgauge.errors import InputError
from softgauge.formats.quality import DIALECTS
from softgauge.formats.reading import TIME_UNITS, USER_OPTIONS, Reading, ReadOptions
from softgauge.measurements import Series

if TYPE_CHECKING:
    from softgauge.modelfile import ModelFile
    from softgauge.runtime.engine import RunOptions
    from softgauge.scoring.absences import Absences

_FIRST_EXCEL_DATE = 20_000

_HELP = {
    "timezone": ("ZONE", "The zone of times that have none, such as Europe/Berlin. UTC by default."),
    "date_order": ("dmy|mdy|ymd", "How to read a date such as 03/04/2026."),
    "decimal": ("point|comma", "The decimal mark, for numbers such as 1,234."),
    "encoding": ("NAME", "The code page of a file that is not Unicode. cp1252 by default."),
    "sheet": ("NAME", "The one sheet of a workbook to read."),
    "time_column": ("NAME", "The column that holds the time, or 'none'."),
    "time_unit": ("UNIT", f"The unit of times that are numbers: {', '.join(TIME_UNITS)}."),
    "start": ("TIME", "When elapsed time is zero, or the time of the first row of a table without times."),
    "spacing": ("DURATION", "The time between the rows of a table without times."),
    "dialect": ("NAME", f"How quality codes are read: {', '.join(DIALECTS)}."),
    "tag": ("NAME", "The tag of values that come without a name."),
}


def _parameter(name: str) -> inspect.Parameter:
    metavar, help_text = _HELP[name]
    flag = "--" + name.replace("_", "-")
    option = typer.Option(flag, metavar=metavar, help=help_text, rich_help_panel="Reading files")
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[str | None, option]
    )


def with_read_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace a command's parameter `reading: ReadOptions` with a flag for each option.

    Where the command has a parameter of the same name, such as `start`, its flag serves both.
    """
    signature = inspect.signature(command, eval_str=True)
    own = {name: parameter for name, parameter in signature.parameters.items() if name != "reading"}
    parameters = [*own.values(), *(_parameter(name) for name in USER_OPTIONS if name not in own)]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        options: dict[str, Any] = {name: given[name] for name in USER_OPTIONS if isinstance(given[name], str)}
        command(**{name: given[name] for name in own}, reading=ReadOptions(**options))

    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def read_data(paths: Sequence[Path], options: ReadOptions, time_unit: str | None = None) -> Reading:
    """Read files, and tell the user on standard error what was assumed and what was set aside.

    `time_unit` is a filter's. It is used only for times that cannot be read without one.
    """
    from softgauge.formats.files import read_files

    try:
        reading = read_files(paths, options)
    except InputError as error:
        if error.field != "time_unit" or time_unit is None:
            raise
        reading = read_files(paths, replace(options, time_unit=time_unit))
        # Another of the files may hold Excel's dates, which have now been taken for elapsed time.
        too_late = (options.start_time or 0) + _FIRST_EXCEL_DATE * TIME_UNITS[time_unit]
        if any(len(series) and series.time[0] > too_late for series in reading.measurements.values()):
            raise
        reading.note(f"times that are bare numbers were read in {time_unit}, as in the spec; see --time-unit")
    remark_on((), reading.notes)
    for cause, count in reading.set_aside.items():
        remark(f"set aside: {cause}: {count:,}")
    for rejection in reading.errors:
        remark("rejected: {field}: {message}".format_map(rejection))
    if reading.rejected > len(reading.errors):
        remark(f"rejected: {reading.rejected:,} in all")
    return reading


def read_mapped(
    paths: Sequence[Path],
    options: ReadOptions,
    names: Sequence[str],
    renamed: Mapping[str, str],
    time_unit: str | None,
) -> tuple[dict[str, Series], Reading]:
    """The measurements under a model's `names`, as `--map` has `renamed` them, and the files as read."""
    tags = {name: name for name in names} | dict(renamed)
    reading = read_data(paths, replace(options, tags=tuple(tags.values())), time_unit)
    found = reading.measurements
    others = {tag: series for tag, series in found.items() if tag not in renamed}
    return others | {name: found[tag] for name, tag in renamed.items() if tag in found}, reading


def read_run(
    model_file: "ModelFile",
    paths: Sequence[Path],
    options: ReadOptions,
    tag_map: list[str] | None,
    initial: list[str] | None,
) -> "tuple[dict[str, Series], RunOptions, Absences]":
    """What one run of a model needs, from files, `--map` and `--initial`. Says what the files lack."""
    from softgauge.runtime.engine import RunOptions
    from softgauge.scoring.absences import find_absences

    signature = model_file.estimator().signature
    run = RunOptions(options.start_time, parse_pairs("--initial", float, initial))
    if run.initial and signature.runs_as != "batch":
        raise InputError("--initial: only a batch has initial values")
    renamed = parse_tag_map(tag_map, (*signature.tags, *signature.variables))
    time_unit = getattr(model_file.spec, "time_unit", None)
    options = replace(options, period=signature.period)
    data, reading = read_mapped(paths, options, signature.tags, renamed, time_unit)
    absences = find_absences(model_file, data, renamed, run.initial, reading.measurements)
    if data.keys() & signature.clock_tags:  # With none of them, the run itself is refused.
        remark_on(absences.warnings, absences.notes)
    return data, run, absences
