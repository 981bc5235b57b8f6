"""Measurements in. These routes read their own parameters, which is much quicker than FastAPI's way."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from service.bodies import MEASUREMENTS_SCHEMA, Json, read_body, without_blocking
from service.context import context_of
from service.ingest import Inlet
from service.problems import INFLUX_PATH
from softgauge.errors import InputError, NotFoundError, suggestion
from softgauge.formats.files import read_table
from softgauge.formats.lineprotocol import read_lines
from softgauge.formats.payloads import FORMATS, read_payload
from softgauge.formats.reading import USER_OPTIONS, Reading, ReadOptions
from softgauge.specs import check_name
from softgauge.store.runs import known_tags
from softgauge.store.units import find_unit
from softgauge.times import now

router = APIRouter(tags=["measurements"])

_LOOKS_LIKE_JSON = re.compile(rb"(\xef\xbb\xbf)?\s*(\{|\[\s*[\[{\]])")
_FLAGS = {"true": True, "1": True, "": True, "false": False, "0": False}
_OWN_PARAMETERS = ("format", "wait", "overwrite")
_TEXT_BODY = {"schema": {"type": "string"}}


def _parameters(place: str, names: Iterable[str], **schema: Any) -> list[dict[str, Any]]:
    required = schema.pop("required", place == "path")
    return [
        {"name": name, "in": place, "required": required, "schema": {"type": "string", **schema}}
        for name in names
    ]


def _inlet(request: Request, unit: str, field: str) -> Inlet:
    try:
        return context_of(request).inlets[check_name(unit)]
    except InputError as error:
        raise InputError(f"{field}: {error}", field) from None


def _flag(query: dict[str, str], name: str) -> bool:
    flag = _FLAGS.get(query.get(name, "false").lower())
    if flag is None:
        raise InputError(f"{name}: must be true or false", name)
    return flag


async def _options(inlet: Inlet, query: dict[str, str]) -> ReadOptions:
    """The request's options come before the unit's."""
    options = await inlet.options()
    given: dict[str, Any] = {name: query[name] for name in USER_OPTIONS if name in query}
    return replace(options, **given) if given else options


def _read_upload(request: Request, body: bytes, options: ReadOptions) -> Reading:
    """People type a table's headings, so those take the spelling that the unit knows."""
    with suppress(NotFoundError), context_of(request).database.read() as connection:
        unit = find_unit(connection, request.path_params["unit"])
        options = replace(options, tags=tuple(known_tags(connection, unit)))
    return read_table(body, options)


@router.post(
    "/v1/units/{unit}/measurements",
    status_code=202,
    openapi_extra={
        "parameters": [
            *_parameters("path", ["unit"]),
            *_parameters("query", ["format"], enum=list(FORMATS)),
            *_parameters("query", ["wait", "overwrite"], type="boolean"),
            *_parameters("query", USER_OPTIONS),
        ],
        "requestBody": {
            "required": True,
            "content": {"application/json": {"schema": MEASUREMENTS_SCHEMA}, "text/csv": _TEXT_BODY},
        },
    },
)
async def post_measurements(request: Request) -> Response:
    """Samples or columns as JSON, a table file, or a historian's payload named by `format`.

    The answer comes once the measurements are safe. `wait` holds it until their estimates can be
    read. `overwrite` lets a value replace the same value flagged bad, which a mere repeat does not.
    """
    inlet = _inlet(request, request.path_params["unit"], "unit")
    query = dict(request.query_params) if request.scope["query_string"] else {}
    for name in query.keys() - {*_OWN_PARAMETERS, *USER_OPTIONS}:
        raise InputError(
            f"{name}: unknown parameter{suggestion(name, (*_OWN_PARAMETERS, *USER_OPTIONS))}", name
        )
    wait, overwrite = _flag(query, "wait"), _flag(query, "overwrite")
    options, body = await _options(inlet, query), await read_body(request)

    media_type = request.headers.get("content-type", "")
    if (
        "format" in query
        or "json" in media_type
        or ("csv" not in media_type and _LOOKS_LIKE_JSON.match(body))
    ):
        reading = await without_blocking(body, partial(read_payload, body, query.get("format"), options))
    else:
        reading = await run_in_threadpool(_read_upload, request, body, options)
    if reading.undated:
        raise InputError("start: the table has no dates; say when it began with ?start=", "start")
    accepted, entry_id = await inlet.submit(reading, overwrite)

    answer: dict[str, Any] = {"accepted": accepted, "rejected": reading.rejected, "errors": reading.errors}
    if reading.set_aside:
        answer["set_aside"] = reading.set_aside
    if reading.notes:
        answer["notes"] = reading.notes
    if wait:
        answer["committed"] = await inlet.wait_for(entry_id)
    return Json(answer, 202)


@router.post(
    INFLUX_PATH,
    status_code=204,
    openapi_extra={
        "parameters": [
            *_parameters("query", ["bucket"], required=True),
            *_parameters("query", ["precision"], enum=["ns", "us", "ms", "s"]),
            *_parameters("query", ["org", "dialect"]),
            *_parameters("query", ["wait"], type="boolean"),
        ],
        "requestBody": {"required": True, "content": {"text/plain": _TEXT_BODY}},
    },
)
async def write_lines(request: Request) -> Response:
    """InfluxDB line protocol; `bucket` is the unit.

    Telegraf drops a whole batch on a 400, so that is the answer only when no line could be read.
    """
    query = dict(request.query_params)
    if "bucket" not in query:
        raise InputError("bucket: is required; it names the unit", "bucket")
    inlet, wait = _inlet(request, query["bucket"], "bucket"), _flag(query, "wait")
    options, body = await _options(inlet, query), await read_body(request)
    reading = await without_blocking(
        body, partial(read_lines, body, query.get("precision") or "ns", options, now())
    )
    accepted, entry_id = await inlet.submit(reading)
    if reading.errors and not accepted:
        raise InputError("{field}: {message}".format_map(reading.errors[0]), reading.errors[0]["field"])
    if wait:
        await inlet.wait_for(entry_id)
    return Response(
        status_code=204, headers={"X-Accepted": str(accepted), "X-Rejected": str(reading.rejected)}
    )
