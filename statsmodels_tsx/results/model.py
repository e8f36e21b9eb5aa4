"""What a user sets up and then fits: DesignOLS, and one model for the other estimators."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from patsy import EvalEnvironment
from scipy.linalg import lapack
from statsmodels.regression.linear_model import OLS

from ..arrays import FloatArray
from ..errors import Refused, warn
from ..fit.cov_types import CovOptions
from ..fit.equation import Scores, Solution
from ..fit.regressions import Estimator, LeastSquares
from ..fit.run import Fit
from ..fit.trials import TrialEstimator
from ..formula.build import build_problem
from ..formula.inputs import Inputs, Options
from ..formula.problem import Problem
from ..records import cached_property
from .effects import EstimatorResults
from .inherited import FitStatistics, LazyData
from .ols import DesignOLSResults, DesignOLSResultsWrapper
from .state import NO_DATA, ResultsState, Source


def with_controls(fit: Fit) -> tuple[Fit, FloatArray]:
    """Return the observed regression with the controls' coefficients among its parameters.

    It was solved on the net effect columns and the controls' orthonormal basis. The second value
    is the inverse Gram matrix of the formula's own columns.
    """
    data, solution = fit.data, fit.solution
    info, controls, scores = data.parameters, data.control_basis, solution.scores[0]
    q, size, projection = len(info.effects), len(info.names), scores.projection
    assert projection is not None
    to_params = np.zeros((size, size))
    to_params[info.effects, np.arange(q)] = 1
    if size > q:
        back, places = lapack.dtrtri(controls.triangle)[0], info.controls
        to_params[places, :q], to_params[places, q:] = -back.dot(projection.loadings[0].T), back
    solved = np.concatenate([solution.params[0], controls.remove(data.outcome.copy())])
    bread, root = to_params.copy(), to_params.copy()
    bread[:, :q] = to_params[:, :q].dot(solution.bread[0])
    root[:, :q] = to_params[:, :q].dot(projection.whitener[0].T)
    own = Scores(controls.basis[None], np.asarray(fit.resid)[None], projection=projection)
    params, every = to_params.dot(solved), (*solution.scores, own)
    whole = Solution(params[None], bread[None], every, solution.usable)
    return Fit(fit.procedure, fit.paths, fit.outcome, whole), root.dot(root.T)


def announce(state: ResultsState) -> ResultsState:
    """Raise the warnings of a fit, and return it."""
    for message in state.warnings:
        warn(message)
    return state


def caller_scope(eval_env: Any) -> Any:
    """Return the variables of whoever called the function that calls this one."""
    return EvalEnvironment.capture(eval_env, reference=2).namespace


class DesignOLS(OLS):
    """Least squares on lags of a randomized treatment, with inference from the design.

    Make one with `ols`. The columns of `exog` are already rescaled, so the coefficients are
    the effects. `endog` and `exog` hold the fitted rows, in the order of the data.
    """

    def __init__(self, data: Any = None, statistics: Any = None, *args: Any, **kwargs: Any) -> None:
        """Wrap the rows of a problem or, once those are removed, the statistics of its fit.

        statsmodels' own constructor would build and factor the design matrix, so it is not called.
        """
        if not isinstance(data, LazyData):
            raise TypeError(
                "DesignOLS needs to know how treatment was drawn, which bare arrays do not say. "
                "Make one with tsx.ols('Y ~ lags(Z, 4)', data, p=0.5)."
            )
        self.data, self.formula = data, data.formula
        if statistics is None:
            arrays = self._problem.data
            n = arrays.n
            rank = LeastSquares().rank(arrays)
            has_constant = arrays.control_basis.has_constant
        else:
            n, rank, has_constant = statistics.n, statistics.rank, statistics.has_constant
            self.normalized_cov_params = statistics.normalized_cov
        self.nobs, self.rank = float(n), rank
        self.k_constant = self.data.k_constant = int(has_constant)
        self.df_model, self.df_resid = float(rank - has_constant), float(n - rank)

    @classmethod
    def _of(cls, problem: Problem) -> DesignOLS:
        return cls(LazyData(problem.spec.formula, problem.data.parameters, problem))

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
        gaps: str | None = None,
        before: str | None = None,
        adjust: Any = None,
        history: Any = None,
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
            period unless the switches show that it lies inside a window; or a column that names
            each row's window. Leave the treatment blank in a washout at the edge of each window.
        absorb : str, optional
            A column, or several joined by ":", whose cells each get a level of their own. Join
            several such factors by "+", as in ``"city:hour + time"``: the fit is exactly that with
            their dummies, unless the summary says that cells are pooled. Rows alone in a cell
            are dropped, and a new row is predicted only if some fitted row shares all its cells.
        subset : array_like, optional
            A mask or index labels: the outcomes to fit. The other rows still supply lags.
        gaps : {"off"}, optional
            "off" says that absent periods were untreated and not randomized, as when a shop is
            closed at night, so the rows after them keep their lags. By default they are dropped.
        before : {"off"}, optional
            "off" says that nothing was given before a unit's first row, as in a crossover or a
            stepped wedge, so its first rows keep their lags. By default they are dropped.
        adjust : str or list of str, optional
            Take out of the outcome a baseline that the flips cannot have moved, which narrows the
            intervals and leaves what is estimated as it is. ``"auto"`` learns it from the
            ``"calendar"`` and the recent ``"past"``. ``"all"`` adds the other ``"units"``, and
            assumes that one unit's treatment does not move another's outcome. Both leave out a
            part that cannot apply; a part that is named must apply.
        history : DataFrame, optional
            Rows from before the experiment, with the time, unit and outcome, for `adjust`.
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
        options = Options(
            p, design, time, unit, freq, window, absorb, subset, gaps, adjust, history, before
        )
        return cls._of(build_problem(Inputs(formula, data, caller_scope(eval_env), options)))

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
        source = Source.of(self._problem, cov_type, cov_kwds)
        whole, normalized_cov = with_controls(source.fit)
        state, resid = announce(source.conclude(use_t, whole)), whole.solution.scores[-1].resid[0]
        statistics = FitStatistics.of(whole.data, resid, normalized_cov)
        return DesignOLSResultsWrapper(DesignOLSResults(self, state, statistics, resid))

    @property
    def _problem(self) -> Problem:
        if self.data._problem is None:
            raise Refused(NO_DATA)
        problem: Problem = self.data._problem
        return problem

    def _solve(self, cov_type: str = "design") -> tuple[Fit, FloatArray]:
        return with_controls(Source.of(self._problem, cov_type).fit)

    def _cov_params(self, cov_type: str) -> FloatArray:
        """Return a covariance of the parameters, with no warning."""
        return self._solve(cov_type)[0].estimates(self._problem.frame.index).cov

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
        return self._solve()[1]

    @cached_property
    def pinv_wexog(self) -> FloatArray:
        """The pseudo-inverse of `wexog`."""
        solution = self._solve()[0].solution
        basis = np.concatenate([scores.net[0] for scores in solution.scores])
        return np.asarray(solution.bread[0] @ basis[:, self._problem.data.shuffle])

    def whiten(self, x: Any) -> FloatArray:
        """Return values of the fitted rows net of any absorbed levels."""
        x, data = np.asarray(x), self._problem.data
        if data.control_basis.absorbed is None:
            return np.asarray(x)
        in_time = np.empty((x[0].size, len(x)))
        in_time[:, data.shuffle] = x.T
        data.control_basis.absorbed.demean(in_time)
        return np.asarray(in_time[:, data.shuffle].T.reshape(x.shape))

    def _cell_levels(self, x: FloatArray) -> FloatArray:
        """Return the absorbed level of each fitted row."""
        return x - self.whiten(x)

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

    def __deepcopy__(self, memo: Any = None) -> DesignOLS:
        return self._of(self._problem)

    __copy__ = __deepcopy__


ols = DesignOLS.from_formula


@dataclass(frozen=True, eq=False, repr=False)
class EstimatorModel:
    """A model of ``tsx.estimators``, ready to be fitted."""

    _estimator: Estimator
    _problem: Problem

    @classmethod
    def of(
        cls, estimator: Estimator, formula: str, data: Any, scope: Any, options: Mapping[str, Any]
    ) -> EstimatorModel:
        """Return the model, if the estimator can take these arguments of ``ols``."""
        if options.get("adjust") not in (None, False):
            raise Refused("adjust= is offered by the main fit alone. Use tsx.ols, or leave it out.")
        inputs = Inputs(formula, data, scope, Options.of(options))
        by_lag = isinstance(estimator, TrialEstimator)
        problem = build_problem(inputs, estimator.lookback, main=False, by_lag=by_lag)
        estimator.check(problem.data)
        return cls(estimator, problem)

    def fit(
        self,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> EstimatorResults:
        """Estimate the effects. The arguments are those of `DesignOLS.fit`.

        `wcls` and `emee` take "CR3", their default, and "cluster". The others lack "CR3".
        """
        problem, estimator = self._problem, self._estimator
        cov_type = estimator.cov_types[0] if cov_type is None else cov_type
        source = Source(problem, estimator, CovOptions.read(cov_type, cov_kwds, problem.groups))
        return EstimatorResults(announce(source.conclude(use_t)), problem.data.n)

    def __repr__(self) -> str:
        return f"<{self._estimator.name}: {self._problem.spec.formula}>"
