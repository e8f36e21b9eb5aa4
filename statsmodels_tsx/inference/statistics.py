"""The statistics that are computed on redrawn paths, and how they are compared."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, reciprocal
from ..effects.columns import Paths, normalized_values
from ..effects.model_data import ModelData
from ..estimation.distributions import wald_statistic
from ..estimation.fit import Procedure

TIES = 1e-9  # statistics closer than this, relatively, are equal


@dataclass(frozen=True, eq=False)
class Refit:
    """The fit's own estimator and covariance, on outcomes that are held fixed."""

    procedure: Procedure
    outcomes: list[FloatArray]

    def __call__(self, paths: Paths) -> tuple[FloatArray, FloatArray, BoolArray]:
        solution, cov, usable = self.procedure.run(paths, self.outcomes)
        # A path that fits the outcome exactly must count as extreme, not as rounding error.
        first = np.arange(cov.shape[-1] // len(self.outcomes))
        cov[:, first, first] += self._floor * np.abs(solution.bread[:, first]).max(axis=-1)
        return solution.params, cov, usable

    @cached_property
    def _floor(self) -> float:
        data = self.procedure.data
        return 1e-20 * float(np.square(data.control_basis.net(self.outcomes[0][data.rows])).mean())


@dataclass(frozen=True, eq=False)
class Wald:
    """The Wald statistic of some effect columns."""

    refit: Refit
    columns: IntArray

    def __call__(self, paths: Paths) -> FloatArray:
        (params, cov, usable), mine = self.refit(paths), self.columns
        wald = wald_statistic(params[:, mine], cov[:, mine[:, None], mine])
        return np.where(usable, wald, np.nan)[:, None]


@dataclass(frozen=True, eq=False)
class Totals:
    """Each outcome's total effect, and then their covariance, flattened."""

    refit: Refit
    weights: FloatArray

    def __call__(self, paths: Paths) -> FloatArray:
        params, cov, usable = self.refit(paths)
        weights = np.kron(np.eye(len(self.refit.outcomes)), self.weights)
        cov = (weights @ cov @ weights.T).reshape(len(cov), -1)
        usable = usable & (cov[:, 0] >= 0)
        return np.where(usable[:, None], np.hstack([params @ weights.T, cov]), np.nan)


@dataclass(frozen=True, eq=False)
class Unstudentized:
    """Combinations of the effects, on the paths that have no variance.

    A fit with a variance is compared only with others that have one, so a fit without one must be
    compared only with its like, or the test would not be exact.
    """

    procedure: Procedure
    weights: FloatArray

    def __call__(self, paths: Paths) -> FloatArray:
        solution, _, has_variance = self.procedure.run(
            paths, [self.procedure.data.outcome_all_rows]
        )
        sums = solution.params @ self.weights.T
        value = sums[:, 0] if len(self.weights) == 1 else np.linalg.norm(sums, axis=1)
        return np.where(solution.usable & ~has_variance, value, np.nan)[:, None]


class Score:
    """The sum over the columns x of (sum x r)^2 / sum E[x^2] r^2, with r the net outcome."""

    def __init__(self, data: ModelData, resid: FloatArray, columns: IntArray) -> None:
        self.data, self.weights = data, {}
        for i, part in enumerate(data.parts):
            weights = part.moderators[np.isin(part.columns, columns)] * resid
            if len(weights):
                second = data.lagged.moments(part.product, part.product)[0]
                scale = np.sqrt((second * weights**2).sum(axis=1, keepdims=True))
                self.weights[i] = (weights * reciprocal(scale)).T

    def __call__(self, paths: Paths) -> FloatArray:
        data = self.data
        value = normalized_values(data.blocks, paths).__getitem__
        sums = [
            data.lagged.multiply(data.parts[i].product, value) @ weights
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
