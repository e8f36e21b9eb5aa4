"""An estimator with its covariance, run on the observed path or on others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import Refused, show
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from .cov_types import CovOptions
from .equation import Solution
from .influence import Covariance
from .intervals import Reference
from .regressions import Estimator


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates and their uncertainty. It holds no row of data."""

    params: FloatArray
    cov: FloatArray
    reference: Reference
    cov_type: str
    description: str
    cov_kwds: dict[str, Any]

    @property
    def has_intervals(self) -> bool:
        """False if the flips are too few for a variance. The covariance is then NaN."""
        return not np.isnan(self.cov[0, 0])


@dataclass(frozen=True, eq=False)
class Procedure:
    """An estimator and a covariance on one set of rows."""

    data: ModelData
    estimator: Estimator
    cov_type: str
    covariance: Covariance

    @classmethod
    def of(cls, data: ModelData, estimator: Estimator, options: CovOptions) -> Procedure:
        """Return the procedure with the covariance that the options ask for."""
        covariance = estimator.covariance(data, options)
        if data.adjustment is not None and not covariance.batched:
            raise Refused(f"cov_type={options.name!r} does not work with adjust=. Use the default.")
        return cls(data, estimator, options.name, covariance)

    def run(
        self, paths: Paths, outcomes: Sequence[FloatArray]
    ) -> tuple[Solution, FloatArray, BoolArray]:
        """Return the solution and its covariance on each path, and which paths have both."""
        if not self.covariance.batched:
            raise Refused(
                f"Redrawn paths are studentized with the fit's own covariance, which "
                f"cov_type={self.cov_type!r} cannot give. Fit with the default, or test with "
                "statistic='score'."
            )
        solution = self.estimator.solve(self.data, paths, outcomes)
        cov, exists = self.covariance.estimate(self.data, paths, solution)
        return solution, cov, solution.usable & exists

    def for_redraws(self, outcome: FloatArray) -> Procedure:
        """Return the procedure with whatever it learns from this outcome fixed for all paths."""
        return replace(self, estimator=self.estimator.for_redraws(self.data, outcome))

    def fit(self, solution: Solution, index: Any, use_t: Any = None) -> Fit:
        """Return the record of the observed path's solution, or say why it has no variance."""
        data, covariance, name = self.data, self.covariance, self.cov_type
        if use_t not in (None, True, False):
            raise Refused(f"use_t must be True, False or None; got {show(use_t)}.")
        (cov,), exists = covariance.estimate(data, data.observed, solution)
        df = float(covariance.degrees_of_freedom(data, solution)[0])
        if not exists[0] and not covariance.too_few_flips(data):
            raise Refused(covariance.why_none(data, solution, index))
        if exists[0] and not (cov.diagonal() >= -1e-12 * np.abs(cov).max()).all():
            raise Refused(
                f"cov_type={name!r} gave a negative variance with these cov_kwds. Use the Bartlett "
                "kernel, which cannot."
            )
        cov = (cov + cov.T) / 2
        np.fill_diagonal(cov, np.abs(cov.diagonal()))
        if not exists[0] or (covariance.credits_flips and df < 1e-6):
            cov, df = cov * np.nan, np.nan
        reference = Reference(
            df,
            covariance.use_t if use_t is None else bool(use_t),
            covariance.credits_flips and covariance.use_t,
        )
        if reference.use_t and df <= 0:
            raise Refused(
                f"Too few flips: cov_type={name!r} is left with no degrees of freedom. Use fewer "
                "lags or controls, or more data."
            )
        kwds: dict[str, Any] = {"description": f"Covariance: {covariance.description}."}
        if covariance.maxlags is not None:
            kwds["maxlags"] = covariance.maxlags
        return Fit(solution.params[0], cov, reference, name, covariance.description, kwds)


def solve_observed(data: ModelData, estimator: Estimator) -> Solution:
    """Return the solution on the observed path, or say why there is none."""
    if estimator.needs_variation:
        _refuse_constant(data)
    solution = estimator.solve(data, data.observed, [data.outcome_all_rows])
    if not solution.usable[0]:
        raise _collinear(data)
    return solution


def _refuse_constant(data: ModelData) -> None:
    for treatment, varies in data.variation(data.observed).items():
        if not varies[0]:
            raise Refused(
                f"The treatment {show(treatment.label)} never varies in the randomized rows that "
                "are fitted, so there is nothing to compare. Check its column, p and subset=."
            )
    if data.outcome.min() == data.outcome.max():
        raise Refused(
            f"The outcome {show(data.parameters.outcome)} is {show(data.outcome[0])} in every "
            "fitted row, so no interval can be given. Check its column and subset=."
        )


def _collinear(data: ModelData) -> Refused:
    """Name the effects that the observed path cannot tell apart."""
    raw, names = data.columns(data.observed)[0], data.parameters.effect_names
    size = np.maximum(np.linalg.norm(raw, axis=1, keepdims=True), 1e-8 * np.sqrt(data.n))
    net = data.control_basis.net(raw / size)
    weakest = np.abs(np.linalg.eigh(net @ net.T)[1][:, 0])
    involved = [name for name, x in zip(names, weakest, strict=True) if x > 0.1 * weakest.max()]
    return Refused(
        f"The effect(s) {', '.join(involved[:8])} are collinear with each other or with the "
        "controls, so they cannot be told apart. Use fewer lags, remove any control that repeats "
        "the treatment, and check that the treatment was drawn at random and does not alternate."
    )
