"""The one estimating equation, its solver, and the solution that a covariance starts from.

Every regression, scale and adjustment solves sum_t D[t] H[t](b) = 0, net of the controls. The
instruments D are functions of the flips with mean 0, and H(b) is what is left of the outcome once
the effects b are taken out. The first axis of every array is a batch of paths.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from ..arrays import BoolArray, FloatArray, Rows
from ..records import cached_property, record
from .projection import Projection, invert, transposed

TOLERANCE = 1e-10  # of a Newton step, as `Equation.step_size` measures it


@record
class Adjusted:
    """What the covariance needs to know of a baseline that was taken out of the residuals."""

    remove: Callable[[FloatArray], FloatArray]  # takes it out of other values of the fitted rows
    df: float  # the coefficients that it took
    level: FloatArray  # what it expects of each fitted row, less the mean of that


@record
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

    def moved(self, direction: FloatArray) -> FloatArray:
        """Return how much the residuals rise when effects smaller by `direction` are taken out."""
        assert self.projection is not None
        if self.adjusted:
            return self.adjusted.remove(self.projection.fitted(direction))
        return self.projection.fitted(direction[:, self.effects])


@record
class Solution:
    """Estimates whose error is about the bread times the sum of the scores."""

    params: FloatArray  # batch by parameters
    bread: FloatArray  # batch by parameters by equations
    scores: tuple[Scores, ...]
    usable: BoolArray  # the paths on which the equations have one solution


@record
class Equation(ABC):
    """D'H(b) = 0 in the fitted rows."""

    projection: Projection  # holds D net of the controls, and gives the leverages
    instruments: FloatArray  # D itself: batch by equations by rows
    outcome: FloatArray
    effects: Sequence[int]  # the effect columns that it estimates

    most_steps: ClassVar[int] = 40

    @abstractmethod
    def left(self, params: FloatArray) -> FloatArray:
        """Return H."""

    @abstractmethod
    def slopes(self, params: FloatArray) -> FloatArray:
        """Return minus the derivative of H in each parameter."""

    @abstractmethod
    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        """Return the estimates and their scores, given the root."""

    def start(self) -> FloatArray:
        """Return the first guess."""
        return np.zeros(self.projection.columns.shape[:2])

    def linearize(self, params: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """Return D'H, the bread (the inverse of D' times the slopes), and where that exists."""
        net = self.projection.instruments
        bread, exists = invert(net @ transposed(self.slopes(params)))
        return net @ self.left(params)[..., None], bread, exists

    def step_size(self, step: FloatArray) -> FloatArray | None:
        """Return each path's step as a multiple of the longest safe one; None if H is linear."""
        return None


def find_root(equation: Equation) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Return the effects, the bread and the paths that have a solution, by Newton's method."""
    params = equation.start()
    for _ in range(equation.most_steps):
        moments, bread, exists = equation.linearize(params)
        step = (bread @ moments)[..., 0] * exists[:, None]
        size = equation.step_size(step)
        if size is None:
            return params + step, bread, exists
        solved = exists & (size < TOLERANCE)
        if size.max() < TOLERANCE:
            break
        params = params + step / np.maximum(size, 1)[:, None]
    return params * solved[:, None], bread * solved[:, None, None], solved


def solve(equation: Equation) -> Solution:
    """Return the estimates and their scores. A path that has no solution is not usable."""
    return equation.solution(*find_root(equation))


class Regression(Equation):
    """H = Y - X b. It never copies the columns, which may fill the memory."""

    @cached_property
    def _net_outcome(self) -> FloatArray:
        return self.projection.controls.net(self.outcome)

    def left(self, params: FloatArray) -> FloatArray:
        fitted = self.projection.fitted(params)
        return np.subtract(self._net_outcome, fitted, out=fitted)

    def slopes(self, params: FloatArray) -> FloatArray:
        return self.projection.regressors

    def linearize(self, params: FloatArray) -> tuple[FloatArray, FloatArray, BoolArray]:
        """H is linear, so the solver asks only at its start, where the effects are 0."""
        projection = self.projection
        return projection.moments(self._net_outcome), projection.bread, projection.solvable

    def solution(self, params: FloatArray, bread: FloatArray, solved: BoolArray) -> Solution:
        scores = Scores(self.instruments, self.left(params), self.effects, self.projection)
        return Solution(params, bread, (scores,), solved)


def solve_together(equations: Sequence[Equation]) -> Solution:
    """Return as one solution those of equations that each estimate some of the effect columns."""
    solutions = [solve(equation) for equation in equations]
    if len(solutions) == 1:
        return solutions[0]
    params = np.empty((len(solutions[0].params), sum(len(x.effects) for x in equations)))
    ends = np.cumsum([0] + [x.bread.shape[-1] for x in solutions])
    bread = np.zeros((*params.shape, ends[-1]))
    for equation, solution, first, end in zip(equations, solutions, ends, ends[1:], strict=False):
        params[:, equation.effects] = solution.params
        bread[:, equation.effects, first:end] = solution.bread
    scores = tuple(scores for x in solutions for scores in x.scores)
    return Solution(params, bread, scores, np.logical_and.reduce([x.usable for x in solutions]))
