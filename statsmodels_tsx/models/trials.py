"""The model of a micro-randomized trial, whose covariance compares units by default."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import Refused, show
from ..estimation.cov_types import CovOptions
from ..estimation.fit import solve_observed
from ..estimation.trials import EMEE, WCLS, where_available
from ..inference.totals import measure_levels, measure_risk
from ..results.alternative import EstimatorResults
from ..results.state import Source
from .alternative import EstimatorModel
from .fitting import conclude


class TrialModel(EstimatorModel):
    """A model of ``wcls`` or ``emee``, ready to be fitted."""

    def fit(
        self,
        cov_type: str = "CR3",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> EstimatorResults:
        """Estimate the effects. The arguments are those of `DesignOLS.fit`.

        `cov_type` is "CR3" (Mancl and DeRouen's correction) or "cluster".
        """
        problem, estimator, data = self._problem, self._estimator, self._problem.data
        source = Source(problem, estimator, CovOptions.read(cov_type, cov_kwds, problem.groups))
        solution = estimator.solve(data, data.observed, [data.outcome_all_rows])
        if not (solution.usable[0] and data.outcome.min() < data.outcome.max()):
            solve_observed(data, WCLS(0.5))  # It names any cause that is not the logarithm's.
            raise Refused(
                f"No relative risk fits {show(data.parameters.outcome)}: at some level of a "
                "moderator or a control it has no events. Merge or remove such levels, or use "
                "tsx.estimators.wcls."
            )
        state, available = (
            conclude(source, estimator.parameters(data), solution, use_t),
            where_available(data),
        )
        if isinstance(estimator, EMEE):
            levels = measure_risk(available, state.fit.params)
        else:
            levels = measure_levels(available, state.parameters)
        return EstimatorResults(replace(state, stored_levels=levels), data.n)
