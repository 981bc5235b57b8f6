"""Results back to the plant: a unit's new and revised estimates, by polling or as server-sent events."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import astuple
from typing import Annotated, Literal

import msgspec
from fastapi import APIRouter, Header, Query, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from service.bodies import Json
from service.context import Call, CallOf
from service.paging import DEFAULT_PAGE_ROWS, Limit
from softgauge.errors import InputError, UnavailableError
from softgauge.formats.estimates import join_json_rows, to_json_rows, to_lines
from softgauge.specs import Name
from softgauge.store.results import FeedCursor, Page, read_feed
from softgauge.store.units import find_unit
from softgauge.times import LATEST

router = APIRouter(prefix="/v1/units/{unit}/estimates", tags=["results"])

_POLL_SECONDS = 0.25
_KEEP_ALIVE_SECONDS = 15
# A client then reconnects by itself, which checks its key again.
_STREAM_SECONDS = 300
_ROWS_PER_EVENT = 1000

CursorText = Annotated[
    str | None, Query(max_length=100, description="The `next` of the last answer, or `now`.")
]


def _write_cursor(cursor: FeedCursor) -> str:
    return "_".join(map(str, astuple(cursor))) if cursor.upto else str(cursor.since)


def _read(call: Call, unit: str, text: str | None, limit: int) -> tuple[Page, FeedCursor]:
    with call.database.read() as connection:
        found = find_unit(connection, unit)
        try:
            numbers = [found.revision] if text == "now" else [int(part) for part in (text or "0").split("_")]
            cursor = FeedCursor(*numbers)
            is_ours = (
                min(cursor.since, cursor.upto) >= 0
                and 0 <= cursor.run_id < 2**31
                and abs(cursor.after) <= LATEST
            )
        except (ValueError, TypeError):
            is_ours = False
        if not is_ours:
            raise InputError("cursor: pass back the `next` of the last answer, or leave it out", "cursor")
        if max(cursor.since, cursor.upto) > found.revision:
            raise InputError(
                "cursor: it is ahead of this database, as after a restore; start without one", "cursor"
            )
        return read_feed(connection, found, cursor, limit)


def _rows(page: Page) -> msgspec.Raw:
    return join_json_rows(
        to_json_rows(estimates, {run.kind: run.name, "model": run.model, "version": run.version})
        for run, estimates in page
    )


@router.get("", responses={200: {"content": {"text/plain": {}}}})
def poll_estimates(
    call: CallOf,
    unit: Name,
    cursor: CursorText = None,
    limit: Limit = None,
    format: Literal["json", "line"] = "json",
) -> Response:
    """Rows of all sensors and batches that are new or revised since `cursor`. Keep `next`, and ask again."""
    page, following = _read(call, unit, cursor, limit or DEFAULT_PAGE_ROWS)
    if format == "json":
        return Json(
            {"estimates": _rows(page), "next": _write_cursor(following), "more": bool(following.upto)}
        )
    lines = [
        line for run, part in page for line in to_lines(part, {"unit": unit, run.kind: run.name}, run.version)
    ]
    headers = {"X-Next-Cursor": _write_cursor(following)}
    return Response("".join(f"{line}\n" for line in lines), headers=headers, media_type="text/plain")


@router.get(
    "/stream", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}}
)
async def stream_estimates(
    call: CallOf,
    unit: Name,
    cursor: CursorText = "now",
    last_event_id: Annotated[str | None, Header(max_length=100)] = None,
) -> Response:
    """The same rows as `estimates` events. An event's id is a cursor, so a reconnection misses nothing."""
    first = await run_in_threadpool(_read, call, unit, last_event_id or cursor, _ROWS_PER_EVENT)

    async def events() -> AsyncIterator[bytes]:
        page, following = first
        started, spoke = time.monotonic(), float("-inf")
        while time.monotonic() - started < _STREAM_SECONDS and not call.context.stopping:
            position = _write_cursor(following)
            if page or time.monotonic() - spoke > _KEEP_ALIVE_SECONDS:
                data = (
                    b"event: estimates\ndata: %b\n" % msgspec.json.encode({"estimates": _rows(page)})
                    if page
                    else b""
                )
                yield b"id: %b\n%b\n" % (position.encode(), data)
                spoke = time.monotonic()
            if not following.upto:
                await asyncio.sleep(_POLL_SECONDS)
            try:
                page, following = await run_in_threadpool(_read, call, unit, position, _ROWS_PER_EVENT)
            except UnavailableError:
                return

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(), headers=headers, media_type="text/event-stream")
