"""The one way to run a fit: an estimator and its covariance, on the observed path or on others."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, FloatArray
from ..errors import Refused, show
from ..records import cached_property, record
from ..terms.columns import Paths
from ..terms.model_data import ModelData
from ..terms.parameters import ImpulseResponse
from .cov_types import CovOptions
from .equation import Solution
from .influence import Covariance, Influence
from .intervals import Pivot, Reference
from .regressions import Estimator
from .scale import Sum, Switch
from .score import has_score_test, shape_of

FEWEST_DF = 1e-6  # that count as any


@record
class Procedure:
    """An estimator, with its scale and its covariance, on one set of rows."""

    data: ModelData
    estimator: Estimator
    options: CovOptions

    @cached_property
    def covariance(self) -> Covariance:
        """The covariance that the options ask for."""
        covariance, name = self.estimator.covariance(self.data, self.options), self.options.name
        needs = {"adjust": self.data.adjustment is not None, "received": bool(self.data.received)}
        for argument in (x for x, given in needs.items() if given and not covariance.batched):
            raise Refused(f"cov_type={name!r} does not work with {argument}=. Use the default.")
        return covariance

    def run(self, paths: Paths | None = None, outcome: FloatArray | None = None) -> Fit:
        """Return the fit of a batch of paths, by default the observed one. It never warns.

        The outcome has a value for each row of the timeline, and may have one row for each path.
        """
        if paths is not None and not self.covariance.batched:
            raise Refused(
                f"Redrawn paths are studentized with the fit's own covariance, which "
                f"cov_type={self.options.name!r} cannot give. Fit with the default, or test with "
                "statistic='score'."
            )
        paths = self.data.observed if paths is None else paths
        outcome = self.data.outcome_all_rows if outcome is None else outcome
        return Fit(self, paths, outcome, self.estimator.solve(self.data, paths, outcome))

    def observed(self) -> Fit:
        """Return the fit of the observed path, or say why there is none."""
        if self.estimator.needs_variation:
            _refuse_constant(self.data)
        fit = self.run()
        if not fit.solution.usable[0]:
            raise self.estimator.why_unsolved(self.data)
        return fit

    def for_redraws(self, outcome: FloatArray) -> Procedure:
        """Return the procedure with whatever it learns from this outcome fixed for all paths."""
        return replace(self, estimator=self.estimator.for_redraws(self.data, outcome))


@record
class Fit:
    """The estimates on a batch of paths. Their uncertainty is worked out when it is first read."""

    procedure: Procedure
    paths: Paths
    outcome: FloatArray
    solution: Solution

    @property
    def data(self) -> ModelData:
        """The rows that were fitted."""
        return self.procedure.data

    @property
    def params(self) -> FloatArray:
        """The estimates: batch by parameters."""
        return self.solution.params

    @cached_property
    def resid(self) -> FloatArray | None:
        """The first path's outcome less its effects and controls; None if it is no regression's."""
        data, last = self.data, self.solution.scores[-1]
        if data.adjustment is None:
            return None if last.projection is None else last.resid[0]
        effects = self.params[0] @ data.columns(self.paths)[0]  # The baseline stays in.
        return data.control_basis.net(self.outcome[..., data.rows] - effects)

    @cached_property
    def influence(self) -> Influence:
        """What each slot adds to their error."""
        return self.procedure.covariance.influence(self.data, self.paths, self.solution)

    @cached_property
    def cov(self) -> FloatArray:
        """Their covariance."""
        return self.procedure.covariance.estimate(self.solution, self.influence)

    @cached_property
    def reference(self) -> Reference:
        """The distribution of their t statistics, with degrees of freedom for each path."""
        covariance = self.procedure.covariance
        df = covariance.degrees_of_freedom(self.data, self.solution)
        return Reference(df, covariance.use_t, covariance.credits_flips and covariance.use_t)

    @property
    def has_variance(self) -> BoolArray:
        """The paths that have a solution and a covariance."""
        return self.solution.usable & self.influence.exists

    @cached_property
    def has_interval(self) -> BoolArray:
        """Those of them on which ``fit()`` would give an interval."""
        accepted = self.procedure.estimator.accepts(self.data, self.paths)
        spare = self.procedure.covariance.spare(self.data, self.solution)
        return self.has_variance & accepted & (spare > FEWEST_DF)

    @cached_property
    def exposures(self) -> dict[str, FloatArray]:
        """For each treatment, the centred columns less their values with it switched off."""
        return {name: self.data.exposure(name, self.paths) for name in self.data.flips}

    def total(self, curve: ImpulseResponse) -> Sum:
        """Return each path's total effect."""
        curve.total()
        switch = Switch(curve.treatment, curve.steps)
        return self.procedure.estimator.scale.sum(switch, self.params, self)

    def pivot(self, found: Sum) -> Pivot:
        """Return the tests and intervals of a sum on each path; NaN where it has none."""
        gradient = np.broadcast_to(found.gradient, self.params.shape)
        variance = self.influence.of(gradient[:, None]).cov()[:, 0, 0]
        error = np.where(self.has_interval, np.sqrt(np.maximum(variance, 0)), np.nan)
        # A score test brings its own degrees of freedom.
        reference = Reference(np.nan, True, True) if has_score_test(self) else self.reference
        pivot = Pivot(found.value, error, reference, self.procedure.estimator.scale.relative)
        return pivot.shaped(shape_of(self, gradient))

    def estimates(self, index: Any, use_t: Any = None) -> Estimates:
        """Return the record of the observed path, or say why it has no variance.

        `index` labels the caller's rows.
        """
        data, covariance, name = self.data, self.procedure.covariance, self.procedure.options.name
        if use_t not in (None, True, False):
            raise Refused(f"use_t must be True, False or None; got {show(use_t)}.")
        cov, exists, df = self.cov[0], self.influence.exists[0], float(self.reference.df[0])
        if not exists and not covariance.too_few_flips(data):
            raise Refused(covariance.why_none(data, self.solution, index))
        cov, least = (cov + cov.T) / 2, cov.diagonal().min()
        if exists and not least >= 0:
            if not least >= -1e-12 * np.abs(cov).max():
                raise Refused(
                    f"cov_type={name!r} gave a negative variance with these cov_kwds. Use the "
                    "Bartlett kernel, which cannot."
                )
            np.fill_diagonal(cov, np.abs(cov.diagonal()))
        if not exists or (covariance.credits_flips and df < FEWEST_DF):
            cov, df = cov * np.nan, np.nan
        use_t = covariance.use_t if use_t is None else bool(use_t)
        if use_t and df <= 0:
            raise Refused(
                f"Too few flips: cov_type={name!r} is left with no degrees of freedom. Use fewer "
                "lags or controls, or more data."
            )
        kwds: dict[str, Any] = {"description": f"Covariance: {covariance.description}."}
        if covariance.maxlags is not None:
            kwds["maxlags"] = covariance.maxlags
        reference = Reference(df, use_t, self.reference.hotelling)
        return Estimates(self.params[0], cov, reference, name, covariance.description, kwds)


@record
class Estimates:
    """The observed estimates and their uncertainty. It holds no row of data."""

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


def _refuse_constant(data: ModelData) -> None:
    for treatment, varies in data.variation(data.observed).items():
        if not varies[0]:
            raise Refused(
                f"The treatment {show(treatment.label)} never varies in the randomized rows that "
                "are fitted, so there is nothing to compare. Check its column, p and subset=."
            )
    if data.outcome[0] == data.outcome[-1] and not np.ptp(data.outcome):
        raise Refused(
            f"The outcome {show(data.parameters.outcome)} is {show(data.outcome[0])} in every "
            "fitted row, so no interval can be given. Check its column and subset=."
        )
