"""Campaigns: ask an optimizer for the next move on a unit, and tell it what happened."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool
from pydantic import AfterValidator, Field
from sqlalchemy import Connection

from service.advice import compute_advice
from service.bodies import Json
from service.context import Call, CallOf
from service.paging import read_time
from softgauge.errors import ConflictError, InputError, UnavailableError, suggestion
from softgauge.kinds.optimizer.model import Optimizer
from softgauge.kinds.optimizer.spec import Number
from softgauge.specs import Name, Table, Tag, check_tag
from softgauge.store import audit, campaigns, registry
from softgauge.store.campaigns import Campaign, CampaignSettings, Move, Source
from softgauge.store.outcomes import average_outcome
from softgauge.store.units import Unit, ensure_unit, find_unit
from softgauge.times import format_time, now

router = APIRouter(prefix="/v1/units/{unit}/campaigns", tags=["campaigns"])

_PATIENCE_SECONDS = 20
"""How long an average waits for the worker to commit the unit's newest data."""


class Remark(Table):
    number: int | None = Field(
        default=None, description="The number that this move is to get. With it, a retry cannot count twice."
    )
    note: Annotated[str, AfterValidator(lambda note: note and check_tag(note))] = ""


class Outcome(Remark):
    values: dict[Tag, Number | None] | None = Field(
        default=None,
        description="Readings by the model's names. With no input among them, the advised point is meant. "
        "Without `values`, all are averaged from the unit's tags.",
    )
    time: str | None = Field(
        default=None, description="By default now, or the unit's newest data if averaged."
    )


@dataclass(frozen=True, slots=True)
class _Found:
    unit: Unit
    campaign: Campaign
    moves: list[Move]

    @staticmethod
    def of(connection: Connection, unit: str, name: str) -> "_Found":
        stored = find_unit(connection, unit)
        campaign = campaigns.find_campaign(connection, stored, name)
        return _Found(stored, campaign, campaigns.read_moves(connection, campaign))

    def optimizer(self, connection: Connection) -> Optimizer:
        optimizer: Optimizer = registry.load(
            connection, self.campaign.model_version_id, self.campaign.digest
        ).model
        return optimizer


@contextmanager
def _changing(call: Call, unit: str, name: str) -> Iterator[tuple[Connection, _Found]]:
    with call.database.write() as connection:
        campaigns.lock_campaigns(connection, find_unit(connection, unit))
        yield connection, _Found.of(connection, unit, name)


def _summary(campaign: Campaign) -> dict[str, Any]:
    return {
        "name": campaign.name,
        **campaign.settings.model_dump(mode="json"),
        "start": format_time(campaign.created_at),
        "end": None if campaign.ended_at is None else format_time(campaign.ended_at),
        "advice": campaign.advice,
    }


def _show(call: Call, unit: str, name: str, status: int = 200) -> Response:
    with call.database.read() as connection:
        found = _Found.of(connection, unit, name)
        spec = found.optimizer(connection).spec
    moves = []
    for move in found.moves:
        view = asdict(move) | {"time": format_time(move.time)}
        view["values"] = values = view.pop("readings")
        measured = move.source != "declined" and values.keys() >= set(spec.objective.names)
        moves.append(view | {"objective": float(spec.objective.evaluate(values)) if measured else None})
    problem = spec.model_dump(include={"method", "maximize", "minimize", "inputs", "limits"})
    return Json(_summary(found.campaign) | problem | {"moves": moves}, status)


@router.get("")
def list_campaigns(call: CallOf, unit: Name) -> Response:
    """Ended campaigns too, the newest first."""
    with call.database.read() as connection:
        found = campaigns.list_campaigns(connection, find_unit(connection, unit))
    return Json({"campaigns": [_summary(campaign) for campaign in found]})


@router.put("/{campaign}")
def put_campaign(call: CallOf, unit: Name, campaign: Name, body: CampaignSettings) -> Response:
    """Start a campaign. On one that exists, change the model or the settings and keep the moves."""
    with call.database.read() as connection:
        version = registry.find_version(connection, body.model, body.version)
        if version.kind != "optimizer":
            raise InputError(f"model: {body.model!r} is of kind {version.kind}, not an optimizer", "model")
        spec = registry.load(connection, version.id, version.digest).model.spec
    _check_names(list(body.tags), spec.tags, "tags")
    with call.database.write() as connection:
        stored = ensure_unit(connection, unit)
        campaigns.lock_campaigns(connection, stored)
        if campaigns.put_campaign(connection, stored, campaign, body, version.id):
            moves = _Found.of(connection, unit, campaign).moves
            if any(spec.inputs.keys() - move.readings.keys() for move in moves):
                raise ConflictError(
                    "model: it has inputs that this campaign's moves lack; start another", "model"
                )
            audit.record(
                connection, call.caller.name, "put campaign", unit, campaign, body.model_dump(mode="json")
            )
    return _show(call, unit, campaign)


@router.get("/{campaign}")
def get_campaign(call: CallOf, unit: Name, campaign: Name) -> Response:
    """Its problem, its moves in order, and its advice, which is null until asked for after each move."""
    return _show(call, unit, campaign)


@router.post("/{campaign}/advice")
async def ask_for_advice(call: CallOf, unit: Name, campaign: Name) -> Response:
    """The next move. Asking again gives the same answer until a move is reported or declined."""

    def read() -> tuple[_Found, Optimizer, bytes]:
        with call.database.read() as connection:
            found = _Found.of(connection, unit, campaign)
            campaigns.require_open(found.campaign)
            document = registry.read_document(connection, found.campaign.model_version_id)
            return found, found.optimizer(connection), document

    def save(advice: dict[str, Any]) -> bool:
        with call.database.write() as connection:
            return campaigns.save_advice(connection, found.campaign, advice)

    found, optimizer, document = await run_in_threadpool(read)
    if found.campaign.advice:
        return Json(found.campaign.advice)
    made = [move for move in found.moves if move.source != "declined"]
    if not made:
        raise ConflictError("the campaign has no moves; first report the current point to .../moves", "moves")
    tags, size = optimizer.spec.tags, len(optimizer.spec.inputs)
    moves = [[move.readings.get(tag) for tag in tags] for move in made]
    declined = [[move.readings[tag] for tag in tags[:size]] for move in found.moves[made[-1].number :]]
    advice = await compute_advice(document, moves, declined, [move.number for move in made])
    advice |= {"number": len(found.moves) + 1, "time": format_time(now())}
    if not await run_in_threadpool(save, advice):
        raise ConflictError("the campaign changed while its advice was computed; ask again", "campaign")
    return Json(advice)


@router.post("/{campaign}/moves", status_code=201)
def report_move(call: CallOf, unit: Name, campaign: Name, body: Outcome | None = None) -> Response:
    """Record where the plant is and what it gave, advised or not. 409 if its tags are not yet steady."""
    body = body or Outcome()
    with call.database.read() as connection:
        found = _Found.of(connection, unit, campaign)
        optimizer = found.optimizer(connection)
    campaigns.require_open(found.campaign)
    time = None if body.time is None else read_time(found.unit, body.time, "time")
    if body.values is None:
        time, readings = _average(call, found, optimizer, time)
    else:
        _check_names(list(body.values), optimizer.spec.tags, "values")
        readings = {tag: value for tag, value in body.values.items() if value is not None}
        if found.campaign.advice and not body.values.keys() & optimizer.spec.inputs.keys():
            readings |= found.campaign.advice["next"]
    optimizer.check_point(readings, "values")
    source: Source = "averaged" if body.values is None else "reported"
    return _record(call, found, body, source, now() if time is None else time, readings)


@router.post("/{campaign}/decline", status_code=201)
def decline_move(call: CallOf, unit: Name, campaign: Name, body: Remark | None = None) -> Response:
    """Turn down the advised move. Until a move is reported, each refusal halves the step that is advised."""
    with call.database.read() as connection:
        found = _Found.of(connection, unit, campaign)
    advice = found.campaign.advice
    if not advice or advice["status"] not in ("move", "recover"):
        raise ConflictError("no move is advised at present, so there is none to decline", "campaign")
    return _record(call, found, body or Remark(), "declined", now(), advice["next"])


@router.post("/{campaign}/end")
def end_campaign(call: CallOf, unit: Name, campaign: Name) -> Response:
    """End it. Its moves stay on record, and its metrics go."""
    with _changing(call, unit, campaign) as (connection, found):
        if found.campaign.ended_at is None:
            campaigns.end_campaign(connection, found.campaign)
            audit.record(connection, call.caller.name, "end campaign", unit, campaign)
    return _show(call, unit, campaign)


def _check_names(given: Sequence[str], known: Sequence[str], field: str) -> None:
    for name in given:
        if name not in known:
            raise InputError(f"{field}: the model has no tag {name!r}{suggestion(name, known)}", field)


def _average(
    call: Call, found: _Found, optimizer: Optimizer, until: int | None
) -> tuple[int, dict[str, float]]:
    if not call.catch_up(found.unit.name, _PATIENCE_SECONDS):
        raise UnavailableError("the unit's newest data is not committed yet; try again")
    settings = found.campaign.settings
    with call.database.read() as connection:
        unit = find_unit(connection, found.unit.name)
        if unit.newest is None or (until or unit.newest) > unit.newest:
            raise ConflictError(
                "the unit's data does not reach that far; send it, or report `values`", "values"
            )
        until = unit.newest if until is None else until
        for move in found.moves:
            if move.source == "averaged" and abs(until - move.time) < settings.steady_for:
                raise ConflictError(
                    f"part of this data is already in move {move.number}; wait for more", "time"
                )
        return until, average_outcome(connection, unit, settings, optimizer.spec, until)


def _record(
    call: Call, seen: _Found, body: Remark, source: Source, time: int, readings: dict[str, float]
) -> Response:
    unit, name = seen.unit.name, seen.campaign.name
    with _changing(call, unit, name) as (connection, found):
        number, advice = len(found.moves) + 1, found.campaign.advice
        if body.number not in (None, number):
            raise ConflictError(f"number: the next move is number {number}, not {body.number}", "number")
        if found.campaign.revision != seen.campaign.revision:
            raise ConflictError(
                "the campaign changed during this request; look at it and try again", "campaign"
            )
        advised = advice and {
            key: advice[key] for key in ("status", "next", "expected_gain", "expected_gain_sd")
        }
        move = Move(number, time, source, readings, advised, body.note, call.caller.name)
        campaigns.add_move(connection, found.campaign, move)
        action = "decline move" if source == "declined" else "report move"
        audit.record(connection, call.caller.name, action, unit, name, {"number": number})
    return _show(call, unit, name, 201)
