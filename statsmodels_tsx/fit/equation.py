"""What an estimator hands to the covariance: estimates, bread and scores, for a batch of paths."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import BoolArray, FloatArray, Rows
from .projection import Projection, invert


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


MOST_STEPS = 40
TOLERANCE = 1e-10  # in a typical row's log ratio


def less_ratio(values: FloatArray, n: FloatArray | None) -> FloatArray:
    """Return the values less the multiple of the divisor that has the same sum."""
    return values if n is None else values - n * (values.sum(axis=-1, keepdims=True) / n.sum())


@dataclass(frozen=True, eq=False)
class Equation:
    """H as a function of the effects, in the fitted rows."""

    outcome: FloatArray
    centred: FloatArray  # X: batch by effects by rows
    relative: bool = False
    divisor: FloatArray | None = None
    history: FloatArray | None = None  # H in the rows from before the experiment

    def _share_left(self, params: FloatArray) -> FloatArray:
        return np.exp(-np.clip(params[:, None] @ self.centred, -200, 200))[:, 0]

    def left(self, params: FloatArray) -> FloatArray:
        """Return H."""
        if self.relative:
            return less_ratio(self.outcome * self._share_left(params), self.divisor)
        effect = (params[:, None] @ self.centred)[:, 0]
        return less_ratio(
            self.outcome - (effect if self.divisor is None else effect * self.divisor), self.divisor
        )

    def slopes(self, params: FloatArray) -> FloatArray:
        """Return minus the derivative of H in each effect."""
        if self.relative:
            return less_ratio(
                self.centred * (self.outcome * self._share_left(params))[:, None], self.divisor
            )
        return (
            self.centred
            if self.divisor is None
            else less_ratio(self.centred * self.divisor, self.divisor)
        )

    def sizes(self) -> FloatArray | None:
        """Return how much each row weighs in the solution, or None if all weigh alike."""
        n = None if self.divisor is None else np.abs(self.divisor)
        if not self.relative:
            return n
        # Leaving out a share h of a sum moves its log by about h / (1 - h / 2), and a ratio by
        # h / (1 - h). So half of the weight follows the outcome, and half the divisor or a count.
        size: FloatArray = np.abs(self.outcome)
        size += size.mean(axis=-1, keepdims=True) * (1 if n is None else n / n.mean())
        return size

    def solve(
        self, moments: Callable[[FloatArray], tuple[FloatArray, FloatArray]], params: FloatArray
    ) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return the effects, the bread and the paths that have a solution, by Newton's method.

        `moments` gives D'H and D' times the slopes, at any effects. A linear H takes one step.
        """
        for _ in range(MOST_STEPS):
            values, jacobian = moments(params)
            bread, exists = invert(jacobian)
            step = (bread @ values[..., None])[..., 0] * exists[:, None]
            if not self.relative:
                return params + step, bread, exists
            # A step is sized by how it moves the rows. With a moderator far from 0, such as a date,
            # the coefficients take large steps that nearly cancel.
            size = 2 * np.sqrt(np.square(step[:, None] @ self.centred).mean(axis=-1))
            if size.max() < TOLERANCE:
                break
            params = params + step / np.maximum(size, 1)
        solved = exists & (size[:, 0] < TOLERANCE)
        return params * solved[:, None], bread * solved[:, None, None], solved
