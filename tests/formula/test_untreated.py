"""Blanks where nothing was randomized, the periods before the first row, and washouts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from batched import fit_many, judge
from design_runs import all_draws, assert_covers, fit, procedure_of, seasonal, table
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same_fit, experiment, past, quiet, words

import statsmodels_tsx as tsx

PANEL = {"time": "t", "unit": "u"}
BANDWIDTH = {"maxlags": 2}


def sometimes_certain(seed=0):
    chance = np.random.default_rng(seed).choice([0, 0.4, 0.4, 1], (8, 30))
    return experiment(30, p=chance, units=8, seed=seed).assign(certain=lambda d: d.p % 1 == 0)


@pytest.mark.parametrize("make", [tsx.ols, tsx.estimators.wcls, tsx.estimators.wls])
def test_a_blank_treatment_is_what_a_certain_p_says(make):
    df = sometimes_certain()
    blank = df.assign(Z=df.Z.mask(df.certain))
    with quiet():
        assert_same_fit(*(make("Y ~ lags(Z, 2)", x, p="p", **PANEL).fit() for x in (blank, df)))


def test_the_same_holds_for_arms_windows_weights_and_what_was_received():
    df = sometimes_certain().loc[lambda d: d.index.repeat(2)].reset_index(drop=True)
    df = df.assign(t=df.index % 60, arm=np.where(df.Z, "b", "a"), given=df.Z * 1.0, h=df.x**2)
    blank = df.assign(**df[["arm", "given", "h"]].mask(df.certain))
    options = {"p": {"a": None, "b": "p"}, "window": 2, **PANEL}
    assert_same_fit(*(fit("Y ~ lags(arm, 1, h=h)", x, **options) for x in (blank, df)))
    fits = [fit("Y ~ lags(arm, 1)", x, **options) for x in (blank, df)]
    assert_allclose(*(x.total_effect(received="given").conf_int() for x in fits))
    assert_allclose(fits[0].predict(blank), fits[1].predict(df))


def test_a_blank_stays_missing_where_p_is_not_certain_or_is_blank_too():
    df = sometimes_certain()
    df.loc[0, ["Z", "p"]] = 0
    df.loc[[40, 70], "Z"], df.loc[[40, 70], "p"] = np.nan, [0.4, np.nan]
    assert fit("Y ~ lags(Z, 1)", df, p="p", **PANEL).nobs == 8 * 29 - 4


def test_a_run_in_may_be_blank_under_sequences(rng):
    design = tsx.Sequences(["0011", "0001", "0110"])
    df = table(seasonal(rng, 4, 9), design)
    blank = df.assign(Z=df.Z.mask(df.t == 0))
    assert_same_fit(*(fit("Y ~ lags(Z, 1)", x, design=design, **PANEL) for x in (blank, df)))


def written_out(df, periods):
    """Return the rows with the periods before each unit's first, at no chance of treatment."""
    first = df.loc[df.groupby("u").t.idxmin()].assign(Y=np.nan, Z=0, p=0.0)
    return pd.concat([df, *(first.assign(t=first.t - k - 1) for k in range(periods))])


@settings(max_examples=12)
@given(
    st.sampled_from(["lags(Z, 2) * x", "lags(Z, 3, order=2)", "ztilde(Z) + expo(Z, 1, 2, 'any')"]),
    st.sampled_from([None, 3]),
    st.integers(0, 5),
)
def test_the_periods_before_are_rows_with_no_chance_of_treatment(right, units, stagger):
    df = experiment(40, units=units).eval(f"t = t + {stagger} * u").sample(frac=1, random_state=0)
    with quiet():
        res = tsx.ols(f"Y ~ {right}", df, p=0.5, before="off", **PANEL).fit(cov_kwds=BANDWIDTH)
        full = written_out(df, 3).reset_index(drop=True)
        expected = tsx.ols(f"Y ~ {right}", full, p="p", **PANEL).fit(cov_kwds=BANDWIDTH)
    assert_same_fit(res, expected)
    assert res.nobs == len(df)
    assert_allclose(res.predict(df), res.fittedvalues)


@pytest.mark.parametrize(
    "design",
    [
        tsx.Bernoulli(0.3),
        tsx.Blocked(2, 1),
        tsx.Balanced(1),
        tsx.Stratified("unit"),
        tsx.Sequences(["0011", "0110", "1001", "1111"]),
    ],
    ids=repr,
)
def test_over_all_paths_the_first_rows_count_like_any_other(design, rng):
    """The equation's mean is 0 at the true effects, which is what makes the estimate consistent."""
    base = seasonal(rng, 4, 2)
    df = table(base, design, seed=3)
    data = tsx.ols("Y ~ lags(Z, 1) - 1", df, design=design, before="off", **PANEL)._problem.data
    flips = data.flips["Z"]
    paths, chances = flips.sampler.paths(np.arange(round(np.exp(flips.sampler.log_count))))
    paths = flips.spread(paths)
    assert data.n == 8 and not paths[:, data.timeline.absent].any()
    z = paths[:, data.rows].reshape(-1, 2, 4)
    y = (base + 2 * z + past(z, 1)).reshape(len(z), -1, 1)
    instruments = data.instruments({"Z": paths})
    slopes = np.tensordot(chances, instruments @ data.columns({"Z": paths}).swapaxes(1, 2), 1)
    assert_allclose(np.linalg.solve(slopes, chances @ (instruments @ y)[..., 0]), [2, 1])


def test_the_exact_test_lists_the_same_paths_as_with_the_periods_written_out():
    df = experiment(9)
    with quiet():
        res = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5, before="off").fit(cov_kwds=BANDWIDTH)
        full = written_out(df, 1).reset_index(drop=True)
        expected = tsx.ols("Y ~ lags(Z, 1)", full, p="p", time="t").fit(cov_kwds=BANDWIDTH)
    assert len(all_draws(res)[0]) == 512
    assert res.randomization_test().pvalue == pytest.approx(expected.randomization_test().pvalue)


@pytest.mark.parametrize(
    ("design", "periods"),
    [(tsx.Sequences(["011", "100", "010", "101"]), 3), (tsx.Bernoulli(0.5), 4)],
    ids=["crossover", "coins"],
)
def test_intervals_cover_with_the_first_rows(design, periods, rng):
    base = seasonal(rng, periods, 40)
    res = fit(
        "Y ~ lags(Z, 1)", table(base, design), design=design, before="off", absorb="u + t", **PANEL
    )
    procedure = procedure_of(res)
    data, flips = procedure.data, procedure.data.flips["Z"]
    paths = flips.sampler.draw(rng, 1000)
    z, y = paths[:, data.rows].reshape(-1, *base.shape), np.zeros(paths.shape)
    y[:, data.rows] = (base * (1 + 0.02 * z) + 0.3 * past(z, 1)).reshape(len(z), -1)
    found = fit_many(procedure, {"Z": paths}, y, np.ones((1, 2)))
    assert_covers(judge(*found[..., 0], 0.02 * base.mean() + 0.3), widest=1.15)


@pytest.mark.parametrize(
    ("design", "window"),
    [
        (tsx.Blocked(2, 1), 3),
        (tsx.Blocked(12, 6), 1),
        (tsx.Balanced(2), 1),
        (tsx.Bernoulli(0.5), 2),
    ],
    ids=repr,
)
def test_every_analysis_keeps_the_first_rows(design, window, rng):
    df = table(seasonal(rng, 48, 4), design, window).drop(30).assign(half=lambda d: d.u // 2)
    options = {"design": design, "window": window, "before": "off", "gaps": "off", **PANEL}
    formula = "Y ~ lags(Z, 2)"
    res = pickle.loads(pickle.dumps(fit(formula, df, **options)))
    total = res.total_effect()
    assert (
        res.nobs == res.model.fit().nobs == fit(formula, df, adjust="auto", **options).nobs == 191
    )
    assert "191 of 191 used" in words(res.summary()) and "before the first row" in words(
        res.summary()
    )
    assert_allclose(res.predict(df), res.fittedvalues)
    with quiet():
        last = tsx.monitor(formula, df, every=24, end=48, **options).table.effect.iloc[-1]
        card = tsx.scorecard("~ lags(Z, 2)", df, outcomes=["Y"], **options).effect.iloc[0]
        plans = [
            tsx.power(
                formula,
                df[df.t < 12].drop(columns="Z"),
                effects=[1.0],
                n_sims=200,
                rng=0,
                **options | x,
            )
            for x in ({}, {"before": None})
        ]
    assert (last, card) == pytest.approx((total.effect,) * 2)
    assert plans[0].rmse != plans[1].rmse
    if not isinstance(design, tsx.Balanced):
        alone = fit(formula, df[df.u == 1], **options).total_effect()
        assert_allclose(res.model.fit().by_unit().table.iloc[1, :2], [alone.effect, alone.std_err])


@pytest.mark.parametrize(
    ("formula", "before", "message"),
    [
        ("Y ~ lags(Z, 1)", "on", "before must be one of 'off'"),
        ("Y ~ lags(x, 1, mean=0, var=1)", "off", "is a dose"),
        ("Y ~ lags(Z, [10**9])", "off", "would add"),
    ],
)
def test_what_before_cannot_mean_is_refused(formula, before, message):
    with pytest.raises(ValueError, match=message):
        tsx.ols(formula, experiment(), p=0.5 if "Z" in formula else None, before=before)


def test_short_units_are_pointed_to_before(rng):
    design = tsx.Sequences([[0] * start + [1] * (7 - start) for start in range(1, 7)], equal=True)
    df = table(seasonal(rng, 7, 18), design)
    df["Y"] = df.groupby("u").Z.cumsum().clip(upper=3) + 0.3 * df.t + df.u
    options = {"design": design, "absorb": "u + t", **PANEL}
    with pytest.raises(ValueError, match="collinear.*90 rows lack a lag.*before='off'"):
        fit("Y ~ lags(Z, 5)", df, **options)
    res = tsx.ols("Y ~ lags(Z, 5)", df, before="off", **options).fit()
    assert res.nobs == 126 and res.params.tolist() == pytest.approx([1, 1, 1, 0, 0, 0], abs=1e-9)
    with pytest.warns(tsx.DesignWarning, match="Most rows lack a lag.*before='off'"):
        tsx.ols("Y ~ lags(Z, 2)", experiment(3, units=60), p=0.5, **PANEL).fit()


def pills(design, days, noise=0.3):
    """Return eight weeks of ten patients, with no pill on these days of each week."""
    df = pd.DataFrame({"u": np.arange(560) // 56, "t": np.arange(560) % 56})
    df["Z"] = pd.Series(design.draw(8, units=10, rng=0).repeat(7)).mask((df.t % 7).isin(days))
    on = df.Z.fillna(0).to_numpy().reshape(10, 56)
    errors = np.random.default_rng(0).normal(0, noise, 560)
    return df.assign(Y=(2 * on + past(on, 1)).ravel() + errors, week=df.t // 7)


@pytest.mark.parametrize("days", [(5, 6), (0,), (0, 6)])
@pytest.mark.parametrize(
    ("design", "window"),
    [
        (tsx.Blocked(2, 1), 7),
        (tsx.Bernoulli(0.5), "week"),
        (tsx.Sequences(["01" * 4, "10" * 4]), 7),
    ],
    ids=["pairs", "coins", "sequences"],
)
def test_a_blank_washout_is_off_as_if_its_rows_were_absent(design, window, days):
    df, options = pills(design, days), {"design": design, "window": window, **PANEL}
    res = pickle.loads(pickle.dumps(fit("Y ~ lags(Z, 1)", df, **options)))
    absent = fit(
        "Y ~ lags(Z, 1)", df.dropna(), gaps="off", before="off" if 0 in days else None, **options
    )
    assert_allclose(res.summary_frame(), absent.summary_frame(), rtol=1e-7)
    assert np.all(abs(res.summary_frame().effect - [2, 1]) < 3 * res.summary_frame().std_err)
    assert res.nobs == absent.nobs and "off in washouts" in words(res.summary())
    assert_allclose(res.predict(df).dropna(), res.fittedvalues)


@pytest.mark.parametrize("days", [(0, 1), (6,), (0, 6)])
@pytest.mark.parametrize("formula", ["Y ~ lags(Z, 0)", "Y ~ lags(Z == 1, 1)"])
def test_a_washout_may_be_coded_as_off(formula, days):
    design = tsx.Blocked(2, 1)
    df = pills(design, days)[:-3].sample(frac=1, random_state=0)
    options, zeros = {"design": design, "window": 7, **PANEL}, df.fillna(0)
    res = fit(formula, zeros, **options)
    assert_same_fit(res, fit(formula, df, **options))
    assert "off in every window are washouts" in words(res.summary())
    missed = zeros.assign(Z=zeros.Z.mask((zeros.t == 3) | (zeros.t == 10), 0))
    with pytest.raises(ValueError, match="changes within a window.*washout, leave .* blank"):
        fit(formula, missed, **options)


def test_an_unrecorded_day_is_no_washout():
    design = tsx.Blocked(2, 1)
    options = {"design": design, "window": 7, **PANEL}
    for days, lost in (((), [20, 76]), ((5, 6), [16, 71])):
        df = pills(design, days)
        whole = fit("Y ~ lags(Z, 1)", df, **options)
        assert fit("Y ~ lags(Z, 1)", df.assign(Z=df.Z.drop(lost)), **options).nobs == whole.nobs - 4


def test_lags_that_a_washout_merges_are_refused_by_that_name():
    df = table(seasonal(np.random.default_rng(0), 240), tsx.Bernoulli(0.5), window=4)
    df["Y"] = df.Y.mask(df.t % 4 == 0)
    with pytest.raises(ValueError, match=r"lags 0 to 1 .* washout.*lags\(Z, 0\)"):
        fit("Y ~ lags(Z, 1)", df, p=0.5, window=4)
