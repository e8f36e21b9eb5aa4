"""``adjust=``: solve with a baseline taken out of the outcome and the regressors alike.

The baseline is a linear map B_k for each lag k, and the equations are
sum_t D[t, k] ((I - B_k) H)_t = 0. See "Automatic adjustment" in docs/method.rst.
"""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, take
from ..fit.equation import Adjusted, Equation, Scores, Solution, find_root, solve
from ..fit.projection import invert
from ..fit.regressions import Estimator, LeastSquares
from ..fit.scale import DIFFERENCE, Scale, ScaleEquation, less_ratio
from ..records import cached_property, record
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from .baseline import Baseline
from .layout import arrange, divide

# The numbers that one pass of the baseline may make.
PASS_SIZE = 2**21
# With more rows than this, the unadjusted effects are already as good for fitting the baseline.
REFIT_ROWS = 100_000
# The largest share of the errors that the baseline's coefficients are supposed to take.
MOST_TAKEN = 0.5


def _on_grid(data: ModelData, values: FloatArray, history: FloatArray | None) -> FloatArray:
    """Return values of the fitted rows as ``[..., unit, period]``, 0 where there is none."""
    where = arrange(data)
    grid = np.zeros((*values.shape[:-1], where.layout.present.size))
    grid[..., where.fitted] = values
    if history is not None:
        grid[..., where.earlier] = history
    return grid.reshape(*values.shape[:-1], *where.layout.present.shape)


def _history(data: ModelData) -> FloatArray | None:
    """Return H in the rows of the history, where nothing was treated."""
    history = data.adjustment.history if data.adjustment else None
    if history is None or history.divisor is None:
        return None if history is None else history.outcome
    known = np.isfinite(history.divisor)
    return less_ratio(history.outcome * known, np.where(known, history.divisor, 0))


@record
class Filter:
    """A fitted baseline on the fitted rows, followed by the user's own controls."""

    data: ModelData
    baseline: Baseline
    history: FloatArray | None  # H in the rows from before the experiment

    @classmethod
    def fit(cls, data: ModelData, left: FloatArray, treated: FloatArray | None = None) -> Filter:
        """Fit it to the outcome less the effects."""
        where, history = arrange(data), _history(data)
        baseline = Baseline.fit(
            where.layout,
            _on_grid(data, left, history),
            factors=where.factors * ("units" in where.parts),
            past="past" in where.parts,
            treated=None if treated is None else _on_grid(data, treated, None),
        )
        return cls(data, baseline, history)

    @cached_property
    def groups(self) -> list[IntArray]:
        """The effect columns that share each forecast."""
        oldest, lags = self.data.parameters.oldest_lags, arrange(self.data).lags
        return (
            [np.flatnonzero(oldest == lag) for lag in lags]
            if self.baseline.past
            else [np.arange(len(oldest))]
        )

    def remove(self, values: FloatArray, history: FloatArray | None = None) -> FloatArray:
        """Return the values less each group's baseline: ``[..., group, row]``."""
        rest = self.baseline.remove(_on_grid(self.data, values, history))
        return take(rest.reshape(*rest.shape[:-2], -1), arrange(self.data).in_experiment)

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
            self.data.control_basis.net(self.remove(mine) / np.maximum(scale, 1e-300)), 1, 0
        ):
            _, values, vectors = np.linalg.svd(columns, full_matrices=False)
            found.append(vectors[values > 1e-6])
        return found

    def net(self, group: int, values: FloatArray) -> FloatArray:
        net, basis = self.data.control_basis.net(values), self._covariates[group]
        return net - (net @ basis.T) @ basis if len(basis) else net

    def residuals(self, values: FloatArray, history: FloatArray | None = None) -> list[FloatArray]:
        """Return for each group the values less its baseline, net of the controls."""
        rest = self.remove(values, history)
        return [self.net(i, rest[..., i, :]) for i in range(len(self.groups))]

    def less_calendar(self, values: FloatArray) -> FloatArray:
        """Return the values less only their calendar means."""
        calendar = self.baseline.calendar
        rest = calendar.remove(calendar.layout.centre(_on_grid(self.data, values, None)))
        return take(rest.reshape(*values.shape[:-1], -1), arrange(self.data).fitted)

    @property
    def df(self) -> float:
        """The coefficients that it took from the experiment."""
        return self.baseline.df + len(self._covariates[0])

    @cached_property
    def inflation(self) -> float:
        """The factor by which its own fit has left the residuals smaller than the errors.

        An error is made of sums over each flip's reach. Where those overlap, or a few units hold
        the noise, they are fewer in effect than the flips, and each coefficient takes more of them.
        """
        where = arrange(self.data)
        overlap = 1 + where.lags[-1] * where.flips / self.data.n / 3
        sums = where.flips * self.baseline.evenness / overlap
        return 1 / (1 - min(self.df / sums, MOST_TAKEN))

    @cached_property
    def level(self) -> FloatArray:
        """What the calendar expects of each fitted row, less the mean of that."""
        return take(self.baseline.level.ravel(), arrange(self.data).in_experiment)


@record
class Filtered(Adjusted):
    """What the covariance knows of a baseline, and the baseline itself for the checks."""

    filter: Filter


@record
class AdjustedEquation(Equation):
    """Any scale's equation, with H and its slopes each less the baseline."""

    plain: ScaleEquation
    filter: Filter
    guess: FloatArray

    @classmethod
    def of(cls, plain: ScaleEquation, filter: Filter, guess: FloatArray) -> AdjustedEquation:
        """Return the equation, given effects from which to start."""
        given = plain.projection, plain.instruments, plain.outcome, plain.effects
        return cls(*given, plain, filter, guess)

    def start(self) -> FloatArray:
        return self.guess

    def left(self, params: FloatArray) -> FloatArray:
        return self.plain.left(params)

    def slopes(self, params: FloatArray) -> FloatArray:
        return self.plain.slopes(params)

    def step_size(self, step: FloatArray) -> FloatArray | None:
        return self.plain.step_size(step)

    @cached_property
    def _net_instruments(self) -> list[FloatArray]:
        groups = enumerate(self.filter.groups)
        return [self.filter.net(i, self.instruments[:, mine]) for i, mine in groups]

    def products(self, values: FloatArray, history: FloatArray | None = None) -> FloatArray:
        """Return each instrument times each of the values, less that instrument's baseline."""
        rest = self.filter.remove(values, history)
        out = np.empty((*self.instruments.shape[:2], values.shape[1]))
        for i, mine in enumerate(self.filter.groups):
            out[:, mine] = self._net_instruments[i] @ rest[:, :, i].swapaxes(1, 2)
        return out

    def linearize(self, params: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        (batch, q), slopes = params.shape, self.slopes(params)
        grid = self.filter.baseline.calendar.layout.present.size
        step = max(PASS_SIZE // (batch * len(self.filter.groups) * grid), 1)
        passes = [self.products(slopes[:, j : j + step]) for j in range(0, q, step)]
        bread, exists = invert(np.concatenate(passes, axis=-1))
        return self.products(self.left(params)[:, None], self.filter.history), bread, exists

    def _echo(self, params: FloatArray, resid: FloatArray) -> FloatArray:
        """Return what an effect that follows the level puts into the other rows' calendar means.

        Through it each of two flips moves the other's score by the same amount. The covariance
        takes flips as independent, and so would find half of that variance.
        """
        lift = self.filter.level * (params[:, None] @ self.plain.centred)[:, 0]
        rest = self.filter.less_calendar(lift)
        slope = divide(np.einsum("bn,bn->b", rest, resid), np.einsum("bn,bn->b", rest, rest))
        return slope[:, None] * self.filter.data.control_basis.net(rest - lift)

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        filter, scores, others = self.filter, [], _LastResiduals(self.filter)
        resids = filter.residuals(self.left(params), filter.history)
        missed = (np.sqrt(2) - 1) * self._echo(params, resids[-1])
        for i, (mine, resid) in enumerate(zip(filter.groups, resids, strict=True)):
            given = self.instruments[:, mine], (resid + missed) * filter.inflation, mine.tolist()
            remove = functools.partial(others.of_group, i)
            adjusted = Filtered(remove, filter.df, filter.level, filter)
            scores.append(Scores(*given, self.projection, adjusted=adjusted))
        return Solution(params, bread[..., np.concatenate(filter.groups)], tuple(scores), solved)


class _LastResiduals:
    """Each group asks for its residuals of the same values, and one pass gives those of all."""

    def __init__(self, filter: Filter) -> None:
        self.filter, self.last = filter, (np.empty(0), list[FloatArray]())

    def of_group(self, group: int, values: FloatArray) -> FloatArray:
        seen, found = self.last
        if not np.array_equal(seen, values):
            _, found = self.last = values.copy(), self.filter.residuals(values)
        return found[group]


@record
class AdjustedLeastSquares(LeastSquares):
    """The main estimator with a baseline. Unless that is fixed, a single path learns its own."""

    fixed: Filter | None = None

    def solve(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Solution:
        (equation,) = self.equations(data, paths, outcome[..., data.rows])
        start = solve(equation)
        adjusted = solve(self.adjust(equation, start, data, paths, outcome))
        return replace(adjusted, usable=adjusted.usable & start.usable)

    def adjust(
        self,
        equation: Equation,
        start: Solution,
        data: ModelData,
        paths: Paths,
        outcome: FloatArray,
    ) -> AdjustedEquation:
        """Return the equation less its baseline, given its solution without one.

        A baseline is learnt from the outcome less the effects; then again, with better effects.
        """
        plain, params = self.scale.in_treatments(equation, data, paths), start.params
        plain = replace(plain, projection=start.scores[0].projection or plain.projection)
        if self.fixed is not None or len(params) > 1:
            return AdjustedEquation.of(plain, self.fixed or _blind(data, outcome), params)
        treated = plain.centred[0, [x.columns[0] for x in data.parts if not x.moderated]].sum(0)

        def learnt(params: FloatArray) -> AdjustedEquation:
            return AdjustedEquation.of(
                plain, Filter.fit(data, plain.left(params)[0], treated), params
            )

        return learnt(params if data.n > REFIT_ROWS else find_root(learnt(params))[0])

    def for_redraws(self, data: ModelData, outcome: FloatArray) -> Estimator:
        return replace(self, fixed=_blind(data, outcome))

    def for_changes(self) -> Estimator:
        return replace(self, fixed=self.fixed and replace(self.fixed, history=None))

    def null_residuals(self, data: ModelData) -> FloatArray:
        blind = _blind(data, data.outcome_all_rows)
        return blind.residuals(less_ratio(data.outcome, data.fitted_divisor), blind.history)[-1]


def _blind(data: ModelData, outcome: FloatArray) -> Filter:
    """Return a baseline that has seen no flip: the same on every path, so tests stay exact."""
    left = less_ratio(outcome[..., data.rows], data.fitted_divisor)
    return Filter.fit(data, np.atleast_2d(left)[0])


def observed_filter(data: ModelData, scale: Scale = DIFFERENCE) -> Filter:
    """Return the baseline that the fit of the observed path learns."""
    estimator, paths = AdjustedLeastSquares(scale), data.observed
    (equation,) = estimator.equations(data, paths, data.outcome)
    return estimator.adjust(equation, solve(equation), data, paths, data.outcome_all_rows).filter


def main_estimator(data: ModelData, scale: Scale = DIFFERENCE) -> LeastSquares:
    """Return the estimator of ``tsx.ols`` for these rows."""
    return (LeastSquares if data.adjustment is None else AdjustedLeastSquares)(scale)
