"""Commands that change what a sensor runs."""

from typing import Annotated, Any

import typer

from softgauge.cli.options import (
    DEFAULT_URL,
    WITH_SERVICE,
    AsJson,
    Key,
    ModelName,
    SensorName,
    TagMap,
    UnitName,
    Url,
    Version,
    parse_pairs,
)
from softgauge.cli.output import print_json, remark, remark_on
from softgauge.errors import InputError, NotFoundError, suggestion


def deploy(
    model: ModelName,
    unit: UnitName,
    sensor: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="By default the sensor that runs this model, or else the model's name."
        ),
    ] = None,
    version: Version = None,
    shadow: Annotated[bool, typer.Option("--shadow", help="Run it beside the live version, unseen.")] = False,
    tags: TagMap = None,
    first: Annotated[
        str | None,
        typer.Option(
            "--from",
            metavar="TIME",
            help="Read stored data from this time on. Rows that an earlier version showed stay.",
        ),
    ] = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Run a model version on a unit, live or in shadow."""
    from softgauge.cli import choosing
    from softgauge.client import Client, path_of

    if shadow and first is not None:
        raise InputError("--from: a shadow starts now; `softgauge backtest` tries a version on the past")
    given = parse_pairs("--map", str, tags)
    with Client(url, key) as client:
        choice = choosing.choose_version(client, model, version)
        signature = choosing.signature_of(client, choice)
        try:
            found, sensors = client.request("GET", path_of("units", unit)), choosing.sensors_of(client, unit)
        except NotFoundError:  # The unit is new.
            found, sensors = {"newest": None}, []
        if sensor is None:
            same = choosing.sensors_with(choice["model"], sensors)
            if shadow:
                same = [each for each in same if not each["ended"]]
            sensor = choosing.only_sensor(unit, same or sensors) if same or shadow else choice["model"]
        before = next((each for each in sensors if each["name"] == sensor), None)
        kept = choosing.carried_tags(before, choice["model"], signature.get("tags", ())) if before else {}
        path, body = path_of("units", unit, "sensors", sensor), choice | {"tags": kept | given}
        if shadow:
            after = client.request("PUT", f"{path}/shadow", body, wait=True)
        else:
            after = client.request("PUT", path, body | {"start": first}, wait=True)

    remark_on((), [f"{name} is still read from {tag!r}" for name, tag in kept.items() if name not in given])
    if found["newest"]:
        _warn_of_unknown_inputs(signature, body["tags"], found["tags"])
    if first is not None and before and len(after["history"]) == len(before["history"]):
        remark("warning: --from changed nothing, as this version is live already; see `softgauge recompute`")
    _show(after, unit, as_json)


def _warn_of_unknown_inputs(signature: dict[str, Any], renamed: dict[str, str], known: list[str]) -> None:
    inputs = [renamed.get(name, name) for name in signature["tags"] if name not in signature["lab_tags"]]
    for tag in inputs:
        if tag not in known:
            hint = suggestion(tag, set(known) - set(inputs)) or "; --map NAME=TAG gives a name's tag"
            remark(f"warning: the unit has no tag {tag!r} yet{hint}")


def promote(
    unit: UnitName,
    sensor: SensorName = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Make a sensor's shadow the live version."""
    _show(_change("POST", "/promote", unit, sensor, url, key), unit, as_json)


def rollback(
    unit: UnitName,
    sensor: SensorName = None,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Go back to the version that a sensor ran before this one."""
    _show(_change("POST", "/rollback", unit, sensor, url, key), unit, as_json)


def stop(
    unit: UnitName,
    sensor: SensorName = None,
    shadow: Annotated[bool, typer.Option("--shadow", help="Stop only the shadow.")] = False,
    as_json: AsJson = False,
    url: Url = DEFAULT_URL,
    key: Key = None,
) -> None:
    """Stop a sensor, whose estimates stay readable, or only its shadow."""
    _show(_change("DELETE", "/shadow" if shadow else "", unit, sensor, url, key), unit, as_json)


def _change(method: str, route: str, unit: str, sensor: str | None, url: str, key: str | None) -> Any:
    from softgauge.cli.choosing import sensor_path
    from softgauge.client import Client

    with Client(url, key) as client:
        return client.request(method, sensor_path(client, unit, sensor) + route, wait=True)


def _show(sensor: dict[str, Any], unit: str, as_json: bool) -> None:
    if as_json:
        print_json(sensor)
        return
    state = "is stopped" if sensor["ended"] else "runs {model} version {version}".format_map(sensor)
    shadow = (
        ", with {model} version {version} in shadow".format_map(sensor["shadow"]) if sensor["shadow"] else ""
    )
    print(f"Sensor {sensor['name']} on {unit} {state}{shadow}.")


def register(app: typer.Typer) -> None:
    for command in (deploy, promote, rollback, stop):
        app.command(rich_help_panel=WITH_SERVICE)(command)
