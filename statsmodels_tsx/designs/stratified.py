"""Counts as near to p as whole numbers allow, in groups of flips that columns name."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, FloatArray, IntArray, pair_codes, runs
from ..data.grid import Grid
from ..data.table import Table, is_vector
from ..data.values import as_labels
from ..errors import Refused, is_number, show
from .arms import arm_labels, check_p, describe_probabilities, read_arms, read_probabilities
from .assignment import Assignment, Pooling
from .base import Calendar, Design, Observed, leading_rows, needs_panel, refuse_change
from .fixed_count import pool_groups, span_of, within_units
from .samplers import Groups, Sampler

CALENDAR = ("hour", "weekday", "day", "week")  # the names that only a schedule can work out


def _count_law(size: int, p: FloatArray) -> tuple[IntArray, FloatArray]:
    """Return the possible counts of the arms in one stratum, and their probabilities.

    This is systematic sampling (Madow 1949). The arms share a line of length `size` in proportion
    to p, and seat j takes the arm at j + u, for one uniform u. So each count is size times p,
    rounded up or down, and is right on average.
    """
    edges = np.append(0, np.cumsum(p)) * size
    cuts = np.unique(np.append(np.round(edges % 1, 9), 1))
    middles = (cuts[1:] + cuts[:-1]) / 2
    return np.diff(np.ceil(edges - middles[:, None])).astype(np.intp), np.diff(cuts)


def _n_orders(counts: IntArray) -> int:
    return math.prod(map(math.comb, np.cumsum(counts).tolist(), counts.tolist()))


def _orders(counts: IntArray) -> Iterator[Array]:
    """Yield every path with these counts of the arms."""
    size = int(counts.sum())
    if len(counts) == 1:
        yield np.zeros(size, dtype=np.int16)
        return
    for rest in _orders(counts[1:]):
        for seats in itertools.combinations(range(size), len(rest)):
            path = np.zeros(size, dtype=np.int16)
            path[list(seats)] = rest + 1
            yield path


@dataclass(frozen=True, eq=False)
class Strata(Groups):
    """Groups of flips whose counts are drawn first, and then shuffled."""

    probabilities: FloatArray  # arms by groups

    def _kind_of_group(self) -> IntArray:
        return reduce(pair_codes, self.probabilities, self.size)

    @cached_property
    def laws(self) -> list[tuple[IntArray, IntArray, FloatArray]]:
        """For each kind: its groups, the counts that they can have, and the chances of those."""
        return [(x, *_count_law(size, self.probabilities[:, x[0]])) for size, x in self._kinds]

    def draw(self, rng: np.random.Generator, batch: int) -> Array:
        by_kind = []
        for groups, counts, chances in self.laws:
            arms = np.arange(counts.shape[1], dtype=np.int16)
            in_order = np.array([np.repeat(arms, x) for x in counts])
            chosen = rng.choice(len(counts), (batch, len(groups)), p=chances)
            by_kind.append(rng.permuted(in_order[chosen], axis=-1))
        return self._seen(by_kind)

    @cached_property
    def _covariances(self) -> FloatArray:
        """By group and arms by arms: of two flips of other groups, of that group, and of one."""
        n_arms = len(self.probabilities)
        found = np.zeros((3, len(self.size), n_arms, n_arms))
        for groups, counts, chances in self.laws:
            size, p = self.size[groups[0]], self.probabilities[:, groups[0]]
            own, surplus = np.diag(p) - np.outer(p, p), counts - size * p
            of_counts = surplus.T * chances @ surplus
            found[1, groups] = (of_counts - size * own) / max(size * (size - 1), 1)
            found[2, groups] = own
        return found

    @property
    def one_correlation(self) -> bool:
        return len(self.probabilities) == 2

    def covariance(self, a: IntArray, b: IntArray) -> FloatArray:
        closeness = (self.group[a] == self.group[b]).astype(np.intp) + (a == b)
        return np.asarray(self._covariances[closeness, self.group[a]])

    @cached_property
    def within(self) -> FloatArray:
        """Of the contrast of arms that is least balanced, so that no variance is understated."""
        found = np.zeros(len(self.size))
        for groups, _, _ in self.laws:
            pair, own = self._covariances[1:, groups[0], 1:, 1:]
            found[groups] = np.linalg.eigvals(np.linalg.pinv(own) @ pair).real.max()
        return found

    def switched_off(self, old: IntArray, off: BoolArray) -> Sampler:
        control = np.eye(len(self.probabilities), 1)
        return self._with_off_group(
            old, off, probabilities=np.hstack([self.probabilities, control])
        )

    @cached_property
    def log_count(self) -> float:
        return sum(len(x) * math.log(sum(map(_n_orders, counts))) for x, counts, _ in self.laws)

    def paths(self, numbers: IntArray) -> tuple[Array, FloatArray]:
        by_kind, chance = [], np.ones(len(numbers))
        for groups, counts, chances in self.laws:
            patterns = np.array([path for x in counts for path in _orders(x)])
            each, ways = np.array([_n_orders(x) for x in counts]), len(patterns)
            chosen = numbers[:, None] // ways ** np.arange(len(groups)) % ways
            by_kind.append(patterns[chosen])
            chance *= np.repeat(chances / each, each)[chosen].prod(axis=1)
            numbers = numbers // ways ** len(groups)
        return self._seen(by_kind), chance

    def count(self, path: Array, flips: IntArray) -> IntArray:
        """Return how many of these flips fell to each arm, by group."""
        seen = np.zeros(self.probabilities.shape[::-1], dtype=np.intp)
        np.add.at(seen, (self.group[flips], path), 1)
        return seen

    def probability(self, path: Array, flips: IntArray) -> float:
        seen, total = self.count(path, flips), 1.0
        for groups, counts, chances in self.laws:
            for mine in seen[groups]:
                total *= sum(
                    chance * (_n_orders(x - mine) / _n_orders(x))
                    for x, chance in zip(counts, chances, strict=True)
                    if (x >= mine).all()
                )
        return total


class Stratified(Design):
    """In each stratum, counts as near to `p` as whole numbers allow.

    What is left over is drawn so that each flip's probability is exactly `p`. A stratum's
    size is read from the data, so keep a row for every flip that was drawn.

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
    def _names(self) -> list[str]:
        """The columns that name the strata; none if `by` holds the labels themselves."""
        by = [self._by] if isinstance(self._by, str) else self._by
        named = isinstance(by, (list, tuple)) and all(isinstance(x, str) for x in by)
        return list(by) if named and len(set(by)) == len(by) else []

    def _with_arrays(self, change: Callable[[Any], Any]) -> Design:
        return self if self._names else Stratified(np.asarray(change(self._by)), self._p)

    def _on_calendar(self, rows: Callable[[], Calendar]) -> tuple[Design, dict[str, Array]]:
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
        codes = [self._codes(grid, by) for by in self._names or [self._by]]
        return np.where(np.min(codes, axis=0) < 0, -1, reduce(pair_codes, codes))

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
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
        arms, chance = arm_labels(self._p), read_probabilities(self._p, grid, name, known)
        sizes = size[np.unique(group[of_flip >= 0])]
        extent = " to ".join(map(str, dict.fromkeys([sizes.min(), sizes.max()])))
        return Assignment(
            name,
            observed,
            known,
            arms,
            chance,
            grid.window_id,
            Strata(group, position, size, np.repeat(chance, len(size), axis=1)),
            f"balanced in {len(sizes):,} {'stratum' if len(sizes) == 1 else 'strata'} of {extent} "
            f"flip(s), {describe_probabilities(arms, chance)}",
            dependence_span=span_of(grid, group[flip]),
            independent_units=within_units(grid, group[flip]),
            adaptive=False,
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        strata, rows = flips.sampler, flips.randomized_rows
        assert isinstance(strata, Strata)
        seen = strata.count(flips.observed[rows], flips.flips_at(rows))
        for groups, counts, _ in strata.laws:
            wrong = groups[np.all(np.any(seen[groups, None] > counts, axis=2), axis=1)]
            if len(wrong):
                at = wrong[0]
                arm = (seen[at] - strata.size[at] * strata.probabilities[:, at]).argmax()
                raise Refused(
                    f"{self!r} could not have produced {show(flips.name)}: a stratum of "
                    f"{strata.size[at]} flips has {seen[at, arm]} in arm {show(flips.arms[arm])}, "
                    f"{grid.where(flips.spread(strata.group) == at)}. Check by=, p and window=. "
                    "Keep a row for every flip that was drawn: leave a lost or future one blank in "
                    "the outcome, or out with subset=."
                )

    def _pooling(self, grid: Grid) -> Pooling:
        by_flip, stratum = super()._pooling(grid), self._strata(grid)
        held = (stratum >= 0) & (True if grid.line.absent is None else ~grid.line.absent)
        rows = np.flatnonzero(held)
        if grid.window_id is not None:
            rows = rows[runs(grid.window_id[rows])[0]]
        group = np.unique(stratum[rows], return_inverse=True)[1]
        count, size = int(group.max()) + 1, int(np.bincount(group).max())
        if size == 1:
            return by_flip
        members, blocks = pair_codes(grid.unit[rows], group), None
        starts = rows[runs(members)[0]]
        if len(starts) == count:
            blocks = np.maximum(np.searchsorted(starts, np.arange(len(grid)), "right") - 1, 0)
        return pool_groups(by_flip, count, size, blocks)
