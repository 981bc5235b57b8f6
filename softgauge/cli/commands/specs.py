"""Commands that give a spec to start from, and check one."""

from typing import Annotated

import typer

from softgauge.cli.options import WITH_FILES, SpecPath
from softgauge.cli.output import write_or_print
from softgauge.specs import read_toml


def specs(
    name: Annotated[str | None, typer.Argument(help="The spec to print.", show_default=False)] = None,
) -> None:
    """List the ready specs of batch filters, or print one to start from."""
    from softgauge.kinds.jekf.ready import ready_spec, ready_specs

    if name is not None:
        write_or_print(None, ready_spec(name.removesuffix(".toml")).encode())
        return
    for each, text in ready_specs().items():
        print(f"{each:22}{text.splitlines()[0].removeprefix('# ')}")


def check(spec: SpecPath) -> None:
    """Check a spec, and explain what its model can and cannot estimate."""
    from softgauge.kinds import parse_spec

    kind, parsed = parse_spec(read_toml(spec))
    print("\n".join(kind.check(parsed)))


def register(app: typer.Typer) -> None:
    for command in (specs, check):
        app.command(rich_help_panel=WITH_FILES)(command)
