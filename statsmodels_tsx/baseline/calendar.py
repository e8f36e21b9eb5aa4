"""The first step: what the same time of day or week usually brings."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from ..arrays import FloatArray
from .layout import Layout, divide, shrinkage


class Calendar:
    """A mix of the means over the *other* periods in each cell, within the unit."""

    def __init__(self, layout: Layout, u: FloatArray) -> None:
        self.layout = layout
        share = divide(1.0, layout.count - 1)
        # The error of an effect is made of the residuals' sums over each flip's reach, so the
        # mix is fitted to such sums. Negative weights would let the means rebuild the row itself.
        unit, period = layout.runs(layout.history)
        own, cell = u[unit, period], unit * share.shape[1] + layout.cell[:, period]
        means = (layout.sum_by_cell(u).take(cell) - own) * share.take(cell)
        # Where a row is alone in its cell, as beside an absent row, the other calendars stand in.
        alone = share.take(cell) == 0
        means += alone * divide(means.sum(0), len(cell) - alone.sum(0))
        means = np.einsum("crh,rh->rc", means, layout.present[unit, period].astype(float))
        self.mix = np.zeros(len(cell))
        if means.any():
            self.mix = optimize.nnls(means, own.sum(1), maxiter=1000)[0]
            self.mix *= shrinkage(
                own.sum(1), means @ self.mix, (self.mix > 0).sum(), layout.horizon
            )
        # The small addition lets a calendar with no weight stand in too.
        weights = (self.mix + 1e-6 * self.mix.sum())[layout.calendar]
        self.weight = share * weights
        self.own = np.ascontiguousarray(layout.spread(self.weight))
        self.stretch = divide(
            self.mix.sum(), np.ascontiguousarray(layout.spread((share > 0) * weights))
        )
        self.df = float(np.count_nonzero(self.mix))

    def remove(self, x: FloatArray) -> FloatArray:
        """Return centred x less its calendar means."""
        rest = x * self.own
        rest -= self.layout.spread(self.layout.sum_by_cell(x) * self.weight)
        rest *= self.stretch
        rest += x
        rest *= self.layout.present
        return rest
