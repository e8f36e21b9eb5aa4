"""Estimators that differ from the main fit only in which regressions they solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..linalg.solve import Projection, project
from .base import Estimator, needs_independent_lags, needs_plain_lags
from .ols import LeastSquares, regress
from .solution import Scores, Solution, stack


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
