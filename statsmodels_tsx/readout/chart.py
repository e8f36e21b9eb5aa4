"""Where the marks of a chart go. Each chart is a row of estimates with their intervals.

Places are percentages of the chart's sides, so it fits any screen and its text keeps its size.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import FloatArray

MOST_STEPS = 5  # between the ticks
MOST_LETTERS = 26  # in the labels along the narrowest chart, with two between each pair
WIDEST = 3  # times the median interval. Wider ones, as at the first looks, run off the chart.


class Mark(NamedTuple):
    """An estimate at its place along the row, and across it with the ends of its interval."""

    along: float
    effect: float
    lower: float
    upper: float
    is_cut_below: bool
    is_cut_above: bool


class Chart(NamedTuple):
    """What the template draws."""

    marks: list[Mark]
    labels: list[tuple[float, str]]  # along the row
    ticks: list[tuple[float, str]]  # across it
    zero: float
    limit: float | None


def lay_out(
    estimates: FloatArray,
    labels: Sequence[str],
    limit: float | None,
    is_relative: bool,
    peers: Sequence[FloatArray] = (),
) -> Chart | None:
    """Return the chart of rows of effect, lower and upper end; None if no row has an effect.

    `peers` are the estimates of the charts that share its scale.
    """
    if not np.isfinite(estimates[:, 0]).any():
        return None
    held = np.concatenate([[0, limit or 0], *map(_values_to_show, [estimates, *peers])])
    room = 0.08 * np.ptp(held) or 1
    low, high = float(held.min() - room), float(held.max() + room)
    # An interval that is missing rules out nothing.
    estimates = np.where(np.isnan(estimates), [np.nan, -np.inf, np.inf], estimates)

    def across(value: float) -> float:
        return round(100 * float(np.clip((value - low) / (high - low), 0, 1)), 2)

    along = np.round(100 * (np.arange(len(estimates)) + 0.5) / len(estimates), 2).tolist()
    marks = [
        Mark(place, across(effect), across(lower), across(upper), lower < low, upper > high)
        for place, (effect, lower, upper) in zip(along, estimates.tolist(), strict=True)
        if math.isfinite(effect)
    ]
    # Count back from the last label, which matters most.
    step = math.ceil(len(labels) * (max(map(len, labels)) + 2) / MOST_LETTERS)
    named = list(zip(along, labels, strict=True))[::-step]
    ticks = [(across(x), _tick_label(x, is_relative)) for x in _round_values(low, high)]
    return Chart(marks, named, ticks, across(0), None if limit is None else across(limit))


def _values_to_show(estimates: FloatArray) -> FloatArray:
    """Return the effects, and the finite ends of the last interval and those of a usual width."""
    widths = estimates[:, 2] - estimates[:, 1]
    bounded = np.isfinite(widths)
    usual = widths <= WIDEST * np.median(widths[bounded]) if bounded.any() else bounded
    values = np.concatenate([estimates[:, 0], *estimates[usual], *estimates[-1:]])
    return values[np.isfinite(values)]


def _round_values(low: float, high: float) -> list[float]:
    """Return the multiples in the range of the least step of 1, 2 or 5 that gives few enough."""
    least = (high - low) / MOST_STEPS
    power = 10.0 ** math.floor(math.log10(least))
    step = next(x * power for x in (1, 2, 5, 10) if x * power >= least)
    return [i * step for i in range(math.ceil(low / step), math.floor(high / step) + 1)]


def _tick_label(value: float, is_relative: bool) -> str:
    if value == 0:
        return "0"
    if is_relative:
        return f"{100 * value:+,.10g}%"
    for size, suffix in ((1e9, "bn"), (1e6, "m"), (1e3, "k")):
        if abs(value) >= size:
            return f"{value / size:+g}{suffix}"
    return f"{value:+g}"
