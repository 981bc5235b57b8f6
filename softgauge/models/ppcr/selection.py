"""Choosing among candidates by blocked cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from softgauge.models.arrays import Flags, Floats, Indices, spread_out
from softgauge.models.ppcr.expansions import Expansion, combine, fit_families, has_kernels
from softgauge.models.ppcr.folds import blocked_folds
from softgauge.models.ppcr.local import Local, LocalSettings, fit_local
from softgauge.models.ppcr.mixture import Mixture, MixtureSettings, fit_mixture
from softgauge.models.ppcr.settings import Progress, Settings

_MOST_MODES_TRIED = 5
_WORTHWHILE = 0.98
"""A larger model must bring the held-out mean square below this share of the smaller one's."""
_BLOCKS, _BAGS, _PICKS, _MOST_KERNELS = 20, 100, 6, 4
_UNEVENNESS = 0.2
"""The Dirichlet parameter of the resampling. Below 1, a few stretches dominate each draw."""


@dataclass(frozen=True, slots=True)
class Aligned:
    """Standardized `rows` (n, m + r) of delayed inputs and outputs, with their row `numbers`."""

    rows: Floats
    numbers: Indices
    inputs: int
    gap: int

    @property
    def labelled(self) -> Indices:
        return np.flatnonzero(~np.isnan(self.rows[:, self.inputs :]).all(axis=1))

    def thinned(self, mask: Flags | None, most: int) -> Floats:
        """At most `most` of the rows in `mask`, or half as many again if unlabelled ones fill them up."""
        kept = np.arange(len(self.rows)) if mask is None else np.flatnonzero(mask)
        first = spread_out(np.intersect1d(kept, self.labelled), most)
        rest = spread_out(np.setdiff1d(kept, self.labelled), max(most // 2, most - len(first)))
        return self.rows[np.union1d(first, rest)]

    def held_out(self, fit: Callable[[Floats], Mixture | Local], most_rows: int, most_asked: int) -> Floats:
        """Estimates (n, r) from the other blocks, for up to `most_asked` labs of each output; else NaN."""
        targets = self.rows[:, self.inputs :]
        asked = np.zeros(len(targets), bool)
        for column in targets.T:
            asked[spread_out(np.flatnonzero(~np.isnan(column)), most_asked)] = True
        estimates = np.full(targets.shape, np.nan)
        for train, test in blocked_folds(self.numbers, self.gap, self.numbers[self.labelled]):
            rows, wanted = self.thinned(train, most_rows), test & asked
            if np.isnan(rows).all(axis=0).any():
                # A column that only this block has cannot be learned without it; stand in its mean.
                rows[0] = np.nan_to_num(rows[0])
            if wanted.any():
                estimates[wanted] = fit(rows).predict(self.rows[wanted, : self.inputs])[0]
        return estimates

    def error(self, estimates: Floats) -> float:
        """A mean square in which a few wild labs cannot decide."""
        squares = (estimates - self.rows[:, self.inputs :]) ** 2
        return float(np.nanmean(np.minimum(squares, np.nanquantile(squares, 0.99))))


def _component_counts(settings: Settings, inputs: int) -> list[int]:
    if settings.components:
        return [min(settings.components, inputs)]
    ladder = (3, 6) if settings.method == "auto" else (1, 2, 3, 5, 8, 12)
    return sorted({min(count, inputs) for count in ladder})


def choose_mixture(data: Aligned, settings: Settings, progress: Progress) -> tuple[Mixture, Floats]:
    """The best mixture and its held-out estimates. Modes are added for as long as they help."""

    def fit(rows: Floats, modes: int, components: int, restarts: int, iterations: int) -> Mixture:
        shared = settings.noise == "shared"
        chosen = MixtureSettings(modes, components, settings.robust_rows, shared, restarts, iterations)
        return fit_mixture(rows, data.inputs, chosen, settings.seed)[0]

    tried = [settings.modes] if settings.modes else range(1, _MOST_MODES_TRIED + 1)
    best: tuple[float, int, int, Floats] | None = None
    for step, modes in enumerate(tried):
        progress("mixtures", step, len(tried))
        for components in _component_counts(settings, data.inputs):
            quick = partial(fit, modes=modes, components=components, restarts=2, iterations=30)
            estimates = data.held_out(quick, 1000, len(data.rows))
            error = data.error(estimates)
            if best is None or error < _WORTHWHILE * best[0]:
                best = error, modes, components, estimates
        if best and modes - best[1] >= (1 if settings.method == "auto" and modes > 2 else 2):
            break
    assert best is not None
    progress("mixtures", len(tried), len(tried))
    most = 3000 if settings.method == "auto" else 10_000
    return fit(data.thinned(None, most), best[1], best[2], 9, 200), best[3]


def choose_local(data: Aligned, settings: Settings, progress: Progress) -> tuple[Local, Floats]:
    """The best local model and its held-out estimates: first the neighbours, then the components.

    They are chosen without the outlier mixture, which takes four times as long.
    """

    def fitter(neighbours: int, components: int, robust: bool = False) -> Callable[[Floats], Local]:
        shared = settings.noise == "shared"
        chosen = LocalSettings(neighbours, components, robust, shared, settings.phi)
        return partial(fit_local, inputs=data.inputs, settings=chosen)

    def best_of(stage: str, options: list[tuple[int, int]]) -> tuple[int, int]:
        errors = []
        for step, option in enumerate(options if len(options) > 1 else []):
            errors.append(data.error(data.held_out(fitter(*option), 5000, 150)))
            progress(stage, step + 1, len(options))
        return options[int(np.argmin(errors or [0]))]

    counts = _component_counts(settings, data.inputs)
    counts = counts[1:5] or counts
    sizes = [settings.neighbours] if settings.neighbours else [20, 50, 120]
    neighbours, _ = best_of("neighbours", [(size, counts[len(counts) // 2]) for size in sizes])
    fit = fitter(*best_of("components", [(neighbours, count) for count in counts]), settings.robust_rows)
    return fit(data.thinned(None, 5000)), data.held_out(fit, 5000, 300)


@dataclass(frozen=True, slots=True)
class Average:
    """One output's `expansion`, the mixture's `share`, each family's weight, and the held-out estimates."""

    expansion: Expansion
    share: float
    members: dict[str, float]
    held_out: Floats


def choose_average(
    features: Floats,
    target: Floats,
    numbers: Indices,
    mixture: Floats,
    data: Aligned,
    seed: int,
    progress: Progress,
) -> Average:
    """Average the best candidates for one output; `mixture` holds the mixture's held-out estimates.

    Each block's held-out estimate also uses weights chosen without it, so that the scores are honest.
    """
    folds = blocked_folds(numbers, data.gap)
    fit = partial(fit_families, tags=data.inputs, kernels=has_kernels(len(target)))
    parts = []
    for step, (train, test) in enumerate(folds):
        progress("cross-validation", step, len(folds) + 1)
        parts.append(
            np.hstack([e.predict(features[test]) for e in fit(features[train], target[train]).values()])
        )
    progress("cross-validation", len(folds), len(folds) + 1)
    families = fit(features, target)
    candidates = np.column_stack([np.vstack(parts), mixture])
    family = np.repeat(np.arange(len(families) + 1), [*(len(e.offset) for e in families.values()), 1])
    costly = [index for index, expansion in enumerate(families.values()) if expansion.kernels]
    errors, rng = candidates - target[:, None], np.random.default_rng(seed)

    held_out = np.concatenate([candidates[test] @ _weights(errors[train], rng) for train, test in folds])
    weights = _weights(errors, rng)
    # Every kernel costs time in every row, so only the weightiest stay.
    dropped = sorted(costly, key=lambda index: weights[family == index].sum())[:-_MOST_KERNELS]
    allowed = ~np.isin(family, dropped)
    weights[~allowed], weights[allowed] = 0, _weights(errors[:, allowed], rng)
    by_family = [weights[family == index] for index in range(len(families) + 1)]
    members = {
        name: float(w.sum()) for name, w in zip([*families, "mixture"], by_family, strict=True) if w.any()
    }
    progress("cross-validation", len(folds) + 1, len(folds) + 1)
    return Average(combine(list(families.values()), by_family[:-1]), float(weights[-1]), members, held_out)


def _weights(errors: Floats, rng: np.random.Generator) -> Floats:
    """Weights (H,) for candidates with these errors (n, H): greedy averaging, on resampled stretches of time.

    The single best candidate is often best by luck; resampling spreads the weight over all that could be.
    """
    grams = np.array([block.T @ block for block in np.array_split(errors, min(_BLOCKS, len(errors)))])
    luck = rng.dirichlet(np.full(len(grams), _UNEVENNESS), _BAGS)
    squares = luck @ grams.diagonal(axis1=1, axis2=2)
    counts, overlap = np.zeros(errors.shape[1]), np.zeros(squares.shape)
    for _ in range(_PICKS):
        # For each draw, the candidate that leaves the sum of the picks with the least square error.
        picks = (2 * overlap + squares).argmin(axis=1)
        overlap += np.einsum("db,bdh->dh", luck, grams[:, picks])
        counts += np.bincount(picks, minlength=len(counts))
    return counts / (_BAGS * _PICKS)
