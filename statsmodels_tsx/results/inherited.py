"""The members of statsmodels' results, made right for the design's covariance or refused."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from patsy import DesignInfo, FactorInfo, LookupFactor, SubtermInfo, Term
from scipy import linalg
from statsmodels.base.data import PandasData
from statsmodels.regression.linear_model import OLSResults, PredictionResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._compat import clear_cache, refuse_anova
from ..arrays import FloatArray
from ..errors import Refused
from ..fit.effects import Effects
from ..fit.intervals import Contrasts, Pivot, studentize
from ..formula.new_rows import build_new_rows
from ..formula.problem import Problem
from ..records import cached_property, record
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from .effects import EffectResults
from .state import ResultsState


@record
class FitStatistics:
    """The sums behind R-squared and its kin."""

    n: int
    rank: int
    has_constant: bool
    normalized_cov: FloatArray
    ssr: float
    centered_tss: float
    uncentered_tss: float

    @classmethod
    def of(cls, data: ModelData, resid: FloatArray, normalized_cov: FloatArray) -> FitStatistics:
        """Return the statistics of the observed regression."""
        y, controls = data.outcome, data.control_basis
        sums = [float(x.dot(x)) for x in (resid, y - y.sum() / len(y), y)]
        rank = controls.rank + len(data.parameters.effects)
        return cls(data.n, rank, controls.has_constant, normalized_cov, *sums)


# Making an index of text takes pandas a tenth of a short fit's time.
_as_index = lru_cache(maxsize=32)(pd.Index)


class LazyData(PandasData):
    """The fitted rows in the caller's order; None once the data is removed.

    The fit itself never reads `exog`, which would be a whole design matrix more in memory.
    """

    def __init__(self, formula: str, parameters: ParameterInfo, problem: Problem | None) -> None:
        self.formula, self._parameters, self._problem = formula, parameters, problem
        clear_cache(self)
        self.xnames, self.ynames = list(parameters.names), parameters.outcome
        self.const_idx = 0 if parameters.intercept else None

    @property
    def design_info(self) -> DesignInfo:
        """The columns and terms. Each term is one numeric factor, so it cannot code new rows."""
        refuse_anova()
        infos, codings = {}, OrderedDict()
        for name, places in self._parameters.terms.items():
            factors = [] if places[0] == self.const_idx else [LookupFactor(name)]
            infos.update({x: FactorInfo(x, "numerical", {}, len(places)) for x in factors})
            codings[Term(factors)] = [SubtermInfo(factors, {}, len(places))]
        return DesignInfo(self.xnames, infos, codings)

    model_spec = design_info  # its name from statsmodels 0.15 on

    @cached_property
    def endog(self) -> Any:
        data = None if self._problem is None else self._problem.data
        return None if data is None else data.outcome[data.shuffle].copy()

    @cached_property
    def exog(self) -> Any:
        data = None if self._problem is None else self._problem.data
        if data is None:
            return None
        exog = np.empty((len(self._parameters.names), data.n))
        exog[self._parameters.effects] = data.columns(data.observed)[0]
        exog[self._parameters.controls] = data.controls
        return exog.T[data.shuffle]

    @property
    def row_labels(self) -> Any:
        return None if self._problem is None else self._problem.labels

    @property
    def frame(self) -> Any:
        return None if self._problem is None else self._problem.frame

    @property
    def orig_endog(self) -> Any:
        return self._problem and pd.Series(self.endog, self.row_labels, name=self.ynames)

    @property
    def orig_exog(self) -> Any:
        return self._problem and pd.DataFrame(self.exog, self.row_labels, self.xnames)

    def attach_columns(self, result: Any) -> Any:
        if result.ndim != 1:
            return super().attach_columns(result)
        return pd.Series(result, _as_index(tuple(self.xnames)).view())

    def attach_rows(self, result: Any) -> Any:
        return None if result is None else pd.Series(result, self.row_labels)


def _refused(reason: str) -> Callable[..., NoReturn]:
    def method(self: Any, *args: Any, **kwargs: Any) -> NoReturn:
        raise NotImplementedError(reason)

    method.__doc__ = f"Refuse. {reason}"
    return method


def _from_statistics(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._statistics, name), doc=doc)


def _white(kind: str) -> Any:
    def covariance(self: Any) -> FloatArray:
        return self.model._cov_params(kind)

    return property(covariance, doc=f"The {kind} covariance, which the design does not back.")


_IGNORES = "This test would assume independent errors, and ignore the design's covariance."


class StandardResults(EffectResults, OLSResults):
    """statsmodels' OLS results, on the scale of the effects."""

    model: Any

    def __init__(
        self, model: Any, state: ResultsState, statistics: FitStatistics, resid: FloatArray | None
    ) -> None:
        fit = state.estimates
        self._state, self._statistics, self._resid = state, statistics, resid
        OLSResults.__init__(self, model, fit.params, statistics.normalized_cov)
        self.cov_type, self.cov_kwds, self.cov_params_default = fit.cov_type, fit.cov_kwds, fit.cov
        self.use_t, self.df_resid_inference = fit.reference.use_t, fit.reference.df
        self.scale = statistics.ssr / self.df_resid

    centered_tss = _from_statistics("centered_tss", "The outcome's sum of squares about its mean.")
    uncentered_tss = _from_statistics("uncentered_tss", "The outcome's sum of squares.")
    cov_HC0, cov_HC1, cov_HC2, cov_HC3 = map(_white, ("HC0", "HC1", "HC2", "HC3"))

    compare_f_test = compare_lm_test = compare_lr_test = _refused(
        f"{_IGNORES} Use joint_test or wald_test on the larger model."
    )
    el_test = conf_int_el = _refused(f"{_IGNORES} Use t_test or conf_int.")
    outlier_test = _refused(f"{_IGNORES} Look at resid, or at get_influence().")
    t_test_pairwise = _refused("Name the pairs in t_test, as in t_test('Z[T.b].L0 = Z[T.c].L0').")

    @property
    def ssr(self) -> float:
        """The sum of squared residuals."""
        refuse_anova()
        return self._statistics.ssr

    @property
    def nobs(self) -> float:
        """The number of fitted rows."""
        return float(self._statistics.n)

    @property
    def resid(self) -> Any:
        """The residuals, in the order of the data."""
        return None if self._resid is None else self._resid[self._problem.data.shuffle]

    wresid = resid

    @property
    def fittedvalues(self) -> Any:
        """The outcome less the residuals."""
        return None if self._resid is None else self.model.endog - self.resid

    @property
    def llf(self) -> float:
        """The normal log-likelihood of the regression. No inference here rests on it."""
        with np.errstate(divide="ignore"):
            return float(-self.nobs / 2 * (np.log(2 * np.pi * self.ssr / self.nobs) + 1))

    @property
    def eigenvals(self) -> FloatArray:
        """The eigenvalues of the Gram matrix of ``model.wexog``, the largest first."""
        return np.square(np.linalg.svd(self.model.whiten(self.model.exog), compute_uv=False))

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their standard deviation."""
        return None if self._resid is None else studentize(self.resid, np.sqrt(self.scale))

    @cached_property
    def _each(self) -> Pivot:
        return self._state.with_controls.linear(np.eye(len(self.params)))

    @property
    def tvalues(self) -> Any:
        """The statistics behind `pvalues`: near the parameters over their standard errors."""
        return self._each.statistic()

    @property
    def pvalues(self) -> Any:
        """The two-sided p-value of each parameter being 0."""
        return self._each.pvalue()

    @cached_property
    def _overall(self) -> tuple[float, float]:
        lead = int(self.model.data.const_idx == 0)
        if self.k_constant and not lead and self._statistics.rank == len(self.params):
            return np.nan, np.nan  # The constant hides among dummies, as statsmodels has it.
        try:
            test = self.f_test(np.eye(len(self.params))[lead:])
        except Refused:
            return np.nan, np.nan
        return float(test.fvalue), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The F statistic of all parameters but the intercept; NaN if flips are too few."""
        return self._overall[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. For the effects alone, use `joint_test`."""
        return self._overall[1]

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> FloatArray:
        """Return the ends of each parameter's 1 - `alpha` confidence interval."""
        if cols is not None:
            raise Refused("cols is not supported. Pick rows of the result with .loc or .iloc.")
        return np.column_stack(self._each.interval(alpha))

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as in ``t_test("Z.L0 + Z.L1 = 0")``."""
        rows, values = self._restrictions(r_matrix)
        return Contrasts(self._tested(cov_p, use_t).linear(rows), values[:, 0])

    def _tested(self, cov_p: Any, use_t: bool | None = None) -> Effects:
        """Return all the parameters, with the covariance and the distribution that a test names."""
        found = self._state.with_controls
        if cov_p is not None and not np.array_equal(cov_p, found.cov):
            found = replace(found, cov=np.asarray(cov_p, dtype=float), shapes=None)
        if use_t is None:
            return found
        return replace(found, reference=replace(found.reference, use_t=use_t))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses together, with the fit's covariance and degrees of freedom."""
        rows, values = self._restrictions(r_matrix)
        if invcov is not None:
            return OLSResults.wald_test(
                self, (rows, values), cov_p, invcov, use_f, df_constraints, scalar
            )
        kept = _independent(rows, values)
        test = self._tested(cov_p).wald_test(rows[kept], values[kept, 0], use_f, df_constraints)
        if not scalar:
            test.statistic = np.full((1, 1), test.statistic)
            vars(test).update({"fvalue": test.statistic} if test.distribution == "F" else {})
        return test

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, with all its columns together."""
        # statsmodels' own fails under its formulaic engine, and in 0.14 on constraints as text.
        terms, rows = self._state.parameters.terms, np.eye(len(self.params))
        tests = [(name, rows[x]) for name, x in terms.items() if len(x) > 1 or not skip_single]
        for part in combine_terms or ():
            tests.append((part, rows[[i for name, x in terms.items() if part in name for i in x]]))
        table = {}
        for name, restrictions in [*tests, *(extra_constraints or ())]:
            test = self.wald_test(restrictions, scalar=scalar)
            sizes = (test.df_num, test.df_denom) if self.use_t else (test.df_denom,)
            table[name] = (test.statistic, float(test.pvalue), *sizes)
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"][: 3 + self.use_t]
        frame = pd.DataFrame.from_dict(table, orient="index", columns=columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=frame)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **kwargs: Any
    ) -> Any:
        """Return the fit with another covariance, and by default the same `use_t`.

        The keywords are `fit`'s ``cov_kwds``.
        """
        # The two covariances that statsmodels lacks are too narrow without their own t.
        if use_t is None and str(cov_type).lower() not in ("design", "cr3"):
            use_t = self.use_t
        return self.model.fit(cov_type, kwargs, use_t)

    def get_influence(self) -> Any:
        """Return statsmodels' diagnostics of the plain regression on the same columns.

        They describe the rows. Their scalings assume independent errors, so they are no tests.
        """
        if self._problem.data.cells is not None:
            raise NotImplementedError(
                "Influence needs the cells as columns. Use C(...), not absorb=."
            )
        return self.model._plain().fit().get_influence()

    def _rows_for(self, exog: Any, transform: bool) -> tuple[FloatArray, Any, FloatArray | float]:
        """Return a design matrix, its labels, and the absorbed level of each row."""
        problem = self._problem
        if exog is None:
            levels = (
                self.fittedvalues - self.model.exog @ self.params if problem.data.cells else 0.0
            )
            return self.model.exog, problem.labels, levels
        if not transform:
            if problem.data.cells is not None:
                raise Refused("With absorb=, new rows need their cells. Use transform=True.")
            rows = np.atleast_2d(np.asarray(exog, dtype=float))
            if rows.shape[1] != len(self.params):
                raise Refused(
                    f"exog needs {len(self.params)} columns, like model.exog; got {rows.shape[1]}."
                )
            return rows, getattr(exog, "index", None), 0.0
        new = build_new_rows(problem, exog, self._state.parameters.rescaling)
        if new.cells is None:
            return new.exog, new.index, 0.0
        by_cell = self.model._cell_levels(self.model.endog - self.model.exog @ self.params)
        return new.exog, new.index, np.append(by_cell, np.nan)[new.cells]

    def predict(self, exog: Any = None, transform: bool = True) -> Any:
        """Return the regression's prediction for the fitted rows, or for a new schedule.

        Unlike the effects, a prediction leans on the formula being a model of the outcome. Keep p
        as in the fit: where it varied, a switch moves the prediction by the effect times w / v.

        Parameters
        ----------
        exog : DataFrame, optional
            New rows, with the columns that the fit used. Their lags come from these rows alone,
            so the first ones of each unit are NaN.
        transform : bool
            If False, `exog` is a design matrix like ``model.exog``.
        """
        rows, labels, levels = self._rows_for(exog, transform)
        values = rows @ self.params + levels
        return (
            pd.Series(values, labels)
            if exog is not None and isinstance(labels, pd.Index)
            else values
        )

    def get_prediction(
        self, exog: Any = None, transform: bool = True, weights: Any = None, row_labels: Any = None
    ) -> PredictionResults:
        """Return predictions with intervals from the fit's covariance; see `predict`.

        The intervals for single observations add the residual variance, as if it were normal.
        """
        if self._problem.data.cells is not None:
            raise NotImplementedError(
                "Absorbed levels have no standard errors. Use predict(), or C(...) for absorb=."
            )
        rows, labels, _ = self._rows_for(exog, transform)
        return PredictionResults(
            rows @ self.params,
            ((rows @ self.cov_params()) * rows).sum(axis=1),
            self.scale / (1 if weights is None else np.asarray(weights)),
            df=self.df_resid_inference,
            dist="t" if self.use_t else "norm",
            row_labels=labels if row_labels is None else row_labels,
        )


def _independent(rows: FloatArray, values: FloatArray) -> Any:
    """Return the restrictions that the others do not imply."""
    scale = np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    rank = np.linalg.matrix_rank(rows / scale)
    if rank == len(rows):
        return slice(None)
    if not rank or np.linalg.matrix_rank(np.hstack([rows, values]) / scale) > rank:
        raise Refused("These restrictions are empty or contradict each other. Remove one.")
    return linalg.qr((rows / scale).T, pivoting=True)[2][:rank]
