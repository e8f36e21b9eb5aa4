"""From a metric to each arm's total effect, whatever the kind of metric."""

from __future__ import annotations

import contextlib
from dataclasses import KW_ONLY, field, replace
from typing import Any

import numpy as np

from ..arrays import reciprocal
from ..errors import Refused, show
from ..events.metric import Metric
from ..fit.effects import Effects
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.inputs import Inputs
from ..formula.parse import split_sides
from ..formula.problem import Problem
from ..records import record
from ..results.horizons import Horizons, at_horizon, by_horizon, longest_horizon
from ..results.state import ResultsState, Source
from ..results.totals import ArmTotal
from ..terms.parameters import Estimand, ParameterInfo
from .quantiles import Quantile, ThresholdFits, history_of, with_outcome


def for_metric(inputs: Inputs, name: str, metric: Metric) -> Inputs:
    """Return the inputs with the metric's columns as the outcome and the divisor."""
    right = split_sides(inputs.formula)[1]
    frame = replace(inputs, formula=f"Q({name!r}) ~ {right}").table.frame
    outcome, per = metric._columns(name, frame)
    if outcome is None:  # A quantile's outcomes are made once its rows are known.
        metric._thresholds(name, frame)
        if inputs.received is not None:
            raise Refused(
                f"The quantile {show(name)} cannot take received=. Leave one of them out."
            )
    return replace(inputs, formula=f"Q({outcome or per!r}) ~ {right}", per=per)


def treated_arms(parameters: ParameterInfo) -> list[Any]:
    """Return the `term` of each arm or treatment; None alone if there is only one total."""
    curves = parameters.curves
    several = len([x for x in curves if x.estimand is not Estimand.SPILLOVER]) > 1
    return [x.term for x in curves] if several else [None]


def fit_metric(
    inputs: Inputs,
    name: str | None = None,
    metric: Metric | None = None,
    *,
    problem: Problem | None = None,
    checked: bool = True,
) -> MetricFit:
    """Return the fit of a metric or, without one, of the inputs' own outcome. It never warns.

    `problem` is that of `for_metric`'s inputs, if it is built already. The checks run if `checked`.
    """
    if name is not None and metric is not None:
        inputs = for_metric(inputs, name, metric)
    problem = problem or build_problem(inputs)
    quantile = None
    if name is not None and metric is not None and metric.how == "quantile":
        quantile = Quantile.read(problem, name, metric)
        problem = quantile.linearized(problem)
    source = Source.of(problem, inputs.cov_type, inputs.cov_kwds)
    if metric is None or inputs.per is None:
        state = source.conclude(checked=checked)
        return MetricFit(state, state, inputs.per, inputs.received)
    state = replace(source, problem=_less_ratio(problem, inputs.per)).conclude(checked=checked)
    given = state, replace(state, source=source), inputs.per, inputs.received
    return MetricFit(*given) if quantile is None else QuantileFit(*given, quantile=quantile)


def _less_ratio(problem: Problem, per: Any) -> Problem:
    """Return the problem of the numerator less the overall ratio times the divisor.

    A ratio is checked on that, since the numerator's own noise is mostly the divisor's.
    """
    data = problem.with_columns(per, None)
    assert data.divisor is not None
    ratio = data.outcome.sum() * reciprocal(data.divisor[data.rows].sum())
    history, earlier = history_of(data), None
    if history is not None and history.divisor is not None:
        earlier = np.nan_to_num(history.outcome - ratio * history.divisor)
    return with_outcome(problem, data.outcome_all_rows - ratio * data.divisor, earlier)


@record
class MetricFit:
    """A fit that serves every arm. Each scale and each K is solved when it is first asked for."""

    state: ResultsState  # the one that is checked
    _scales: ResultsState  # the one from which every scale is solved
    per: Any
    received: Any
    _solved: dict[Any, Any] = field(default_factory=dict)

    @property
    def arms(self) -> list[Any]:
        """The `term` of each treated arm."""
        return treated_arms(self.state.parameters)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts about the fit."""
        return self.state.warnings

    @property
    def _problem(self) -> Problem:
        return self._scales.need_source().problem

    def effects(self, relative: bool = False) -> Effects:
        """Return the effects lag by lag."""
        if relative not in self._solved:
            self._solved[relative] = self._scales.effects(relative, self.per, self.received)
        effects: Effects = self._solved[relative]
        return effects

    def total(self, term: Any = None, relative: bool = False, lags: int | None = None) -> ArmTotal:
        """Return an arm's total. With `lags`, it is refitted with that K on the rows that allow."""
        effects = self.effects(relative)
        curve, warnings = effects.parameters.curve(term), tuple(effects.warnings)
        if lags is None:
            found, fit = effects.total(curve), effects.fit or self.state.need_source().fit
            return ArmTotal(effects.pivot(found), found.baseline, fit, found.gradient, warnings)
        if (relative, lags) not in self._solved:
            longer = at_horizon(self._problem, self._scales.procedure(effects), lags)
            self._solved[relative, lags] = longer.observed()
        fit = self._solved[relative, lags]
        found, scale = fit.total(fit.data.parameters.curve(term)), effects.scale
        levels = fit.procedure.estimator.levels(fit.data, fit.params[0])
        baseline = scale.baseline(curve.treatment, fit.params[0], fit, levels)
        return ArmTotal(fit.pivot(found)[0], baseline, fit, found.gradient.ravel(), warnings)

    def longest_horizon(self) -> int:
        """Return the largest K that `by_horizon` takes by default."""
        return longest_horizon(self._problem)

    def by_horizon(
        self, term: Any = None, relative: bool = False, lags: Any = None, alpha: float = 0.05
    ) -> Horizons:
        """Return an arm's total at longer horizons."""
        return by_horizon(self._scales, self.effects(relative), lags, alpha, term)


@record
class QuantileFit(MetricFit):
    """The same for a quantile. Its effects lag by lag are a tangent at the pooled quantile."""

    _: KW_ONLY
    quantile: Quantile

    @property
    def warnings(self) -> tuple[str, ...]:
        found = self.state.warnings
        for term in self.arms:
            with contextlib.suppress(Refused):  # Asking for its total gives the reason.
                found += tuple(self._thresholds(None).doubts(term))
        return found

    def total(self, term: Any = None, relative: bool = False, lags: int | None = None) -> ArmTotal:
        return self._thresholds(lags).total(term, relative)

    def _thresholds(self, lags: int | None) -> ThresholdFits:
        key = "thresholds", lags
        if key not in self._solved:
            procedure = self._scales.need_source().on_scale(False, self.per)
            procedure = procedure if lags is None else at_horizon(self._problem, procedure, lags)
            self._solved[key] = ThresholdFits(self.quantile, procedure)
        fits: ThresholdFits = self._solved[key]
        return fits

    def by_horizon(
        self, term: Any = None, relative: bool = False, lags: Any = None, alpha: float = 0.05
    ) -> Horizons:
        def total_of(procedure: Procedure) -> ArmTotal:
            return ThresholdFits(self.quantile, procedure).total(term, relative)

        found = by_horizon(self._scales, self.effects(), lags, alpha, term, total_of)
        return replace(found, _outcome=self.quantile.name)
