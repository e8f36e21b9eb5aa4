"""What every design does: draw a schedule, bind itself to rows, and state its facts there."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    Rows,
    as_positions,
    collapse,
    first_rows,
    take,
)
from ..data.calendar import ROWS
from ..data.table import Table, is_vector
from ..data.timeline import Timeline
from ..data.values import as_labels
from ..data.windows import Grid
from ..errors import Refused, generator, is_number, show, whole_number
from ..records import cached_property, record
from .samplers import Groups, Sampler


@record
class Assignment:
    """One treatment under its design: what was drawn, from what, and how to draw it again."""

    name: str
    observed: Array  # each row's arm number or dose; 0 where it is missing
    is_observed: BoolArray | None  # None if no treatment is missing
    arms: tuple[Any, ...]  # labels, the control first; empty for a dose
    moments: FloatArray  # each arm's probability, or the dose's mean and variance, by row
    flip_id: IntArray | None  # each row's flip; None if each row has its own
    sampler: Sampler | None  # None if the path cannot be redrawn
    description: str
    dependence_span: int  # how many consecutive flips of a unit are drawn together; 1 if none are
    independent_units: bool  # False if units share flips or compete for them
    adaptive: bool  # whether the probabilities followed the past
    # Each arm's one value that the regressors subtract in every row, so that they are the treatment
    # itself. None if they subtract the row's own probability.
    centre: FloatArray | None = None

    @property
    def independent_in_time(self) -> bool:
        """Whether the flips of a unit are independent of each other."""
        return self.dependence_span == 1

    @cached_property
    def groups(self) -> Groups | None:
        """The groups of flips in which the number treated is fixed, if there are any."""
        return self.sampler if isinstance(self.sampler, Groups) else None

    @property
    def is_certain(self) -> BoolArray:
        """The rows in which one arm had probability 1."""
        return np.asarray(self.moments.max(axis=0) == 1) if self.arms else np.zeros(1, dtype=bool)

    def flips_at(self, rows: Rows) -> IntArray:
        """Return the flip that covers each of these rows."""
        return as_positions(rows) if self.flip_id is None else self.flip_id[rows]

    def take(self, rows: Rows) -> Assignment:
        """Return the treatment in these rising rows, with their flips numbered from 0."""
        flips, flip_id = self.flips_at(rows), None
        if self.flip_id is not None:
            distinct, codes = np.unique(flips, return_inverse=True)
            if len(distinct) < len(flips):
                flips, flip_id = distinct, codes
        return replace(
            self,
            observed=self.observed[rows],
            is_observed=None if self.is_observed is None else self.is_observed[rows],
            moments=collapse(take(self.moments, rows)),
            flip_id=flip_id,
            sampler=None if self.sampler is None else self.sampler.take(flips),
        )

    def correlation(self, rows: Rows, others: Rows) -> FloatArray:
        """Return the correlation of the treatments in two lists of rows, pair by pair."""
        a, b = self.flips_at(rows), self.flips_at(others)
        return np.where(
            a == b, 1.0, 0.0 if self.sampler is None else self.sampler.correlation(a, b)
        )

    def spread(self, draws: Array) -> Array:
        """Return paths of flips as paths of rows."""
        return draws if self.flip_id is None else draws.take(self.flip_id, axis=-1)

    def mean(self, arm: int = 1) -> FloatArray:
        """Return the expectation of the dose, or of being in this arm."""
        return np.asarray(self.moments[arm if self.arms else 0])

    def variance(self, arm: int = 1) -> FloatArray:
        """Return the variance of the dose, or of being in this arm."""
        return (p := self.moments[arm]) * (1 - p) if self.arms else self.moments[1]

    @cached_property
    def randomized_rows(self) -> IntArray:
        """One row for each flip that was seen and could have fallen otherwise."""
        rows = np.arange(len(self.observed))
        if self.is_observed is not None:
            rows = rows[self.is_observed]
        if self.flip_id is not None:
            rows = rows[np.unique(self.flip_id[rows], return_index=True)[1]]
        if self.arms and self.moments.max() == 1:
            rows = rows[np.broadcast_to(take(self.moments.max(axis=0), rows) < 1, len(rows))]
        return rows


@record
class Pooling:
    """How the design covariance sums scores, and counts its degrees of freedom.

    The scores that are credited to one (cluster, position) are summed. Sums in different clusters
    are independent; those in one cluster enter the kernel at their distance in positions.
    """

    cluster: IntArray  # by timeline row
    position: IntArray
    noun: str  # what the summary calls a position
    length: int  # the flips of the longest unit, which set the default bandwidth; 0 for no kernel
    stride: int  # the flips in a position
    df_spent: int | None  # by the fit, out of the number of sums G; None for its rank
    corrected: bool  # whether the sums are of whole groups, and take the factor G / (G - 1)
    centred: bool = False  # whether they are of single flips, centred within the design's groups

    def take(self, rows: Rows) -> Pooling:
        """Return the same sums, kernel and degrees of freedom for these rows."""
        return replace(self, cluster=self.cluster[rows], position=self.position[rows])


@record
class Balance:
    """Cells in which a design balances the arms, and which the main fit absorbs unasked."""

    name: str
    codes: IntArray  # by timeline row
    columns: list[str]  # that may name them; "unit" and "period" stand for the fit's own


Observed = tuple[Array, BoolArray | None]
# A schedule's rows, when each starts on the local clock, and which ones the clocks skip.
LocalRows = tuple[Grid, pd.DatetimeIndex, BoolArray]
MOST_ROWS = 10**8  # of a schedule that is drawn


class Design:
    """A rule for drawing treatment."""

    @property
    def _needs_every_flip(self) -> bool:
        """Whether leaving rows out of the table changes the design."""
        return False

    @property
    def _block_size(self) -> int | None:
        """The flips in a block, if blocks are counted off in time, absent periods included."""
        return None

    def draw(self, n_periods: int, *, units: Any = None, rng: Any = None) -> Array:
        """Draw one schedule.

        Parameters
        ----------
        n_periods : int
            The length of the schedule.
        units : int, list or DataFrame, optional
            For a panel: how many units, their labels, or a frame with one row for each,
            holding a ``unit`` column and any column that the design names.
        rng : int or numpy.random.Generator, optional
            The seed or source of the draw.

        Returns
        -------
        numpy.ndarray
            The treatment in each period, with one row for each unit if `units` is given.
        """
        grid, flips = self._plan(n_periods, units)
        path = draw_labels(flips, generator(rng))
        return path if units is None else path.reshape(len(grid.line.units), -1)

    def _plan(self, n_periods: int, units: Any) -> tuple[Grid, Assignment]:
        """Return the rows of a complete experiment, and the design bound to them."""
        grid = complete_grid(whole_number(n_periods, "n_periods", 1), units)

        def by_row(value: Any) -> Any:
            values = np.asarray(value)
            return values[grid.period] if len(values) == n_periods else value

        design = (self if units is None else self._with_units(grid))._with_arrays(by_row)
        grid = design._with_windows(grid)
        return grid, design._bind(grid, "Z", None)

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        """Return the design with each of its arrays of probabilities or clusters changed."""
        return self

    def _with_units(self, grid: Grid) -> Design:
        """Return the design with what it gives by unit tied to these units."""
        return self

    def _on_calendar(self, rows: Callable[[], LocalRows]) -> tuple[Design, dict[str, Array]]:
        """Return the design on a schedule's rows, and the columns that its fit will need."""
        return self, {}

    def _with_windows(self, grid: Grid) -> Grid:
        """Return the rows with the design's own windows, if it has any."""
        return grid

    def _aligned(self, grid: Grid, observed: Array, known: BoolArray | None) -> Design:
        """Return the design with its groups moved to fit data that lack their first rows."""
        return self

    def _read(self, values: pd.Series, name: str) -> Observed:
        """Return the treatment as arm numbers or doses, and which rows have one."""
        raise NotImplementedError

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        """Return the facts of this design on these rows."""
        raise NotImplementedError

    def _stated_chances(self, grid: Grid, flips: Assignment) -> FloatArray:
        """Return each arm's probability also in the rows that lack a treatment; NaN if unknown."""
        return flips.moments

    def _fill_certain(self, grid: Grid, flips: Assignment) -> Assignment:
        """Return the treatment with the flips that were left blank, but were certain, filled in."""
        if (known := flips.is_observed) is None or not flips.arms:
            return flips
        chance = self._stated_chances(grid, flips)
        certain = ~known & (np.abs(chance.max(axis=0) - 1) < 1e-12)
        if flips.flip_id is not None:  # A blank within a flip that was seen may be a washout.
            certain &= ~np.isin(flips.flip_id, flips.flip_id[known])
        if not certain.any():
            return flips
        observed = np.where(certain, chance.argmax(axis=0), flips.observed).astype(np.int16)
        known = known | certain
        return self._assign(grid, flips.name, observed, None if known.all() else known)

    def _balance(self, grid: Grid, flips: Assignment) -> Balance | None:
        """Return the cells whose levels the covariance would take for noise, if there are any."""
        return None

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        """Refuse a path that the design could not have produced."""

    def _fits(self, grid: Grid, observed: Array, known: BoolArray | None) -> bool:
        """Return whether the design could have produced this path."""
        try:
            self._verify(grid, self._assign(grid, "", observed, known))
        except Refused:
            return False
        return True

    def _bind(self, grid: Grid, name: str, values: pd.Series | None) -> Assignment:
        """Return the design bound to these rows, and to the treatment if it has been seen."""
        if values is None:
            return self._assign(grid, name, np.zeros(len(grid), dtype=np.uint8), None)
        observed, known = self._read(grid.sort(values), name)
        if known is not None and not known.any():
            raise Refused(f"Treatment {show(name)} is missing in every row. Check its column.")
        flips = self._fill_certain(grid, self._assign(grid, name, observed, known))
        observed, known = flips.observed, flips.is_observed
        remedy = (
            "Check window= and the first period, or name each row's window in a column. In a "
            "washout, leave the treatment blank in every window, treated or not."
        )
        refuse_change(
            grid, grid.window_id, observed, known, f"Treatment {show(name)}", "window", remedy
        )
        self._verify(grid, flips)
        return flips

    def _pooling(self, grid: Grid) -> Pooling:
        """Return how the covariance groups the flips: by default, each on its own."""
        noun, spent = ("period", None) if grid.window is None else ("window", 2)
        return Pooling(grid.unit, grid.flip_index, noun, grid.longest, 1, spent, corrected=False)

    def _portable_p(self) -> Any:
        """Return `p` if it also holds for other data, else None."""
        return None

    def __repr__(self) -> str:
        settings = [(k, v) for k, v in vars(self).items() if v is not None]
        text = ", ".join(f"{key.lstrip('_')}={show(value)}" for key, value in settings)
        return f"{type(self).__name__}({text})"


def as_design(design: Any) -> Design:
    """Return the design, if it is one."""
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a design object, such as tsx.Bernoulli(0.5); got {show(design)}."
        )
    return design


def draw_labels(flips: Assignment, rng: np.random.Generator) -> Array:
    """Draw one path, in the arms' own labels."""
    if flips.sampler is None:
        raise Refused(
            f"{flips.name} cannot be drawn: its design ({flips.description}) does not say what "
            "other paths were possible. Use a design such as tsx.Bernoulli or tsx.Continuous."
        )
    path = flips.spread(flips.sampler.draw(rng, 1))[0]
    return np.asarray(pd.Series(flips.arms).to_numpy()[path]) if flips.arms else path


def complete_grid(n_periods: int, units: Any) -> Grid:
    """Return the rows of an experiment in which every unit has every period."""
    counted = units is None or is_number(units)
    if counted:
        count = 1 if units is None else whole_number(units, "units", 1)
    elif isinstance(units, Iterable) and not isinstance(units, (str, Mapping, set)):
        units = units if isinstance(units, Sized) else list(units)
        count = len(units)
    else:
        raise Refused(f"units must be a count, a list of labels or a frame; got {show(units)}.")
    if max(count, 1) * n_periods > MOST_ROWS:
        raise Refused(
            f"n_periods={n_periods:,} for {count:,} unit(s) makes more than {MOST_ROWS:,} rows. "
            "Use fewer periods or units."
        )
    unit, period = np.repeat(np.arange(count), n_periods), np.tile(np.arange(n_periods), count)
    if counted:
        rows, labels = pd.DataFrame({"unit": unit}), () if units is None else tuple(range(count))
    else:
        frame = units if isinstance(units, pd.DataFrame) else pd.DataFrame({"unit": list(units)})
        frame = frame if "unit" in frame.columns else frame.assign(unit=frame.index)
        if frame.empty or frame["unit"].duplicated().any() or frame["unit"].isna().any():
            raise Refused(f"units must list each unit once; got {show(list(frame['unit']))}.")
        rows, labels = frame.iloc[unit].reset_index(drop=True), tuple(frame["unit"])
    line = Timeline(slice(0, len(unit)), unit, period, labels, ROWS, True)
    return Grid(Table(rows, {}, ()), line)


def refuse_change(
    grid: Grid,
    codes: IntArray | None,
    values: Array,
    known: BoolArray | None,
    what: str,
    group: str,
    remedy: str,
) -> None:
    """Refuse values that differ between the rows that share a code."""
    if codes is None or values.shape[-1] == 1:
        return
    changed = np.atleast_2d(values != values[..., leading_rows(codes, known)[codes]]).any(axis=0)
    if known is not None:
        changed &= known
    if changed.any():
        raise Refused(f"{what} changes within a {group}, {grid.where(changed)}. {remedy}")


def leading_rows(codes: IntArray, known: BoolArray | None) -> IntArray:
    """Return a row for each code: one with a treatment, if there is any."""
    first = first_rows(codes)
    if known is not None:
        first[codes[known]] = np.flatnonzero(known)
    return first


def needs_panel(grid: Grid, what: str) -> None:
    """Refuse rows in which the units of one period cannot be told."""
    if len(grid.line.units) < 2:
        raise Refused(f"{what} needs several units. Pass unit= (or units=, to draw).")
    if not grid.line.aligned:
        raise Refused(
            f"{what} compares units within a period, but their rows do not line up. "
            "Pass time=, with freq= if the times are not on one grid."
        )


class Clustered(Design):
    """A design that takes ``cluster=``."""

    _cluster: Any = None

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        design = copy.copy(self)
        design._cluster = change(self._cluster) if is_vector(self._cluster) else self._cluster
        return design

    def _with_units(self, grid: Grid) -> Design:
        design = copy.copy(self)
        if is_vector(self._cluster) and len(self._cluster) == len(grid.line.units):
            design._cluster = dict(zip(grid.line.units, self._cluster, strict=True))
        return design

    def _clusters(self, grid: Grid) -> IntArray:
        needs_panel(grid, "cluster=")
        if isinstance(self._cluster, Mapping):
            by_unit = pd.Series([self._cluster.get(unit) for unit in grid.line.units])
            values, what = by_unit.iloc[grid.unit], "cluster="
        else:
            values, what = grid.table.read(self._cluster, "cluster")
            values = grid.sort(values)
        codes = as_labels(values, what)[0]
        if (codes < 0).any():
            raise Refused(f"{what} is missing {grid.where(codes < 0)}. Give each unit a cluster.")
        refuse_change(grid, grid.unit, codes, None, what, "unit", "Give each unit one cluster.")
        return codes

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        if self._cluster is not None:
            what = f"Treatment {show(flips.name)}"
            remedy = "Units of one cluster share each flip: check cluster=."
            refuse_change(
                grid, flips.flip_id, flips.observed, flips.is_observed, what, "cluster", remedy
            )
        super()._verify(grid, flips)
