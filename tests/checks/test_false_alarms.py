"""Correct experiments stay quiet. Run this file with a number of draws to print the rates."""

import functools
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_rate, past, quiet, real_data

import statsmodels_tsx as tsx

HISTORIES = (
    "ad_prices bike_rentals electricity highway_traffic page_views pizza_revenue ride_pickups "
    "taxi_rides train_stations tweets"
).split()


@functools.cache
def history(name):
    """Return the last 336 hours, or 84 days, in long form."""
    wide = real_data(f"histories/{name}.csv")
    wide = wide.set_index(pd.to_datetime(wide.pop("time")))
    daily = wide.index[1] - wide.index[0] >= pd.Timedelta("1D")
    wide = wide.iloc[-84:] if daily else wide.resample("1h").sum().iloc[-336:]
    df = wide.reset_index().melt("time", var_name="u", value_name="base")
    season = df.time.dt.day_of_week if daily else df.time.dt.hour
    return df.assign(cell=df.u + season.astype(str)), wide.shape[::-1]


def correct_experiments(name, rng, draws):
    """Return the warnings of fits with a lift of up to 40% whose carryover ends by the last lag."""
    (df, (units, n)), found = history(name), []
    for _ in range(draws):
        K, window = rng.integers(5), int(rng.choice([1, 1, 2, 4, 6]))
        z = rng.integers(0, 2, (units, n // window)).repeat(window, axis=1)
        shape = rng.dirichlet(np.ones(K + 1)) * rng.choice([0.03, 0.1, 0.4])
        lift = sum(share * past(z, k) for k, share in enumerate(shape))
        df["Z"], df["Y"] = z.ravel(), df.base * (1 + lift.ravel())
        options = {"window": window, "absorb": rng.choice([None, "cell"])}
        formula = f"Y ~ lags(Z, {K})" + f" + lag(Y, {K + window})" * (rng.random() < 0.25)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tsx.ols(formula, df, p=0.5, time="time", unit="u", **options).fit()
        found.append([str(x.message) for x in caught])
    return found


def test_correct_experiments_on_real_series_draw_no_warning(rng):
    found = [x for name in HISTORIES for x in correct_experiments(name, rng, 40)]
    assert sum(map(bool, found)) <= 0.015 * len(found), [x for x in found if x]


def drawn(design, window=1, **options):
    def draw(rng, base):
        z = design.draw(base.shape[1] // window, units=len(base), rng=rng)
        return z.repeat(window, axis=1), {"design": design, "window": window, **options}

    return draw


def unavailable_after_treatment(rng, base):
    z, p = np.zeros((2, *base.shape))
    for t in range(base.shape[1]):
        p[:, t] = 0.5 * (rng.random(len(z)) > 0.7 * z[:, max(t - 3, 0) : t].any(axis=1))
        z[:, t] = rng.random(len(z)) < p[:, t]
    return z, {"p": p.ravel()}


def available_rows(rng, base):
    z, options = unavailable_after_treatment(rng, base)
    return z, {**options, "subset": options["p"] > 0}


def adaptive(rng, base):
    z, p = np.zeros((2, *base.shape))
    for t in range(base.shape[1]):
        high = base[:, t - 2] * (1 + z[:, t - 2]) > 1.5 * np.median(base, axis=1)
        p[:, t] = np.where(high, 0.75, 0.25)
        z[:, t] = rng.random(len(z)) < p[:, t]
    return z, {"design": tsx.Adaptive(p.ravel())}


DESIGNS = {
    "rare": drawn(tsx.Bernoulli(0.05)),
    "windows": drawn(tsx.Bernoulli(0.3), 3),
    "pairs": drawn(tsx.Blocked(2, 1)),
    "blocks of windows": drawn(tsx.Blocked(6, 2), 2),
    "balanced": drawn(tsx.Balanced(1)),
    "shared": drawn(tsx.Bernoulli(0.5, cluster={0: 0, 1: 1, 2: 0}), 2),
    "arms": drawn(tsx.Bernoulli({0: 0.6, 1: 0.3, 2: 0.1})),
    "doses": drawn(tsx.Continuous(stats.expon())),
    "unavailable": unavailable_after_treatment,
    "available rows": available_rows,
    "adaptive": adaptive,
}


def pvalues(name, rng, draws, n=240):
    """Return the checks of fits that double a skewed, seasonal outcome in unequal units."""
    t, found = np.arange(n), []
    level = np.outer([1, 2, 5], (2 + np.sin(t * np.pi / 12)) * (1 + t % 2))
    for draw in range(draws):
        base = level * rng.lognormal(0, 0.4, level.shape)
        z, options = DESIGNS[name](rng, base)
        y = (base * (1 + z + 0.5 * past(z, 1))).ravel()
        y[::50] = np.nan
        data = {"Y": y, "Z": z.ravel(), "u": np.arange(3 * n) // n, "h": np.tile(t % 24, 3)}
        formula = "Y ~ lags(Z, 1)" + " + lag(Y, 24)" * (draw % 2)
        with quiet():
            model = tsx.ols(formula, data, unit="u", absorb="u:h" if draw % 3 else None, **options)
            found.append(model.fit("HAC").check_design().pvalue)
    return pd.DataFrame(found)


@pytest.mark.parametrize("name", DESIGNS)
def test_each_check_holds_its_size_under_the_declared_design(name, rng):
    found = pvalues(name, rng, 60)
    assert "effect before the flip" in found
    assert_rate(found < 0.05, high=0.05)
    assert found.min().min() > 1e-5


def test_an_earlier_outcome_fakes_no_late_effect_where_the_effect_dwarfs_the_noise(rng):
    base, found = 10 + 0.1 * rng.normal(size=336).cumsum(), []
    for z in rng.integers(0, 2, (60, 336)):
        data = {"Y": base + 5 * (z + past(z, 1)), "Z": z}
        with quiet():
            checks = tsx.ols("Y ~ lags(Z, 1) + lag(Y, 2)", data, p=0.5).fit().check_design()
        found.append(checks.pvalue["effect after the last lag"] < 0.05)
    assert_rate(found, high=0.05)


if __name__ == "__main__":
    for name in HISTORIES:
        found = correct_experiments(name, np.random.default_rng(1), int(sys.argv[1]))
        print(name, f"{np.mean([bool(x) for x in found]):.2%}", [x[0][:50] for x in found if x][:4])
