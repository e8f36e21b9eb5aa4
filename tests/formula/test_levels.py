"""Levels beside an earlier outcome, which would take up part of the effects."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import statsmodels_tsx as tsx

pytestmark = pytest.mark.filterwarnings("ignore:.*before Z takes effect|.*in the others")
EFFECT, DRAWS = 3, 300


def days(rng):
    """Return 80 days of 12 hours with a daily cycle, and flips of 6 hours."""
    t = np.arange(960)
    base = 20 + 6 * np.sin(t * np.pi / 6) + rng.normal(size=960)
    return pd.DataFrame({"day": t // 12, "base": base}), 6


def stores(rng):
    """Return 100 unequal stores of 10 days, with persistent noise."""
    noise = rng.normal(size=(100, 10)).cumsum(axis=1) + rng.normal(20, 2, (100, 1))
    return pd.DataFrame({"store": np.arange(1000) // 10, "base": noise.ravel()}), 1


def weeks(rng):
    """Return four weeks in which the hours of the week drift from one week to the next."""
    base = 20 + 2 * rng.normal(size=168) + rng.normal(size=(4, 168)).cumsum(axis=0)
    return pd.DataFrame({"slot": np.arange(672) % 168, "base": base.ravel()}), 1


def treated(df, window, rng):
    z = rng.integers(2, size=len(df) // window).repeat(window)
    return df.assign(Z=z, Y=df.base + EFFECT * z)


@pytest.mark.parametrize(
    ("make", "fit", "formula", "options"),
    [
        (days, tsx.ols, "Y ~ lags(Z, 2) + lag(Y, 8)", {"absorb": "day"}),
        (days, tsx.ols, "Y ~ lags(Z, 2) + lag(np.log(Y), 8) + C(day) - 1", {}),
        (stores, tsx.ols, "Y ~ lags(Z, 1) + lag(Y, 2)", {"absorb": "store", "unit": "store"}),
        (weeks, tsx.ols, "Y ~ lags(Z, 0) + lag(Y, 168)", {"absorb": "slot"}),
        (
            stores,
            tsx.estimators.local_projections,
            "Y ~ lags(Z, 0)",
            {"absorb": "store", "unit": "store"},
        ),
    ],
)
def test_the_total_is_unbiased_and_its_interval_covers(make, fit, formula, options):
    rng = np.random.default_rng(0)
    (df, window), found = make(rng), []
    for _ in range(DRAWS):
        model = fit(formula, treated(df, window, rng), p=0.5, window=window, **options)
        total = model.fit().total_effect()
        found.append((total.effect, *total.conf_int()))
    effect, low, high = np.transpose(found)
    assert abs(effect.mean() - EFFECT) < 3.5 * effect.std() / np.sqrt(DRAWS)
    assert np.mean((low < EFFECT) & (high > EFFECT)) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / DRAWS)
    assert 1 - 3 / np.sqrt(2 * DRAWS) < np.median(high - low) / (3.92 * effect.std()) < 1.2


def test_the_fit_is_that_without_the_levels_and_says_so_also_once_saved(rng):
    df, formula = treated(*days(rng), rng), "Y ~ lags(Z, 2) + lag(Y, 8)"
    plain = tsx.ols(formula, df, p=0.5, window=6).fit()
    for more, absorb, words in [
        ("", "day", "The cells of day are pooled into 1:"),
        (" + C(day)", None, "The levels of C(day) are left out:"),
    ]:
        res = tsx.ols(formula + more, df, p=0.5, window=6, absorb=absorb).fit()
        assert_allclose(res.summary_frame(), plain.summary_frame(), rtol=1e-9)
        assert_allclose(res.predict(df), plain.predict(df))
        again = pickle.loads(pickle.dumps(res)).get_robustcov_results("design")
        assert words in res.summary().as_text() and words in again.summary().as_text()
        assert ("day, 1 cell\n" in res.summary().as_text()) == bool(absorb)


def test_the_days_of_a_city_are_pooled_by_city(rng):
    df = pd.concat([treated(*days(rng), rng).assign(city=x) for x in "abc"], ignore_index=True)
    asked, coarser = (
        tsx.ols("Y ~ lags(Z, 2) + lag(Y, 8)", df, p=0.5, window=6, unit="city", absorb=x).fit()
        for x in ("city:day", "city")
    )
    assert_allclose(asked.params, coarser.params)


@pytest.mark.parametrize("lag", [2, 12])
def test_levels_that_hold_little_of_an_effect_stay(lag, rng):
    df = treated(days(rng)[0], 1, rng).assign(hour=np.arange(960) % 12)
    res = tsx.ols(f"Y ~ lags(Z, 0) + lag(Y, {lag})", df, p=0.5, absorb="hour").fit()
    dummies = smf.ols("Y ~ Z + before + C(hour)", df.assign(before=df.Y.shift(lag))).fit()
    assert_allclose(res.params, dummies.params[["Z", "before"]])
