"""Seeded batches of an antibody culture, integrated by SciPy and so independently of the filter.

The model is that of Liu and Gunawan (J. Biotechnol. 244, 2017); the ready spec `antibody` describes it.
"""

from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

from softgauge.measurements import Floats, Series
from softgauge.times import DAY, HOUR, MINUTE, parse_time

STATES = ("Xv", "Xt", "Glc", "Gln", "Lac", "Amm", "mAb")
INITIAL = (2e8, 2e8, 29.1, 4.9, 0.0, 0.31, 80.6)
"""Viable and total cells in 1/L; glucose, glutamine, lactate and ammonia in mM; antibody in mg/L."""
MU_MAX, MU_MAX_SD = 0.058, 0.12
Q_MAB, Q_MAB_SD = 7.21e-9, 0.15
"""The growth and production rates' means over all batches, and their relative sds."""
_ASSAY_RELATIVE_SD = 0.05
DEFAULT_START = parse_time("2024-01-01T00:00:00Z")


@dataclass(frozen=True, slots=True)
class Batch:
    """`truth` has every state at every time. `online` has a noisy `Xv`, and `assays` a noisy `mAb`."""

    truth: dict[str, Series]
    online: dict[str, Series]
    assays: dict[str, Series]
    mu_max: float
    q_mab: float

    @property
    def measurements(self) -> dict[str, Series]:
        return self.online | self.assays


def simulate_batch(
    seed: int,
    start: int = DEFAULT_START,
    duration: int = 103 * HOUR,
    spacing: int = 15 * MINUTE // 2,
    assay_spacing: int = DAY,
    correlation: float = 0.9,
    density_sd: float = 5e7,
) -> Batch:
    """One batch, whose growth and production rates are drawn with this `correlation`.

    Cell density is read from `start` on, and the first assay is taken one `assay_spacing` later.
    """
    rng = np.random.default_rng(seed)
    shared, own = rng.standard_normal(2)
    mu_max = MU_MAX * (1 + MU_MAX_SD * shared)
    q_mab = Q_MAB * (1 + Q_MAB_SD * (correlation * shared + np.sqrt(1 - correlation**2) * own))

    online_times = np.arange(0, duration + 1, spacing)
    assay_times = np.arange(assay_spacing, duration + 1, assay_spacing)
    times = np.union1d(online_times, assay_times)
    solved = solve_ivp(
        _rates,
        (0, duration / HOUR),
        INITIAL,
        method="LSODA",
        t_eval=times / HOUR,
        args=(mu_max, q_mab),
        rtol=1e-9,
        atol=1e-10,
    )
    truth = {name: Series.of(start + times, values) for name, values in zip(STATES, solved.y, strict=True)}

    density = truth["Xv"][times.searchsorted(online_times)]
    titer = truth["mAb"][times.searchsorted(assay_times)]
    density_noise = density_sd * rng.standard_normal(len(density))
    assay_noise = _ASSAY_RELATIVE_SD * titer.value * rng.standard_normal(len(titer))
    online = {"Xv": Series.of(density.time, density.value + density_noise)}
    assays = {"mAb": Series.of(titer.time, titer.value + assay_noise)}
    return Batch(truth, online, assays, float(mu_max), float(q_mab))


def _rates(_time: float, state: Floats, mu_max: float, q_mab: float) -> list[float]:
    viable, total, glucose, glutamine, lactate, ammonia, _ = state
    saturation = glucose / (0.75 + glucose) * glutamine / (0.075 + glutamine)
    inhibition = 171.756 / (171.756 + lactate) * 28.484 / (28.484 + ammonia)
    growth = mu_max * saturation * inhibition
    death = 0.03 / (1 + (1.76 / ammonia) ** 2)
    glucose_uptake = (growth / 1.061e8 + 4.853e-14) * viable
    glutamine_uptake = (growth / 5.57e8 + 3.4e-13 * glutamine / (4 + glutamine)) * viable
    glutamine_decay = 9.6e-3 * glutamine
    return [
        (growth - death) * viable,
        growth * viable - 0.05511 * (total - viable),
        -glucose_uptake,
        -glutamine_uptake - glutamine_decay,
        1.399 * glucose_uptake,
        0.427 * glutamine_uptake + glutamine_decay,
        (2 - 0.1 * growth) * q_mab * viable,
    ]
