"""The distributions to which statistics are referred: intervals, joint tests and bands."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special
from statsmodels.stats.contrast import ContrastResults

from ..arrays import FloatArray
from ..errors import Refused, fraction
from .projection import LARGEST_INFLATION, whiten

NO_INTERVAL = (
    "There is no interval: an arm, or a lag of it, rests on too few flips to estimate a variance. "
    "The estimate stands, and randomization_test() is exact."
)


@dataclass(frozen=True)
class Reference:
    """Student's t with `df` degrees of freedom, or the normal."""

    df: float
    use_t: bool
    hotelling: bool  # whether joint tests allow for the noise in a covariance with `df`

    def critical(self, alpha: float) -> float:
        """Return the two-sided critical value."""
        tail = fraction(alpha, "alpha") / 2
        return float(-(special.stdtrit(self.df, tail) if self.use_t else special.ndtri(tail)))

    def pvalue(self, statistic: Any) -> Any:
        """Return the two-sided p-value."""
        below = -np.abs(statistic)
        return 2 * (special.stdtr(self.df, below) if self.use_t else special.ndtr(below))

    def f_statistic(self, wald: float, q: float) -> tuple[float, float]:
        """Return the F statistic of q restrictions, and its denominator's degrees of freedom."""
        if not self.hotelling:
            return wald / q, self.df
        spare = self.df - q + 1
        if spare <= 0:
            raise Refused(
                f"{q:g} restrictions are too many for {self.df:.3g} degrees of freedom. Test fewer "
                "at once, or use randomization_test()."
            )
        return wald * spare / (self.df * q), spare

    def wald_test(
        self, effects: FloatArray, cov: FloatArray, use_f: bool, q: Any = None
    ) -> ContrastResults:
        """Test that these estimates are all 0. They count as `q` restrictions, if given."""
        q = q or len(effects)
        if np.isnan(cov).any():
            raise Refused(NO_INTERVAL)
        self.f_statistic(0.0, q)  # Restrictions too many for an F test are so for chi-square too.
        wald = float(wald_statistic(effects, cov))
        if np.isnan(wald):
            raise Refused(
                f"The covariance of these {len(effects)} restrictions is singular, so they cannot "
                "be tested together. Test fewer at once, or use "
                "randomization_test(statistic='score')."
            )
        if not use_f:
            return ContrastResults(
                chi2=wald, df_denom=q, statistic=wald, distribution="chi2", distargs=(q,)
            )
        statistic, df = self.f_statistic(wald, q)
        return ContrastResults(F=statistic, df_denom=df, df_num=q)


def studentize(effect: Any, std_err: Any) -> Any:
    """Return effect / std_err; 0 if both are 0, as in an outcome without noise."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((effect == 0) & (std_err == 0), 0.0, np.divide(effect, std_err))


def standard_errors(weights: FloatArray, cov: FloatArray) -> FloatArray:
    """Return the standard error of each row of weights times the estimates."""
    return np.sqrt(np.maximum(((weights @ cov) * weights).sum(axis=-1), 0))


def wald_statistic(params: FloatArray, cov: FloatArray) -> FloatArray:
    """Return params' cov^-1 params for a batch; NaN where the covariance is singular."""
    whitener, inflation = whiten(cov, np.sqrt(np.abs(cov.diagonal(0, -2, -1))))
    wald = np.square(whitener @ params[..., None]).sum(axis=(-2, -1))
    return np.where(inflation.max(axis=-1) < 100 * LARGEST_INFLATION, wald, np.nan)


def sup_t_critical(cov: FloatArray, reference: Reference, alpha: float) -> float:
    """Return c such that all the |t| lie below c with probability 1 - alpha.

    A multivariate t is a direction times a length. The length is integrated exactly, and the
    directions are a fixed sample, so that every call gives the same value.
    """
    scale = np.sqrt(cov.diagonal())
    low, q = reference.critical(alpha), int(np.count_nonzero(scale > 0))
    if q <= 1:
        return low
    high = reference.critical(-np.expm1(np.log1p(-alpha) / q))  # Sidak's bound
    kept = scale > 0
    values, vectors = np.linalg.eigh(cov[np.ix_(kept, kept)] / np.outer(scale[kept], scale[kept]))
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    directions = np.random.default_rng(0).standard_normal((max(2**18 // q, 4096), q))
    largest = np.abs(directions @ root).max(axis=1) / np.linalg.norm(directions, axis=1)
    counts, edges = np.histogram(largest, 500)
    largest = (edges[1:] + edges[:-1]) / 2

    def excess(c: float) -> float:
        length = np.square(c / largest)
        tails = (
            special.fdtrc(q, reference.df, length / q)
            if reference.use_t
            else special.chdtrc(q, length)
        )
        return float(np.average(tails, weights=counts) - alpha)

    if excess(low) <= 0 or excess(high) >= 0:
        return low if excess(low) <= 0 else high
    return float(optimize.brentq(excess, low, high, xtol=1e-9))


def fieller_ends(error: Any, drift: Any, critical: float) -> tuple[Any, Any]:
    """Return the ends of the shifts d of an estimate with d^2 <= critical^2 Var(d).

    Var(d) = error^2 - 2 d drift[0] + d^2 drift[1]. With no drift the ends are -/+ critical * error.
    """
    room = 1 - critical**2 * np.asarray(drift[1])
    centre = -(critical**2) * np.asarray(drift[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        half = np.hypot(centre, critical * error * np.sqrt(room))
        low, high = (centre - half) / room, (centre + half) / room
    return np.where(room <= 0, -np.inf, low), np.where(room <= 0, np.inf, high)
