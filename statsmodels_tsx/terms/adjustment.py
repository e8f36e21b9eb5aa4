"""What ``adjust=`` asked for, and which of its parts these rows and this design allow."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..adjust.layout import Layout
from ..arrays import FloatArray, IntArray, Rows, first_rows, lay_out, pair_codes
from ..data.calendar import DAY
from ..data.timeline import Timeline
from ..designs.base import Assignment
from ..errors import Refused
from .columns import LagProduct
from .normalized import Spillover

PARTS = ("calendar", "units", "past")
# A forecast from before a longer run of dependent flips would be too old to help.
LONGEST_BLOCK = 12
# The most numbers that the grid, or the table of forecasts, may hold beyond 20 for each row.
SPARE_ROOM = 2 * 10**6


@dataclass(frozen=True, eq=False)
class History:
    """Outcomes from before the experiment, whose first period is 0."""

    unit: IntArray  # as in the timeline
    period: IntArray
    outcome: FloatArray
    positions: IntArray  # in the caller's history
    supplied: int


@dataclass(frozen=True, eq=False)
class Adjustment:
    """The parts that were asked for, and what they need to know beyond the timeline."""

    asked: tuple[str, ...]  # empty for "auto"
    origin: int  # the periods from a Monday's midnight, or a January, to period 0
    clock_changes: IntArray  # periods, and by how many periods the local clock is ahead from each
    history: History | None
    covariates: tuple[int, ...]  # the controls that are numbers, and not made of the outcome


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The fitted rows and the history on one grid of units by periods."""

    layout: Layout
    fitted: IntArray  # each fitted row's place in the flattened grid
    in_experiment: IntArray  # the same without the history's periods
    earlier: IntArray  # each history row's place
    lags: list[int]  # the oldest lags of the effect columns; each has its own forecast
    left_out: dict[str, str]  # the parts that cannot apply, and why
    parts: tuple[str, ...]


def _calendars(adjustment: Adjustment, line: Timeline, periods: IntArray) -> list[IntArray]:
    """Label the periods by time of day and weekend, by time of week, and by time of day."""
    changes, ahead = adjustment.clock_changes
    periods = (
        adjustment.origin
        + periods
        + np.append(0, ahead)[np.searchsorted(changes, periods, "right")]
    )
    ticks = periods * int(line.clock.step)
    if line.clock.calendar in ("month", "business"):
        cells = [ticks % (12 if line.clock.calendar == "month" else 5)]
    elif line.clock.calendar in ("wall", "elapsed"):
        day, time = np.divmod(ticks % (7 * DAY), DAY)
        cells = [time * 2 + (day >= 5), time * 7 + day, time]
    else:
        cells = []
    return [x for x in cells if x.min() < x.max()]


def _draw_starts(line: Timeline, treatments: Iterable[Assignment], blocks: bool) -> IntArray:
    """Return for each row the first period of its flip or, with `blocks`, of its block."""
    starts, every = line.period, slice(0, len(line))
    for flips in treatments:
        draw = flips.flips_at(every)
        if blocks and not flips.independent_in_time:
            draw = 0 * draw if flips.groups is None else flips.groups.group[draw]
        elif flips.flip_id is None:
            continue
        draw = pair_codes(line.unit, draw)
        first = line.period[first_rows(draw)][draw]
        if line.absent is not None:  # An absent period holds no flip.
            first = np.where(line.absent, line.period, first)
        starts = np.minimum(starts, first)
    return starts


def arrange(
    adjustment: Adjustment, line: Timeline, rows: Rows, parts: list[LagProduct]
) -> Arrangement:
    """Return the grid, or refuse a part that was asked for by name and cannot apply."""
    ztildes = {ztilde for part in parts for ztilde, _ in part.product}
    treatments, history = {ztilde.flips for ztilde in ztildes}, adjustment.history
    lags, left_out = sorted({part.oldest for part in parts}), {}
    if max(flips.dependence_span for flips in treatments) > LONGEST_BLOCK:
        left_out["past"] = "flips far apart in time depend on each other"
    starts = _draw_starts(line, treatments, "past" not in left_out)
    unit, period, back = line.unit[rows], line.period[rows], line.earlier(rows, lags)
    ahead = np.array([period - starts[back[lag]] for lag in lags])
    n, horizon = len(unit), int(ahead.max()) + 1
    if history is not None:
        unit, period = np.append(unit, history.unit), np.append(period, history.period)
    present, unit = np.unique(unit, return_inverse=True) if len(line.units) > 1 else ([0], unit)
    room, common = 20 * len(unit) + SPARE_ROOM, line.aligned

    def columns(period: IntArray) -> tuple[IntArray, IntArray]:
        """Return each row's column and each column's period, with long gaps cut short."""
        if np.ptp(period) < len(period):
            return period - period.min(), np.arange(period.min(), period.max() + 1)
        seen, which = np.unique(period, return_inverse=True)
        places = lay_out(0 * seen, seen, 5 * horizon)
        before = np.searchsorted(places, np.arange(places[-1] + 1), "right") - 1
        return places[which], seen[before] + np.arange(places[-1] + 1) - places[before]

    column, periods = columns(period)
    if len(present) * len(periods) > room:  # The units hardly overlap, so each starts at 0.
        first = np.full(len(present), period.max())
        np.minimum.at(first, unit[:n], period[:n])
        (column, periods), common = (
            columns(np.where(period < 0, period, period - first[unit])),
            False,
        )
        if len(present) * len(periods) > room:
            raise Refused("adjust= cannot lay out units of such unequal lengths. Leave it out.")
    cells = _calendars(adjustment, line, periods) if common else []
    if not common:
        left_out["calendar"] = left_out["units"] = "the units' rows do not line up in time"
    elif not cells:
        left_out["calendar"] = "the rows have no time of day or day of the week"
    if len(present) == 1:
        left_out["units"] = "there is one unit"
    elif any(isinstance(ztilde, Spillover) for ztilde in ztildes):
        left_out["units"] = "one unit's flips move another's outcome"
    elif not all(flips.independent_units for flips in treatments):
        left_out["units"] = "the units' flips depend on each other"

    before = 0 if history is None else int(column[n:].max()) + 1
    shape = (len(present), len(periods))
    start = np.tile(np.arange(before, shape[1]), (len(lags), shape[0], 1))
    start[:, unit[:n], column[:n] - before] = np.maximum(column[:n] - ahead, 0)
    if np.count_nonzero(np.bincount(start.ravel())) * shape[0] * horizon > room + 5 * start.size:
        left_out["past"] = "the units switch at too many different times"
    for part in adjustment.asked:
        if part in left_out:
            raise Refused(
                f"adjust={part!r} cannot apply here: {left_out[part]}. Use adjust='auto', which "
                "leaves out what cannot apply."
            )
    used = tuple(x for x in adjustment.asked or PARTS if x not in left_out)
    place, seen = unit * shape[1] + column, np.zeros(shape, dtype=bool)
    seen.ravel()[place] = True
    layout = Layout(seen, before, start, cells if "calendar" in used else ())
    in_experiment = unit[:n] * (shape[1] - before) + column[:n] - before
    if adjustment.asked:
        left_out = {}
    elif not line.units:  # A single series needs no word about other units.
        del left_out["units"]
    return Arrangement(layout, place[:n], in_experiment, place[n:], lags, left_out, used)
