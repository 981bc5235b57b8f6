"""Periods and pages of rows, as the reading routes take and give them."""

import re
from dataclasses import dataclass
from typing import Annotated, Literal

from fastapi import Depends, Query, Response
from sqlalchemy import Connection

from service.bodies import Json
from softgauge.errors import InputError
from softgauge.estimates import Estimates
from softgauge.formats.estimates import join_json_rows, to_csv, to_json_rows
from softgauge.limits import MAX_PAGE_ROWS
from softgauge.store.results import read_estimates
from softgauge.store.runs import Run
from softgauge.store.units import Unit
from softgauge.times import EARLIEST, LATEST

DEFAULT_PAGE_ROWS = 10_000
CSV_RESPONSE: dict[int | str, dict[str, object]] = {200: {"content": {"text/csv": {}}}}

Limit = Annotated[int | None, Query(ge=1, le=MAX_PAGE_ROWS)]

# An offset's plus sign that was not escaped arrives as a space.
_UNESCAPED_OFFSET = re.compile(r"(?<=:\d\d)((?:\.\d+)?) (\d\d:?\d\d)$")


def read_time(unit: Unit, text: str, field: str) -> int:
    """A time without a zone is in the unit's."""
    try:
        return unit.settings.parse_time(_UNESCAPED_OFFSET.sub(r"\1+\2", text))
    except InputError as error:
        raise InputError(f"{field}: {error}", field) from None


@dataclass(frozen=True, slots=True)
class Period:
    start: str | None
    end: str | None

    def span(self, unit: Unit, cursor: int | None = None) -> tuple[int, int]:
        """As (after, until]."""
        after = EARLIEST if self.start is None else read_time(unit, self.start, "from") - 1
        until = LATEST if self.end is None else read_time(unit, self.end, "to")
        if until <= after:
            raise InputError("to: is before from", "to")
        return after if cursor is None else max(after, cursor), until


async def _period(
    start: Annotated[str | None, Query(alias="from", description="ISO 8601, inclusive.")] = None,
    end: Annotated[str | None, Query(alias="to", description="ISO 8601, inclusive.")] = None,
) -> Period:
    return Period(start, end)


PeriodOf = Annotated[Period, Depends(_period)]
Cursor = Annotated[int | None, Query(ge=EARLIEST, le=LATEST, description="The `next` of the page before.")]


@dataclass(frozen=True, slots=True)
class EstimatesQuery:
    period: PeriodOf
    limit: Limit = None
    cursor: Cursor = None
    format: Literal["json", "csv"] = "json"
    version: Annotated[Literal["current", "published"], Query(alias="as")] = "current"

    def answer(self, connection: Connection, unit: Unit, runs: list[Run]) -> Response:
        limit = self.limit or (MAX_PAGE_ROWS if self.format == "csv" else DEFAULT_PAGE_ROWS)
        after, until = self.period.span(unit, self.cursor)
        page = read_estimates(connection, runs, after, until, limit, self.version == "published")
        following = None
        if sum(len(estimates) for _, estimates in page) == limit:
            last = int(page[-1][1].time[-1])
            following = str(last) if read_estimates(connection, runs, last, until, 1) else None
        if self.format == "json":
            rows = join_json_rows(
                to_json_rows(part, {"model": run.model, "version": run.version}) for run, part in page
            )
            return Json({"estimates": rows, "next": following})
        signature = runs[-1].load(connection).estimator().signature
        parts = [estimates for _, estimates in page] or [
            Estimates.empty(signature.variables, signature.diagnostics)
        ]
        return Response(
            to_csv(parts), headers={"X-Next-Cursor": following} if following else None, media_type="text/csv"
        )


EstimatesQueryOf = Annotated[EstimatesQuery, Depends()]
