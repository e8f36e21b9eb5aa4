"""The results of DesignOLS, and their wrapper."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.wrapper import populate_wrapper
from statsmodels.regression.linear_model import RegressionResultsWrapper

from ..arrays import FloatArray
from ..diagnostics.assignment import THRESHOLD, design_checks
from ..errors import show_all
from ..estimation.covariance import solve_jointly
from ..inference.bias import bias_term
from ..inference.inversion import randomization_interval
from ..inference.randomization import RandomizationTest, randomization_test
from ..io.storage import reduce
from .inherited import StandardResults
from .render import Summary2
from .summary import estimate_frame


class DesignOLSResults(StandardResults):
    """The results of `DesignOLS.fit`.

    Everything that statsmodels' results have (``params``, ``bse``, ``pvalues``, ``conf_int``,
    ``t_test``, ``predict``, ``save`` ...) is on the scale of the effects, with the chosen
    covariance. What cannot be made so raises an error that says why.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=500)
    >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> res = tsx.ols("Y ~ lags(Z, 2)", df, p=0.5).fit()
    >>> low, high = res.total_effect().conf_int()
    >>> low < 1.5 < high
    True
    >>> res.randomization_test(n_resamples=999, rng=0).pvalue
    0.001
    """

    @property
    def w(self) -> pd.Series:
        """The weight that rescales each effect column: the harmonic mean of its variance."""
        parameters = self._state.parameters
        return pd.Series(parameters.rescaling.diagonal().copy(), parameters.effect_names)

    @property
    def params_tilde(self) -> pd.Series:
        """The coefficients of the normalized treatments, before rescaling. Not the effects."""
        parameters = self._state.parameters
        return pd.Series(parameters.rescaling @ self._effects[0], parameters.effect_names)

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Summary2:
        """Return `summary`, with data frames in its ``tables``: the facts and the parameters."""
        sheet = self.summary(yname, xname, title, alpha)
        names = self._state.parameters.names if xname is None else xname
        frame = estimate_frame(np.eye(len(names)), self._state.fit, names, alpha)
        letter, ends = "t" if self.use_t else "z", (f"[{alpha / 2}", f"{1 - alpha / 2}]")
        frame.columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *ends]
        return Summary2(sheet, frame)

    def bias_term(self, tau_t: Any = None) -> pd.DataFrame:
        """Return the amount by which the covariance is conservative, b' Q b / n^2.

        Here b[t, k] = tau[t, k] - w_k tau_k / v[t - k], and Q holds the kernel's weights. Never
        subtract it from ``cov_params()``, which can leave a negative variance.

        Parameters
        ----------
        tau_t : array_like, optional
            Known or supposed effects, with a row for each fitted row (a frame is aligned on its
            labels) and a column for each effect. A moderated effect may take one column. By
            default the fitted effects stand in, which gives the part that is due to varying p.

        Returns
        -------
        DataFrame
        """
        names = self._state.parameters.effect_names
        given = None if tau_t is None else self._read_effects(tau_t)
        bias = bias_term(self._problem, self._state.sandwich, self._effects[0], given)
        return pd.DataFrame(bias, names, names)

    def _read_effects(self, tau_t: Any) -> FloatArray:
        problem, names = self._problem, self._state.parameters.effect_names
        if isinstance(tau_t, (pd.DataFrame, pd.Series)):
            if tau_t.ndim == 2 and set(tau_t.columns) == set(names):
                tau_t = tau_t[names]
            if tau_t.index.is_unique and problem.labels.isin(tau_t.index).all():
                tau_t = tau_t.reindex(problem.labels)
        values = np.asarray(tau_t, dtype=float)
        values = values[:, None] if values.ndim == 1 else values
        shapes = [(problem.n, len(names)), (problem.n, len(problem.parts))]
        if values.shape not in shapes or not np.isfinite(values).all():
            raise ValueError(
                f"tau_t must hold a finite number for each of the {problem.n} fitted rows and each "
                f"of {show_all(names)}; got shape {values.shape}."
            )
        in_time = np.empty(values.shape)
        in_time[problem.shuffle] = values
        return in_time.T

    def check_design(self) -> pd.DataFrame:
        """Test the observed treatment against the design that was declared.

        Returns
        -------
        DataFrame
            One row for each check, with ``pvalue`` and ``passed``. A check fails below 0.0001,
            and `fit` then warns.
        """
        pvalues = pd.Series({check.name: check.pvalue for check in design_checks(self._problem)})
        return pd.DataFrame({"pvalue": pvalues, "passed": pvalues >= THRESHOLD})

    def randomization_test(
        self,
        lags: Any = None,
        *,
        term: Any = None,
        statistic: str = "wald",
        alternative: str = "two-sided",
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> RandomizationTest:
        """Test for no effect by redrawing the whole path of treatment from the design.

        The outcome and the controls stay fixed, and every effect column is rebuilt. The test is
        exact for the sharp null of no effect at all. With a studentized statistic it also holds,
        in large samples, for the null that the chosen effects are zero on average.
        p = (1 + draws at least as extreme) / (1 + draws).

        Parameters
        ----------
        lags : list of int, optional
            The lags to test; by default all.
        term : str, optional
            The treatment or arm to test. Other treatments then stay as observed.
        statistic : {"wald", "total", "score"}
            "wald" and "total" are studentized with the fit's covariance. "score" is much
            faster, and tests only the sharp null.
        alternative : {"two-sided", "greater", "less"}
            One side needs ``statistic="total"``.
        n_resamples : int
            If there are no more paths than this, all are enumerated. Paths that `fit` would
            refuse are discarded.
        rng : int or numpy.random.Generator, optional
            One seed gives one answer, whatever `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers.

        Returns
        -------
        RandomizationTest
            With ``statistic``, ``pvalue``, ``null_distribution``, ``mc_error``, ``exact`` and
            ``plot()``.
        """
        fitted = self._problem, self.model._controls, self._state.sandwich
        return randomization_test(
            *fitted, lags, term, statistic, alternative, n_resamples, rng, n_jobs
        )

    def randomization_interval(
        self,
        alpha: float = 0.05,
        *,
        term: Any = None,
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> tuple[float, float]:
        """Return an interval for the total effect, by inverting the randomization test.

        It holds at any size for lag 0 alone and a constant effect, and otherwise in large samples.
        Use it for rare events and unbalanced p, where ``conf_int`` is too narrow. There one end
        is extended, as in Wilson's interval, since more events would bring more variance.

        Parameters
        ----------
        alpha : float
            The interval has level 1 - `alpha`.
        term, n_resamples, rng, n_jobs : optional
            As for `randomization_test`.

        Returns
        -------
        tuple of float
            An end is infinite if the design has too few paths to reject anything there.
        """
        fitted = self._problem, self.model._controls, self._state.sandwich
        total = (
            self._effects[0],
            self.total_effect(term=term).std_err,
            self._state.parameters.curve(term),
        )
        return randomization_interval(*fitted, *total, alpha, n_resamples, rng, n_jobs)

    def _with_outcome(self, outcome: FloatArray) -> tuple[FloatArray, FloatArray]:
        problem, sandwich = self._problem, self._state.sandwich
        if sandwich is None:
            raise ValueError(
                f"per= is not available with cov_type={self.cov_type!r}. Use the default."
            )
        outcomes = [self.model._controls.net(x) for x in (problem.outcome, outcome)]
        both = solve_jointly(
            sandwich, problem, problem.observed, self.model._solve().projection, outcomes
        )
        return both.params[0], both.cov[0]

    def remove_data(self) -> None:
        """Forget every row of data. Summaries, tests, totals and plots of the effects remain."""
        self._state = replace(self._complete_state(), problem=None, sandwich=None)
        self.model = self.model._without_data(
            self.model.formula, self._state.parameters, self._statistics
        )
        self._resid, self._cache = None, {}
        self.scale = self.ssr / self.df_resid

    def _saved(self) -> tuple[Any, ...]:
        return self.model.formula, self._complete_state(), self._statistics, self._resid

    def __reduce__(self) -> Any:
        return reduce("bare results", *self._saved())

    def __deepcopy__(self, memo: Any) -> DesignOLSResults:
        fit, statistics, resid = copy.deepcopy((self._state.fit, self._statistics, self._resid))
        return DesignOLSResults(self.model, replace(self._state, fit=fit), statistics, resid)


class DesignOLSResultsWrapper(RegressionResultsWrapper):
    """statsmodels' wrapper, which gives arrays the labels of the data."""

    def __reduce__(self) -> Any:
        return reduce("results", *self._results._saved())

    def __deepcopy__(self, memo: Any) -> DesignOLSResultsWrapper:
        return DesignOLSResultsWrapper(copy.deepcopy(self._results))


populate_wrapper(DesignOLSResultsWrapper, DesignOLSResults)
