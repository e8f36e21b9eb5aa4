"""gaps="off" against the same experiment with its closed periods written out as rows with p = 0."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_rate, assert_same_fit, past, quiet, words

import statsmodels_tsx as tsx

BANDWIDTH = {"maxlags": 2}


def shop(days=8, window=1, units=1, seed=0, closed=(0, 1, 2, 3, 4, 5, 22, 23)):
    """Return every hour of a shop, and its open hours alone. The first row is open."""
    rng = np.random.default_rng(seed)
    unit, t = np.indices((units, 24 * days))
    is_open = ~np.isin(t % 24, closed)
    z = rng.integers(0, 2, (units, 24 * days // window)).repeat(window, axis=1) * is_open
    x = rng.normal(size=t.shape)
    level = 20 + 10 * np.cos((t % 24 - 7) / 4)
    y = level * (1 + 0.2 * z + 0.1 * past(z, 1)) + x + 4 * rng.normal(size=t.shape)
    columns = {"u": unit, "t": t, "Z": z, "x": x, "p": 0.5 * is_open, "level": level}
    df = pd.DataFrame({k: v.ravel() for k, v in columns.items()})
    df = df.assign(Y=np.where(is_open, y, np.nan).ravel(), hour=df.t % 24)[df.t >= 6]
    return df, df[df.p > 0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ lags(Z, 2) + x", {}),
        ("Y ~ lags(Z, 10)", {"absorb": "hour"}),
        ("Y ~ lags(Z, 1, order=2) * x", {}),
        ("Y ~ ztilde(Z) + expo(Z, 1, 2, 'any')", {}),
    ],
)
def test_absent_periods_are_rows_with_no_chance_of_treatment(formula, options):
    full, df = shop(units=2)
    options = {"time": "t", "unit": "u", **options}
    with quiet():
        expected = tsx.ols(formula, full, p="p", **options).fit("HAC", BANDWIDTH)
        model = tsx.ols(formula, df.sample(frac=1, random_state=0), p=0.5, gaps="off", **options)
        res = model.fit("HAC", BANDWIDTH)
        assert_same_fit(res, expected)
        assert_allclose(
            model.fit(cov_kwds=BANDWIDTH).bse, expected.model.fit(cov_kwds=BANDWIDTH).bse
        )
    assert_allclose(res.resid.sort_index(), expected.resid)
    assert res.total_effect(relative=True).effect == pytest.approx(
        expected.total_effect(relative=True).effect
    )
    assert_allclose(res.predict(df)[expected.resid.index], expected.fittedvalues)


@pytest.mark.parametrize("closed", [(0, 1, 2, 3, 4, 5, 22, 23), (0, 1, 2, 3, 4, 5, 13, 23)])
def test_a_window_that_is_partly_closed_holds_its_flip_only_while_open(closed):
    full, df = shop(12, window=3, closed=closed)
    res = tsx.ols("Y ~ lags(Z, 2) + level", df, p=0.5, time="t", window=3, gaps="off").fit()
    assert res.nobs == len(df) - 2
    assert_allclose(res.predict(df)[2:], res.fittedvalues)
    # With effects that are constant and no noise, the columns must be the centred treatments.
    exact = full.assign(Y=2 * (full.Z - full.p) + past(full.Z - full.p, 2))[full.p > 0]
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 2)", exact, p=0.5, time="t", window=3, gaps="off").fit()
    assert_allclose(res.params.iloc[1:], [2, 0, 1], atol=1e-9)


def test_the_summary_counts_the_callers_rows_and_says_what_was_assumed():
    df = shop()[1]
    df = df.assign(Y=df.Y.mask(df.t == 40))
    res = tsx.ols("Y ~ lags(Z, 2)", df, p=0.5, time="t", gaps="off", subset=df.t != 54).fit()
    text = words(res.summary())
    assert "124 of 128 used (1 is outside the subset, 2 lack a lag, 1 lacks the outcome)" in text
    assert "p = 0.5; off in absent periods" in text
    assert "Flips: 128;" in text


def test_the_exact_test_lists_the_blocks_of_the_open_periods():
    t = np.array([0, 1, 2, 3, 8, 9, 10, 11, 16, 17, 18, 19])
    df = pd.DataFrame({"t": t, "Z": [0, 1, 1, 0, 1, 0, 0, 1, 0, 1, 1, 0], "Y": np.sin(t * t)})
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 1)", df, design=tsx.Blocked(2, 1), time="t", gaps="off").fit()
    flips = res.model._problem.data.flips["Z"]
    paths = flips.spread(flips.sampler.paths(np.arange(64))[0])
    assert len(np.unique(paths, axis=0)) == 64
    assert (paths.sum(axis=1) == 6).all()
    assert res.randomization_test().pvalue >= 1 / 64


def test_the_exact_test_redraws_only_the_open_periods():
    t = np.array([0, 1, 2, 3, 7, 8, 9, 12, 13, 14])
    df = pd.DataFrame({"t": t, "Z": [0, 1, 1, 0, 1, 0, 0, 1, 0, 1], "Y": np.sin(t * t), "p": 0.5})
    full = df.set_index("t").reindex(range(15)).fillna({"Z": 0, "p": 0}).reset_index()
    with quiet():
        expected = tsx.ols("Y ~ lags(Z, 1)", full, p="p", time="t").fit(cov_kwds=BANDWIDTH)
        res = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5, time="t", gaps="off").fit(cov_kwds=BANDWIDTH)
    assert res.randomization_test().pvalue == pytest.approx(expected.randomization_test().pvalue)


@pytest.mark.parametrize(
    ("design", "window"),
    [
        (tsx.Blocked(2, 1), 2),
        (tsx.Balanced(2), None),
        (tsx.Bernoulli(0.5, cluster={0: "a", 1: "a", 2: "b", 3: "b"}), 2),
    ],
)
def test_redrawn_paths_are_off_in_absent_periods_under_every_design(design, window, rng):
    full = shop(units=4)[0]
    z = design.draw(len(full) // 4 // (window or 1), units=4, rng=0).repeat(window or 1, axis=1)
    df = full.assign(Z=z.ravel())[full.p > 0]
    options = {"design": design, "window": window, "time": "t", "unit": "u", "gaps": "off"}
    res = tsx.ols("Y ~ lags(Z, 1) + level", df, **options).fit()
    data = res.model._problem.data
    paths = data.flips["Z"].spread(data.flips["Z"].sampler.draw(rng, 200))
    assert not paths[:, data.timeline.absent].any()
    assert paths[:, ~data.timeline.absent].mean() == pytest.approx(0.5, abs=0.02)
    assert 0 < res.randomization_test(n_resamples=19, rng=0).pvalue <= 1
    assert_allclose(res.predict(df)[res.resid.index], res.fittedvalues)


@pytest.mark.parametrize("window", [1, 2])
def test_intervals_cover_the_lift_of_all_open_hours(window):
    totals = []
    for seed in range(500):
        df = shop(14, window, seed=seed)[1]
        model = tsx.ols("Y ~ lags(Z, 1) + level", df, p=0.5, time="t", window=window, gaps="off")
        with quiet():
            total = model.fit().total_effect()
        totals.append([total.effect, total.std_err, *total.conf_int()])
    effect, std_err, low, high = np.transpose(totals)
    truth = 0.2 * df.level[1:].mean() + 0.1 * df.level[df.hour > 6].mean()
    assert_rate((low < truth) & (truth < high), low=0.95)
    assert 1 - 3 / np.sqrt(2 * len(effect)) < std_err.mean() / effect.std() < 1.3


@pytest.mark.parametrize("n_periods", [None, 88])
def test_planning_does_not_take_absent_periods_for_history(n_periods):
    full, df = shop()
    options = {"effects": [1, 0.5], "n_periods": n_periods, "time": "t", "n_sims": 50, "rng": 0}
    plan = tsx.power("Y ~ lags(Z, 8) + level", df, p=0.5, gaps="off", **options)
    expected = tsx.power("Y ~ lags(Z, 8) + level", full[full.t < 190], p="p", **options)
    assert (plan.rmse, plan.power) == pytest.approx((expected.rmse, expected.power))


@pytest.mark.parametrize("window", [None, 2])
def test_a_saved_result_keeps_its_absent_periods(window):
    df = shop(window=2 if window else 1)[1]
    res = tsx.ols("Y ~ lags(Z, 2) + x", df, p=0.5, time="t", window=window, gaps="off").fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert_same_fit(loaded.model.fit(), res)
    assert_allclose(loaded.predict(df)[2:], res.fittedvalues)
    assert_allclose(loaded.resid, res.resid)
    tests = [x.randomization_test(n_resamples=49, rng=0, statistic="score") for x in (res, loaded)]
    assert tests[0].pvalue == tests[1].pvalue


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ lags(Z, 1)", {"gaps": "on", "time": "t", "p": 0.5}, "gaps must be one of 'off'"),
        ("Y ~ lags(Z, 1)", {"gaps": "off", "p": 0.5}, "Pass time="),
        ("Y ~ lags(x, 1, mean=0, var=1)", {"gaps": "off", "time": "t"}, "is a dose"),
        ("Y ~ lags(Z, [10**9])", {"gaps": "off", "time": "far", "p": 0.5}, "absent periods"),
    ],
)
def test_what_gaps_cannot_mean_is_refused(formula, options, message):
    df = shop()[1]
    with pytest.raises(ValueError, match=message):
        tsx.ols(formula, df.assign(far=df.t + 10**10 * (df.t > 50)), **options)
