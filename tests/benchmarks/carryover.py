"""The figures in docs/validation.rst.

    python tests/benchmarks/carryover.py TABLE DRAWS

TABLE is power, alarms, coverage, markov, interference or cost. Histories come from TSX_DATA.
"""

import functools
import os
import sys
import timeit
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import statsmodels_tsx as tsx

HOURLY = (
    "ad_prices bike_rentals electricity highway_traffic pizza_revenue ride_pickups taxi_rides "
    "tweets"
).split()
# What the total misses at lags K + 1, K + 2, ..., in its own standard errors.
SHAPES = {
    "none": np.zeros(1),
    "soon": np.full(3, 4 / 3),
    "fading": 8 * 0.16 * 0.84 ** np.arange(40),
    "slow": np.full(20, 8 / 20),
}
LATE = "effect after the last lag"


def fit(y, z, K, **options):
    """Return the fit of hourly arrays [unit, hour], and its warnings."""
    unit, hour = np.indices(y.shape).reshape(2, -1)
    time = pd.Timestamp("2026-03-02") + pd.to_timedelta(hour, "h")
    df = pd.DataFrame({"Y": y.ravel(), "Z": z.ravel(), "u": unit, "h": hour % 24, "time": time})
    options = options if "design" in options else {"p": 0.5, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = tsx.ols(f"Y ~ lags(Z, {K})", df, time="time", unit="u", **options).fit()
    return res, [str(x.message) for x in caught]


def flips(rng, shape, window=1, design=None):
    units, hours = shape
    return (
        (design or tsx.Bernoulli(0.5)).draw(hours // window, units=units, rng=rng).repeat(window, 1)
    )


def hours(name, n=336):
    """Return the last hours of a real series, as [unit, hour]."""
    wide = pd.read_csv(Path(os.environ["TSX_DATA"]) / "histories" / f"{name}.csv")
    wide = wide.set_index(pd.to_datetime(wide.pop("time"))).resample("1h").sum()
    return wide.iloc[-n:].to_numpy(float).T


def found_on_real_series(rng, name, shapes, draws):
    """Return for each shape the share of adjusted fits, at K = 2, that find the later effect."""
    base, options = hours(name), {"window": 4, "adjust": "auto"}
    totals = (fit(base, flips(rng, base.shape, 4), 2, **options)[0] for _ in range(10))
    error, found = np.median([x.total_effect().std_err for x in totals]), {}
    for shape in shapes:
        effects = np.r_[4, 2, 2, -SHAPES[shape]] * error
        paths = (flips(rng, base.shape, 4) for _ in range(draws))
        fits = (fit(base + signal.lfilter(effects, 1, z), z, 2, **options)[0] for z in paths)
        found[shape] = np.mean([not x.check_design().passed[LATE] for x in fits])
    return found


def market(rng, sizes=(1,), n=336, noise=0.05):
    """Return a daily curve times persistent noise, for units of these sizes."""
    curve = 100 + 50 * np.sin(np.arange(n) * np.pi / 12) + 20 * np.cos(np.arange(n) * np.pi / 2)
    shocks = rng.normal(0, noise, (len(sizes), n)) + rng.normal(0, noise, n)
    return np.outer(sizes, curve) * np.exp(signal.lfilter([0.7], [1, -0.7], shocks))


UNEQUAL = (1, 2, 5, 10, 30)
# Each is a lift of 30%, spread over lags 0 to K: the market, K, and the options of the fit.
SOUND = {
    "plain": ({}, 2, {}),
    "absorbed hours": ({}, 0, {"absorb": "h"}),
    "four-hour windows": ({}, 2, {"window": 4, "adjust": "auto"}),
    "daily windows": ({"sizes": UNEQUAL}, 1, {"window": 24, "absorb": "u:h"}),
    "pairs of half days": (
        {"sizes": UNEQUAL},
        1,
        {"window": 12, "design": tsx.Blocked(2, 1), "absorb": "u:h"},
    ),
    "blocks": ({}, 1, {"design": tsx.Blocked(6, 3), "adjust": "auto"}),
    "unequal units": ({"sizes": UNEQUAL}, 2, {"window": 2, "absorb": "u:h"}),
    "unequal units, adjusted": ({"sizes": UNEQUAL}, 2, {"window": 2, "adjust": "auto"}),
    "balanced units": ({"sizes": (1, 2, 3, 4)}, 1, {"window": 2, "design": tsx.Balanced(2)}),
    "rare events": ({"sizes": (0.0005,)}, 1, {"window": 2}),
    "rare events, adjusted": ({"sizes": (0.0001, 0.0005, 0.001)}, 1, {"adjust": "auto"}),
    "30 flips": ({"n": 30}, 1, {}),
    "30 windows": ({"n": 120}, 2, {"window": 4, "adjust": "auto"}),
}


def sound(rng, name):
    """Return the fit of an experiment whose carryover ends by lag K, and its warnings."""
    shape, K, options = SOUND[name]
    base = market(rng, **shape)
    z = flips(rng, base.shape, options.get("window", 1), options.get("design"))
    y = base * (1 + signal.lfilter(np.full(K + 1, 0.3 / (K + 1)), 1, z))
    return fit(rng.poisson(y) if "rare" in name else y, z, K, **options)


def horizons_cover(rng, relative, lags=None, **options):
    """Return whether each total and each difference covers, under a lift that is paid back."""
    base, lifts = market(rng, (1, 3)), np.array([0.1, 0.05, -0.03, -0.03, -0.02, -0.02])
    z = flips(rng, base.shape, options.get("window", 1))
    if options.get("window"):  # A shorter fit has no simple truth if effects outlast it.
        lifts = lifts[:2]
    lift = signal.lfilter(lifts, 1, z)
    y = base * (np.exp(lift) if relative else 1 + lift)
    table = fit(y, z, 1, **options)[0].by_horizon(lags, relative=relative).table
    truth = np.array([lifts[: K + 1].sum() for K in table.index])
    truth = np.expm1(truth) if relative else truth * base[:, table.index[-1] :].mean()
    added = truth - truth[0]
    totals = (table.ci_lower <= truth) & (truth <= table.ci_upper)
    differences = (table.added_lower <= added) & (added <= table.added_upper)
    return pd.concat({"total": totals, "added": differences.iloc[1:]})


def cannibals(rng, city, taken=0.05, zones=4, **options):
    """Return the warnings where a zone gains 5%, and its neighbours lose `taken` between them."""
    z = flips(rng, (zones, city.shape[-1]), 2)
    others = (z.sum(axis=0) - z) / (zones - 1)
    y = rng.poisson(city / zones * (1 + 0.05 * z - taken * others))
    return fit(y, z, 0, window=2, **options)[1]


def markov_chains(rng, draws, steps=20_000):
    """Return outcomes and treatments of Hu and Wager's simulator, as means of ten steps.

    It is that of table 1 in arXiv 2209.00197, whose true total is 25.68.
    """
    z = rng.integers(0, 2, (steps // 200, draws)).repeat(20, axis=0)
    y, state, move = rng.normal(0, 3 / np.sqrt(10), z.shape), np.full(draws, 10), 2
    for row in np.arange(steps) // 10:
        y[row] += state * (1 + z[row] / 2) / 10
        state = (state + np.where(rng.random(draws) < 0.3 + 0.4 * z[row], move, -move)).clip(0, 20)
        move = rng.integers(1, 4) if rng.random() < 0.5 else move
    return zip(y.T[:, None], z.T[:, None], strict=True)


def markov(rng, draws):
    rows = []
    for y, z in markov_chains(rng, draws):
        res, told = fit(y, z, 0, window=20)
        last = res.by_horizon().table.iloc[-1]
        rows.append(("beyond lag 0" in "".join(told), last.ci_lower < 25.68 < last.ci_upper))
    return pd.DataFrame(rows, columns=["warns", "the last rung covers"]).mean()


def cost(rng, draws):
    """Return the time of by_horizon() over that of a fit and its total for each of its K's."""
    base, found = market(rng, (1, 2, 3), 672), {}
    z = flips(rng, base.shape, 2)
    for adjust in (None, "auto"):
        refit = functools.partial(fit, base + z, z, window=2, adjust=adjust)
        res = refit(1)[0]
        ladder = res.by_horizon().table.index
        calls = res.by_horizon, lambda f=refit, x=ladder: [f(K)[0].total_effect() for K in x]
        own, refits = (min(timeit.repeat(x, number=1, repeat=draws)) for x in calls)
        found[f"adjust={adjust}"] = own / refits
    return pd.Series(found)


def power(rng, draws):
    table = pd.DataFrame({x: found_on_real_series(rng, x, SHAPES, draws) for x in HOURLY}).T
    return pd.concat([table, table.mean().to_frame("mean").T])


def alarms(rng, draws):
    rows = {}
    for name in SOUND:
        fits = (sound(rng, name) for _ in range(draws))
        found = [
            (bool(told), *~res.check_design().passed.filter(like="effect")) for res, told in fits
        ]
        rows[name] = pd.DataFrame(found).mean()
    return pd.DataFrame(rows).T.set_axis(["any warning", "early", "late", "others"], axis=1)


def coverage(rng, draws):
    settings = {
        "absorbed": {"relative": False, "absorb": "u:h"},
        "relative": {"relative": True, "absorb": "u:h"},
        "windows": {"relative": False, "window": 4, "absorb": "u:h"},
        "windows, adjusted": {"relative": False, "window": 4, "adjust": "auto"},
    }
    found = {k: [horizons_cover(rng, **x) for _ in range(draws)] for k, x in settings.items()}
    return pd.concat({name: pd.DataFrame(x).mean() for name, x in found.items()}, axis=1)


def interference(rng, draws):
    city = hours("taxi_rides", 672).sum(axis=0)
    runs = {
        taken: [cannibals(rng, city, taken, adjust="auto") for _ in range(draws)]
        for taken in (0.05, 0)
    }
    return pd.Series({k: np.mean(["rollout" in "".join(x) for x in v]) for k, v in runs.items()})


if __name__ == "__main__":
    table = {x.__name__: x for x in (power, alarms, coverage, markov, interference, cost)}[
        sys.argv[1]
    ]
    print(table(np.random.default_rng(1), int(sys.argv[2])).round(3).to_string())
