"""Keys and the audit trail."""

from typing import Annotated

from fastapi import APIRouter, Query, Response
from pydantic import Field

from service.bodies import Json
from service.cache import outwait_caches
from service.context import CallOf
from service.paging import Limit
from softgauge.specs import Name, Table
from softgauge.store import audit, keys

router = APIRouter(prefix="/v1", tags=["access"])

_EVENTS_PER_PAGE = 200


class NewKey(Table):
    name: Name
    scopes: list[keys.Scope] = Field(min_length=1)
    unit: Name | None = None


@router.get("/me")
async def who_am_i(call: CallOf) -> Response:
    """What the request's key may do."""
    return Json({"name": call.caller.name, "scopes": sorted(call.caller.scopes), "unit": call.caller.unit})


@router.post("/keys", status_code=201)
def create_key(call: CallOf, body: NewKey) -> Response:
    """The key is shown this once. Keys count only while SOFTGAUGE_ADMIN_KEY is set."""
    with call.database.write() as connection:
        key = keys.create_key(connection, body.name, body.scopes, body.unit)
        audit.record(
            connection, call.caller.name, "create key", body.unit, body.name, {"scopes": body.scopes}
        )
    outwait_caches()
    return Json({**body.model_dump(), "key": key}, 201, {"Cache-Control": "no-store"})


@router.get("/keys")
def list_keys(call: CallOf) -> Response:
    with call.database.read() as connection:
        return Json({"keys": keys.list_keys(connection)})


@router.delete("/keys/{name}", status_code=204)
def revoke_key(call: CallOf, name: Name) -> None:
    """From the answer on, every service refuses it."""
    with call.database.write() as connection:
        keys.revoke_key(connection, name)
        audit.record(connection, call.caller.name, "revoke key", None, name)
    outwait_caches()


@router.get("/audit")
def read_audit_trail(
    call: CallOf,
    unit: Name | None = None,
    limit: Limit = None,
    cursor: Annotated[int | None, Query(ge=0, lt=2**31)] = None,
) -> Response:
    """Who registered, deployed, recomputed or ended what, the newest first."""
    limit = limit or _EVENTS_PER_PAGE
    with call.database.read() as connection:
        events = audit.read_events(connection, unit, cursor, limit + 1)
    return Json(
        {"events": events[:limit], "next": str(events[limit - 1]["id"]) if len(events) > limit else None}
    )
