"""The checks for an effect after the last lag, before the flip and on other units."""

import re

import numpy as np
import pandas as pd
import pytest
from benchmarks import carryover
from benchmarks.carryover import LATE, fit, flips, market
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from support import assert_rate, experiment, has_real_data, past, quiet

import statsmodels_tsx as tsx
from statsmodels_tsx.checks.search import FlipScores

OTHERS = "effect on other units"
RING = {0: [1, 2], 1: [0, 2], 2: [0, 1]}
real = pytest.mark.skipif(
    not has_real_data("histories/taxi_rides.csv"), reason="set TSX_DATA to the histories' folder"
)


@pytest.fixture(scope="module")
def taxis():
    return carryover.hours("taxi_rides", 672)


def missed(message):
    """Return the size and the K that a warning names."""
    size, K = re.search(r"roughly (\S+)\. Try K = (\d+)", message).groups()
    return float(size.replace(",", "")), int(K)


@pytest.mark.parametrize("length", [1, 5, 300])
def test_the_values_that_a_flip_reaches_are_plain_sums(length, rng):
    values, weights = rng.normal(size=400), rng.normal(size=length)
    after = np.append(values, np.zeros(length + 10))
    plain = [after[i + 1 : i + 1 + length] @ weights for i in range(405)]
    found = FlipScores(np.ones(405), None, True, 405).reached(values, weights)
    np.testing.assert_allclose(found, plain, atol=1e-10)


@real
def test_a_payback_warns_with_its_sign_its_size_and_a_lag_that_holds_it(taxis, rng):
    found = []
    for _ in range(10):
        pulled = 0.12 * taxis * (z := flips(rng, taxis.shape, 2))
        y = taxis + signal.lfilter([1, 0, 0, -0.25, -0.25, -0.25, -0.25], 1, pulled)
        res, (message,) = fit(y, z, 1, window=2, adjust="auto")
        assert message.startswith("Z lowers Y") and not res.check_design().passed[LATE]
        found.append(missed(message))
    size, K = np.median(found, axis=0)
    assert 0.5 < size / (-0.12 * taxis.mean()) < 1.5 and K >= 6


@real
def test_a_log_that_is_an_hour_early_warns_under_adjustment(taxis, rng):
    for _ in range(10):
        z = flips(rng, taxis.shape, 2)
        y = taxis * (1 + 0.1 * z)
        (message,) = fit(y[:, 1:-1], z[:, :-2], 1, window=2, adjust="auto")[1]
        assert "1 hour before" in message


@real
def test_real_series_show_a_bias_of_four_standard_errors(rng):
    found = [carryover.found_on_real_series(rng, x, ["soon"], 4) for x in carryover.HOURLY]
    assert np.mean([x["soon"] for x in found]) >= 0.75


@real
def test_zones_that_take_demand_from_each_other_warn(taxis, rng):
    found = [carryover.cannibals(rng, taxis[0], adjust="auto") for _ in range(20)]
    told = [x for messages in found for x in messages if "lowers Y in the others" in x]
    assert len(told) >= 0.8 * len(found)
    assert "spillover" in told[0] and "share their flips" in told[0]


def test_a_markov_chain_warns_at_lag_0(rng):
    for y, z in carryover.markov_chains(rng, 6):
        assert "raises Y up to" in fit(y, z, 0, window=20)[1][0]


def test_sound_experiments_stay_quiet(rng):
    fits = [carryover.sound(rng, name) for name in carryover.SOUND for _ in range(12)]
    pvalues = [x.pvalue for res, _ in fits for x in res._state.source.checks if "effect" in x.name]
    assert_rate(np.array(pvalues) < 0.05, high=0.05)
    assert_rate([bool(told) for _, told in fits], high=0.015)


def test_a_calendar_fakes_no_effect_a_day_away_among_many_unequal_units(rng):
    # Each row's calendar mean holds the other days' flips, times what the mean effect leaves.
    base, found = market(rng, np.geomspace(1, 30, 100), 120, noise=0.01), []
    for _ in range(6):
        z = flips(rng, base.shape)
        res, _ = fit(base * (1 + 0.3 * z), z, 0, adjust="calendar")
        found += list(res.check_design().pvalue.filter(like="effect") < 0.01)
    assert_rate(found, high=0.01)


@pytest.mark.parametrize("window", [4, 24])
def test_an_effect_that_follows_the_rows_of_a_window_is_no_carryover(window, rng):
    # Short windows allow for a percentage; long ones for any pattern, such as a rush hour.
    hour, found = np.arange(2400) % window, []
    level = 100 + 20 * hour * (window == 4)
    effect = 0.3 * level if window == 4 else 30 * (hour == 17)
    for _ in range(20):
        z = flips(rng, (1, 2400), window)
        res, _ = fit(level + effect * z + rng.normal(size=z.shape), z, 0, window=window, absorb="h")
        found.append(res.check_design().pvalue[LATE] < 0.05)
    assert_rate(found, high=0.05)


@pytest.mark.parametrize(
    ("design", "window"),
    [
        (tsx.Bernoulli(0.3), 1),
        (tsx.Bernoulli(0.5), 4),
        (tsx.Bernoulli(0.5), 12),
        (tsx.Blocked(4, 2), 1),
        (tsx.Balanced(1), 2),
        (tsx.Bernoulli(0.5, cluster={0: 0, 1: 0}), 2),
    ],
    ids=repr,
)
@pytest.mark.parametrize("adjust", [None, "auto"])
def test_the_size_that_a_warning_names_is_about_right(design, window, adjust, rng):
    z = flips(rng, (2, 1200), window, design)
    y = rng.normal(size=z.shape) + signal.lfilter([3, 1, 1.2, 0.9, 0.6, 0.3], 1, z)
    (message,) = fit(y, z, 1, design=design, window=window, adjust=adjust)[1]
    size, K = missed(message)
    assert 1.5 <= size <= 6 and 3 <= K <= 16


def test_interference_is_tested_only_where_units_flip_alone_and_none_is_modelled(rng):
    z = flips(rng, (3, 240))
    y = market(rng, (1, 1, 1), 240) + 20 * z.sum(axis=0)
    res, (message,) = fit(y, z, 0, absorb="h")
    assert "raises Y in the others" in message and not res.check_design().passed[OTHERS]
    assert fit(y, z, 0, absorb="time")[0].check_design().pvalue[OTHERS] == 1
    df = pd.DataFrame({"Y": y.ravel(), "Z": z.ravel(), "u": np.arange(720) // 240})
    res = tsx.ols("Y ~ lags(Z, 0) + spillover(Z, RING, 0)", df, p=0.5, unit="u").fit()
    assert OTHERS not in res.check_design().index
    for design in (tsx.Balanced(1), tsx.Bernoulli(0.5, cluster={0: 0, 1: 0, 2: 1})):
        res, _ = fit(y, flips(rng, y.shape, design=design), 0, design=design)
        assert OTHERS not in res.check_design().index


def test_each_check_has_its_own_level_and_is_run_once():
    res = tsx.ols("Y ~ lags(Z, 1)", experiment(units=2), p=0.5, unit="u").fit()
    levels = {x.name: x.level for x in vars(res._state.source)["checks"]}
    assert list(levels) == list(res.check_design().index)
    own = [levels.pop(x) for x in (LATE, "effect before the flip", OTHERS)]
    assert own == [0.01, 0.001, 0.001] and set(levels.values()) == {0.0001}


@pytest.mark.parametrize("name", ["wls", "marginal", "local_projections", "horvitz_thompson"])
def test_every_estimator_warns_of_a_late_effect(name):
    df = experiment(1000).assign(Y=lambda x: x.Y + past(x.Z, 3))
    with pytest.warns(tsx.DesignWarning, match="3 periods later"):
        getattr(tsx.estimators, name)("Y ~ lags(Z, 1)", df, p=0.5).fit()


@given(
    n=st.integers(16, 80),
    units=st.integers(1, 3),
    window=st.sampled_from([1, 2, 4]),
    K=st.integers(0, 2),
    scale=st.sampled_from([-1e-6, 1e6]),
)
def test_the_checks_do_not_depend_on_the_outcomes_unit(n, units, window, K, scale):
    df = experiment(n * window, units=units, seed=n)
    df["Z"] = df.Z.to_numpy()[::window].repeat(window)
    df["Y"] += 3 * past(df.Z, 4)
    with quiet():
        models = (
            tsx.ols(f"Y ~ lags(Z, {K})", x, p=0.5, unit="u", window=window)
            for x in (df, df.assign(Y=scale * df.Y))
        )
        one, other = (x.fit().check_design().pvalue for x in models)
    assert one.between(0, 1).all()
    np.testing.assert_allclose(one, other, rtol=1e-6)
