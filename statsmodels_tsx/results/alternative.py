"""The results of the other estimators."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..estimation.distributions import standard_errors, studentize
from .base import EffectResults
from .state import ResultsState


class EstimatorResults(EffectResults):
    """The results of one of ``tsx.estimators``. Its parameters are the effects alone."""

    def __init__(self, state: ResultsState, nobs: float) -> None:
        self._state = state
        self.cov_type = state.fit.cov_type
        self.nobs = float(nobs)

    @property
    def params(self) -> pd.Series:
        """The effects."""
        return self.summary_frame()["effect"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self.summary_frame()["std_err"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self.summary_frame()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ends of each effect's 1 - `alpha` interval."""
        return self.summary_frame(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the effects."""
        names = self._state.parameters.effect_names
        return pd.DataFrame(self._effects[1], names, names)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one by one, as in ``t_test("Z.L0 + Z.L1 = 0")``."""
        (rows, values), fit = self._restrictions(r_matrix), self._state.fit
        effect, std_err = rows @ fit.params, standard_errors(rows, fit.cov)
        statistic = studentize(effect - values[:, 0], std_err)
        kind = (
            {"t": statistic}
            if fit.reference.use_t
            else {"statistic": statistic, "distribution": "norm"}
        )
        return ContrastResults(effect=effect, sd=std_err, df_denom=fit.reference.df, **kind)

    def __copy__(self) -> EstimatorResults:
        return EstimatorResults(self._state, self.nobs)

    def __deepcopy__(self, memo: Any) -> EstimatorResults:
        return EstimatorResults(replace(self._state, fit=copy.deepcopy(self._state.fit)), self.nobs)
