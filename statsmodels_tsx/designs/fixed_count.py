"""Designs that fix how many flips of a group are treated."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, IntArray, Rows, first_rows, pair_codes
from ..errors import as_code, show, whole_number
from .arms import read_arms
from .assignment import Assignment, Grid, Pooling
from .base import Design, Observed, leading_rows, needs_panel
from .samplers import FixedCounts

# With fewer blocks than this, their sums are too few to estimate a variance.
FEWEST_BLOCKS = 6


class _FixedCount(Design):
    _treated: int
    _kind: str
    _group: str
    _remedy: str

    def _seats(self, grid: Grid) -> tuple[IntArray, IntArray, int]:
        """Return each row's group, its seat in the group, and the size of a group."""
        raise NotImplementedError

    def _words(self, size: int) -> str:
        raise NotImplementedError

    def _read(self, values: pd.Series, name: str) -> Observed:
        try:
            return read_arms(values, name, 0.5)
        except ValueError as error:
            cause = str(error).split(", which is neither")[0]
            raise ValueError(
                f"{cause}, but {self!r} needs on and off. Make a column of True and False, or "
                f"compare in the formula: lags({as_code(name)} == 'label of the treated arm', 0)."
            ) from None

    def _flips(self, grid: Grid, name: str, observed: Array, known: BoolArray | None) -> Assignment:
        group, seat, size = self._seats(grid)
        if grid.window_id is not None:
            first = first_rows(grid.window_id)
            group, seat = group[first], seat[first]
        chance = np.array([[size - self._treated], [self._treated]]) / size
        urns = FixedCounts(group, seat, size, self._treated)
        words = self._words(size)
        return Assignment(
            name, observed, known, (0, 1), chance, grid.window_id, urns, self._kind, words
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        group, _, size = self._seats(grid)
        rows = (
            np.arange(len(grid))
            if grid.window_id is None
            else leading_rows(grid.window_id, flips.is_observed)
        )
        if flips.is_observed is not None:
            rows = rows[flips.is_observed[rows]]
        on = np.bincount(group[rows], flips.observed[rows], group.max() + 1)
        seen = np.bincount(group[rows], minlength=len(on))
        wrong = (on > self._treated) | (seen - on > size - self._treated)
        if wrong.any():
            at = wrong.argmax()
            raise ValueError(
                f"{self!r} could not have produced {show(flips.name)}: a {self._group} has "
                f"{on[at]:.0f} of {seen[at]} treated, {grid.where(group == at)}. {self._remedy}"
            )


class Blocked(_FixedCount):
    """Exactly `treated` of every `size` consecutive flips of a unit.

    Blocks are counted from each unit's first period, in windows if flips are held. One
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

    _kind, _group = "blocked", "block"
    _remedy = (
        "Blocks are counted in periods from each unit's first: check the size, window=, and "
        "whether absent periods count (freq='rows' if they do not)."
    )

    def __init__(self, size: int, treated: int) -> None:
        self._size = whole_number(size, "size", 2)
        self._treated = whole_number(treated, "treated", 1)
        if self._treated >= self._size:
            raise ValueError(f"treated must be less than size={size}; got {treated}.")

    def _turns(self, grid: Grid) -> IntArray:
        return np.asarray(grid.flip_index - grid.flip_index[first_rows(grid.unit)][grid.unit])

    def _seats(self, grid: Grid) -> tuple[IntArray, IntArray, int]:
        block, seat = np.divmod(self._turns(grid), self._size)
        return pair_codes(grid.unit, block), seat, self._size

    def _words(self, size: int) -> str:
        return f"blocks of {size} flips, {self._treated} treated in each"

    def _pooling(self, grid: Grid, fitted: Rows) -> Pooling:
        pooling = super()._pooling(grid, fitted)
        if len(np.unique(self._seats(grid)[0][fitted])) < FEWEST_BLOCKS:
            return pooling
        blocks = self._turns(grid) // self._size
        return replace(pooling, position=blocks, rule="blocks", stride=self._size)


class Balanced(_FixedCount):
    """Exactly `treated` of the units in every period.

    The draw is among all the units of the data. A unit that lacks a period counts as
    drawn but not seen.

    Parameters
    ----------
    treated : int
        How many units are on in each period.

    Examples
    --------
    >>> tsx.Balanced(2).draw(3, units=4, rng=0).sum(axis=0)
    array([2, 2, 2])
    """

    _kind, _group = "balanced", "period"
    _remedy = "Give treated= the number of units that were on, and keep every unit in the data."

    def __init__(self, treated: int) -> None:
        self._treated = whole_number(treated, "treated (a count of units)", 1)

    def _seats(self, grid: Grid) -> tuple[IntArray, IntArray, int]:
        needs_panel(grid, "Balanced")
        if self._treated >= len(grid.units):
            raise ValueError(
                f"treated must be less than the {len(grid.units)} units; got {self._treated}."
            )
        return np.unique(grid.flip_index, return_inverse=True)[1], grid.unit, len(grid.units)

    def _words(self, size: int) -> str:
        return f"{self._treated} of {size} units treated at a time"

    def _pooling(self, grid: Grid, fitted: Rows) -> Pooling:
        pooling = super()._pooling(grid, fitted)
        return replace(pooling, series=np.zeros_like(grid.unit), rule="periods")
