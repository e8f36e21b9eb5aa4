"""The steps of a fit that every model shares."""

from __future__ import annotations

from typing import Any

from ..diagnostics.fit import find_warnings
from ..effects.parameters import ParameterInfo
from ..errors import warn
from ..estimation.distributions import NO_INTERVAL
from ..estimation.solution import Solution
from ..results.state import ResultsState, Source


def conclude(
    source: Source, parameters: ParameterInfo, solution: Solution, use_t: Any
) -> ResultsState:
    """Give the observed solution its covariance, raise its warnings, and return the results."""
    fit = source.procedure.fit(solution, source.problem.frame.index, use_t)
    last = solution.scores[-1]
    resid = None if last.projection is None else last.resid[0]
    warnings = find_warnings(source.problem, source.procedure, resid)
    warnings += () if fit.has_intervals else (NO_INTERVAL,)
    for message in warnings:
        warn(message)
    return ResultsState(parameters, fit, warnings, source)
