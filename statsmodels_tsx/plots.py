"""Drawing from arrays. Marker shapes and line styles differ, so the plots read in grey."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import FloatArray

_MARKERS = "osD^vP*X"
MOST_NAMES = 60  # of units in a forest plot
_STYLES = ("-", "--", "-.", ":")


@dataclass(frozen=True, eq=False)
class Points:
    """Estimates with intervals. Each covers the lags from `first` to `last`."""

    label: str
    first: FloatArray
    last: FloatArray
    effect: FloatArray
    lower: FloatArray
    upper: FloatArray


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: python -m pip install matplotlib") from None
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _style(i: int) -> dict[str, str]:
    return {"marker": _MARKERS[i % 8], "linestyle": _STYLES[i % 4], "color": f"C{i}"}


def _literal(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics, or hiding it from the legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def draw_effects(
    curves: Sequence[Points],
    others: Sequence[Points],
    period: float,
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw each curve against its lags, and the other effects by name to their right."""
    ax = _axes(ax)
    ax.axhline(0, color="0.3", linewidth=0.8)
    for i, points in enumerate(curves):
        nudge = (i - (len(curves) - 1) / 2) * min(0.12, 0.5 / len(curves))
        x = ((points.first + points.last) / 2 + nudge) * period
        wide = points.last > points.first
        style = _style(i) | ({"linestyle": "none"} if wide.any() else {})
        _draw_points(ax, x, points, label=_literal(points.label), **style)
        ends = (points.first[wide] + nudge) * period, (points.last[wide] + nudge) * period
        ax.hlines(points.effect[wide], *ends, color=f"C{i}", linewidth=5, alpha=0.35)
    last = int(max((points.last.max() for points in curves), default=-1))
    step = last // 12 + 1
    ticks = [k * period for k in range(0, last + 1, max(step, 1))]
    names = [f"{tick:g}" for tick in ticks]
    for i, points in enumerate(others):
        ticks.append((last + (1.5 + i) * max(step, 1)) * period)
        names.append(_literal(points.label))
        _draw_points(ax, np.array(ticks[-1:]), points, marker="o", color="0.25", mfc="white")
    ax.set_xticks(ticks, names)
    for text in ax.get_xticklabels()[len(ticks) - len(others) :]:
        text.set(rotation=40, ha="right", rotation_mode="anchor")
    if others and curves:
        ax.axvline((last + 0.75 * step) * period, color="0.7", linewidth=0.8, linestyle=":")
    ax.set_xlim(-0.5 * period, max(ticks[-1], last * period) + 0.5 * period)
    ax.set(**{key: _literal(text) for key, text in labels.items()})
    if len(curves) > 1:
        ax.legend()
    return ax.figure


def _draw_points(ax: Any, x: FloatArray, points: Points, **style: Any) -> None:
    errors = [points.effect - points.lower, points.upper - points.effect]
    ax.errorbar(x, points.effect, errors, capsize=3, linewidth=1.2, **style)


def draw_over(
    values: list[Any],
    are_labels: bool,
    lines: dict[str, FloatArray],
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw estimates and the ends of their intervals: as points by label, or as a band."""
    ax = _axes(ax)
    ax.axhline(0, color="0.3", linewidth=0.8)
    places = np.arange(len(values))
    for i, (label, (effect, lower, upper)) in enumerate(lines.items()):
        style = _style(i) | {"label": _literal(label)}
        if are_labels:
            x = places + (i - (len(lines) - 1) / 2) * min(0.12, 0.5 / len(lines))
            points = Points(label, x, x, effect, lower, upper)
            _draw_points(ax, x, points, **style | {"linestyle": "none"})
        else:
            ax.plot(values, effect, **style | {"marker": ""})
            ax.fill_between(values, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
    if are_labels:
        ax.set_xticks(places, [_literal(str(value)) for value in values])
        ax.set_xlim(-0.5, len(values) - 0.5)
    if len("".join(x.get_text() for x in ax.get_xticklabels())) > 50:
        for text in ax.get_xticklabels():
            text.set(rotation=40, ha="right", rotation_mode="anchor")
    ax.set(**{key: _literal(text) for key, text in labels.items()})
    if len(lines) > 1:
        ax.legend()
    return ax.figure


def draw_null_distribution(
    null: FloatArray, chances: FloatArray | None, observed: float, pvalue: float, name: str, ax: Any
) -> Any:
    """Draw a histogram of a statistic over redrawn paths, and its observed value."""
    ax = _axes(ax)
    weights = np.full(len(null), 1 / max(len(null), 1)) if chances is None else chances
    low, high = np.quantile(null, [0.002, 0.998], method="nearest") if len(null) else (0, 1)
    label = "Redrawn treatments (tails in the end bars)"
    ax.hist(np.clip(null, low, high), 50, weights=weights, color="0.7", label=label)
    ax.axvline(
        observed, color="C3", linewidth=2, linestyle="--", label=f"Observed: p = {pvalue:.3g}"
    )
    ax.set(xlabel=name[0].upper() + name[1:], ylabel="Probability", title="Randomization test")
    ax.margins(y=0.25)
    ax.legend()
    return ax.figure


def draw_forest(
    names: list[str],
    columns: FloatArray,
    mean: FloatArray,
    further: FloatArray,
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw a row for each unit, the largest effect on top, and below them the mean.

    `columns` are the effects, the ends of their intervals, and the shrunken effects. `mean` has its
    interval's ends too, and `further` is the prediction interval.
    """
    count, few = len(names), len(names) <= MOST_NAMES
    if ax is None:
        ax = _axes(None)
        ax.figure.set_figheight(np.clip(2 + 0.2 * count, 4, 2 + 0.2 * MOST_NAMES if few else 6))
    order = np.argsort(-columns[0], kind="stable")  # A unit with no estimate comes last.
    (effect, lower, upper, shrunken), rows = columns[:, order], np.arange(count)
    gap, size = max(count / 25, 1), 5 if few else 1.5
    below = count - 1 + gap * np.array([1.5, 2.5])
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.plot(effect, rows, "o", color="C0", markersize=size, label="Own effect")
    if not np.isnan(shrunken).all():
        ax.plot(shrunken, rows, "x", color="C1", markersize=size, label="Shrunken", zorder=3)
        ax.legend(loc="upper left", markerscale=5 / size)
    ax.plot(mean[0], below[0], "D", color="0.1")
    ax.hlines(below, [mean[1], further[0]], [mean[2], further[1]], color="0.1", linewidth=2)
    # A few very wide intervals would squeeze all the others, so they run off the edge.
    finite = np.isfinite(upper - lower)
    if finite.any():
        reach = np.median((upper - lower)[finite])
        ends = [np.maximum(lower, effect - reach), np.minimum(upper, effect + reach)]
        ax.update_datalim([(x, 0) for x in (np.nanmin(ends), np.nanmax(ends))])
        ax.autoscale_view()
    left, right = ax.set_xlim(ax.get_xlim())
    ends = [np.clip(x, left, right) for x in (lower, upper)]
    ax.hlines(rows, *ends, color="C0", linewidth=1.2 if few else 0.5, alpha=1 if few else 0.3)
    words = [names[i] + " (no estimate)" * bool(np.isnan(columns[0, i])) for i in order]
    ticks = dict(zip(rows.tolist(), map(_literal, words), strict=True)) if few else {}
    ticks |= {below[0]: "Mean"} | ({} if np.isnan(further[0]) else {below[1]: "A further unit"})
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set_ylim(max(ticks) + gap, -gap)
    labels = labels | ({} if few else {"ylabel": f"{count:,} units"})
    ax.set(**{key: _literal(text) for key, text in labels.items()})
    return ax.figure
