"""A run's newest row and health, and how far to trust them at this moment."""

import msgspec

from softgauge.estimates import Estimates, Status
from softgauge.runtime.engine import Health
from softgauge.store.runs import Run
from softgauge.times import SECOND, format_time


class Latest(msgspec.Struct):
    time: int
    values: dict[str, list[float]]
    """For each variable: value, sd, lower and upper."""
    status: int
    reasons: tuple[str, ...]
    health: Health
    computed_at: int
    fresh_for: int
    """How long after `computed_at` the next row is overdue."""

    @staticmethod
    def of(estimates: Estimates, health: Health, computed_at: int, fresh_for: int) -> "Latest":
        value, sd, lower, upper = estimates.value, estimates.sd, estimates.lower, estimates.upper
        values = {
            name: [value.item(-1, k), sd.item(-1, k), lower.item(-1, k), upper.item(-1, k)]
            for k, name in enumerate(estimates.variables)
        }
        time, status = estimates.time.item(-1), estimates.status.item(-1)
        return Latest(time, values, status, estimates.reasons[-1], health, computed_at, fresh_for)


_encoder = msgspec.msgpack.Encoder(enc_hook=float)
_decoder = msgspec.msgpack.Decoder(Latest)


def encode_latest(latest: Latest) -> bytes:
    return _encoder.encode(latest)


def latest_of(run: Run) -> Latest | None:
    return _decoder.decode(run.latest) if run.latest else None


def is_stale(latest: Latest, now: int) -> bool:
    return now - latest.computed_at > latest.fresh_for


def present_status(run: Run, latest: Latest | None, now: int) -> tuple[Status, list[str]]:
    """A row's status tells of its own time. Shown as the present value, it must also be recent."""
    status, reasons = (Status(latest.status), list(latest.reasons)) if latest else (Status.BAD, [])
    if run.error:
        return Status.BAD, [f"the model failed: {run.error}", *reasons]
    if latest is None:
        return status, ["no estimate yet"]
    if is_stale(latest, now):
        since = format_time(latest.computed_at // SECOND * SECOND)
        return Status.BAD, [f"stale: no new estimate since {since}", *reasons]
    if run.behind:
        return max(status, Status.UNCERTAIN), ["catching up with newer data", *reasons]
    if now - latest.time > latest.fresh_for:  # As from a historian that is hours behind.
        return max(status, Status.UNCERTAIN), [f"old: this is for {format_time(latest.time)}", *reasons]
    return status, reasons
