"""The interval that inverts the randomization test of the total."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import FloatArray
from ..effects.model_data import ModelData
from ..effects.parameters import ImpulseResponse
from ..errors import Refused, fraction
from ..estimation.distributions import NO_INTERVAL, standard_errors
from ..estimation.fit import Procedure
from ..estimation.scales import Scaled
from .redraws import Redraws, redraw
from .scales import Scale, Solved
from .statistics import TIES, Refit, Totals, at_least, over_std_err

# The skewness of an estimate above which its standard error misleads.
SKEWED = 0.3


def randomization_interval(
    procedure: Procedure, scale: Scale, term: Any, alpha: float, *draws: Any
) -> tuple[float, float]:
    """Return the hull of the totals that the studentized test does not reject, or more."""
    data, alpha, curve = procedure.data, fraction(alpha, "alpha"), scale.parameters.curve(term)
    if curve.weighted:
        raise Refused("An effect weighted by h cannot be taken out of the outcome. Use conf_int().")
    if np.isnan(scale.cov).any():
        raise Refused(NO_INTERVAL)
    total = scale.total(curve)
    received = data.received(curve.treatment, scale.given if isinstance(scale, Solved) else None)
    weights, std_err = total.gradient, float(standard_errors(total.gradient, scale.cov))
    outcomes = np.zeros((2, len(data.timeline)))
    shift = _unit_shift(data, curve, weights) @ received * std_err
    if not isinstance(scale, Solved):
        outcomes[:, data.rows] = data.outcome - scale.params @ received, shift
    elif not scale.relative:
        outcomes[:, data.rows] = scale.untreated(curve.treatment), shift * scale.divisor
    else:
        # A further log ratio of -log(1 - d) takes the share d out of the treated rows. That is
        # linear in d, so what is left is tested for a difference, in units of the baseline.
        untreated = scale.untreated(curve.treatment) / total.baseline
        outcomes[:, data.rows] = untreated, shift * untreated
    if isinstance(procedure.estimator, Scaled):
        linear = replace(procedure.estimator, relative=False, received={})
        procedure = replace(procedure, estimator=linear)
    function = Totals(Refit(procedure.for_redraws(outcomes[0]), list(outcomes)), weights)
    size = 2 * data.n * len(scale.params)
    drawn = redraw(data, procedure.estimator, [curve.treatment], function, size, *draws)
    low, high = _accepted(drawn, alpha)
    bound = _score_bound(drawn, std_err, alpha)
    ends = np.array([min(low * std_err, bound), max(high * std_err, bound)])
    if scale.relative:
        with np.errstate(divide="ignore"):
            return tuple((np.exp(total.value) / np.maximum(1 - ends, 0) - 1).tolist())
    return tuple((total.value + ends).tolist())


def _unit_shift(data: ModelData, curve: ImpulseResponse, weights: FloatArray) -> FloatArray:
    """Return the change in the effects that raises the total by 1, in equal parts at every lag."""
    change = np.zeros(len(weights))
    for part in data.parts:
        if len(part.product) == 1 and part.product[0][0].curve in curve.members:
            # Of all the effects that its moderators allow, the one nearest to a constant.
            constant = np.ones(part.moderators.shape[1])
            slope = np.linalg.lstsq(part.moderators.T, constant, rcond=None)[0]
            moves = weights[list(part.columns)] @ slope
            if moves < 1e-8:
                raise Refused(
                    f"The total of {curve.term} is 0 by construction. Add its main effects."
                )
            change[list(part.columns)] = slope / (moves * len(curve.steps))
    return change


def _score_bound(drawn: Redraws, std_err: float, alpha: float) -> float:
    """Return how far from a skewed estimate Wilson's interval reaches, on its long side.

    A constant shift leaves the variance alone, but more events raise it. If the rare arm saw no
    event, the shifts alone would end at 0 and rule out any rise.
    """
    if len(drawn.values) < 2:
        return 0.0
    moments = np.cov(drawn.values[:, [0, 2]].T, aweights=drawn.chances, ddof=0)
    if abs(moments[0, 1]) <= SKEWED * moments[0, 0] ** 1.5:
        return 0.0
    z = -special.ndtri(alpha / 2)
    half = z * z * moments[0, 1] / moments[0, 0] / 2
    return float(half + np.sign(half) * np.hypot(half, z * std_err))


def _accepted(drawn: Redraws, alpha: float) -> tuple[float, float]:
    """Return the ends of the accepted shifts, in standard errors.

    A shift is the tangent of an angle, so that one grid reaches from minus to plus infinity.
    """

    def statistic(values: FloatArray, angle: float) -> FloatArray:
        a, b, aa, ab, _, bb = values.T
        cos, sin = np.cos(angle), 4 * np.sin(angle)
        return over_std_err(
            np.abs(cos * a - sin * b), cos * cos * aa - 2 * cos * sin * ab + sin * sin * bb
        )

    def accepts(angle: float) -> bool:
        extreme = at_least(statistic(drawn.values, angle), statistic(drawn.observed, angle))
        return bool(drawn.pvalue(extreme) > alpha * (1 + TIES))

    def end(sign: int) -> float:
        angles = sign * np.linspace(np.pi / 2 - 1e-4, 0, 160)
        first = next((i for i, angle in enumerate(angles) if accepts(angle)), len(angles) - 1)
        if first == 0:
            return sign * np.inf
        outside, inside = angles[first - 1], angles[first]
        for _ in range(34):
            middle = (outside + inside) / 2
            outside, inside = (outside, middle) if accepts(middle) else (middle, inside)
        return float(4 * np.tan(inside))

    return end(-1), end(1)
