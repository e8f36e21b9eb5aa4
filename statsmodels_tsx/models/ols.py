"""DesignOLS, and ``ols``, which makes one."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from patsy import EvalEnvironment
from statsmodels.regression.linear_model import OLS

from ..arrays import FloatArray
from ..diagnostics.fit import find_warnings
from ..effects.model_data import ModelData
from ..effects.parameters import ParameterInfo
from ..errors import warn
from ..estimation.cov_options import read_cov_options
from ..estimation.fit import FitStatistics, LeastSquares, fit_ols, least_squares
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..io.storage import reduce
from ..linalg.controls import Controls, controls_of
from ..results.base import ResultsState
from ..results.lazy_data import LazyData
from ..results.ols import DesignOLSResults, DesignOLSResultsWrapper


def caller_scope(eval_env: Any) -> Any:
    """Return the variables of whoever called the function that calls this one."""
    return EvalEnvironment.capture(eval_env, reference=2).namespace


class DesignOLS(OLS):
    """Least squares on lags of a randomized treatment, with inference from the design.

    Make one with `ols`. The columns of `exog` are already rescaled, so the coefficients are
    the effects. `endog` and `exog` hold the fitted rows, in the order of the data.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        raise TypeError(
            "DesignOLS needs to know how treatment was drawn, which bare arrays do not say. "
            "Make one with tsx.ols('Y ~ lags(Z, 4)', data, p=0.5)."
        )

    @classmethod
    def _of(cls, problem: ModelData) -> DesignOLS:
        model = cls._shell(problem.formula, problem.parameters, problem)
        controls = model._controls
        model._set_size(
            problem.n, controls.rank + len(problem.parameters.effects), controls.has_constant
        )
        return model

    @classmethod
    def _without_data(
        cls, formula: str, parameters: ParameterInfo, statistics: FitStatistics
    ) -> DesignOLS:
        model = cls._shell(formula, parameters, None)
        model._set_size(statistics.n, statistics.rank, statistics.has_constant)
        model.normalized_cov_params = statistics.normalized_cov
        return model

    @classmethod
    def _shell(
        cls, formula: str, parameters: ParameterInfo, problem: ModelData | None
    ) -> DesignOLS:
        model = cls.__new__(cls)
        model.formula, model.data = formula, LazyData(parameters, problem)
        model._data_attr, model._init_keys = [], []
        return model

    def _set_size(self, n: int, rank: int, has_constant: bool) -> None:
        self.nobs, self.rank = float(n), rank
        self.k_constant = self.data.k_constant = int(has_constant)
        self.df_model, self.df_resid = float(rank - has_constant), float(n - rank)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any = None,
        *,
        p: Any = None,
        design: Any = None,
        time: Any = None,
        unit: Any = None,
        freq: Any = None,
        window: Any = None,
        absorb: Any = None,
        subset: Any = None,
        eval_env: Any = 0,
    ) -> DesignOLS:
        """Set up the regression of an outcome on lags of a randomized treatment.

        The outcome is regressed on w_k (Z - p) / (p (1 - p)) at each lag k, with w_k the harmonic
        mean of p (1 - p). The coefficient is then the mean effect of treating k periods earlier.

        Parameters
        ----------
        formula : str
            A patsy formula with at least one effect term, such as ``"Y ~ lags(Z, 4)"``. It is
            Python code: do not pass text from a source that you do not trust.
        data : DataFrame or mapping, optional
            A pandas frame, a mapping of arrays, or any eager frame that narwhals reads. Names
            that it lacks are looked up where the call is made.
        p : float, str, array_like or dict, optional
            The probability of treatment; short for ``design=Bernoulli(p)``. It is never
            estimated from the data.
        design : design, optional
            How treatment was drawn, if not by independent flips.
        time : str, optional
            The column or index level of times. By default a date or period index, else the
            order of the rows.
        unit : str, optional
            The column or index level of units, for a panel.
        freq : str or number, optional
            The length of a period, to whose grid the times are snapped; by default the smallest
            gap. With ``"rows"``, each row is the next period.
        window : int or str, optional
            How long a flip is held: a number of periods or a duration, counted from the first
            period, or a column that names each row's window.
        absorb : str, optional
            A column, or several joined by ":", whose cells each get a level of their own.
        subset : array_like, optional
            A mask or index labels: the outcomes to fit. The other rows still supply lags.
        eval_env : int or patsy.EvalEnvironment
            How many frames above the caller to look names up.

        Returns
        -------
        DesignOLS

        Examples
        --------
        >>> noise = np.random.default_rng(0).normal(size=20_000)
        >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
        >>> tsx.ols("Y ~ lags(Z, 1)", df, p=0.5).fit().params[["Z.L0", "Z.L1"]].round(1).to_dict()
        {'Z.L0': 1.0, 'Z.L1': 0.5}
        """
        options = Options(p, design, time, unit, freq, window, absorb, subset)
        return cls._of(build_problem(formula, data, caller_scope(eval_env), options))

    def fit(
        self,
        cov_type: str = "design",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> DesignOLSResultsWrapper:
        """Estimate the effects and their covariance.

        Parameters
        ----------
        cov_type : {"design", "HAC", "cluster", "CR3"}
            "design" credits each score to the flip that caused it, and holds its level in short
            experiments. "HAC" is Newey and West's, as in Lin and Ding's paper. "cluster" and
            "CR3" (Mancl and DeRouen's correction) treat the units as a sample from a population.
            statsmodels' other types work, with a `DesignWarning`.
        cov_kwds : dict, optional
            ``maxlags`` for "design" and "HAC", by default the fourth root of the length;
            ``kernel`` for "HAC"; ``use_correction`` for "HAC" and "cluster"; ``groups`` for
            "cluster" and "CR3", by default the units.
        use_t : bool, optional
            Whether to refer to Student's t. By default all four but "HAC" do.

        Returns
        -------
        DesignOLSResults
            In a statsmodels results wrapper.
        """
        kind, kwds = read_cov_options(cov_type, cov_kwds)
        problem, solved = self._problem, self._solve()
        fit, sandwich = fit_ols(solved, kind, kwds, use_t)
        statistics, resid = solved.statistics(), solved.resid
        del solved
        warnings = find_warnings(problem, kind, sandwich, resid, weighs=False)
        for message in warnings:
            warn(message)
        state = ResultsState(problem.parameters, fit, warnings, problem, sandwich)
        return DesignOLSResultsWrapper(DesignOLSResults(self, state, statistics, resid))

    @property
    def _problem(self) -> ModelData:
        if self.data._problem is None:
            raise ValueError("This needs the data, which remove_data() took. Fit the model again.")
        problem: ModelData = self.data._problem
        return problem

    @cached_property
    def _controls(self) -> Controls:
        return controls_of(self._problem)

    def _solve(self) -> LeastSquares:
        return least_squares(self._problem, self._controls)

    @property
    def endog(self) -> Any:
        """The outcome."""
        return self.data.endog

    @property
    def exog(self) -> Any:
        """The controls and the rescaled effect columns."""
        return self.data.exog

    @cached_property
    def wendog(self) -> Any:
        """The outcome, net of any absorbed cells."""
        return None if self.endog is None else self.whiten(self.endog)

    @cached_property
    def wexog(self) -> Any:
        """The columns, net of any absorbed cells."""
        return None if self.exog is None else self.whiten(self.exog)

    @property
    def weights(self) -> FloatArray:
        """One for every row."""
        return np.ones(int(self.nobs))

    @cached_property
    def normalized_cov_params(self) -> FloatArray:
        """The inverse of the Gram matrix of `wexog`."""
        return self._solve().statistics().normalized_cov

    @cached_property
    def pinv_wexog(self) -> FloatArray:
        """The pseudo-inverse of `wexog`."""
        solved = self._solve()
        return np.asarray(solved.to_params @ solved.bread @ solved.basis[:, self._problem.shuffle])

    def whiten(self, x: Any) -> FloatArray:
        """Return values of the fitted rows net of the means of any absorbed cells."""
        x, problem = np.asarray(x), self._problem
        return (
            x
            if problem.cells is None
            else x - self._cell_levels(x)[problem.cells.codes[problem.shuffle]]
        )

    def _cell_levels(self, x: FloatArray) -> FloatArray:
        in_time = np.empty(x.shape)
        in_time[self._problem.shuffle] = x
        return self._controls.cell_means(in_time.T).T

    def initialize(self) -> None:
        """Do nothing: a model is complete once it is made."""

    def predict(self, params: Any, exog: Any = None) -> FloatArray:
        """Return `exog` times the parameters; for the fitted rows, with any absorbed levels."""
        if exog is not None:
            return np.asarray(np.dot(exog, params))
        return np.asarray(self.whiten(self.exog) @ params + (self.endog - self.wendog))

    def loglike(self, params: Any, scale: float | None = None) -> float:
        """Return the normal log-likelihood of the regression. No inference here rests on it."""
        return float(self._plain().loglike(params, scale))

    def _plain(self) -> OLS:
        model = OLS(self.whiten(self.endog), self.wexog, hasconst=bool(self.k_constant))
        model.data.xnames, model.data.ynames = self.exog_names, self.endog_names
        return model

    def fit_regularized(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: the design backs no penalized estimate."""
        raise NotImplementedError(
            "A penalty would bias the effects, and the design gives it no intervals. Use fit(), "
            "and tsx.select_lags to choose the number of lags."
        )

    def __reduce__(self) -> Any:
        return reduce("model", self._problem)

    def __deepcopy__(self, memo: Any) -> DesignOLS:
        return self._of(self._problem)


ols = DesignOLS.from_formula
