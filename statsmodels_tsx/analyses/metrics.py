"""From a metric to each arm's total effect, whatever the kind of metric."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..errors import Refused, show
from ..events.metric import Metric
from ..fit.effects import Effects
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.inputs import Inputs
from ..formula.parse import split_sides
from ..formula.problem import Problem
from ..results import horizons
from ..results.state import ResultsState, Source
from ..results.totals import ArmTotal
from ..terms.parameters import Estimand, ParameterInfo
from .quantiles import Quantile, ThresholdFits


def for_metric(inputs: Inputs, name: str, metric: Metric) -> Inputs:
    """Return the inputs with the metric's columns as the outcome and the divisor."""
    right = split_sides(inputs.formula)[1]
    frame = replace(inputs, formula=f"Q({name!r}) ~ {right}").table.frame
    outcome, per = metric._columns(name, frame)
    if outcome is None:  # A quantile's outcomes are made once its rows are known.
        metric._counts(name, frame.iloc[:0])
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

    def conclude(problem: Problem, checked: bool) -> ResultsState:
        return Source.of(problem, inputs.cov_type, inputs.cov_kwds).conclude(checked=checked)

    if name is None or metric is None or metric.how != "quantile":
        return MetricFit(conclude(problem, checked), inputs.per, inputs.received)
    quantile = Quantile.read(problem, name, metric)
    # Centred, the outcome does not follow the number of events, whose noise would blunt the checks.
    state = conclude(quantile.linearized(problem, centred=True), checked)
    source = replace(state.need_source(), problem=quantile.linearized(problem, centred=False))
    return QuantileFit(state, inputs.per, None, quantile=quantile, linearized=source)


@dataclass(frozen=True, eq=False)
class MetricFit:
    """A fit that serves every arm. Each scale and each K is solved when it is first asked for."""

    state: ResultsState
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
    def _by_lag(self) -> ResultsState:
        return self.state

    def effects(self, relative: bool = False) -> Effects:
        """Return the effects lag by lag."""
        if relative not in self._solved:
            self._solved[relative] = self._by_lag.effects(relative, self.per, self.received)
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
            longer = self._with_lags(self.state.procedure(effects), lags)
            self._solved[relative, lags] = longer.observed()
        fit = self._solved[relative, lags]
        found, scale = fit.total(fit.data.parameters.curve(term)), effects.scale
        levels = fit.procedure.estimator.levels(fit.data, fit.params[0])
        baseline = scale.baseline(curve.treatment, fit.params[0], fit, levels)
        return ArmTotal(fit.pivot(found)[0], baseline, fit, found.gradient.ravel(), warnings)

    def _with_lags(self, procedure: Procedure, lags: int) -> Procedure:
        horizons._refuse_unfit(procedure)
        horizons._refuse_earlier_outcome(self.state.need_source().problem, lags)
        procedure = horizons._on_common_rows(procedure, lags)
        return replace(procedure, data=horizons._with_lags(procedure.data, lags))

    def longest_horizon(self) -> int:
        """Return the largest K that `by_horizon` takes by default."""
        problem = self.state.need_source().problem
        return horizons._ladder(problem, problem.data, self.state.parameters.last_lag)[-1]

    def by_horizon(
        self, term: Any = None, relative: bool = False, lags: Any = None, alpha: float = 0.05
    ) -> horizons.Horizons:
        """Return an arm's total at longer horizons."""
        return horizons.by_horizon(self.state, self.effects(relative), lags, alpha, term)


@dataclass(frozen=True, eq=False, kw_only=True)
class QuantileFit(MetricFit):
    """The same for a quantile. Its effects lag by lag are a tangent at the pooled quantile."""

    quantile: Quantile
    linearized: Source

    @cached_property
    def _by_lag(self) -> ResultsState:
        return self.linearized.conclude(checked=False)

    def total(self, term: Any = None, relative: bool = False, lags: int | None = None) -> ArmTotal:
        key = "thresholds", lags
        if key not in self._solved:
            procedure = self.linearized.on_scale(False, self.per)
            procedure = procedure if lags is None else self._with_lags(procedure, lags)
            self._solved[key] = ThresholdFits(self.quantile, procedure)
        fits: ThresholdFits = self._solved[key]
        return fits.total(term, relative)
