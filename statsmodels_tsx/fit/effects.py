"""The observed effects on one scale, and the sums of them that users read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from ..arrays import FloatArray
from ..errors import Refused
from ..records import record
from ..terms.columns import LagProduct
from ..terms.parameters import ImpulseResponse, LagWeights, ParameterInfo
from .intervals import Estimate, Pivot, Reference, standard_errors
from .run import Fit
from .scale import Levels, Scale, Sum, Switch
from .score import Shape, Shapes

Parts = Sequence[LagProduct]


@record
class Effects:
    """The effects of one fit on one scale."""

    parameters: ParameterInfo
    params: FloatArray  # the effects alone, or all the parameters
    cov: FloatArray
    reference: Reference
    levels: Levels
    scale: Scale
    shapes: Shapes | None  # None if the intervals are Student's
    fit: Fit | None = None  # on this scale, if it has an equation of its own

    @property
    def relative(self) -> bool:
        """Whether the sums are log ratios, which users read as percentages."""
        return self.scale.relative

    @property
    def outcome(self) -> str:
        """What the effects are on."""
        if self.levels.log_ratios:
            return f"the {'log ' * (not self.relative)}risk of {self.parameters.outcome}"
        return self.parameters.outcome + (f" per {self.scale.per}" if self.scale.per else "")

    @property
    def warnings(self) -> list[str]:
        """The doubts about this scale."""
        divisor = None if self.fit is None else self.fit.data.fitted_divisor
        if not self.relative or self.levels.mean * (1 if divisor is None else divisor.sum()) >= 0:
            return []
        return [
            f"The baseline of {self.outcome} is negative, so a rise is a negative share. Leave "
            "relative= out, for the outcome's own units."
        ]

    def columns(self) -> list[Sum]:
        """Return each effect column's own effect."""
        pairs = zip(self.parameters.spans, np.eye(len(self.params)), strict=True)
        return [self.scale.column(x[0].treatment, unit, self.params) for x, unit in pairs]

    def sum(self, curve: ImpulseResponse, steps: Sequence[LagWeights], parts: Parts = ()) -> Sum:
        """Return the effect of treating at these lags.

        If the steps were traced at other moderators than the observed ones, `parts` holds those.
        """
        return self.scale.sum(Switch(curve.treatment, steps, parts), self.params, self.fit)

    def total(
        self, curve: ImpulseResponse, versus: ImpulseResponse | None = None, parts: Parts = ()
    ) -> Sum:
        """Return the total effect, if the curve has one: against always off, or another arm."""
        curve.total()
        found, baseline = self.sum(curve, curve.steps, parts), np.nan
        if not (curve.weighted or parts):  # That of all rows is not the one at chosen moderators.
            baseline = self.scale.baseline(curve.treatment, self.params, self.fit, self.levels)
        if versus is not None:
            other = self.sum(versus, versus.steps, parts)
            found = Sum(found.value - other.value, found.gradient - other.gradient)
            baseline += (
                baseline * float(np.expm1(other.value)) if self.relative else float(other.value)
            )
        return replace(found, baseline=baseline)

    def pivots(self, sums: Sequence[Sum]) -> Pivot:
        """Return the tests and intervals of these sums."""
        value, gradient = np.array([x.value for x in sums]), np.array([x.gradient for x in sums])
        if not np.isfinite(value).all():
            raise Refused(
                f"The mean of {self.outcome} is estimated at 0, or with one sign with treatment "
                "off and the other with it on, so their ratio has no meaning. Leave relative= "
                "out, for the outcome's own units."
            )
        pivot = Pivot(value, standard_errors(gradient, self.cov), self.reference, self.relative)
        # A control is no function of the flips, so a sum that holds one keeps Student's interval.
        info, shape = self.parameters, np.tile([np.nan, 0, 0, np.nan], (len(sums), 1))
        effects = gradient[:, info.effects] if len(self.params) > len(info.effects) else gradient
        causal = np.count_nonzero(effects, axis=1) == np.count_nonzero(gradient, axis=1)
        if self.shapes is not None and causal.any():
            shape[causal] = np.transpose(self.shapes.of(effects[causal]))
        return pivot.shaped(Shape(*shape.T))

    def pivot(self, found: Sum) -> Pivot:
        """Return the same for one sum."""
        return self.pivots([found])[0]

    def linear(self, rows: FloatArray) -> Pivot:
        """Return the same for each row of weights on the parameters."""
        return self.pivots([Sum(x @ self.params, x) for x in rows])

    def wald_test(
        self, rows: FloatArray, values: Any = 0.0, use_f: bool | None = None, q: Any = None
    ) -> ContrastResults:
        """Test that the rows times the parameters equal these values, all together."""
        use_f, reference = self.reference.use_t if use_f is None else use_f, self.reference
        effects, cov = rows @ self.params - values, rows @ self.cov @ rows.T
        if len(rows) == 1 and cov[0, 0] > 0:  # One restriction is tested as t_test does.
            pivot = self.linear(rows)
            reference, effects, cov = pivot[0].reference, pivot.statistic(values), np.ones((1, 1))
        return reference.wald_test(effects, cov, use_f, q)

    def table(self, sums: Sequence[Sum], alpha: float) -> dict[str, FloatArray]:
        """Return the estimates, tests and intervals of these sums."""
        return self.pivots(sums).table(alpha)

    def named_sums(self) -> list[Sum]:
        """Return the sums that tables, totals and plots show."""
        found, curves = self.columns(), self.parameters.totals()
        for curve in {x.term: x for x in (*self.parameters.curves, *curves)}.values():
            found += [self.sum(curve, [step]) for step in curve.steps]
            found += [self.sum(curve, curve.steps[:k]) for k in range(2, len(curve.steps) + 1)]
        return found

    def estimate(self, found: Sum, curve: ImpulseResponse, meaning: str) -> Estimate:
        """Return a sum as users get it."""
        names = tuple(step.name for step in curve.steps)
        return self.pivot(found).estimate(found.baseline, names, meaning)
