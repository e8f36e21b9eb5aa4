"""The baseline of ``adjust=``: a prediction of each row that its flip cannot have moved.

Three steps each take out what they can predict: the calendar, the other units in the same period,
and the unit's own rows before the flip began. Once fitted they are one linear map for each lag.
Arrays are ``[..., unit, period]`` on one regular grid of periods, with any history first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..arrays import FloatArray
from .layout import CLIP, SAMPLE, Layout, clipped_size, divide, shrinkage


class CalendarMeans:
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


# The experiment is cut into this many stretches, each with its own weights for the other units.
FOLDS = 5
# Units share at most one factor for this many periods.
PERIODS_PER_FACTOR = 12
# Ridge penalties to choose from, in multiples of units / periods.
PENALTIES = (0.25, 1.0, 4.0, 16.0, 64.0)
# Added to each unit's variance, as a share of the mean one. Without it a tiny unit can get a huge
# weight, which multiplies any error in the effect that was taken out of that unit.
FLOOR = 0.05


class Units:
    """A ridge regression of each unit on the others in the same period.

    With Z the scaled residuals and P = (Z Z' + penalty I)^-1, the residuals of all these
    regressions at once are P z / diag(P). With Z Z' = V diag(values) V', P is proportional to
    I - V diag(values / (values + penalty)) V', of which the leading columns of V are kept.

    Many units can rebuild any series. So the weights for a stretch of periods come from the other
    stretches, and the factors are few: centring ties each stretch to the rest.
    """

    def __init__(self, layout: Layout, r: FloatArray) -> None:
        units, periods = r.shape
        self.present = layout.present
        squares = np.einsum("nt,nt->n", r, r)[:, None]
        self.size = np.sqrt(squares + FLOOR * squares.mean() + np.finfo(float).tiny)
        z = r / self.size
        edges = np.unique([0, *np.linspace(layout.history, periods, FOLDS + 1).astype(int)])
        penalties = np.array(PENALTIES)[:, None] * units / periods
        top = slice(-max(periods // PERIODS_PER_FACTOR, 1), None)
        gram = z @ z.T if units <= periods else None
        errors, fits = np.zeros(len(penalties) + 1), []
        for held in map(slice, edges, edges[1:]):
            if gram is None:
                train = np.delete(z, held, 1)
                values, vectors = np.linalg.eigh(train.T @ train)
                vectors = divide(train @ vectors[:, top], np.sqrt(values[top].clip(0)))
            else:
                values, vectors = np.linalg.eigh(gram - z[:, held] @ z[:, held].T)
                vectors = vectors[:, top]
            shrink = values[top] / (values[top] + penalties)
            diagonal = 1 - shrink @ (vectors * vectors).T
            fits.append((held, vectors, shrink, diagonal))
            if held.start >= layout.history:
                some = np.s_[:, held.start : held.stop : 1 + r.size // SAMPLE]
                test, weight = z[some], self.size * self.present[some]
                left = test - vectors @ (shrink[..., None] * (vectors.T @ test))
                errors[:-1] += ((left / diagonal[..., None] * weight) ** 2).sum((1, 2))
                errors[-1] += ((test * weight) ** 2).sum()
        # The last candidate is to leave the other units out.
        best = int(errors.argmin())
        self.folds = [
            (held, vectors * self.size, shrink[best, :, None] * (vectors / self.size).T, d[best])
            for held, vectors, shrink, d in (fits if errors[best] < errors[-1] else [])
        ]

    def remove(self, r: FloatArray) -> FloatArray:
        """Return r less what the other units predict."""
        if not self.folds:
            return r
        rest = np.empty_like(r)
        for held, loadings, scores, diagonal in self.folds:
            part = r[..., held]
            np.divide(part - loadings @ (scores @ part), diagonal[:, None], out=rest[..., held])
        rest *= self.present
        return rest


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


@dataclass(frozen=True)
class Baseline:
    """The fitted steps, and the level that they expect of each row of the experiment."""

    match: FloatArray
    calendar: CalendarMeans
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
        calendar = CalendarMeans(layout, x)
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
