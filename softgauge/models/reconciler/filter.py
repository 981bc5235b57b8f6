"""The reconciler, row by row: y_r = ŷ + K (y_m − ŷ), with K = Σδ (Σδ + Σε)⁻¹ (Eqs. S2 and S7)."""

from dataclasses import dataclass, fields
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from softgauge.models.arrays import Flags, Floats, Indices, require

MOST_TAGS = 20
MOST_LAGS = 120
MOST_ORDER = 20
LONGEST_GAP = 60
"""Rows through which a missing output is predicted."""
_GROSS_IN_A_ROW = 3
"""More than this is no spike: the plant has left the model."""
_MEMORY = 0.03
"""The newest innovation's weight in their running mean (the bias) and mean square (the spread)."""
_BIAS_LIMIT = 5 * np.sqrt(_MEMORY / (2 - _MEMORY))
_RAISED_SPREAD = 1 + 3 * np.sqrt(2 * _MEMORY / (2 - _MEMORY))
"""Above this the interval widens. Past either limit the model no longer holds."""
_SPREAD_LIMIT = 2.5
_LONG_MEMORY = 1 / 2000
"""The newest row's weight in the gain's shortfall."""
_UNKNOWN_LEVEL = 1e6
"""The variance of v before its first reading, in units of Σp."""
_FARTHEST = 1e6
_SAVED = ("inputs", "responses", "past", "doubt", "unseen", "gross", "bias", "spread", "echo", "shortfall")


class Verdict(IntEnum):
    """What became of one reading."""

    RECONCILED = 0
    PREDICTED = 1
    GROSS = 2
    UNMODELLED = 3
    """The prediction cannot be trusted, so the reading is passed on as it is."""
    LOST = 4


_UNMODELLED = int(Verdict.UNMODELLED)


@dataclass(frozen=True)
class Predictor:
    """An ARX model of m outputs and k inputs, both centred and scaled.

    The inputs' first-order response r has `gain`, `pole` and `delay`, each (m, k). The rest, v = y_m − r,
    is predicted as `offset` + `own` (m, p m) on its last p rows + `cross` (m, q k) on the inputs' last q,
    the newest first. `model_error` (m, m) is Σδ, and `noise` (m,) is the diagonal of Σε.
    """

    gain: Floats
    pole: Floats
    delay: Indices
    offset: Floats
    own: Floats
    cross: Floats
    model_error: Floats
    noise: Floats

    def __post_init__(self) -> None:
        m, k = self.gain.shape
        require(0 < m <= MOST_TAGS and k <= MOST_TAGS, "too many tags")
        require(self.pole.shape == self.delay.shape == (m, k), "bad responses")
        require(
            self.offset.shape == self.noise.shape == (m,) and self.model_error.shape == (m, m), "bad shapes"
        )
        require(self.own.shape in {(m, p * m) for p in range(1, MOST_ORDER + 1)}, "bad autoregression")
        require(self.cross.shape in {(m, q * k) for q in range(MOST_LAGS + 1)}, "bad input lags")
        arrays = (getattr(self, field.name) for field in fields(self))
        require(all((np.abs(array) < 1e9).all() for array in arrays), "a number is out of range")
        require(((self.pole >= 0) & (self.pole < 1)).all(), "an unstable response")
        require(((self.delay >= 1) & (self.delay <= MOST_LAGS)).all(), "bad delays")
        symmetric = np.allclose(self.model_error, self.model_error.T)
        require(
            symmetric and np.linalg.eigvalsh(self.model_error)[0] > 0 < self.noise.min(), "bad covariances"
        )
        require(spectral_radius(self.own) < 1, "an unstable autoregression")

    @cached_property
    def total_error(self) -> Floats:
        """Σp."""
        return self.model_error + np.diag(self.noise)

    @cached_property
    def total_sd(self) -> Floats:
        return np.sqrt(np.diag(self.total_error))

    @cached_property
    def blend(self) -> Floats:
        """K."""
        return np.linalg.solve(self.total_error, self.model_error).T.astype(np.float64)

    @cached_property
    def variance(self) -> Floats:
        """The diagonal of (Σε⁻¹ + Σδ⁻¹)⁻¹ = K Σε."""
        return np.diag(self.blend) * self.noise

    @cached_property
    def fade(self) -> Floats:
        """The diagonal of I − K: how much of an estimate's error outlives a row."""
        return 1 - np.diag(self.blend)

    @cached_property
    def shortfall_cost(self) -> Floats:
        """The variance that each unit of missing gain hides: (1 − 2 K) Σp, where noise dominates."""
        cost: Floats = np.maximum(2 * self.fade - 1, 0) * self.total_sd**2
        return cost

    @cached_property
    def precision(self) -> Floats:
        return np.linalg.inv(self.total_error).astype(np.float64)


def spectral_radius(own: Floats) -> float:
    companion = np.vstack([own, np.eye(own.shape[1] - len(own), own.shape[1])])
    return float(np.abs(np.linalg.eigvals(companion)).max())


@dataclass(frozen=True)
class Reconciled:
    """Each is (n, m), but for `nis` (n,): the squared normalized innovation per reading used."""

    value: Floats
    variance: Floats
    predicted: Floats
    verdict: Indices
    nis: Floats


class Run:
    """A Kalman filter on v's last p rows. They are known exactly unless a reading was missing or left out.

    With none in doubt it is the paper's formula; otherwise the doubt is added to Σδ.

    Its state is the latest `inputs` (lags, k), their `responses` (m, k), v's `past` (p m,) with its
    covariance `doubt`, and for each output (m,): the rows for which it has been `unseen`, its `gross`
    errors in a row, and its innovations' `bias`, `spread` and faded sum `echo`, and the gain's `shortfall`.
    """

    def __init__(self, predictor: Predictor, gate: float, state: dict[str, Any] | None = None) -> None:
        self._predictor, self._gate = predictor, gate
        self.restart()
        for key, array in (state or {}).items():
            setattr(self, key, np.array(array))

    def restart(self) -> None:
        model = self._predictor
        (m, k), size = model.gain.shape, model.own.shape[1]
        self.inputs = np.full((max(model.delay.max(initial=1), model.cross.shape[1] // max(k, 1)), k), np.nan)
        self.responses = np.zeros((m, k))
        self.past = np.zeros(size)
        self.doubt = np.kron(_UNKNOWN_LEVEL + np.eye(size // m), np.diag(np.diag(model.total_error)))
        self.unseen = np.full(m, LONGEST_GAP)
        self.gross = np.zeros(m, dtype=np.intp)
        self.bias, self.spread = np.zeros(m), np.ones(m)
        self.echo, self.shortfall = np.zeros(m), np.zeros(m)

    def save(self) -> dict[str, Any]:
        return {key: getattr(self, key).copy() for key in _SAVED}

    def advance(self, readings: Floats, inputs: Floats) -> Reconciled:
        """Take consecutive rows, (n, m) and (n, k), with NaN where there is no value."""
        value, variance, predicted = np.empty((3, *readings.shape))
        verdict, nis = np.empty(readings.shape, dtype=np.intp), np.empty(len(readings))
        readings, inputs = np.clip(readings, -_FARTHEST, _FARTHEST), np.clip(inputs, -_FARTHEST, _FARTHEST)
        for row, (reading, moved) in enumerate(zip(readings, inputs, strict=True)):
            response, driven = self._follow(moved)
            expected = driven + self._predictor.own @ self.past
            change, variance[row], verdict[row], nis[row] = self._correct(reading, response, expected)
            variance[row] += np.maximum(self.shortfall * self._predictor.shortfall_cost, -variance[row] / 2)
            if self.spread.max() > _RAISED_SPREAD:
                variance[row] += self._unforeseen()
            predicted[row] = response + expected
            value[row] = predicted[row] + change
        # All predictions lean on all outputs, so one that has left the model spoils them all.
        astray = (verdict == Verdict.UNMODELLED).any(axis=1, keepdims=True)
        value, variance = np.where(astray, readings, value), np.where(astray, self._predictor.noise, variance)
        lost = (verdict == Verdict.LOST) | (astray & ~_is_used(verdict))
        value[lost] = variance[lost] = np.nan
        return Reconciled(value, variance, predicted, verdict, nis)

    def _unforeseen(self) -> Floats:
        """What a plant that is livelier than its history adds to the variance: (I − K) ΔΣδ (I − K)ᵀ."""
        model = self._predictor
        excess = np.where(self.spread > _RAISED_SPREAD, self.spread - 1, 0) * model.total_sd**2
        added: Floats = (np.eye(len(excess)) - model.blend) ** 2 @ excess
        return added

    def _follow(self, moved: Floats) -> tuple[Floats, Floats]:
        """This row's r, and the part of v that the inputs explain. Its own inputs act only on later rows."""
        model = self._predictor
        if not len(moved):
            return np.zeros(len(model.offset)), model.offset
        inputs = self.inputs
        if (fresh := np.isnan(inputs[0])).any():
            # Until an input is first seen it counts as usual, and then as having always had that value.
            self.inputs[:, fresh] = moved[fresh]
            self.responses[:, fresh] = np.nan_to_num(moved[fresh])
            inputs = np.nan_to_num(inputs)
        arriving = inputs[model.delay - 1, np.arange(len(moved))]
        self.responses = arriving + model.pole * (self.responses - arriving)
        driven = model.offset + model.cross @ inputs.ravel()[: model.cross.shape[1]]
        self.inputs = np.concatenate([np.where(np.isnan(moved), self.inputs[:1], moved), self.inputs[:-1]])
        return (model.gain * self.responses).sum(axis=1), driven

    def _correct(
        self, reading: Floats, response: Floats, expected: Floats
    ) -> tuple[Floats, Floats, Indices, float]:
        """K (y_m − ŷ), its variance, the verdicts and the NIS, where ŷ = `response` + `expected`."""
        model, m = self._predictor, len(expected)
        surprise = reading - response - expected
        self.past = np.concatenate([expected, self.past[:-m]])
        score = surprise / model.total_sd
        if not self.doubt.any() and np.abs(score).max() <= self._gate:
            self.past[:m] += surprise
            self.gross[:] = self.unseen[:] = 0
            verdict = self._track(score) * _UNMODELLED
            if not verdict.any():
                self._audit_gain(score)
            nis = float(surprise @ model.precision @ surprise) / m
            return model.blend @ surprise, model.variance, verdict, nis

        carried = model.own @ self.doubt
        model_error = model.model_error + carried @ model.own.T
        total = model_error + np.diag(model.noise)
        verdict = self._screen(reading, surprise / np.sqrt(np.diag(total)))
        used = _is_used(verdict)
        doubt = np.block([[total, carried[:, :-m]], [carried[:, :-m].T, self.doubt[:-m, :-m]]])
        seen, surprise = np.flatnonzero(used), surprise[used]
        precision = np.linalg.inv(total[np.ix_(seen, seen)])
        state_gain, blend = doubt[:, seen] @ precision, model_error[:, seen] @ precision
        self.past += state_gain @ surprise
        doubt -= state_gain @ doubt[seen]
        doubt[seen], doubt[:, seen] = 0, 0
        self.doubt = (doubt + doubt.T) / 2
        variance = np.diag(model_error) - (blend * model_error[:, seen]).sum(axis=1)
        nis = float(surprise @ precision @ surprise) / len(seen) if len(seen) else np.nan
        return blend @ surprise, np.maximum(variance, 0), verdict, nis

    def _screen(self, reading: Floats, score: Floats) -> Indices:
        """Judge each reading by `score`, its innovation in sd."""
        read, far = ~np.isnan(score), np.abs(score) > self._gate
        # A first reading is always used. But if it is far from its prediction, or from the history,
        # nothing says whether the plant has moved or the sensor is wrong.
        first = self.unseen >= LONGEST_GAP
        wild, unconfirmed = far & ~first, first & (far | (np.abs(reading) > self._gate))
        self.gross = np.where(read, (self.gross + 1) * wild, self.gross)
        left_out = wild & (self.gross <= _GROSS_IN_A_ROW)
        used = read & ~left_out
        self.unseen = np.minimum(self.unseen + 1, LONGEST_GAP + 1) * ~used
        clipped = np.where(used, np.clip(score, -self._gate, self._gate), 0)
        astray = wild | unconfirmed | self._track(clipped, np.where(used, _MEMORY, 0.0))
        verdict = np.where(used, astray * _UNMODELLED, np.where(left_out, Verdict.GROSS, Verdict.PREDICTED))
        verdict[self.unseen > LONGEST_GAP] = Verdict.LOST
        return verdict

    def _audit_gain(self, score: Floats) -> None:
        """Innovations are white at the right gain. Their slope on their faded sum is its shortfall."""
        fade = self._predictor.fade
        self.shortfall += _LONG_MEMORY * ((1 - fade**2) * score * self.echo - self.shortfall)
        self.echo = fade * self.echo + score

    def _track(self, score: Floats, memory: Floats | float = _MEMORY) -> Flags:
        """Whether the innovations' running mean or mean square says that the model no longer holds."""
        self.bias += memory * (score - self.bias)
        self.spread += memory * (score**2 - self.spread)
        astray: Flags = (np.abs(self.bias) > _BIAS_LIMIT) | (self.spread > _SPREAD_LIMIT)
        return astray


def _is_used(verdict: Indices) -> Flags:
    used: Flags = (verdict == Verdict.RECONCILED) | (verdict == Verdict.UNMODELLED)
    return used
