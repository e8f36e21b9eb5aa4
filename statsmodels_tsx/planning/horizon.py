"""A history of the wanted length: its last periods, or a bootstrap that respects its season."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import IntArray, as_positions, reciprocal
from ..formula.build import Options
from ..formula.problem import Problem
from ..formula.windows import window_length
from ..reading.calendars import DAY, Clock
from ..reading.table import Table, is_vector


def season_length(problem: Problem) -> int:
    """Return a week or a day in periods if the history holds two, else its strongest cycle."""
    line = problem.timeline
    span = int(line.period.max()) + 1
    for season in (Clock("wall", 7 * DAY), Clock("wall", DAY), Clock("month", 12)):
        length = line.clock.periods_in(season)
        if 1 < length <= span / 2 and float(length).is_integer():
            return int(length)
    period, unit, y = line.period[problem.rows], line.unit[problem.rows], problem.outcome
    if span > 10 * len(period):
        return 1
    centred = y - (np.bincount(unit, y) * reciprocal(np.bincount(unit) * 1.0))[unit]
    spectrum = np.abs(np.fft.rfft(np.bincount(period, centred), 2 * span)) ** 2
    covariance = np.fft.irfft(spectrum)[: span // 2 + 1]
    # Past the first dip, a peak is a cycle and not mere persistence.
    later = np.where(np.cumsum(covariance < 0) > 0, covariance, 0)
    return int(later.argmax()) if later.max() > 0.3 * covariance[0] else 1


def resample_periods(span: int, wanted: int, season: int, rng: np.random.Generator) -> IntArray:
    """Return for each new period the period of the history that it copies.

    Blocks are whole seasons, so each copy falls at its own place in the season.
    """
    if wanted <= span:
        return np.arange(span - wanted, span)
    block = min(season * -(-round(2 * span ** (1 / 3)) // season), span - span % season)
    usable = span - span % season
    starts = season * rng.integers(usable // season, size=-(-wanted // block))
    # Wrapping round makes every season as likely as any other.
    return ((starts[:, None] + np.arange(block)) % usable).ravel()[:wanted] + span - usable


def restage(problem: Problem, options: Options, sources: IntArray) -> tuple[pd.DataFrame, Options]:
    """Return the history's rows in these periods, one after another, and options that fit them."""
    line, table = problem.timeline, Table(problem.frame, {}, ())
    by_period = np.argsort(line.period, kind="stable")
    low, high = (
        np.searchsorted(line.period[by_period], sources, side) for side in ("left", "right")
    )
    period = np.repeat(np.arange(len(sources)), high - low)
    rows = by_period[np.repeat(high - np.cumsum(high - low), high - low) + np.arange(len(period))]
    at = as_positions(line.order)[rows]

    def moved(value: Any) -> Any:
        return table.align(value, "An array").to_numpy()[at] if is_vector(value) else value

    window = options.window
    if is_vector(window) or (isinstance(window, str) and window in table):
        jumps = np.cumsum(np.diff(sources, prepend=sources[0] - 1) != 1)
        window = jumps[period] * len(table) + pd.factorize(table.read(window, "window")[0])[0][at]
    elif window is not None:
        window = window_length(window, line.clock)
    staged = replace(
        options,
        time=period,
        freq=1,
        unit=moved(options.unit),
        window=window,
        absorb=moved(options.absorb),
        subset=None if options.subset is None else table.mask(options.subset)[at],
    )
    design = options.shared_design()
    if design is not None:
        staged = replace(staged, p=None, design=design._with_arrays(moved))
    frame = problem.frame.iloc[at]
    for level in filter(None, frame.index.names):
        frame = (
            frame.assign(**{level: frame.index.get_level_values(level)})
            if level not in frame
            else frame
        )
    return frame.reset_index(drop=True), staged
