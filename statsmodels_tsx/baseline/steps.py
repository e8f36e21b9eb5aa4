"""The three steps together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import FloatArray
from .calendar import Calendar
from .layout import Layout, clipped_size, divide
from .past import Past
from .units import Units


@dataclass(frozen=True)
class Baseline:
    """The fitted steps, and the level that they expect of each row of the experiment."""

    match: FloatArray
    calendar: Calendar
    units: Units | None
    past: Past | None
    level: FloatArray

    @classmethod
    def fit(
        cls,
        layout: Layout,
        u: FloatArray,
        *,
        units: bool,
        past: bool,
        treated: FloatArray | None = None,
    ) -> Baseline:
        """Fit to u [unit, period], the outcome less the current estimate of the effects.

        Set `units` to False if one unit's flips can move another's outcome, or say anything of
        another's flips (shared or balanced flips). `treated` [unit, period] is the sum of the
        centred lags of the treatment; leave it out where the fit must not see the flips.
        """
        x = layout.centre(u)
        match = _match(layout, x)
        x[:, : layout.history] *= match
        calendar = Calendar(layout, x)
        r = calendar.remove(x)
        now = np.s_[:, layout.history :]
        seen = layout.present[now]
        mean = divide(np.where(seen, u[now], 0.0).sum(1), seen.sum(1))
        level = mean[:, None] + (x[now] - r[now])
        others = None
        if units and len(u) > 1:
            if treated is not None:
                # An effect that grows with the level is still in u. The weights must not learn it.
                lift: FloatArray = np.zeros(u.shape)
                lift[now] = (level - level[seen].mean()) * treated[now]
                lift = calendar.remove(layout.centre(lift))
                r -= lift * np.vdot(lift, r) / (np.vdot(lift, lift) or 1)
            others = Units(layout, r)
            r = others.remove(r)
        return cls(match, calendar, others, Past(layout, r) if past else None, level)

    @property
    def df(self) -> float:
        """The degrees of freedom that the fit took from the experiment."""
        return float(self.calendar.df + (self.past.df if self.past else 0))

    def remove(self, x: FloatArray) -> FloatArray:
        """Map x [..., unit, period] to x less its baseline, [..., lag, unit, experiment's period].

        Without the past, one row serves all lags. Regressors are 0 in the history.
        Absent rows may hold anything, and come back as 0.
        """
        layout = self.calendar.layout
        x = layout.centre(x)
        x[..., : layout.history] *= self.match
        r = self.calendar.remove(x)
        r = self.units.remove(r) if self.units else r
        return self.past.remove(r) if self.past else r[..., None, :, layout.history :]


def _match(layout: Layout, x: FloatArray) -> FloatArray:
    """Return factors that cut off the history's spikes and give it the experiment's spread."""
    h = layout.history
    if not h:
        return np.ones((len(x), h))
    size, before = clipped_size(x[:, :h], layout.present[:, :h])
    _, now = clipped_size(x[:, h:], layout.present[:, h:])
    return divide(size * now, np.abs(x[:, :h]) * before)
