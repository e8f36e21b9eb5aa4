"""The interface of an estimator, and those that solve regressions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import Refused, one_of
from ..records import record
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from .cov_types import COV_TYPES, CovOptions
from .equation import Equation, Regression, Scores, Solution, solve_together
from .influence import Covariance
from .projection import project
from .scale import DIFFERENCE, Levels, Scale, less_ratio


class Estimator(ABC):
    """A way from paths of treatment and an outcome to effects. It holds no data.

    The fit solves it on the observed path, the randomization test on other paths, and planning
    with other outcomes too.
    """

    cov_types: ClassVar[tuple[str, ...]] = ("design", "HAC", "cluster")  # the default first
    needs_variation: ClassVar[bool] = True  # in the treatment and in the outcome
    weighs_by_variance: ClassVar[bool] = False  # so that a p near 0 or 1 does no harm
    is_main: ClassVar[bool] = False  # whether it is that of tsx.ols, which has every scale
    scale: Scale = DIFFERENCE

    @property
    @abstractmethod
    def name(self) -> str:
        """What a summary calls it."""

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        """Return the equations that together estimate every effect, for a batch of paths.

        The outcome has a value for each fitted row, and may have one row for each path.
        """
        raise NotImplementedError

    def solve(self, data: ModelData, paths: Paths, outcome: FloatArray) -> Solution:
        """Return the effects on an outcome that has a value for each row of the timeline."""
        return solve_together(self.equations(data, paths, outcome[..., data.rows]))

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
        return data.control_basis.net(less_ratio(data.outcome, data.fitted_divisor))

    def levels(self, data: ModelData, params: FloatArray) -> Levels:
        """Return what the mean outcome with treatment always off is computed from."""
        exposure = {name: data.mean_exposure(name) for name in data.flips}
        return Levels(float(data.outcome.mean()), exposure)

    def why_unsolved(self, data: ModelData) -> Refused:
        """Return why the observed path has no solution."""
        return self.scale.why_unsolved(data)

    def for_redraws(self, data: ModelData, outcome: FloatArray) -> Estimator:
        """Return the estimator with whatever it learns from this outcome fixed for all paths."""
        return self

    def for_changes(self) -> Estimator:
        """Return the estimator of what a change in the outcome adds to the estimates."""
        return self

    def covariance(self, data: ModelData, options: CovOptions) -> Covariance:
        """Return the covariance that these options ask for."""
        one_of(options.name, f"cov_type for {self.name}", self.cov_types)
        return COV_TYPES[options.name][0](data, options.keywords, self.rank(data))

    def accepts(self, data: ModelData, paths: Paths) -> BoolArray:
        """Return the paths on which it has something to compare."""
        varies = [x | (not self.needs_variation) for x in data.variation(paths).values()]
        return np.logical_and.reduce(varies)


def needs_plain_lags(data: ModelData, name: str, moderated: bool = False) -> None:
    """Refuse any term but lags of a treatment with two arms, which may be `moderated`."""
    for part in data.parts:
        newest = part.product[0][0]
        simple = newest.one_flip and newest.h is None and len(newest.flips.arms) == 2
        if len(part.product) > 1 or not simple or (part.moderated and not moderated):
            raise Refused(
                f"{name} takes {'plain ' * (not moderated)}lags of a treatment with two arms, "
                f"{'and their moderators, ' * moderated}but the formula has "
                f"{data.parameters.effect_names[part.columns[-1]]}. Use tsx.ols for that term."
            )


def needs_independent_lags(data: ModelData, name: str) -> None:
    """Refuse designs under which one lag says something of another."""
    if not data.independent_lags:
        raise Refused(
            f"{name} needs each period's flip to be independent of the others, which it is not "
            "under Blocked or with windows. Use tsx.ols."
        )


@record
class LeastSquares(Estimator):
    """Lin and Ding's estimator: one equation in all the effect columns, on any scale."""

    scale: Scale = DIFFERENCE

    name = "least squares"
    cov_types = tuple(COV_TYPES)
    is_main = True

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        return [self.scale.equation(data, paths, outcome)]


class Marginal(Estimator):
    """One regression for each lag."""

    name = "marginal OLS"

    def check(self, data: ModelData) -> None:
        if len(data.parts) > 1:
            needs_independent_lags(data, "marginal")

    def rank(self, data: ModelData) -> int:
        return data.control_basis.rank + max(len(block.columns) for block in data.blocks)

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        columns = data.columns(paths)
        blocks = ((columns[:, block.columns], block.columns) for block in data.blocks)
        return [Regression(project(data.control_basis, x), x, outcome, mine) for x, mine in blocks]


class Weighted(Estimator):
    """The regression on Z - p, with the normalized treatments as instruments."""

    name = "weighted least squares"
    weighs_by_variance = True

    def check(self, data: ModelData) -> None:
        needs_plain_lags(data, "wls")

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        instruments = data.instruments(paths)
        projection = project(data.control_basis, data.centred(paths), instruments)
        projection = replace(projection, oblique=not data.inverses)
        return [Regression(projection, instruments, outcome, range(instruments.shape[1]))]


class _LastColumns(Scores):
    """The scores of a regression's last columns, for which the earlier ones are controls too."""

    @property
    def net(self) -> FloatArray:
        assert self.projection is not None
        rows = self.projection.bread[:, -len(self.effects) :]
        return np.linalg.solve(rows[..., -len(self.effects) :], rows) @ self.projection.net

    def moved(self, direction: FloatArray) -> FloatArray:
        return (direction[:, None, self.effects] @ self.net)[:, 0]


class _LocalProjection(Regression):
    """A regression that reports only its last columns."""

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        last = slice(-len(self.effects), None)
        scores = _LastColumns(self.instruments, self.left(params), self.effects, self.projection)
        return Solution(params[:, last], bread[:, last, last], (scores,), solved)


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

    def equations(self, data: ModelData, paths: Paths, outcome: FloatArray) -> list[Equation]:
        columns, oldest, found = data.columns(paths), data.parameters.oldest_lags, list[Equation]()
        for k in np.unique(oldest).tolist():
            back = data.timeline.earlier(data.rows, list(range(k, k + self.outcome_lags + 1)))
            past = np.array([data.outcome_all_rows[rows] for rows in back.values()])[1:]
            mine = np.flatnonzero(oldest == k).tolist()
            projection = project(
                data.controls_with(past), columns[:, [*np.flatnonzero(oldest < k), *mine]]
            )
            found.append(_LocalProjection(projection, columns[:, mine], outcome, mine))
        return found
