"""The model of any estimator but the main one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import Refused
from ..estimation.base import Estimator
from ..estimation.cov_types import CovOptions
from ..estimation.fit import solve_observed
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..formula.problem import Problem
from ..results.alternative import EstimatorResults
from ..results.state import Source
from .fitting import conclude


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
        problem = build_problem(formula, data, scope, Options.of(options), estimator.lookback)
        estimator.check(problem.data)
        return cls(estimator, problem)

    def fit(
        self,
        cov_type: str = "design",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> EstimatorResults:
        """Estimate the effects. The arguments are those of `DesignOLS.fit`, "CR3" aside."""
        problem, estimator, data = self._problem, self._estimator, self._problem.data
        source = Source(problem, estimator, CovOptions.read(cov_type, cov_kwds, problem.groups))
        solution = solve_observed(data, estimator)
        return EstimatorResults(
            conclude(source, estimator.parameters(data), solution, use_t), data.n
        )

    def __repr__(self) -> str:
        return f"<{self._estimator.name}: {self._problem.spec.formula}>"
