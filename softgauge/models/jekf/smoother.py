"""The backward pass over a recorded run, in the Bryson-Frazier form.

It equals the Rauch-Tung-Striebel smoother but inverts no matrix, so it takes variables that are
known exactly and variables of any scale. From r = 0 and N = 0 at the end, going backward,

    over a transition:  r ← Φᵀ r                       N ← Φᵀ N Φ
    over a correction:  r ← (I − K H)ᵀ r + Hᵀ ν / S    N ← (I − K H)ᵀ N (I − K H) + Hᵀ H / S

and at any point the smoothed mean is x + P r, with covariance P − P N P. There r is also the gradient
of the log-likelihood of all later samples with respect to x, which is what training needs.
"""

from dataclasses import dataclass

import numpy as np

from softgauge.models.arrays import Floats


@dataclass(frozen=True, slots=True)
class Hindsight:
    """What a whole run says about its own past.

    `mean` and `variance` (m, n) are smoothed, at each mark. `score` (n,) and `information` (n, n) are
    r and N at the start. `noise` (2, n + channels) has, for each process noise and then each
    measurement's noise, the sum of squares that the run found and the sum that its settings imply.
    The likelihood is greatest where the two are equal.
    """

    mean: Floats
    variance: Floats
    score: Floats
    information: Floats
    noise: Floats


class Tape:
    """The steps of one run on n variables, in order."""

    def __init__(self, n: int, channels: int) -> None:
        self._n, self._channels = n, channels
        self._matrices: list[Floats] = []
        self._spans: list[float] = []
        self._corrections: dict[int, tuple[int, Floats, Floats, float, float, float]] = {}
        self._marks: list[tuple[int, Floats, Floats]] = []
        self._identity = np.eye(n)

    def add_transition(self, matrix: Floats, span: float) -> None:
        self._matrices.append(matrix)
        self._spans.append(span)

    def add_correction(
        self, channel: int, slope: Floats, gain: Floats, innovation: float, total: float, noise: float
    ) -> None:
        if total:
            step = len(self._matrices)
            self._corrections[step] = (channel, slope.copy(), gain.copy(), innovation, total, noise)
            self.add_transition(self._identity - gain[:, None] * slope, 0.0)

    def mark(self, mean: Floats, covariance: Floats) -> None:
        """Ask for the smoothed estimate at this point of the run."""
        self._marks.append((len(self._matrices), mean.copy(), covariance))

    def since_start(self) -> Floats:
        """∂x(now)/∂x(0), for a run without corrections. It uses the tape up."""
        product = self._identity
        for matrix in self._matrices:
            product = matrix @ product
        self._matrices, self._spans = [product], []
        return product

    def look_back(self, process_noise: Floats) -> Hindsight:
        n, steps = self._n, len(self._matrices)
        scores, informations = np.zeros((steps + 1, n)), np.zeros((steps + 1, n, n))
        noise = np.zeros((2, n + self._channels))
        if self._corrections:
            at = np.array(list(self._corrections))
            channel, slope, gain, innovation, total, own = map(
                np.array, zip(*self._corrections.values(), strict=True)
            )
            scores[at] = slope * (innovation / total)[:, None]
            informations[at] = slope[:, :, None] * (slope / total[:, None])[:, None, :]
            for step in reversed(range(steps)):
                matrix = self._matrices[step]
                scores[step] += scores[step + 1].dot(matrix)
                informations[step] += matrix.T.dot(informations[step + 1]).dot(matrix)

            residual = innovation / total - np.einsum("ki,ki->k", gain, scores[at + 1])
            expected = 1 / total + np.einsum("ki,kij,kj->k", gain, informations[at + 1], gain)
            for row, squares in enumerate((residual**2, expected)):
                noise[row, n:] = np.bincount(channel, own * squares, self._channels)
            weights = np.convolve(self._spans, [0.5, 0.5])
            noise[0, :n] = process_noise * (weights @ scores**2)
            noise[1, :n] = process_noise * np.einsum("k,kii->i", weights, informations)

        mean, variance = np.empty((2, len(self._marks), n))
        for row, (step, filtered, covariance) in enumerate(self._marks):
            mean[row] = filtered + covariance @ scores[step]
            variance[row] = covariance.diagonal() - (covariance @ informations[step] * covariance).sum(axis=1)
        return Hindsight(mean, variance, scores[0], informations[0], noise)
