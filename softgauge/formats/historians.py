"""The JSON that historians and gateways send. Keys that are not needed are ignored."""

from collections.abc import Callable, Iterator
from typing import Any

from softgauge.errors import InputError, TooLargeError
from softgauge.formats.instants import read_instant
from softgauge.formats.metrics import Metrics
from softgauge.formats.native import expect_list
from softgauge.formats.points import Points, read_tag
from softgauge.formats.quality import read_quality
from softgauge.measurements import Quality

Item = dict[str, Any]

_QUALITY_KEYS = ("q", "quality", "qualitycode")


def _objects(given: object, field: str, points: Points) -> Iterator[tuple[str, Item]]:
    for index, item in enumerate(expect_list(given, field)):
        if isinstance(item, dict):
            yield f"{field}[{index}]", item
        else:
            points.reading.reject(f"{field}[{index}]", "must be an object")


def _member(body: Any, key: str) -> Any:
    if not isinstance(body, dict):
        raise InputError(f"body: must be an object with the key {key!r}", "body")
    return body.get(key)


def _name_or_option(name: object, points: Points) -> object:
    if name is None and points.options.tag is None:
        raise InputError("the body names no tag; give one with --tag, or ?tag= in a request", "tag")
    return points.options.tag if name is None else name


def _quality(item: Item, key: str) -> object:
    """Templates and scripts are written on site, and another spelling must not let a bad value pass."""
    if key in item:
        return item[key]
    return next((given for name, given in item.items() if name.lower() in _QUALITY_KEYS), None)


def _add(
    points: Points,
    where: str,
    name: object,
    time: object,
    value: object,
    quality: object,
    dialect: str | None,
) -> None:
    try:
        points.add_reported(
            read_tag(name),
            _read_time(time, points),
            value,
            Quality.GOOD if quality is None else read_quality(quality, dialect),
        )
    except InputError as error:
        points.reading.reject(where, str(error))


def _read_time(given: object, points: Points) -> int:
    if given is None:
        raise InputError("the time is required")
    return read_instant(given, points.options, points.reading)


def read_kepware(body: Any, points: Points) -> None:
    for where, item in _objects(_member(body, "values"), "values", points):
        quality = _quality(item, "q")
        _add(points, where, item.get("id"), item.get("t"), item.get("v"), quality, points.options.dialect)


def read_ignition(body: Any, points: Points) -> None:
    # Ignition 7 has OPC DA's codes. Any other dialect on the unit is meant for another source.
    dialect = "opc_da" if points.options.dialect == "opc_da" else "ignition8"
    for where, item in _objects([body] if isinstance(body, dict) else body, "body", points):
        name = item.get("path", item.get("tagPath", points.options.tag))
        time = item.get("timestamp", item.get("t_stamp"))
        _add(points, where, name, time, item.get("value"), _quality(item, "quality"), dialect)


def read_ip21(body: Any, points: Points) -> None:
    histories = list(_objects(_member(body, "data"), "data", points))
    if len(histories) > 1:
        raise InputError(
            "data: holds several histories but no names; ask IP.21 for one tag at a time", "data"
        )
    for field, history in histories:
        name = _name_or_option(None, points)
        for where, item in _objects(history.get("samples"), f"{field}.samples", points):
            if item.get("er"):
                points.reading.reject(where, f"IP.21 answered {item.get('es', item['er'])!r:.200}")
            else:
                _add(points, where, name, item.get("t"), item.get("v"), item.get("l"), "ip21")


def read_pi(body: Any, points: Points) -> None:
    """One value, one stream's values, or a set of streams that each hold either."""
    if _member(body, "Items") is None and ("Timestamp" in body or "Value" in body):
        _read_pi_item("body", body, None, points)
        return
    for where, item in _pi_items(body, "Items", points):
        _read_pi_item(where, item, body.get("Name"), points)


def _pi_items(parent: Item, field: str, points: Points) -> Iterator[tuple[str, Item]]:
    if len(expect_list(parent.get("Items"), field)) == 1000:
        points.reading.note("there are exactly 1000 items, where PI stops unless maxCount is raised")
    return _objects(parent["Items"], field, points)


def _read_pi_item(where: str, item: Item, name: object, points: Points) -> None:
    name = _name_or_option(_pi_name(item, name), points)
    if "Timestamp" in item:
        _read_pi_value(where, item, name, points)
    elif isinstance(item.get("Value"), dict):
        _read_pi_value(f"{where}.Value", item["Value"], name, points)
    elif isinstance(item.get("Items"), list):
        for place, value in _pi_items(item, f"{where}.Items", points):
            _read_pi_value(place, value, name, points)
    else:
        points.reading.reject(where, "has no Timestamp, Value or Items")


def _pi_name(item: Item, default: object) -> object:
    """Attributes of different elements share names such as "Temperature", so theirs is "Element|Name"."""
    path = item.get("Path")
    if isinstance(path, str) and ("|" in path or "Name" not in item):
        return path.rpartition("\\")[2]
    return item.get("Name", default)


def _read_pi_value(where: str, item: Item, name: object, points: Points) -> None:
    value = item.get("Value")
    if isinstance(value, dict):
        # A system state such as I/O Timeout carries a number that looks like a measurement.
        is_text = isinstance(name, str) and name in points.options.text_tags
        is_state = value.get("IsSystem", item.get("Good") is not True)
        value = None if is_state else value.get("Name" if is_text else "Value")
    if item.get("Good", True) is not True or item.get("Errors"):
        quality = "bad"
    else:
        quality = "uncertain" if item.get("Questionable") else "good"
    _add(points, where, name, item.get("Timestamp"), value, quality, None)


def read_telegraf(body: Any, points: Points) -> None:
    if isinstance(body, dict):
        body = [body] if "fields" in body else body.get("metrics")
    metrics = Metrics(points)
    for where, item in _objects(body, "metrics", points):
        name, labels, fields = item.get("name", ""), item.get("tags") or {}, item.get("fields")
        try:
            if not (isinstance(name, str) and isinstance(labels, dict) and isinstance(fields, dict)):
                raise InputError("must have a name, and objects for its tags and fields")
            source = (name, tuple(sorted((key, str(label)) for key, label in labels.items())))
            metrics.add(where, source, fields, _read_time(item.get("timestamp"), points))
        except TooLargeError:
            raise
        except InputError as error:
            points.reading.reject(where, str(error))
    metrics.finish()


READERS: dict[str, Callable[[Any, Points], None]] = {
    "kepware": read_kepware,
    "pi": read_pi,
    "telegraf": read_telegraf,
    "ignition": read_ignition,
    "ip21": read_ip21,
}


def recognise(body: Any) -> str | None:
    """The format of a payload saved in a file; None for Softgauge's own."""
    first = body[0] if isinstance(body, list) and body else body
    if not isinstance(first, dict):
        return None
    if "fields" in first or "metrics" in first:
        return "telegraf"
    if "Items" in first or "Timestamp" in first:
        return "pi"
    if "path" in first or "tagPath" in first:
        return "ignition"
    if isinstance(first.get("values"), list):
        return "kepware"
    return "ip21" if "data" in first else None
