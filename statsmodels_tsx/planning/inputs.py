"""A formula and its options on a history that holds no treatment."""

from __future__ import annotations

from typing import Any

from ..data.table import as_frame
from ..errors import Refused, flag, show
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.evaluate import find_treatments
from ..formula.inputs import Inputs, Options
from ..formula.parse import parse
from ..formula.problem import Problem
from ..formula.treatments import UNDRAWN
from ..results.state import Source


def plan_inputs(
    formula: str,
    history: Any,
    scope: Any,
    options: dict[str, Any],
    cov_type: str,
    relative: Any,
    per: Any,
) -> Inputs:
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
    frame, given = frame.drop(columns=treatments, errors="ignore"), Options.of(options)
    return Inputs(formula, frame, names, given, cov_type, None, flag(relative, "relative"), per)


def planned(inputs: Inputs, problem: Problem | None = None) -> Procedure:
    """Return the estimator and the covariance that the real analysis will use."""
    source = Source.of(problem or build_problem(inputs), inputs.cov_type)
    return source.on_scale(inputs.relative, inputs.per)


def uses_outcome(problem: Problem) -> bool:
    """Return whether a control or moderator is made from the outcome."""
    formula = parse(problem.spec.formula)
    outcome = {x.name for x in formula.factors[formula.outcome].uses if x.name in problem.frame}
    return bool(outcome) and outcome <= {name for name, _ in problem.spec.reads}
