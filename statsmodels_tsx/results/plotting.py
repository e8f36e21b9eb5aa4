"""What the plots of a result show."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..inference.scales import Scale
from ..plots import Points, draw_effects, draw_over
from .contrasts import ModeratedTotals
from .summary import estimate_frame, running_sums


def plot_lags(scale: Scale, cumulative: bool, alpha: float, ax: Any) -> Any:
    """Plot each treatment's effects, or their running sums, against the lag."""
    info = scale.parameters

    def points(label: str, first: Any, last: Any, frame: pd.DataFrame) -> Points:
        ends = frame[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        return Points(
            label, np.array(first), np.array(last), *ends * (100 if scale.relative else 1)
        )

    curves, others = [], []
    for curve in info.curves or ([info.curve(None)] if cumulative else []):
        if cumulative:
            frame, last = running_sums(scale, curve, alpha)
            curves.append(points(curve.term, last, last, frame))
        else:
            first, last = [x.first for x in curve.steps], [x.last for x in curve.steps]
            sums = [scale.sum(curve, [step]) for step in curve.steps]
            curves.append(
                points(
                    curve.term,
                    first,
                    last,
                    estimate_frame(scale, sums, list(map(str, last)), alpha),
                )
            )
    joint = [j for j, spans in enumerate(info.spans) if len(spans) > 1 and not cumulative]
    for j in joint:
        name = info.effect_names[j]
        others.append(
            points(name, [0], [0], estimate_frame(scale, scale.columns()[j : j + 1], [name], alpha))
        )
    amount, unit = info.clock.unit
    what = "Cumulative effect" if cumulative else "Effect"
    of = f" of {curves[0].label}" if len(curves) == 1 else "s"
    labels = {
        "xlabel": f"{unit.capitalize()}s after treatment" if curves else "Interaction",
        "ylabel": f"{what} on {scale.outcome}{' (%)' * scale.relative}",
        "title": f"{what}{of}, with {100 * (1 - alpha):.4g}% intervals",
    }
    return draw_effects(curves, others, amount, labels, ax)


def plot_over(totals: ModeratedTotals, name: str, alpha: float, ax: Any) -> Any:
    """Plot each total against a variable that moderates it."""
    scale, (values, are_labels) = totals.scale, totals.moderators.grid(name)
    curves = scale.parameters.totals() or [scale.parameters.curve(None)]
    curves[0].total()
    sums = [
        [totals.total(parts, curve) for curve in curves]
        for parts in totals.moderators.parts_at({name: values})
    ]
    lines = {}
    for curve, mine in zip(curves, zip(*sums, strict=True), strict=True):
        table = scale.table(mine, alpha)
        ends = np.array([table[key] for key in ("effect", "ci_lower", "ci_upper")])
        lines[curve.term] = ends * (100 if scale.relative else 1)
    of = f" of {curves[0].term}" if len(curves) == 1 else "s"
    labels = {
        "xlabel": name,
        "ylabel": f"Total effect on {scale.outcome}{' (%)' * scale.relative}",
        "title": f"Total effect{of} by {name}, with {100 * (1 - alpha):.4g}% intervals",
    }
    return draw_over(values.tolist(), are_labels, lines, labels, ax)
