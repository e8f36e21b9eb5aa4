"""From `term=`, `versus=`, `at=` and `over=` to totals, and to what their plots show."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..errors import Refused, show, show_all, show_level
from ..fit.effects import Effects
from ..fit.intervals import Estimate, Pivot
from ..fit.run import Fit
from ..fit.scale import Sum
from ..formula.moderators import Moderators
from ..plots import Points, draw_effects, draw_over
from ..records import record
from ..terms.columns import LagProduct
from ..terms.model_data import ModelData
from ..terms.parameters import ImpulseResponse, ParameterInfo, trace_curves
from .state import ResultsState
from .summary import describe_total, estimate_frame, running_sums


@record
class ArmTotal:
    """One arm's total effect on one scale."""

    pivot: Pivot
    baseline: float  # the metric with treatment always off
    fit: Fit
    gradient: FloatArray  # the total's error is this times that of the fit's effects
    warnings: tuple[str, ...] = ()  # about the scale


class ModeratedTotals:
    """The totals of one scale, at chosen values of the moderators."""

    def __init__(self, state: ResultsState, effects: Effects) -> None:
        problem = state.need_source().problem
        if effects.relative and not (effects.levels.log_ratios or effects.scale.own_equation):
            raise NotImplementedError(
                "A percentage at chosen moderators needs the baseline there, which this estimator "
                "does not give. Use tsx.ols, or leave relative= out."
            )
        self.effects, self.data = effects, state.procedure(effects).data
        self.moderators = Moderators(problem, self.data)

    def total(
        self, parts: list[LagProduct], curve: ImpulseResponse, versus: ImpulseResponse | None = None
    ) -> Sum:
        """Return the total of a curve, less that of `versus`, with these moderators."""
        info = self.effects.parameters
        info = replace(info, curves=trace_curves(parts, self.data.lagged, len(info.effects)))
        moved = {x.term: x for x in info.totals()}
        return self.effects.total(moved[curve.term], versus and moved[versus.term], parts)


def total_effect(
    state: ResultsState, effects: Effects, term: Any, versus: Any, at: Any
) -> Estimate:
    """Return the total that these arguments ask for, with what it means."""
    curve, other, words = effects.parameters.curve(term), None, []
    curve.total()
    if effects.scale.own_equation or effects.relative:
        words.append(
            f"The effect on {effects.outcome}{', as a share of the baseline' * effects.relative}."
        )
    if versus is not None:
        data = state.source.problem.data if state.source else None
        other = _other_arm(effects.parameters, curve, versus, data)
        words.append(
            f"It compares {curve.term} with {other.term}, which takes the place of always off."
        )
    if at is None:
        total = effects.total(curve, other)
    else:
        totals = ModeratedTotals(state, effects)
        (parts,) = totals.moderators.parts_at(totals.moderators.read(at))
        total, curve = totals.total(parts, curve, other), replace(curve, moderated=False)
        point = " and ".join(f"{name} = {show(value)}" for name, value in at.items())
        words.append(f"It is for {point}, averaged over any other moderators.")
    meaning = " ".join([*words, describe_total(curve, effects, total, 0.05)])
    summed = replace(curve, steps=curve.steps + (other.steps if other else ()))
    return effects.estimate(total, summed, meaning)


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
        drawn = {x.curve: x.is_randomized for x in data.ztildes}
        same = bool((drawn[curve.term] == drawn[other.term]).all())
    if not same:
        raise Refused(
            f"{curve.term} and {other.term} were possible in different rows, so their effects are "
            "not comparable. Fit only the periods in which both could be drawn."
        )
    return other


def plot_lags(effects: Effects, cumulative: bool, alpha: float, ax: Any) -> Any:
    """Plot each treatment's effects, or their running sums, against the lag."""
    info = effects.parameters

    def points(label: str, first: Any, last: Any, frame: pd.DataFrame) -> Points:
        ends = frame[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        return Points(
            label, np.array(first), np.array(last), *ends * (100 if effects.relative else 1)
        )

    curves, others = [], []
    for curve in info.curves or ([info.curve(None)] if cumulative else []):
        if cumulative:
            frame, last = running_sums(effects, curve, alpha)
            curves.append(points(curve.term, last, last, frame))
        else:
            first, last = [x.first for x in curve.steps], [x.last for x in curve.steps]
            sums = [effects.sum(curve, [step]) for step in curve.steps]
            curves.append(
                points(
                    curve.term,
                    first,
                    last,
                    estimate_frame(effects, sums, list(map(str, last)), alpha),
                )
            )
    joint = [j for j, spans in enumerate(info.spans) if len(spans) > 1 and not cumulative]
    for j in joint:
        name = info.effect_names[j]
        others.append(
            points(
                name, [0], [0], estimate_frame(effects, effects.columns()[j : j + 1], [name], alpha)
            )
        )
    amount, unit = info.clock.unit
    what = "Cumulative effect" if cumulative else "Effect"
    of = f" of {curves[0].label}" if len(curves) == 1 else "s"
    labels = {
        "xlabel": f"{unit.capitalize()}s after treatment" if curves else "Interaction",
        "ylabel": f"{what} on {effects.outcome}{' (%)' * effects.relative}",
        "title": f"{what}{of}, with {show_level(alpha)} intervals",
    }
    return draw_effects(curves, others, amount, labels, ax)


def plot_over(totals: ModeratedTotals, name: str, alpha: float, ax: Any) -> Any:
    """Plot each total against a variable that moderates it."""
    effects, (values, are_labels) = totals.effects, totals.moderators.grid(name)
    curves = effects.parameters.totals() or [effects.parameters.curve(None)]
    curves[0].total()
    sums = [
        [totals.total(parts, curve) for curve in curves]
        for parts in totals.moderators.parts_at({name: values})
    ]
    lines = {}
    for curve, mine in zip(curves, zip(*sums, strict=True), strict=True):
        table = effects.table(mine, alpha)
        ends = np.array([table[key] for key in ("effect", "ci_lower", "ci_upper")])
        lines[curve.term] = ends * (100 if effects.relative else 1)
    of = f" of {curves[0].term}" if len(curves) == 1 else "s"
    labels = {
        "xlabel": name,
        "ylabel": f"Total effect on {effects.outcome}{' (%)' * effects.relative}",
        "title": f"Total effect{of} by {name}, with {show_level(alpha)} intervals",
    }
    return draw_over(values.tolist(), are_labels, lines, labels, ax)
