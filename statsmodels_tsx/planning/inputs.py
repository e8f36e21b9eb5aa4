"""A formula and its options on a history that holds no treatment."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ..data.table import as_frame
from ..errors import Refused, flag, show
from ..fit.cov_types import CovOptions
from ..fit.regressions import LeastSquares
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.evaluate import find_treatments
from ..formula.inputs import Options
from ..formula.parse import parse
from ..formula.problem import Problem
from ..formula.treatments import UNDRAWN
from ..results.state import Source, scaled_procedure


@dataclass(frozen=True, eq=False)
class PlanInputs:
    """The analysis that is planned, and the rows on which it is tried."""

    formula: str
    history: pd.DataFrame
    scope: dict[str, Any]
    options: Options
    cov_type: str
    relative: bool
    per: Any

    @classmethod
    def of(
        cls,
        formula: str,
        history: Any,
        scope: Any,
        options: dict[str, Any],
        cov_type: str,
        relative: Any,
        per: Any,
    ) -> PlanInputs:
        """Return the inputs, with any treatment column of the history set aside."""
        parsed, frame = parse(formula), as_frame(history, "history")
        treatments = find_treatments(parsed, scope)
        for name in treatments:
            if name not in parsed.variables:
                raise Refused(
                    f"The treatment {show(name)} is an expression, but planning draws it. Give it "
                    "a plain name, as in lags(Z, 4)."
                )
        functions = [name for factor in parsed.factors.values() for name in factor.functions]
        names = {name: scope[name] for name in [*parsed.variables, *functions] if name in scope}
        names = {name: x for name, x in names.items() if name not in frame or name in functions}
        names.update(dict.fromkeys(treatments, UNDRAWN))
        frame, relative = (
            frame.drop(columns=treatments, errors="ignore"),
            flag(relative, "relative"),
        )
        return cls(formula, frame, names, Options.of(options), cov_type, relative, per)

    def with_options(self, **changes: Any) -> PlanInputs:
        """Return the inputs with some arguments of ``ols`` changed."""
        return replace(self, options=replace(self.options, **changes))

    def problem(self, history: pd.DataFrame | None = None) -> Problem:
        """Return the problem on the history, or on a changed copy of it."""
        return build_problem(
            self.formula, self.history if history is None else history, self.scope, self.options
        )

    def procedure(self, problem: Problem) -> Procedure:
        """Return the estimator and the covariance that the real analysis will use."""
        options = CovOptions.read(self.cov_type, None, problem.groups)
        if not self.relative and self.per is None:
            return Procedure.of(problem.data, LeastSquares(), options)
        return scaled_procedure(Source(problem, LeastSquares(), options), self.relative, self.per)


def uses_outcome(problem: Problem) -> bool:
    """Return whether a control or moderator is made from the outcome."""
    formula = parse(problem.spec.formula)
    outcome = {x.name for x in formula.factors[formula.outcome].uses if x.name in problem.frame}
    return bool(outcome) and outcome <= {name for name, _ in problem.spec.reads}
