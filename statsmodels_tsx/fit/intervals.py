"""The distributions to which statistics are referred: intervals, joint tests and bands."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import optimize, special
from statsmodels.stats.contrast import ContrastResults

from ..arrays import FloatArray
from ..errors import Refused, fraction, one_of
from .projection import LARGEST_INFLATION, whiten
from .score import Shape

NO_INTERVAL = (
    "There is no interval: an arm, or a lag of it, rests on too few flips to estimate a variance. "
    "The estimate stands, and randomization_test() is exact."
)
ALTERNATIVES = ("two-sided", "greater", "less")


def two_sided_level(alpha: float, alternative: str) -> float:
    """Return the level of the two-sided test that has the same critical value."""
    alpha = fraction(alpha, "alpha")
    if one_of(alternative, "alternative", ALTERNATIVES) == "two-sided":
        return alpha
    if alpha >= 0.5:
        raise Refused(f"alternative={alternative!r} needs alpha below 0.5; got {alpha:g}.")
    return 2 * alpha


@dataclass(frozen=True)
class Reference:
    """Student's t with `df` degrees of freedom, or the normal."""

    df: Any  # a number, or one for each estimate
    use_t: bool
    hotelling: bool = False  # whether joint tests allow for the noise in a covariance with `df`

    def critical(self, alpha: float) -> Any:
        """Return the two-sided critical value."""
        tail = fraction(alpha, "alpha") / 2
        return -(special.stdtrit(self.df, tail) if self.use_t else special.ndtri(tail))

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


@dataclass(frozen=True)
class Pivot:
    """Estimates with what it takes to test any value of them. Every interval is made here.

    A true value that lies d below the estimate is kept if d^2 <= t^2 Var(d), with
    Var(d) = variance + 2 d drift[0] + d^2 drift[1]. That is the score interval, in which Var(d)
    never falls below a quarter of `variance`. Where that is NaN, std_err^2 takes its place: then it
    is Student's interval or, with a drift, Fieller's. On a relative scale, values are log ratios.
    """

    value: Any
    std_err: Any
    reference: Reference
    relative: bool = False
    drift: tuple[Any, Any] = (0.0, 0.0)
    variance: Any = np.nan

    def shaped(self, shape: Shape) -> Pivot:
        """Return it with the score test's variance and degrees of freedom, if those are known."""
        known = ~np.isnan(shape.variance + self.std_err)
        reference = replace(self.reference, df=np.where(known, shape.df, self.reference.df))
        drift, variance = (shape.lean, shape.curvature), np.where(known, shape.variance, np.nan)
        return replace(self, reference=reference, drift=drift, variance=variance)

    def __getitem__(self, index: Any) -> Pivot:
        """Return some of the estimates."""
        fields = self.value, self.std_err, self.reference.df, *self.drift, self.variance
        value, std_err, df, *drift, variance = (x[index] for x in np.broadcast_arrays(*fields))
        reference = replace(self.reference, df=df)
        return Pivot(value, std_err, reference, self.relative, (drift[0], drift[1]), variance)

    @property
    def _variances(self) -> tuple[Any, Any]:
        """Var(0), and the least that Var(d) can be."""
        plain = np.isnan(self.variance)
        at_estimate = np.where(plain, np.square(self.std_err), self.variance)
        return at_estimate, np.where(plain, 0, at_estimate / 4)

    def statistic(self, null: Any = 0.0) -> Any:
        """Return the t statistic of each true value being `null`."""
        d, (variance, least) = self.value - null, self._variances
        variance = variance + d * (2 * self.drift[0] + d * self.drift[1])
        return studentize(d, np.sqrt(np.maximum(variance, least)))

    def pvalue(self, null: Any = 0.0, alternative: str = "two-sided") -> Any:
        """Return the p-value of the same."""
        statistic = self.statistic(null)
        both = self.reference.pvalue(statistic)
        if alternative == "two-sided":
            return both
        return np.where((statistic > 0) == (alternative == "greater"), both / 2, 1 - both / 2)

    def interval(self, alpha: float) -> tuple[Any, Any]:
        """Return the ends of the 1 - `alpha` interval, as users read them."""
        t, (variance, least) = self.reference.critical(alpha), self._variances
        room, centre = 1 - t**2 * np.asarray(self.drift[1]), -(t**2) * np.asarray(self.drift[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            half = np.hypot(centre, t * np.sqrt(variance * room))
            below, above = (
                np.where(room <= 0, np.inf, (half + x) / room) for x in (-centre, centre)
            )
        below, above = (np.maximum(x, t * np.sqrt(least)) for x in (below, above))
        return self.shown(self.value - below), self.shown(self.value + above)

    def shown(self, value: Any) -> Any:
        """Return a value as users read it: a log ratio becomes the ratio less 1."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.expm1(value) if self.relative else value

    def table(self, alpha: float) -> dict[str, Any]:
        """Return the estimates, tests and intervals."""
        effect, (low, high) = self.shown(self.value), self.interval(alpha)
        return {
            "effect": effect,
            "std_err": self.std_err * (1 + effect) if self.relative else self.std_err,
            "statistic": self.statistic(),
            "pvalue": self.pvalue(),
            "ci_lower": low,
            "ci_upper": high,
        }

    def estimate(self, baseline: float, terms: tuple[str, ...], meaning: str) -> Estimate:
        """Return a single estimate as users get it."""
        row, reference = self.table(0.05), replace(self.reference, df=float(self.reference.df))
        effect, std_err, pvalue = (float(row[key]) for key in ("effect", "std_err", "pvalue"))
        rest = (
            terms,
            reference,
            meaning,
            self.relative,
            (float(self.drift[0]), float(self.drift[1])),
        )
        return Estimate(effect, std_err, pvalue, float(baseline), *rest, float(self.variance))


class Contrasts(ContrastResults):
    """statsmodels' result of ``t_test``, with the p-values and intervals of a Pivot."""

    def __init__(self, pivot: Pivot, null: FloatArray) -> None:
        statistic, reference, self._pivot = pivot.statistic(null), pivot.reference, pivot
        kind = (
            {"t": statistic}
            if reference.use_t
            else {"statistic": statistic, "distribution": "norm"}
        )
        df = np.squeeze(reference.df)[()]
        super().__init__(effect=pivot.value, sd=pivot.std_err, df_denom=df, **kind)
        self.pvalue = np.squeeze(pivot.pvalue(null))

    def conf_int(self, alpha: float = 0.05) -> FloatArray:
        """Return the ends of each contrast's 1 - `alpha` interval."""
        return np.column_stack(self._pivot.interval(alpha))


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
    _drift: tuple[float, float] = field(default=(0.0, 0.0), compare=False)  # see Pivot
    _variance: float = field(default=np.nan, compare=False)

    def conf_int(
        self, alpha: float = 0.05, *, alternative: str = "two-sided"
    ) -> tuple[float, float]:
        """Return the ends of the 1 - `alpha` interval, which need not be symmetric.

        Parameters
        ----------
        alpha : float
        alternative : {"two-sided", "greater", "less"}
            "greater" gives only a lower bound, and "less" only an upper one. The other end is
            infinite, or -1 for a percentage. Choose the side before the experiment.
        """
        value, std_err = self.effect, self.std_err
        if self._relative:
            value, std_err = np.log1p(value), std_err / (1 + value)
        pivot = Pivot(value, std_err, self._reference, self._relative, self._drift, self._variance)
        low, high = pivot.interval(two_sided_level(alpha, alternative))
        low = pivot.shown(-np.inf) if alternative == "less" else low
        return float(low), np.inf if alternative == "greater" else float(high)

    def __repr__(self) -> str:
        low, high = self.conf_int()
        interval = NO_INTERVAL if np.isnan(low) else f"95% interval: {low:.4g} to {high:.4g}."
        return (
            f"Estimate(effect={self.effect:.4g}, std_err={self.std_err:.4g}, "
            f"pvalue={self.pvalue:.3g}, baseline={self.baseline:.4g})\n"
            f"{interval}\n{self._meaning}"
        )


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
