"""Which model version and which sensor a command means, where the user left it unsaid."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from softgauge.client import Client, path_of
from softgauge.errors import InputError, suggestion

Sensor = dict[str, Any]
"""As the API shows it."""


def choose_version(client: Client, model: str, version: int | None) -> dict[str, Any]:
    """The `model` and `version` of a registered name, or of a file, which is registered first.

    Of several versions none is taken by default, so that the newest never goes live unasked.
    """
    if Path(model).suffix.lower() in (".json", ".toml") and (version is None or Path(model).exists()):
        from softgauge.modelfile import load_model

        if version is not None:
            raise InputError("--version: a file is one version already; give the model's name instead")
        registered = client.request("POST", path_of("models"), load_model(model).to_json())
        return {"model": registered["name"], "version": registered["version"]}
    if version is None:
        registry = client.request("GET", path_of("models"))["models"]
        versions = [each["version"] for each in registry if each["name"] == model]
        if not versions:
            hint = (
                suggestion(model, {each["name"] for each in registry}) or "; `softgauge push` registers one"
            )
            raise InputError(f"there is no model {model!r}{hint}")
        if len(versions) > 1:
            raise InputError(f"model {model!r} has versions 1 to {max(versions)}; choose one with --version")
        version = versions[0]
    return {"model": model, "version": version}


def sensors_of(client: Client, unit: str) -> list[Sensor]:
    """Stopped sensors too."""
    sensors: list[Sensor] = client.request("GET", path_of("units", unit, "sensors"))["sensors"]
    return sensors


def _running_first(sensors: Sequence[Sensor]) -> Sequence[Sensor]:
    """Stopped sensors count only if all are."""
    return [each for each in sensors if not each["ended"]] or sensors


def sensors_with(model: str, sensors: Sequence[Sensor]) -> Sequence[Sensor]:
    """Those that run a version of `model`, or else the stopped ones that last did."""
    return _running_first([each for each in sensors if each["model"] == model])


def only_sensor(unit: str, sensors: Sequence[Sensor]) -> str:
    names: list[str] = [each["name"] for each in _running_first(sensors)]
    if not names:
        raise InputError(f"unit {unit!r} has no sensor; `softgauge deploy` starts one")
    if len(names) > 1:
        raise InputError(f"unit {unit!r} has the sensors {', '.join(names)}; choose one with --sensor")
    return names[0]


def sensor_path(client: Client, unit: str, sensor: str | None) -> str:
    """Of the named sensor, or else of the unit's only one."""
    name = only_sensor(unit, sensors_of(client, unit)) if sensor is None else sensor
    return path_of("units", unit, "sensors", name)


def signature_of(client: Client, choice: dict[str, Any]) -> dict[str, Any]:
    """Empty for a model that gives no estimates."""
    version = client.request("GET", path_of("models", choice["model"], "versions", choice["version"]))
    return version["signature"] or {}


def carried_tags(source: dict[str, Any], model: str, names: Collection[str]) -> dict[str, str]:
    """What a sensor or batch, and then its shadow of `model`, map to the plant's tags, among `names`."""
    shadow = source.get("shadow")
    tags = source["tags"] | (shadow["tags"] if shadow and shadow["model"] == model else {})
    return {name: tag for name, tag in tags.items() if name in names}
