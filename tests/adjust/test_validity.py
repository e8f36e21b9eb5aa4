"""adjust= where a baseline could learn the flips: short units, few flips and long lags.

Each case holds its untreated outcomes fixed, and draws the flips again.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hard_cases import COIN, PAIRS, noise, series
from scipy import stats
from scipy.signal import lfilter
from support import assert_rate, quiet, real_data

import statsmodels_tsx as tsx


def redraw(
    base,
    outcome,
    truth,
    draws,
    rng,
    *,
    K=0,
    design=COIN,
    window=1,
    freq="1D",
    adjust="all",
    **scale,
):
    """Return the errors, the intervals' widths, the standard errors and the truth's p-values."""
    units, periods = base.shape
    u, t = np.indices(base.shape).reshape(2, -1)
    z = design.draw(periods // window, units=units * draws, rng=rng)
    z = z.repeat(window, axis=1).reshape(draws, units, periods)
    y, z = outcome(base, z * 1.0).reshape(draws, -1), z.reshape(draws, -1)
    times = pd.date_range("2026-01-05", periods=periods, freq=freq)
    df = pd.DataFrame({"Y": y[0], "Z": z[0], "u": u, "t": times[t]})
    options = {"design": design, "window": window, "time": "t", "unit": "u", "adjust": adjust}
    with quiet():
        state = tsx.ols(f"Y ~ lags(Z, {K})", df, **options).fit()._state
    procedure, found = state.procedure(state.effects(**scale)), []
    for path, values in zip(z, y, strict=True):  # A batch would share one baseline.
        fit = procedure.run({"Z": path[None]}, values)
        pivot = fit.pivot(fit.total(procedure.data.parameters.curve(None)))
        pivot = replace(pivot, relative=False)  # The truth is a log ratio too.
        low, high = pivot.interval(0.05)
        found.append(
            np.ravel([pivot.value - truth, high - low, pivot.std_err, pivot.pvalue(truth)])
        )
    return np.transpose(found)


def plus(*effects):
    return lambda y, z: y + lfilter(effects, 1.0, z)


def short_units_with_long_carryover(seed, rng):
    base = noise(seed, 100, 8, 0) + noise(seed + 100, 100, 1)
    return redraw(base, plus(*0.7 ** np.arange(8)), 1, 130, rng, adjust="auto")


def four_windows_for_each_of_many_units(seed, rng):
    return redraw(noise(seed, 40, 212, 0.9)[:, 200:], plus(1), 1, 100, rng, window=3)


def a_real_crossover(seed, rng):
    df = real_data("senn_asthma.csv").sort_values(["subject", "period"])
    base = (df.pef - 45.38 * (df.treatment == "F")).to_numpy().reshape(13, 2)
    return redraw(base, plus(45.38), 45.38, 200, rng, design=PAIRS)


def a_percentage_of_a_nearly_noiseless_cycle(seed, rng):
    base = 100 + 60 * np.sin(np.arange(168) * np.pi / 12) + 0.01 * noise(seed, 1, 168, 0)
    options = {"window": 4, "freq": "60min", "relative": True}
    return redraw(base, plus(10), np.log1p(10 / base.mean()), 200, rng, **options)


def real_series_with_24_flips_or_31_lags(seed, rng):
    n = series("bike_rentals", seed, 96)
    n = np.maximum(np.round(200 * n / n.mean()), 1)
    fare = 20 + 2 * np.sin(np.arange(96) * np.pi / 12) + noise(seed, 1, 96)
    base = n * fare + 8 * np.sqrt(n) * noise(seed + 100, 1, 96, 0)
    options = {"K": 1, "window": 4, "freq": "60min", "per": n.ravel()}
    fares = redraw(base, lambda y, z: y + n * z, 1, 120, rng, **options)
    rides = redraw(series("taxi_rides", seed), plus(0), 0, 25, rng, K=31, freq="60min")
    for found in (fares, rides):
        found[:3] /= found[0].std()
    return np.hstack([fares, rides])


@pytest.mark.parametrize(
    "case",
    [
        short_units_with_long_carryover,
        four_windows_for_each_of_many_units,
        a_real_crossover,
        a_percentage_of_a_nearly_noiseless_cycle,
        real_series_with_24_flips_or_31_lags,
    ],
)
def test_it_is_centred_and_covers_without_needless_width(case, rng):
    error, width, std_err, pvalue = np.hstack([case(seed, rng) for seed in range(3)])
    # A ratio has a bias of order 1 / flips, which is small beside its spread.
    assert abs(error.mean()) < 0.1 * error.std() + 3 * stats.sem(error)
    assert_rate(pvalue > 0.05, low=0.95)
    # Fisher's mean of -log p is 1, and shows a narrow interval with fewer draws than coverage does.
    assert -np.log(pvalue).mean() < 1 + 3 / np.sqrt(len(pvalue))
    claimed, true = std_err**2, (error - error.mean()) ** 2
    chance = stats.sem(claimed / claimed.mean() - true / true.mean())
    assert np.log(claimed.mean() / true.mean()) > -3 * chance
    assert np.median(width) < 1.35 * 2 * np.quantile(abs(error), 0.95)


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("adjust", ["auto", "all"])
def test_two_long_windows_for_each_person_leave_nothing_to_learn(adjust, rng):
    base, window = noise(0, 12, 256, 0.97)[:, 200:], 28
    u, t = np.indices(base.shape).reshape(2, -1)
    df = pd.DataFrame({"Y": base.ravel(), "u": u, "t": pd.Timestamp(0) + pd.to_timedelta(t, "D")})
    options = {"design": PAIRS, "window": window, "unit": "u", "time": "t"}
    for _ in range(3):
        df["Z"] = PAIRS.draw(2, units=len(base), rng=rng).repeat(window)
        fits = (tsx.ols("Y ~ lags(Z, 0)", df, adjust=x, **options).fit() for x in (adjust, None))
        adjusted, plain = (x.total_effect() for x in fits)
        assert adjusted.effect == pytest.approx(plain.effect)
        assert adjusted.std_err == pytest.approx(plain.std_err, rel=0.15)


def test_short_units_still_gain_from_their_levels(rng):
    base = noise(0, 100, 8, 0) + 3 * noise(1, 100, 1)
    adjusted, plain = (redraw(base, plus(1), 1, 5, rng, adjust=x)[1] for x in ("auto", None))
    assert adjusted.mean() < 0.6 * plain.mean()


def test_zones_that_take_demand_from_each_other_keep_their_own_effect(rng):
    hours = np.arange(672)
    city = 4000 * (1.3 + np.sin(hours * np.pi / 12)) * np.exp(0.1 * noise(0, 1, 672))
    base = rng.poisson(city, (4, 672)).astype(float)

    def outcome(y, z):
        return y * (1 + 0.05 * z - 0.05 * (z.sum(axis=1, keepdims=True) - z) / 3)

    options = {"window": 2, "freq": "60min", "adjust": "auto", "relative": True}
    error = redraw(base, outcome, np.log1p(0.05 / 0.975), 20, rng, **options)[0]
    assert abs(error.mean()) < 3 * stats.sem(error) < 0.006
