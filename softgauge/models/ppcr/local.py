"""Just-in-time PPCR (thesis chapter 3, and 4.3.1 if robust): a weighted model around each query."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from softgauge.models.arrays import Flags, Floats, Indices, require
from softgauge.models.ppcr.factors import (
    Cells,
    blend,
    infer,
    initial_factors,
    maximize,
    normalize,
    predict_outputs,
)
from softgauge.models.ppcr.gaussian import fit_gaussian
from softgauge.models.ppcr.mixture import MixtureSettings, fit_mixture

MOST_NEIGHBOURS = 1000
_ITERATIONS = 8
"""Fixed, so that a query's answer does not depend on the queries that share its batch."""
_FIRST_RHO = 1e-3
_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True, slots=True)
class LocalSettings:
    """With `phi` None, each query takes the mean d² of its neighbours."""

    neighbours: int
    components: int
    robust: bool
    shared_noise: bool
    phi: float | None = None


@dataclass(frozen=True)
class Local:
    """The standardized training rows `filled` (n, D), of which the cells with `seen` = 1 were measured.

    A row's weight is exp(−d²/φ), with d² = Σ_j ψ_j (x_j − q_j)² and ψ = `relevance` (m,).
    """

    filled: Floats
    seen: Floats
    relevance: Floats
    settings: LocalSettings

    def __post_init__(self) -> None:
        inputs, settings = self.relevance.size, self.settings
        require(self.filled.ndim == 2 and self.filled.shape == self.seen.shape, "bad local rows")
        require(self.relevance.ndim == 1 and 0 < inputs < self.filled.shape[1], "bad local relevance")
        require(self.relevance.min() >= 0 and (self.seen != 0).any(axis=0).all(), "bad local rows")
        require(1 <= settings.neighbours <= MOST_NEIGHBOURS, "bad number of neighbours")
        require(1 <= settings.components <= inputs and (settings.phi or 1) > 0, "bad local settings")

    @cached_property
    def _rows(self) -> Floats:
        return np.where(self.seen != 0, self.filled, np.nan)

    @cached_property
    def _pools(self) -> list[tuple[Indices, int]]:
        """Where neighbours come from, and how many: the rows with each output, and then the unlabelled."""
        labelled: Flags = self.seen[:, self.relevance.size :] != 0
        pools = [np.flatnonzero(column) for column in np.unique(labelled, axis=1).T]
        wanted = self.settings.neighbours
        unlabelled = np.flatnonzero(~labelled.any(axis=1))
        extra = min(wanted, wanted * len(unlabelled) // (len(labelled) - len(unlabelled)), len(unlabelled))
        return [(pool, min(wanted, len(pool))) for pool in pools] + [(unlabelled, extra)] * (extra > 0)

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The outputs' mean and variance (n, r) for rows (n, m) with NaN cells."""
        neighbours = sum(count for _, count in self._pools)
        each = len(self.filled) + 4 * neighbours * (self.settings.components**2 + self.filled.shape[1])
        step = max(1, _CELLS_AT_ONCE // each)
        parts = [self._predict(inputs[start : start + step]) for start in range(0, len(inputs), step)]
        mean, variance = map(np.concatenate, zip(*parts, strict=True))
        return mean, variance

    def _predict(self, queries: Floats) -> tuple[Floats, Floats]:
        settings, inputs = self.settings, self.relevance.size
        nearest, weight = self._neighbours(queries)
        cells = Cells.of(self._rows[nearest])
        complete = self.filled[nearest]
        trusted = weight * _typicality(complete) if settings.robust else weight
        factors = initial_factors(Cells.of(complete), trusted, inputs, settings.components, settings.robust)
        if settings.robust:
            factors = replace(factors, rho=np.full(factors.rho.shape, _FIRST_RHO))
        for _ in range(_ITERATIONS):
            posterior = infer(factors, cells)
            chances = normalize(posterior.log_joint, 1)[0]
            factors = maximize(factors, cells, posterior, chances * weight[:, None], settings.shared_noise)
        asked = np.hstack([queries, np.full((len(queries), self.filled.shape[1] - inputs), np.nan)])
        mean, variance, log_joint = predict_outputs(factors, Cells.of(asked[:, None]))
        mean, variance = blend(mean, variance, normalize(log_joint, 1)[0], 1)
        return mean[:, 0], variance[:, 0]

    def _neighbours(self, queries: Floats) -> tuple[Indices, Floats]:
        """Row numbers and weights, (B, k). A query's missing cells do not count in its distances."""
        stored = self.filled[:, : self.relevance.size]
        relevance, known = self.relevance * ~np.isnan(queries), np.nan_to_num(queries)
        own = (relevance * known**2).sum(axis=1, keepdims=True)
        distance = np.maximum(relevance @ (stored**2).T - 2 * (relevance * known) @ stored.T + own, 0)
        # The tilt settles ties, in favour of newer rows, where rounding otherwise would.
        tilted = distance - (1 + own) * 1e-12 * np.arange(len(stored))
        chosen, weights = [], []
        for pool, count in self._pools:
            nearest = np.sort(pool[np.argpartition(tilted[:, pool], count - 1, axis=1)[:, :count]], axis=1)
            near = np.take_along_axis(distance, nearest, axis=1)
            phi = self.settings.phi or near.mean(axis=1, keepdims=True) + 1e-6
            chosen.append(nearest)
            weights.append(-near / phi)
        # Far from all data every weight would underflow; only their ratios matter.
        log_weight = np.hstack(weights)
        return np.hstack(chosen), np.exp(np.maximum(log_weight - log_weight.max(axis=1, keepdims=True), -14))


def _typicality(rows: Floats) -> Floats:
    """(B, k), near 0 for a row with a cell far from its neighbours' median.

    Among so few rows one outlier would get a component of its own, which EM would never take back.
    """
    deviation = np.abs(rows - np.median(rows, axis=1, keepdims=True))
    usual = np.quantile(deviation, 0.7, axis=1, keepdims=True) + 1e-3
    return np.asarray(1 / (1 + (deviation / (4 * usual)).max(axis=2) ** 6))


def fit_local(rows: Floats, inputs: int, settings: LocalSettings) -> Local:
    """Keep rows (n, D), and take ψ = |C (PᵀP + σ²I)⁻¹ Pᵀ| (Eq. 3.9) from one model of them all."""
    overall = MixtureSettings(1, settings.components, settings.robust, shared_noise=True, iterations=4)
    factors = fit_mixture(rows, inputs, overall)[0].factors
    p, c = factors.loadings[0, :inputs], factors.loadings[0, inputs:]
    slopes = np.abs(c @ np.linalg.solve(p.T @ p + factors.noise[0, 0] * np.eye(p.shape[1]), p.T)).sum(axis=0)
    # An input with no overall slope may still have local ones.
    relevance = slopes + 0.1 * slopes.mean() + 1e-9
    filled = fit_gaussian(rows, 1e-4, 5)[2]
    seen = ~np.isnan(rows)
    return Local(np.where(seen, rows, filled), seen.astype(np.float64), relevance / relevance.sum(), settings)
