"""The effect on a quantile of all events, from each row's counts at or below some thresholds.

Each threshold is an outcome per event. Its effects give the share of events below it under always
off and under each arm, and so each one's quantile. See "Quantiles" in docs/method.rst.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..adjust.estimator import PASS_SIZE, AdjustedEquation, AdjustedLeastSquares
from ..arrays import FloatArray, Rows
from ..errors import Refused, show
from ..events.metric import Metric
from ..events.quantiles import FEWEST_BEYOND, LARGEST
from ..fit.equation import Equation, find_root, solve
from ..fit.intervals import Pivot
from ..fit.run import Fit, Procedure
from ..fit.scale import SolvedScale, Sum, Switch, less_ratio
from ..formula.problem import Problem
from ..records import cached_property, record
from ..results.totals import ArmTotal
from ..terms.adjustment import History
from ..terms.model_data import ModelData
from ..terms.parameters import Estimand, ImpulseResponse
from .distributions import Distribution, QuantileComparison, QuantilePivot

FEWEST_SUSTAINED = 5  # rows that have one arm at every lag, if the effect is large
LARGE = 0.5  # a change in the log odds of lying below the quantile


def between(values: FloatArray, place: Any) -> FloatArray:
    """Return each column's value at a threshold's number; between two, if that has a fraction."""
    lower, column = np.minimum(place, len(values) - 2).astype(int), np.arange(values.shape[1])
    first = values[lower, column]
    return np.asarray(first + (place - lower) * (values[lower + 1, column] - first))


@record
class Counts:
    """How many of each row's events are at or below each threshold."""

    thresholds: FloatArray
    below: FloatArray  # thresholds by rows

    @classmethod
    def read(cls, table: pd.DataFrame, name: str, metric: Metric, rows: Rows) -> Counts:
        """Return those of these rows of a table."""
        thresholds, below = metric._counts(name, table)
        # The bin of the zeros has no width.
        return cls(thresholds * (np.abs(thresholds) > 2 / LARGEST), below[rows].T)

    def on(self, thresholds: FloatArray) -> Counts:
        """Return the counts at other thresholds, or at the nearest that there is."""
        places = np.interp(thresholds, self.thresholds, np.arange(len(self.thresholds)))
        return Counts(thresholds, between(self.below, places[:, None]))


@record
class Quantile:
    """A quantile's counts on one timeline, and its pooled distribution in the fitted rows."""

    name: str
    q: float
    counts: Counts
    history: Counts | None
    pooled: Distribution
    slope: float  # of the pooled quantile in the share; 1 if it has none

    @classmethod
    def read(cls, problem: Problem, name: str, metric: Metric) -> Quantile:
        """Return that of a problem whose outcome is the number of events."""
        assert metric.q is not None
        data, history = problem.data, None
        counts = Counts.read(problem.frame, name, metric, data.timeline.order)
        below = counts.below[:, data.rows]
        sound = (np.diff(below, axis=0, prepend=0, append=data.outcome[None]) >= 0).all(axis=0)
        if not sound.all():
            raise Refused(
                f"The counts of {show(name)} are blank, or do not rise with the threshold up to "
                f"{data.parameters.outcome}, at index "
                f"{show(problem.frame.index[data.positions[sound.argmin()]])}. Make the whole "
                "table with one call of aggregate."
            )
        if data.adjustment and data.adjustment.history:
            assert problem.history is not None
            try:
                history = Counts.read(
                    problem.history, name, metric, data.adjustment.history.positions
                )
            except Refused as error:
                raise Refused(f"history= cannot be used. {error}") from error
            history = replace(history, below=np.nan_to_num(history.below)).on(counts.thresholds)
        shares = below.sum(axis=1) / max(data.outcome.sum(), 1)
        pooled = Distribution(counts.thresholds, shares)
        _check(pooled, name, metric.q, data.outcome.sum(), "in the fitted rows")
        if np.diff(shares).max() == 1:
            raise Refused(
                f"All the events of {show(name)} have one value in the fitted rows, so no interval "
                f"can be given. Check the column {show(metric.column)}."
            )
        slope = pooled.slope(metric.q, _band(metric.q, data.outcome.sum())) or 1.0
        return cls(name, metric.q, counts, history, pooled, slope)

    def moved(self, below: FloatArray, by: FloatArray) -> FloatArray:
        """Return the counts with each row's thresholds raised by about so much.

        They move along the pooled log odds, so that ties and gaps among the values cause no jumps.
        """
        step = by / (self.slope * self.q * (1 - self.q))
        shares = special.expit(special.logit(self.pooled.shares)[:, None] + step)
        return between(below, self.pooled.place(shares))

    def linearized(self, problem: Problem) -> Problem:
        """Return the problem with an outcome whose effect per event is nearly that on the quantile.

        Each event counts as the pooled quantile plus its influence on that.
        """
        data, place = problem.data, self.pooled.place(self.q)
        level = self.pooled.quantile(self.q)

        def outcome(counts: Counts, n: FloatArray) -> FloatArray:
            return level * n + self.slope * (self.q * n - between(counts.below, place))

        history, earlier = history_of(data), None
        if history is not None and self.history is not None:
            earlier = outcome(self.history, history.outcome)
        named = replace(data, parameters=replace(data.parameters, outcome=self.name))
        return with_outcome(
            replace(problem, data=named), outcome(self.counts, data.outcome_all_rows), earlier
        )


def history_of(data: ModelData) -> History | None:
    """Return the rows from before the experiment, if there are any."""
    return None if data.adjustment is None else data.adjustment.history


def with_outcome(problem: Problem, outcome: FloatArray, earlier: FloatArray | None) -> Problem:
    """Return the problem with other outcomes on its timeline, and in its history if it has one."""
    adjustment = problem.data.adjustment
    if adjustment and adjustment.history and earlier is not None:
        adjustment = replace(adjustment, history=replace(adjustment.history, outcome=earlier))
    return replace(
        problem, data=replace(problem.data, outcome_all_rows=outcome, adjustment=adjustment)
    )


def _check(found: Distribution, name: str, q: float, events: float, where: str) -> None:
    """Refuse a quantile that too few events lie beyond, or that the thresholds do not hold."""
    beyond = events * min(q, 1 - q)
    if beyond < FEWEST_BEYOND:
        raise Refused(
            f"Of the {events:,.0f} events {where}, only {int(beyond)} lie beyond the "
            f"{q:g} quantile of {show(name)}, and it needs {FEWEST_BEYOND}. Wait for "
            "more events, or take a q nearer to 0.5."
        )
    if not found.shares[0] < q < found.shares[-1]:
        raise Refused(
            f"The {q:g} quantile of {show(name)} {where} lies outside the table's "
            f"thresholds, {found.thresholds[0]:.4g} to {found.thresholds[-1]:.4g}. Check that "
            "aggregate was given this q, and give it only the events that are fitted. If "
            "treatment moves the values that far, compare their means."
        )


def _band(q: float, events: float) -> float:
    """Return about two standard errors of a difference in shares, if events were independent."""
    return float(4 * np.sqrt(q * (1 - q) / events))


@record
class Throughout:
    """What follows if one arm, or none, is given throughout."""

    distribution: Distribution
    left: FloatArray  # H of the count at or below its quantile, in the fitted rows
    earlier: FloatArray | None  # the same in the history


@record
class ThresholdFits:
    """The effects on the share below every threshold, all from one equation."""

    quantile: Quantile
    procedure: Procedure  # of the linearized outcome, per event
    _arms: dict[Any, tuple[QuantileComparison, Fit, FloatArray, Pivot]] = field(
        default_factory=dict
    )
    _off: dict[str, Throughout] = field(default_factory=dict)  # by treatment

    @property
    def data(self) -> ModelData:
        """The rows that are fitted."""
        return self.procedure.data

    @cached_property
    def _events(self) -> FloatArray:
        assert self.data.fitted_divisor is not None
        return self.data.fitted_divisor

    @cached_property
    def _equation(self) -> Equation:
        """The equation. One baseline, learnt at the pooled quantile, serves every threshold."""
        data, estimator = self.data, self.procedure.estimator
        (equation,) = estimator.equations(data, data.observed, data.outcome)
        if not isinstance(estimator, AdjustedLeastSquares):
            return equation
        return estimator.adjust(
            equation, solve(equation), data, data.observed, data.outcome_all_rows
        )

    @cached_property
    def _root(self) -> tuple[FloatArray, FloatArray]:
        """The effects on the linearized outcome, and the bread, which all outcomes share."""
        params, bread, solved = find_root(self._equation)
        if not solved[0]:
            raise self.procedure.estimator.why_unsolved(self.data)
        return params[0], bread[0]

    def _effects(self, left: FloatArray, earlier: FloatArray | None) -> FloatArray:
        """Return the effects on each of several outcomes, given H with no effect taken out."""
        equation = self._equation
        if not isinstance(equation, AdjustedEquation):
            return np.asarray(self._root[1] @ equation.projection.instruments[0] @ left.T).T
        step = max(PASS_SIZE // (len(equation.filter.groups) * self.data.n), 1)
        products = [
            equation.products(
                left[None, j : j + step], None if earlier is None else earlier[j : j + step]
            )
            for j in range(0, len(left), step)
        ]
        return np.asarray(self._root[1] @ np.concatenate(products, axis=-1)[0]).T

    def _sustained(self, exposure: FloatArray, weights: FloatArray) -> Throughout:
        """Return what follows if every row had the exposure `weights`.

        Shares are far from linear in the lags when the effect is large. So each row is counted at
        thresholds that are moved by as much as its own lags set it apart.
        """
        quantile, n, rough = self.quantile, self._events, self._root[0]
        apart = exposure - weights[:, None]
        counts = quantile.moved(quantile.counts.below[:, self.data.rows], rough @ apart)
        earlier, history = None, history_of(self.data)
        if history is not None and quantile.history is not None:
            earlier = quantile.moved(quantile.history.below, -rough @ weights)
            earlier = less_ratio(earlier, history.divisor)
        effects = self._effects(less_ratio(counts, n), earlier)
        shares = (counts.sum(axis=1) - effects @ (apart @ n)) / n.sum()
        # Estimated shares need not rise. Sorting them can only bring them nearer to the truth.
        found = Distribution(quantile.counts.thresholds, np.sort(shares))
        place = found.place(quantile.q)
        left = between(counts, place) - between(effects, place) @ apart * n
        return Throughout(
            found, less_ratio(left, n), None if earlier is None else between(earlier, place)
        )

    def _weights(self, curve: ImpulseResponse) -> FloatArray:
        """Return the weights of a curve's total on the effects."""
        curve.total()
        data, switch = self.data, Switch(curve.treatment, curve.steps)
        return (
            SolvedScale().of_rows(switch, self._root[0], data, data.observed, data.outcome).gradient
        )

    @cached_property
    def _exposures(self) -> dict[str, FloatArray]:
        return {x: self.data.exposure(x, self.data.observed)[0] for x in self.data.flips}

    def _share_of_lags(self, curve: ImpulseResponse) -> FloatArray:
        """Return the share of each row's lags that had this arm."""
        weights = self._weights(curve)
        return weights @ self._exposures[curve.treatment] / (weights @ weights)

    def total(self, term: Any, relative: bool) -> ArmTotal:
        """Return an arm's effect on the quantile."""
        if term not in self._arms:
            self._arms[term] = self._arm(self.data.parameters.curve(term))
        comparison, fit, weights, share = self._arms[term]
        on, off = (x.quantile(comparison.q) for x in (comparison.on, comparison.off))
        if relative and min(on, off) <= 0:
            raise Refused(
                f"The quantile {show(self.quantile.name)} is {off:.3g} with treatment off and "
                f"{on:.3g} with it on, so their ratio has no meaning. Use its own units."
            )
        comparison = replace(comparison, relative=relative)
        slope = comparison.slope(max(2 * share.std_err, 1e-9))
        given = comparison.effect(), slope * share.std_err, share.reference, relative
        pivot = QuantilePivot(*given, share=share, comparison=comparison)
        return ArmTotal(pivot, off, fit, slope * weights)

    def doubts(self, term: Any) -> Iterator[str]:
        """Doubt a large effect that hardly a row shows in full."""
        curve, total = self.data.parameters.curve(term), self.total(term, False)
        on = total.baseline + total.pivot.value
        off, q = self._off[curve.treatment].distribution, self.quantile.q
        moved = special.logit(np.interp(on, off.thresholds, off.shares).clip(1e-9, 1 - 1e-9))
        share = self._share_of_lags(curve)
        rows = min(np.count_nonzero(share > 0.999), np.count_nonzero(share < 0.001))
        if rows < FEWEST_SUSTAINED and abs(moved - special.logit(q)) > LARGE:
            yield (
                f"Only {rows} row(s) have {curve.term} on at every lag, or off at every lag. So "
                f"its large effect on the quantile {show(self.quantile.name)} is an extrapolation, "
                "and may be biased. Use fewer lags; next time, use longer windows."
            )

    def _arm(self, curve: ImpulseResponse) -> tuple[QuantileComparison, Fit, FloatArray, Pivot]:
        """Return the two distributions, and the fit, weights and pivot of their error."""
        if curve.estimand is Estimand.DOSE:
            raise Refused(
                f"The quantile {show(self.quantile.name)} needs a treatment with arms, but "
                f"{curve.term} is a dose. Compare the means."
            )
        data, n, quantile = self.data, self._events, self.quantile
        exposure, weights = self._exposures[curve.treatment], self._weights(curve)
        curves = [x for x in data.parameters.curves if x.treatment == curve.treatment]
        mine = self._share_of_lags(curve)
        control = 1 - sum(self._share_of_lags(x) for x in curves if x.estimand is Estimand.ARMS)
        if curve.treatment not in self._off:
            self._off[curve.treatment] = self._sustained(exposure, 0 * weights)
        on, off = self._sustained(exposure, weights), self._off[curve.treatment]
        events = float(mine @ n), float(control @ n)
        _check(on.distribution, quantile.name, quantile.q, events[0], f"with {curve.term} on")
        _check(off.distribution, quantile.name, quantile.q, events[1], "with treatment off")
        treated = events[0] / sum(events)

        # A row's error counts at its own arm's quantile. A row with several arms among its lags
        # mixes the two, so that in the variance the rarer arm has the same part as in the error.
        weight = np.square(mine / events[0] - control / events[1])
        mix = mine - np.average(mine, weights=weight) + 1 - treated
        band = _band(quantile.q, sum(events))
        slopes = np.array([x.distribution.slope(quantile.q, band) for x in (on, off)])
        slopes = slopes / (slopes @ [1 - treated, treated]) if slopes.any() else np.ones(2)
        fit = self._fit_error(on, off, -slopes[0] * mix, -slopes[1] * (1 - mix))
        comparison = QuantileComparison(on.distribution, off.distribution, quantile.q, treated)
        return comparison, fit, weights, fit.pivot(Sum(np.zeros(1), weights))[0]

    def _fit_error(
        self, on: Throughout, off: Throughout, one: FloatArray, other: FloatArray
    ) -> Fit:
        """Return the fit of what the two leave, each times its factor in each row."""
        outcome, procedure = np.full(len(self.data.timeline), np.nan), self.procedure
        outcome[self.data.rows] = one * on.left + other * off.left
        if isinstance(self._equation, AdjustedEquation):
            fixed = self._equation.filter
            if on.earlier is not None and off.earlier is not None:
                fixed = replace(fixed, history=one.mean() * on.earlier + other.mean() * off.earlier)
            estimator = AdjustedLeastSquares(procedure.estimator.scale, fixed)
            procedure = replace(procedure, estimator=estimator)
        return procedure.run(outcome=outcome)
