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

from .._compat import clear_cache, unwrap
from ..arrays import FloatArray
from ..errors import Refused, show_all
from ..inference.bias import bias_term
from ..inference.randomization import randomization_interval
from ..inference.units import UnitEffects, by_unit
from .horizons import Horizons, by_horizon
from .inherited import LazyData, StandardResults
from .render import Summary2
from .state import Saving
from .summary import parameter_frame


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
        """The harmonic mean of each effect column's variance, by which that column is rescaled."""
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
        float_format: str | None = None,
    ) -> Summary2:
        """Return `summary`, with data frames in its ``tables``: the facts and the parameters."""
        sheet = self.summary(yname, xname, title, alpha)
        names = self._state.parameters.names if xname is None else xname
        frame = parameter_frame(self._state.with_controls, range(len(names)), names, alpha)
        letter, ends = "t" if self.use_t else "z", (f"[{alpha / 2}", f"{1 - alpha / 2}]")
        frame.columns = ["Coef.", "Std.Err.", letter, f"P>|{letter}|", *ends]
        return Summary2(sheet, frame, float_format)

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
        bias = bias_term(self._problem.data, self._procedure.covariance, self._effects[0], given)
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
        shapes = [(problem.data.n, len(names)), (problem.data.n, len(problem.data.parts))]
        if values.shape not in shapes or not np.isfinite(values).all():
            raise Refused(
                f"tau_t must hold a finite number for each of the {problem.data.n} fitted rows and "
                f"each of {show_all(names)}; got shape {values.shape}."
            )
        in_time = np.empty(values.shape)
        in_time[problem.data.shuffle] = values
        return in_time.T

    def randomization_interval(
        self,
        alpha: float = 0.05,
        *,
        term: Any = None,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
        n_resamples: int = 9999,
        rng: Any = None,
        n_jobs: int | None = None,
    ) -> tuple[float, float]:
        """Return an interval for the total effect, by inverting the randomization test.

        It holds at any size for lag 0 alone and a constant effect, and otherwise in large samples.
        For a skewed estimate, as with rare events and unbalanced p, one end is extended as in
        Wilson's interval, since more events would bring more variance.

        Parameters
        ----------
        alpha : float
            The interval has level 1 - `alpha`.
        term, relative, per, received, n_resamples, rng, n_jobs : optional
            As for `randomization_test`.

        Returns
        -------
        tuple of float
            An end is infinite if the design has too few paths to reject anything there.
        """
        effects = self._scale(relative, per, received)
        procedure = self._state.procedure(effects)
        return randomization_interval(procedure, effects, term, alpha, n_resamples, rng, n_jobs)

    def by_unit(
        self,
        alpha: float = 0.05,
        *,
        term: Any = None,
        relative: bool = False,
        per: Any = None,
        received: Any = None,
    ) -> UnitEffects:
        """Return each unit's own total effect, and their mean and spread in the population.

        Each unit is fitted alone, with its own degrees of freedom, and so without
        ``adjust="units"``. A covariance that compares units gives way to the default. A unit that
        cannot be fitted keeps its row, with NaN, and draws a `DesignWarning`.

        Parameters
        ----------
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        term, relative, per, received : optional
            As for `total_effect`. With `relative`, the mean and the spread are those of the
            logarithms of the ratios.

        Returns
        -------
        UnitEffects
            With ``table``, ``mean``, ``between_sd``, ``heterogeneity_pvalue``,
            ``prediction_interval`` and ``plot()``.
        """
        name = self._problem.spec.arguments.get("unit")
        effects = self._scale(relative, per, received)
        return by_unit(self._state.procedure(effects), effects, name, term, alpha)

    def by_horizon(
        self,
        lags: Any = None,
        alpha: float = 0.05,
        *,
        term: Any = None,
        relative: bool = False,
        per: Any = None,
    ) -> Horizons:
        """Return the total at longer horizons, and what each adds to the fit's own.

        Every total is refitted on the rows that have all the lags, so the first differs a little
        from `total_effect`. Choosing K from this table makes its interval too narrow.

        Parameters
        ----------
        lags : list of int, optional
            The K's to fit beside the fit's own. By default they about double, up to a day or six
            windows, whichever is longer, and at most a tenth of the series.
        alpha : float
            The intervals have level 1 - `alpha`, each on its own.
        term, relative, per : optional
            As for `total_effect`. With `relative`, ``added`` is a difference of two shares.

        Returns
        -------
        Horizons
            With ``table`` and ``plot()``. Printed, it says what later effect the data rule out.

        Examples
        --------
        >>> noise = np.random.default_rng(0).normal(size=2000)
        >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
        >>> longest = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().by_horizon().table.iloc[-1]
        >>> bool(longest.added_lower < 0 < longest.added_upper)
        True
        """
        return by_horizon(self._state, self._scale(relative, per), lags, alpha, term)

    def remove_data(self) -> None:
        """Forget every row of data. Summaries, tests, totals and plots of the effects remain."""
        self._state = self._state.without_data()
        self.model = type(self.model)(
            LazyData(self.model.formula, self._state.parameters, None), self._statistics
        )
        self._resid = None
        clear_cache(self)
        self.scale = self.ssr / self.df_resid

    def __copy__(self) -> DesignOLSResults:
        return DesignOLSResults(self.model, self._state, self._statistics, self._resid)

    def __deepcopy__(self, memo: Any) -> DesignOLSResults:
        fit, statistics, resid = copy.deepcopy(
            (self._state.estimates, self._statistics, self._resid)
        )
        return DesignOLSResults(self.model, replace(self._state, estimates=fit), statistics, resid)


class DesignOLSResultsWrapper(Saving, RegressionResultsWrapper):
    """statsmodels' wrapper, which gives arrays the labels of the data."""

    def __copy__(self) -> DesignOLSResultsWrapper:
        return DesignOLSResultsWrapper(copy.copy(unwrap(self)))

    def __deepcopy__(self, memo: Any) -> DesignOLSResultsWrapper:
        return DesignOLSResultsWrapper(copy.deepcopy(unwrap(self)))


populate_wrapper(DesignOLSResultsWrapper, DesignOLSResults)
