"""The mixture robust semi-supervised PPCR with missing inputs (thesis chapter 2), on standardized rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softgauge.models.arrays import Floats, require
from softgauge.models.ppcr.factors import (
    Cells,
    Factors,
    blend,
    infer,
    initial_factors,
    maximize,
    normalize,
    predict_outputs,
)

_TRIAL_ITERATIONS = 15
_TOLERANCE = 2e-5
"""EM stops when the log likelihood of a row gains less than this."""
_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Mixture:
    """K modes with the prior probabilities `shares` (K,)."""

    shares: Floats
    factors: Factors

    def __post_init__(self) -> None:
        self.factors.check()
        require(self.shares.shape == self.factors.mean.shape[:1] and self.shares.min() > 0, "bad mode shares")

    def predict(self, inputs: Floats) -> tuple[Floats, Floats, Floats]:
        """For rows (n, m) with NaN cells: the outputs' mean and variance (n, r), and P(mode) (n, K)."""
        modes, columns, size = self.factors.loadings.shape
        step = max(1, _CELLS_AT_ONCE // (4 * modes * (size * size + columns)))
        if len(inputs) > step:
            parts = [self.predict(inputs[start : start + step]) for start in range(0, len(inputs), step)]
            mean, variance, chances = map(np.concatenate, zip(*parts, strict=True))
            return mean, variance, chances
        if np.count_nonzero(np.isnan(inputs)):
            unknown = np.full((len(inputs), columns - inputs.shape[1]), np.nan)
            mean, variance, log_joint = predict_outputs(
                self.factors, Cells.of(np.hstack([inputs, unknown])[None])
            )
            log_joint = log_joint + np.log(self.shares)[:, None, None]
            mean, variance, log_joint = (
                a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]) for a in (mean, variance, log_joint)
            )
        else:
            maps, offsets, variance, log_peak = self._complete_rows
            mapped = (maps @ inputs.T + offsets).reshape(len(log_peak), columns, -1)
            whitened, mean = mapped[:, : inputs.shape[1]], mapped[:, inputs.shape[1] :].mT
            log_joint = log_peak - 0.5 * np.add.reduce(whitened * whitened, 1)
        chances = np.exp(log_joint - np.maximum.reduce(log_joint))
        chances /= np.add.reduce(chances)
        by_mode = np.add.reduce(chances.reshape(modes, -1, len(inputs)), 1).T
        return *blend(mean, variance, chances, 0), by_mode

    @cached_property
    def _complete_rows(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Rows that lack nothing share their matrices. For the S pairs of a mode and a state of the inputs:
        A (S·D, m) and b (S·D, 1), where A x + b stacks each pair's [whitened x − μ_x, ŷ]; the outputs'
        variance (S, 1, r); and the peak log density (S, 1)."""
        factors, m = self.factors, self.factors.inputs
        states = 2 if factors.robust else 1
        noise = factors.state_noise[:, :states].reshape(-1, factors.mean.shape[1])
        loadings, mean = factors.loadings.repeat(states, axis=0), factors.mean.repeat(states, axis=0)[:, None]
        covariance = loadings @ loadings.mT + noise[:, None] * np.eye(noise.shape[1])
        whitening = np.linalg.inv(np.linalg.cholesky(covariance[:, :m, :m])).mT
        cross = whitening.mT @ covariance[:, :m, m:]
        variance = covariance.diagonal(axis1=1, axis2=2)[:, m:] - (cross**2).sum(axis=1)
        prior = (
            self.shares[:, None] * np.column_stack([1 - factors.delta[:, 0], factors.delta[:, 0]])[:, :states]
        )
        log_peak = np.log(prior.ravel()) + np.linalg.slogdet(whitening)[1]
        maps = np.concatenate([whitening, whitening @ cross], axis=2)
        offsets = -mean[..., :m] @ maps
        offsets[..., m:] += mean[..., m:]
        return maps.mT.reshape(-1, m), offsets.reshape(-1, 1), variance[:, None], log_peak[:, None]


@dataclass(frozen=True, slots=True)
class MixtureSettings:
    modes: int
    components: int
    robust: bool
    shared_noise: bool
    restarts: int = 10
    iterations: int = 200


def fit_mixture(
    rows: Floats, inputs: int, settings: MixtureSettings, seed: int = 0
) -> tuple[Mixture, list[float]]:
    """Fit rows (n, D) whose first `inputs` columns are inputs; also return the log likelihood at each step.

    Every start gets a few iterations, and the most likely goes on.
    """
    rng = np.random.default_rng(seed)
    cells = Cells.of(rows[None])
    components = min(settings.components, inputs)
    trials = []
    for attempt in range(settings.restarts if settings.modes > 1 else 1):
        weight = _partition(cells.value[0, :, :inputs], settings.modes, attempt, rng)
        factors = initial_factors(cells, weight, inputs, components, settings.robust)
        start = Mixture(weight.sum(axis=1) / weight.sum(), factors)
        trials.append(
            _climb(start, cells, settings.shared_noise, min(_TRIAL_ITERATIONS, settings.iterations))
        )
    best, before = max(trials, key=lambda trial: trial[1][-1])
    mixture, after = _climb(best, cells, settings.shared_noise, settings.iterations)
    return mixture, before + after


def _partition(inputs: Floats, modes: int, attempt: int, rng: np.random.Generator) -> Floats:
    """Starting weights (K, n). Modes may differ in place, in direction or in time, so starts take turns."""
    count = len(inputs)
    if attempt % 3 == 1:
        edges = np.arange(1, modes) + (attempt > 1) * rng.uniform(-0.5, 0.5, modes - 1)
        mode = np.searchsorted(edges * count / modes, np.arange(count))
    else:
        centres = inputs[rng.choice(count, modes, replace=count < modes)]
        if attempt % 3 == 2:
            mode = (np.abs(inputs @ centres.T) / (np.linalg.norm(centres, axis=1) + 1e-9)).argmax(axis=1)
        else:
            for _ in range(5):
                mode = (2 * inputs @ centres.T - (centres**2).sum(axis=1)).argmax(axis=1)
                members = mode == np.arange(modes)[:, None]
                centres = members @ inputs / np.maximum(members.sum(axis=1, keepdims=True), 1)
    return np.where(mode == np.arange(modes)[:, None], 1.0, 0.01)


def _climb(start: Mixture, cells: Cells, shared_noise: bool, iterations: int) -> tuple[Mixture, list[float]]:
    shares, factors = start.shares, start.factors
    history: list[float] = []
    for _ in range(iterations):
        posterior = infer(factors, cells)
        weight, log_likelihood = normalize(posterior.log_joint + np.log(shares)[:, None, None], (0, 1))
        history.append(float(log_likelihood.sum()))
        if len(history) > 1 and history[-1] - history[-2] < _TOLERANCE * len(cells.pattern):
            break
        factors = maximize(factors, cells, posterior, weight, shared_noise)
        shares = np.maximum(weight.sum(axis=(1, 2)) / len(cells.pattern), 1e-12)
    return Mixture(shares, factors), history
