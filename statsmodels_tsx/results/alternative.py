"""The results of the other estimators."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..io.storage import reduce
from .base import EffectResults, ResultsState


class EstimatorResults(EffectResults):
    """The results of one of ``tsx.estimators``. Its parameters are the effects alone."""

    def __init__(self, state: ResultsState) -> None:
        self._state = state
        self.cov_type = state.fit.cov_type
        self.nobs = float(self._problem.n)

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

    def __reduce__(self) -> Any:
        return reduce("estimator", self._complete_state())
