"""``adjust=``: solve with a baseline taken out of the outcome and the regressors alike.

The baseline is a linear map B_k for each lag k, and the equations are
sum_t D[t, k] ((I - B_k) H)_t = 0. See "Automatic adjustment" in docs/adjusting.rst.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import FloatArray, IntArray, runs
from ..data.calendar import DAY, Clock
from ..fit.equation import Adjusted, Equation, Scores, Solution
from ..fit.intervals import standard_errors
from ..terms.controls import Controls
from ..terms.model_data import ModelData
from .baseline import Baseline

# The numbers that one pass of the baseline may make.
PASS_SIZE = 2**21
# With more rows than this, the unadjusted effects are already as good for fitting the baseline.
REFIT_ROWS = 100_000


def _on_grid(data: ModelData, values: FloatArray, history: FloatArray | None) -> FloatArray:
    """Return values of the fitted rows as ``[..., unit, period]``, 0 where there is none."""
    where = data.arrangement
    grid = np.zeros((*values.shape[:-1], where.layout.present.size))
    grid[..., where.fitted] = values
    if history is not None:
        grid[..., where.earlier] = history
    return grid.reshape(*values.shape[:-1], *where.layout.present.shape)


@dataclass(frozen=True, eq=False)
class Filter:
    """A fitted baseline on the fitted rows, followed by the user's own controls."""

    data: ModelData
    controls: Controls
    baseline: Baseline

    @classmethod
    def fit(
        cls,
        data: ModelData,
        controls: Controls,
        left: FloatArray,
        history: FloatArray | None,
        treated: FloatArray | None = None,
    ) -> Filter:
        """Fit it to the outcome less the effects."""
        where = data.arrangement
        baseline = Baseline.fit(
            where.layout,
            _on_grid(data, left, history),
            units="units" in where.parts,
            past="past" in where.parts,
            treated=None if treated is None else _on_grid(data, treated, None),
        )
        return cls(data, controls, baseline)

    @cached_property
    def groups(self) -> list[IntArray]:
        """The effect columns that share each forecast."""
        oldest, lags = self.data.parameters.oldest_lags, self.data.arrangement.lags
        return (
            [np.flatnonzero(oldest == lag) for lag in lags]
            if self.baseline.past
            else [np.arange(len(oldest))]
        )

    def _remove(self, values: FloatArray, history: FloatArray | None = None) -> FloatArray:
        """Return the values less each group's baseline: ``[..., group, row]``."""
        rest = self.baseline.remove(_on_grid(self.data, values, history))
        return rest.reshape(*rest.shape[:-2], -1).take(self.data.arrangement.in_experiment, axis=-1)

    @cached_property
    def _covariates(self) -> list[FloatArray]:
        """For each group, a basis of what the numeric controls add once they are filtered too.

        The baseline takes the predictable part of a control's effect, and leaves the rest.
        """
        assert self.data.adjustment is not None
        mine = self.data.controls[list(self.data.adjustment.covariates)]
        # Among few rows, these further coefficients would cost more than they gain.
        if not len(mine) or 20 * len(mine) > self.data.n:
            return [np.empty((0, self.data.n))] * len(self.groups)
        scale = np.linalg.norm(mine - mine.mean(axis=1, keepdims=True), axis=1)[:, None, None]
        found = []
        for columns in np.moveaxis(
            self.controls.net(self._remove(mine) / np.maximum(scale, 1e-300)), 1, 0
        ):
            _, values, vectors = np.linalg.svd(columns, full_matrices=False)
            found.append(vectors[values > 1e-6])
        return found

    def _net(self, group: int, values: FloatArray) -> FloatArray:
        net, basis = self.controls.net(values), self._covariates[group]
        return net - (net @ basis.T) @ basis if len(basis) else net

    def residuals(self, values: FloatArray, history: FloatArray | None) -> list[FloatArray]:
        """Return for each group the values less its baseline, net of the controls."""
        rest = self._remove(values, history)
        return [self._net(i, rest[..., i, :]) for i in range(len(self.groups))]

    def solve(self, equation: Equation, start: Solution) -> Solution:
        """Return the adjusted solution, given one with the same instruments to start from."""
        data, columns, projection = self.data, start.scores[0].columns, start.scores[0].projection
        params, bread, solved = self.estimate(equation, start)
        flips = min(len(runs(x.flips_at(data.rows))[0]) for x in data.flips.values())
        df = self.baseline.df + len(self._covariates[0])
        level = self.baseline.level.ravel()[data.arrangement.in_experiment]
        # Residuals are smaller than errors by what the baseline's coefficients took.
        inflation, scores = flips / max(flips - df, 1), []
        for i, resid in enumerate(self.residuals(equation.left(params), equation.history)):
            mine, adjusted = (
                self.groups[i],
                Adjusted(functools.partial(self._residual, i), df, level - level.mean()),
            )
            scores.append(
                Scores(
                    columns[:, mine],
                    resid * inflation,
                    mine.tolist(),
                    projection,
                    adjusted=adjusted,
                )
            )
        return Solution(
            params, bread[..., np.concatenate(self.groups)], tuple(scores), solved & start.usable
        )

    def _residual(self, group: int, values: FloatArray) -> FloatArray:
        return self.residuals(values, None)[group]

    def estimate(
        self, equation: Equation, start: Solution
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the effects, the bread and the paths that have a solution."""
        columns = start.scores[0].columns
        batch, q, _ = columns.shape
        instruments = [self._net(i, columns[:, mine]) for i, mine in enumerate(self.groups)]
        step = max(
            PASS_SIZE // (batch * len(self.groups) * self.data.arrangement.layout.present.size), 1
        )

        def products(values: FloatArray, history: FloatArray | None = None) -> FloatArray:
            """Return each instrument times each of the values, less that instrument's baseline."""
            rest, out = self._remove(values, history), np.empty((batch, q, values.shape[1]))
            for i, mine in enumerate(self.groups):
                out[:, mine] = instruments[i] @ rest[:, :, i].swapaxes(1, 2)
            return out

        def moments(params: FloatArray) -> tuple[FloatArray, FloatArray]:
            slopes = equation.slopes(params)
            jacobian = np.concatenate(
                [products(slopes[:, j : j + step]) for j in range(0, q, step)], axis=-1
            )
            return products(equation.left(params)[:, None], equation.history)[..., 0], jacobian

        return equation.solve(moments, start.params)


def learn_baseline(data: ModelData, equation: Equation, start: Solution) -> tuple[Filter, Solution]:
    """Fit the baseline to one path's outcome less its effects; then again, with better effects."""
    assert start.scores[0].projection is not None
    controls, (centred,) = start.scores[0].projection.controls, equation.centred
    treated = centred[[x.columns[0] for x in data.parts if not x.moderated]].sum(axis=0)

    def fit(params: FloatArray) -> Filter:
        return Filter.fit(data, controls, equation.left(params)[0], equation.history, treated)

    if data.n > REFIT_ROWS:
        return fit(start.params), start
    better = replace(start, params=fit(start.params).estimate(equation, start)[0])
    return fit(better.params), better


_WORDS = {"calendar": "the calendar", "units": "the other units", "past": "the recent past"}
# Residuals that correlate more than this with earlier ones are plainly predictable.
PREDICTABLE = 0.5


def _listed(parts: list[str]) -> str:
    words = [_WORDS[part] for part in parts]
    return " and ".join([", ".join(words[:-1]), words[-1]] if len(words) > 1 else words)


def describe_adjustment(procedure: Any, fit: Any) -> str:
    """Return what the baseline used, and how much narrower it made the total."""
    data, estimator, where = procedure.data, procedure.estimator, procedure.data.arrangement
    assert data.adjustment is not None
    y, history, paths = data.outcome_all_rows, data.adjustment.history, data.observed
    (plain,) = estimator.unadjusted(data, paths, [y])
    baseline = learn_baseline(data, estimator.equation(data, data.centred(paths), y, True), plain)[
        0
    ].baseline
    helped = {
        "calendar": baseline.calendar.df,
        "units": baseline.units and baseline.units.folds,
        "past": baseline.past and baseline.past.df,
    }
    used = [part for part in where.parts if helped[part]]
    text = f"for {_listed(used)}" if used else "for each unit's level only"
    if history is not None:
        text += f", with {len(history.outcome):,} of {history.supplied:,} rows of history"
    totals = data.parameters.totals()
    if totals and fit.has_intervals:
        weights, places = totals[-1].total(), data.parameters.effects
        before = standard_errors(weights, procedure.covariance.estimate(data, paths, plain)[0][0])
        if before > 0:
            ratio = standard_errors(weights, fit.cov[np.ix_(places, places)]) / before
            change = f"{abs(1 - ratio):.0%} {'smaller' if ratio <= 1 else 'larger'}"
            text += f". That made the total's standard error {change}"
    if idle := [part for part in where.parts if part not in used]:
        text += f". No gain from {_listed(idle)}"
    for part, reason in where.left_out.items():
        text += f". Left out {_WORDS[part]}: {reason}"
    return text


def adjustment_notes(data: ModelData, fit: Any) -> Iterator[str]:
    """Yield the assumption that an adjustment made, or suggest one where it would plainly help."""
    if data.adjustment is not None:
        if "units" in data.arrangement.parts:
            yield (
                "Adjusting for the other units assumes that one unit's treatment does not move "
                "another's outcome. If it may, pass adjust=['calendar', 'past'] or one of the two."
            )
        return
    effects = fit.params[data.parameters.effects] @ data.columns(data.observed)[0]
    resid = data.control_basis.net(data.outcome - effects)
    if (
        data.n >= 50
        and resid @ resid > 1e-12 * data.n * data.outcome.var()
        and _autocorrelation(data, resid) > PREDICTABLE
    ):
        yield (
            f"What the fit leaves of {data.parameters.outcome} is plainly seasonal or persistent. "
            "adjust='auto' would take that out, and narrow the intervals."
        )


def _autocorrelation(data: ModelData, resid: FloatArray) -> float:
    """Return the residuals' largest correlation with those a period, a day or a week before."""
    line, found = data.timeline, [0.0]
    values = np.zeros(len(line))
    values[data.rows] = resid
    seasons = (line.clock.periods_in(Clock("wall", days * DAY)) for days in (1, 7))
    for lag in {1, *(int(x) for x in seasons if 1 < x < line.longest / 2)}:
        found.append(values @ line.shift(values, lag) / (resid @ resid))
    return max(found)
