"""`softgauge advise`: the next move toward a plant's optimum, from files."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from softgauge.cli.options import WITH_FILES, AsJson
from softgauge.cli.output import print_json, progress_bar, remark_on
from softgauge.cli.reading import read_data, with_read_options
from softgauge.errors import InputError
from softgauge.formats.reading import ReadOptions
from softgauge.specs import read_toml


@with_read_options
def advise(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="An optimizer's spec, or its model file.")],
    reading: ReadOptions,
    moves: Annotated[
        Path, typer.Option(metavar="M.csv", help="Live readings in order. The last row is the current point.")
    ],
    history: Annotated[
        list[Path] | None, typer.Option(metavar="H.csv", help="Past steady operation; may be repeated.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Advise the next safe move toward the plant's optimum."""
    from softgauge import modelfile
    from softgauge.kinds import parse_spec
    from softgauge.kinds.optimizer.spec import OptimizerSpec
    from softgauge.kinds.optimizer.training import table_of

    model_file = modelfile.load_model(spec) if spec.suffix.lower() == ".json" else None
    written = model_file.document.spec if model_file else read_toml(spec)
    parsed = model_file.spec if model_file else parse_spec(written)[1]
    if not isinstance(parsed, OptimizerSpec):
        raise InputError(f"{spec} is of kind {parsed.kind}; only an optimizer gives advice")
    if model_file and history:
        raise InputError(
            "--history: a model file already holds its history; give the spec, or leave this out"
        )
    if not model_file and not history:
        raise InputError("--history: a spec needs the plant's history to learn from")

    # Rows without times need only an order, so any spacing and start will do.
    spacing, start = reading.spacing or "1min", reading.start or "1970-01-01T00:00:00Z"
    reading = replace(reading, tags=parsed.tags, spacing=spacing, start=start)
    table = table_of(parsed, read_data([moves], reading).measurements, "moves")[1]
    if model_file is None:
        parts = [read_data([path], reading).measurements for path in history or []]
        with progress_bar() as progress:
            model_file = modelfile.train(written, parts, progress)[0]
    advice = model_file.model.advise(table)
    advice["warnings"] += model_file.document.summary.get("warnings", [])
    remark_on(advice["warnings"])
    if as_json:
        print_json(advice)
    else:
        print(_in_words(advice))


def _in_words(advice: dict[str, Any]) -> str:
    lines = [advice["message"]]
    for key in ("next", "best"):
        lines.append(f"{key}: " + ", ".join(f"{tag} = {value:.6g}" for tag, value in advice[key].items()))
    lines += [
        f"{tag}: {limit['value']:.4g} ± {limit['sd']:.2g}, "
        f"{limit['chance_of_breaking']:.1%} chance of breaking its limit"
        for tag, limit in advice["limits"].items()
    ]
    return "\n".join(lines)


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=WITH_FILES)(advise)
