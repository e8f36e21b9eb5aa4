"""adjust= and history=: narrower intervals for the same estimand."""

import itertools
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats
from support import assert_rate, assert_same_fit, past, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.adjust.baseline import Baseline, Past
from statsmodels_tsx.adjust.layout import Layout, arrange

PANEL = {"time": "t", "unit": "u"}


def seasonal(rng, units=1, periods=336, earlier=0, freq="60min"):
    """Return counts with a daily curve, a drifting level and unequal units; and a history."""
    t = np.arange(earlier + periods)
    curve = (1.3 + np.sin(2 * np.pi * t / 24)) * np.where(t // 24 % 7 >= 5, 0.7, 1)
    common, own = (signal.lfilter([1], [1, -0.8], rng.normal(size=(n, len(t)))) for n in (1, units))
    sizes = 1000 * 2.0 ** np.arange(units)[:, None]
    y = rng.poisson(sizes * curve * np.exp(0.05 * common + 0.03 * own)).astype(float)
    times = pd.date_range("2026-03-02", periods=len(t), freq=freq)
    frame = pd.DataFrame(
        {"Y": y.ravel(), "u": np.repeat(range(units), len(t)), "t": np.tile(times, units)}
    )
    now = frame.t >= times[earlier]
    return frame[now].reset_index(drop=True), frame[~now]


def treat(df, rng, design=None, window=4, lifts=(0.06, 0.04)):
    units = df.u.nunique()
    flips = (design or tsx.Bernoulli(0.5)).draw(len(df) // units // window, units=units, rng=rng)
    z = np.repeat(flips, window, axis=1)
    return df.assign(Z=z.ravel(), Y=df.Y * (1 + signal.lfilter(lifts, [1], z).ravel()))


def fit(df, formula="Y ~ lags(Z, 1)", **options):
    law = {} if "design" in options else {"p": 0.5}
    return tsx.ols(formula, df, **{"window": 4, "adjust": "all", **law, **PANEL, **options}).fit()


CASES = {
    "one series with history": ({"earlier": 336}, {}, {}),
    "unequal units": ({"units": 4, "periods": 168}, {}, {}),
    "percentages at p = 0.3": (
        {"units": 2, "periods": 240},
        {"design": tsx.Bernoulli(0.3)},
        {"relative": True},
    ),
    "balanced": ({"units": 4, "periods": 168}, {"design": tsx.Balanced(2)}, {}),
    "blocks": ({"periods": 336}, {"design": tsx.Blocked(4, 2), "window": 2}, {}),
    "long carryover": ({}, {"window": 1, "lifts": 0.05 * 0.7 ** np.arange(12)}, {}),
}


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("name", CASES)
def test_it_is_unbiased_covers_and_is_far_more_precise(name, rng):
    world, how, scale = CASES[name]
    base, history = seasonal(rng, **world)
    options = {key: how[key] for key in how.keys() - {"lifts"}}
    options |= {"history": history} if len(history) else {}
    lift = sum(how.get("lifts", [0.1])[:2])
    truth, found = lift if scale else lift * base.Y[base.t > base.t.min()].mean(), []
    for _ in range(400):
        df = treat(base, rng, **how)
        total = fit(df, **options).total_effect(**scale)
        found.append((total.effect, total.std_err, *total.conf_int()))
    effect, std_err, low, high = np.transpose(found)
    assert effect.mean() == pytest.approx(truth, abs=3 * stats.sem(effect))
    assert_rate((low < truth) & (truth < high), low=0.925)
    width, error = np.sqrt(np.mean(std_err**2)) / effect.std(), 3 / np.sqrt(2 * len(effect))
    assert -error < np.log(width) < 0.1 + error
    plain = fit(df, **{**options, "adjust": None, "history": None}).total_effect(**scale)
    assert effect.std() < plain.std_err / 3


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("case", ["white noise", "28 rows", "spike", "seasonal history"])
def test_it_does_no_harm(case, rng):
    squares, n = [], 28 if case == "28 rows" else 168
    for _ in range(100):
        df, history = seasonal(rng, 1, n, 168, "1D" if n == 28 else "60min")
        df = df.assign(Y=rng.normal(size=n), Z=rng.integers(0, 2, n))
        df.loc[50:50, "Y"] += 100 * (case == "spike")
        history = history if case == "seasonal history" else None
        both = fit(df, window=1, history=history), fit(df, window=1, adjust=None)
        squares.append([x.total_effect().effect ** 2 for x in both])
    adjusted, plain = np.transpose(squares)
    excess = adjusted - 1.07**2 * plain
    assert excess.mean() < 3 * stats.sem(excess)
    assert adjusted.mean() < 1.15**2 * plain.mean()


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("statistic", ["total", "score"])
def test_the_randomization_test_is_exact_over_all_paths(statistic, rng):
    df, history = seasonal(rng, periods=48, earlier=96)
    pvalues, design = [], tsx.Blocked(2, 1)
    for signs in itertools.product((0, 1), repeat=4):
        z = np.repeat([(x, 1 - x) for x in signs], 6)
        res = fit(df.assign(Z=z), "Y ~ lags(Z, 0)", design=design, window=6, history=history)
        pvalues.append(res.randomization_test(statistic=statistic).pvalue)
    for pvalue in pvalues:
        assert np.mean(np.array(pvalues) <= pvalue + 1e-9) == pytest.approx(pvalue)
    assert len(set(np.round(pvalues, 9))) >= 8


def test_the_forecast_for_a_flip_ignores_the_outcomes_from_that_flip_on(rng):
    t = np.arange(200)
    start = np.maximum(t - np.arange(3)[:, None, None], 0) // 4 * 4
    r = signal.lfilter([1], [1, -0.9], rng.normal(size=(1, 200)))
    step = Past(Layout(np.ones((1, 200), dtype=bool), 0, start), r)
    moved = r + (t >= 100) * rng.normal(size=200)
    before, after = (x - step.remove(x)[:, 0] for x in (r, moved))
    unseen = start[:, 0] <= 100
    assert_allclose(before[unseen], after[unseen], atol=1e-12)
    assert np.abs(before[unseen]).max() > 1 and not np.allclose(before[~unseen], after[~unseen])


@pytest.mark.parametrize(
    ("design", "window", "began"), [(tsx.Bernoulli(0.5), 4, 4), (tsx.Blocked(2, 1), 3, 6)]
)
def test_each_lag_is_forecast_from_before_its_flip_or_its_block(design, window, began, rng):
    df = treat(seasonal(rng)[0], rng, design, window)
    res = fit(df, "Y ~ lags(Z, 2)", design=design, window=window)
    layout = arrange(res.model._problem.data).layout
    origin = layout.origins[layout.pick[:, 0] % len(layout.origins)] + 2  # The grid starts there.
    t = np.arange(2, 336)
    assert (origin == np.maximum((t - np.arange(3)[:, None]) // began * began, 2)).all()


def test_the_estimate_solves_its_equations_with_a_dense_copy_of_the_baseline(rng):
    df = treat(seasonal(rng, 2, 96)[0], rng)
    res = fit(df)
    procedure = res._procedure.for_redraws(res._problem.data.outcome_all_rows)
    data, baseline = procedure.data, procedure.estimator.fixed
    maps = baseline.residuals(np.eye(data.n), None)  # row i of each is the image of row i
    rows, z = df.t > df.t.min(), df.Z.to_numpy().reshape(2, -1)
    X = np.array([past(z, k).ravel()[rows] - 0.5 for k in (0, 1)])
    D = X / np.where(df.t.dt.hour[rows] % 4 == 0, 1, 2)
    left = np.array([maps[k] @ D[k] for k in (0, 1)])
    solution = procedure.run(data.observed)
    assert_allclose(solution.params[0], np.linalg.solve(left @ X.T, left @ df.Y[rows]))
    assert not np.allclose(left[0], D[0] - D[0].mean(), atol=0.05)
    assert replace(procedure.estimator, fixed=None).solve(
        data, data.observed, data.outcome_all_rows
    ).params[0] == pytest.approx(res.params.iloc[1:])


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@settings(max_examples=12)
@given(st.integers(0, 999), st.floats(-1e4, 1e4), st.floats(1e-6, 1e6))
def test_it_ignores_row_order_and_the_outcomes_level_and_follows_its_scale(seed, level, scale):
    rng = np.random.default_rng(seed)
    base, history = seasonal(rng, 3, 96, 72)
    df = treat(base, rng).sample(frac=0.9, random_state=seed)
    moved = [x.assign(Y=(x.Y + level) * scale, u=-x.u)[::-1] for x in (df, history)]
    one, other = fit(df, history=history), fit(moved[0], history=moved[1])
    columns = ["effect", "std_err"]
    assert_allclose(other.summary_frame()[columns] / scale, one.summary_frame()[columns], rtol=1e-6)


def test_arms_moderators_varying_p_and_controls_are_recovered(rng):
    df, history = seasonal(rng, 3, 672, 168)
    df["weather"], df["p"] = rng.normal(size=len(df)), 0.2 + 0.2 * (df.t.dt.day > 15)
    df["x"], draw = np.sin(df.index / 50), np.repeat(rng.random(len(df) // 4), 4)
    df["Z"] = np.where(draw < df.p, "b", np.where(draw > 0.7, "c", "a"))
    df["Y"] += 800 * df.weather + (df.Z == "b") * (300 + 100 * df.x) - 200 * (df.Z == "c")
    df = df[(df.u > 0) | (df.t.dt.day > 12)].sample(frac=0.97, random_state=0)
    options = {"p": {"a": None, "b": "p", "c": 0.3}, "history": history}
    frame = fit(df, "Y ~ lags(Z, 0) * x + weather", **options).summary_frame()
    assert (abs(frame.effect - [300, -200, 100, 0]) < 3.5 * frame.std_err).all()
    without = fit(df, "Y ~ lags(Z, 0) * x", **options).summary_frame()
    plain = fit(df, "Y ~ lags(Z, 0) * x + weather", p=options["p"], adjust=None).summary_frame()
    assert (frame.std_err < 0.9 * without.std_err).all() and (
        frame.std_err < plain.std_err / 4
    ).all()


def test_every_scale_and_test_works_and_survives_saving(rng):
    frames = [x.assign(N=lambda d: np.round(d.Y / 20)) for x in seasonal(rng, 2, 168, 168)]
    df = treat(frames[0], rng).assign(A=lambda d: d.Z * (d.t.dt.day != 12))
    res = fit(df, history=frames[1])
    again = pickle.loads(pickle.dumps(res))
    assert str(again.summary()) == str(res.summary())
    assert_same_fit(again.model.fit(), res)
    assert_allclose(res.predict(df)[res.resid.index] + res.resid, df.Y[res.resid.index])
    for scale in (
        {},
        {"relative": True},
        {"per": "N"},
        {"per": "N", "relative": True},
        {"received": "A"},
    ):
        total = res.total_effect(**scale)
        assert again.total_effect(**scale) == total
        ends = again.randomization_interval(n_resamples=199, rng=0, **scale)
        assert_allclose(ends, total.conf_int(), atol=total.std_err)
    assert abs(res.total_effect(per="N", relative=True).effect - 0.1) < 0.01
    with pytest.raises(ValueError, match="per= must name a column of the history"):
        fit(df, history=frames[1].drop(columns="N")).total_effect(per="N")


@pytest.mark.parametrize("start", ["2026-03-20", "2026-10-16"])
def test_the_calendar_follows_the_local_clock_across_its_change(start, rng):
    times = pd.date_range(start, periods=672, freq="60min", tz="Europe/Berlin")
    df = pd.DataFrame({"t": times, "u": 0, "Y": 100.0 * (times.hour == 8) + rng.normal(size=672)})
    df["Z"] = rng.integers(0, 2, 672)
    for first in (120, 336):
        res = fit(df[first:], window=1, history=df[:first], adjust="calendar")
        assert res.total_effect().std_err < 0.25
    with pytest.raises(ValueError, match="runs to .* starts at"):
        fit(df[336:], window=1, history=df[:337])


def test_the_summary_says_what_was_used_what_it_gained_and_what_was_left_out(rng):
    base, history = seasonal(rng, 4, 168, 96)
    df = treat(base, rng)
    res, plain = fit(df, history=history), fit(df, adjust=None)
    gain = 1 - res.total_effect().std_err / plain.total_effect().std_err
    text = words(res.summary())
    assert "for the calendar, the other units and the recent past, with 384 of 384 rows" in text
    assert f"{gain:.0%} smaller" in text and "does not move another's outcome" in text
    assert "adjust='auto' would" in words(plain.summary()) and "would take" not in text
    noise = fit(df.assign(Y=rng.normal(size=len(df))), adjust=None)
    assert "adjust=" not in words(noise.summary())
    design = tsx.Balanced(2)
    text = words(fit(treat(base, rng, design), design=design).summary())
    assert "Left out the other units: the units' flips depend on each other" in text
    undated = fit(df.assign(t=df.groupby("u").cumcount()))
    assert "Left out the calendar" in words(undated.summary())


def test_rows_without_times_and_far_apart_rows_are_adjusted_too(rng):
    y = signal.lfilter([1], [1, -0.9], rng.normal(size=600))
    df = pd.DataFrame({"Y": y, "Z": rng.integers(0, 2, 600), "t": np.arange(600)})
    plain = tsx.ols("Y ~ lags(Z, 0)", df[200:], p=0.5).fit().bse.iloc[1]
    for options in (
        {"history": df[:200]},
        {"time": "t", "data": df[200:].assign(t=df.t + 10**10 * (df.t > 400))},
    ):
        res = tsx.ols("Y ~ lags(Z, 0)", **{"data": df[200:], **options}, p=0.5, adjust="auto").fit()
        assert res.bse.iloc[1] < 0.65 * plain


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adjust": True}, "adjust must be one of 'auto'"),
        ({"adjust": ["calendar", "weather"]}, "'weather'"),
        ({"adjust": "units"}, "adjust='units' cannot apply here: there is one unit"),
        ({"adjust": None, "history": lambda h, d: h}, "Add adjust='auto'"),
        ({"history": lambda h, d: pd.concat([h, d[:1]])}, "history= .* only the rows from before"),
        ({"history": lambda h, d: h.drop(columns="Y")}, "history= .*'Y'"),
        ({"history": lambda h, d: h.assign(u="elsewhere")}, "history= .* a unit of the experiment"),
        ({"history": lambda h, d: h.assign(t=h.t.dt.tz_localize("UTC"))}, "history= .* time zone"),
        ({"history": lambda h, d: h.assign(Y=np.inf)}, "history= .* infinite"),
    ],
)
def test_what_cannot_be_adjusted_is_refused_with_its_remedy(options, message, rng):
    base, history = seasonal(rng, 1, 96, 48)
    df = treat(base, rng)
    options = {key: x(history, df) if callable(x) else x for key, x in options.items()}
    with pytest.raises(ValueError, match=message):
        fit(df, **options)


def test_the_other_estimators_and_statsmodels_covariances_refuse_it(rng):
    df, options = treat(seasonal(rng)[0], rng, window=1), {"p": 0.5, "adjust": "auto", **PANEL}
    with pytest.raises(ValueError, match="main fit alone"):
        tsx.estimators.marginal("Y ~ lags(Z, 1)", df, **options)
    model = tsx.ols("Y ~ lags(Z, 1)", df, **options)
    with quiet(), pytest.raises(ValueError, match="does not work with adjust="):
        model.fit("nonrobust")
    assert model.fit("HAC").bse.iloc[1] == pytest.approx(model.fit().bse.iloc[1], rel=0.2)


def test_the_units_of_a_subset_draw_no_warning_for_those_left_out(rng):
    base, history = seasonal(rng, 12, 168, 168)
    df = treat(base, rng)
    assert_same_fit(fit(df, history=history, subset=df.u == 0), fit(df[df.u == 0], history=history))


def test_auto_is_the_calendar_and_the_past_and_all_adds_the_units(rng):
    df = treat(seasonal(rng, 3)[0], rng, lifts=[0.0])
    df["Y"] += np.tile(rng.normal(0, 1000, 336), 3)  # a shock that all units share
    assert_same_fit(fit(df, adjust="auto"), fit(df, adjust=["calendar", "past"]))
    assert_same_fit(fit(df, adjust="all"), fit(df, adjust=["calendar", "units", "past"]))
    assert fit(df, adjust="all").bse.iloc[1] < 0.6 * fit(df, adjust="auto").bse.iloc[1]
    assert "other units" not in words(fit(df, adjust="auto").summary())


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
def test_the_other_units_are_left_out_if_each_has_few_flips(rng):
    df = treat(seasonal(rng, 6, 72)[0], rng, window=24)
    assert_same_fit(fit(df, window=24, adjust="all"), fit(df, window=24, adjust="auto"))
    with pytest.raises(ValueError, match="'units' cannot apply here: there are too few periods"):
        fit(df, window=24, adjust="units")


@pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
@pytest.mark.parametrize("units", [1, 8])
@pytest.mark.parametrize(
    "design", [tsx.Sequences([[0, 1, 0, 1], [1, 0, 1, 0]]), tsx.Blocked(4, 2), tsx.Bernoulli(0.5)]
)
def test_rounding_breaks_no_tie_between_calendars_over_whole_weeks(design, units, rng):
    for _ in range(4):
        frames = seasonal(rng, units, 28, 28, "1D")
        base, history = (x.assign(Y=rng.normal(100, 5, len(x))) for x in frames)
        z = design.draw(4, units=units, rng=rng) if units > 1 else [0, 1, 0, 1]
        df, found = base.assign(Z=np.repeat(z, 7)), []
        for scale, level in ((1, 0), (100, 0), (1e-7, 1e4)):
            now, before = (x.assign(Y=(x.Y + level) * scale) for x in (df, history))
            total = fit(now, design=design, window=7, history=before).total_effect()
            found.append(np.array([total.effect, *total.conf_int()]) / scale)
        assert_allclose(found[1:], found[:1] * 2, rtol=1e-6)


@pytest.mark.parametrize("history", [0, 14])
def test_a_short_units_baseline_ignores_its_outcomes_from_the_flip_on(history, rng):
    period = np.arange(history + 14)
    present = rng.random((400, len(period))) < 0.9
    start = history + (period[history:] - history) // 2 * 2
    layout = Layout(present, history, start[None, None], [period % 7, period % 7 // 5])
    u = rng.normal(size=present.shape) + 3 * rng.normal(size=(400, 7))[:, period % 7]
    u += 3 * rng.normal(size=(400, 1))
    baseline = Baseline.fit(layout, u, factors=0, past=True)
    # Opposite changes in two units leave the mean of all units as it was.
    one, other = np.flatnonzero(present.all(1))[:2]
    change = np.zeros(u.shape)
    change[[one, other], history + 6 :] = np.outer([1, -1], rng.normal(size=8))
    moved = change[one, history:] - baseline.remove(change)[0, one]
    assert_allclose(moved[:8], 0, atol=1e-12)
    assert np.abs(moved[8:]).max() > 0.01


def test_select_lags_finds_the_lags_that_only_an_adjusted_fit_can_see(rng):
    df = treat(seasonal(rng, 1, 672)[0], rng, window=1, lifts=(0.05, 0.04, 0.03))
    options = {"p": 0.5, **PANEL}
    assert tsx.select_lags("Y ~ lags(Z, 5)", df, adjust="auto", **options).bic == 2
    assert tsx.select_lags("Y ~ lags(Z, 5)", df, **options).bic < 2


def test_a_history_may_be_numbered_below_zero_and_a_subset_pays_for_its_own_baseline(rng):
    base, history = seasonal(rng, 1, 240, 120)
    df, before = treat(base, rng).assign(t=np.arange(240)), history.assign(t=np.arange(-120, 0))
    moved = fit(df.assign(t=df.t + 120), history=before.assign(t=before.t + 120))
    assert_same_fit(fit(df, history=before), moved)
    same_bandwidth = {"maxlags": 2}
    both = (fit(df, subset=df.t < 100), fit(df[:100]))
    assert_same_fit(*(x.model.fit(cov_kwds=same_bandwidth) for x in both))


def test_a_row_alone_at_its_time_of_week_is_predicted_from_its_time_of_day(rng):
    df = treat(seasonal(rng)[0], rng).assign(
        Y=lambda d: 50 * np.cos(d.t.dt.hour) + rng.normal(size=336)
    )
    df["Y"] += np.tile(np.repeat(5 * rng.normal(size=42), 4), 2)
    holed = fit(df.assign(Y=df.Y.mask(df.index.isin([208, 209]))))
    assert holed.nobs == 333
    assert holed.total_effect().std_err < 1.5 * fit(df).total_effect().std_err < 0.75
