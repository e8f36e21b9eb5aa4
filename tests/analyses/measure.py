"""Measure the error rates that docs/validation.rst quotes.

python tests/analyses/measure.py groups
    TSX_DATA=folder python tests/analyses/measure.py looks
    TSX_DATA=folder python tests/analyses/measure.py adjusted_looks [SERIES ...]
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.looks import mixture_bounds, relearnt, spending_bounds


def panel(rng, z, shock):
    """Return units of unequal size and equal effects, with shocks that last four periods."""
    unit, t = np.indices(z.shape)
    size = np.linspace(1, 3, len(z))[:, None]
    shocks = shock * rng.normal(size=z.shape[1])[t // 4]
    y = size * (10 + shocks + rng.normal(size=z.shape)) + z + 0.5 * np.roll(z, 1, axis=1)
    columns = {"Y": y, "Z": z, "u": unit, "t": t, "all": 0 * t, "slot": t % 3}
    return pd.DataFrame({name: x.ravel() for name, x in columns.items()})


def groups(*, draws=400):
    """Print how often equal totals are said to differ: by the scorecard, and by Cochran's Q."""
    fair, shared = tsx.Bernoulli(0.5), tsx.Bernoulli(0.5, cluster="all")
    cases = {  # the design, units, flips, window, shocks and groups
        "12 units of 30 flips": (fair, 12, 30, 1, 0, "u"),
        "6 units that share flips and shocks": (shared, 6, 84, 1, 2, "u"),
        "1 of 2 units on at a time": (tsx.Balanced(1), 2, 84, 1, 2, "u"),
        "3 times of day that share windows": (fair, 1, 84, 4, 2, "slot"),
    }
    for name, (design, units, flips, window, shock, by) in cases.items():
        rng, pvalues, layout = np.random.default_rng(0), [], pd.DataFrame({"all": [0] * units})
        for _ in range(draws):
            df = panel(rng, np.repeat(design.draw(flips, units=layout, rng=rng), window, 1), shock)
            options = {"design": design, "unit": "u", "time": "t", "window": window, "by": by}
            card = tsx.scorecard("Y ~ lags(Z, 1)", df, **options)
            mean = np.average(card.effect, weights=card.std_err**-2)
            q = np.square((card.effect - mean) / card.std_err).sum()
            pvalues.append([card.heterogeneity_pvalue.iloc[0], stats.chi2.sf(q, len(card) - 1)])
        print(name, np.less(pvalues, 0.05).mean(axis=0), flush=True)


FORMULA = "Y ~ lags(Z, 2)"
HISTORIES = Path(os.environ.get("TSX_DATA", "")) / "histories"


class Replay:
    """The last 28 days of a real series under many paths of treatment, which does nothing.

    It runs each look's estimator and covariance on all the paths at once.
    """

    def __init__(self, name, draws, per_order=False):
        wide = pd.read_csv(HISTORIES / f"{name}.csv", index_col="time", parse_dates=True)
        if wide.index[1] - wide.index[0] < pd.Timedelta("1h"):
            wide = wide.resample("1h").sum()
        self.day = pd.Timedelta("1D") // (wide.index[1] - wide.index[0])
        rng, window, n = np.random.default_rng(0), min(self.day, 4), 28 * self.day
        df = wide.iloc[-2 * n :].melt(var_name="u", value_name="Y", ignore_index=False)
        df = df.reset_index().sort_values(["u", "time"], ignore_index=True)
        self.options = {"p": 0.5, "time": "time", "unit": "u", "window": window}
        self.start, self.scale, units = wide.index[-n], {}, wide.shape[1]
        if per_order:  # The series counts orders, whose fares follow the time of day.
            fare = 20 + 2 * np.sin(df.time.dt.hour * np.pi / 12)
            df = df.assign(N=df.Y, Y=df.Y * fare + 10 * np.sqrt(df.Y) * rng.normal(size=len(df)))
            self.options |= {"adjust": "auto", "history": df[df.time < self.start]}
            self.scale = {"per": "N"}
        self.paths = np.repeat(rng.integers(0, 2, (draws, units, n // window), np.uint8), window, 2)
        self.df = df[df.time >= self.start].assign(Z=self.paths[0].ravel())
        self.days = np.arange(1, 29)
        # The first look needs 20 flips (with adjust, in each unit), and a row that has every lag.
        self.first = int(np.ceil(max(20 * window / (1 if per_order else units), 3) / self.day))

    def procedure(self, day):
        rows = self.df[self.df.time < self.start + pd.Timedelta(days=day)]
        res = tsx.ols(FORMULA, rows, **self.options).fit()
        return res._scale(**self.scale).fit.procedure if self.scale else res._procedure

    def totals(self, procedure, day, paths):
        """Return the total on each of these paths, with the rest of its Pivot."""
        z = self.paths[paths, :, : day * self.day]
        fit = procedure.run({"Z": z.reshape(len(z), -1)})
        x = fit.pivot(fit.total(procedure.data.parameters.curve(None)))
        return np.array([x.value, x.std_err, x.reference.df, x.drift[0], x.variance])

    def batched(self, procedure, day):
        pieces = np.array_split(np.arange(len(self.paths)), len(self.paths) // 25)
        return np.hstack([self.totals(procedure, day, x) for x in pieces])

    def bounds(self, length, planned):
        """Return the normal bound of each day; infinite if it has no look."""
        bounds, days = np.full(28, np.inf), self.days[self.first - 1 : length]
        if planned:
            days = days if len(days) else np.array([length])
            information = relearnt(days) if "adjust" in self.options else days
            bounds[days - 1] = spending_bounds(information, days / length, 0.05)
        else:
            bounds[days - 1] = mixture_bounds(days / 14, 0.05)
        return bounds

    def check(self, totals):
        """Assert that the first path's intervals are those of monitor."""
        table = tsx.monitor(FORMULA, self.df, end="28D", **self.options, **self.scale).table
        upper = np.array(ends(totals, self.bounds(28, True)))[1]
        np.testing.assert_allclose(table.ci_upper.iloc[-8:], upper[-8:], rtol=1e-5)


PLANS = [(14, True), (28, True), (14, False), (28, False)]


def ends(totals, bounds):
    """Return the intervals at these normal bounds; unbounded where there is no look."""
    value, _, df, lean, variance = totals
    t = stats.t.isf(stats.norm.sf(np.minimum(bounds, 20)), df)
    half = t * np.sqrt(variance + (t * lean) ** 2)
    reach = (np.maximum(half + x * t * t * lean, t * np.sqrt(variance) / 2) for x in (1, -1))
    below, above = (np.where(np.isinf(bounds), np.inf, x) for x in reach)
    return value - below, value + above


def excludes(interval, value=0):
    return (interval[0] > value) | (interval[1] < value)


def report(rows, columns):
    table = pd.DataFrame(rows, index=columns).T
    print(pd.concat([table, table.agg(["mean", "max"])]).round(3).to_string())


def looks(draws=1000):
    """Print the false positives of daily looks, the day of a stop, and the last width."""
    rows = {}
    for name in sorted(x.stem for x in HISTORIES.glob("*.csv")):
        replay, found = Replay(name, int(draws)), np.full((5, int(draws), 28), np.nan)
        for day in range(min(replay.first, 14), 29):
            found[..., day - 1] = replay.batched(replay.procedure(day), day)
        replay.check(found[:, 0])
        ordinary = np.array(ends(found, np.full(28, stats.norm.isf(0.025))))
        limits = [np.array(ends(found, replay.bounds(*x))) for x in PLANS]
        row = [excludes(x).any(axis=1).mean() for x in limits]
        row += [excludes(ordinary)[:, :n].any(axis=1).mean() for n in (14, 28)]
        for n, limit in zip((14, 28), limits, strict=False):
            # A constant effect shifts each interval and leaves its width as it is.
            shifts = np.linspace(2, 5, 301)[:, None] * np.nanstd(found[0, :, n - 1])
            power = excludes(ordinary[..., n - 1], -shifts).mean(axis=1)
            stops = excludes(limit, -2 * shifts[np.argmax(power >= 0.8)])[:, :n]
            row += [np.where(stops.any(axis=1), stops.argmax(axis=1) + 1, n).mean()]
            row += [np.nanmean(np.ptp(limit[..., n - 1], 0) / np.ptp(ordinary[..., n - 1], 0))]
        rows[name] = row
    report(rows, "end14 end28 open14 open28 naive14 naive28 stop14 width14 stop28 width28".split())


def adjusted_looks(*names, draws=1500):
    """Print the false positives for a fare per order, with ``adjust`` and a history."""
    rows = {}
    tuned_on = ["bike_rentals", "highway_traffic", "ride_pickups", "taxi_rides"]
    for name in names or [*tuned_on, "ad_prices", "electricity", "pizza_revenue"]:
        replay, crossed = Replay(name, draws, True), np.zeros((4, draws), bool)
        bounds, first = np.array([replay.bounds(*x) for x in PLANS]), np.full((5, 28), np.nan)
        for day in range(replay.first, 29):
            procedure = replay.procedure(day)
            # A fit that learns its baseline takes one path at a time.
            totals = np.hstack([replay.totals(procedure, day, [i]) for i in range(draws)])
            first[:, day - 1] = totals[:, 0]
            crossed |= excludes(ends(totals, bounds[:, day - 1, None]))
        replay.check(first)
        rows[name] = crossed.mean(axis=1)
    report(rows, "end14 end28 open14 open28".split())


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    globals()[sys.argv[1]](*sys.argv[2:])
