"""Whether a tag has settled, and at what value."""

import numpy as np

from softgauge.models.arrays import Floats

_LEAST_SAMPLES = 9
"""Fewer say too little of their noise for it to excuse a difference."""
_SIGNIFICANT = 4.0
"""In sd of the difference between two thirds' means."""
_SPIKE = 6.0
"""In noise sd, from the median of five neighbours."""


def steady_value(values: Floats, tolerance: float) -> float | None:
    """The mean of `values` (n,) without their spikes; None if they are still on the move.

    They are steady if the means of their three thirds agree, to `tolerance` or to what their noise explains.
    The noise is taken from second differences, which a trend does not inflate.
    """
    if len(values) < 3:
        return float(values.mean()) if np.ptp(values) <= tolerance else None
    noise = 1.4826 * float(np.median(np.abs(np.diff(values, 2)))) / np.sqrt(6)
    padded = np.pad(values, 2, mode="reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1)
    cleaned = np.where(np.abs(values - usual) > max(_SPIKE * noise, tolerance), usual, values)
    apart = np.ptp([third.mean() for third in np.array_split(cleaned, 3)])
    explained = _SIGNIFICANT * noise * np.sqrt(6 / len(values)) if len(values) >= _LEAST_SAMPLES else 0.0
    return float(cleaned.mean()) if apart <= max(tolerance, explained) else None
