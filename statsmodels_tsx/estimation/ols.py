"""The main estimator: one regression on all the effect columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import FloatArray
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..linalg.controls import Controls
from ..linalg.solve import Projection, project
from .adjusted import Filter, learn_baseline
from .base import Estimator
from .cov_types import COV_TYPES
from .equation import Equation
from .solution import Scores, Solution, stack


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
