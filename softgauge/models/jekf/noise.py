"""Noise levels: from what a simulation leaves unexplained, or of the greatest likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from softgauge.models.arrays import Floats

_LOG_RANGE = (-45.0, 25.0)
_UNDERSTATED = 0.7
"""A step in the log of a variance. Above it, a noise is far too low."""
_LASTING = 0.5
"""A lag-1 autocorrelation above this marks errors that last, in place of white noise."""
_PRIOR_SAMPLES = 2
"""The stated variance counts as so many residuals."""


@dataclass(frozen=True, slots=True)
class Misfit:
    """Sums over one tag's residuals e, in units of its stated sd, taken at every `stride`-th sample."""

    count: int
    squares: float
    products: float
    stride: float

    @staticmethod
    def of(residuals: Floats, stride: int) -> "Misfit":
        if len(residuals):
            wild = 10 * max(float(np.median(np.abs(residuals))), 1.0)
            residuals = np.clip(residuals, -wild, wild)
        return Misfit(
            len(residuals), float(residuals @ residuals), float(residuals[1:] @ residuals[:-1]), stride
        )

    @staticmethod
    def pooled(parts: Sequence["Misfit"]) -> "Misfit":
        count, squares, products = (
            sum(getattr(p, name) for p in parts) for name in ("count", "squares", "products")
        )
        return Misfit(
            count, squares, products, sum(part.count * part.stride for part in parts) / max(count, 1)
        )

    @property
    def factor(self) -> float:
        """On the stated variance. It is never below 1, since a fit flatters its own residuals."""
        return max((self.squares + _PRIOR_SAMPLES) / (self.count + _PRIOR_SAMPLES), 1.0)

    @property
    def correlation(self) -> float:
        """Zero unless the errors clearly last."""
        correlation = self.products / self.squares if self.squares else 0.0
        return min(correlation, 0.99) if correlation > _LASTING and correlation**2 * self.count > 16 else 0.0

    @property
    def weight(self) -> float:
        """Of a squared residual. With correlation ρ, it is worth (1 − ρ) / (1 + ρ) of an independent one."""
        return (1 - self.correlation) / (1 + self.correlation) / self.factor

    @property
    def inflation(self) -> float:
        """How many samples at the full rate are worth one independent sample."""
        return 1 + self.stride * 2 * self.correlation / (1 - self.correlation)


class NoiseLevels:
    """`logs` has the log of a factor on each of n process noises, then on each measurement's noise.

    A step is MacKay's, log(found / expected), for `sums` as in `Hindsight.noise`; `expected` is also the
    degrees of freedom that inform it. One more degree pulls gently toward the level as written.
    """

    def __init__(self, n: int, channels: int) -> None:
        self._n = n
        self.logs, self._last, self._pace = (
            np.zeros(n + channels),
            np.zeros(n + channels),
            np.ones(n + channels),
        )

    def raise_understated(self, sums: Floats) -> bool:
        """Raise only the measurement noises that are far too low; say whether there were any."""
        steps = self._steps(sums)
        understated = (steps > _UNDERSTATED) & (np.arange(len(steps)) >= self._n)
        self.logs[understated] += steps[understated]
        return bool(understated.any())

    def update(self, sums: Floats) -> bool:
        """Take a step; say whether it was small beside the sampling error of every level."""
        steps = self._steps(sums)
        # A level that creeps one way pass after pass is hurried along, by at most one more e-fold.
        self._pace = np.where(steps * self._last > 0, np.minimum(self._pace + 0.5, 3), 1)
        self._last = steps
        self.logs = np.clip(self.logs + steps + np.clip((self._pace - 1) * steps, -1, 1), *_LOG_RANGE)
        return bool((np.abs(steps) < np.maximum(0.05, 0.4 * np.sqrt(2 / (np.abs(sums[1]) + 1)))).all())

    def _steps(self, sums: Floats) -> Floats:
        found, expected = sums
        freedom = np.maximum(expected, 0)
        with np.errstate(all="ignore"):
            step = np.clip(np.nan_to_num(np.log(found / expected)), -15, 7)
        steps: Floats = (freedom * step - np.clip(self.logs, -0.7, 0.7)) / (freedom + 1)
        return steps
