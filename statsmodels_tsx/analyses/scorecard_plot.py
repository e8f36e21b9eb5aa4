"""Drawing a scorecard."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import Refused, show
from ..plots import _literal, _pyplot

MOST_ROWS = 300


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
        axes = _pyplot().subplots(
            len(panels), figsize=size, squeeze=False, layout="constrained", gridspec_kw=heights
        )[1][:, 0]
    for axis, rows in zip(axes, panels, strict=True):
        _draw_rows(axis, rows, 100 if relative else 1, alpha or 0.05)
    level = "" if alpha is None else f"{100 * (1 - alpha):.4g}% "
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
    ax.axvline(0, color="0.3", linewidth=0.8)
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
