"""What the other estimators share: a model that is fitted on demand."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..diagnostics.fit import find_warnings
from ..effects.model_data import ModelData
from ..effects.parameters import ParameterInfo
from ..errors import one_of, warn
from ..inference.totals import measure_levels
from ..results.alternative import EstimatorResults
from ..results.base import ResultsState
from .cov_options import read_cov_options
from .covariance import Sandwich
from .fit import make_fit, symmetric


@dataclass(frozen=True, eq=False)
class Solved:
    """An estimator's effects, and what their summary needs."""

    params: FloatArray
    cov: FloatArray
    df: float
    sandwich: Sandwich
    resid: FloatArray | None = None
    parameters: ParameterInfo | None = None  # if the parameters are not the formula's effects
    use_t: bool | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Estimator:
    """A model of ``tsx.estimators``, ready to be fitted."""

    _name: str
    _problem: ModelData
    _solve: Callable[[ModelData, str, dict[str, Any]], Solved]
    _cov_types: tuple[str, ...] = ("design", "HAC", "cluster")
    _weighs: bool = False

    def fit(
        self,
        cov_type: str = "design",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
    ) -> EstimatorResults:
        """Estimate the effects. The arguments are those of `DesignOLS.fit`, "CR3" aside."""
        kind, kwds = read_cov_options(cov_type, cov_kwds)
        one_of(kind, f"cov_type for {self._name}", self._cov_types)
        problem = self._problem
        solved = self._solve(problem, kind, kwds)
        use_t = solved.use_t if use_t is None else use_t
        fit = make_fit(
            solved.params, symmetric(solved.cov, kind), solved.df, solved.sandwich, kind, use_t
        )
        parameters = solved.parameters or problem.parameters
        names = tuple(parameters.effect_names)
        parameters = replace(parameters, names=names, effects=np.arange(len(names)), terms={})
        warnings = find_warnings(problem, kind, solved.sandwich, solved.resid, self._weighs)
        for message in warnings:
            warn(message)
        levels = None
        if solved.parameters is not None:  # Its one parameter is the sum over the lags.
            levels = measure_levels(problem)
            levels = replace(
                levels,
                mean_exposure={k: x.mean(keepdims=True) for k, x in levels.mean_exposure.items()},
            )
        state = ResultsState(parameters, fit, warnings, problem, None, self._name, levels=levels)
        return EstimatorResults(state)

    def __repr__(self) -> str:
        return f"<{self._name}: {self._problem.formula}>"


def needs_plain_lags(problem: ModelData, name: str) -> None:
    """Refuse any term but lags of a treatment with two arms."""
    for part in problem.parts:
        contrast = part.product[0][0]
        simple = contrast.one_flip and contrast.h is None and len(contrast.flips.arms) == 2
        if len(part.product) > 1 or part.moderated or not simple:
            raise ValueError(
                f"{name} takes plain lags of a treatment with two arms, but the formula has "
                f"{problem.parameters.effect_names[part.columns[-1]]}. Use tsx.ols for that term."
            )


def needs_independent_lags(problem: ModelData, name: str) -> None:
    """Refuse designs under which one lag says something of another."""
    if problem.window_id is not None or any(x.kind == "blocked" for x in problem.flips.values()):
        raise ValueError(
            f"{name} needs each period's flip to be independent of the others, which it is not "
            "under Blocked or with windows. Use tsx.ols."
        )
