"""The default variant: bounded steps that keep a margin from every limit."""

from collections.abc import Sequence

import numpy as np

from softgauge.models.arrays import Floats
from softgauge.models.optimizer.gp import GaussianProcess
from softgauge.models.optimizer.modifier import ModifiedOutput
from softgauge.models.optimizer.problem import Action, Advice, Outlook, Problem, Tuning, best_row, search

_SMALLEST_STEP = 1e-3
_BOUND_TOLERANCE = 0.01
"""A measured input may lie this far outside its range and still count as on the bound."""


def advise_safely(
    problem: Problem,
    tuning: Tuning,
    history: Sequence[GaussianProcess],
    points: Floats,
    readings: Floats,
    reach: float,
) -> Advice:
    """From `readings` (n, r) at `points` (n, d), the last being the current one. Each output needs one.

    The step is no longer than `reach`, whatever φ allows.
    """
    models = [
        ModifiedOutput(base, points, column, noise)
        for base, column, noise in zip(history, readings.T, problem.noise_sd, strict=True)
    ]
    noise, scale = np.array([model.noise_sd for model in models]), np.array([base.scale for base in history])
    phi, index = _adapt_phi(problem, tuning, models, points, readings)
    visited = Outlook.of(problem, models, points)
    breaking = problem.excess(visited.mean[-1]) > 0
    # Mending one limit is no reason to break another.
    priority = np.where(breaking, 1.0, 100.0) / scale

    def violation(outlook: Outlook) -> Floats:
        # Where the model is less sure than one reading, the margin doubles: a miss there is a large one.
        margin = tuning.margin * np.maximum(outlook.sd, 2 * outlook.sd - noise)
        beyond: Floats = np.maximum(problem.excess(outlook.mean) + margin, 0) @ priority
        return beyond

    def judge(candidates: Floats) -> tuple[Floats, Floats]:
        outlook = Outlook.of(problem, models, candidates)
        return outlook.cost - tuning.exploration * outlook.cost_sd, violation(outlook)

    def judge_hopefully(candidates: Floats) -> tuple[Floats, Floats]:
        outlook = Outlook.of(problem, models, candidates)
        return outlook.cost, np.maximum(problem.excess(outlook.mean) - 2 * outlook.sd, 0) @ (1 / scale)

    outside = np.abs(points - np.clip(points, 0, 1)).max(axis=1) > _BOUND_TOLERANCE
    doubt = violation(visited) + outside
    best = best_row(visited.cost, doubt)
    current, origin = points[-1], np.clip(points[-1], 0, 1)
    starts = np.vstack([origin, points])
    radius = min(reach, tuning.max_step if breaking.any() else float(np.sqrt(phi)))
    target, left = search(judge, starts, radius, tuning.seed)

    outliers = np.column_stack([model.outlier_chance for model in models])
    action: Action = "recover" if breaking.any() or outside[-1] else "move"
    if (
        left > 0
        and best is None
        and search(judge_hopefully, starts, np.sqrt(len(origin)), tuning.seed)[1] > 0
    ):
        action, target = "infeasible", current
    elif action == "move" and ((outliers[-1] > 0.5) & (problem.excess(readings[-1]) > 0)).any():
        # A cliff looks like an outlier at first, and the next step would go further over it.
        action, target, best = "measure", current, best_row(visited.cost[:-1], doubt[:-1])
    elif outside[-1]:
        target = origin if judge(origin[None])[1][0] == 0 else target
    elif np.linalg.norm(target - origin) < _SMALLEST_STEP:
        action, target = "hold", origin
    elif doubt[-1] == 0:
        step = Outlook.of(problem, models, np.array([current, target]))
        cost_noise = np.linalg.norm(problem.effects(step.points, step.mean, noise)[0])
        if step.gain[1] + tuning.exploration * step.gain_sd[1] <= 0.1 * cost_noise:
            action, target = "hold", origin
    outlook = Outlook.of(problem, models, np.array([current, target, points[-1 if best is None else best]]))
    return Advice(action, outlook, best, phi, index, outliers)


def _adapt_phi(
    problem: Problem, tuning: Tuning, models: Sequence[ModifiedOutput], points: Floats, readings: Floats
) -> tuple[float, float]:
    """φ after all moves, and the last move's non-linearity index.

    The index is the share of a move's predicted gain that the plant delivered, give or take its noise.
    """
    noise = np.array([model.noise_sd for model in models])
    before, after = np.array([model.foresight() for model in models]).transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        hoped = problem.cost(points, after)
        predicted = problem.cost(np.roll(points, 1, axis=0), before) - hoped
        tolerance = 3 * np.linalg.norm(problem.effects(points, after, noise), axis=1)
        shortfall = np.maximum(problem.cost(points, readings) - hoped - tolerance, 0)
        indices = 1 - shortfall / np.maximum(np.abs(predicted), 1e-300)
    broke = np.any(problem.excess(readings) > 3 * noise, axis=1)
    phi = tuning.max_step**2
    for index, broke_limit in zip(indices[1:].tolist(), broke[1:].tolist(), strict=True):
        phi = tuning.next_phi(phi, index, broke_limit)
    return phi, float(indices[-1]) if len(points) > 1 else np.nan
