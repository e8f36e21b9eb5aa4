"""The grid that the steps share, and their common arithmetic."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import BoolArray, FloatArray, IntArray

# Coefficients that all rows share are fitted on at most about this many rows.
SAMPLE = 200_000
# A residual counts as at most this many times its scale, so that a spike does not echo.
CLIP = 8.0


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
    """

    def __init__(
        self, present: BoolArray, history: int, start: IntArray, cells: Sequence[IntArray] = ()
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
        self.pick = (unit * len(self.origins) + (begins.cumsum() - 1)[start]) * self.horizon + ahead

        # The experiment's own means stand beside the pooled ones, in case the history is unlike it.
        labels = [c for c in cells if c.min() < c.max()]
        if history:
            labels += [2 * c + (period >= history) for c in labels]
        codes = {c.tobytes(): c for c in (pd.factorize(c)[0] for c in labels)}.values()
        sizes = [c.max() + 1 for c in codes]
        self.calendar = np.repeat(np.arange(len(sizes)), sizes)
        self.cell = np.array(
            [c + first for c, first in zip(codes, np.cumsum([0, *sizes]), strict=False)], dtype=int
        ).reshape(-1, periods)
        self._members = sparse.csr_matrix(
            (np.ones(self.cell.size), self.cell.T.ravel(), np.arange(periods + 1) * len(sizes)),
            shape=(periods, sum(sizes)),
        )
        self._cells = self._members.T
        self.count = self.sum_by_cell(present.astype(float))

    def sum_by_cell(self, x: FloatArray) -> FloatArray:
        """Sum over the periods in each cell of each calendar: [..., unit, cell]."""
        sums: FloatArray = self._cells @ x.reshape(-1, x.shape[-1]).T
        return sums.T.reshape(*x.shape[:-1], len(self.calendar))

    def spread(self, x: FloatArray) -> FloatArray:
        """Give each period the sum of the values of its cells: [..., unit, period]."""
        rows: FloatArray = self._members @ x.reshape(np.prod(x.shape[:-1]), -1).T
        return rows.T.reshape(*x.shape[:-1], -1)

    def centre(self, x: FloatArray) -> FloatArray:
        """Centre each unit, in the history and the experiment apart. Absent rows become 0."""
        x = np.where(self.present, x, 0.0)
        for part in self.parts:
            seen = self.present[:, part]
            x[..., part] -= divide(x[..., part].sum(-1), seen.sum(-1))[..., None]
        x *= self.present
        return x

    def runs(self, first: int) -> tuple[IntArray, IntArray]:
        """Index runs of rows as long as one flip's reach, from period `first` on: [run, row]."""
        units, periods = self.present.shape
        each = max(periods - first - self.horizon + 1, 0)
        count = min(units * each, SAMPLE // self.horizon)
        unit, period = np.divmod(np.arange(count) * (units * each) // max(count, 1), max(each, 1))
        return unit[:, None], first + period[:, None] + np.arange(self.horizon)
