"""The interface of an estimator, and those that solve regressions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from ..adjust.estimator import Filter, learn_baseline
from ..arrays import BoolArray, FloatArray
from ..errors import Refused, one_of
from ..terms.columns import Paths
from ..terms.controls import Controls
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from .cov_types import COV_TYPES, CovOptions
from .equation import Equation, Scores, Solution, stack
from .influence import Covariance
from .projection import Projection, project


class Estimator(ABC):
    """A way from paths of treatment and outcomes to effects. It holds no data.

    The fit calls `solve` with the observed path, the randomization test with other paths, and
    planning with other outcomes too.
    """

    cov_types: ClassVar[Collection[str]] = ("design", "HAC", "cluster")
    needs_variation: ClassVar[bool] = True  # in the treatment and in the outcome
    weighs_by_variance: ClassVar[bool] = False  # so that a p near 0 or 1 does no harm

    @property
    @abstractmethod
    def name(self) -> str:
        """What a summary calls it."""

    @abstractmethod
    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        """Return the effects on each outcome, side by side, for a batch of paths.

        An outcome has a value for each row of the timeline, and may have one row for each path.
        Where the estimates are linear in the outcome, those after the first are changes to it.
        """

    @property
    def lookback(self) -> tuple[int, int]:
        """How many treatments, and how many outcomes, before lag K a fitted row also needs."""
        return 0, 0

    def check(self, data: ModelData) -> None:  # noqa: B027
        """Refuse a formula or a design that it cannot take."""

    def parameters(self, data: ModelData) -> ParameterInfo:
        """Return what it estimates."""
        return data.parameters.without_controls()

    def rank(self, data: ModelData) -> int:
        """Return the number of coefficients that its residuals have paid for."""
        return data.control_basis.rank + len(data.parameters.effects)

    def null_residuals(self, data: ModelData) -> FloatArray:
        """Return the residuals of a fit with no effect, which the score statistic holds fixed."""
        return data.control_basis.net(data.outcome)

    def for_redraws(self, data: ModelData, outcome: FloatArray) -> Estimator:
        """Return the estimator with whatever it learns from this outcome fixed for all paths."""
        return self

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        """Return the covariance that these options ask for."""
        one_of(options.name, f"cov_type for {self.name}", self.cov_types)
        return COV_TYPES[options.name][0](data, options.keywords, self.rank(data))

    def accepts(self, data: ModelData, paths: Paths) -> BoolArray:
        """Return the paths on which it has something to compare."""
        varies = [x | (not self.needs_variation) for x in data.variation(paths).values()]
        return np.logical_and.reduce(varies)


def needs_plain_lags(data: ModelData, name: str) -> None:
    """Refuse any term but lags of a treatment with two arms."""
    for part in data.parts:
        newest = part.product[0][0]
        simple = newest.one_flip and newest.h is None and len(newest.flips.arms) == 2
        if len(part.product) > 1 or part.moderated or not simple:
            raise Refused(
                f"{name} takes plain lags of a treatment with two arms, but the formula has "
                f"{data.parameters.effect_names[part.columns[-1]]}. Use tsx.ols for that term."
            )


def needs_independent_lags(data: ModelData, name: str) -> None:
    """Refuse designs under which one lag says something of another."""
    if not data.independent_lags:
        raise Refused(
            f"{name} needs each period's flip to be independent of the others, which it is not "
            "under Blocked or with windows. Use tsx.ols."
        )


def regress(
    projection: Projection, columns: FloatArray, outcome: FloatArray, effects: Sequence[int]
) -> Solution:
    """Return the solution of one regression, whose columns are these effects."""
    params, resid = projection.regress(outcome)
    scores = Scores(columns, resid, effects, projection)
    return Solution(params, projection.bread, (scores,), projection.solvable)


@dataclass(frozen=True, eq=False)
class LeastSquares(Estimator):
    """Lin and Ding's estimator; with instruments where a treatment's lags depend on each other."""

    name = "least squares"
    cov_types = tuple(COV_TYPES)

    # With adjust=: a baseline that stays as it is on every path. By default one is fitted.
    baseline: Filter | None = field(default=None, kw_only=True)

    def controls(self, data: ModelData) -> Controls:
        """Return the basis of the controls."""
        return data.control_basis

    def rank(self, data: ModelData) -> int:
        return self.controls(data).rank + len(data.parameters.effects)

    def centred(self, data: ModelData, paths: Paths) -> FloatArray:
        """Return the centred treatments whose effects are taken out of the outcome."""
        return data.centred(paths)

    def equation(
        self, data: ModelData, centred: FloatArray, outcome: FloatArray, first: bool
    ) -> Equation:
        """Return the outcome as a function of the effects. The history goes with the first one."""
        history = data.adjustment and data.adjustment.history
        return Equation(
            outcome[..., data.rows], centred, history=history.outcome if history and first else None
        )

    def equations(self, data: ModelData, paths: Paths) -> tuple[FloatArray, Projection]:
        """Return the instruments, and the equations that they make with the regressors."""
        columns = data.columns(paths)
        instruments = data.instruments(paths) if data.inverses else None
        projection = project(data.control_basis, columns, instruments)
        return columns if instruments is None else instruments, projection

    def unadjusted(
        self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]
    ) -> list[Solution]:
        """Return each outcome's solution without the baseline of ``adjust=``."""
        columns, projection = self.equations(data, paths)
        return [
            regress(projection, columns, y[..., data.rows], range(columns.shape[1]))
            for y in outcomes
        ]

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        solutions = self.unadjusted(data, paths, outcomes)
        if data.adjustment is None:
            return stack(solutions)
        centred, baseline = self.centred(data, paths), self.baseline
        equations = [self.equation(data, centred, y, not i) for i, y in enumerate(outcomes)]
        if baseline is None and len(solutions[0].params) > 1:
            baseline = self.for_redraws(data, outcomes[0]).baseline
        elif baseline is None:
            baseline, solutions[0] = learn_baseline(data, equations[0], solutions[0])
        assert baseline is not None
        return stack([baseline.solve(*pair) for pair in zip(equations, solutions, strict=True)])

    def _without_effects(
        self, data: ModelData, outcome: FloatArray
    ) -> tuple[FloatArray, FloatArray | None]:
        """Return H in the fitted rows and in the history, if treatment does nothing."""
        equation = self.equation(data, np.zeros((1, 1, data.n)), outcome, True)
        return equation.left(np.zeros((1, 1)))[0], equation.history

    def for_redraws(self, data: ModelData, outcome: FloatArray) -> LeastSquares:
        if data.adjustment is None:
            return self
        # A baseline that has seen no flips is the same on every path, which keeps a test exact.
        return replace(
            self,
            baseline=Filter.fit(data, self.controls(data), *self._without_effects(data, outcome)),
        )

    def null_residuals(self, data: ModelData) -> FloatArray:
        left, history = self._without_effects(data, data.outcome_all_rows)
        baseline = self.for_redraws(data, data.outcome_all_rows).baseline
        return (
            self.controls(data).net(left)
            if baseline is None
            else baseline.residuals(left, history)[-1]
        )


def with_controls(data: ModelData, solution: Solution) -> tuple[Solution, FloatArray]:
    """Return the observed regression with the controls' coefficients among its parameters.

    It was solved on the net effect columns and the controls' orthonormal basis. The second value
    is the inverse Gram matrix of the formula's own columns.
    """
    info, controls, scores = data.parameters, data.control_basis, solution.scores[0]
    q, size, projection = len(info.effects), len(info.names), scores.projection
    assert projection is not None
    to_params, bread = np.zeros((size, size)), np.eye(size)
    to_params[info.effects, :q], bread[:q, :q] = np.eye(q), solution.bread[0]
    if size > q:
        back = np.hstack([-projection.loadings[0].T, np.eye(size - q)])
        to_params[info.controls] = np.linalg.solve(controls.triangle, back)
    params = to_params @ np.append(solution.params[0], controls.remove(data.outcome.copy())[0])
    resid = scores.resid
    if data.adjustment is not None:  # The controls are fitted to the outcome, baseline and all.
        resid = controls.net(data.outcome - solution.params @ data.columns(data.observed)[0])
    own = Scores(controls.basis[None], resid, projection=projection)
    gram = bread.copy()
    gram[:q, :q] = projection.whitener[0].T @ projection.whitener[0]
    bread = to_params @ bread
    whole = replace(
        solution, params=params[None], bread=bread[None], scores=(*solution.scores, own)
    )
    return whole, to_params @ gram @ to_params.T


@dataclass(frozen=True, eq=False)
class FitStatistics:
    """The sums behind R-squared and its kin."""

    n: int
    rank: int
    has_constant: bool
    normalized_cov: FloatArray
    ssr: float
    centered_tss: float
    uncentered_tss: float

    @classmethod
    def of(cls, data: ModelData, resid: FloatArray, normalized_cov: FloatArray) -> FitStatistics:
        """Return the statistics of the observed regression."""
        y, controls = data.outcome, data.control_basis
        sums = (float(x @ x) for x in (resid, y - y.mean(), y))
        rank = controls.rank + len(data.parameters.effects)
        return cls(data.n, rank, controls.has_constant, normalized_cov, *sums)


def _in_column_order(regressions: list[Solution]) -> Solution:
    """Return as one solution the regressions that each estimate some of the effect columns."""
    whole = stack(regressions)
    order = np.argsort([column for scores in whole.scores for column in scores.effects])
    return replace(whole, params=whole.params[:, order], bread=whole.bread[:, order])


class Marginal(Estimator):
    """One regression for each lag."""

    name = "marginal OLS"

    def check(self, data: ModelData) -> None:
        if len(data.parts) > 1:
            needs_independent_lags(data, "marginal")

    def rank(self, data: ModelData) -> int:
        return data.control_basis.rank + max(len(block.columns) for block in data.blocks)

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        columns, found = data.columns(paths), [list[Solution]() for _ in outcomes]
        for block in data.blocks:
            mine = columns[:, block.columns]
            projection = project(data.control_basis, mine)
            for regressions, y in zip(found, outcomes, strict=True):
                regressions.append(regress(projection, mine, y[..., data.rows], block.columns))
        return stack([_in_column_order(regressions) for regressions in found])


class Weighted(LeastSquares):
    """The regression on Z - p, with the normalized treatments as instruments."""

    name = "weighted least squares"
    cov_types = ("design", "HAC", "cluster")
    weighs_by_variance = True

    def check(self, data: ModelData) -> None:
        needs_plain_lags(data, "wls")

    def equations(self, data: ModelData, paths: Paths) -> tuple[FloatArray, Projection]:
        instruments = data.instruments(paths)
        projection = project(data.control_basis, data.centred(paths), instruments)
        return instruments, replace(projection, oblique=not data.inverses)


class _LastColumns(Scores):
    """The scores of a regression's last columns, for which the earlier ones are controls too."""

    @property
    def net(self) -> FloatArray:
        assert self.projection is not None
        rows = self.projection.bread[:, -len(self.effects) :]
        return np.linalg.solve(rows[..., -len(self.effects) :], rows) @ self.projection.net


@dataclass(frozen=True)
class LocalProjections(Estimator):
    """For each lag, a regression that controls for later flips and for the outcomes before it."""

    outcome_lags: int

    @property
    def name(self) -> str:
        return f"local projections, {self.outcome_lags} earlier outcome(s)"

    @property
    def lookback(self) -> tuple[int, int]:
        return 0, self.outcome_lags

    def check(self, data: ModelData) -> None:
        needs_independent_lags(data, "local_projections")

    def rank(self, data: ModelData) -> int:
        return super().rank(data) + self.outcome_lags

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        columns, found = data.columns(paths), [list[Solution]() for _ in outcomes]
        oldest = data.parameters.oldest_lags
        for k in np.unique(oldest).tolist():
            back = data.timeline.earlier(data.rows, list(range(k, k + self.outcome_lags + 1)))
            past = np.array([data.outcome_all_rows[rows] for rows in back.values()])[1:]
            controls = data.controls_with(past)
            mine = np.flatnonzero(oldest == k).tolist()
            projection = project(controls, columns[:, [*np.flatnonzero(oldest < k), *mine]])
            last = slice(-len(mine), None)
            for regressions, y in zip(found, outcomes, strict=True):
                params, resid = projection.regress(y[..., data.rows])
                scores = _LastColumns(columns[:, mine], resid, mine, projection)
                bread = projection.bread[:, last, last]
                regressions.append(Solution(params[:, last], bread, (scores,), projection.solvable))
        return stack([_in_column_order(regressions) for regressions in found])
