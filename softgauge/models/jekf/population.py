"""The mean and covariance of a population whose members are each seen through noise.

Member b has p numbers z_b ~ N(m, Σ), scaled so that the prior belief about them is N(0, I). Its data
say of z_b only what its `Evidence` holds, so what they cannot tell stays as the prior has it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from softgauge.models.arrays import Floats

_MAX_ITERATIONS = 200
_VAGUE = 100.0
"""The prior variance of m while Σ is fitted, so that a mean far from the prior is not taken for spread."""
_RESOLVED = 0.25
"""The share of a number's variance that one member's data must explain for its spread to be learned."""


@dataclass(frozen=True, slots=True)
class Evidence:
    """A log-likelihood ηᵀ z − zᵀ J z / 2, with `pull` η (p,) and `precision` J (p, p)."""

    pull: Floats
    precision: Floats

    @staticmethod
    def from_run(mean: Floats, covariance: Floats, score: Floats, information: Floats) -> "Evidence":
        """Divide the prior N(`mean`, P) out of a smoother's r and N at the start: J = (I − N P)⁻¹ N."""
        root = np.linalg.cholesky(covariance)
        explained, directions = np.linalg.eigh(root.T @ information @ root)
        explained = np.clip(explained, 0, 1 - 1e-6)
        back = np.linalg.solve(root.T, directions)
        precision = back * (explained / (1 - explained)) @ back.T
        slope = back @ (directions.T @ root.T @ score / (1 - explained))
        return Evidence(slope + precision @ mean, precision)

    def posterior_mean(self, mean: Floats, covariance: Floats) -> Floats:
        """This member's z, in a population N(`mean`, `covariance`)."""
        system = np.eye(len(mean)) + self.precision @ covariance
        return mean + covariance @ np.linalg.solve(system, self.pull - self.precision @ mean)


def fit_population(evidence: Sequence[Evidence]) -> tuple[Floats, Floats]:
    """The mean (p,) and covariance (p, p) to expect of the next member.

    EM on Σ, with m ~ N(0, v I) integrated out. With W_b = (I + J_b Σ)⁻¹ J_b and a_b = (I + J_b Σ)⁻¹ η_b,

        V = (I / v + Σ_b W_b)⁻¹,  m = V Σ_b a_b,  r_b = a_b − W_b m,
        scatter = count Σ + Σ [Σ_b r_b r_bᵀ − W_b + W_b V W_b] Σ,  Σ ← (scatter + T) / (count + 1).

    T is one imaginary member with no correlations. Its variances lie between the prior's and the
    present ones on a log scale, so that a prior that is far too wide soon stops mattering.

    Only numbers that the data resolve, or show to vary far more than the prior allows, take part.
    The others keep the prior's variance: left free, they would grow to explain noise.
    """
    pulls = np.array([each.pull for each in evidence])
    precisions = np.array([each.precision for each in evidence])
    count, p = pulls.shape
    identity = covariance = np.eye(p)

    def fit_mean(covariance: Floats, prior_variance: float) -> tuple[Floats, Floats, Floats]:
        """m, and Σ_b r_b r_bᵀ as found and as expected."""
        damping = np.linalg.inv(identity + precisions @ covariance)
        weights, damped = damping @ precisions, np.einsum("bij,bj->bi", damping, pulls)
        doubt = np.linalg.inv(identity / prior_variance + weights.sum(axis=0))
        mean = doubt @ damped.sum(axis=0)
        scores = damped - weights @ mean
        return mean, scores.T @ scores, (weights - weights @ doubt @ weights).sum(axis=0)

    active = np.zeros(p, dtype=bool)
    surprising = chdtri(max(count - 1, 1), 1e-4) / max(count - 1, 1)
    for _ in range(_MAX_ITERATIONS if count > 1 else 0):
        _, found, expected = fit_mean(covariance, _VAGUE)
        active |= np.diag(expected) > _RESOLVED * (count - 1)
        excess = np.where(active, 0, np.diag(found) / (np.diag(expected) + 0.01 * count))
        if excess.max(initial=0) > surprising:
            active[excess.argmax()] = True
        scatter = count * covariance + covariance @ (found - expected) @ covariance
        imagined = np.diag(np.diag(covariance) ** (count / (count + 1)))
        updated = np.where(active & active[:, None], (scatter + imagined) / (count + 1), identity)
        sd = np.sqrt(np.diag(updated))
        change = np.abs((updated - covariance) / np.outer(sd, sd)).max(initial=0)
        covariance = (updated + updated.T) / 2
        if change < 1e-3:
            break
    covariance = _shrink_correlations(covariance, count)
    return fit_mean(covariance, 1.0)[0], covariance * (1 + np.outer(active, active) / count)


def _shrink_correlations(covariance: Floats, count: int) -> Floats:
    """Multiply each correlation r by r² / (r² + Var r), with Var r = (1 − r²)² / (count − 1).

    A clear correlation is kept and one that chance could give is dropped, which one common factor
    cannot do. Eigenvalues are then raised as far as is needed to keep the result positive definite.
    """
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd)
    signal = (count - 1) * correlation**2
    correlation *= signal / (signal + (1 - correlation**2) ** 2 + 1e-300)
    np.fill_diagonal(correlation, 1)
    values, vectors = np.linalg.eigh(correlation)
    correlation = vectors * np.maximum(values, 1 / (count + 1)) @ vectors.T
    sd /= np.sqrt(np.diag(correlation))
    shrunk: Floats = (correlation + correlation.T) / 2 * np.outer(sd, sd)
    return shrunk
