"""Warnings about holes in the log, and about schedules whose rows are not what they seem."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from ..arrays import FloatArray, IntArray, renumber
from ..data.calendar import DAY, as_wall, extent, weekday
from ..errors import show, show_all, warn
from .periods import Periods
from .rows import ScheduleRows

LEVEL = 1e-4  # of each test of the time kept
_TICKS = {DAY: "day", 60_000_000: "minute", 1_000_000: "second"}


def doubt_lost(counts: dict[str, int]) -> None:
    """Warn if more than five events, and more than 1% of the log, lack a time or a unit."""
    total = sum(counts.values())
    for name in ("time", "unit"):
        if (lost := counts.get(f"no_{name}", 0)) > max(5, total / 100):
            warn(
                f"{lost:,} of {total:,} events have no {name}, and are in no sum. That shrinks the "
                f"effects, and biases them if treatment changes which events lack one. Fill in "
                f"their {name}s, or filter them out if they do not belong to the experiment."
            )


def doubt_ends(rows: ScheduleRows, between: int) -> None:
    """Warn if events were lost between rows whose ends were guessed, or look inclusive."""
    if not between:
        return
    if rows.assumed:
        warn(
            f"The schedule has no ends, so each row was taken to last {rows.assumed.span(1)}, and "
            f"{between:,} events between rows were left out. If a row lasts until the next, pass "
            "the length of a flip as window=; if not, add a column 'end'."
        )
        return
    opens, closes = as_wall(rows.opens, rows.zone), as_wall(rows.closes, rows.zone)
    tick = int((np.roll(opens, -1) - closes)[rows.followed].min())
    # Weeks written Monday to Sunday, or to Friday, with days off between them.
    weekly = ((closes - opens + DAY) % (7 * DAY) == 0) | (
        (closes - opens == 4 * DAY) & (weekday(opens) == 0)
    )
    tick = DAY if tick > 0 and weekly.all() else tick
    if tick in _TICKS and not (closes % tick).any():
        name = _TICKS[tick]
        warn(
            f"The schedule seems to name each row's last {name} as its end, as in "
            f"{rows.describe(0)}. A row excludes its end, so {between:,} events between rows were "
            f"left out. Add one {name} to 'end'; to leave it out on purpose, then pass "
            f"washout=(0, '1 {name}')."
        )


def doubt_time_kept(periods: Periods) -> None:
    """Warn if the time that a period counts depends on treatment, which biases every sum."""
    rows = periods.rows
    # The mean over each flip's periods. A row on a weekend has no business days.
    count = np.bincount(periods.row, None, len(rows.opens))
    kept = np.bincount(periods.row, periods.kept, len(count)) / np.maximum(count, 1)
    if not np.ptp(kept):
        return
    for name, arm in _treatments(rows):
        if _looks_merged(rows, arm):
            warn(
                f"The schedule seems to merge equal flips: {show(name)} changes from each row to "
                "the next, and the rows differ in length. The time kept then depends on "
                "treatment, which can invent an effect. Pass the length of one flip as window=."
            )
        elif cause := _tied_to(rows, arm, kept):
            warn(
                f"The time kept depends on treatment: it differs with {cause} {show(name)}, which "
                "can invent an effect. Give every flip its whole span, and leave time out with "
                "washout=, or with exclude= only for reasons that treatment cannot affect."
            )


def _treatments(rows: ScheduleRows) -> Iterator[tuple[Any, IntArray]]:
    """Yield Z or, in another platform's schedule, each column that could hold the arms."""
    for name, values in rows.frame.items():
        if name == "Z" or ("Z" not in rows.frame and name not in ("start", "end")):
            arm = pd.factorize(values.astype(str))[0] + 1
            switches = (arm != np.roll(arm, -1))[rows.followed]
            if arm.max() <= 6 and switches.any():
                yield name, arm


def _looks_merged(rows: ScheduleRows, arm: IntArray) -> bool:
    """Return whether rows of unequal length switch arms more often than coins would."""
    lengths, touching = rows.closes - rows.opens, rows.pause == 0
    inner = lengths[touching & np.roll(touching, 1)]
    # Months differ a little, and a change of the clocks stretches one row.
    if not len(inner) or (np.abs(inner / np.median(inner) - 1) > 0.15).mean() < 0.1:
        return False
    pairs, repeats = touching.sum(), (arm == np.roll(arm, -1))[touching].sum()
    chance = stats.binom.cdf(repeats, pairs, 1 / len(np.unique(arm)))
    # A few rows may repeat an arm, as when a platform starts a new row each midnight.
    return bool(chance < LEVEL and repeats < pairs / 8) or (not repeats and chance < 0.1)


def _tied_to(rows: ScheduleRows, arm: IntArray, kept: Any) -> str | None:
    """Return what the short flips have in common, by Fisher's exact test."""
    switch = rows.followed & (arm != np.roll(arm, -1))
    marks = [("a switch of", switch), ("a switch of", np.roll(switch, 1))]
    marks += [("the value of", arm == x) for x in np.unique(arm)]
    chances = [x for x in rows.frame if str(x).split("_")[0] == "p"]
    if (rows.frame[chances].nunique() > 1).any():
        return None  # Short flips may have been given other probabilities.
    short = kept < kept.mean()
    for cause, mark in marks:
        # Units may share their flips, so each outcome counts once at each time.
        cases = np.unique((rows.opens - rows.opens.min()) * 4 + 2 * mark + short) % 4
        if stats.fisher_exact(np.bincount(cases, None, 4).reshape(2, 2))[1] < LEVEL:
            return cause
    return None


EMPTY = 0.1  # A stretch is far emptier than its season if it has under this share of the events,
EVIDENCE = 15  # and the log quasi-likelihood ratio against the season is at least this.


def doubt_zeros(periods: Periods, counts: FloatArray, kinds: list[Any]) -> None:
    """Warn of silent units and empty stretches, given the events of each kind in each period."""
    units, kept, total = periods.rows.units, np.flatnonzero(periods.kept), counts.sum(axis=0)
    watched = np.bincount(periods.unit[kept], None, len(units)) > 0
    silent = watched & (np.bincount(periods.unit, total, len(units)) == 0)
    if silent.any():
        warn(
            f"No event belongs to unit {show_all(units[i] for i in np.flatnonzero(silent))}, whose "
            "sums are all 0. Check that the events spell it alike, or remove it from the schedule."
        )
    parts = [("", kept, total)]
    if len(units) > 1:
        each = np.split(kept, np.searchsorted(periods.unit[kept], np.arange(1, len(units))))
        parts += [(f" of unit {show(x)}", at, total) for x, at in zip(units, each, strict=True)]
    if len(kinds) > 1:
        parts += [(f" of {show(x)}", kept, n) for x, n in zip(kinds, counts, strict=True)]
    wall, lengths = periods.wall, periods.kept
    times = periods.begin if periods.local is None else wall
    reported, found = np.zeros(len(total), dtype=bool), []
    for whose, at, events in parts:
        _, first, moment = np.unique(times[at], return_index=True, return_inverse=True)
        n, exposure = np.bincount(moment, events[at]), np.bincount(moment, lengths[at])
        for low, high, usual in empty_stretches(n, exposure, wall[at[first]]) if n.any() else ():
            inside = at[(low <= moment) & (moment < high)]
            if reported[inside].mean() <= 0.5:
                reported[inside] = True
                span = extent(periods.begin[inside], periods.end[inside], periods.rows.zone)
                found.append((whose, tuple(map(str, span)), n[low:high].sum(), usual))
    _doubt_short_log(periods, kept, total, reported)
    if found:
        holes = "; ".join(
            f"from {span[0]} to {span[1]} it has {n:,.0f} events{whose}, where such times usually "
            f"have about {usual:,.0f}"
            for whose, span, n, usual in found[:3]
        )
        warn(
            f"The log is far emptier than its season: {holes}"
            f"{f'; and in {len(found) - 3} more stretches' * (len(found) > 3)}. These periods got "
            f"sums near 0. If events are missing, pass exclude={[x[1] for x in found[:3]]}."
        )


def _doubt_short_log(periods: Periods, kept: IntArray, total: FloatArray, reported: Any) -> None:
    """Warn of a long empty stretch at either end, which needs no season to be seen."""
    table = pd.DataFrame({"n": total[kept], "reported": reported[kept]})
    times, zone = (
        (periods.begin, periods.rows.zone) if periods.local is None else (periods.local, None)
    )
    by_time = table.groupby(times[kept]).sum()
    busy = np.flatnonzero(by_time["n"])
    usual = max(
        np.diff(busy).max(initial=1) - 1, 20 / by_time["n"].iloc[busy].median(), len(by_time) / 100
    )
    for empty, word, at in (
        (by_time[: busy[0]], "before", by_time.index[busy[:1]]),
        (by_time[busy[-1] + 1 :], "after", by_time.index[busy[-1:]]),
    ):
        # In about a week, an empty weekend has no other to be compared with.
        weekend = weekday(as_wall(empty.index.to_numpy(), zone)) > 4
        suspect = len(empty) - weekend.sum() * (np.ptp(periods.begin) > 4 * DAY)
        if suspect > 1.5 * usual and not empty["reported"].any():
            warn(
                f"The {len(empty):,} periods {word} {extent(at, at, zone)[0]} have no "
                "event, and got sums of 0. If the log does not cover them, pass "
                f"{'an earlier until=' if word == 'after' else 'exclude='}."
            )


def empty_stretches(
    n: FloatArray, exposure: FloatArray, wall: IntArray
) -> Iterator[tuple[int, int, float]]:
    """Yield the first period of each empty stretch, the one after it, and its usual count.

    A period is compared with the same time in other weeks or, in a short log, on other weekdays.
    """
    day, in_week = wall // DAY, weekday(wall)
    step = np.median(np.diff(wall)) if len(n) > 1 else DAY
    hour = wall % DAY // int(np.clip(step, 1, DAY // 24))
    daily = _expected(n, exposure, hour * 7 + np.maximum(in_week, 4))  # Monday to Friday are alike
    weekly = _expected(n, exposure, hour * 7 + in_week)
    expected = np.nan_to_num(np.where(np.isnan(weekly), daily, weekly))
    # The small floor lets a stretch run on through times that another week also lacks.
    for low, high in _candidates(n, np.fmax(expected, 1e-6 * daily)):
        outside = np.ones(len(n), dtype=bool)
        outside[low:high] = False
        # The stretch must also be empty beside the quieter of the other days, at the same hours.
        # A burst in another week, or hours that move with summer time, then raise no alarm.
        alike = outside & np.isin(hour, hour[low:high]) & (daily > 0)
        days = renumber(day[alike])
        ratios = np.bincount(days, n[alike]) / np.bincount(days, daily[alike])
        share = min(np.quantile(ratios, 0.25), 1) if len(ratios) else 1
        usual = min(expected[low:high].sum(), share * np.nansum(daily[low:high]))
        seen, others = n[low:high].sum(), outside & (expected > 0)
        # Real series dip for an hour or two, and a holiday can take nine tenths of a day's events.
        length = step * (daily[low:high] > 0).sum()
        long, matters = length > 1.5 * DAY, length >= DAY / 4 or usual > 0.03 * n.sum()
        if not (matters and seen < (EMPTY if long else EMPTY / 5) * usual):
            continue
        # The variance over the mean, from a quantile so that bursts and other holes matter little.
        shortfall = (expected - n)[others] / np.sqrt(expected[others])
        dispersion = max(np.quantile(shortfall, 0.84), 1) ** 2 if others.any() else 1
        if long and not seen:  # A negative binomial count is 0 with chance exp(-mean / this).
            dispersion = special.exprel(np.log(dispersion))
        if special.kl_div(seen, usual) > EVIDENCE * dispersion:
            yield low, high, float(expected[low:high].sum())


def _expected(n: FloatArray, exposure: FloatArray, season: IntArray) -> FloatArray:
    """Return each period's count at the rate of the others of its season, or NaN without any."""
    code = renumber(season)
    others = np.where(np.bincount(code) > 1, np.bincount(code, exposure), np.nan)[code] - exposure
    return exposure * (np.bincount(code, n)[code] - n) / others


def _candidates(n: FloatArray, expected: FloatArray) -> list[tuple[int, int]]:
    """Return the longest climbs of Page's CUSUM for a rate below EMPTY times the expected."""
    steps = EMPTY * expected - n
    walk = np.append(0, np.cumsum(steps))
    height = walk - np.minimum.accumulate(walk)
    starts = np.flatnonzero(height == 0)
    peaks, ends = np.maximum.reduceat(height, starts), np.append(starts[1:], len(height))
    best = [i for i in np.argsort(-peaks)[:20] if peaks[i] > EMPTY * EVIDENCE / 2]
    return [(starts[i], starts[i] + height[starts[i] : ends[i]].argmax()) for i in sorted(best)]
