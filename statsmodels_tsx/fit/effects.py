"""The observed effects on one scale, and the sums of them that users read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray
from ..errors import Refused
from ..terms.columns import LagProduct
from ..terms.parameters import ImpulseResponse, LagWeights, ParameterInfo
from .intervals import Estimate, Pivot, Reference, standard_errors
from .run import Fit
from .scale import Levels, Scale, Sum, Switch

# Below this F statistic, assignment is too weak an instrument for what was received.
WEAKEST = 10
Parts = Sequence[LagProduct]


@dataclass(frozen=True, eq=False)
class Effects:
    """The effects of one fit on one scale."""

    parameters: ParameterInfo
    params: FloatArray  # the effects alone
    cov: FloatArray
    reference: Reference
    levels: Levels
    scale: Scale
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
            baseline = baseline * np.exp(other.value) if self.relative else baseline + other.value
        refuse_weak(self.pivot(found))
        return replace(found, baseline=baseline)

    def pivot(self, found: Sum) -> Pivot:
        """Return the tests and intervals of a sum."""
        if not np.isfinite(found.value):
            raise Refused(
                f"The mean of {self.outcome} is estimated at 0, or with one sign with treatment "
                "off and the other with it on, so their ratio has no meaning. Leave relative= "
                "out, for the outcome's own units."
            )
        drift = (0.0, 0.0)
        if self.fit is not None:
            (first,), (second,) = self.fit.drift(found.gradient[None])
            drift = first, second
        error = standard_errors(found.gradient, self.cov)
        return Pivot(found.value, error, self.reference, self.relative, drift)

    def table(self, sums: Sequence[Sum], alpha: float) -> dict[str, FloatArray]:
        """Return the estimates, tests and intervals of these sums."""
        rows = [self.pivot(x).table(alpha) for x in sums]
        return {key: np.array([row[key] for row in rows]) for key in rows[0]}

    def estimate(self, found: Sum, curve: ImpulseResponse, meaning: str) -> Estimate:
        """Return a sum as users get it."""
        names = tuple(step.name for step in curve.steps)
        return self.pivot(found).estimate(found.baseline, names, meaning)


def refuse_weak(total: Pivot) -> None:
    """Refuse the effect of a treatment received that assignment barely moves."""
    if (noise := np.max(total.drift[1])) > 1 / WEAKEST:
        raise Refused(
            f"Assignment barely moves the treatment in received= (F = {1 / noise:.2g}, "
            f"below {WEAKEST}), so the effect of receiving it cannot be estimated. Check that "
            "column, or leave received= out for the effect of assignment."
        )
