"""Units, their settings, and recomputing."""

from typing import Annotated

from fastapi import APIRouter, Path, Response
from pydantic import Field

from service.bodies import Json
from service.cache import outwait_caches
from service.context import CallOf, Wait
from service.paging import DEFAULT_PAGE_ROWS, Limit, Period
from service.views import unit_view
from softgauge.specs import Name, Table
from softgauge.store import batches, runs, set_aside
from softgauge.store.units import UnitSettings, find_unit, list_units, save_settings

router = APIRouter(prefix="/v1/units", tags=["units"])


class Recompute(Table):
    start: str | None = Field(default=None, alias="from", description="By default, all that is stored.")
    end: str | None = Field(default=None, alias="to", description="Runs that start after it are left alone.")


@router.get("")
def list_all_units(call: CallOf) -> Response:
    """Each with its live sensors and open batches."""
    with call.database.read() as connection:
        visible = [unit for unit in list_units(connection) if call.caller.unit in (None, unit.name)]
        return Json({"units": [unit_view(connection, unit) for unit in visible]})


@router.get("/{unit}")
def get_unit(call: CallOf, unit: Name) -> Response:
    """As in the list, with the tags that it has or that its models wait for."""
    with call.database.read() as connection:
        found = find_unit(connection, unit)
        return Json({**unit_view(connection, found), "tags": runs.known_tags(connection, found)})


@router.get("/{unit}/settings")
def get_settings(call: CallOf, unit: Name) -> UnitSettings:
    with call.database.read() as connection:
        return find_unit(connection, unit).settings


@router.put("/{unit}/settings")
def replace_settings(call: CallOf, unit: Name, settings: UnitSettings, wait: Wait = False) -> UnitSettings:
    """Replace all settings. They apply to rows from now on; a recompute applies them to the past."""
    with call.changing(unit, create=True, wait=wait) as change:
        if settings.batches:
            runs.check_choice(change.connection, settings.batches, "batch", settings.batches.initial)
        save_settings(change.connection, change.unit, settings)
        change.audit("change settings", unit, settings.model_dump(mode="json", exclude_defaults=True))
        if settings.batches != change.unit.settings.batches:
            batches.change_batch_rule(change.connection, change.unit, find_unit(change.connection, unit))
    outwait_caches()
    return settings


@router.post("/{unit}/recompute", status_code=202)
def recompute(call: CallOf, unit: Name, body: Recompute | None = None, wait: Wait = False) -> Response:
    """Compute estimates again from what is stored, such as data that came later than `rewind`."""
    body = body or Recompute()
    with call.changing(unit, wait=wait) as change:
        after, until = Period(body.start, body.end).span(change.unit)
        rewound = runs.recompute(change.connection, change.unit, after + 1, until)
        change.audit("recompute", unit, body.model_dump(by_alias=True))
    return Json(
        {"runs": [{"kind": run.kind, "name": run.name, "version": run.version} for run in rewound]}, 202
    )


@router.get("/{unit}/set-aside")
def list_set_aside(call: CallOf, unit: Name, limit: Limit = None) -> Response:
    """Stream entries that could not be processed, and why."""
    with call.database.read() as connection:
        found = find_unit(connection, unit)
        return Json({"entries": set_aside.list_entries(connection, found, limit or DEFAULT_PAGE_ROWS)})


@router.get(
    "/{unit}/set-aside/{entry}",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def read_set_aside(call: CallOf, unit: Name, entry: Annotated[int, Path(ge=1, lt=2**31)]) -> Response:
    """The entry's bytes, as they were in the stream."""
    with call.database.read() as connection:
        payload = set_aside.read_payload(connection, find_unit(connection, unit), entry)
    return Response(payload, media_type="application/octet-stream")
