"""From lagged inputs to outputs: one of the thesis's models, or `auto`'s average of many."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from softgauge.models.arrays import Floats, Indices, require
from softgauge.models.ppcr.expansions import Expansion
from softgauge.models.ppcr.lags import Lagged
from softgauge.models.ppcr.local import Local
from softgauge.models.ppcr.mixture import Mixture


@dataclass(frozen=True)
class Regression:
    """Output o is `share`[o] times the estimate of `local` or `mixture`, plus that of `expansions`[o].

    The thesis's models see each input at one of `delays`; expansions see the lag `bins`. A mixture
    with no share still tells the operating mode, and it is all that a pure monitor may have.
    """

    delays: tuple[int, ...]
    bins: tuple[int, ...]
    screens_cells: bool
    share: Floats
    mixture: Mixture | None = None
    local: Local | None = None
    expansions: tuple[Expansion, ...] = ()

    def check(self, inputs: int, outputs: int, max_delay: int) -> None:
        require(len(self.delays) == inputs and self.share.shape == (outputs,), "bad regression shapes")
        require(all(0 <= lag <= max_delay for lag in (*self.delays, *self.bins)), "a lag is out of range")
        require(self.bins[:1] == (0,) and (np.diff(self.bins) > 0).all(), "bad lag bins")
        require(len(self.expansions) in (0, outputs), "bad number of regressions")
        require(all(e.slopes.shape == (len(self.bins) * inputs, 1) for e in self.expansions), "bad slopes")
        require(not outputs or self.expansions or self.mixture or self.local, "it has no regression")
        if self.mixture:
            factors = self.mixture.factors
            require((factors.inputs, factors.mean.shape[1]) == (inputs, inputs + outputs), "bad mixture")
        if self.local:
            shape = self.local.relevance.size, self.local.filled.shape[1]
            require(shape == (inputs, inputs + outputs), "bad local model")

    @cached_property
    def lags(self) -> tuple[Indices, Indices]:
        """`delays` and `bins`, as arrays."""
        return np.array(self.delays), np.array(self.bins)

    def predict(self, lagged: Lagged) -> tuple[Floats, Floats | None, Floats | None]:
        """Standardized outputs (n, r); their variance and P(mode) (n, K), if the model has them."""
        delays, bins = self.lags
        variance = modes = None
        if self.mixture:
            mean, variance, modes = self.mixture.predict(lagged.aligned(delays, self.screens_cells))
        elif self.local:
            mean, variance = self.local.predict(lagged.aligned(delays, self.screens_cells))
        else:
            mean = np.zeros((len(lagged.value), len(self.share)))
        if not self.expansions:
            return mean, variance, modes
        features = lagged.features(bins)
        return self.share * mean + np.hstack([e.predict(features) for e in self.expansions]), None, modes
