"""From `term=`, `versus=` and `at=` to a total."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..effects.columns import LagProduct
from ..effects.model_data import ModelData
from ..effects.parameters import ImpulseResponse, ParameterInfo, trace_curves
from ..errors import Refused, show, show_all
from ..formula.moderators import Moderators
from ..inference.scales import Scale, Solved, Sum
from ..inference.totals import Estimate
from .state import ResultsState
from .summary import describe_total


class ModeratedTotals:
    """The totals of one scale, at chosen values of the moderators."""

    def __init__(self, state: ResultsState, scale: Scale) -> None:
        problem = state.need_source().problem
        if scale.relative and not (scale.log_ratios or isinstance(scale, Solved)):
            raise NotImplementedError(
                "A percentage at chosen moderators needs the baseline there, which this estimator "
                "does not give. Use tsx.ols, or leave relative= out."
            )
        self.scale, self.data = scale, scale.data if isinstance(scale, Solved) else problem.data
        self.moderators = Moderators(problem, self.data)

    def total(
        self, parts: list[LagProduct], curve: ImpulseResponse, versus: ImpulseResponse | None = None
    ) -> Sum:
        """Return the total of a curve, less that of `versus`, with these moderators."""
        info = self.scale.parameters
        info = replace(info, curves=trace_curves(parts, self.data.lagged, len(info.effects)))
        moved = {x.term: x for x in info.totals()}
        found = self.scale.total(moved[curve.term], versus and moved[versus.term], parts)
        return replace(found, baseline=np.nan)  # That of all rows is not the one at this point.


def total_effect(state: ResultsState, scale: Scale, term: Any, versus: Any, at: Any) -> Estimate:
    """Return the total that these arguments ask for, with what it means."""
    curve, other, words = scale.parameters.curve(term), None, []
    curve.total()
    if isinstance(scale, Solved) or scale.relative:
        words.append(
            f"The effect on {scale.outcome}{', as a share of the baseline' * scale.relative}."
        )
    if versus is not None:
        data = state.source.problem.data if state.source else None
        other = _other_arm(scale.parameters, curve, versus, data)
        words.append(
            f"It compares {curve.term} with {other.term}, which takes the place of always off."
        )
    if at is None:
        total = scale.total(curve, other)
    else:
        totals = ModeratedTotals(state, scale)
        (parts,) = totals.moderators.parts_at(totals.moderators.read(at))
        total, curve = totals.total(parts, curve, other), replace(curve, moderated=False)
        point = " and ".join(f"{name} = {show(value)}" for name, value in at.items())
        words.append(f"It is for {point}, averaged over any other moderators.")
    meaning = " ".join([*words, describe_total(curve, scale, total, 0.05)])
    summed = replace(curve, steps=curve.steps + (other.steps if other else ()))
    return scale.estimate(total, summed, meaning)


def _other_arm(
    info: ParameterInfo, curve: ImpulseResponse, versus: Any, data: ModelData | None
) -> ImpulseResponse:
    """Return the arm that `versus` names, if it was drawn in the same rows as this one."""
    arms = {
        span.curve: span.arm
        for spans in info.spans
        for span in spans
        if span.treatment == curve.treatment and span.arm is not None
    }
    others = {name: label for name, label in arms.items() if name != curve.term}
    named = [name for name, label in others.items() if str(versus) in (name, label)]
    if curve.term not in arms or not named:
        choice = f"Choose among {show_all(others.values())}, or leave" if others else "Leave"
        raise Refused(
            f"versus={show(versus)} is not another arm of {curve.treatment}. {choice} versus= out "
            "to compare with the control."
        )
    other = info.curve(named[0])
    if data is None:  # Without the rows, only their share is known.
        shares = [
            [np.abs(s.in_mean).sum() / np.abs(s.weights).sum() for s in x.steps]
            for x in (curve, other)
        ]
        same = np.allclose(shares[0], shares[1])
    else:
        drawn = {x.curve: x.is_randomized for part in data.parts for x, _ in part.product}
        same = bool((drawn[curve.term] == drawn[other.term]).all())
    if not same:
        raise Refused(
            f"{curve.term} and {other.term} were possible in different rows, so their effects are "
            "not comparable. Fit only the periods in which both could be drawn."
        )
    return other
