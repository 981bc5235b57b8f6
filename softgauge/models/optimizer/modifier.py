"""One output of today's plant: its history's Gaussian process plus a second one for what has changed.

A few live readings settle neither the second kernel nor which of them are outliers, and a confident wrong
choice breaks limits. So predictions average over both, each hypothesis weighted by its exact evidence.
"""

from itertools import product

import numpy as np
from scipy.linalg import solve_triangular

from softgauge.models.arrays import Floats
from softgauge.models.optimizer.gp import GaussianProcess, squared_exponential

# Each maps a value to its prior chance. Sizes are in sd of the output's history.
_TREND_SIZES = {0.1: 0.3, 0.3: 0.4, 1.0: 0.25, 4.0: 0.05}
_BEND_SIZES = {0.02: 0.15, 0.07: 0.25, 0.25: 0.3, 1.0: 0.2, 4.0: 0.1}
_LENGTHS = {0.1: 0.03, 0.2: 0.17, 0.4: 0.3, 0.8: 0.3, 1.6: 0.2}
_STATED_NOISE_FACTORS = {1.0: 0.97, 2.5: 0.03}
_LEARNED_NOISE_FACTORS = {0.5: 0.1, 1.0: 0.75, 2.5: 0.12, 8.0: 0.03}

OUTLIER_SHARE = 0.05
OUTLIER_WIDTH = 20.0
_NEGLIGIBLE = 5.0
"""A hypothesis this far below the best in log evidence is not followed further."""
_KEPT = 32
"""Draws from the hypotheses, over which a prediction averages."""


class ModifiedOutput:
    """Given `readings` (n,) at `points` (n, d), at least one of them not NaN."""

    def __init__(
        self, base: GaussianProcess, points: Floats, readings: Floats, noise_sd: float | None
    ) -> None:
        self._base, self._seen = base, ~np.isnan(readings)
        self._points = points[self._seen]
        self._level, _, self._explained = base.condition(self._points)
        standard = np.clip((readings[self._seen] - base.centre) / base.scale, -1e6, 1e6)
        self._residual = standard - self._level

        factors = _LEARNED_NOISE_FACTORS if noise_sd is None else _STATED_NOISE_FACTORS
        grids = (_TREND_SIZES, _BEND_SIZES, _LENGTHS, factors)
        settings = np.array(list(product(*grids)))
        log_prior = np.log(list(product(*(grid.values() for grid in grids)))).sum(axis=1)
        usual_noise = base.noise if noise_sd is None else max(noise_sd / base.scale, 1e-4)
        noise = (usual_noise * settings[:, 3:]) ** 2
        # The wide component grows to hold a reading that is wilder still, such as −9999.
        wide = np.maximum(OUTLIER_WIDTH**2 * noise, (self._residual - np.median(self._residual)) ** 2)
        signal = self._covariance(settings, self._points, self._level, self._explained)
        identity = np.eye(len(standard))
        flags, log_weight = weigh_hypotheses(
            signal + noise[..., None] * identity, wide - noise, self._residual
        )

        weight = np.exp(log_weight + log_prior - (log_weight + log_prior).max())
        weight /= weight.sum()
        # Evenly spaced draws keep the unlikely but cautious hypotheses that a top few would drop.
        draws = np.cumsum(weight).searchsorted((np.arange(_KEPT) + 0.5) / _KEPT)
        kept, counts = np.unique(draws, return_counts=True)
        flagged, setting = np.unravel_index(kept, weight.shape)
        self._weight, self._settings, self._signal = counts / _KEPT, settings[setting], signal[setting]
        self._noisy = (
            self._signal + np.where(flags[flagged] > 0, wide[setting], noise[setting])[..., None] * identity
        )
        self._whitener = np.linalg.inv(np.linalg.cholesky(self._noisy))
        self.noise_sd = base.scale * float(np.sqrt(self._weight @ noise[setting, 0]))
        self.outlier_chance = np.zeros(len(readings))
        self.outlier_chance[self._seen] = weight.sum(axis=1) @ flags

    def _covariance(
        self,
        settings: Floats,
        points: Floats,
        level: Floats,
        explained: Floats,
        other: tuple[Floats, Floats, Floats] | None = None,
    ) -> Floats:
        """(settings, m, n): the prior covariance of the mismatch with that at `other`, or at the readings."""
        to_points, to_level, to_explained = other or (self._points, self._level, self._explained)
        history = self._base.kernel(points, to_points) - explained @ to_explained.T
        trend = self._features(points, level) @ self._features(to_points, to_level).T
        lengths, which = np.unique(settings[:, 2] * np.sqrt(points.shape[1]), return_inverse=True)
        bends = np.array([squared_exponential(points, to_points, length) for length in lengths])
        sizes = settings[:, :2, None, None] ** 2
        covariance: Floats = history + sizes[:, 0] * trend + sizes[:, 1] * bends[which]
        return covariance

    @staticmethod
    def _features(points: Floats, level: Floats) -> Floats:
        """A plant drifts mostly by an offset, a gain and a tilt."""
        return np.column_stack(
            [np.full(len(points), 2.0), level, 2 * (points - 0.5) / np.sqrt(points.shape[1])]
        )

    def predict(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The true output's mean, variance and covariance with that at the first point; each is (m,)."""
        level, history_variance, explained = self._base.condition(points)
        learned = self._covariance(self._settings, points, level, explained) @ self._whitener.mT
        means = (learned @ (self._whitener @ self._residual)[..., None])[..., 0]
        sizes = self._settings[:, :2, None] ** 2
        prior = (
            history_variance + sizes[:, 0] * (self._features(points, level) ** 2).sum(axis=1) + sizes[:, 1]
        )
        first = (points[:1], level[:1], explained[:1])
        shared = (
            self._covariance(self._settings, points, level, explained, first) - learned @ learned[:, :1].mT
        )
        mean = self._weight @ means
        apart = means - mean
        variance = self._weight @ (np.maximum(prior - (learned**2).sum(axis=2), 1e-12) + apart**2)
        with_first = self._weight @ (shared[..., 0] + apart * apart[:, :1])
        scale = self._base.scale
        return self._base.centre + scale * (level + mean), scale**2 * variance, scale**2 * with_first

    def foresight(self) -> tuple[Floats, Floats]:
        """What earlier readings said of the previous point and of each row's own; (n,), NaN if unread."""
        likeliest = self._weight.argmax()
        root = np.linalg.cholesky(self._noisy[likeliest])
        surprise = solve_triangular(root, self._residual, lower=True)
        effect = solve_triangular(root, self._signal[likeliest], lower=True)
        known = self._base.centre + self._base.scale * (
            self._level + np.cumsum(effect * surprise[:, None], axis=0)
        )
        before, after = np.full((2, len(self._seen)), np.nan)
        later = np.flatnonzero(self._seen)[1:]
        before[later], after[later] = np.diag(known)[:-1], np.diag(known, 1)
        return before, after


def weigh_hypotheses(covariance: Floats, extra: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Sets of outliers (H, n) as 0 or 1, and log p(residual, set | setting) + constant, (H, G).

    `covariance` (G, n, n) holds if no reading is an outlier; being one adds `extra` (G, n) to the diagonal.
    That is a change of rank one, so one inverse prices every set with one more member.
    The search is best first.
    """
    count, odds = len(residual), np.log(OUTLIER_SHARE / (1 - OUTLIER_SHARE))
    inverse: Floats = np.linalg.inv(covariance).astype(np.float64, copy=False)
    evidence = {frozenset[int](): -0.5 * (inverse @ residual @ residual + np.linalg.slogdet(covariance)[1])}
    frontier: dict[frozenset[int], tuple[float, Floats, int]] = {}
    members = frozenset[int]()
    best = float(evidence[members].max())
    for _ in range(8 + count // 3):
        growth = 1 + extra * np.einsum("gii->gi", inverse)
        change = odds + 0.5 * (extra * (inverse @ residual) ** 2 / growth - np.log(growth))
        children = evidence[members][:, None] + change
        for row, peak in enumerate(children.max(axis=0).tolist()):
            if (child := members | {row}) not in evidence and peak > best - 2 * _NEGLIGIBLE:
                evidence[child], frontier[child], best = (
                    children[:, row],
                    (peak, inverse, row),
                    max(best, peak),
                )
        if not frontier:
            break
        members = max(frontier, key=lambda key: frontier[key][0])
        peak, parent, row = frontier.pop(members)
        if peak < best - _NEGLIGIBLE:
            break
        column = parent[:, row]
        shrunk = column * (extra[:, row] / (1 + extra[:, row] * column[:, row]))[:, None]
        inverse = parent - shrunk[:, :, None] * column[:, None]
    flags = np.array([[row in key for row in range(count)] for key in evidence], dtype=np.float64)
    return flags, np.array(list(evidence.values()))
