"""The plots, drawn from arrays. Marker shapes and line styles differ, so the plots read in grey."""

from __future__ import annotations

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .arrays import FloatArray
from .errors import Refused, show, show_level
from .records import record

MOST_NAMES = 60  # of units in a forest plot
MOST_ROWS = 300  # of a scorecard
_MARKERS, _STYLES = "osD^vP*X", ("-", "--", "-.", ":")
_ZERO = {"color": "0.3", "linewidth": 0.8}
_SLANTED = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
_PLAN_WORDS = {"formula": "{}", "window": "window {}", "design": "{}", "n_units": "{} units"}


@record
class Points:
    """Estimates with intervals. Each covers the lags from `first` to `last`."""

    label: str
    first: FloatArray
    last: FloatArray
    effect: FloatArray
    lower: FloatArray
    upper: FloatArray


def _subplots(*shape: int, **options: Any) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: python -m pip install matplotlib") from None
    return pyplot.subplots(*shape, layout="constrained", **options)[1]


def _axes(ax: Any) -> Any:
    return _subplots() if ax is None else ax


def _style(i: int) -> dict[str, str]:
    return {"marker": _MARKERS[i % 8], "linestyle": _STYLES[i % 4], "color": f"C{i}"}


def _literal(text: str) -> str:
    """Keep matplotlib from reading a label as mathematics, or hiding it from the legend."""
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def _nudge(i: int, count: int) -> float:
    """Return how far to move one of several curves sideways, so that their intervals show."""
    return (i - (count - 1) / 2) * min(0.12, 0.5 / count)


def _draw_points(ax: Any, x: Any, effect: Any, lower: Any, upper: Any, **style: Any) -> None:
    ax.errorbar(x, effect, [effect - lower, upper - effect], capsize=3, linewidth=1.2, **style)


def _finish(ax: Any, labels: dict[str, str], legend: bool) -> Any:
    ax.set(**{key: _literal(text) for key, text in labels.items()})
    if legend:
        ax.legend()
    return ax.figure


def draw_effects(
    curves: Sequence[Points],
    others: Sequence[Points],
    period: float,
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw each curve against its lags, and the other effects by name to their right."""
    ax = _axes(ax)
    ax.axhline(0, **_ZERO)
    for i, x in enumerate(curves):
        first, last = (period * (k + _nudge(i, len(curves))) for k in (x.first, x.last))
        wide = x.last > x.first
        style = _style(i) | ({"linestyle": "none"} if wide.any() else {})
        style["label"] = _literal(x.label)
        _draw_points(ax, (first + last) / 2, x.effect, x.lower, x.upper, **style)
        ax.hlines(x.effect[wide], first[wide], last[wide], color=f"C{i}", linewidth=5, alpha=0.35)
    oldest = int(max((x.last.max() for x in curves), default=-1))
    step = max(oldest, 0) // 12 + 1
    ticks = [k * period for k in range(0, oldest + 1, step)]
    names = [f"{tick:g}" for tick in ticks]
    for i, x in enumerate(others):
        ticks.append((oldest + (1.5 + i) * step) * period)
        names.append(_literal(x.label))
        _draw_points(ax, ticks[-1:], x.effect, x.lower, x.upper, marker="o", c="0.25", mfc="white")
    ax.set_xticks(ticks, names)
    for text in ax.get_xticklabels()[len(ticks) - len(others) :]:
        text.set(**_SLANTED)
    if others and curves:
        ax.axvline((oldest + 0.75 * step) * period, color="0.7", linewidth=0.8, linestyle=":")
    ax.set_xlim(-0.5 * period, max(ticks[-1], oldest * period) + 0.5 * period)
    return _finish(ax, labels, len(curves) > 1)


def draw_over(
    values: list[Any],
    are_labels: bool,
    lines: dict[str, FloatArray],
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw estimates and the ends of their intervals: as points by label, or as a band."""
    ax = _axes(ax)
    ax.axhline(0, **_ZERO)
    places = np.arange(len(values))
    for i, (label, (effect, lower, upper)) in enumerate(lines.items()):
        style = _style(i) | {"label": _literal(label)}
        if are_labels:
            x = places + _nudge(i, len(lines))
            _draw_points(ax, x, effect, lower, upper, **style | {"linestyle": "none"})
        else:
            ax.plot(values, effect, **style | {"marker": ""})
            ax.fill_between(values, lower, upper, color=style["color"], alpha=0.2, linewidth=0)
    if are_labels:
        ax.set_xticks(places, [_literal(str(value)) for value in values])
        ax.set_xlim(-0.5, len(values) - 0.5)
    if len("".join(x.get_text() for x in ax.get_xticklabels())) > 50:
        for text in ax.get_xticklabels():
            text.set(**_SLANTED)
    return _finish(ax, labels, len(lines) > 1)


def draw_horizons(
    horizons: FloatArray, columns: FloatArray, labels: dict[str, str], ax: Any
) -> Any:
    """Draw totals and the ends of their intervals against the horizon. The first is the fit's."""
    ax = _axes(ax)
    ax.axhline(0, **_ZERO)
    ax.axhline(columns[0, 0], color="C1", linewidth=1, linestyle="--")
    _draw_points(ax, horizons[:1], *columns[:, :1], fmt="sC1", label="The fit's own K", zorder=3)
    _draw_points(ax, horizons[1:], *columns[:, 1:], fmt="oC0", label="Refitted with more lags")
    if len(horizons) <= 8:
        ax.set_xticks(horizons, [f"{x:g}" for x in horizons])
    return _finish(ax, labels, legend=True)


def draw_progress(
    times: list[Any],
    columns: FloatArray,
    marks: tuple[Any, Any],
    level: str,
    labels: dict[str, str],
    ax: Any,
) -> Any:
    """Draw the estimate and its interval at each look. `marks` are the first stop and the end."""
    ax, (effect, lower, upper) = _axes(ax), columns
    # The first intervals can be millions of times wider than the last, and run off the plot.
    reach = np.append(effect, [0, lower[-1], upper[-1]])
    reach = reach[np.isfinite(reach)]
    room = 1.5 * np.ptp(reach) or 1.0
    bottom, top = reach.min() - room, reach.max() + room
    lower, upper = np.maximum(lower, bottom - room), np.minimum(upper, top + room)
    x = [_position(time) for time in times]
    ax.axhline(0, **_ZERO)
    ax.fill_between(x, lower, upper, color="C0", alpha=0.15, linewidth=0)
    label = f"{level} interval, over all looks"
    ax.vlines(x, lower, upper, color="C0", linewidth=1, alpha=0.6, label=label)
    ax.plot(x, effect, "o-", color="C0", markersize=4, label="Estimate so far")
    styles = ("First stop", "C3", "--"), ("Planned end", "0.3", ":")
    for time, (name, color, style) in zip(marks, styles, strict=True):
        if time is not None:
            ax.axvline(_position(time), color=color, linestyle=style, label=name)
    margin = 0.05 * room
    ax.set_ylim(max(bottom, min(lower.min(), 0) - margin), min(top, max(upper.max(), 0) + margin))
    if isinstance(times[0], pd.Timestamp):
        dates = importlib.import_module("matplotlib.dates")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    xlabel = "Look" + " (days)" * isinstance(times[0], pd.Timedelta)
    return _finish(ax, labels | {"xlabel": xlabel}, legend=True)


def _position(time: Any) -> Any:
    """Return a time as matplotlib takes it, on the local clock."""
    if isinstance(time, pd.Timedelta):
        return time / pd.Timedelta(days=1)
    return time.tz_localize(None).to_datetime64() if isinstance(time, pd.Timestamp) else time


def draw_null_distribution(
    null: FloatArray, chances: FloatArray | None, observed: float, pvalue: float, name: str, ax: Any
) -> Any:
    """Draw a histogram of a statistic over redrawn paths, and its observed value."""
    ax = _axes(ax)
    weights = np.full(len(null), 1 / max(len(null), 1)) if chances is None else chances
    low, high = np.quantile(null, [0.002, 0.998], method="nearest") if len(null) else (0, 1)
    label = "Redrawn treatments (tails in the end bars)"
    ax.hist(np.clip(null, low, high), 50, weights=weights, color="0.7", label=label)
    label = f"Observed: p = {pvalue:.3g}"
    ax.axvline(observed, color="C3", linewidth=2, linestyle="--", label=label)
    ax.margins(y=0.25)
    labels = {"xlabel": name[0].upper() + name[1:], "ylabel": "Probability"}
    return _finish(ax, labels | {"title": "Randomization test"}, legend=True)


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
        ax = _subplots()
        ax.figure.set_figheight(np.clip(2 + 0.2 * count, 4, 2 + 0.2 * MOST_NAMES if few else 6))
    order = np.argsort(-columns[0], kind="stable")  # A unit with no estimate comes last.
    (effect, lower, upper, shrunken), rows = columns[:, order], np.arange(count)
    gap, size = max(count / 25, 1), 5 if few else 1.5
    below = count - 1 + gap * np.array([1.5, 2.5])
    ax.axvline(0, **_ZERO)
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
    return _finish(ax, labels | ({} if few else {"ylabel": f"{count:,} units"}), legend=False)


def _name_plans(table: pd.DataFrame, keys: list[str]) -> list[str]:
    """Return each plan's name, made of those choices in which the plans differ."""

    def word(key: str, x: Any) -> str:
        text = x if key == "formula" else show(1 if x is None else x).strip("'")
        return _PLAN_WORDS[key].format(text)

    words = {key: [word(key, x) for x in table[key]] for key in keys}
    differing = [x for x in words.values() if len(set(x)) > 1] or [words["formula"]]
    return [_literal(", ".join(row)) for row in zip(*differing, strict=True)]


def draw_plans(table: pd.DataFrame, day: float, level: float, ax: Any) -> Any:
    """Draw the figures against the plans' sizes, or as bars for one size. The first is best."""
    titles = {
        "power": "Power",
        "coverage": f"Coverage of {100 * level:.4g}% intervals",
        "rmse": "Root mean squared error",
    }
    sizes, label = table["n_periods"], "Periods in the experiment"
    if day > 0:
        sizes, label = sizes / day, "Days in the experiment"
    keys = [key for key in _PLAN_WORDS if key in table]
    if sizes.nunique() == 1 and "n_units" in table and table["n_units"].nunique() > 1:
        sizes, label, keys = table["n_units"], "Units in the experiment", keys[:-1]
    table = table.assign(size=sizes, name=_name_plans(table, keys))
    lines, longest = sizes.nunique() > 1, table["name"].str.len().max()
    height = 3.4 + 0.12 * table["name"].nunique() if lines else 1.5 + 0.35 * len(table)
    size = 11 if lines else 9 + 0.09 * longest, height
    axes = _subplots(1, 3, figsize=size) if ax is None else [ax]
    for axis, (figure, title) in zip(axes, titles.items(), strict=False):
        (_draw_lines if lines else _draw_bars)(axis, table, figure)
        axis.set(title=title, xlabel=label if lines else "")
        if figure == "coverage":
            mark = axis.axhline if lines else axis.axvline
            mark(level, color="0.2", linewidth=0.8, linestyle=":", zorder=0)
        axis.spines[["top", "right"]].set_visible(False)
    if lines and ax is None:
        handles, columns = axes[0].get_legend_handles_labels(), 2 if longest > 35 else 3
        axes[0].figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    elif lines:
        ax.legend()
    elif ax is None:
        axes[0].figure.suptitle(f"{label}: {_rounded(sizes.iloc[0])}")
    return axes[0].figure


def _rounded(size: float) -> str:
    return f"{round(size, 1):,.10g}"


def _draw_lines(axis: Any, table: pd.DataFrame, figure: str) -> None:
    for i, (name, rows) in enumerate(table.groupby("name", sort=False)):
        rows = rows.sort_values("size", kind="stable")
        style = _style(i) | ({"linewidth": 2.5, "zorder": 3} if i == 0 else {"linewidth": 1.2})
        axis.plot(rows["size"].to_numpy(), rows[figure].to_numpy(), label=name, **style)
    best = table.iloc[0]
    star = {"marker": "*", "markersize": 17, "color": "gold", "mec": "black", "linestyle": "none"}
    label = f"Best: {best['name']}"
    axis.plot(best["size"], best[figure], label=label, zorder=4, clip_on=False, **star)
    axis.set_ylim(0, 1.1 * table[figure].max() if figure == "rmse" else 1.05)
    ticks = np.unique(table["size"])
    if len(ticks) <= 8:
        axis.set_xticks(ticks, [_rounded(x) for x in ticks])


def _draw_bars(axis: Any, table: pd.DataFrame, figure: str) -> None:
    places, values = range(len(table)), table[figure]
    bars = axis.barh(places, values, color=["C0", *["0.75"] * (len(table) - 1)])
    texts = [f"{x:.3g}" if figure == "rmse" else f"{x:.0%}" for x in values]
    axis.bar_label(bars, texts, padding=4, bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5})
    axis.set_xlim(0, 1.2 * (values.max() if figure == "rmse" else 1))
    axis.set_ylim(len(table) - 0.5, -0.5)
    names = [f"Best: {name}" if i == 0 else name for i, name in enumerate(table["name"])]
    axis.set_yticks(places, names if figure == "power" else [""] * len(table))
    axis.set_xticks([])
    axis.spines["bottom"].set_visible(False)
    axis.get_yticklabels()[0].set_fontweight("bold")


def plot_scorecard(card: pd.DataFrame, *, ax: Any = None) -> Any:
    """Draw one interval for each row of a scorecard.

    A point is filled if its adjusted p-value is below alpha, and a star marks a row with a note.
    Percentages share one axis. Otherwise each outcome has its own, unless `ax` is given.

    Parameters
    ----------
    card : DataFrame
        What `scorecard` returned, or some of its rows.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.figure.Figure
    """
    needed = {"effect", "ci_lower", "ci_upper", "pvalue_adjusted"}
    if not (isinstance(card, pd.DataFrame) and needed <= set(card.columns)):
        raise Refused(f"card must be a table from tsx.scorecard; got {show(card)}.")
    if not 0 < len(card) <= MOST_ROWS:
        raise Refused(
            f"card has {len(card):,} rows, but a plot shows 1 to {MOST_ROWS}. Pick some with "
            "card.loc[...]."
        )
    # A card that went through a file has lost these.
    alpha, relative = card.attrs.get("alpha"), card.attrs.get("relative", False)
    panels, axes = [card], [ax]
    if ax is None:
        if not relative and card.index.names[0] == "outcome":
            panels = [rows for _, rows in card.groupby(level=0, sort=False)]
        size = 7, 1.3 + 0.27 * len(card) + 0.4 * len(panels)
        heights = {"height_ratios": [len(rows) + 0.4 for rows in panels]}
        axes = _subplots(len(panels), figsize=size, squeeze=False, gridspec_kw=heights)[:, 0]
    for axis, rows in zip(axes, panels, strict=True):
        _draw_rows(axis, rows, 100 if relative else 1, alpha or 0.05)
    level = "" if alpha is None else f"{show_level(alpha)} "
    axes[0].set_title(f"Total effects, with {level}intervals")
    key = f"Filled: adjusted p-value below {alpha or 0.05:g}"
    key += ".   * See the row's note." * bool(_noted(card).any())
    axes[-1].set_xlabel(f"Total effect{' (%)' * relative}\n{key}")
    return axes[0].figure


def _noted(rows: pd.DataFrame) -> Any:
    return (rows.reindex(columns=["note"])["note"].astype("string").fillna("") != "").to_numpy(bool)


def _draw_rows(ax: Any, rows: pd.DataFrame, unit: float, alpha: float) -> None:
    effect, lower, upper = unit * rows[["effect", "ci_lower", "ci_upper"]].to_numpy(float).T
    y, clear = np.arange(len(rows)), rows["pvalue_adjusted"].to_numpy(float) < alpha
    ax.axvline(0, **_ZERO)
    ax.hlines(y, lower, upper, color="C0", linewidth=1.5)
    for which, face in ((clear, "C0"), (~clear, "white")):
        ax.plot(effect[which], y[which], "o", color="C0", mfc=face)
    style = {"color": "0.4", "style": "italic", "va": "center", "size": "small"}
    for i in np.flatnonzero(~np.isfinite(upper - lower)):
        words = "not estimated" if np.isnan(effect[i]) else "no finite interval"
        ax.text(0.01, i, words, transform=ax.get_yaxis_transform(), **style)
    outcome = rows.index.get_level_values(0)
    if rows.index.nlevels > 1:
        for i in np.flatnonzero(outcome[1:] != outcome[:-1]):
            ax.axhline(i + 0.5, color="0.85", linewidth=0.8)
    labels = (", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in rows.index)
    ax.set_yticks(
        y, [_literal(x) + " *" * int(star) for x, star in zip(labels, _noted(rows), strict=True)]
    )
    ax.set_ylim(len(rows) - 0.3, -0.7)
