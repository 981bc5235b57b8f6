"""Training a `ppcr` spec on measurements."""

from collections.abc import Sequence

import numpy as np

from softgauge.errors import InputError, suggestion
from softgauge.estimates import Z95
from softgauge.kinds import Progress, Trained, Validation
from softgauge.kinds.ppcr.bounds import plausible_labs
from softgauge.kinds.ppcr.model import to_parameters
from softgauge.kinds.ppcr.spec import PPCRSpec
from softgauge.kinds.ppcr.summary import summarize
from softgauge.limits import MAX_GAP_ROWS
from softgauge.measurements import Floats, Measurements, merge
from softgauge.models.ppcr.training import fit_sensor
from softgauge.runtime.grid_learning import learn_grid
from softgauge.times import Times, format_duration

_MOST_CELLS = 100_000_000


def train(spec: PPCRSpec, data: Sequence[Measurements], progress: Progress) -> Trained:
    measurements = merge(data)
    _check_data(spec, measurements)
    grid = learn_grid(measurements, spec.inputs, spec.period, rules=spec.rules())
    rows = grid.rows(measurements)
    labs = _labs_by_row(spec, measurements, rows.time)
    fit = fit_sensor(rows.value, labs, [*spec.inputs, *spec.outputs], spec.settings(), progress)
    validation = {
        tag: Validation(
            rows.time[held.rows],
            held.measured,
            held.estimate,
            held.estimate - Z95 * held.sd,
            held.estimate + Z95 * held.sd,
        )
        for tag, held in zip(spec.outputs, fit.held_out, strict=True)
    }
    unused = {tag: measurements[tag].usable().value for c, tag in enumerate(spec.inputs) if c not in fit.used}
    constants = {
        tag: float(np.median(seen)) for tag, seen in unused.items() if len(seen) and _is_constant(seen)
    }
    grid = grid.in_order([spec.inputs[column] for column in fit.used])
    return Trained(
        to_parameters(grid, fit.sensor, constants), summarize(spec, grid, rows, labs, fit), validation
    )


def _is_constant(values: Floats) -> bool:
    """A few other values, as in a shutdown that training left out, do not count."""
    return bool(np.isclose(values, np.median(values), rtol=1e-9, atol=0).mean() > 0.5)


def _check_data(spec: PPCRSpec, measurements: Measurements) -> None:
    if not measurements:
        raise InputError("a ppcr model is learned from data; give one or more files after the spec")
    unclaimed = set(measurements) - {*spec.inputs, *spec.outputs}
    for key in ("inputs", "outputs"):
        for tag in getattr(spec, key):
            if tag not in measurements:
                raise InputError(f"{key}: the data has no tag {tag!r}{suggestion(tag, unclaimed)}", key)
    rows = max(
        np.minimum(np.diff(measurements[tag].time) / spec.period, MAX_GAP_ROWS).sum() for tag in spec.inputs
    )
    if rows * len(spec.inputs) > _MOST_CELLS:
        raise InputError(
            f"period: at {format_duration(spec.period)} the data makes {rows:,.0f} rows, and training "
            f"takes at most {_MOST_CELLS:,} rows × inputs; use a longer period",
            "period",
        )


def _labs_by_row(spec: PPCRSpec, measurements: Measurements, time: Times) -> Floats:
    """(n, r): the mean of the results sampled from each row's time up to the next, or NaN."""
    labs = np.full((len(time), len(spec.outputs)), np.nan)
    for column, tag in enumerate(spec.outputs if len(time) else ()):
        results = plausible_labs(measurements[tag], tag, [spec.tags])
        row = time.searchsorted(results.time, side="right") - 1
        within = (row >= 0) & (results.time - time[row] < spec.period)
        counts = np.bincount(row[within], minlength=len(time))
        sums = np.bincount(row[within], results.value[within], len(time))
        np.divide(sums, counts, out=labs[:, column], where=counts > 0)
    return labs
