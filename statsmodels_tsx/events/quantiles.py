"""Counts at or below thresholds, which add up in any engine and from which quantiles follow.

The thresholds are 0 and the numbers +-exp(k / steps - OFFSET), whatever the data. Bin 0 holds the
zeros, and the bins of positive and of negative values are numbered outwards from it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import special

from ..arrays import FloatArray, IntArray
from .engines import with_log_steps

LARGEST = float(np.exp(40))  # Sizes beyond this, or below its inverse, share a bin.
OFFSET = 40 + 1 / 3  # With the third, no round number lies on a threshold.
MOST_STEPS = 2**20
REACH = 2.5  # The table's thresholds cover the shares within this of q, in log odds.
FEWEST_BINS = 8  # that must hold events within half that reach, or the steps are made finer
MOST_THRESHOLDS = 200
FEWEST_BEYOND = 10  # events beyond a unit's or a group's own quantile, for that to be covered too


@dataclass(frozen=True)
class Bins:
    """Bins of values. Finer ones keep every threshold of the coarser."""

    steps: int = 32  # in each factor of e, so that a bin is 3% wide
    ends: tuple[int, int] | None = None  # the bins that also take all lower and all higher values
    found: int = 0  # how many of the coarser bins held events near the quantile

    def place(self, frame: Any, column: str) -> Any:
        """Return the lazy frame with the "bin" of each value, and its "fraction" over a whole."""
        value, number = nw.col(column), nw.col("size")
        # Nearly all values are in range, and testing that is faster than clipping them.
        in_range = nw.when((value > 1 / LARGEST) & (value < LARGEST)).then(value)
        clipped = value.fill_null(1.0).abs().clip(1 / LARGEST, LARGEST)
        frame = frame.with_columns(size=in_range.otherwise(clipped))
        frame = frame.with_columns(fraction=nw.col("size") - nw.col("size").floor())
        below = nw.when(value < 0).then(0 - number).otherwise(0)
        signed = nw.when(value > 0).then(number).otherwise(below)
        signed = signed if self.ends is None else signed.clip(*self.ends)
        frame = with_log_steps(frame, "size", self.steps, OFFSET)
        return frame.with_columns(bin=signed.cast(nw.Int32))

    def tops(self, numbers: IntArray) -> FloatArray:
        """Return the upper ends of these bins."""
        outwards = np.where(numbers > 0, numbers, -numbers - 1)
        return np.sign(numbers) * np.exp(outwards / self.steps - OFFSET)

    def refined(self, counts: pd.DataFrame, q: float) -> Bins:
        """Return finer bins if the values near the quantile crowd into few, and otherwise these.

        `counts` has "bin", "n", "fraction", "unit" and "kind", for the events that are used.
        """
        if not len(counts):
            return self
        near = _near(counts.groupby("bin", as_index=False)["n"].sum(), q, REACH / 2).to_numpy()
        found, size = len(near), np.abs(self.tops(near)).max()
        # Finer bins would not divide zeros, whole numbers, or values that did not part last time.
        settled = not near.any() or 2 < found == self.found
        settled |= _is_whole(counts) and size <= self.steps
        if settled or found >= FEWEST_BINS or self.steps >= MOST_STEPS:
            return self
        factor = min(2 ** int(np.ceil(np.log2(2 * FEWEST_BINS / found))), MOST_STEPS // self.steps)
        low, high = (
            x * factor if x >= 0 else (x + 1) * factor - 1 for x in self._covered(counts, q)
        )
        return Bins(self.steps * factor, (low, high + 1), found)

    def thresholds(self, counts: pd.DataFrame, q: float) -> tuple[IntArray, list[float]]:
        """Return the bins whose upper ends the table keeps, and those ends."""
        if not len(counts):
            return np.array([], dtype=np.intp), []
        low, high = self._covered(counts, q)
        pooled = counts.groupby("bin")["n"].sum()
        held = pooled.loc[low + 1 : high].index.to_numpy()
        if len(np.union1d(held - 1, held)) > MOST_THRESHOLDS:
            # Near zero the bins are countless, and most are nearly empty.
            odds = special.logit(((pooled.cumsum() - pooled / 2) / pooled.sum())[held].to_numpy())
            levels = np.linspace(odds[0], odds[-1], MOST_THRESHOLDS // 2)
            ends = special.logit((pooled.cumsum() / pooled.sum())[held].to_numpy())
            held = held[np.searchsorted(ends, levels)]
        numbers = np.union1d(held - 1, held)
        numbers = numbers[np.abs(self.tops(numbers)) < LARGEST]
        tops = self.tops(numbers)
        if _is_whole(counts):  # Each value is spread evenly over plus or minus a half.
            tops, first = np.unique(np.floor(tops) + 0.5, return_index=True)
            return numbers[first], tops.tolist()
        return numbers, [float(f"{x:.12g}") for x in tops]

    def _covered(self, counts: pd.DataFrame, q: float) -> tuple[int, int]:
        """Return the bins whose tops enclose the quantile's reach, in all and in each part."""
        parts = counts.groupby(["unit", "kind", "bin"], as_index=False, sort=False)["n"].sum()
        near = np.concatenate([_near(parts, q, REACH, by) for by in (None, "unit", "kind")])
        low, high = int(near.min()) - 1, int(near.max())
        if self.ends is None:
            return low, high
        return max(low, self.ends[0]), min(high, self.ends[1] - 1)


def _near(counts: pd.DataFrame, q: float, reach: float, by: str | None = None) -> pd.Index:
    """Return the bins that hold the shares within `reach` of q, in log odds."""
    parts = np.zeros(len(counts), dtype=np.intp) if by is None else counts[by]
    n = counts.groupby([parts, "bin"])["n"].sum()
    upto, total = n.groupby(level=0).cumsum(), n.groupby(level=0).transform("sum")
    low, high = special.expit(special.logit(q) + np.array([-reach, reach]))
    near = (upto >= low * total) & (upto - n <= high * total)
    if by is not None:
        near &= total * min(q, 1 - q) >= FEWEST_BEYOND
    return n.index[near].get_level_values("bin")


def _is_whole(counts: pd.DataFrame) -> bool:
    """Return whether all values are whole. Each zero's size was raised, to take its logarithm."""
    return bool((counts["fraction"] <= 2 * counts["n"] / LARGEST).all())
