"""Totals at chosen moderators, against another arm, and plotted over a moderator."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from support import experiment, past, real_data

import statsmodels_tsx as tsx

ARMS = {"a": 0.4, "b": 0.3, "c": 0.3}
PANEL = {"p": 0.5, "unit": "u", "time": "t"}


@pytest.fixture(scope="module")
def df():
    df = experiment(60, units=12)
    return df.assign(
        Y=df.Y + 5,
        day=df.t // 2,
        date=pd.Timestamp("2026-03-02", tz="Europe/Paris") + pd.to_timedelta(df.t // 4, "D"),
        level=pd.Categorical(df.t % 3 + 1),
        flag=df.x > 0,
    )


def assert_contrast(res, total, weights):
    test = res.t_test(pd.Series(weights).reindex(res.params.index, fill_value=0).to_numpy()[None])
    expected = [np.ravel(x)[0] for x in (test.effect, test.sd, test.pvalue)]
    assert [total.effect, total.std_err, total.pvalue] == pytest.approx(expected, rel=1e-7)
    assert total.conf_int() == pytest.approx(test.conf_int()[0])


def spline(df):
    info = patsy.dmatrix("bs(day, df=4) - 1", df).design_info
    row = patsy.build_design_matrices([info], {"day": [14]})[0][0]
    return {f"bs(day, df=4)[{i}]": x for i, x in enumerate(row)}


@pytest.mark.parametrize(
    ("moderator", "at", "columns"),
    [
        ("day", {"day": 14.5}, lambda df: {"day": 14.5}),
        ("center(day)", {"day": 3}, lambda df: {"center(day)": 3 - df.day.mean()}),
        ("bs(day, df=4)", {"day": 14}, spline),
        ("(day + I(day ** 2))", {"day": 3}, lambda df: {"day": 3, "I(day ** 2)": 9}),
        ("C(g)", {"g": "c"}, lambda df: {"C(g)[T.c]": 1}),
        ("C(g, Sum)", {"g": "c"}, lambda df: {"C(g, Sum)[S.a]": -1, "C(g, Sum)[S.b]": -1}),
        ("level", {"level": 2}, lambda df: {"level[T.2]": 1}),
        ("flag", {"flag": True}, lambda df: {"flag[T.True]": 1}),
        ("lag(x, 1)", {"x": 0.5}, lambda df: {"x.L1": 0.5}),
        ("I(x * day)", {"x": 0.5, "day": 4}, lambda df: {"I(x * day)": 2}),
        ("date", {"date": "2026-03-05"}, lambda df: {"date": 9560 - 1 / 24}),
        (
            "day * x",
            {"day": 3},
            lambda df: {"day": 3, "x": (x := df.x[df.t > 0].mean()), "day:x": 3 * x},
        ),
    ],
)
def test_at_is_the_same_contrast_through_t_test(df, moderator, at, columns):
    res = tsx.ols(f"Y ~ lags(Z, 1) * {moderator}", df, **PANEL).fit()
    mix = {"": 1} | {f":{name}": x for name, x in columns(df).items()}
    weights = {f"Z.L{k}{name}": x for k in (0, 1) for name, x in mix.items()}
    assert weights.keys() <= set(res.params.index)
    for found in (res, pickle.loads(pickle.dumps(res))):
        assert_contrast(res, found.total_effect(at=at), weights)


@pytest.mark.parametrize(
    "make", [tsx.estimators.marginal, tsx.estimators.wcls, tsx.estimators.emee]
)
def test_other_estimators_take_each_lag_at_its_own_flip(df, make):
    res = make("Y ~ lags(Z, 0) * x + lags(Z, [1]) * lag(x, 1)", df, **PANEL).fit()
    total = res.total_effect(at={"x": 2})
    assert_contrast(res, total, {"Z.L0": 1, "Z.L1": 1, "Z.L0:x": 2, "Z.L1:x.L1": 2})
    if make is tsx.estimators.emee:
        relative = res.total_effect(at={"x": 2}, relative=True)
        assert relative.conf_int() == pytest.approx(np.expm1(total.conf_int()))
    else:
        with pytest.raises(NotImplementedError, match="baseline there"):
            res.total_effect(at={"x": 2}, relative=True)


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("more", [{}, {"per": "n"}, {"received": "given"}])
def test_at_and_versus_give_the_ratios_of_means_on_every_scale(rng, relative, more):
    n = 900
    df = pd.DataFrame({"Z": tsx.Bernoulli(ARMS).draw(n, rng=rng), "g": rng.choice([*"pq"], n)})
    df["given"] = df.Z.where(rng.random(n) < 0.8, "a") if "received" in more else df.Z
    df["n"] = np.where(df.g == "q", 2, 5) if "per" in more else 1
    means = {"a": (10, 10), "b": (12, 18), "c": (11, 8)}
    df["Y"] = df.n * [means[z][g == "q"] for z, g in zip(df.given, df.g, strict=True)]
    res = pickle.loads(pickle.dumps(tsx.ols("Y ~ lags(Z, 0) * g", df, p=ARMS).fit()))
    options = {"term": "b", "relative": relative, **more}
    for versus, off in ((None, 10), ("c", 8)):
        total = res.total_effect(at={"g": "q"}, versus=versus, **options)
        assert total.effect == pytest.approx(18 / off - 1 if relative else 18 - off)
        assert np.isnan(total.baseline)


@pytest.mark.parametrize("options", [{}, {"relative": True}, {"per": "n"}, {"received": "given"}])
def test_versus_is_the_fit_with_that_arm_as_control(rng, options):
    z = tsx.Bernoulli(ARMS).draw(600, rng=rng)
    y = 9 + (z == "b") + past(z == "c", 1) + rng.normal(size=600)
    df = pd.DataFrame({"Y": y, "Z": z, "n": rng.integers(4, 7, 600)})
    df["given"] = df.Z.where(rng.random(600) < 0.8, "a")
    res = tsx.ols("Y ~ lags(Z, 1)", df, p=ARMS).fit()
    total = res.total_effect(term="b", versus="c", **options)
    other = tsx.ols("Y ~ lags(Z, 1)", df, p={x: ARMS[x] for x in "cab"}).fit()
    expected = other.total_effect(term="b", **options)
    assert (total.effect, total.baseline) == pytest.approx((expected.effect, expected.baseline))
    assert total.std_err == pytest.approx(expected.std_err)
    # With received=, the interval is inverted along a direction that depends on the control.
    slack = total.std_err * (0.1 if "received" in options else 1e-6)
    assert total.conf_int() == pytest.approx(expected.conf_int(), abs=slack)
    if not options:
        res.remove_data()
        slim = res.total_effect(term="b", versus="c")
        assert slim.effect == total.effect and slim.conf_int() == pytest.approx(total.conf_int())
        weights = {f"Z[T.{arm}].L{k}": w for arm, w in (("b", 1), ("c", -1)) for k in (0, 1)}
        assert_contrast(res, total, weights)


def test_a_percentage_at_a_level_is_as_sure_as_from_its_rows_alone():
    df = experiment(6000)
    df["Y"] = (df.Y + 5) * np.where(df.g == "c", 3 + df.Z, 1)
    total = (
        tsx.ols("Y ~ lags(Z, 1) * g", df, p=0.5).fit().total_effect(at={"g": "c"}, relative=True)
    )
    alone = tsx.ols("Y ~ lags(Z, 1)", df, p=0.5, subset=df.g == "c").fit()
    alone = alone.total_effect(relative=True)
    assert (total.effect, total.std_err) == pytest.approx((alone.effect, alone.std_err), rel=2e-3)


def test_arms_that_ran_in_different_periods_are_not_compared(rng):
    df = pd.DataFrame({"Y": rng.normal(size=400), "late": (np.arange(400) >= 200) * 0.3})
    df["Z"] = np.where(rng.random(400) < df.late, "c", "a")
    df["Z"] = df.Z.where(rng.random(400) > 0.3, "b")
    res = tsx.ols("Y ~ lags(Z, 0)", df, p={"a": None, "b": 0.3, "c": df.late * 0.7}).fit()
    with pytest.raises(ValueError, match="Choose among 'c', or leave versus= out"):
        res.total_effect(term="b", versus="a")
    for _ in range(2):
        with pytest.raises(ValueError, match="possible in different rows"):
            res.total_effect(term="b", versus="c")
        res.remove_data()


@pytest.mark.parametrize(
    ("moderator", "at", "message"),
    [
        ("day", {"x": 1}, "'x', which moderates no effect.*among 'day'"),
        ("lags(Z, 0)", {"day": 1}, "moderates no effect. Write the formula"),
        ("day", 14, "at must be a dict"),
        ("day", {"day": [1, 2]}, "one value for 'day'"),
        ("day", {"day": "late"}, "holds values such as"),
        ("date", {"date": 3}, "holds values such as"),
        ("g", {"g": "z"}, "no fitted row had. Choose among 'a', 'b', 'c'"),
        ("level", {"level": 7}, "no fitted row had"),
        ("I(x * day)", {"x": 1}, "also depends on 'day'"),
        ("I(day - day.mean())", {"day": 3}, "depends on other rows"),
        ("I(day / day.max())", {"day": 3}, "depends on other rows"),
    ],
)
def test_a_point_that_cannot_be_set_is_refused(df, moderator, at, message):
    res = tsx.ols(f"Y ~ lags(Z, 0) * {moderator}", df, **PANEL).fit()
    with pytest.raises(ValueError, match=message):
        res.total_effect(at=at)


@pytest.mark.parametrize(("adjust", "per"), [(None, None), (None, "N"), ("auto", None)])
def test_a_percentage_does_not_depend_on_where_a_moderator_has_its_zero(df, adjust, per):
    df = df.assign(Y=df.Y * np.exp(df.Z * (0.4 - 0.012 * df.day)), N=1 + df.t % 5)
    found = []
    for zero in (0, 20_000, 200_000):
        data = df.assign(day=df.day + zero)
        res = tsx.ols("Y ~ lags(Z, 1) * day", data, adjust=adjust, **PANEL).fit()
        total = res.total_effect(at={"day": zero + 5}, relative=True, per=per)
        found.append([total.effect, total.std_err])
    effects, errors = np.transpose(found)
    assert effects == pytest.approx(effects[0], rel=1e-8)
    # Rounding in the sandwich grows fast with the offset; 20,000 is that of a date.
    assert errors[1] == pytest.approx(errors[0], rel=1e-5)


def test_extrapolation_draws_a_warning(df):
    res = tsx.ols("Y ~ lags(Z, 1) * day", df, **PANEL).fit()
    with pytest.warns(tsx.DesignWarning, match="ran only from 0 to 29"):
        res.total_effect(at={"day": 90})


@pytest.mark.parametrize("name", ["x", "date", "g", "level"])
def test_the_plot_draws_the_totals(df, pyplot, name):
    res = tsx.ols(f"Y ~ lags(Z, 1) * {name}", df, **PANEL).fit()
    (ax,) = res.plot_effects(over=name, relative=True).axes
    last = res.total_effect(at={name: df[name][df.t > 0].sort_values().iloc[-1]}, relative=True)
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(100 * last.effect)
    drawn = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    at_end = drawn[drawn[:, 0] == drawn[:, 0].max(), 1]
    assert (at_end.min(), at_end.max()) == pytest.approx(100 * np.array(last.conf_int()))


def test_the_effect_in_heartsteps_has_faded_by_day_27(pyplot):
    df = real_data("heartsteps_v1.csv")
    formula = "np.log(steps30 + 0.5) ~ lags(send, 0) * day + np.log(steps30pre + 0.5)"
    options = {"p": 0.6 * df.avail, "unit": "user", "time": "decision", "numerator": 0.6}
    res = tsx.estimators.wcls(formula, df, **options).fit()
    assert res.params.tolist() == pytest.approx([0.50744, -0.01848], abs=5e-6)
    assert res.bse.tolist() == pytest.approx([0.15051, 0.00610], abs=5e-6)
    day, effect = res.plot_effects(over="day").axes[0].lines[1].get_data()
    assert np.array(day)[effect > 0].max() == 27
