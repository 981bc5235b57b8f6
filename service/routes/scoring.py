"""Evidence for a change of version: a shadow against the live sensor, and backtests. Nothing is stored."""

from typing import Any, Literal

import numpy as np
from fastapi import APIRouter, Response
from pydantic import Field
from sqlalchemy import Connection

from service.bodies import Json
from service.context import CallOf
from service.paging import CSV_RESPONSE, Period, PeriodOf
from service.published import lab_tags, published_pairs
from service.turns import Interruptible, a_turn
from service.views import optional_time
from softgauge.errors import InputError, NotFoundError, TooLargeError
from softgauge.estimates import STATUS_NAMES
from softgauge.formats.estimates import to_csv
from softgauge.kinds import Validation
from softgauge.limits import MAX_GAP_ROWS, MAX_PAGE_ROWS, MAX_SAMPLES
from softgauge.measurements import NO_SAMPLES, Series
from softgauge.runtime.engine import RunOptions, Signature
from softgauge.scoring.absences import find_absences
from softgauge.scoring.comparison import compare, overall
from softgauge.scoring.pairs import valid_labs
from softgauge.scoring.scores import baselines
from softgauge.scoring.trial import Trial, run_trial
from softgauge.specs import Duration, Name, Tag
from softgauge.store import history, registry
from softgauge.store.batches import find_batch
from softgauge.store.runs import Run, check_choice
from softgauge.store.sensors import find_sensor
from softgauge.store.units import ModelChoice, Unit, find_unit
from softgauge.times import EARLIEST, format_duration, format_time, format_times

router = APIRouter(prefix="/v1/units/{unit}", tags=["scoring"])

_NEWEST_LABS = 2_000


def _points(labs: Validation, **models: Validation) -> list[dict[str, Any]]:
    columns = {"time": format_times(labs.time), "lab": labs.measured.tolist()}
    columns |= {role: pairs.estimate.tolist() for role, pairs in models.items()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _version(run: Run) -> dict[str, Any]:
    return {"model": run.model, "version": run.version}


@router.get("/sensors/{sensor}/comparison")
def compare_shadow(call: CallOf, unit: Name, sensor: Name, period: PeriodOf) -> Response:
    """The live version and its shadow on the same lab results, by the rows that each first published.

    `verdict` is `shadow_better`, `live_better`, `no_clear_difference` or `too_few_labs`, and
    `summary` says it in words. `outputs` has the scores and the `points` of each lab tag.
    """
    with call.database.read() as connection:
        found = find_unit(connection, unit)
        running = find_sensor(connection, found, sensor)
        live, shadow = running.live, running.shadow
        if live is None or shadow is None:
            raise NotFoundError(f"sensor {sensor!r} has no shadow to compare with", "sensor")
        after, until = period.span(found)
        after = max(after, live.shown_after, shadow.shown_after)
        until = min(until, max(live.position, shadow.position))
        model_file = live.load(connection)
        rules = live.options(model_file.estimator().signature, found.settings).rules
        shared = {
            t: name for t, name in lab_tags(connection, live).items() if t in lab_tags(connection, shadow)
        }
        stored = history.read_measurements(connection, found.id, {tag: tag for tag in shared}, after, until)
        comparisons, outputs = {}, {}
        for tag, name in shared.items():
            labs = valid_labs(model_file, name, stored.get(tag, NO_SAMPLES), rules)[-_NEWEST_LABS:]
            old, new = (published_pairs(connection, [run], tag, labs) for run in (live, shadow))
            comparisons[tag] = each = compare(tag, old, new, "shadow")
            outputs[tag] = {
                **each.verdict.to_json(),
                "labs": each.live["labs"],
                "live": each.live,
                "shadow": each.candidate,
                "baselines": baselines(labs[each.both], labs),
                "points": _points(old, live=old, shadow=new),
            }
    return Json(
        {
            **overall(comparisons, "shadow").to_json(),
            "live": _version(live),
            "shadow": _version(shadow),
            "from": optional_time(after + 1),
            "to": optional_time(until) if until > after else None,
            "outputs": outputs,
        }
    )


class Backtest(ModelChoice):
    start: str | None = Field(default=None, alias="from", description="ISO 8601. A filter starts here.")
    end: str | None = Field(default=None, alias="to", description="By default, the unit's newest data.")
    lab_delay: Duration = Field(default=0, description="How long after its sample time a result is known.")
    sensor: Name | None = Field(default=None, description="Also score what this sensor first published.")
    batch: Name | None = Field(default=None, description="Take the period and initial values from it.")
    initial: dict[Tag, float] = Field(default={}, description="A filter's initial values.")


def _read_within_limits(
    connection: Connection, unit: Unit, signature: Signature, tags: dict[str, str], after: int, until: int
) -> dict[str, Series]:
    ids, data, room = history.tag_ids(connection, unit.id), {}, MAX_SAMPLES
    for name, tag in tags.items():
        if tag in ids:
            data[name] = history.read_samples(connection, ids[tag], after, until, room + 1)
            if (room := room - len(data[name])) < 0:
                raise TooLargeError(f"from: a backtest reads at most {MAX_SAMPLES:,} samples", "from")
    clocks = [data[name].time for name in signature.clock_tags if name in data]
    times = np.unique(np.concatenate([NO_SAMPLES.time, *clocks]))
    if not len(times):
        wanted = ", ".join(tags[name] for name in signature.clock_tags)
        raise InputError(f"from: in this period, unit {unit.name!r} has no samples of {wanted}", "from")
    period = signature.period
    rows = 1 + np.minimum(np.diff(times) / period, MAX_GAP_ROWS).sum() if period else len(times)
    if rows > MAX_PAGE_ROWS:
        hint = f", or {format_duration(MAX_PAGE_ROWS * period)}" if period else ""
        raise TooLargeError(
            f"from: the period makes {rows:,.0f} rows; a backtest takes at most {MAX_PAGE_ROWS:,}{hint}",
            "from",
        )
    return data


def _period_and_initial(
    connection: Connection, unit: Unit, body: Backtest, signature: Signature
) -> tuple[int, int, dict[str, float]]:
    after, until = Period(body.start, body.end).span(unit)
    initial = body.initial
    if body.batch is not None:
        batch = find_batch(connection, unit, body.batch)
        after, until = max(after, batch.read_after), min(until, batch.until)
        initial = batch.initial | initial if signature.runs_as == "batch" else initial
    until = min(until, EARLIEST if unit.newest is None else unit.newest)
    if signature.runs_as == "batch":
        if after == EARLIEST:
            raise InputError("from: a filter needs the time at which its batch starts, or a `batch`", "from")
        if body.sensor is not None:
            raise InputError("sensor: a filter cannot be compared with a sensor", "sensor")
        if unit.pruned_until is not None and after < unit.pruned_until:
            raise InputError(f"from: data up to {format_time(unit.pruned_until)} is no longer kept", "from")
    elif after == EARLIEST:
        after = max(EARLIEST, until - MAX_PAGE_ROWS * (signature.period or 0))
    return after, until, initial


def _trial_view(
    trial: Trial, tags: dict[str, str], published: dict[str, Validation] | None
) -> dict[str, Any]:
    estimates, comparisons, outputs = trial.estimates, {}, {}
    for name, pairs in trial.pairs.items():
        tag, models = tags[name], {"backtest": pairs}
        outputs[tag] = dict(trial.scores[name])
        if published is not None:
            models["live"] = published[name]
            comparisons[tag] = each = compare(tag, published[name], pairs, "backtest")
            outputs[tag] |= {"comparison": {"live": each.live, "backtest": each.candidate}}
        outputs[tag]["points"] = _points(pairs, **models)[-_NEWEST_LABS:]
    alarms = estimates.diagnostics.get("alarm")
    return {
        **trial.verdict.to_json(),
        "comparison": None if published is None else overall(comparisons, "backtest").to_json(),
        "from": format_time(estimates.time[0]) if len(estimates) else None,
        "to": format_time(estimates.time[-1]) if len(estimates) else None,
        "rows": len(estimates),
        "status": {name: int((estimates.status == code).sum()) for code, name in enumerate(STATUS_NAMES)},
        "alarms": None if alarms is None else int((alarms == 1).sum()),
        "outputs": outputs,
    }


@router.post("/backtest", responses=CSV_RESPONSE)
def backtest(call: CallOf, unit: Name, body: Backtest, format: Literal["json", "csv"] = "json") -> Response:
    """Run a version over the unit's stored history, as `softgauge replay` would, and score it on the labs.

    `verdict` is `worth_deploying`, `doubtful`, `not_worth_deploying` or `too_few_labs`, and `summary`
    says it in words. With `sensor`, `comparison` has a verdict against that. `format=csv` gives the rows.
    """
    with a_turn("from") as check_time:
        with call.database.read() as connection:
            found = find_unit(connection, unit)
            version = registry.find_version(connection, body.model, body.version)
            model_file = registry.load(connection, version.id, version.digest)
            signature = model_file.estimator().signature
            after, until, initial = _period_and_initial(connection, found, body, signature)
            check_choice(connection, body, signature.runs_as, initial)
            runs = None if body.sensor is None else find_sensor(connection, found, body.sensor).runs
            tags = {name: body.tags.get(name, name) for name in (*signature.tags, *signature.variables)}
            data = _read_within_limits(connection, found, signature, tags, after, until)
            absences = find_absences(
                model_file, data, body.tags, initial, history.tag_ids(connection, found.id)
            )
        rules = {
            name: found.settings.tags[tags[name]]
            for name in signature.tags
            if tags[name] in found.settings.tags
        }
        options = RunOptions(after + 1 if signature.runs_as == "batch" else None, initial, rules)
        model = Interruptible(model_file.estimator(), check_time)
        trial = run_trial(model_file, data, options, body.lab_delay, model)
    if format == "csv":
        return Response(to_csv([trial.estimates]), media_type="text/csv")
    published = None
    if runs is not None:
        with call.database.read() as connection:
            published = {
                name: published_pairs(connection, runs, tags[name], Series.of(pairs.time, pairs.measured))
                for name, pairs in trial.pairs.items()
            }
    answer = {"model": body.model, "version": body.version, **_trial_view(trial, tags, published)}
    return Json(answer | {"warnings": absences.warnings, "notes": absences.notes})
