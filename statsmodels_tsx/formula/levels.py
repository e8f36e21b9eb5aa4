"""Levels that cannot stand beside an earlier outcome.

A level is a mean over the rows of its cell. If a later row of that cell has this row's outcome as a
control, the level holds part of this row's own effect, which the fit then lacks (Nickell's bias).
The earlier outcome does no harm alone, and it carries most of what the levels would have told. So
such levels are left out.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..arrays import IntArray, Rows, as_positions
from ..data.timeline import Timeline
from ..records import record
from ..terms.model_data import Cells

MOST_HELD = 0.1  # the share of an effect that any levels may hold


def are_short_runs(codes: IntArray) -> bool:
    """Return whether the cells are runs of rows, so many that a small bias outgrows the error."""
    n, runs = len(codes), np.count_nonzero(codes[1:] != codes[:-1]) + 1
    return bool(4 * (int(codes.max()) + 1) ** 2 > n >= 2 * runs)


@record
class EarlierOutcomes:
    """The lags at which a fit controls for its own outcome."""

    line: Timeline
    lags: list[int]
    reach: int  # the rows that one flip moves

    def clash(self, codes: IntArray, rows: Rows) -> bool:
        """Return whether levels for these cells of the fitted rows would bias the effects."""
        if not (self.lags and codes.any()):
            return False
        size, cell = len(self.line), codes.astype(np.int64) * len(self.line)
        keys, held = np.sort(cell + as_positions(rows)), 0.0
        for lag in self.lags:
            # The rows of each row's cell that share their flips with its earlier outcome.
            first = self.line.back(lag)[rows] - self.reach // 2
            start, end = (
                keys.searchsorted(cell + x.clip(0, size)) for x in (first, first + self.reach)
            )
            held = max(held, float(np.mean((end - start) / np.bincount(codes)[codes])))
        # Among few flips the standard error dwarfs that share of any but a huge effect.
        allowed = max(MOST_HELD, math.sqrt(self.reach / len(codes)))
        return held > (0 if are_short_runs(codes) else allowed)

    def pooled(self, cells: Cells, rows: Rows) -> Cells:
        """Return cells that do not clash: those of city:day by city if that is enough, or one."""
        found, depth = cells, max(map(len, cells.labels))
        while self.clash(found.codes, rows):
            depth -= 1
            found = replace(cells.merged([x[:depth] for x in cells.labels]), clashed=True)
        return found
