"""Rows of inputs become screened windows of lags, block by block, with a history of fixed size."""

from dataclasses import dataclass

import numpy as np

from softgauge.models.arrays import Floats, Indices, windows
from softgauge.models.ppcr.monitor import Monitor, Screened

_CELLS_AT_ONCE = 200_000
_MOST_FEATURES = 320
_GROSS = 10


@dataclass(frozen=True, slots=True)
class Lagged:
    """(n, max_delay + 1, m), newest first: `raw` has NaN where nothing was measured; in `value` those cells
    and the outliers are filled in, with the `variance` of each."""

    raw: Floats
    value: Floats
    variance: Floats
    screened: Screened

    def __getitem__(self, rows: Indices) -> "Lagged":
        s = self.screened
        screened = Screened(s.value[rows], s.variance[rows], s.outlier[rows], s.departure[rows])
        return Lagged(self.raw[rows], self.value[rows], self.variance[rows], screened)

    def aligned(self, delays: Indices, screens_cells: bool) -> Floats:
        """(n, m): each input at its delay, with NaN for what is missing or an outlier.

        Without `screens_cells`, only the outliers that no noise model could absorb are taken out.
        """
        if self.raw.shape[1] == 1:
            raw, variance = self.raw[:, 0], self.variance[:, 0]
        else:
            at = slice(None), delays, np.arange(len(delays))
            raw, variance = self.raw[at], self.variance[at]
        if not np.count_nonzero(variance):
            return raw
        return np.where((variance > 0) & (screens_cells | (np.abs(raw) > _GROSS)), np.nan, raw)

    def features(self, bins: Indices) -> Floats:
        """(n, bins·m): the mean of each bin of lags; `bins` holds their first lags."""
        rows, lags, tags = self.value.shape
        if len(bins) == lags:
            return self.value.reshape(rows, lags * tags)
        widths = np.diff(bins, append=lags)[:, None]
        return (np.add.reduceat(self.value, bins, axis=1) / widths).reshape(rows, len(bins) * tags)


def lag_bins(max_delay: int, tags: int) -> Indices:
    """Every lag if there is room; otherwise bins that widen with age."""
    count = min(max_delay + 1, max(2, _MOST_FEATURES // tags), 32)
    share = np.arange(count) / count
    return (np.arange(count) + (max_delay + 1 - count) * share**2).astype(np.intp)


def rows_at_once(monitor: Monitor, max_delay: int) -> int:
    tags = monitor.mean.size // monitor.window
    return max(16, min(4096, _CELLS_AT_ONCE // (tags * (max_delay + 1))))


class LagHistory:
    """`past` (3, max_delay, m) holds the last raw rows, the last settled rows, and their variances.

    A cell is settled when it is in the middle of the monitor's window, with neighbours on both sides.
    """

    __slots__ = ("_monitor", "past")

    def __init__(self, monitor: Monitor, max_delay: int, past: Floats | None = None) -> None:
        self._monitor = monitor
        if past is None:
            past = np.empty((3, max_delay, monitor.mean.size // monitor.window))
            past[0], past[1], past[2] = np.nan, 0, 1
        self.past = past

    def advance(self, inputs: Floats) -> Lagged:
        """Take one or more standardized rows (n, m)."""
        monitor, depth = self._monitor, self.past.shape[1]
        if depth == 0:
            screened = monitor.screen(inputs[:, None])
            return Lagged(inputs[:, None], screened.value, screened.variance, screened)
        series = np.empty((3, depth + len(inputs), inputs.shape[1]))
        series[:, :depth], series[0, depth:] = self.past, inputs
        raw = windows(series[0], depth + 1)
        screened = monitor.screen(raw[:, : monitor.window])
        middle = monitor.window // 2
        series[1, depth:], series[2, depth:] = screened.value[:, middle], screened.variance[:, middle]
        self.past = series[:, -depth:].copy()
        value, variance = (
            np.concatenate([fresh[:, :middle], windows(settled, depth + 1)[:, : depth + 1 - middle]], axis=1)
            for fresh, settled in ((screened.value, series[1]), (screened.variance, series[2]))
        )
        return Lagged(raw, value, variance, screened)
