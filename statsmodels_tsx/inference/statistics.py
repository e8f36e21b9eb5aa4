"""The statistics that are computed on redrawn paths, and how they are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, reciprocal
from ..effects.columns import Paths, contrast_values
from ..effects.model_data import ModelData
from ..estimation.covariance import Sandwich, Solution, solve_jointly
from ..estimation.distributions import wald_statistic
from ..linalg.controls import Controls
from ..linalg.solve import project

TIES = 1e-9  # statistics closer than this, relatively, are equal


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit's own regression and covariance, on outcomes that are held fixed."""

    controls: Controls
    sandwich: Sandwich
    outcomes: list[FloatArray]  # net of the controls

    def solve(self, problem: ModelData, paths: Paths) -> Solution:
        projection = project(self.controls, problem.columns(paths))
        found = solve_jointly(self.sandwich, problem, paths, projection, self.outcomes)
        # A path that fits the outcome exactly must count as extreme, not as rounding error.
        q = projection.bread.shape[-1]
        found.cov[:, :q, :q] += self._floor * projection.bread
        return found

    @property
    def _floor(self) -> float:
        return 1e-20 * float(self.outcomes[0] @ self.outcomes[0]) / len(self.outcomes[0])


def prepare_refit(
    controls: Controls, sandwich: Sandwich | None, outcomes: list[FloatArray]
) -> Refit:
    """Return the refit of these outcomes, if the covariance can be batched."""
    if sandwich is None:
        raise ValueError(
            "Redrawn paths are studentized with the fit's own covariance, which this cov_type "
            "cannot give them. Fit with the default, or test with statistic='score'."
        )
    if sandwich.weights is not None and np.allclose(
        sandwich.weights, 1 - np.arange(sandwich.bandwidth + 1) / (sandwich.bandwidth + 1), 0, 1e-15
    ):
        sandwich = replace(sandwich, weights=None)
    return Refit(controls, sandwich, [controls.net(outcome) for outcome in outcomes])


@dataclass(frozen=True, eq=False)
class Wald:
    """The Wald statistic of some effect columns."""

    refit: Refit
    columns: IntArray

    def __call__(self, problem: ModelData, paths: Paths) -> FloatArray:
        found, mine = self.refit.solve(problem, paths), self.columns
        wald = wald_statistic(found.params[:, mine], found.cov[:, mine[:, None], mine])
        return np.where(found.usable, wald, np.nan)[:, None]


@dataclass(frozen=True, eq=False)
class Totals:
    """Each outcome's total effect, and then their covariance, flattened."""

    refit: Refit
    weights: FloatArray

    def __call__(self, problem: ModelData, paths: Paths) -> FloatArray:
        found = self.refit.solve(problem, paths)
        weights = np.kron(np.eye(len(self.refit.outcomes)), self.weights)
        cov = (weights @ found.cov @ weights.T).reshape(len(found.cov), -1)
        usable = found.usable & (cov[:, 0] >= 0)
        return np.where(usable[:, None], np.hstack([found.params @ weights.T, cov]), np.nan)


class Score:
    """The sum over the columns of (sum x r)^2 / sum E[x^2] r^2."""

    def __init__(self, problem: ModelData, resid: FloatArray, columns: IntArray) -> None:
        self.weights = {}
        for i, part in enumerate(problem.parts):
            weights = part.moderators[np.isin(part.columns, columns)] * resid
            if len(weights):
                second = problem.lagged.moments(part.product, part.product)[0]
                scale = np.sqrt((second * weights**2).sum(axis=1, keepdims=True))
                self.weights[i] = (weights * reciprocal(scale)).T

    def __call__(self, problem: ModelData, paths: Paths) -> FloatArray:
        value = contrast_values(problem.effects, paths).__getitem__
        sums = [
            problem.lagged.multiply(problem.parts[i].product, value) @ weights
            for i, weights in self.weights.items()
        ]
        return np.asarray(np.square(np.hstack(sums)).sum(axis=1, keepdims=True))


def at_least(values: FloatArray, observed: Any) -> BoolArray:
    """Return which values reach the observed one, ties included."""
    slack = TIES * np.clip(np.abs(observed), 1e-3, 1e300)
    return np.asarray(values >= observed - slack)


def over_std_err(top: FloatArray, variance: FloatArray) -> FloatArray:
    """Return the estimates over their standard errors."""
    return np.asarray(top / np.sqrt(np.maximum(variance, 1e-290)))
