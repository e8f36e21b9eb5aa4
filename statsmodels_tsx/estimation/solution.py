"""What an estimator hands to the covariance: estimates, bread and scores, for a batch of paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import BoolArray, FloatArray, Rows
from ..linalg.solve import Projection


@dataclass(frozen=True, eq=False)
class Adjusted:
    """What the covariance needs to know of a baseline that was taken out of the residuals."""

    remove: Callable[[FloatArray], FloatArray]  # takes it out of other values of the fitted rows
    df: float  # the coefficients that it took
    level: FloatArray  # what it expects of each fitted row, less the mean of that


@dataclass(frozen=True, eq=False)
class Scores:
    """The scores of some estimating equations, as two factors: each column times the residual."""

    columns: FloatArray  # batch by equations by rows
    resid: FloatArray  # batch by rows
    effects: Sequence[int] = ()  # the effect column behind each equation; none for controls
    projection: Projection | None = None  # gives the leverages, if a regression made the residuals
    rows: Rows | None = None  # the timeline rows to credit, if they do not follow from `effects`
    adjusted: Adjusted | None = None

    @property
    def net(self) -> FloatArray:
        """The columns net of the controls."""
        if not (self.effects and self.projection):
            return self.columns
        instruments = self.projection.instruments
        return instruments[:, self.effects] if self.adjusted else instruments


@dataclass(frozen=True, eq=False)
class Solution:
    """Estimates whose error is about the bread times the sum of the scores."""

    params: FloatArray  # batch by parameters
    bread: FloatArray  # batch by parameters by equations
    scores: tuple[Scores, ...]
    usable: BoolArray  # the paths on which the equations have one solution


def stack(solutions: Sequence[Solution]) -> Solution:
    """Return separate solutions as one, their parameters side by side, for a joint covariance."""
    if len(solutions) == 1:
        return solutions[0]
    ends = np.cumsum([(0, 0)] + [x.bread.shape[1:] for x in solutions], axis=0)
    bread = np.zeros((len(solutions[0].params), *ends[-1]))
    for solution, (top, left), (bottom, right) in zip(solutions, ends, ends[1:], strict=False):
        bread[:, top:bottom, left:right] = solution.bread
    return Solution(
        np.hstack([x.params for x in solutions]),
        bread,
        tuple(scores for x in solutions for scores in x.scores),
        np.logical_and.reduce([x.usable for x in solutions]),
    )
