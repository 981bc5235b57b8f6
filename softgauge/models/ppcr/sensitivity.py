"""How much each lagged input matters, measured by taking it away from the trained model."""

from dataclasses import replace

import numpy as np

from softgauge.models.arrays import Floats, Indices, spread_out
from softgauge.models.ppcr.lags import Lagged, LagHistory
from softgauge.models.ppcr.monitor import Monitor
from softgauge.models.ppcr.regression import Regression

_STRETCHES, _ROWS_IN_STRETCH = 16, 64
_LEAST = 1e-3


def measure_sensitivity(
    inputs: Floats, rows: Indices, monitor: Monitor, regression: Regression, max_delay: int
) -> Floats:
    """(max_delay + 1, m, r): the outputs' added variance for each unit of variance in a filled-in cell.

    Each tag in turn fails for good, in stretches of the standardized `inputs` that end at some of `rows`.
    The change in the estimates is then shared among its lags.
    """
    length = max_delay + _ROWS_IN_STRETCH
    ends = spread_out(rows, _STRETCHES)[:, None] + 1
    at = (ends - length + np.arange(length)).ravel()
    sample = np.where(at[:, None] >= 0, inputs[np.maximum(at, 0)], np.nan)
    whole = np.flatnonzero((np.arange(len(at)) % length >= max_delay) & ~np.isnan(sample).all(axis=1))
    whole = spread_out(whole, 40 if regression.local else 400)

    def lagged(series: Floats) -> Lagged:
        history = LagHistory(monitor, max_delay)
        parts = []
        for start in range(0, len(series), length):
            part = history.advance(series[start : start + length])
            chosen = whole[(whole >= start) & (whole < start + length)] - start
            parts.append((part.raw[chosen], part.value[chosen], part.variance[chosen]))
        raw, value, variance = map(np.concatenate, zip(*parts, strict=True))
        return replace(part, raw=raw, value=value, variance=variance)

    intact = lagged(sample)
    estimates = regression.predict(intact)[0]
    sensitivity = _lag_profile(intact, regression)
    for tag in range(inputs.shape[1]):
        failed = lagged(np.where(np.arange(inputs.shape[1]) == tag, np.nan, sample))
        change = ((regression.predict(failed)[0] - estimates) ** 2).mean(axis=0)
        doubt = (failed.variance - intact.variance)[:, :, tag].mean(axis=0) @ sensitivity[:, tag]
        sensitivity[:, tag] *= np.maximum(change / np.maximum(doubt, 1e-6), _LEAST)
    return sensitivity


def _lag_profile(sample: Lagged, regression: Regression) -> Floats:
    """(max_delay + 1, m, r), summing to 1 over the lags: the mean square slope at each."""
    delays, bins = regression.lags
    _, lags, tags = sample.value.shape
    profile = np.zeros((lags, tags, len(regression.share)))
    profile[delays, np.arange(tags)] = regression.share + 1e-9
    features = sample.features(bins)[:: max(1, len(sample.value) // 100)]
    widths = np.diff(bins, append=lags)
    for output, expansion in enumerate(regression.expansions):
        before = expansion.predict(features)
        steps = 0.01 * np.eye(features.shape[1])
        energy = np.array([((expansion.predict(features + step) - before) ** 2).mean() for step in steps])
        by_lag = (energy.reshape(len(bins), tags) / widths[:, None]).repeat(widths, axis=0)
        profile[:, :, output] += (1 - regression.share[output]) * by_lag / (by_lag.sum(axis=0) + 1e-300)
    profile += 0.05 / lags
    return np.asarray(profile / profile.sum(axis=0))
