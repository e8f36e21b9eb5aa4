"""A readout as one page of HTML. The template escapes every text."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from .chart import Chart, lay_out
from .lines import ESTIMATE
from .record import DO_NOT_SHIP, DO_NOT_TRUST, KEEP_RUNNING, SHIP, Line, Readout
from .words import number

# Each tone has a colour and a shape of its own.
TONES = {
    **dict.fromkeys([SHIP, "better", "holds"], "good"),
    **dict.fromkeys([DO_NOT_SHIP, "worse", "breached"], "bad"),
    **dict.fromkeys(["unclear", "not shown"], "open"),
    KEEP_RUNNING: "wait",
    DO_NOT_TRUST: "doubt",
    "reported": "plain",
}


def render(readout: Readout, *, embedded: bool = False) -> str:
    """Return the page, or if `embedded` the element that shows it within a notebook."""
    template = _templates().get_template("readout.html" if embedded else "page.html")
    metrics = [
        {"line": line, "words": words, **_charts(line, readout)}
        for line, words in zip(readout._lines, readout._words.lines, strict=True)
    ]
    return template.render(
        readout=readout,
        words=readout._words,
        tones=TONES,
        metrics=metrics,
        gains=list(zip(_gain_figures(readout), readout._words.gains, strict=True)),
        checks=_checks(readout.checks),
    )


def _templates() -> Any:
    try:
        from jinja2 import Environment, PackageLoader, StrictUndefined
    except ImportError:
        raise ImportError("The page needs Jinja2: python -m pip install jinja2") from None
    return Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def _charts(line: Line, readout: Readout) -> dict[str, Chart | None]:
    """Return the line's charts. All the arms of a metric are drawn to one scale."""
    own, period = _estimates(line), readout._period[0]
    arms = [_estimates(x) for x in readout._lines if x.metric == line.metric]

    def chart(key: str, labels: list[str], limit: float | None = None) -> Chart | None:
        return lay_out(own[key], labels, limit, line.is_relative, [x[key] for x in arms])

    return {
        "now": chart("now", [""], line.limit),
        "looks": chart("looks", _time_labels(line.looks["time"]), line.limit),
        "by_lag": chart("by_lag", [f"{x * period:g}" for x in line.by_lag.index]),
        "by_horizon": chart("by_horizon", [f"{x * period:g}" for x in line.by_horizon.index]),
    }


def _estimates(line: Line) -> dict[str, FloatArray]:
    frames = {"looks": line.looks, "by_lag": line.by_lag, "by_horizon": line.by_horizon}
    arrays = {key: frame[ESTIMATE].to_numpy(float) for key, frame in frames.items()}
    return {"now": np.array([line.judged], float), **arrays}


def _time_labels(times: pd.Series) -> list[str]:
    if not pd.api.types.is_datetime64_any_dtype(times):
        return [str(x) for x in times]
    several_a_day = times.dt.normalize().duplicated().any()
    return [f"{x.day} {x:%b}" + f" {x:%H:%M}" * bool(several_a_day) for x in times]


def _gain_figures(readout: Readout) -> list[str]:
    """Return the gains to set in large type. Only those of a change that ships are."""
    gain = readout.gain
    if gain.index.nlevels > 1:
        ships = gain.index.get_level_values(1).isin(readout.arms)
    else:
        ships = np.full(len(gain), readout.decision == SHIP)
    shown = zip(gain["effect"].where(ships), gain["ci_upper"] - gain["ci_lower"], strict=True)
    return [number(effect, width=width) if np.isfinite(effect) else "" for effect, width in shown]


def _checks(checks: pd.DataFrame) -> list[dict[str, Any]]:
    """Return each check with the metrics for which it failed; failed checks come first."""
    found = [
        {"name": name, "n": len(rows), "failures": rows[~rows["passed"]].to_dict("records")}
        for name, rows in checks.groupby("check", sort=False)
    ]
    return sorted(found, key=lambda x: not x["failures"])
