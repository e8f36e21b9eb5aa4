"""Designs under which plain least squares would weigh the rows wrongly."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import words

import statsmodels_tsx as tsx

RAMP = np.where(np.arange(400) < 40, 0.02, 0.5)


def ramped(rng):
    z = 1 * (rng.random(400) < RAMP)
    y = 5 + z + 0.5 * np.append(0, z[:-1]) + rng.normal(size=400)
    return pd.DataFrame({"Y": y, "Z": z, "p": RAMP})


def test_a_cautious_start_is_solved_with_instruments(rng):
    df = ramped(rng)
    res = tsx.ols("Y ~ lags(Z, 1)", df, p="p").fit()
    x, v = (df["Z"] - RAMP).to_numpy(), RAMP * (1 - RAMP)
    left, right = (np.array([np.ones(399), y[1:], y[:-1]]) for y in (x / v, x))
    assert_allclose(res.params, np.linalg.solve(left @ right.T, left @ df["Y"][1:]))
    assert_allclose(res.predict(df)[1:], res.fittedvalues)
    assert "solved as by tsx.estimators.wls" in words(res.summary())
    assert_allclose(pickle.loads(pickle.dumps(res)).model.fit().params, res.params)
    with pytest.warns(tsx.DesignWarning, match="Use tsx.ols"):
        tsx.estimators.marginal("Y ~ lags(Z, 1)", df, p="p").fit()


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("adjust", [None, "past"])
def test_a_cautious_start_leaves_the_total_unbiased_and_covered(adjust, rng):
    draws = 600
    totals = [
        tsx.ols("Y ~ lags(Z, 1)", ramped(rng), p="p", adjust=adjust).fit().total_effect()
        for _ in range(draws)
    ]
    effects, (low, high) = [x.effect for x in totals], np.transpose([x.conf_int() for x in totals])
    assert abs(np.mean(effects) - 1.5) < 3 * np.std(effects) / np.sqrt(draws)
    assert np.mean((low <= 1.5) & (high >= 1.5)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    # The cautious start expects under one treated period, so the error is far from normal.
    assert np.median(high - low) < 1.25 * 3.92 * np.std(effects)


def cities(hours, rng):
    t, city = np.tile(np.arange(hours), 10), np.repeat(np.arange(10), hours)
    z, effect = rng.integers(2, size=len(t)), np.where(t % 168 >= 120, 3, 1)
    y = 100 * city + effect * z + 0.3 * rng.normal(size=len(t))
    return pd.DataFrame({"t": t, "city": city, "how": t % 168, "Z": z, "Y": y}), effect.mean()


@pytest.mark.parametrize("hours", [180, 240, 300])
def test_small_cells_are_pooled_so_that_no_time_is_left_out(hours, rng):
    df, truth = cities(hours, rng)
    options = {"p": 0.5, "time": "t", "unit": "city"}
    res = tsx.ols("Y ~ lags(Z, 0)", df, absorb="city:how", **options).fit()
    assert res.nobs == len(df) and "Small cells of city:how are pooled" in words(res.summary())
    assert abs(res.total_effect().effect - truth) < 3 * res.total_effect().std_err < 0.2
    by_city = tsx.ols("Y ~ lags(Z, 0) + C(city)", df, **options).fit()
    assert_allclose(res.params["Z.L0"], by_city.params["Z.L0"])
    assert_allclose(res.predict(df), by_city.fittedvalues)


def test_a_group_of_a_scorecard_pools_as_its_own_fit_does(rng):
    df, _ = cities(672, rng)
    df["early"] = df["t"] < 240
    options = {"p": 0.5, "time": "t", "unit": "city", "absorb": "city:how"}
    card = tsx.scorecard("Y ~ lags(Z, 0)", df, by="early", **options)
    own = tsx.ols("Y ~ lags(Z, 0)", df, subset=df["early"], **options).fit()
    assert own.nobs == 2400
    assert_allclose(card.loc[("Y", True), "effect"], own.total_effect().effect)
