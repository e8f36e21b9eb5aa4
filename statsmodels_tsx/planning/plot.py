"""Drawing a comparison of plans."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import show
from ..plots import _literal, _pyplot, _style

_WORDS = {"formula": "{}", "window": "window {}", "design": "{}", "n_units": "{} units"}


def _names(table: pd.DataFrame, keys: list[str]) -> list[str]:
    """Return each plan's name, made of those choices in which the plans differ."""
    words = pd.DataFrame(
        {
            key: [
                _WORDS[key].format(
                    1 if x is None else x if key == "formula" else show(x).strip("'")
                )
                for x in table[key]
            ]
            for key in keys
        }
    )
    differing = [key for key in keys if words[key].nunique() > 1] or ["formula"]
    return [_literal(", ".join(row)) for row in words[differing].to_numpy()]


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
    keys = [key for key in _WORDS if key in table]
    if sizes.nunique() == 1 and "n_units" in table and table["n_units"].nunique() > 1:
        sizes, label, keys = table["n_units"], "Units in the experiment", keys[:-1]
    table = table.assign(size=sizes, name=_names(table, keys))
    count, axes = table["name"].nunique(), [ax]
    lines = sizes.nunique() > 1
    if ax is None:
        height = 3.4 + 0.12 * count if lines else 1.5 + 0.35 * len(table)
        width = 11 if lines else 9 + 0.09 * table["name"].str.len().max()
        axes = _pyplot().subplots(1, 3, figsize=(width, height), layout="constrained")[1]
    for axis, (figure, title) in zip(axes, titles.items(), strict=False):
        if lines:
            _draw_lines(axis, table, figure)
            axis.set(xlabel=label, title=title)
        else:
            _draw_bars(axis, table, figure, named=figure == "power")
            axis.set(title=title)
        if figure == "coverage":
            (axis.axhline if lines else axis.axvline)(
                level, color="0.2", linewidth=0.8, linestyle=":", zorder=0
            )
        axis.spines[["top", "right"]].set_visible(False)
    if lines and ax is None:
        handles = axes[0].get_legend_handles_labels()
        columns = 2 if table["name"].str.len().max() > 35 else 3
        axes[0].figure.legend(*handles, loc="outside lower center", ncols=columns, frameon=False)
    elif lines:
        ax.legend()
    elif ax is None:
        axes[0].figure.suptitle(
            f"{label}: {sizes.iloc[0]:,.10g}"
            if sizes.iloc[0] % 1 == 0
            else f"{label}: {sizes.iloc[0]:.1f}"
        )
    return axes[0].figure


def _draw_lines(axis: Any, table: pd.DataFrame, figure: str) -> None:
    for i, (name, rows) in enumerate(table.groupby("name", sort=False)):
        rows = rows.sort_values("size", kind="stable")
        style = _style(i) | ({"linewidth": 2.5, "zorder": 3} if i == 0 else {"linewidth": 1.2})
        axis.plot(rows["size"].to_numpy(), rows[figure].to_numpy(), label=name, **style)
    best = table.iloc[0]
    star = {"marker": "*", "markersize": 17, "color": "gold", "mec": "black", "linestyle": "none"}
    axis.plot(
        best["size"], best[figure], label=f"Best: {best['name']}", zorder=4, clip_on=False, **star
    )
    axis.set_ylim(0, 1.1 * table[figure].max() if figure == "rmse" else 1.05)
    ticks = np.unique(table["size"])
    if len(ticks) <= 8:
        axis.set_xticks(ticks, [f"{round(x, 1):,.10g}" for x in ticks])


def _draw_bars(axis: Any, table: pd.DataFrame, figure: str, named: bool) -> None:
    places, values = range(len(table)), table[figure]
    bars = axis.barh(places, values, color=["C0", *["0.75"] * (len(table) - 1)])
    texts = [f"{x:.3g}" if figure == "rmse" else f"{x:.0%}" for x in values]
    axis.bar_label(bars, texts, padding=4, bbox={"facecolor": "white", "linewidth": 0, "pad": 0.5})
    axis.set(
        xlim=(0, 1.2 * (values.max() if figure == "rmse" else 1)), ylim=(len(table) - 0.5, -0.5)
    )
    names = [f"Best: {name}" if i == 0 else name for i, name in enumerate(table["name"])]
    axis.set_yticks(places, names if named else [""] * len(table))
    axis.set_xticks([])
    axis.spines["bottom"].set_visible(False)
    axis.get_yticklabels()[0].set_fontweight("bold")
