"""`softgauge train`, on files or on a unit's stored history."""

from pathlib import Path
from typing import Annotated

import typer

from softgauge.cli.options import (
    DEFAULT_URL,
    WITH_FILES,
    AsJson,
    From,
    Key,
    Report,
    SpecPath,
    TagMap,
    To,
    Url,
    parse_tag_map,
)
from softgauge.cli.output import check_outputs, print_json, print_summary, progress_bar, remark_on, write_file
from softgauge.cli.reading import with_read_options
from softgauge.cli.scores import print_scores, score_rows
from softgauge.errors import InputError
from softgauge.formats.reading import ReadOptions
from softgauge.specs import read_toml


@with_read_options
def train(
    spec: SpecPath,
    reading: ReadOptions,
    out: Annotated[Path, typer.Option(metavar="MODEL.json", help="The model file to write.")],
    data: Annotated[
        list[Path] | None, typer.Argument(help="Files or folders. For a filter, each is one past batch.")
    ] = None,
    report: Report = None,
    unit: Annotated[
        str | None,
        typer.Option("--unit", metavar="UNIT", help="Train on this unit's stored history, not on files."),
    ] = None,
    first: From = None,
    last: To = None,
    exclude: Annotated[
        list[str] | None,
        typer.Option(metavar="TIME/TIME", help="Leave out a period, such as a shutdown; may be repeated."),
    ] = None,
    batches: Annotated[
        list[str] | None,
        typer.Option("--batch", metavar="ID", help="With --unit, a filter's past batch; may be repeated."),
    ] = None,
    tags: TagMap = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Train a spec into a model file."""
    from softgauge import modelfile
    from softgauge.cli.training_data import Request, from_files, from_unit
    from softgauge.kinds import parse_spec
    from softgauge.scoring.training import held_out_scores, judge_training

    written = read_toml(spec)
    kind, parsed = parse_spec(written)
    check_outputs([out, report], [spec, *(data or [])])
    names = kind.tags(parsed)
    request = Request(parsed, names, parse_tag_map(tags, names), first, last, exclude or [], reading.timezone)
    if batches and (unit is None or not request.by_batch):
        raise InputError("--batch: chooses the stored batches of --unit, and only for a filter")
    if data and unit is not None:
        raise InputError("give either files or --unit, not both")
    if unit is None:
        parts = from_files(request, data or [], reading)
    else:
        from softgauge.client import Client

        with Client(url, key) as client:
            parts = from_unit(request, client, unit, batches or [])

    with progress_bar() as progress:
        model_file, validation = modelfile.train(written, parts, progress)
    write_file(out, model_file.to_json())
    if report:
        from softgauge.reports.training import training_report

        write_file(report, training_report(model_file, validation).encode())

    summary = {"name": parsed.name, "kind": parsed.kind, **model_file.document.summary}
    remark_on(summary.get("warnings", ()))
    verdict = judge_training(model_file, validation)
    if as_json:
        print_json(summary | {"verdict": verdict.code})
        return
    if scores := held_out_scores(model_file, validation):
        print_scores(
            [
                row
                for tag, each in scores.items()
                for row in score_rows(tag, {"held out": each}, each["baselines"])
            ]
        )
    else:
        print_summary({key: value for key, value in summary.items() if key not in ("warnings", "scores")})
    print(verdict)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=WITH_FILES)(train)
