"""Designs that fix how many flips of a group are treated: three ways to number the groups."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import (
    Array,
    BoolArray,
    IntArray,
    collapse,
    first_rows,
    pair_codes,
    renumber,
    runs,
    since_first,
    take,
)
from ..data.table import Table, is_vector
from ..data.values import as_labels
from ..data.windows import Grid, possible_leads
from ..errors import Refused, is_number, show, whole_number
from .arms import arm_labels, check_p, describe_probabilities, read_arms, read_probabilities
from .base import (
    MOST_ROWS,
    Assignment,
    Balance,
    Clustered,
    Design,
    LocalRows,
    Observed,
    Pooling,
    leading_rows,
    needs_panel,
    refuse_change,
)
from .samplers import FixedCounts, Groups, Strata

# Summing by block leaves a degree of freedom for each block. With fewer blocks than this, or than
# there are flips in one, centring within blocks gives much narrower intervals.
FEWEST_BLOCKS = 6
# Smaller groups get no kernel. It would count the spread of the effects several times, and take the
# correlation of -1 / (m - 1) that centring gives the m members for a lower variance.
KERNEL_BLOCK = 40
# A trial under way shows only the start of its blocks. They may hold this many flips for each row,
MOST_UNSEEN = 1000
# or this many in all.
ALWAYS_DRAWN = 10**5


def span_of(grid: Grid, group: IntArray) -> int:
    """Return the most flips of a unit from the first member of a group to its last."""
    return int(since_first(grid.flip_index, pair_codes(grid.unit, group)).max()) + 1


def within_units(grid: Grid, group: IntArray) -> bool:
    """Return whether each group lies in one unit."""
    return not since_first(grid.unit, group).any()


def pool_groups(by_flip: Pooling, count: int, size: int, blocks: IntArray | None) -> Pooling:
    """Sum the scores of short runs of flips; else centre them within their group.

    There are `count` groups of up to `size` flips. If they are runs, `blocks` numbers them along
    each unit's time.
    """
    if blocks is not None and (size == 2 or count >= max(FEWEST_BLOCKS, size)):
        return replace(
            by_flip, position=blocks, noun="block", stride=size, df_spent=1, corrected=True
        )
    length = 0 if size < KERNEL_BLOCK else by_flip.length
    return replace(by_flip, length=length, df_spent=0, centred=True)


class Grouped(Design):
    """A design that shuffles each group of flips, with the counts of the arms settled first."""

    _group_noun = "group"
    _remedy = "Check the design's arguments."

    @property
    def _arms(self) -> tuple[Any, ...]:
        """The labels of the arms, the control first."""
        return (0, 1)

    def _law(self, grid: Grid, name: str, known: BoolArray | None) -> tuple[Groups, str]:
        """Return the groups of flips, and the design in a few words."""
        raise NotImplementedError

    def _membership(self, grid: Grid) -> tuple[IntArray, int, int]:
        """Return each row's group (-1 for none), the number of groups, and the greatest size."""
        raise NotImplementedError

    def _flip_id(self, grid: Grid) -> IntArray | None:
        """Return each row's flip; None if each row has its own."""
        return grid.window_id

    def _blocks(self, grid: Grid, group: IntArray, count: int) -> IntArray | None:
        """Return each row's group, numbered along time; None unless each is a run in one unit."""
        rows = np.flatnonzero(group >= 0)
        starts = rows[runs(pair_codes(grid.unit[rows], group[rows]))[0]]
        if len(starts) > count:
            return None
        return np.maximum(np.searchsorted(starts, np.arange(len(grid)), "right") - 1, 0)

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        (groups, words), flip = self._law(grid, name, known), self._flip_id(grid)
        group = groups.group if flip is None else groups.group[flip]
        return Assignment(
            name,
            observed,
            known,
            self._arms,
            take(collapse(groups.shares), group),
            flip,
            groups,
            words,
            dependence_span=self._block_size or span_of(grid, group),
            independent_units=within_units(grid, group),
            adaptive=False,
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        groups, rows = flips.groups, flips.randomized_rows
        assert groups is not None
        seen = groups.count(flips.observed[rows], flips.flips_at(rows))
        possible = groups.possible(seen)
        if not possible.all():
            at = possible.argmin()
            arm = (seen[:, at] - groups.size[at] * groups.shares[:, at]).argmax()
            raise Refused(
                f"{self!r} could not have produced {show(flips.name)}: a {self._group_noun} of "
                f"{groups.size[at]} flips has {seen[arm, at]} in arm {show(flips.arms[arm])}, "
                f"{grid.where(flips.spread(groups.group) == at)}. {self._remedy}"
            )

    def _pooling(self, grid: Grid) -> Pooling:
        by_flip, (group, count, size) = super()._pooling(grid), self._membership(grid)
        if size == 1:
            return by_flip
        return pool_groups(by_flip, count, size, self._blocks(grid, group, count))


class FixedCount(Grouped):
    """A design that treats a fixed number in each group of flips. Subclasses number the groups."""

    def _groups(self, grid: Grid) -> tuple[IntArray, IntArray, Any, Any]:
        """Return each row's group and position in it, and the groups' sizes and numbers treated."""
        raise NotImplementedError

    def _describe(self, grid: Grid) -> str:
        """Return the design in a few words."""
        return repr(self)

    def _read(self, values: pd.Series, name: str) -> Observed:
        return read_arms(values, name, 0.5, self)

    def _law(self, grid: Grid, name: str, known: BoolArray | None) -> tuple[Groups, str]:
        (group, position, *counts), flip = self._groups(grid), self._flip_id(grid)
        size, treated = (np.broadcast_to(x, group.max() + 1) for x in counts)
        first = slice(None) if flip is None else first_rows(flip)
        return FixedCounts(group[first], position[first], size, treated), self._describe(grid)

    def _membership(self, grid: Grid) -> tuple[IntArray, int, int]:
        group, _, size, _ = self._groups(grid)
        return group, int(group.max()) + 1, int(np.max(size))


class Blocked(FixedCount):
    """Exactly `treated` of every `size` consecutive flips of a unit.

    Blocks are counted from each unit's first period, in windows if flips are held; if the
    treatment contradicts that, from the one start, common to all units, that fits it. One
    block is complete randomization. The flips of a block depend on each other, so the
    lag effects have their meaning only if effects add up and end by the last lag.

    Parameters
    ----------
    size : int
        The flips in a block.
    treated : int
        How many of them are on.

    Examples
    --------
    >>> tsx.Blocked(2, 1).draw(6, rng=0).reshape(3, 2).sum(axis=1)
    array([1, 1, 1])
    """

    _lead: int | None = None  # the flips before the first row, if all units share their blocks
    _group_noun = "block"
    _remedy = (
        "Blocks are counted in periods from each unit's first: check the size, window=, and "
        "whether absent periods count (freq='rows' if they do not)."
    )

    def __init__(self, size: int, treated: int) -> None:
        self._size = whole_number(size, "size", 2)
        self._treated = whole_number(treated, "treated", 1)
        if self._treated >= self._size:
            raise Refused(f"treated must be less than size={size}; got {treated}.")

    @property
    def _block_size(self) -> int:
        return self._size

    def _refuse_absurd_size(self, grid: Grid) -> None:
        """Refuse blocks that dwarf the rows, since every draw shuffles them whole."""
        drawn = self._size * max(len(grid.line.units), 1)
        if drawn > min(max(MOST_UNSEEN * len(grid), ALWAYS_DRAWN), MOST_ROWS):
            raise Refused(
                f"size={self._size:,} of Blocked makes blocks of {drawn:,} flips in all, far too "
                f"many for {len(grid):,} rows. Give the flips in one block; for independent "
                "flips, use tsx.Bernoulli."
            )

    def _aligned(self, grid: Grid, observed: Array, known: BoolArray | None) -> Design:
        self._refuse_absurd_size(grid)
        if self._fits(grid, observed, known):
            return self
        leads, design = self._possible_leads(grid, observed, known), copy.copy(self)
        if len(leads) == 1 or 0 in leads:
            design._lead = int(leads[0])
        return design

    def _possible_leads(self, grid: Grid, observed: Array, known: BoolArray | None) -> IntArray:
        """Return the leads under which no block holds too many flips of one arm."""
        size, rows = self._size, self._assign(grid, "", observed, known).randomized_rows
        # Any most + 1 successive flips of one arm in one unit must have a block's edge among them.
        pairs = []
        for arm, most in enumerate((size - self._treated, self._treated)):
            at = rows[observed[rows] == arm]
            ends = np.array([at[:-most], at[most:]])
            pairs.append(ends[:, grid.unit[ends[0]] == grid.unit[ends[1]]])
        before, after = grid.flip_index[np.hstack(pairs)]
        return possible_leads(before, after, size)

    def _since_start(self, grid: Grid) -> IntArray:
        if self._lead is not None:
            return grid.flip_index + self._lead
        return since_first(grid.flip_index, grid.unit)

    def _groups(self, grid: Grid) -> tuple[IntArray, IntArray, int, int]:
        self._refuse_absurd_size(grid)
        block, position = np.divmod(self._since_start(grid), self._size)
        return pair_codes(grid.unit, block), position, self._size, self._treated

    def _blocks(self, grid: Grid, group: IntArray, count: int) -> IntArray:
        return self._since_start(grid) // self._size

    def _describe(self, grid: Grid) -> str:
        words = f"blocks of {self._size} flips, {self._treated} treated in each"
        if self._lead is None:
            return words
        before = f"{self._lead} flip(s) before " if self._lead else ""
        return f"{words}, counted from {before}the first row of the data"


class Balanced(Clustered, FixedCount):
    """Exactly `treated` of the units in every period.

    The draw is among all the units of the data. A unit that lacks a period counts as
    drawn but not seen.

    Parameters
    ----------
    treated : int
        How many units, or clusters, are on in each period.
    cluster : str, array_like or dict, optional
        Units with the same value share each flip, as in `Bernoulli`.

    Examples
    --------
    >>> tsx.Balanced(2).draw(3, units=4, rng=0).sum(axis=0)
    array([2, 2, 2])
    """

    _group_noun = "period"
    _remedy = (
        "Give treated= the number of units (with cluster=, of clusters) that were on, and keep "
        "every unit in the data."
    )

    def __init__(self, treated: int, *, cluster: Any = None) -> None:
        self._treated = whole_number(treated, "treated (a count of units)", 1)
        self._cluster = copy.deepcopy(cluster)

    def _members(self, grid: Grid) -> tuple[IntArray, int, str]:
        """Return each row's unit or cluster, their number, and what they are called."""
        needs_panel(grid, "Balanced")
        if self._cluster is None:
            return grid.unit, len(grid.line.units), "units"
        clusters = renumber(self._clusters(grid))
        return clusters, int(clusters.max()) + 1, "clusters"

    def _groups(self, grid: Grid) -> tuple[IntArray, IntArray, int, int]:
        member, count, noun = self._members(grid)
        if self._treated >= count:
            raise Refused(f"treated must be less than the {count} {noun}; got {self._treated}.")
        return renumber(grid.flip_index), member, count, self._treated

    def _flip_id(self, grid: Grid) -> IntArray | None:
        if self._cluster is None:
            return grid.window_id
        return pair_codes(self._clusters(grid), grid.flip_index)

    def _describe(self, grid: Grid) -> str:
        _, count, noun = self._members(grid)
        return f"{self._treated} of {count} {noun} treated at a time"

    def _pooling(self, grid: Grid) -> Pooling:
        """Sum the scores by period: a group is all the units at one time."""
        pooling = Design._pooling(self, grid)
        return replace(pooling, cluster=np.zeros_like(grid.unit), df_spent=1, corrected=True)


CALENDAR = ("hour", "weekday", "day", "week")  # the names that only a schedule can work out


class Stratified(Grouped):
    """In each stratum, counts as near to `p` as whole numbers allow.

    What is left over is drawn so that each flip's probability is exactly `p`. A stratum's
    size is read from the data, so keep a row for every flip that was drawn. With three arms or
    more and a remainder, `ols` absorbs the strata, unless they are short runs of flips.

    Parameters
    ----------
    by : str, array_like or list of str
        The column or columns whose values name a flip's stratum. "unit" and "period" need no
        column. `schedule` also knows "hour", "weekday", "day" and "week", and writes the column
        ``stratum`` for the fit.
    p : float or dict
        The probability of treatment. For labelled arms, ``{label: probability}`` with the control
        first; one probability may be None, for the remainder.

    Examples
    --------
    >>> tsx.Stratified("unit", p=0.25).draw(8, units=3, rng=0).sum(axis=1)
    array([2, 2, 2])
    """

    _needs_every_flip = True
    _group_noun = "stratum"
    _remedy = (
        "Check by=, p and window=. Keep a row for every flip that was drawn: leave a lost or "
        "future one blank in the outcome, or out with subset=."
    )

    def __init__(self, by: Any, p: Any = 0.5) -> None:
        check_p(p)
        chances = [x for x in p.values() if x is not None] if isinstance(p, Mapping) else [p]
        if not all(is_number(x) and 0 < x < 1 for x in chances):
            raise Refused(
                f"p of Stratified must be a number between 0 and 1, or one for each arm; got "
                f"{show(p)}. For probabilities that vary by row, use tsx.Bernoulli."
            )
        if not (isinstance(by, str) or (is_vector(by) and len(by))):
            raise Refused(f"by must name a column, or list several; got {show(by)}.")
        self._by, self._p = copy.deepcopy(by), copy.deepcopy(p)

    @property
    def _arms(self) -> tuple[Any, ...]:
        return arm_labels(self._p)

    @property
    def _names(self) -> list[str]:
        """The columns that name the strata; none if `by` holds the labels themselves."""
        by = [self._by] if isinstance(self._by, str) else self._by
        named = isinstance(by, (list, tuple)) and all(isinstance(x, str) for x in by)
        return list(by) if named and len(set(by)) == len(by) else []

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        return self if self._names else Stratified(np.asarray(change(self._by)), self._p)

    def _on_calendar(self, rows: Callable[[], LocalRows]) -> tuple[Design, dict[str, Array]]:
        grid, starts, skipped = rows()
        day = starts.normalize()
        parts = starts.hour, starts.day_of_week, day, day - pd.to_timedelta(starts.day_of_week, "D")
        known = dict(zip(CALENDAR, parts, strict=True))
        wanted = {x: known[x] for x in self._names if x in known and x not in grid.table}
        grid = replace(grid, table=Table(grid.table.frame.assign(**wanted), {}, ()))
        by_period = not self._names and len(self._by) == grid.line.longest
        design = self._with_arrays(lambda x: np.asarray(x)[grid.period]) if by_period else self
        assert isinstance(design, Stratified)
        strata = design._strata(grid)
        if strata.min() < 0:
            raise Refused(f"by={show(self._by)} is missing for some flips. Give each a stratum.")
        # The fit counts the rows that it sees, so a window that never happens joins no stratum.
        strata[skipped] = strata.max() + 1
        return Stratified(strata, self._p), {"stratum": strata}

    def _portable_p(self) -> Any:
        return self._p

    def _read(self, values: pd.Series, name: str) -> Observed:
        return read_arms(values, name, self._p)

    def _codes(self, grid: Grid, by: Any) -> IntArray:
        """Return the code of each row's value in one column; -1 where it is missing."""
        if isinstance(by, str) and by not in grid.table:
            if by == "unit":
                return grid.unit
            if by == "period":
                needs_panel(grid, "by='period'")
                return grid.flip_index - grid.flip_index.min()
            if by in CALENDAR:
                raise Refused(
                    f"There is no column {by!r}, and only tsx.schedule works it out from the "
                    "times. To fit a schedule, pass design=tsx.Stratified('stratum'). To plan, add "
                    "that column to the history."
                )
        values, what = grid.table.read(by, "by")
        return as_labels(grid.sort(values), what)[0]

    def _strata(self, grid: Grid) -> IntArray:
        """Return each row's stratum; -1 where it is missing."""
        names = self._names or [self._by]
        if "stratum" in grid.table and any(
            x not in grid.table for x in CALENDAR if x in self._names
        ):
            names = ["stratum"]  # as `schedule` worked it out from the times
        codes = [self._codes(grid, by) for by in names]
        return np.where(np.min(codes, axis=0) < 0, -1, reduce(pair_codes, codes))

    def _law(self, grid: Grid, name: str, known: BoolArray | None) -> tuple[Groups, str]:
        stratum = self._strata(grid)
        named = stratum >= 0
        if (lacking := ~named & (True if known is None else known)).any():
            raise Refused(
                f"The stratum (by={show(self._by)}) is missing {grid.where(lacking)}. Give one to "
                "every row that has a treatment."
            )
        remedy = "Give all the rows of a window one stratum."
        refuse_change(grid, grid.window_id, stratum, named, "The stratum", "window", remedy)
        flip = np.arange(len(grid)) if grid.window_id is None else grid.window_id
        of_flip = stratum[leading_rows(flip, named)]
        # A flip with neither treatment nor stratum stands alone.
        group = pair_codes(of_flip, np.where(of_flip < 0, np.arange(len(of_flip)), 0))
        size, position = np.bincount(group), np.empty_like(group)
        order = np.argsort(group, kind="stable")
        position[order] = np.arange(len(group)) - np.repeat(np.cumsum(size) - size, size)
        chance = read_probabilities(self._p, grid, name, known)
        sizes = size[np.unique(group[of_flip >= 0])]
        extent = " to ".join(map(str, dict.fromkeys([sizes.min(), sizes.max()])))
        return (
            Strata(group, position, size, np.repeat(chance, len(size), axis=1)),
            f"balanced in {len(sizes):,} {'stratum' if len(sizes) == 1 else 'strata'} of {extent} "
            f"flip(s), {describe_probabilities(self._arms, chance)}",
        )

    def _balance(self, grid: Grid, flips: Assignment) -> Balance | None:
        """A remainder unbalances the arms unequally, and the covariance allows for the worst."""
        groups = flips.groups
        assert groups is not None
        if groups.one_correlation or not self._pooling(grid).centred:
            return None
        if all(len(counts) == 1 or groups.size[x[0]] == 1 for x, counts, _ in groups.laws):
            return None
        return Balance("the strata", flips.spread(groups.group), self._names)

    def _membership(self, grid: Grid) -> tuple[IntArray, int, int]:
        stratum = self._strata(grid)
        if grid.line.absent is not None:
            stratum = np.where(grid.line.absent, -1, stratum)
        rows = np.flatnonzero(stratum >= 0)
        if grid.window_id is not None:
            rows = rows[runs(grid.window_id[rows])[0]]
        sizes = np.unique(stratum[rows], return_counts=True)[1]
        return stratum, len(sizes), int(sizes.max())
