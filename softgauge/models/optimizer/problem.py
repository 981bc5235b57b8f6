"""What both variants share: the problem, a model's outlook on it, and the search for a point."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy.special import ndtr

from softgauge.models.arrays import Floats

Action = Literal["move", "hold", "recover", "measure", "infeasible"]


@dataclass(frozen=True)
class Problem:
    """Minimize `cost`(points (m, d), outputs (m, r)) with `lower` <= outputs <= `upper`, both (r,)."""

    cost: Callable[[Floats, Floats], Floats]
    lower: Floats
    upper: Floats
    noise_sd: Sequence[float | None]

    def excess(self, outputs: Floats) -> Floats:
        """How far each output is beyond its limits; negative within them."""
        return np.maximum(self.lower - outputs, outputs - self.upper)

    def effects(self, points: Floats, outputs: Floats, sd: Floats) -> Floats:
        """(m, r): the change in cost for one `sd` of each output."""
        steps = (sd * unit for unit in np.eye(outputs.shape[1]))
        changes = [self.cost(points, outputs + step) - self.cost(points, outputs - step) for step in steps]
        return np.column_stack(changes) / 2


@dataclass(frozen=True)
class Tuning:
    """Algorithm 1's parameters. φ starts at, and never exceeds, `max_step`²."""

    max_step: float
    exploration: float
    margin: float
    thresholds: tuple[float, float, float]
    shrink: float
    expand: float
    seed: int

    def next_phi(self, phi: float, index: float, broke_limit: bool) -> float:
        """Section 4.3.2's rule, with a floor so that a campaign cannot freeze. A NaN index says nothing."""
        if broke_limit or index < self.thresholds[1]:
            return max(self.shrink * phi, (self.max_step / 8) ** 2)
        return min(self.expand * phi, self.max_step**2) if index > self.thresholds[2] else phi


class OutputModel(Protocol):
    def predict(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance and the covariance with the first point; each is (m,)."""
        ...


@dataclass(frozen=True)
class Outlook:
    """At m points: outputs' `mean`, `sd` and `chance` of breaking a limit (m, r), and the cost (m,).

    `gain` is the fall in cost from the first point. The outputs' errors are taken to be independent.
    """

    points: Floats
    mean: Floats
    sd: Floats
    chance: Floats
    cost: Floats
    cost_sd: Floats
    gain: Floats
    gain_sd: Floats

    @staticmethod
    def of(problem: Problem, models: Sequence[OutputModel], points: Floats) -> "Outlook":
        mean, variance, with_first = np.array([model.predict(points) for model in models]).transpose(1, 2, 0)
        sd = np.sqrt(variance)
        chance = ndtr((problem.lower - mean) / sd) + ndtr((mean - problem.upper) / sd)
        with np.errstate(invalid="ignore", over="ignore"):
            cost, effects = problem.cost(points, mean), problem.effects(points, mean, sd)
            spread = (effects**2).sum(axis=1)
            shared = (effects * effects[0] * with_first / (sd * sd[0])).sum(axis=1)
            gain, gain_sd = cost[0] - cost, np.sqrt(np.maximum(spread + spread[0] - 2 * shared, 0))
        return Outlook(points, mean, sd, chance, cost, np.sqrt(spread), gain, gain_sd)


@dataclass(frozen=True)
class Advice:
    """`outlook` has three rows: the current point, the next and the best. `outliers` is (n, r) chances."""

    action: Action
    outlook: Outlook
    best_row: int | None
    """The best reading that is within the limits; if there is none, the current point stands in."""
    phi: float
    index: float
    outliers: Floats


def best_row(cost: Floats, violation: Floats) -> int | None:
    allowed = (violation <= 0) & np.isfinite(cost)
    return int(np.where(allowed, cost, np.inf).argmin()) if allowed.any() else None


def search(
    judge: Callable[[Floats], tuple[Floats, Floats]], starts: Floats, radius: float, seed: int
) -> tuple[Floats, float]:
    """The point of the box within `radius` of `starts[0]` with the least violation and then the least cost.

    `judge` gives both for many points at once. Clouds of points close in on the best so far, which needs no
    derivative of the user's objective. Also returns the violation that is left.
    """
    rng, origin = np.random.default_rng(seed), starts[0]
    size = len(origin)
    count, best, spread = 48 * min(size, 6), origin, min(radius, 1.0)
    for _ in range(6 + min(size, 10)):
        widths = spread / np.sqrt(size) * rng.uniform(0.1, 1, (count, 1))
        steps = np.vstack([best, starts, best + widths * rng.normal(size=(count, size))]) - origin
        steps *= radius / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), radius)
        points = np.clip(origin + steps, 0, 1)
        cost, violation = judge(points)
        violation = np.where(np.isfinite(cost), violation, np.inf)
        winner = np.lexsort((cost, violation))[0]
        spread = max(0.45 * spread, min(spread, 1.5 * float(np.linalg.norm(points[winner] - best))))
        best, starts = points[winner], starts[:1]
    return best, float(violation[winner])
