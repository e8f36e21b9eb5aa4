"""The fitted rows and the history on one grid, and which parts of ``adjust=`` it allows."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_rows,
    at_first,
    count_codes,
    first_rows,
    lay_out,
    pair_codes,
)
from ..data.calendar import DAY
from ..data.timeline import Timeline
from ..designs.base import Assignment
from ..errors import Refused
from ..records import record
from ..terms.adjustment import Adjustment
from ..terms.model_data import ModelData

# Coefficients that all rows share are fitted on at most about this many rows.
SAMPLE = 200_000
# A residual counts as at most this many times its scale, so that a spike does not echo.
CLIP = 8.0
# A forecast from before a longer run of dependent flips would be too old to help.
LONGEST_BLOCK = 12
# Units are short if each has fewer rows than this many times the number of units.
SHORT = 16
# The means of short units take in new rows at most this many times.
UPDATES = 16
# Units share at most one factor for so many periods, and for so many flips or blocks of each.
PERIODS_PER_FACTOR, DRAWS_PER_FACTOR = 12, 4
# The most numbers that the grid, or the table of forecasts, may hold beyond 20 for each row.
SPARE_ROOM = 2 * 10**6


def divide(a: FloatArray | float, b: FloatArray) -> FloatArray:
    """Return a / b, and 0 where b is not positive."""
    quotient: FloatArray = a / np.where(b > 0, b, np.inf)
    return quotient


def shrinkage(target: FloatArray, forecast: FloatArray, fitted: float, horizon: int) -> float:
    """Return the slope of target on forecast, within 0 and 1, less what chance would give it.

    Both are sums over overlapping runs, so each fitted coefficient counts about horizon / 2 times.
    """
    chance = fitted * horizon / 2 * ((target - forecast) ** 2).sum() / max(len(target), 1)
    return float(np.clip(divide(target @ forecast - chance, forecast @ forecast), 0, 1))


def clipped_size(x: FloatArray, present: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Return |x| with its spikes cut off, and each unit's mean of that."""
    size, rows = np.abs(x), present.sum(1, keepdims=True)
    np.minimum(size, CLIP * divide(size.sum(1, keepdims=True), rows), out=size)
    return size, divide(size.sum(1, keepdims=True), rows)


def _usable_periods(present: BoolArray, history: int, start: IntArray) -> IntArray:
    """Return for each period the end of those that may enter its baseline.

    A mean over a unit's T rows takes in 1 / T of any carryover beyond the last lag. Among N units
    that bias is about sqrt(N / T) standard errors for each unit of carryover. So only a share of
    the rows, of order sqrt(T / N), may look ahead: the first, which have the least behind them.
    The others use the rows before their flip.
    """
    units, periods = present.shape
    rows = present[:, history:].sum(0).cumsum()
    share = np.sqrt(rows[-1] / units / (SHORT * units))
    if share >= 1:
        return np.full(periods, periods)
    step = -(-(periods - history) // UPDATES)
    earlier = history + (start.min((0, 1)) - history).clip(0) // step * step
    return np.append(
        np.full(history, history), np.where(rows <= share * rows[-1], periods, earlier)
    )


def _number_cells(codes: IntArray) -> tuple[IntArray, IntArray, sparse.csr_matrix]:
    """Number all calendars' cells in one series, given each one's codes [calendar, period].

    Return those numbers, each cell's calendar, and a matrix of periods by cells.
    """
    sizes, (calendars, periods) = codes.max(1) + 1, codes.shape
    cell = codes + (sizes.cumsum() - sizes)[:, None]
    members = sparse.csr_matrix(
        (np.ones(cell.size), cell.T.ravel(), np.arange(periods + 1) * calendars),
        shape=(periods, sizes.sum()),
    )
    return cell, np.repeat(np.arange(calendars), sizes), members


class Layout:
    """What the baseline needs to know of the rows and the design; no outcome, no flip.

    Parameters
    ----------
    present : [unit, period]
        Where the outcome was seen, in the history and in the experiment.
    history : int
        The number of periods before the experiment.
    start : [lag, unit or 1, period of the experiment]
        The period of the grid in which the flip that covers each row's lag began; under blocks,
        in which its block began. For rows that are not fitted, give the row's own period.
    cells : sequence of [period]
        Each calendar's labels of the periods, the first being the main one; empty without dates.
    independent : bool
        Whether a unit's flips are independent. If not, no fit withstands carryover beyond the last
        lag, so short units gain nothing by leaving their later rows alone.
    """

    def __init__(
        self,
        present: BoolArray,
        history: int,
        start: IntArray,
        cells: Sequence[IntArray] = (),
        independent: bool = True,
    ) -> None:
        units, periods = present.shape
        period = np.arange(periods)
        self.present, self.history = present, history
        self.parts = [slice(0, history), slice(history, periods)][history == 0 :]

        # Forecasts are made once for each period in which some flip begins.
        ahead = period[history:] - start
        self.horizon = int(ahead.max()) + 1
        begins = np.bincount(start.ravel(), minlength=periods) > 0
        self.origins = np.flatnonzero(begins)
        unit = np.arange(units)[:, None]
        self.pick = (unit * self.horizon + ahead) * len(self.origins) + (begins.cumsum() - 1)[start]

        labels = [c for c in cells if c.min() < c.max()]
        self.season = pd.factorize(labels[0])[0] if labels else None
        self.ends = np.full(periods, periods)
        if independent and units > 1:
            self.ends = _usable_periods(present, history, start)
        self.short = bool(self.ends.min() < periods)
        if self.short:  # A short unit is not centred, so its level is a calendar with one cell.
            labels.append(0 * period)
        # The experiment's own means stand beside the pooled ones, in case the history is unlike it.
        if history:
            labels += [2 * c + (period >= history) for c in labels]
        codes = {c.tobytes(): c for c in (pd.factorize(c)[0] for c in labels)}.values()
        whole = np.array(list(codes), dtype=int).reshape(-1, periods)
        self.cell, self.calendar, self._members = _number_cells(whole)
        self._cells, self.holds_own = self._members.T, np.ones(len(self.calendar))
        if self.short:
            self._end_cells()
        self.count = self.sum_by_cell(present.astype(float))

    def _end_cells(self) -> None:
        """Split the cells, so that each period's sum holds only the periods before its end."""
        ends, period, whole = self.ends, np.arange(len(self.ends)), self.cell
        kind = pair_codes(ends, (period < ends).astype(int))
        parts = np.array([pair_codes(c, kind) for c in whole])
        self.cell, self.calendar, self._members = _number_cells(parts)
        first = first_rows(self.cell.ravel())
        cells, example = self._cells.tocsr()[whole.ravel()[first]], first % len(ends)
        cells.data *= cells.indices < np.repeat(ends[example], np.diff(cells.indptr))
        cells.eliminate_zeros()
        self._cells, self.holds_own = cells, (example < ends[example]).astype(float)

    def sum_by_cell(self, x: FloatArray) -> FloatArray:
        """Sum over the periods in each cell of each calendar: [..., unit, cell]."""
        sums: FloatArray = self._cells @ x.reshape(-1, x.shape[-1]).T
        return sums.T.reshape(*x.shape[:-1], len(self.calendar))

    def spread(self, x: FloatArray) -> FloatArray:
        """Give each period the sum of the values of its cells: [..., unit, period]."""
        rows: FloatArray = self._members @ x.reshape(np.prod(x.shape[:-1]), -1).T
        return rows.T.reshape(*x.shape[:-1], -1)

    def centre(self, x: FloatArray) -> FloatArray:
        """Centre each unit, or all short ones together, in the history and the experiment apart.

        Absent rows become 0.
        """
        x, axes = np.where(self.present, x, 0.0), (-2, -1) if self.short else -1
        for part in self.parts:
            rows = self.present[:, part].sum(axes, keepdims=True)
            x[..., part] -= divide(x[..., part].sum(axes, keepdims=True), rows)
        x *= self.present
        return x

    def runs(self, first: int) -> tuple[IntArray, IntArray]:
        """Index runs of rows as long as one flip's reach, from period `first` on: [run, row]."""
        units, periods = self.present.shape
        each = max(periods - first - self.horizon + 1, 0)
        count = min(units * each, SAMPLE // self.horizon)
        unit, period = np.divmod(np.arange(count) * (units * each) // max(count, 1), max(each, 1))
        return unit[:, None], first + period[:, None] + np.arange(self.horizon)


@record
class Arrangement:
    """The fitted rows and the history on one grid of units by periods."""

    layout: Layout
    fitted: Rows  # each fitted row's place in the flattened grid
    in_experiment: Rows  # the same without the history's periods
    earlier: IntArray  # each history row's place
    lags: list[int]  # the oldest lags of the effect columns; each has its own forecast
    left_out: dict[str, str]  # the parts that cannot apply, and why
    parts: tuple[str, ...]
    factors: int  # the most that the units may share
    flips: int  # that the fitted rows show, of the treatment that has the fewest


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
        in_blocks = blocks and not flips.independent_in_time
        if flips.flip_id is None and not in_blocks:
            continue
        draw = flips.flips_at(every)
        if in_blocks:
            draw = 0 * draw if flips.groups is None else flips.groups.group[draw]
        draw = pair_codes(line.unit, draw)
        first = at_first(line.period, draw)
        if line.absent is not None:  # An absent period holds no flip.
            first = np.where(line.absent, line.period, first)
        if flips.is_observed is not None:  # Nor does a washout.
            first = np.where(flips.is_observed, first, line.period)
        starts = np.minimum(starts, first)
    return starts


_ARRANGED: WeakKeyDictionary[ModelData, Arrangement] = WeakKeyDictionary()


def arrange(data: ModelData) -> Arrangement:
    """Return the grid, without the parts that cannot apply."""
    if data not in _ARRANGED:
        _ARRANGED[data] = _arrange(data)
    return _ARRANGED[data]


def check_named_parts(data: ModelData) -> None:
    """Refuse a part that was asked for by name and cannot apply."""
    assert data.adjustment is not None
    for part, reason in arrange(data).left_out.items():
        if part in data.adjustment.asked:
            raise Refused(
                f"adjust={part!r} cannot apply here: {reason}. Use adjust='auto' or 'all', which "
                "leave out what cannot apply."
            )


def _arrange(data: ModelData) -> Arrangement:
    adjustment, line, rows, parts = data.adjustment, data.timeline, data.rows, data.parts
    assert adjustment is not None
    treatments, history = {ztilde.flips for ztilde in data.ztildes}, adjustment.history
    lags, left_out = sorted({part.oldest for part in parts}), {}
    if max(flips.dependence_span for flips in treatments) > LONGEST_BLOCK:
        left_out["past"] = "flips far apart in time depend on each other"
    starts = _draw_starts(line, treatments, "past" not in left_out)
    unit, period, back = line.unit[rows], line.period[rows], line.earlier(rows, lags)
    ahead = np.array([period - starts[back[lag]] for lag in lags])
    n, horizon = len(unit), int(ahead.max()) + 1
    if history is not None:
        unit, period = np.append(unit, history.unit), np.append(period, history.period)
    has_rows = np.bincount(unit) > 0
    present, unit = np.flatnonzero(has_rows), (has_rows.cumsum() - 1)[unit]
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
        column, periods = columns(np.where(period < 0, period, period - first[unit]))
        common = False
        if len(present) * len(periods) > room:
            raise Refused("adjust= cannot lay out units of such unequal lengths. Leave it out.")
    cells = _calendars(adjustment, line, periods) if common else []
    if not common:
        left_out["calendar"] = left_out["units"] = "the units' rows do not line up in time"
    elif not cells:
        left_out["calendar"] = "the rows have no time of day or day of the week"
    draw = (line.period - _draw_starts(line, treatments, True))[rows].max() + 1
    factors = len(periods) // max(PERIODS_PER_FACTOR, DRAWS_PER_FACTOR * int(draw))
    if len(present) == 1:
        left_out["units"] = "there is one unit"
    elif data.has_spillover:
        left_out["units"] = "one unit's flips move another's outcome"
    elif not all(flips.independent_units for flips in treatments):
        left_out["units"] = "the units' flips depend on each other"
    elif not factors:
        left_out.setdefault("units", "there are too few periods or flips to learn their weights")

    before = 0 if history is None else int(column[n:].max()) + 1
    shape = (len(present), len(periods))
    start = np.tile(np.arange(before, shape[1]), (len(lags), shape[0], 1))
    start[:, unit[:n], column[:n] - before] = np.maximum(column[:n] - ahead, 0)
    if count_codes(start.ravel()) * shape[0] * horizon > room + 5 * start.size:
        left_out["past"] = "the units switch at too many different times"
    used = tuple(x for x in adjustment.wanted if x not in left_out)
    place, seen = unit * shape[1] + column, np.zeros(shape, dtype=bool)
    seen.ravel()[place] = True
    independent = all(flips.independent_in_time for flips in treatments)
    layout = Layout(seen, before, start, cells if "calendar" in used else (), independent)
    in_experiment = unit[:n] * (shape[1] - before) + column[:n] - before
    if not (line.units or adjustment.asked):  # A single series needs no word about other units.
        del left_out["units"]
    left_out = {part: why for part, why in left_out.items() if part in adjustment.wanted}
    count = min(count_codes(x.flips_at(rows)) for x in treatments)
    places = as_rows(place[:n]), as_rows(in_experiment), place[n:]
    return Arrangement(layout, *places, lags, left_out, used, factors, int(count))
