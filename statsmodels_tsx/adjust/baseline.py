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


def _mix(means: FloatArray, runs: FloatArray) -> tuple[FloatArray, float]:
    """Fit the runs' sums on the columns of means. Return the weights, and how many were fitted.

    Calendars can have equal sums, as over whole weeks, and a centred unit's whole sum is 0. A small
    ridge settles what rounding would otherwise choose.
    """
    count, target, ridge = means.shape[1], runs.sum(1), 1e-4 * np.linalg.norm(runs)
    if not (ridge and means.any()):
        return np.zeros(count), 0.0
    stacked = np.vstack([means, ridge * np.eye(count)])
    mix = optimize.nnls(stacked, np.append(target, np.zeros(count)), maxiter=1000)[0]
    mix[mix < 1e-6] = 0
    used = means[:, mix > 0]
    fitted = float((np.linalg.eigvalsh(used.T @ used) > ridge**2).sum())
    mix *= shrinkage(target, means @ mix, fitted, runs.shape[1])
    return mix, fitted * mix.any()


class CalendarMeans:
    """A mix of the means over the *other* periods in each cell, within the unit."""

    def __init__(self, layout: Layout, u: FloatArray) -> None:
        self.layout = layout
        share = divide(1.0, layout.count - layout.holds_own)
        # The error of an effect is made of the residuals' sums over each flip's reach, so the
        # mix is fitted to such sums. Negative weights would let the means rebuild the row itself.
        runs, sampled = layout.runs(layout.history), np.zeros(u.shape, dtype=bool)
        sampled[runs] = True
        rows = np.flatnonzero(sampled)
        unit, period = np.divmod(rows, u.shape[1])
        cell = unit * share.shape[1] + layout.cell[:, period]
        own = u.take(rows) * layout.holds_own[layout.cell[:, period]]
        means = (layout.sum_by_cell(u).take(cell) - own) * share.take(cell)
        # Where a row is alone in its cell, as beside an absent row, the other calendars stand in.
        alone = share.take(cell) == 0
        means += alone * divide(means.sum(0), len(cell) - alone.sum(0))
        totals = np.zeros((len(cell), len(rows) + 1))
        np.cumsum(means * layout.present.take(rows), 1, out=totals[:, 1:])
        first = np.searchsorted(rows, runs[0][:, 0] * u.shape[1] + runs[1][:, 0])
        self.mix, self.df = _mix((totals[:, first + layout.horizon] - totals[:, first]).T, u[runs])
        # The small addition lets a calendar with no weight stand in too.
        weights = (self.mix + 1e-6 * self.mix.sum())[layout.calendar]
        self.weight = share * weights
        self.own = np.ascontiguousarray(layout.spread(self.weight * layout.holds_own))
        self.stretch = divide(
            self.mix.sum(), np.ascontiguousarray(layout.spread((share > 0) * weights))
        )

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
# Ridge penalties to choose from, in multiples of units / periods.
PENALTIES = (0.25, 1.0, 4.0, 16.0, 64.0)
# Added to each unit's variance, as a share of the mean one. Without it a tiny unit can get a huge
# weight, which multiplies any error in the effect that was taken out of that unit.
FLOOR = 0.3
# The weights also carry the other units' treatments into a unit's own. By chance that moves the
# equations' slope, whose standard deviation may be at most this share of it.
MOST_SWAY = 0.25


class Units:
    """A ridge regression of each unit on the others in the same period.

    With Z the scaled residuals and P = (Z Z' + penalty I)^-1, the residuals of all these
    regressions at once are P z / diag(P). Only the leading eigenvectors V of Z Z' are kept, and the
    other eigenvalues are replaced by their mean, `rest`. P is then proportional to
    I - V diag((values - rest) / (values + penalty)) V'.

    Many units can rebuild any series. So the weights for a stretch of periods come from the other
    stretches (for short units, the earlier ones), and the factors are few: stretches share flips,
    and centring ties each to the rest.
    """

    def __init__(self, layout: Layout, r: FloatArray, factors: int) -> None:
        units, periods = r.shape
        self.present = layout.present
        squares = np.einsum("nt,nt->n", r, r)[:, None]
        self.size = np.sqrt(squares + FLOOR * squares.mean() + np.finfo(float).tiny)
        z = r / self.size
        edges = np.unique([0, *np.linspace(layout.history, periods, FOLDS + 1).astype(int)])
        penalties = np.array(PENALTIES)[:, None] * units / periods
        top = slice(-factors, None)
        gram = z @ z.T if units <= periods else None
        errors, sway, fits = np.zeros(len(penalties) + 1), np.zeros(len(penalties)), []
        for held in map(slice, edges, edges[1:]):
            end = layout.ends[held].min() if held.start >= layout.history else periods
            unused = held if end == periods else slice(min(end, held.start), periods)
            if gram is None:
                train = np.delete(z, unused, 1)
                values, vectors = np.linalg.eigh(train.T @ train)
                vectors = divide(train @ vectors[:, top], np.sqrt(values[top].clip(0)))
            else:
                values, vectors = np.linalg.eigh(gram - z[:, unused] @ z[:, unused].T)
                vectors = vectors[:, top]
            rest = values[:-factors].sum() / max(units - factors, 1)
            shrink = (values[top] - rest) / (values[top] + penalties)
            diagonal = 1 - shrink @ (vectors * vectors).T
            fits.append((held, vectors, shrink, diagonal))
            if held.start >= layout.history:
                some = np.s_[:, held.start : held.stop : 1 + r.size // SAMPLE]
                test, weight = z[some], self.size * self.present[some]
                left = test - vectors @ (shrink[..., None] * (vectors.T @ test))
                errors[:-1] += ((left / diagonal[..., None] * weight) ** 2).sum((1, 2))
                errors[-1] += ((test * weight) ** 2).sum()
                sway += self._squared_weights(vectors, shrink, diagonal) * (held.stop - held.start)
        # The slope is a mean over the units and over the independent stretches of each.
        sway *= layout.horizon / (units * (periods - layout.history)) ** 2
        errors[:-1][sway > MOST_SWAY**2] = np.inf
        # The last candidate is to leave the other units out.
        best = int(errors.argmin())
        self.folds = [
            (held, vectors * self.size, shrink[best, :, None] * (vectors / self.size).T, d[best])
            for held, vectors, shrink, d in (fits if errors[best] < errors[-1] else [])
        ]
        self.df = float(np.mean([x[2][best].sum() for x in fits])) if self.folds else 0.0

    def _squared_weights(
        self, vectors: FloatArray, shrink: FloatArray, diagonal: FloatArray
    ) -> FloatArray:
        """Return for each penalty the sum of all units' squared weights on the others."""
        loadings, scores = vectors * self.size * shrink[:, None], vectors / self.size
        squares = (loadings @ (scores.T @ scores) * loadings).sum(-1) - (1 - diagonal) ** 2
        return np.asarray((squares / diagonal**2).sum(-1))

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
        if layout.season is not None:
            # One curve serves all units, and no period is in its own point of it: a scale that
            # follows the row's own residual would follow its flip.
            seen, usually = (
                np.bincount(layout.season, a)[layout.season] - a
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
        totals, origins = self._totals(r * self.weight), layout.origins
        # With the origins last, each step runs along whole rows.
        sums = totals.take(np.maximum(origins - self.spans[:, None], 0), -1)
        sums -= totals.take(origins, -1)[..., None, :]
        forecasts = self.slopes.T @ sums
        rest: FloatArray = forecasts.reshape(*r.shape[:-2], -1).take(layout.pick, -1)
        rest *= self.scale[:, now]
        rest += r[..., None, :, now]
        return rest


@dataclass(frozen=True)
class Baseline:
    """The fitted steps, and the centred level that they expect of each row of the experiment."""

    match: FloatArray
    calendar: CalendarMeans
    units: Units | None
    past: Past | None
    level: FloatArray
    evenness: float  # 1 if all units are equally noisy, and 1 / N if one of N holds all the noise

    @classmethod
    def fit(
        cls,
        layout: Layout,
        u: FloatArray,
        *,
        factors: int,
        past: bool,
        treated: FloatArray | None = None,
    ) -> Baseline:
        """Fit to u [unit, period], the outcome less the current estimate of the effects.

        With no `factors`, the other units are left out. `treated` [unit, period] is the sum of the
        centred lags of the treatment; leave it out where the fit must not see the flips.
        """
        x = layout.centre(u)
        match = _match(layout, x)
        x[:, : layout.history] *= match
        calendar = CalendarMeans(layout, x)
        r = calendar.remove(x)
        now = np.s_[:, layout.history :]
        seen = layout.present[now]
        level = u[now] - r[now]
        level -= level[seen].mean()
        level *= np.ptp(level[seen]) > 1e-12 * np.abs(u).max()  # Rounding error is no pattern.
        others = None
        if factors:
            if treated is not None:
                # An effect that grows with the level is still in u. The weights must not learn it.
                lift: FloatArray = np.zeros(u.shape)
                lift[now] = level * treated[now]
                lift = calendar.remove(layout.centre(lift))
                r -= lift * np.vdot(lift, r) / (np.vdot(lift, lift) or 1)
            others = Units(layout, r, factors)
            r = others.remove(r)
        noise = np.linalg.norm(r[now], axis=1)
        evenness = noise.mean() ** 2 / np.mean(noise**2) if noise.any() else 1.0
        forecast = Past(layout, r) if past else None
        forecast = forecast if forecast and forecast.df else None  # The lags then share one pass.
        return cls(match, calendar, others, forecast, level, evenness)

    @property
    def df(self) -> float:
        """The degrees of freedom that the fit took from the experiment."""
        return float(sum(step.df for step in (self.calendar, self.units, self.past) if step))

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
    if layout.short:  # A factor of a unit's own would follow its flips.
        before, now = (np.abs(x[:, p]).sum() / layout.present[:, p].sum() for p in layout.parts)
        return np.full((len(x), h), divide(now, before))
    size, before = clipped_size(x[:, :h], layout.present[:, :h])
    _, now = clipped_size(x[:, h:], layout.present[:, h:])
    return divide(size * now, np.abs(x[:, :h]) * before)
