"""Drawing a comparison of plans."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import FloatArray
from ..plots import _literal, _pyplot, _style


def draw_plans(plans: dict[str, FloatArray], level: float, ax: Any) -> Any:
    """Draw each plan's power, coverage and error, given as rows below its lengths."""
    titles = ("Power", f"Coverage of {100 * level:.4g}% intervals", "Root mean squared error")
    axes = [ax]
    if ax is None:
        size = (10, 3.4 + 0.12 * len(plans))
        axes = _pyplot().subplots(1, 3, figsize=size, layout="constrained")[1]
    lengths = np.unique(np.concatenate([rows[0] for rows in plans.values()]))
    for panel, (axis, title) in enumerate(zip(axes, titles, strict=False), 1):
        top = 1.03 if panel < 3 else 1.1 * max(rows[3].max() for rows in plans.values())
        for i, (name, rows) in enumerate(plans.items()):
            if len(lengths) > 1:
                axis.plot(rows[0], rows[panel], label=_literal(name), **_style(i))
            else:
                axis.barh(i, rows[panel, 0], color="0.6")
        if len(lengths) > 1:
            axis.set(
                xlabel="Periods in the experiment", ylabel=title, ylim=(0, top), xticks=lengths
            )
        else:
            names = [_literal(name) if panel == 1 else "" for name in plans]
            axis.set(xlabel=title, xlim=(0, top), ylim=(len(plans) - 0.5, -0.5))
            axis.set_yticks(range(len(plans)), names)
        if panel == 2:
            (axis.axhline if len(lengths) > 1 else axis.axvline)(level, color="0.2", linewidth=0.8)
    if len(lengths) > 1 and ax is None:
        handles = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*handles, loc="outside lower center", ncols=2, frameon=False)
    elif len(lengths) > 1:
        ax.legend()
    return axes[0].figure
