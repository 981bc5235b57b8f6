"""What a plant would use instead, scored on the same blocks."""

import numpy as np

from softgauge.models.arrays import Floats, Indices
from softgauge.models.ppcr.folds import blocked_folds

_MOST_PLS_COMPONENTS = 20


def baseline_errors(features: Floats, target: Floats, numbers: Indices, gap: int) -> dict[str, float]:
    """The RMSE of the training mean, of holding the last lab, and of lagged PLS at its best size."""
    mean, pls = [], []
    for train, test in blocked_folds(numbers, gap):
        centre, level = features[train].mean(axis=0), target[train].mean()
        mean.append(target[test] - level)
        slopes = pls_slopes(features[train] - centre, target[train] - level)
        pls.append((features[test] - centre) @ slopes - mean[-1][:, None])
    return {
        "mean": float(np.sqrt((np.concatenate(mean) ** 2).mean())),
        "last_lab": float(np.sqrt((np.diff(target) ** 2).mean())),
        "pls": float(np.sqrt((np.vstack(pls) ** 2).mean(axis=0).min())),
    }


def pls_slopes(x: Floats, y: Floats) -> Floats:
    """Slopes (D, components) of PLS1 on centred data, by deflating XᵀX and Xᵀy."""
    gram, cross = x.T @ x, x.T @ y
    count = min(_MOST_PLS_COMPONENTS, len(gram))
    rotations, loadings, steps = np.zeros((3, len(gram), count))
    for index in range(count):
        rotation = cross - rotations @ (loadings.T @ cross)
        energy = rotation @ gram @ rotation
        if energy <= 1e-12 * np.trace(gram) * (rotation @ rotation):
            break
        rotations[:, index], loadings[:, index] = rotation, gram @ rotation / energy
        steps[:, index] = rotation * (rotation @ cross) / energy
        cross = cross - gram @ steps[:, index]
    return np.cumsum(steps, axis=1)
