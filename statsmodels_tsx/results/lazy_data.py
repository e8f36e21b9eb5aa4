"""statsmodels' view of the data, built only when something asks for it."""

from __future__ import annotations

from collections import OrderedDict
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from patsy import DesignInfo, FactorInfo, LookupFactor, SubtermInfo, Term
from statsmodels.base.data import PandasData

from .._compat import clear_cache, refuse_anova
from ..effects.parameters import ParameterInfo
from ..formula.problem import Problem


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

    def attach_rows(self, result: Any) -> Any:
        return None if result is None else pd.Series(result, self.row_labels)
