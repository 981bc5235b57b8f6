"""The thesis's Algorithm 1 as published. It breaks limits, and is here to be compared with."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from softgauge.models.arrays import Floats, Scaling
from softgauge.models.optimizer.gp import GaussianProcess, fit_gp
from softgauge.models.optimizer.problem import Advice, Outlook, Problem, Tuning, best_row, search
from softgauge.models.ppcr.factors import Cells, infer, initial_factors, maximize, normalize, predict_outputs

_ITERATIONS = 15
_NEIGHBOURS = 200


def local_plane(rows: Floats, query: Floats, phi: float) -> Floats:
    """The generalized weighted PPCR model (4.3.1) around `query` (d,), from rows (n, d + r) with NaNs.

    Returns W (1 + d, r), such that the outputs at u are [1, u − query] W.
    """
    size, scaling = len(query), Scaling.of(rows)
    distance = ((np.where(np.isnan(rows), scaling.centre, rows)[:, :size] - query) ** 2).sum(axis=1)
    order = np.argsort(distance, kind="stable")
    near = np.unique(np.concatenate([order[~np.isnan(column[order])][:_NEIGHBOURS] for column in rows.T]))
    weight = np.exp(np.maximum((distance.min() - distance[near]) / phi, -14))[None]
    standard = scaling.apply(rows[near])[None]
    cells = Cells.of(standard)
    factors = initial_factors(Cells.of(np.nan_to_num(standard)), weight, size, size, True)
    for _ in range(_ITERATIONS):
        posterior = infer(factors, cells)
        factors = maximize(factors, cells, posterior, normalize(posterior.log_joint, 1)[0] * weight, False)
    corners = np.full((1 + size, rows.shape[1]), np.nan)
    corners[:, :size] = query + np.eye(1 + size, size, -1)
    sound = predict_outputs(factors, Cells.of(scaling.apply(corners)[None]))[0][0, 0]
    outputs = scaling.centre[size:] + scaling.scale[size:] * sound
    return np.vstack([outputs[0], outputs[1:] - outputs[0]])


@dataclass(frozen=True)
class _ModifiedPlane:
    """G^PPCR + δG, of Eq. 4.13."""

    query: Floats
    plane: Floats
    modifier: GaussianProcess

    def predict(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        gp = self.modifier
        mean, variance, explained = gp.condition(points)
        with_first = gp.kernel(points, points[:1])[:, 0] - explained @ explained[0]
        linear = self.plane[0] + (points - self.query) @ self.plane[1:]
        return (
            linear + gp.centre + gp.scale * mean,
            gp.scale**2 * (variance + 1e-12),
            gp.scale**2 * with_first,
        )


class PublishedAdvisor:
    """Every row after the first is taken as one pass through the algorithm's steps 4 to 7."""

    def __init__(
        self, problem: Problem, tuning: Tuning, history: Sequence[GaussianProcess], rows: Floats
    ) -> None:
        self._problem, self._tuning, self._history, self._rows = problem, tuning, history, rows
        # Each advice goes through all earlier passes again, so they are remembered.
        self._pass = lru_cache(maxsize=128)(self._compute_pass)

    def advise(self, points: Floats, readings: Floats, reach: float) -> Advice:
        problem, beta = self._problem, self._tuning.exploration
        table = np.hstack([points, readings])
        query, phi, index, models = 0, self._tuning.max_step**2, np.nan, None
        for count in range(1, len(table) + 1):
            if models is not None:
                index = self._index(models, points[[query, count - 1]])
                broke_limit = bool((problem.excess(readings[count - 1]) > 0).any())
                phi = self._tuning.next_phi(phi, index, broke_limit)
            if models is None or not (broke_limit or index < self._tuning.thresholds[0]):
                query = count - 1
            if not np.isnan(readings[:count]).all(axis=0).any():
                models = self._pass(table[:count].tobytes(), query, phi)
        assert models is not None

        def judge(candidates: Floats) -> tuple[Floats, Floats]:
            """Eq. 4.16: the variance, not the sd, is taken off the cost and off each limited output."""
            outlook = Outlook.of(problem, models, candidates)
            beyond = np.maximum(problem.excess(outlook.mean) - beta * outlook.sd**2, 0)
            return outlook.cost - beta * outlook.cost_sd**2, beyond @ [1 / gp.scale for gp in self._history]

        starts = np.clip(np.vstack([points[-1], points]), 0, 1)
        target, left = search(judge, starts, min(reach, np.sqrt(points.shape[1])), self._tuning.seed)
        visited = Outlook.of(problem, models, points)
        best = best_row(visited.cost, problem.excess(visited.mean).max(axis=1))
        shown = [points[-1], points[-1] if left > 0 else target, points[-1 if best is None else best]]
        outliers = np.zeros(readings.shape)
        for column, model in enumerate(models):
            outliers[~np.isnan(readings[:, column]), column] = model.modifier.outliers
        outlook = Outlook.of(problem, models, np.array(shown))
        return Advice("infeasible" if left > 0 else "move", outlook, best, phi, index, outliers)

    def _compute_pass(self, packed: bytes, query: int, phi: float) -> list[_ModifiedPlane]:
        """Steps 1 and 2: the local model at row `query` of the moves, and a modifier for each output."""
        table = np.frombuffer(packed).reshape(-1, self._rows.shape[1])
        points, readings = np.hsplit(table, [table.shape[1] - len(self._history)])
        planes = local_plane(self._rows, points[query], phi)
        residuals = readings - planes[0] - (points - points[query]) @ planes[1:]
        models = []
        for plane, residual, noise in zip(planes.T, residuals.T, self._problem.noise_sd, strict=True):
            seen = ~np.isnan(residual)
            models.append(_ModifiedPlane(points[query], plane, fit_gp(points[seen], residual[seen], noise)))
        return models

    def _index(self, models: Sequence[_ModifiedPlane], pair: Floats) -> float:
        """Eq. 4.15: the gain by the history's Gaussian process over that by the modified local model."""
        outputs = np.column_stack([gp.centre + gp.scale * gp.condition(pair)[0] for gp in self._history])
        cost = self._problem.cost(pair, outputs)
        with np.errstate(all="ignore"):
            return float((cost[0] - cost[1]) / Outlook.of(self._problem, models, pair).gain[1])
