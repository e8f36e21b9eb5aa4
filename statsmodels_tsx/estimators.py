"""The alternatives to the main fit."""

from __future__ import annotations

from typing import Any

from .errors import flag, fraction, whole_number
from .fit.regressions import LocalProjections, Marginal, Weighted
from .fit.trials import EMEE, WCLS
from .fit.weighting import HorvitzThompson, MethodOfMoments, Sustained
from .results.model import EstimatorModel, caller_scope

__all__ = [
    "emee",
    "horvitz_thompson",
    "local_projections",
    "marginal",
    "method_of_moments",
    "wcls",
    "wls",
]


def marginal(
    formula: str, data: Any = None, *, eval_env: Any = 0, **options: Any
) -> EstimatorModel:
    """Set up one regression for each lag, all on the same rows.

    It has the estimand of `ols`, and a larger variance: the other lags' effects act as noise.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=5000)
    >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> tsx.estimators.marginal("Y ~ lags(Z, 1)", df, p=0.5).fit().params.round(1).tolist()
    [1.0, 0.5]
    """
    estimator = Marginal()
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def wls(formula: str, data: Any = None, *, eval_env: Any = 0, **options: Any) -> EstimatorModel:
    """Set up the weighted fit, which is more precise than `ols` when p varies widely.

    The outcome is regressed on X = Z - p with the normalized treatments D as instruments:
    net of the controls, the effects are (D'X)^-1 D'Y. For one lag and no intercept that is least
    squares with weights 1 / (p (1 - p)). It equals `ols` for constant p. Plain lags only.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.

    Examples
    --------
    >>> ramp = tsx.Bernoulli(np.linspace(0.05, 0.5, 400))
    >>> df = tsx.simulate.linear([2.0, 1.0], np.zeros(400)).draw(ramp, rng=1)
    >>> tsx.estimators.wls("Y ~ lags(Z, 1) + p", df, p="p").fit().params.round(2).tolist()
    [2.0, 1.0]
    """
    estimator = Weighted()
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def local_projections(
    formula: str, data: Any = None, *, outcome_lags: int = 1, eval_env: Any = 0, **options: Any
) -> EstimatorModel:
    """Set up local projections, which are more precise when the outcome is persistent.

    For each lag k, the outcome is regressed on the flips of lags 0 to k and on the outcomes
    just before flip k, which that flip cannot have moved. All use the same rows.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`.
    outcome_lags : int
        How many earlier outcomes each regression controls for.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=1000)
    >>> df = tsx.simulate.autoregressive(1.0, 0.9, noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> local = tsx.estimators.local_projections("Y ~ lags(Z, 2)", df, p=0.5).fit()
    >>> plain = tsx.ols("Y ~ lags(Z, 2)", df, p=0.5).fit()
    >>> bool(local.bse["Z.L0"] < plain.bse["Z.L0"] / 2)
    True
    """
    estimator = LocalProjections(whole_number(outcome_lags, "outcome_lags"))
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def horvitz_thompson(
    formula: str,
    data: Any = None,
    *,
    step: int = 0,
    sustained: bool = False,
    eval_env: Any = 0,
    **options: Any,
) -> EstimatorModel:
    """Set up an inverse-probability estimator, which is unbiased but noisy.

    After Bojinov and Shephard (2019), the effect at lag k is the mean of
    (2 Z[t-k] - 1) Y[t] / (2^(k + step) P), where P is the probability of the observed path from
    t - k - step to t. With ``sustained=True``, after Bojinov, Simchi-Levi and Zhao (2023), the one
    parameter is always on against always off, for carryover of at most K periods and with no
    additivity assumed. Write ``- 1`` for these as published; an intercept centres the outcome.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`, with plain lags of one treatment and no controls.
    step : int
        How many flips before lag k are weighted equally too.
    sustained : bool
        Estimate the sustained effect.

    Examples
    --------
    >>> design = tsx.RegularSwitchback.optimal(120, 2)
    >>> df = tsx.simulate.linear([1, 1, 1], np.zeros(120)).draw(design, rng=0)
    >>> model = tsx.estimators.horvitz_thompson("Y ~ lags(Z, 2)", df, design=design, sustained=True)
    >>> list(model.fit().params.index)
    ['Z.sustained']
    """
    estimator = (Sustained if flag(sustained, "sustained") else HorvitzThompson)(
        whole_number(step, "step")
    )
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def method_of_moments(
    formula: str, data: Any = None, *, circular: bool = False, eval_env: Any = 0, **options: Any
) -> EstimatorModel:
    """Set up the moment estimator of an impulse response, after Liang and Recht (2025).

    For Y = g * Z + e, a convolution, and fair flips, g[k] is (2 / T) sum (2 Z[t-k] - 1) Y[t]. That
    is unbiased for g[k] (T - k) / T. Write ``- 1`` for it as published; an intercept centres the
    outcome. It needs one series with no gaps.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`, with plain lags of one treatment and no controls.
    circular : bool
        Let the lags wrap around, so that it is unbiased for g[k] under a circular convolution.

    Examples
    --------
    >>> df = tsx.simulate.linear([1.0, 0.5], np.zeros(5000)).draw(tsx.Bernoulli(0.5), rng=0)
    >>> model = tsx.estimators.method_of_moments("Y ~ lags(Z, 1)", df, p=0.5)
    >>> model.fit().params.round(1).tolist()
    [1.0, 0.5]
    """
    estimator = MethodOfMoments(flag(circular, "circular"))
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def wcls(
    formula: str, data: Any = None, *, numerator: float = 0.5, eval_env: Any = 0, **options: Any
) -> EstimatorModel:
    """Set up weighted and centred least squares for a micro-randomized trial.

    After Boruvka and others (2018), the outcome is regressed on the controls and on (A - q) times
    the moderators, with weights (q / p)^A ((1 - q) / (1 - p))^(1 - A). A row with p of 0 or 1 is
    unavailable, and has no weight. Each lag has its own regression, on the rows whose flip at that
    lag was available, with the controls and moderators of that flip's period. So the last outcome,
    ``lag(Y, 1)``, may be one of them. ``fit()`` compares units, with Mancl and DeRouen's
    correction ("CR3").

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `statsmodels_tsx.ols`, with one treatment of two arms, and without ``absorb`` or
        ``adjust``.
    numerator : float
        q, which changes the precision and not what is estimated. Choose it near the usual p.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"user": np.arange(4000) // 100, "p": rng.choice([0, 0.3, 0.6], 4000)})
    >>> df["A"] = rng.binomial(1, df.p)
    >>> df["Y"] = 2 * df.A + rng.normal(0, 0.5, 4000)
    >>> tsx.estimators.wcls("Y ~ lags(A, 0)", df, p="p", unit="user").fit().params.round(1).tolist()
    [2.0]
    """
    estimator = WCLS(fraction(numerator, "numerator"))
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)


def emee(
    formula: str, data: Any = None, *, numerator: float = 0.5, eval_env: Any = 0, **options: Any
) -> EstimatorModel:
    """Set up the log relative risks of a micro-randomized trial with a binary outcome.

    After Qian and others (2021), the effects b and the controls' coefficients a solve
    sum W exp(-A S'b) (Y - exp(g'a + A S'b)) [g; (A - q) S] = 0, for moderators S and controls g.
    The weights W, availability, lags and the covariance are those of `wcls`. The parameters are
    log relative risks, and the total is the log of the mean risk with treatment on whenever
    possible over that with it always off. ``relative=True`` gives that ratio less 1.

    Parameters
    ----------
    formula, data, numerator, eval_env, **options
        As for `wcls`. The outcome is 0 or 1, or a count.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> df = pd.DataFrame({"user": np.arange(20_000) // 400, "A": rng.binomial(1, 0.5, 20_000)})
    >>> df["Y"] = rng.binomial(1, 0.4 * 1.5**df.A)
    >>> res = tsx.estimators.emee("Y ~ lags(A, 0)", df, p=0.5, unit="user").fit()
    >>> np.exp(res.params).round(1).tolist()
    [1.5]
    """
    estimator = EMEE(fraction(numerator, "numerator"))
    return EstimatorModel.of(estimator, formula, data, caller_scope(eval_env), options)
