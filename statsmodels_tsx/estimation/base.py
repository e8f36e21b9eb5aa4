"""The interface of an estimator, and the refusals that several share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..effects.parameters import ParameterInfo
from ..errors import Refused, one_of
from .cov_types import COV_TYPES, CovOptions
from .covariance import Covariance
from .solution import Solution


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
