"""Exact EM for z = W t + μ + e with t ~ N(0, I), where z is a row's inputs and then its outputs.

A row's inputs are outliers together with probability δ_x, and its outputs with δ_y; then column j's
noise variance is σ²_j / ρ_j. That makes four noise states, or one if the model is not robust. Missing
cells are integrated out. B models run side by side: a mixture's modes, or the local models of B queries.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softgauge.models.arrays import Floats, Indices, inverse, require

_LEAST_NOISE, _LEAST_RHO = 1e-6, 1e-6
_DELTA_RANGE = (1e-4, 0.5)
_TINY = 1e-12
_STATES = np.array([[False, False], [True, False], [False, True], [True, True]])


@dataclass(frozen=True)
class Factors:
    """`loadings` (B, D, q); `mean`, `noise` and `rho` (B, D); `delta` (B, 2), all zero if not robust."""

    inputs: int
    loadings: Floats
    mean: Floats
    noise: Floats
    rho: Floats
    delta: Floats

    def check(self) -> None:
        shape = self.loadings.shape
        require(len(shape) == 3 and 0 < self.inputs <= shape[1] and shape[2] <= shape[1], "bad loadings")
        require(self.mean.shape == self.noise.shape == self.rho.shape == shape[:2], "bad factor shapes")
        require(self.noise.min() >= _LEAST_NOISE and self.rho.min() >= _LEAST_RHO, "bad noise variances")
        require(self.delta.shape == (shape[0], 2) and np.abs(self.loadings).max() < 1e4, "bad factors")
        require(not self.robust or (self.delta.min() > 0 and self.delta.max() < 1), "bad outlier shares")

    @cached_property
    def robust(self) -> bool:
        return bool(self.delta.any())

    @cached_property
    def inflated(self) -> Floats:
        """(S, D): 1 where that state makes that column an outlier."""
        is_output = (np.arange(self.mean.shape[1]) >= self.inputs).astype(np.intp)
        return _STATES[: 4 if self.robust else 1, is_output].astype(np.float64)

    @cached_property
    def state_noise(self) -> Floats:
        """(B, S, D)."""
        return self.noise[:, None] / self.rho[:, None] ** self.inflated

    @cached_property
    def log_prior(self) -> Floats:
        """(B, S)."""
        if not self.robust:
            return np.zeros((len(self.mean), 1))
        chances = np.where(_STATES, self.delta[:, None], 1 - self.delta[:, None])
        return np.asarray(np.log(chances).sum(axis=2))


@dataclass(frozen=True, slots=True)
class Cells:
    """Rows for B models, or the same for all (B = 1): `value` (0 if missing) and `seen`, both (B, n, D).

    Row i sees the cells `patterns[:, pattern[i]]`, so rows that are alike share one matrix inverse.
    """

    value: Floats
    seen: Floats
    patterns: Floats
    pattern: Indices

    @staticmethod
    def of(rows: Floats) -> "Cells":
        """`rows` is (B, n, D), with NaN for missing cells."""
        seen = ~np.isnan(rows)
        keys = np.ascontiguousarray(np.packbits(seen.transpose(1, 0, 2).reshape(rows.shape[1], -1), axis=1))
        _, first, pattern = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), True, True)
        shown = seen.astype(np.float64)
        return Cells(np.where(seen, rows, 0.0), shown, shown[:, first], pattern)


@dataclass(frozen=True, slots=True)
class Posterior:
    """For each model, state and row: t ~ N(`mean` (B, S, n, q), `covariance` (B, S, patterns, q, q)).

    `log_joint` (B, S, n) is the log density of the seen cells and the state.
    """

    mean: Floats
    covariance: Floats
    log_joint: Floats


def infer(factors: Factors, cells: Cells) -> Posterior:
    """Σ = (I + Wᵀ Ψ⁻¹ W)⁻¹ and E t = Σ Wᵀ Ψ⁻¹ (z − μ), over each row's seen cells."""
    loadings, noise = factors.loadings, factors.state_noise
    models, columns, size = loadings.shape
    outer = (loadings[..., None] * loadings[:, :, None]).reshape(models, 1, columns, size * size)
    precision = cells.patterns[:, None] @ (outer / noise[..., None])
    precision = precision.reshape(*precision.shape[:3], size, size) + np.eye(size)
    covariance, log_determinant = _invert(precision)
    log_volume = log_determinant + np.log(2 * np.pi * noise) @ cells.patterns.mT

    residual = (cells.value - factors.mean[:, None]) * cells.seen
    pull = residual[:, None] @ (loadings[:, None] / noise[..., None])
    if covariance.shape[2] == 1:
        mean = pull @ covariance[:, :, 0]
    else:
        mean = np.einsum("bsnij,bsnj->bsni", covariance.take(cells.pattern, axis=2), pull)
    # As a sum of squares, the distance stays accurate when a noise variance is tiny.
    misfit = mean @ loadings.mT[:, None]
    misfit -= residual[:, None]
    misfit *= cells.seen[:, None]
    misfit *= misfit
    distance = (misfit @ (1 / noise)[..., None])[..., 0] + np.einsum("bsni,bsni->bsn", mean, mean)
    log_density = -0.5 * (distance + log_volume.take(cells.pattern, axis=2))
    return Posterior(mean, covariance, log_density + factors.log_prior[..., None])


def _invert(matrices: Floats) -> tuple[Floats, Floats]:
    """Inverses and log determinants of positive definite matrices (..., q, q).

    For many small ones, eliminating in all at once is several times quicker than a LAPACK call for each.
    """
    size = matrices.shape[-1]
    if size > 8 or matrices.size < 30 * size**2:
        return inverse(matrices), np.linalg.slogdet(matrices)[1]
    work = matrices.reshape(-1, size, size).transpose(1, 2, 0).copy()
    determinant = np.ones(work.shape[2])
    for k in range(size):
        determinant *= work[k, k]
        reciprocal = 1 / work[k, k]
        row = work[k] * reciprocal
        work -= work[:, k, None] * row
        work[k] = work[:, k] = row
        work[k, k] = -reciprocal
    return -work.transpose(2, 0, 1).reshape(matrices.shape), np.log(determinant).reshape(matrices.shape[:-2])


def normalize(log_joint: Floats, axis: int | tuple[int, ...]) -> tuple[Floats, Floats]:
    """The probabilities over `axis`, and the log of the sum that they were divided by."""
    peak = np.maximum.reduce(log_joint, axis, keepdims=True)
    chances = np.exp(log_joint - peak)
    total = np.add.reduce(chances, axis, keepdims=True)
    return chances / total, np.log(total) + peak


def maximize(old: Factors, cells: Cells, posterior: Posterior, weight: Floats, shared_noise: bool) -> Factors:
    """One M-step, with each (model, state, row) counted `weight` (B, S, n) times.

    [W_j μ_j] is a weighted regression of column j on [t 1]; σ², ρ and δ follow, each given the others.
    Every one of these maximizes the expected log likelihood, so the likelihood cannot fall.
    """
    models, states, rows, size = posterior.mean.shape
    scores = np.concatenate([posterior.mean, np.ones((models, states, rows, 1))], axis=3)
    weighted = scores * weight[..., None]
    patterns = cells.patterns.shape[1]
    slot = (np.arange(models * states)[:, None] * patterns + cells.pattern).ravel()
    mass = np.bincount(slot, weight.ravel(), models * states * patterns).reshape(models, states, patterns, 1)
    spread = cells.patterns.mT[:, None] @ (mass * posterior.covariance.reshape(*mass.shape[:3], -1))
    if patterns == 1:
        gram = cells.patterns[:, :, :, None, None] * (weighted.mT @ scores)[:, :, None]
    else:
        outer = np.einsum("bsni,bsnj->bsnij", weighted, scores).reshape(models, states, rows, -1)
        gram = (cells.seen.mT[:, None] @ outer).reshape(models, states, -1, size + 1, size + 1)
    gram[..., :size, :size] += spread.reshape(models, states, -1, size, size)
    cross = cells.value.mT[:, None] @ weighted
    count = gram[..., size, size]

    trust = old.rho[:, None] ** old.inflated
    previous = np.concatenate([old.loadings, old.mean[..., None]], axis=2)
    # The pull towards the old values only matters to a column that a model never sees.
    left = (gram * trust[..., None, None]).sum(axis=1) + _TINY * np.eye(size + 1)
    right = (cross * trust[..., None]).sum(axis=1) + _TINY * previous
    fitted = np.linalg.solve(left, right[..., None])[..., 0]
    explained = np.einsum("bsdij,bdj->bsdi", gram, fitted) - 2 * cross
    error = np.maximum(weight @ cells.value**2 + np.einsum("bsdi,bdi->bsd", explained, fitted), 0)

    sums = np.stack([(error * trust).sum(axis=1) + _TINY * old.noise, count.sum(axis=1) + _TINY])
    if shared_noise:
        for block in (slice(old.inputs), slice(old.inputs, None)):
            sums[..., block] = sums[..., block].sum(axis=2, keepdims=True)
    noise = np.maximum(sums[0] / sums[1], _LEAST_NOISE)
    rho, delta = old.rho, old.delta
    if old.robust:
        outlying = (count * old.inflated).sum(axis=1) + _TINY
        rho = np.clip(noise * outlying / ((error * old.inflated).sum(axis=1) + _TINY * noise), _LEAST_RHO, 1)
        by_state = weight.sum(axis=2) + _TINY
        delta = np.clip(by_state @ _STATES / by_state.sum(axis=1, keepdims=True), *_DELTA_RANGE)
    return Factors(old.inputs, fitted[..., :size], fitted[..., size], noise, rho, delta)


def initial_factors(cells: Cells, weight: Floats, inputs: int, components: int, robust: bool) -> Factors:
    """The principal components of the rows under each model's `weight` (B, n)."""
    seen = cells.seen * weight[..., None]
    mean = (seen * cells.value).sum(axis=1) / (seen.sum(axis=1) + _TINY)
    centred = (cells.value - mean[:, None]) * cells.seen
    covariance = (centred * weight[..., None]).mT @ centred / (seen.mT @ cells.seen + _TINY)
    variances, directions = np.linalg.eigh(covariance)
    variances = np.maximum(variances, 0)
    floor = 0.01 * variances.mean(axis=1) + _LEAST_NOISE
    rest = variances[:, : max(1, variances.shape[1] - components)].mean(axis=1)
    noise = np.maximum(rest, floor)[:, None]
    lengths = np.sqrt(np.maximum(variances[:, -components:] - noise, 0.1 * noise))
    loadings = directions[:, :, -components:] * lengths[:, None]
    ones = np.ones(mean.shape)
    delta = np.full((len(mean), 2), 0.1 if robust else 0.0)
    return Factors(inputs, loadings, mean, noise * ones, ones * (0.1 if robust else 1), delta)


def predict_outputs(factors: Factors, cells: Cells) -> tuple[Floats, Floats, Floats]:
    """The outputs' mean and variance (B, S, n, r) in each state, and the states' `log_joint`.

    The variance is that of a sound lab result: it has σ²_y, not an outlier's.
    """
    posterior = infer(factors, cells)
    loadings = factors.loadings[:, None, factors.inputs :]
    mean = posterior.mean @ loadings.mT + factors.mean[:, None, None, factors.inputs :]
    variance = ((loadings[:, :, None] @ posterior.covariance) * loadings[:, :, None]).sum(axis=4)
    variance += factors.noise[:, None, None, factors.inputs :]
    return mean, variance.take(cells.pattern, axis=2), posterior.log_joint


def blend(
    mean: Floats, variance: Floats, chances: Floats, axis: int | tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The mean and variance of a mixture over `axis`; `chances` lacks the outputs' axis."""
    weights = chances[..., None]
    overall = np.add.reduce(weights * mean, axis, keepdims=True)
    offset = mean - overall
    return overall.squeeze(axis), np.add.reduce(weights * (variance + offset * offset), axis)
