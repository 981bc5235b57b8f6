"""The filter's numbers as one flat vector, and the test of a covariance."""

import casadi
import numpy as np

from softgauge.models.arrays import Floats
from softgauge.models.jekf.equations import Pattern, Symbolic


class Layout:
    """Where things are in the packed vector of a filter on n variables, of which the first s are states.

    In order: the mean x (n,); the diagonal of the covariance P; the largest |x| so far, which gives
    each variable a scale; the entries of P above its diagonal that are in `pattern` (n, n); one zero,
    which stands for all the others; and, if `transitions` are tracked, the states' rows (s, n) of
    Φ = ∂x(t)/∂x(t₀). P is stored once, so it cannot lose its symmetry.
    """

    def __init__(self, pattern: Pattern, s: int, transitions: bool) -> None:
        self.n = n = len(pattern)
        self.s, self.tracks_transitions = s, transitions
        self.mean, self.variance, self.peak = (slice(i * n, (i + 1) * n) for i in range(3))
        above = np.nonzero(np.triu(pattern, 1))
        self.zero = 3 * n + len(above[0])
        self.size = self.zero + 1 + (s * n if transitions else 0)
        self.transition = slice(self.zero + 1, self.size)
        self.covariance = np.full((n, n), self.zero)
        """(n, n): the place of each entry of P."""
        np.fill_diagonal(self.covariance, np.arange(n, 2 * n))
        self.covariance[above] = self.covariance[above[::-1]] = np.arange(3 * n, self.zero)
        self._above = (above[0] + n * above[1]).tolist()

    def unpack(self, packed: Symbolic) -> tuple[Symbolic, Symbolic, Symbolic, Symbolic]:
        """x, P, the peaks, and Φ's rows (none if they are not tracked)."""
        packed = casadi.SX(packed)
        packed[self.zero] = 0
        covariance = casadi.reshape(packed[self.covariance.ravel().tolist()], self.n, self.n)
        rows = casadi.SX(0, self.n)
        if self.tracks_transitions:
            rows = casadi.reshape(packed[self.transition], self.n, self.s).T
        return packed[self.mean], covariance, packed[self.peak], rows

    def pack(self, mean: Symbolic, covariance: Symbolic, peak: Symbolic, rows: Symbolic) -> Symbolic:
        covariance = casadi.densify(covariance)
        above = casadi.vec(covariance.nz[self._above])
        return casadi.densify(
            casadi.vertcat(mean, casadi.diag(covariance), peak, above, 0, casadi.vec(rows.T))
        )


def is_indefinite(covariance: Floats, floor: Floats | float = 0.0) -> bool:
    """Whether P (n, n) is no covariance. It is judged as correlations, since variables span many decades.

    `floor` is added to each sd, so that rounding in a variance near zero does not count.
    """
    scale = np.sqrt(np.abs(np.diag(covariance))) + floor
    certain = scale == 0
    if covariance[certain].any():
        return True
    scale[certain] = 1.0
    with np.errstate(over="ignore"):
        correlation = covariance / scale / scale[:, None]
    return bool(not np.isfinite(correlation).all() or np.linalg.eigvalsh(correlation)[0] < -1e-6)
