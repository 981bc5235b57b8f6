"""One run of the filter: its mean and covariance, and the steps that change them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from softgauge.models.arrays import Floats
from softgauge.models.errors import ModelError
from softgauge.models.jekf.correction import build_correction
from softgauge.models.jekf.covariance import Layout
from softgauge.models.jekf.equations import Equations, Formula, bind
from softgauge.models.jekf.prediction import Dynamics, Predictor, Riccati
from softgauge.models.jekf.smoother import Tape


class System:
    """`equations` compiled for filtering. Any number of filters and threads can share it.

    `also_seen` gives, for each measurement, the variables that KPH2 adds to it.
    """

    def __init__(
        self,
        equations: Equations,
        layout: Layout,
        riccati: Riccati,
        tolerance: float,
        also_seen: Sequence[Sequence[int]],
    ) -> None:
        self.equations, self.layout, self._also_seen = equations, layout, also_seen
        self.dynamics = Dynamics(equations, layout, riccati, tolerance)

    @cached_property
    def corrections(self) -> list[casadi.Function]:
        return [
            build_correction(self.equations, self.layout, channel, seen)
            for channel, seen in enumerate(self._also_seen)
        ]


class Jump:
    """A sudden change: x ← g(x, u) and P ← G P Gᵀ + diag(`variance`), with G = ∂g/∂x.

    g leaves alone the variables that `changes` does not name.
    """

    def __init__(self, equations: Equations, changes: Mapping[str, Formula], variance: Floats) -> None:
        self._equations, self._formulas, self.variance = equations, list(changes.values()), variance
        self._changed = [equations.variables.index(name) for name in changes]
        self.pattern = np.eye(len(variance), dtype=bool)
        for row, formula in zip(self._changed, self._formulas, strict=True):
            read = equations.symbols_behind([formula])
            self.pattern[row] = [name in read for name in equations.variables]

    @cached_property
    def _function(self) -> casadi.Function:
        return self._equations.function(self._formulas)

    def linearize(self, mean: Floats, drivers: Floats) -> tuple[Floats, Floats]:
        """g (n,) and G (n, n)."""
        after, jacobian = mean.copy(), np.eye(len(mean))
        values, slopes = self._function(mean, drivers)
        after[self._changed], jacobian[self._changed] = values.full().ravel(), slopes.full()
        if not (np.isfinite(after).all() and np.isfinite(jacobian).all()):
            raise ModelError(self._equations.fault(self._formulas, mean, drivers))
        return np.clip(after, self._equations.lower, self._equations.upper), jacobian


class Filter:
    """`packed` (see `Layout`) and `drivers` are its whole state; callers write into them in place.

    `process_noise` (n,) is Q's diagonal. With a `tape`, every step is recorded for the smoother.
    """

    def __init__(self, system: System, process_noise: Floats, tape: Tape | None = None) -> None:
        self.layout = layout = system.layout
        self.packed, self.drivers = np.zeros(layout.size), np.zeros(len(system.equations.drivers))
        self.mean, self.peak = self.packed[layout.mean], self.packed[layout.peak]
        self.gain, self.slope = np.zeros(layout.n), np.zeros(layout.n)
        self._noise, self._tape = process_noise.copy(), tape
        self._sample, self._corrected, self._outcome = np.zeros(3), np.zeros(layout.size), np.zeros(4)
        self._identity = np.eye(layout.n)
        self._channel = 0
        self._sample_view: Any = self._sample.data
        self._packed_view, self._corrected_view = self.packed.data, self._corrected.data
        self.use(system)

    def use(self, system: System) -> None:
        """Go on with other equations for the same variables."""
        self.equations = system.equations
        self._predictor = Predictor(system.dynamics, self.packed, self.drivers, self._noise)
        inputs = [self.packed, self.drivers, self._sample]
        outputs = [self._corrected, self._outcome, self.gain, self.slope]
        self._corrections = [bind(correction, inputs, outputs) for correction in system.corrections]

    @property
    def covariance(self) -> Floats:
        return self.packed.take(self.layout.covariance)

    def reset(self, mean: Floats, covariance: Floats) -> None:
        self.mean[:] = mean
        self.packed[self.layout.covariance] = covariance
        self.packed[self.layout.zero] = 0
        np.maximum(self.peak, np.abs(mean), out=self.peak)

    def predict(self, start: float, end: float) -> None:
        """Raises `ModelError`, naming an equation, if the model has no solution that far."""
        if self._tape is None:
            self._predictor.predict(start, end)
            return
        transition, s = self._identity.copy(), self.layout.s
        self.packed[self.layout.transition] = transition[:s].ravel()
        self._predictor.predict(start, end)
        transition[:s] = self.packed[self.layout.transition].reshape(s, -1)
        self._tape.add_transition(transition, end - start)

    def preview(self, start: float, end: float, look: Callable[[], bool]) -> bool:
        """What `look` would say after a prediction; false if there can be none. Nothing changes."""
        packed, time = self.packed.copy(), self.drivers[-1]
        try:
            self._predictor.predict(start, end)
            return look()
        except ModelError:
            return False
        finally:
            self.packed[:], self.drivers[-1] = packed, time

    def weigh(
        self, channel: int, value: float, variance: float, relative: float
    ) -> tuple[float, float, float]:
        """ν, S and R for a sample whose noise has `variance` + `relative` · value². Sets `gain` and `slope`.

        Nothing changes until `accept`. The innovation is NaN if the update would not be finite.
        """
        sample = self._sample_view
        sample[0], sample[1], sample[2], self._channel = value, variance, relative, channel
        self._corrections[channel]()
        innovation, total, noise, checksum = self._outcome.tolist()
        return (innovation if math.isfinite(checksum) else math.nan), total, noise

    def unseen_shift(self, innovation: float) -> float:
        """How far the sample last weighed would move what it does not measure: max |Kᵢ ν| / √Pᵢᵢ, Hᵢ = 0."""
        variance = self.packed[self.layout.variance]
        unseen = (self.slope == 0) & (variance > 0)
        return abs(innovation) * float(
            np.max(np.abs(self.gain[unseen]) / np.sqrt(variance[unseen]), initial=0)
        )

    def accept(self) -> None:
        """Apply the sample last weighed."""
        self._packed_view[:] = self._corrected_view
        if self._tape is not None:
            innovation, total, noise, _ = self._outcome.tolist()
            self._tape.add_correction(self._channel, self.slope, self.gain, innovation, total, noise)

    def admit_jump(self, innovation: float) -> None:
        """Widen P until the sample last weighed is no surprise: P ← P + ν² d dᵀ / (H d)².

        d covers only the states that the measurement reads, so that parameters do not take the blame.
        """
        covariance = self.covariance
        direction = self.slope * (np.abs(np.diag(covariance)) + (1e-6 * self.peak) ** 2 + 1e-100)
        if direction[: self.layout.s].any():
            direction[self.layout.s :] = 0
        with np.errstate(all="ignore"):
            shift = direction * (innovation / (self.slope @ direction))
            covariance += np.outer(shift, shift)
        if np.isfinite(covariance).all():
            self.reset(self.mean, covariance)

    def jump(self, jump: Jump) -> None:
        mean, jacobian = jump.linearize(self.mean, self.drivers)
        with np.errstate(all="ignore"):
            covariance = jacobian @ self.covariance @ jacobian.T + np.diag(jump.variance)
        if not np.isfinite(covariance).all():
            raise ModelError("a sudden change left no finite covariance")
        self.reset(mean, covariance)
        if self._tape is not None:
            self._tape.add_transition(jacobian, 0.0)
