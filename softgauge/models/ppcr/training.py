"""From series of inputs and outputs to a `SoftSensor`, with the held-out evidence for it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from softgauge.models.arrays import Floats, Indices, Scaling, spread_out
from softgauge.models.errors import ModelError
from softgauge.models.ppcr.baselines import baseline_errors
from softgauge.models.ppcr.cleaning import error_codes, gross_errors, shutdown_rows, wild_labs
from softgauge.models.ppcr.delays import find_delays
from softgauge.models.ppcr.labs import LabModel, tune_labs
from softgauge.models.ppcr.lags import Lagged, LagHistory, lag_bins, rows_at_once
from softgauge.models.ppcr.mixture import MixtureSettings, fit_mixture
from softgauge.models.ppcr.monitor import Monitor, fit_monitor
from softgauge.models.ppcr.regression import Regression
from softgauge.models.ppcr.selection import Aligned, choose_average, choose_local, choose_mixture
from softgauge.models.ppcr.sensitivity import measure_sensitivity
from softgauge.models.ppcr.sensor import SoftSensor, Uncorrected, lab_gains, lab_position
from softgauge.models.ppcr.settings import MOST_INPUTS, Progress, Settings

FEWEST_ROWS, FEWEST_LABS = 10, 5
_MOST_LABS, _MOST_UNLABELLED = 20_000, 10_000
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True, slots=True)
class HeldOut:
    """One output's labs at `rows`, and their estimates from the other blocks, in the output's units."""

    rows: Indices
    measured: Floats
    estimate: Floats
    sd: Floats
    baselines: dict[str, float]


@dataclass(frozen=True, slots=True)
class Fit:
    """`sensor` reads the input columns `used`. `delay_posterior` is (used, max_delay + 1), and `members`
    holds, for each output, the weight of each family of candidates."""

    sensor: SoftSensor
    used: list[int]
    warnings: list[str]
    held_out: list[HeldOut] = field(default_factory=list)
    members: list[dict[str, float]] = field(default_factory=list)
    delay_posterior: Floats | None = None


def fit_sensor(
    inputs: Floats, outputs: Floats, names: Sequence[str], settings: Settings, progress: Progress
) -> Fit:
    """Fit `inputs` (n, m) and `outputs` (n, r): rows a period apart, with NaN for what is missing.

    `names` are those of the inputs and then of the outputs, for messages.
    """
    if inputs.shape[1] > MOST_INPUTS:
        raise ModelError(f"a model takes at most {MOST_INPUTS} inputs")
    output_names, outputs, coded = names[inputs.shape[1] :], outputs.copy(), []
    if settings.outliers != "none":
        for name, column in zip(output_names, outputs.T, strict=True):
            coded += _drop_labs(name, column, np.flatnonzero(error_codes(column)))
    down = shutdown_rows(inputs, np.asarray(~np.isnan(outputs).all(axis=1)))
    used, tame, calm, warnings = _usable_inputs(np.where(down[:, None], np.nan, inputs), names)
    warnings += coded
    if down.any():
        warnings.append(f"{down.sum()} rows far from where any lab was taken were left out as a shutdown.")
    present = np.asarray(~np.isnan(tame).all(axis=1))
    if present.sum() < FEWEST_ROWS:
        raise ModelError(f"only {present.sum()} rows have inputs; training needs at least {FEWEST_ROWS}")
    outputs = np.where(present[:, None], outputs, np.nan)
    _check_outputs(outputs, output_names)

    progress("inputs", 0, 1)
    scaling = Scaling.of(calm)
    tame, calm = scaling.apply(tame), scaling.apply(calm)
    monitor = fit_monitor(calm, settings.max_delay, None if output_names else settings.components)
    progress("inputs", 1, 1)
    problem = _Problem(tame, calm, scaling, monitor, settings, progress)
    if not output_names:
        return Fit(problem.pure_monitor(), used, warnings)

    if settings.outliers == "none":
        return problem.fit(outputs, used, warnings)
    # A lab that is off by orders of magnitude would spoil the very fit that finds the lesser slips.
    for name, column in zip(output_names, outputs.T, strict=True):
        rows = np.flatnonzero(~np.isnan(column))
        warnings += _drop_labs(name, column, rows[wild_labs(column[rows], 100)])
    fit = problem.fit(outputs, used, warnings)
    dropped = [
        warning
        for name, column, held in zip(output_names, outputs.T, fit.held_out, strict=True)
        for warning in _drop_labs(name, column, held.rows[wild_labs(held.measured - held.estimate, 12)])
    ]
    return problem.fit(outputs, used, warnings + dropped) if dropped else fit


def _drop_labs(name: str, column: Floats, rows: Indices) -> list[str]:
    """Blank those `rows` of an output's column, and say so if there are any."""
    examples = ", ".join(dict.fromkeys(f"{value:g}" for value in column[rows[:3]]))
    column[rows] = np.nan
    return [f"Implausible labs of {name} were left out ({len(rows)}), such as {examples}."] * bool(len(rows))


def _usable_inputs(inputs: Floats, names: Sequence[str]) -> tuple[list[int], Floats, Floats, list[str]]:
    """The columns that vary; those without wild readings; those without spikes either; and warnings."""
    used, tame, calm, warnings = [], [], [], []
    for index, (name, column) in enumerate(zip(names, inputs.T, strict=False)):
        column = np.where(np.abs(column) < 1e150, column, np.nan)
        seen = column[~np.isnan(column) & ~error_codes(column)]
        if len(seen) < 3:
            warnings.append(f"{name} has {'too few' if len(seen) else 'no'} usable values and is left out.")
        elif np.ptp(seen) <= 1e-13 * np.abs(seen).max():
            warnings.append(f"{name} is constant at {seen[0]:g} and is left out.")
        else:
            wild, spikes = gross_errors(column)
            if wild.any():
                warnings.append(
                    f"{wild.sum()} wild values of {name} were left out, such as {column[wild][0]:g}."
                )
            used.append(index)
            tame.append(np.where(wild, np.nan, column))
            calm.append(np.where(wild | spikes, np.nan, column))
    if not used:
        raise ModelError(f"no input can be used: {' '.join(warnings[:5])}")
    return used, np.column_stack(tame), np.column_stack(calm), warnings


def _check_outputs(outputs: Floats, names: Sequence[str]) -> None:
    for name, column in zip(names, outputs.T, strict=True):
        labs = column[~np.isnan(column)]
        if len(labs) < FEWEST_LABS:
            raise ModelError(
                f"{name} has {len(labs)} labs at times with inputs; training needs at least {FEWEST_LABS}"
            )
        if np.ptp(labs) == 0:
            raise ModelError(f"{name} is always {labs[0]:g}, so there is nothing to learn")
        if np.abs(labs).max() > 1e150:
            raise ModelError(f"{name} has a lab result too large to compute with")


@dataclass(frozen=True)
class _Problem:
    """Standardized `inputs`, and `calm`, the same without their spikes."""

    inputs: Floats
    calm: Floats
    scaling: Scaling
    monitor: Monitor
    settings: Settings
    progress: Progress

    def pure_monitor(self) -> SoftSensor:
        settings, tags, none = self.settings, self.inputs.shape[1], np.zeros(0)
        mixture = None
        if settings.modes and settings.modes > 1:
            rows = self.calm[spread_out(np.flatnonzero(~np.isnan(self.calm).all(axis=1)), 3000)]
            chosen = MixtureSettings(settings.modes, min(settings.components or 3, tags), False, False)
            mixture = fit_mixture(rows, tags, chosen, settings.seed)[0]
        regression = Regression((0,) * tags, (0,), True, none, mixture)
        depth = self.monitor.window - 1
        return SoftSensor(self.scaling, Scaling(none, none), depth, self.monitor, regression, none, none, ())

    def fit(self, outputs: Floats, used: list[int], warnings: list[str]) -> Fit:
        settings, scaling = self.settings, Scaling.of(outputs)
        targets = scaling.apply(outputs)
        self.progress("delays", 0, 1)
        delays, posterior = find_delays(self.calm, targets, settings.max_delay, settings.pruning)
        self.progress("delays", 1, 1)
        bins = lag_bins(settings.max_delay, len(delays))
        numbers = self._training_rows(targets)
        parts = [(p.aligned(delays, settings.screens_cells), p.features(bins)) for p in self._lagged(numbers)]
        aligned, features = map(np.concatenate, zip(*parts, strict=True))
        data = Aligned(np.hstack([aligned, targets[numbers]]), numbers, len(delays), settings.max_delay)
        regression, estimates, members = self._regression(data, features, delays, bins)

        self.progress("intervals", 0, 1)
        sensitivity = measure_sensitivity(self.inputs, numbers, self.monitor, regression, settings.max_delay)
        some = aligned[spread_out(np.arange(len(aligned)), 100)]
        model = regression.local or regression.mixture
        usual = np.median(model.predict(some)[1], axis=0) if model else np.zeros(targets.shape[1])
        # With no error variance yet, this draft's extra variance is only that of the missing inputs.
        blank = LabModel(_LEAST_VARIANCE, (1, 0, 0, 0), 1, 1, lab_gains(self.monitor))
        draft = SoftSensor(
            self.scaling,
            scaling,
            settings.max_delay,
            self.monitor,
            regression,
            sensitivity.ravel(),
            usual,
            (blank,) * targets.shape[1],
        )
        scored = ~np.isnan(estimates - targets[numbers])
        known = scored.any(axis=1)
        drafts = [draft.estimate(part) for part in self._lagged(numbers[known])]
        extra, where = np.vstack([d.extra for d in drafts]), np.vstack([d.where for d in drafts])
        unseen = Uncorrected(estimates[known], extra, where, None, None)

        labs, held_out = [], []
        for output, (centre, scale) in enumerate(zip(scaling.centre, scaling.scale, strict=True)):
            mask, within = scored[:, output], scored[known, output]
            rows, estimate, added = numbers[mask], estimates[mask, output], extra[within, output]
            residual = targets[rows, output] - estimate
            variance = _error_variance(residual, added)
            labs.append(tune_labs(rows, residual, lab_position(unseen, output)[within], added, variance))
            labelled = ~np.isnan(targets[numbers, output])
            baselines = baseline_errors(
                features[labelled], outputs[numbers[labelled], output], numbers[labelled], data.gap
            )
            sd = np.sqrt(variance + added) * scale
            held_out.append(HeldOut(rows, outputs[rows, output], estimate * scale + centre, sd, baselines))
        self.progress("intervals", 1, 1)
        return Fit(replace(draft, labs=tuple(labs)), used, warnings, held_out, members, posterior)

    def _training_rows(self, targets: Floats) -> Indices:
        """The labelled rows, less those that lack their lags if they are few, and some unlabelled ones."""
        usable = ~np.isnan(self.inputs).all(axis=1)
        chosen = [spread_out(np.flatnonzero(usable & np.isnan(targets).all(axis=1)), _MOST_UNLABELLED)]
        # Rows since the start, or since the end of a gap as long as the lags.
        depth, present = self.settings.max_delay, np.flatnonzero(usable)
        restarts = present[np.diff(present, prepend=-depth - 2) > max(depth, 3)]
        for column in targets.T:
            rows = np.flatnonzero(~np.isnan(column))
            since = rows - np.append(0, restarts)[np.searchsorted(restarts, rows, side="right")]
            whole = rows[since >= depth]
            chosen.append(spread_out(whole if len(whole) >= max(0.7 * len(rows), 20) else rows, _MOST_LABS))
        return np.unique(np.concatenate(chosen))

    def _lagged(self, numbers: Indices) -> Iterator[Lagged]:
        """The lagged windows of the rows `numbers`, in blocks."""
        history = LagHistory(self.monitor, self.settings.max_delay)
        step = rows_at_once(self.monitor, self.settings.max_delay)
        for start in range(0, int(numbers[-1]) + 1, step):
            block = history.advance(self.inputs[start : start + step])
            chosen = numbers[numbers.searchsorted(start) : numbers.searchsorted(start + step)] - start
            if len(chosen):
                yield block[chosen]

    def _regression(
        self, data: Aligned, features: Floats, delays: Indices, bins: Indices
    ) -> tuple[Regression, Floats, list[dict[str, float]]]:
        """The model, its held-out estimates (n, r), and its members."""
        settings, targets = self.settings, data.rows[:, data.inputs :]
        plain = Regression(
            tuple(delays.tolist()), tuple(bins.tolist()), settings.screens_cells, np.ones(targets.shape[1])
        )
        if settings.method == "local":
            local, estimates = choose_local(data, settings, self.progress)
            return replace(plain, local=local), estimates, []
        mixture, estimates = choose_mixture(data, settings, self.progress)
        if settings.method == "mixture":
            return replace(plain, mixture=mixture), estimates, []
        averages = []
        for target, estimate in zip(targets.T, estimates.T, strict=True):
            rows = ~np.isnan(target)
            average = choose_average(
                features[rows],
                target[rows],
                data.numbers[rows],
                estimate[rows],
                data,
                settings.seed,
                self.progress,
            )
            estimate[rows] = average.held_out
            averages.append(average)
        share = np.array([average.share for average in averages])
        regression = replace(
            plain,
            share=share,
            mixture=mixture if share.any() or len(mixture.shares) > 1 else None,
            expansions=tuple(average.expansion for average in averages),
        )
        return regression, estimates, [average.members for average in averages]


def _error_variance(residual: Floats, extra: Floats) -> float:
    """The V for which residual² / (V + extra) averages 1, raised for the doubt that few labs leave."""
    square = max(float((residual**2).mean()), _LEAST_VARIANCE)
    levels = square * np.geomspace(0.05, 1, 60)
    fits = (residual**2 / (levels[:, None] + extra)).mean(axis=1) <= 1 + 1e-9
    return float(levels[fits.argmax()] * (1 + 3 / len(residual)))
