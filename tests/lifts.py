"""Experiments whose effect is a percentage of a seasonal outcome, in units of unequal size.

The outcome without treatment is simulated or real, and stays fixed while treatment is redrawn.
``python tests/lifts.py TABLE`` prints one of the manual's tables: lifts, histories or markov.
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from batched import fit_many, judge
from studies import noise
from support import past, quiet, real_data

import statsmodels_tsx as tsx

# Demand by hour of the day: a morning and an evening rush, 25 times that of the night.
DAY = np.array(
    [3, 2, 1, 1, 1, 2, 5, 12, 20, 15, 10, 11, 13, 13, 12, 13, 17, 25, 23, 16, 12, 9, 7, 4]
)
SCALES = {
    "difference": {},
    "percentage": {"relative": True},
    "per order": {"per": "N"},
    "percentage per order": {"relative": True, "per": "N"},
}


def demand(hours, units=1):
    """Return the daily curve times persistent noise of 10%, in units up to ten times apart."""
    sizes = np.geomspace(10, 100, units)[:, None]
    return sizes * np.resize(DAY, hours) * np.exp(0.1 * noise(hours, 0.5, (units,)))


@dataclass
class Trial:
    """Treatment at each of lags 0..`carryover` multiplies the outcome, by 1 + `lift` in all.

    The number of orders N follows the outcome, and treatment raises it by half as much.
    """

    base: np.ndarray  # units by periods
    design: object = field(default_factory=lambda: tsx.Bernoulli(0.5))
    window: int = 1
    K: int = 2
    lift: float = 0.1
    carryover: int = 1
    season: int = 24
    absorb: object = "u:h"
    term: object = None  # with arms, "b": it has the lift, and arm "c" has twice as much

    def paths(self, rng, draws):
        units, periods = self.base.shape
        flips = -(-periods // self.window)
        if isinstance(self.design, tsx.Balanced) or getattr(self.design, "_cluster", None):
            z = self.design.draw(flips * draws, units=units, rng=rng)
            z = z.reshape(units, draws, flips).swapaxes(0, 1)
        else:
            z = self.design.draw(flips, units=units * draws, rng=rng).reshape(draws, units, flips)
        z = np.searchsorted([*"abc"], z) if self.term else z
        return np.repeat(z, self.window, axis=-1)[..., :periods]

    def outcomes(self, z):
        lags = range(min(self.carryover, self.K) + 1)
        factor = (1 + self.lift) ** np.mean([past(z, k) for k in lags], axis=0)
        orders = self.base * np.exp(0.1 * np.random.default_rng(7).normal(size=self.base.shape))
        return self.base * factor, orders * np.sqrt(factor)

    def truth(self, relative=False, per=None):
        """Return always on against always off, as a log if `relative`."""
        y, n = self.outcomes(np.multiply.outer([0, 1], np.ones(self.base.shape)))
        off, on = y[..., self.K :].mean(axis=(1, 2)) / (
            n[..., self.K :].mean(axis=(1, 2)) if per else 1
        )
        return np.log(on / off) if relative else on - off

    def fit(self, z):
        (y, n), (u, t) = self.outcomes(z), np.indices(z.shape).reshape(2, -1)
        z = np.array([*"abc"])[z] if self.term else z
        data = {
            "Y": y.ravel(),
            "N": n.ravel(),
            "Z": z.ravel(),
            "u": u,
            "t": t,
            "h": t % self.season,
        }
        design = self.design
        if np.ndim(p := getattr(design, "_p", 0.5)) == 1:  # The fit takes p by row, not by flip.
            design = tsx.Bernoulli(np.asarray(p)[t // self.window])
        options = {"design": design, "window": self.window, "absorb": self.absorb}
        with quiet():
            formula = f"Y ~ lags(Z, {self.K})"
            return tsx.ols(formula, data, time="t", unit="u", **options).fit()

    def totals(self, z, relative=False, per=None):
        """Return each path's total (a log if `relative`), standard error and interval."""
        res = self.fit(z[0])
        terms = res.total_effect(term=self.term).terms
        y, n = (x.reshape(len(z), -1) for x in self.outcomes(z))
        weights = res.w.index.isin(terms)[None] * 1.0
        procedure = res._scale(relative, per).fit.procedure if relative or per else res._procedure
        paths = {"Z": z.reshape(len(z), -1)}
        return fit_many(procedure, paths, y, weights, n if per else None)[..., 0]

    def measure(self, rng, draws, **scale):
        return judge(*self.totals(self.paths(rng, draws), **scale), self.truth(**scale))


def designs(base, **more):
    """Return a trial of each design that fits these units. By default a flip holds for 4 rows."""
    (units, periods), coin = base.shape, tsx.Bernoulli
    window = 4 if periods > 100 else 1
    flips = periods // window
    found = {
        "a flip every row": (coin(0.5), 1),
        "windows": (coin(0.5), 4 if periods > 100 else 2),
        "p = 0.2": (coin(0.2), window),
        "p from 0.1 to 0.6": (coin(np.linspace(0.1, 0.6, flips)), window),
        "blocks of 4": (tsx.Blocked(4, 2), window),
        "blocks of 12": (tsx.Blocked(12, 6), window),
    }
    if units > 1:
        found["balanced units"] = tsx.Balanced(units // 2), window
    return {name: Trial(base, *x, **more) for name, x in found.items()}


def simulated():
    """Return trials of two weeks of hours, unless their names say otherwise."""
    one, six, coin = demand(336), demand(336, 6), tsx.Bernoulli
    return designs(one) | {
        "one block": Trial(one, tsx.Blocked(84, 42), 4),
        "pairs; K = 0": Trial(one, tsx.Blocked(2, 1), 4, K=0),
        "K = 6": Trial(one, window=4, K=6),
        "42 daily flips": Trial(demand(1008), window=24, K=3),
        "three arms": Trial(one, coin({"a": 0.4, "b": 0.3, "c": 0.3}), 4, term="b"),
        "no controls": Trial(one, window=4, absorb=None),
        "a lift of 40%": Trial(one, window=4, lift=0.4),
        "6 units": Trial(six, window=4),
        "6 balanced units": Trial(six, tsx.Balanced(3), 4),
        "6 units in 3 clusters": Trial(six, coin(0.5, cluster={u: u // 2 for u in range(6)}), 4),
    }


HISTORIES = "ad_prices bike_rentals electricity highway_traffic page_views pizza_revenue".split()
HISTORIES += "ride_pickups taxi_rides train_stations tweets".split()


def on_history(name):
    """Return the trials on a real series' last 336 hours, or its last 84 days."""
    df = real_data(f"histories/{name}.csv")
    df = df.set_index(pd.to_datetime(df.pop("time")))
    if df.index[1] - df.index[0] == pd.Timedelta(days=1):
        return designs(df.to_numpy(float)[-84:].T, season=7)
    return designs(
        df.groupby(np.arange(len(df)) // df.index.minute.nunique()).sum().to_numpy(float)[-336:].T
    )


def markov(rng, draws, steps=20_000):
    """Return the truth, and the measures of `draws` runs, of Hu and Wager's simulator.

    It is that of table 1 in arXiv 2209.00197. A row here is the mean of ten of its steps.
    """
    z = np.repeat(rng.integers(0, 2, (steps // 200, draws)), 20, axis=0)
    z = np.hstack([z, np.zeros((len(z), 200), int), np.ones((len(z), 200), int)])
    y, state, market = np.zeros(z.shape), np.full(z.shape[1], 10), 2
    for step in range(steps):
        on = z[step // 10]
        y[step // 10] += state * (1 + on / 2) / 10
        up = rng.random(len(on)) < 0.3 + 0.4 * on
        state = np.clip(state + np.where(up, market, -market), 0, 20)
        market = rng.integers(1, 4) if rng.random() < 0.5 else market
    truth = y[:, -200:].mean() - y[:, -400:-200].mean()
    y, z = (y + rng.normal(0, 3 / np.sqrt(10), y.shape)).T[:draws], z.T[:draws]
    found = {}
    for K in (2, 5, 8):
        with quiet():
            res = tsx.ols(f"Y ~ lags(Z, {K})", {"Y": y[0], "Z": z[0]}, p=0.5, window=20).fit()
        totals = fit_many(res._procedure, {"Z": z}, y, np.ones((1, K + 1)))[..., 0]
        found[K] = judge(*totals, truth), totals[0].std()
    return truth, found


def lifts_table(rng, draws=1500):
    yield "design,scale,bias (its error),coverage,width"
    for name, trial in simulated().items():
        for label, scale in SCALES.items():
            found = trial.measure(rng, draws // 3 if "per" in scale else draws, **scale)
            yield f"{name},{label},{found}"


def histories_table(rng, draws=200):
    """Yield the means over the series for each design and scale; then each series' own."""
    found = pd.DataFrame(
        {"series": series, "design": design, "scale": label, **vars(trial.measure(rng, draws, **x))}
        for series in HISTORIES
        for design, trial in on_history(series).items()
        for label, x in SCALES.items()
    )
    yield "design or series,scale,bias (its error),coverage,median width,least,most"
    two = found[found.scale.isin(["difference", "percentage"])]
    for rows, by in ((found, "design"), (two, "series")):
        for (name, label), x in rows.groupby([by, "scale"], sort=False):
            bias = f"{x.bias.mean():.1%} ({np.linalg.norm(x.bias_error) / len(x):.1%})"
            widths = ",".join(f"{width:.2f}" for width in x.width.quantile([0.5, 0, 1]))
            yield f"{name.replace('_', ' ')},{label},{bias},{x.coverage.mean():.3f},{widths}"


def markov_table(rng, draws=2000):
    truth, found = markov(rng, draws)
    yield "estimator,truth,standard deviation,bias (its error),coverage,width"
    yield "Hu and Wager's (published),25.68,0.202,,0.933,"
    for K, (measures, deviation) in found.items():
        yield f"K = {K},{truth:.2f},{deviation:.3f},{measures}"


if __name__ == "__main__":
    tables = {"lifts": lifts_table, "histories": histories_table, "markov": markov_table}
    for line in tables[sys.argv[1]](np.random.default_rng(2)):
        print(line, flush=True)
