"""The main estimator: one regression on all the effect columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..linalg.solve import Projection, project
from .base import Estimator
from .cov_types import COV_TYPES
from .solution import Scores, Solution, stack


def regress(
    projection: Projection, columns: FloatArray, outcome: FloatArray, effects: Sequence[int]
) -> Solution:
    """Return the solution of one regression, whose columns are these effects."""
    params, resid = projection.regress(outcome)
    scores = Scores(columns, resid, effects, projection)
    return Solution(params, projection.bread, (scores,), projection.solvable)


class LeastSquares(Estimator):
    """Lin and Ding's estimator; with instruments where a treatment's lags depend on each other."""

    name = "least squares"
    cov_types = tuple(COV_TYPES)

    def equations(self, data: ModelData, paths: Paths) -> tuple[FloatArray, Projection]:
        """Return the instruments, and the equations that they make with the regressors."""
        columns = data.columns(paths)
        instruments = data.instruments(paths) if data.inverses else None
        projection = project(data.control_basis, columns, instruments)
        return columns if instruments is None else instruments, projection

    def solve(self, data: ModelData, paths: Paths, outcomes: Sequence[FloatArray]) -> Solution:
        columns, projection = self.equations(data, paths)
        effects = range(columns.shape[1])
        return stack([regress(projection, columns, y[..., data.rows], effects) for y in outcomes])


def with_controls(data: ModelData, solution: Solution) -> tuple[Solution, FloatArray]:
    """Return the observed regression with the controls' coefficients among its parameters.

    It was solved on the net effect columns and the controls' orthonormal basis. The second value
    is the inverse Gram matrix of the formula's own columns.
    """
    info, controls, (scores,) = data.parameters, data.control_basis, solution.scores
    q, size, projection = len(info.effects), len(info.names), scores.projection
    assert projection is not None
    to_params, bread = np.zeros((size, size)), np.eye(size)
    to_params[info.effects, :q], bread[:q, :q] = np.eye(q), solution.bread[0]
    if size > q:
        back = np.hstack([-projection.loadings[0].T, np.eye(size - q)])
        to_params[info.controls] = np.linalg.solve(controls.triangle, back)
    params = to_params @ np.append(solution.params[0], controls.remove(data.outcome.copy())[0])
    own = Scores(controls.basis[None], scores.resid, projection=projection)
    gram = bread.copy()
    gram[:q, :q] = projection.whitener[0].T @ projection.whitener[0]
    bread = to_params @ bread
    whole = replace(solution, params=params[None], bread=bread[None], scores=(scores, own))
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
