"""Two distributions on one grid of thresholds: the difference in a quantile, and its interval."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from ..arrays import FloatArray
from ..fit.intervals import Pivot
from ..records import record


@record
class Distribution:
    """The shares of events at or below the thresholds, with each bin's events spread evenly."""

    thresholds: FloatArray
    shares: FloatArray  # rising

    def place(self, share: Any) -> Any:
        """Return the number of the threshold, with its fraction, that has this share below it."""
        return np.interp(share, self.shares, np.arange(len(self.shares)))

    def quantile(self, share: float) -> float:
        """Return the value that has this share below it; infinite beyond the thresholds."""
        return float(np.interp(share, self.shares, self.thresholds, -np.inf, np.inf))

    def slope(self, share: float, band: float) -> float:
        """Return how fast the quantile rises with the share, over a band around it (Woodruff)."""
        ends = np.clip([share - band, share + band], self.shares[0], self.shares[-1])
        return float(np.ptp(np.interp(ends, self.shares, self.thresholds)) / np.ptp(ends))


@record
class QuantileComparison:
    """The quantiles under an arm and under always off."""

    on: Distribution
    off: Distribution
    q: float
    treated: float  # the arm's share of the events of these two
    relative: bool = False

    def effect(self, error: float = 0.0) -> float:
        """Return the effect, if that on the share of high values is larger than estimated by this.

        The two arms share the error, and the one with fewer events takes more of it.
        """
        on = self.on.quantile(self.q + (1 - self.treated) * error)
        off = self.off.quantile(self.q - self.treated * error)
        if not self.relative or not np.isfinite(on - off):
            return on - off
        return -np.inf if on <= 0 else np.inf if off <= 0 else float(np.log(on / off))

    def error(self, effect: float) -> float:
        """Return the least error that leads to this effect."""
        if effect == self.effect():
            return 0.0
        side = np.sign(effect - self.effect())
        size = optimize.bisect(
            lambda x: 1 if side * self.effect(side * x) >= side * effect else -1, 0, 4, xtol=1e-13
        )
        return float(side * size)

    def slope(self, band: float) -> float:
        """Return how fast the effect rises with the error, over errors up to `band` in size."""
        on = self.on.slope(self.q, (1 - self.treated) * band)
        off = self.off.slope(self.q, self.treated * band)
        if self.relative:
            on, off = on / self.on.quantile(self.q), off / self.off.quantile(self.q)
        return (1 - self.treated) * on + self.treated * off


@dataclass(frozen=True, kw_only=True)
class QuantilePivot(Pivot):
    """The score test of the effect on a share of events, carried over to the quantile.

    The distributions are followed all the way and not along a tangent, so an interval widens
    towards a dip in the density. An end beyond the thresholds is infinite.
    """

    share: Pivot  # of the error, so its value is 0
    comparison: QuantileComparison

    def statistic(self, null: Any = 0.0) -> Any:
        return self.share.statistic(self.comparison.error(null))

    def interval(self, alpha: float) -> tuple[Any, Any]:
        low, high = (self.shown(self.comparison.effect(x)) for x in self.share.interval(alpha))
        return low, high
