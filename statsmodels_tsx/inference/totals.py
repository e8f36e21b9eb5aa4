"""The total effect: in the outcome's units, relative to the baseline, or on a ratio."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..effects.model_data import ModelData
from ..effects.parameters import Estimand, ImpulseResponse, ParameterInfo
from ..estimation.distributions import Reference, standard_errors, studentize

# A denominator closer to 0 than this many standard errors makes the delta method fail.
CLEARLY = 4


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

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Return the ends of the 1 - `alpha` confidence interval."""
        half = self._reference.critical(alpha) * self.std_err
        return self.effect - half, self.effect + half

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return (
            f"Estimate(effect={self.effect:.4g}, std_err={self.std_err:.4g}, "
            f"pvalue={self.pvalue:.3g}, baseline={self.baseline:.4g})\n"
            f"95% interval: {low:.4g} to {high:.4g}.\n{self._meaning}"
        )


def estimate(
    effect: Any,
    gradient: FloatArray,
    cov: FloatArray,
    baseline: float,
    curve: ImpulseResponse,
    reference: Reference,
    meaning: str,
) -> Estimate:
    """Return an estimate whose error is the gradient times that of the effects."""
    std_err = float(standard_errors(gradient, cov))
    pvalue = float(reference.pvalue(studentize(effect, std_err)))
    names = tuple(step.name for step in curve.steps)
    return Estimate(float(effect), std_err, pvalue, float(baseline), names, reference, meaning)


@dataclass(frozen=True, eq=False)
class Levels:
    """The mean outcome. Less `mean_exposure` times the effects, it is the mean with one off."""

    mean: float
    mean_exposure: dict[str, FloatArray]  # by treatment


def measure_levels(data: ModelData, parameters: ParameterInfo) -> Levels:
    """Return what the always-off mean is computed from."""
    mean_exposure = {name: np.zeros(len(data.parameters.effects)) for name in data.flips}
    for part in data.parts:
        for name in {ztilde.flips.name for ztilde, _ in part.product}:
            change = data.treatment_received(part, name)
            sums = data.lagged.gram(part.moderators, change, np.ones((1, 1)))
            mean_exposure[name][list(part.columns)] = sums[:, 0] / data.n
    if any(curve.estimand is Estimand.SUSTAINED for curve in parameters.curves):
        mean_exposure = {name: x.mean(keepdims=True) for name, x in mean_exposure.items()}
    return Levels(float(data.outcome.mean()), mean_exposure)


def scaled_total(
    curve: ImpulseResponse,
    mean_exposure: FloatArray,
    means: list[float],
    params: FloatArray,
    cov: FloatArray,
    names: list[str],
    relative: bool,
) -> tuple[float, FloatArray, float]:
    """Return a relative or ratio effect, its gradient in the effects, and its baseline.

    With two outcomes, side by side in `params`, the first is divided by the second.
    """
    if curve.weighted:
        raise ValueError(
            f"The effects of {curve.term} are weighted by h, so no baseline follows from them. "
            "Fit without h for a relative or ratio effect."
        )
    on_less_off = np.sum([step.in_mean for step in curve.steps], axis=0)
    blocks = np.eye(len(means))

    def level(outcome: int, weights: FloatArray, divisor: bool) -> tuple[float, FloatArray]:
        gradient = np.kron(blocks[outcome], weights)
        value, error = means[outcome] + gradient @ params, standard_errors(gradient, cov)
        if divisor and not abs(value) > CLEARLY * error + 1e-12 * abs(means[outcome]):
            raise ValueError(
                f"The baseline of {names[outcome]}, {value:.3g} with standard error {error:.3g}, "
                "is not clearly away from 0, so dividing by it has no meaning. Use total_effect() "
                "in the outcome's own units."
            )
        return float(value), gradient

    def quotient(
        top: tuple[float, FloatArray], by: tuple[float, FloatArray]
    ) -> tuple[float, FloatArray]:
        return top[0] / by[0], (top[1] - top[0] / by[0] * by[1]) / by[0]

    off, on = level(0, -mean_exposure, relative), level(0, on_less_off - mean_exposure, False)
    if len(means) == 2:
        off = quotient(off, level(1, -mean_exposure, True))
        on = quotient(on, level(1, on_less_off - mean_exposure, True))
    if relative:
        ratio, gradient = quotient(on, off)
        return ratio - 1, gradient, off[0]
    return on[0] - off[0], on[1] - off[1], off[0]
