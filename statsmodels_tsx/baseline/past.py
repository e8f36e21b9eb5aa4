"""The third step: what the rows before a flip foretell."""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray
from .layout import CLIP, Layout, clipped_size, divide, shrinkage

# The share of a residual's scale that follows the calendar.
SEASONAL = 0.8


class Past:
    """A forecast from the sums of the last few rows before a flip, fitted for each horizon."""

    def __init__(self, layout: Layout, r: FloatArray) -> None:
        self.layout = layout
        horizon, present = layout.horizon, layout.present
        spans = np.unique([1, 2, horizon, 4 * horizon])
        # In a short centred series, a long past would give away the future.
        self.spans = spans[spans <= r.shape[1] / 8]

        # A surprise at night foretells a larger one at the peak, so each row has a scale.
        size, usual = clipped_size(r, present)
        self.scale = usual * present
        if len(layout.cell):
            # One curve serves all units, and no period is in its own point of it: a scale that
            # follows the row's own residual would follow its flip.
            seen, usually = (
                np.bincount(layout.cell[0], a)[layout.cell[0]] - a
                for a in (size.sum(0), self.scale.sum(0))
            )
            self.scale *= 1 + SEASONAL * divide(seen - usually, usually)
        self.weight = divide(present, np.maximum(self.scale, np.abs(r) / CLIP))

        # For each horizon, least squares of the clipped residual on its scale times the sums.
        unit, period = layout.runs(0)
        z, first = r * self.weight, period[:, :1]
        totals = self._totals(z)
        sums = totals[unit, first] - totals[unit, np.maximum(first - self.spans, 0)]
        scale = self.scale[unit, period]
        y, count = z[unit, period] * scale, len(self.spans)
        products = (sums[:, :, None] * sums[:, None]).reshape(len(sums), count**2)
        gram = ((scale * scale).T @ products).reshape(horizon, count, count)
        gram += (1e-10 * gram.max(initial=0) or 1) * np.eye(count)
        slopes = np.linalg.solve(gram, ((scale * y).T @ sums)[..., None])[..., 0]

        # The experiment alone decides how far to trust the forecast, since the history may differ.
        now = first[:, 0] >= layout.history
        share = present[:, layout.history :].sum() / present.sum()
        forecast = ((scale @ slopes) * sums).sum(1)
        trusted = shrinkage(y.sum(1)[now], forecast[now], count * share, horizon)
        self.slopes = trusted * slopes.T
        self.df = trusted * count * share

    @staticmethod
    def _totals(z: FloatArray) -> FloatArray:
        """Return the sum of all periods before each one."""
        totals = np.zeros(z.shape)
        np.cumsum(z[..., :-1], -1, out=totals[..., 1:])
        return totals

    def remove(self, r: FloatArray) -> FloatArray:
        """Return the experiment's rows of r less each lag's forecast: [..., lag, unit, period]."""
        layout, now = self.layout, slice(self.layout.history, None)
        totals, origins = self._totals(r * self.weight), layout.origins[:, None]
        sums = totals.take(np.maximum(origins - self.spans, 0), -1) - totals.take(origins, -1)
        forecasts = sums.reshape(np.prod(sums.shape[:-1]), -1) @ self.slopes
        rest: FloatArray = forecasts.reshape(*r.shape[:-2], -1).take(layout.pick, -1)
        rest *= self.scale[:, now]
        rest += r[..., None, :, now]
        return rest
