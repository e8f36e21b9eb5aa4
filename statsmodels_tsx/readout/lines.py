"""The numbers of a readout: each metric's line, and the tables that users get."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pandas as pd

from ..analyses.walk import interval_at
from ..errors import Refused
from .record import GUARDRAIL, Interval, Line
from .rule import VERDICTS, Evidence, Tested, side
from .words import describe_check

ESTIMATE = ["effect", "ci_lower", "ci_upper"]
RELATIVE = ["relative", "relative_lower", "relative_upper"]
UNKNOWN = Interval(np.nan, np.nan, np.nan)


def line_of(evidence: Evidence, arm: Any, alpha: float) -> Line:
    """Return a metric's line in one arm. The tables by lag and horizon have ordinary intervals."""
    course, walk = evidence.course, evidence.walk
    looks = pd.DataFrame({"time": walk.times, "flips": walk.flips})
    looks[ESTIMATE] = intervals = walk.intervals(evidence.totals, evidence.alpha)
    looks["verdict"] = [
        VERDICTS[course.role][side(Interval(*x), sign, course.margin)]
        for x, sign in zip(intervals, course.signs, strict=True)
    ]
    sign = course.signs[-1] if course.signs else course.direction
    return Line(
        metric=course.name,
        arm=arm,
        role=course.role,
        better=course.metric.better,
        verdict=VERDICTS[course.role][evidence.side],
        absolute=_latest(evidence, relative=False),
        relative=_latest(evidence, relative=True),
        is_relative=course.is_relative,
        limit=-sign * course.margin if course.role == GUARDRAIL else None,
        alpha=evidence.alpha,
        looks=looks,
        by_lag=_by_lag(evidence, alpha),
        by_horizon=_by_horizon(evidence, alpha),
    )


def _latest(evidence: Evidence, relative: bool) -> Interval:
    if fit := evidence.course.fit:
        with contextlib.suppress(Refused):  # A baseline near 0 has no shares.
            total = fit.total(evidence.term, relative).pivot
            return Interval(*map(float, interval_at(total, evidence.tails(evidence.alpha))))
    return UNKNOWN


def _by_lag(evidence: Evidence, alpha: float) -> pd.DataFrame:
    if fit := evidence.course.fit:
        with contextlib.suppress(Refused):
            effects = fit.effects(evidence.course.is_relative)
            curve = effects.parameters.curve(evidence.term)
            table = effects.table([effects.sum(curve, [x]) for x in curve.steps], alpha)
            lags = pd.Index([x.last for x in curve.steps], name="lag")
            return pd.DataFrame(table, lags)[ESTIMATE]
    return pd.DataFrame(columns=ESTIMATE, dtype=float)


def _by_horizon(evidence: Evidence, alpha: float) -> pd.DataFrame:
    if fit := evidence.course.fit:
        with contextlib.suppress(Refused):
            return fit.by_horizon(evidence.term, evidence.course.is_relative, alpha=alpha).table
    return pd.DataFrame(columns=ESTIMATE, dtype=float)


def _index(lines: list[Line], several: bool) -> pd.Index:
    metrics = pd.Index([x.metric for x in lines], name="metric")
    arms = pd.Index([x.arm for x in lines], name="arm")
    return pd.MultiIndex.from_arrays([metrics, arms]) if several else metrics


def verdict_table(lines: list[Line], several: bool) -> pd.DataFrame:
    """Return each line's latest intervals and its verdict."""
    rows = [(*x.absolute, *x.relative, x.verdict) for x in lines]
    return pd.DataFrame(rows, _index(lines, several), [*ESTIMATE, *RELATIVE, "verdict"])


def gain_table(lines: list[Line], several: bool, factors: dict[str, float]) -> pd.DataFrame:
    """Return the effects of the metrics that have a factor, times it."""
    lines = [x for x in lines if x.metric in factors]
    rows = np.reshape([np.multiply(x.absolute, factors[x.metric]) for x in lines], (-1, 3))
    return pd.DataFrame(rows, _index(lines, several), ESTIMATE)


def looks_table(lines: list[Line], several: bool) -> pd.DataFrame:
    """Return every line's looks, in order of time."""
    table = pd.concat([x.looks.assign(metric=x.metric, arm=x.arm) for x in lines])
    table = table.sort_values("time", kind="stable", ignore_index=True)
    return table[["time", "flips", "metric", *["arm"] * several, *ESTIMATE, "verdict"]]


def checks_table(checks: list[Tested]) -> pd.DataFrame:
    """Return a row for each check of each metric."""
    rows = [
        (x.course.name, describe_check(x.name), x.pvalue, x.level, x.passed, x.remedy)
        for x in checks
    ]
    table = pd.DataFrame(rows, columns=["metric", "check", "pvalue", "level", "passed", "remedy"])
    return table.astype({"pvalue": float, "level": float, "passed": bool})
