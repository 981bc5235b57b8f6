"""What the models share: array types and checks, scaling and lagged windows."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from softgauge.models.errors import ModelError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]

Z95 = 1.959963984540054
"""Half the width of a normal 95% interval, in standard deviations."""

_FARTHEST = 1e6
"""Standardized values are clipped here, so that no reading overflows a square."""


def require(holds: object, what: str) -> None:
    """Parameters may come from anywhere, so each part checks its own as it is built."""
    if not holds:
        raise ModelError(f"the model is damaged: {what}")


@dataclass(frozen=True)
class Scaling:
    """z = (x − centre) / scale, for each column."""

    centre: Floats
    scale: Floats

    def __post_init__(self) -> None:
        require(
            self.centre.ndim == 1 and self.centre.shape == self.scale.shape, "scaling has the wrong shape"
        )
        require((self.scale > 0).all(), "a scale is not positive")

    @staticmethod
    def of(values: Floats) -> "Scaling":
        """Every column needs a value; a constant one gets the scale 1."""
        scale = np.nanstd(values, axis=0)
        varies = np.nanmax(values, axis=0) > np.nanmin(values, axis=0)
        return Scaling(np.nanmean(values, axis=0), np.where(varies & (scale > 0), scale, 1.0))

    def apply(self, values: Floats) -> Floats:
        reach, scaled = _FARTHEST * self.scale, values - self.centre
        np.minimum(np.maximum(scaled, -reach, out=scaled), reach, out=scaled)
        scaled /= self.scale
        return scaled


def inverse(matrices: Floats) -> Floats:
    return np.asarray(np.linalg.inv(matrices), np.float64)


def windows(series: Floats, length: int) -> Floats:
    """A view (n − length + 1, length, m) of `series` (n, m), where [i, lag] is row i + length − 1 − lag."""
    if len(series) == length:
        return series[None, ::-1]
    return sliding_window_view(series, length, axis=0).transpose(0, 2, 1)[:, ::-1]


def padded_windows(series: Floats, length: int) -> Floats:
    """A window for every row; what lies before the first is missing."""
    return windows(np.vstack([np.full((length - 1, series.shape[1]), np.nan), series]), length)


def spread_out(rows: Indices, most: int) -> Indices:
    """At most `most` of `rows`, evenly spaced."""
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).astype(np.intp)]
