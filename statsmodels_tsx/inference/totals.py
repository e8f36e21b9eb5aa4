"""The record of a total effect, and the mean outcome that it is compared with."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..arrays import FloatArray
from ..effects.model_data import ModelData
from ..effects.parameters import Estimand, ParameterInfo
from ..estimation.distributions import NO_INTERVAL, Reference, fieller_ends


@dataclass(frozen=True, repr=False)
class Estimate:
    """A total effect, as ``total_effect`` returns it.

    Attributes
    ----------
    effect, std_err, pvalue : float
        The estimate, its standard error, and the two-sided p-value of no effect.
    baseline : float
        The mean outcome (or ratio) with treatment always off; NaN under weights ``h``.
    terms : tuple of str
        The effects that were summed.

    Examples
    --------
    >>> df = tsx.simulate.linear([1, 0.5], np.zeros(50)).draw(tsx.Bernoulli(0.5), rng=0)
    >>> total = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().total_effect()
    >>> round(total.effect, 6), total.terms
    (1.5, ('Z.L0', 'Z.L1'))
    """

    effect: float
    std_err: float
    pvalue: float
    baseline: float
    terms: tuple[str, ...]
    _reference: Reference = field(compare=False)
    _meaning: str = field(compare=False)
    _relative: bool = field(default=False, compare=False)  # so the interval is on the log scale
    _drift: tuple[float, float] = field(default=(0.0, 0.0), compare=False)  # see fieller_ends

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of the 1 - `alpha` interval; uneven with `relative` or `received`."""
        return self._ends(self._reference.critical(alpha))

    def _ends(self, critical: float) -> tuple[float, float]:
        ratio = 1 + self.effect if self._relative else 1.0
        shifts = np.array(fieller_ends(self.std_err / ratio, self._drift, critical))
        with np.errstate(over="ignore"):
            low, high = ratio * np.exp(shifts) - 1 if self._relative else self.effect + shifts
        return float(low), float(high)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        interval = NO_INTERVAL if np.isnan(low) else f"95% interval: {low:.4g} to {high:.4g}."
        return (
            f"Estimate(effect={self.effect:.4g}, std_err={self.std_err:.4g}, "
            f"pvalue={self.pvalue:.3g}, baseline={self.baseline:.4g})\n"
            f"{interval}\n{self._meaning}"
        )


@dataclass(frozen=True, eq=False)
class Levels:
    """The mean outcome. Less `mean_exposure` times the effects, it is the mean with one off."""

    mean: float
    mean_exposure: dict[str, FloatArray]  # by treatment
    log_ratios: bool = False  # whether the effects are log relative risks, and `mean` the risk off


def measure_levels(data: ModelData, parameters: ParameterInfo) -> Levels:
    """Return what the always-off mean is computed from."""
    mean_exposure = {name: data.mean_received(name) for name in data.flips}
    if any(curve.estimand is Estimand.SUSTAINED for curve in parameters.curves):
        mean_exposure = {name: x.mean(keepdims=True) for name, x in mean_exposure.items()}
    return Levels(float(data.outcome.mean()), mean_exposure)


def measure_risk(data: ModelData, log_ratios: FloatArray) -> Levels:
    """Return the risk with the only treatment always off, given its log relative risks."""
    (name,) = data.flips
    untreated = data.outcome * np.exp(-log_ratios @ data.received(name))
    return Levels(float(untreated.mean()), {name: 0 * log_ratios}, log_ratios=True)
