import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import (
    all_paths,
    assert_rate,
    assert_same_fit,
    experiment,
    past,
    quiet,
    varying_p,
    words,
)

import statsmodels_tsx as tsx


def fit(formula, df, **options):
    return tsx.ols(formula, df, eval_env=1, **{"p": "p", **options}).fit()


def test_local_variables_and_functions_resolve_without_data():
    df = experiment(120, varying_p(120))
    Y, Z, p = df.Y.to_numpy(), list(df.Z), df.p  # noqa: F841

    def doubled(values):
        return 2 * values

    expected = fit("Y ~ lags(Z, 4)", df)
    assert_same_fit(tsx.ols("Y ~ lags(Z, 4)", p=p).fit(), expected)
    assert_same_fit(tsx.DesignOLS.from_formula("Y ~ tsx.lags(df.Z, 4, p)").fit(), expected)
    assert_allclose(tsx.ols("doubled(Y) ~ lags(Z, 4)", p=p).fit().params, 2 * expected.params)


@pytest.mark.parametrize(
    "formula",
    [
        "Y ~ ztilde(Z) + lag(ztilde(Z), 1) + lag(ztilde(Z, p), k=2)",
        "Y ~ lags(Z, [2, 0, 1], p='p')",
        "Y ~ ztilde(Z) + lag(lags(Z, 1), 1)",
        "Y ~ lags(Z, 2) + ztilde(Z)",
    ],
)
def test_every_spelling_of_the_lags_is_one_fit(formula):
    df = experiment(120, varying_p(120))
    res = fit(formula, df)
    assert list(res.params.index) == ["Intercept", "Z.L0", "Z.L1", "Z.L2"]
    assert_same_fit(res, fit("Y ~ lags(Z, 2)", df))


@pytest.mark.parametrize("name", ["lags", "lag", "p", "C", "ztilde", "my outcome", "<b>&_%"])
def test_no_name_of_a_column_breaks_a_formula(name):
    df = experiment().drop(columns="p")
    expected = fit("Y ~ lags(Z, 1) + lag(x, 1) + C(g)", df, p=0.5)
    quoted = name if name.isidentifier() else f"Q({name!r})"
    for column in ("Y", "Z", "x"):
        formula = "{Y} ~ lags({Z}, 1) + lag({x}, 1) + C(g)".format(
            **{"Y": "Y", "Z": "Z", "x": "x", column: quoted}
        )
        assert_same_fit(fit(formula, df.rename(columns={column: name}), p=0.5), expected)


def test_variables_named_like_the_transforms_break_nothing():
    lags, lag, C = 2, 3, 0  # noqa: F841
    res = fit("Y ~ lags(Z, lags) + lag(Y, lag) + C(g)", experiment())
    assert list(res.params.index)[-2:] == ["Z.L2", "Y.L3"]


@pytest.mark.parametrize(
    "rest",
    [
        "+ C(g, Sum) * x + bs(t, df=4) + center(x * x):I(t > 50)",
        "+ lags(Z, 1):g + g - 1",
        "+ lags(Z, 1):x + lags(Z, 1):x:C(g, Treatment('b')) + I(lag(x, 1) + lag(x, 2))",
    ],
)
def test_at_constant_p_the_columns_are_patsys_times_the_variance(rest):
    from statsmodels_tsx import lag, lags  # noqa: F401

    df = experiment(150, 0.3)
    res = fit(f"Y ~ lags(Z, 1) {rest}", df)
    plain = patsy.dmatrix(
        f"lags(Z, 1) {rest}".replace("lags(Z, 1)", "lags(Z, 1, p)"), df, return_type="dataframe"
    )
    scale = [0.21 if "lags" in name else 1 for name in plain.columns]
    assert_allclose(res.model.exog, plain * scale, atol=1e-12)
    names = [
        name.replace("lags(Z, 1, p)[0]", "Z.L0").replace("lags(Z, 1, p)[1]", "Z.L1")
        for name in plain
    ]
    assert list(res.params.index) == names


def test_one_lag_may_be_moderated_by_a_category():
    res = fit("Y ~ lags(Z, 1) + ztilde(Z):g", experiment())
    assert list(res.w.index) == ["Z.L0", "Z.L1", "Z.L0:g[T.b]", "Z.L0:g[T.c]"]


def test_transforms_work_on_a_series_and_in_patsy():
    from statsmodels_tsx import lag, ztilde

    df = experiment(30, varying_p(30))
    tilde = (df.Z - df.p) / (df.p * (1 - df.p))
    assert_allclose(ztilde(df.Z, df.p), tilde)
    assert_allclose(lag(df.x, 2), df.x.shift(2))
    matrix = patsy.dmatrix("ztilde(Z, p) + lag(ztilde(Z, p), 1) - 1", df)
    assert_allclose(matrix, np.column_stack([tilde, tilde.shift()])[1:])
    with pytest.raises(ValueError, match="No probability"):
        ztilde(df.Z)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_in_smf_ols_the_transforms_give_params_tilde(engine, monkeypatch):
    from statsmodels_tsx import expo, lags  # noqa: F401

    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", engine)
    elif engine != "patsy":
        pytest.skip("this statsmodels has one engine")
    df, formula = (
        experiment(80, varying_p(80)),
        "Y ~ lags(Z, 1, p, order=2) + expo(Z, 2, 3, 'any', p)",
    )
    res = tsx.ols(formula, df).fit()
    assert_allclose(smf.ols(formula, df).fit().params.iloc[1:], res.params_tilde)
    assert res.t_test("Z.L0:Z.L1 + Z.any.L2_3 = 0").effect == pytest.approx(
        res.params.iloc[-2:].sum()
    )


@pytest.mark.parametrize("g", ["all", "any", "majority", lambda b: b[0] > b[2]])
def test_exposure_moments_equal_enumeration(g):
    p, z = np.array([0.2, 0.5, 0.9, 0.35, 0, 0.6, 1, 0.4]), np.array([1, 0, 1, 1, 0, 1, 1, 0])
    rule = {"all": all, "any": any, "majority": lambda b: sum(b) > 2}.get(g, g)
    expected = []
    for t in range(3, 8):
        mean = sum(chance for block, chance in all_paths(p[t - 3 : t + 1][::-1]) if rule(block))
        variance = round(mean * (1 - mean), 14)
        expected.append((rule(z[t - 3 : t + 1][::-1]) - mean) / variance if variance else 0)
    assert_allclose(tsx.expo(z, 0, 3, g, p)[3:], expected)


def test_a_long_function_exposure_with_varying_p_equals_its_named_twin():
    df = experiment(300, varying_p(300))

    def most(block):
        return block.sum() > 8

    assert_same_fit(fit("Y ~ expo(Z, 0, 15, most)", df), fit("Y ~ expo(Z, 0, 15, 'majority')", df))


def arms(rng, n=300):
    z = rng.choice(["old", "b", "c"], n, p=[0.5, 0.3, 0.2])
    return pd.DataFrame({"Y": (z == "b") + rng.normal(size=n), "Z": z}), {
        "old": 0.5,
        "b": 0.3,
        "c": None,
    }


def test_arms_at_constant_p_are_differences_in_means(rng):
    df, p = arms(rng)
    res, means = fit("Y ~ lags(Z, 0)", df, p=p), df.groupby("Z").Y.mean()
    assert_allclose(res.params[["Z[T.b].L0", "Z[T.c].L0"]], means[["b", "c"]] - means["old"])
    assert res.total_effect(term="b").baseline == pytest.approx(means["old"])
    assert res.total_effect(term="Z[T.c]").terms == ("Z[T.c].L0",)
    assert res.joint_test(term="Z").df_num == 2
    with pytest.raises(ValueError, match="term='Z.T.b.'"):
        res.total_effect()


def test_a_total_sums_main_effects_at_the_mean_moderator_and_says_so():
    df = experiment(200)
    res = fit("Y ~ lags(Z, 1, order=2) + lags(Z, 1):x + expo(Z, 2, 3)", df)
    total, b = res.total_effect(), res.params
    expected = (
        b["Z.L0"] + b["Z.L1"] + b["Z.all.L2_3"] + (b["Z.L0:x"] + b["Z.L1:x"]) * df.x[3:].mean()
    )
    assert total.effect == pytest.approx(expected)
    assert total.terms == ("Z.L0", "Z.L1", "Z.all.L2_3")
    assert "Z.L0 + Z.L1 + Z.all.L2_3, at the mean of the moderators" in words(total)
    last = res.cumulative_effects().iloc[-1]
    assert (last.ci_lower, last.ci_upper) == pytest.approx(total.conf_int())
    assert res.joint_test([1]).df_num == 3
    with pytest.raises(ValueError, match="splits the exposure"):
        res.joint_test([2])


def test_baseline_and_ratios_are_exact_without_noise():
    df = experiment(200, np.tile([0.5, 0.5, 0.5, 0], 50))
    now, before, formula = df.p[1:] > 0, df.p[:-1].to_numpy() > 0, "Y ~ lags(Z, 1) + p * lag(p, 1)"
    df["N"], added, lifted = 4 + df.Z, 2 * df.Z + past(df.Z, 1), 1.2**df.Z * 1.1 ** past(df.Z, 1)
    assert fit(formula, df.assign(Y=10 + added)).total_effect().baseline == pytest.approx(10)
    total = fit(formula, df.assign(Y=10 * lifted)).total_effect(relative=True)
    assert (total.baseline, total.effect) == pytest.approx(
        (10, np.mean(1.2**now * 1.1**before) - 1)
    )
    df = df.assign(p=0.5, Z=experiment(200).Z)
    df["N"], added, lifted = 4 + df.Z, 2 * df.Z + past(df.Z, 1), 1.2**df.Z * 1.1 ** past(df.Z, 1)
    total = fit("Y ~ lags(Z, 1)", df.assign(Y=df.N * (10 + added))).total_effect(per="N")
    assert (total.baseline, total.effect) == pytest.approx((10, 3))
    total = fit("Y ~ lags(Z, 1)", df.assign(Y=df.N * 10 * lifted)).total_effect(
        per="N", relative=True
    )
    assert (total.baseline, total.effect) == pytest.approx((10, 0.32))


def test_a_control_that_adds_nothing_is_left_out_and_named():
    df = experiment(60, units=4).assign(peak=lambda d: d.t % 3 == 0, hour=lambda d: d.t % 12)
    res = fit("Y ~ lags(Z, 1) + x + I(2 * x) + t", df, unit="u")
    assert_same_fit(res, fit("Y ~ lags(Z, 1) + x + t", df, unit="u"))
    assert "Left out: I(2 * x) (collinear" in words(res.summary())
    assert_allclose(res.predict(df)[res.resid.index], res.fittedvalues)
    res = fit("Y ~ lags(Z, 1) * peak", df, unit="u", absorb="hour")
    assert_same_fit(res, fit("Y ~ lags(Z, 1) + lags(Z, 1):peak", df, unit="u", absorb="hour"))
    for spline in ("cc", "cr"):
        res = fit(f"Y ~ lags(Z, 1) + {spline}(hour, df=5)", df, unit="u")
        assert_same_fit(res, fit(f"Y ~ lags(Z, 1) + {spline}(hour, df=5) - 1", df, unit="u"), 1e-7)


@pytest.mark.parametrize(
    ("formula", "kwargs", "message"),
    [
        ("Y ~ ztilde(Z):lag(ztilde(Z), 1)", {}, "only interactions"),
        ("Y ~ expo(Z, 0, 1, lambda b: b[0] > b[1])", {}, "Z.lambda does not go from 0"),
        ("Y ~ ztilde(Z) + lag(ztilde(Z, h=1 + t % 2), 1)", {}, "different weights"),
        ("Y ~ lags(Z, 1)", {"term": "W"}, "term='W'"),
        ("center(Y) ~ lags(Z, 1)", {"relative": True}, "not clearly away from 0"),
        ("I(Y - 3) ~ lags(Z, 1)", {"relative": True}, "changes sign"),
        ("Y ~ lags(Z, 1)", {"per": "x"}, "mean of x"),
        ("Y ~ lags(Z, 1) + lag(t, 1)", {"per": "t"}, r"lag\(t, 2\)"),
    ],
)
def test_a_total_with_no_meaning_is_refused_and_the_summary_still_prints(
    formula, kwargs, message, pyplot
):
    res = fit(formula, experiment())
    with pytest.raises(ValueError, match=message):
        res.total_effect(**kwargs)
    assert "nan" not in str(res.summary())
    assert res.plot_effects().axes


REFUSED = [
    ("Y ~ expo(Z, 0, 2) + expo(Z, 2, 4)", {}, r"expo\(Z, 0, 2\).*expo\(Z, 2, 4\).* overlap"),
    ("Y ~ lags(Z, 1) + expo(Z, 1, 2)", {}, r"expo\(Z, 1, 2\).* overlap"),
    ("Y ~ expo(Z, 0, 1, lambda b: 1)", {}, "Z.lambda.L0_1 is constant"),
    ("Y ~ expo(Z, 0, 1, sum)", {}, r"expo\(Z, 0, 1, sum\).*0 or 1"),
    ("Y ~ expo(Z, 0, 16, any)", {}, "at most 16"),
    ("Y ~ expo(Z, 2, 1)", {}, "last must be"),
    ("Y ~ lags(Z, 1):lag(ztilde(Z), 1)", {}, r"lags\(Z, 1\):lag.* by itself"),
    ("Y ~ ztilde(Z):ztilde(Z)", {}, "by itself"),
    ("Y ~ lags(g, 1)", {"p": {"a": 0.5, "b": 0.5}}, "'g' holds 'c'"),
    ("Y ~ lags(g, 1)", {"p": {"a": 0.5, "b": 0.3, "c": 0.3}}, "'g' sum to 1.1"),
    ("Y ~ lags(g, 1)", {}, r"p=\{"),
    ("Y ~ lags(x, 1, mean=0, var=0)", {"p": None}, "variance of dose 'x' must be positive"),
    ("Y ~ lags(Z, 2) + lags(Z, 2):lag(Y, 1)", {}, r"lag\(Y, 1\).*Use lag\(Y, 3\)"),
    ("np.log(Y + 9) ~ lags(Z, 2) + I(lag(lag(Y, 1), 1) ** 2)", {}, "uses the outcome"),
    ("Y ~ lags(Z, 2) + Y.shift(1)", {}, "uses the outcome"),
    ("Y ~ lags(Z, 1) + lag(Z, 1)", {}, "uses the treatment 'Z'"),
    ("Y ~ lags(Z, 1) + I(ztilde(Z) * x)", {}, r"ztilde\(Z\):x"),
    ("Y ~ lags(Z, 1) + np.abs(ztilde(Z))", {}, "computes with an effect"),
    ("Y ~ Z", {}, "no effect term"),
    ("~ lags(Z, 1)", {}, "exactly one outcome"),
    ("Y ~ lags(Z, 1", {}, "cannot be parsed"),
    ("y ~ lags(Z, 1)", {}, "Did you mean 'Y'"),
    ("Y ~ lags(Z, -1)", {}, "last lag must be"),
    ("Y ~ lags(Z, 1) + lag(x, -1)", {}, "lag must be"),
    ("Y ~ lags(Z, 10**9)", {}, "2,000 effect columns"),
    ("Y ~ lags(Z, 40, order=40)", {}, "2,000 effect columns"),
    ("Y ~ lags(Z, 70)", {}, "Too few rows"),
    ("Y ~ lags(Z, 200)", {}, "Too few rows"),
    ("Y ~ lags(Z, 1)", {"p": None}, "never estimated"),
    ("Y ~ lags(Z, 1)", {"p": 50}, r"\[0, 1\]"),
    ("Y ~ lags(Z, 1)", {"p": "x"}, r"\[0, 1\]"),
    ("Y ~ lags(Z, 1)", {"p": [0.5] * 7}, "7 values"),
    ("Y ~ lags(Z, 1)", {"p": [np.nan] + [0.5] * 119}, "missing"),
    ("Y ~ lags(Z, 1)", {"p": 0}, "no chance"),
    ("Y ~ lags(Z, 1, p=0.3)", {}, "two different laws"),
    ("Y ~ ztilde(Z, 0.3) + lag(ztilde(Z), 1)", {}, "two different laws"),
    ("Y ~ lags(Z, 1)", {"design": tsx.Bernoulli(0.5)}, "only one"),
    ("Y ~ lags(Z > 5, 1) - 1", {}, "never varies"),
    ("Y ~ lags(t % 2, 1)", {}, "collinear"),
    ("Y ~ lags(Z, 1) + ztilde(Z):I(1.0 * (t == 5))", {}, "index 5 has leverage 1"),
    ("np.log(t) ~ ztilde(Z)", {}, "infinite.*index 0"),
    ("np.log(x) ~ ztilde(Z)", {}, r"np.log\(x\)' is undefined"),
    ("I(x ** 0.5) ~ ztilde(Z)", {}, "undefined"),
    ("Y ~ ztilde(Z) + np.log(lag(x, 3))", {}, "undefined"),
    ("Y.diff() ~ ztilde(Z)", {"unit": "g"}, "goes by row"),
    ("Y ~ lags(Z, 1, h=Y)", {}, "uses the outcome"),
    ("Y ~ lags(Z, 1, h='Z')", {}, "uses the treatment"),
    ("t ~ lags(Z, 1)", {"absorb": "t"}, "uses the outcome"),
    ("Y ~ lags(Z, 1) + C(g, 'b')", {}, "Treatment"),
    ("Y ~ lags(Z, 1)", {"unit": ["u", "g"]}, "one column"),
    ("g ~ ztilde(Z)", {}, "must hold numbers"),
    ("p ~ ztilde(Z)", {}, "0.5 in every"),
    ("Y ~ lags(Z, 1)", {"subset": "t"}, "not True and False"),
]


@pytest.mark.parametrize(("formula", "options", "message"), REFUSED)
def test_what_would_give_a_meaningless_number_is_refused_by_name(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, experiment(), **options)


def test_an_outcome_older_than_the_oldest_lag_is_a_control():
    df = experiment()
    by_hand = fit("Y ~ lags(Z, 2) + old", df.assign(old=df.Y.shift(3)))
    assert_same_fit(fit("Y ~ lags(Z, 2) + lag(Y, 3)", df), by_hand)


def test_a_comparison_with_a_missing_value_is_missing():
    df = experiment()
    holed = df.assign(Y=df.Y.mask(df.t % 9 == 0), arm=df.Z.map({0: "A", 1: "B"}).mask(df.t == 50))
    by_hand = holed.assign(high=(df.Y > 4).where(holed.Y.notna()), Z=df.Z.mask(df.t == 50))
    for formula in ("I(Y > 4) ~ lags(arm == 'B', 1)", "Y.gt(4) ~ lags(arm.isin(['B']), 1)"):
        assert_same_fit(fit(formula, holed), fit("high ~ lags(Z, 1)", by_hand))


@pytest.mark.parametrize(
    "test", ["arm == 'new'", "'new' == arm", "arm != 'new'", "arm.eq('new')", "arm.isin(['new'])"]
)
def test_a_comparison_refuses_a_recased_or_padded_label(test):
    df = experiment()
    df["arm"] = df.Z.map({0: "old", 1: "new"})
    df.loc[df.index[df.Z == 1][3], "arm"] = "New "
    with pytest.raises(ValueError, match="Column 'arm' holds 'New ' and is compared with 'new'"):
        fit(f"Y ~ lags({test}, 1)", df)
    cleaned = df.assign(arm=df.arm.astype("string").str.strip().str.lower())
    sign = -1 if "!=" in test else 1
    assert_allclose(
        fit(f"Y ~ lags({test}, 1)", cleaned).summary_frame().effect,
        sign * fit("Y ~ lags(Z, 1)", df).summary_frame().effect,
    )


@pytest.mark.parametrize("name", ["Z", "new price", "Price (new)", "price.new", "new-price", "1"])
def test_a_remedy_spells_the_column_so_that_it_can_be_pasted(name):
    df = experiment()
    renamed = df.rename(columns={"Z": name})
    with pytest.raises(ValueError, match="Write its effects as") as refusal:
        fit(f"Y ~ lags(Q({name!r}), 1) + lag(Q({name!r}), 1)", renamed)
    remedy = str(refusal.value).split("effects as ")[1].split(", K)")[0]
    assert_allclose(fit(f"Y ~ {remedy}, 1)", renamed).params, fit("Y ~ lags(Z, 1)", df).params)


@pytest.mark.parametrize("certain", [0, 1])
def test_a_relative_spillover_goes_only_as_far_as_the_neighbours_could(certain, rng):
    ring = {u: [(u - 1) % 6, (u + 1) % 6] for u in range(6)}  # noqa: F841
    p = np.where(rng.random((6, 60)) < 0.4, certain, 0.5)

    def outcome(z):
        return 10 * 1.1 ** (z + np.roll(z, 1, axis=0) + np.roll(z, -1, axis=0))

    z = (rng.random(p.shape) < p) * 1
    df = experiment(60, units=6).assign(
        Y=outcome(z).ravel(), Z=z.ravel(), p=p.ravel(), mean=outcome(p).ravel()
    )
    total = fit("Y ~ lags(Z, 0) + spillover(Z, ring, 0) + mean", df, unit="u").total_effect(
        relative=True
    )
    randomized = outcome(1 * (p == 0.5)) > 10
    off, on = (outcome(1 * x)[randomized].mean() for x in (p == 1, p > 0))
    assert total.baseline == pytest.approx(off)
    assert total.effect == pytest.approx(on / off - 1)


def test_center_ignores_missing_cells_and_a_level_seen_only_in_dropped_rows_vanishes():
    df = experiment()
    df.loc[0, "g"], df.loc[9, "x"] = "first row only", np.nan
    res = fit("Y ~ lags(Z, 1) + center(x) + g", df)
    assert res.nobs == 118
    assert_same_fit(res, fit("Y ~ lags(Z, 1) + x + g", df.assign(g=df.g.where(df.t > 0, "a"))))


def test_a_transform_under_another_name_is_the_same_transform():
    from statsmodels_tsx import lag as back  # noqa: F401
    from statsmodels_tsx import lags as L  # noqa: F401

    df, p = experiment(120), {"0": 0.5, "1": 0.5}
    df["A"] = df.Z.astype(str)
    options = {"p": 0.5, "effects": [0.3], "n_sims": 20, "rng": 0}
    expected = tsx.ols("Y ~ lags(A, 1) + lag(x, 1)", df, p=p).fit()
    planned = tsx.power("Y ~ lags(Z, 1)", df, **options)
    for name in ("L", "tsx.lags"):
        res = tsx.ols(f"Y ~ {name}(A, 1) + back(x, 1)", df, p=p).fit()
        pd.testing.assert_series_equal(res.params, expected.params)
        assert str(tsx.power(f"Y ~ {name}(Z, 1)", df, **options)) == str(planned)


@pytest.mark.parametrize(
    ("rest", "remedy"),
    [
        ("+ (1|k)", r"C\(g\) or absorb="),
        ("+ (1|g)", r"C\(g\) or absorb="),
        ("+ (1|a)", r"C\(g\) or absorb="),
        ("+ a | b", r"C\(g\) or absorb="),
        ("| k", r"C\(g\) or absorb="),
        ("+ I(k^2)", r"I\(x\*\*2\)"),
        ("+ x^2", r"I\(x\*\*2\)"),
        ("+ (x + k)^2", r"\(a \+ b\)\*\*2"),
        ("+ I(k & a)", r"\(a > 0\) & \(b > 0\)"),
        ("+ I(~a)", "x == 0"),
    ],
)
def test_operators_that_would_work_on_bits_are_refused(rest, remedy):
    df = experiment().assign(k=lambda d: d.t % 5, a=lambda d: d.t % 2, b=lambda d: d.t // 60)
    with pytest.raises(ValueError, match=remedy):
        fit(f"Y ~ lags(Z, 1) {rest}", df)


def test_logic_on_conditions_works():
    df = experiment().assign(a=lambda d: d.t % 2, b=lambda d: d.t // 60)
    df["gappy"] = (df.a == 1).astype(object).mask(df.t == 5)
    for term, column in {
        "I(a | b)": np.maximum(df.a, df.b),
        "I((a == 1) ^ ~(x > 0))": df.a != (df.x <= 0),
        "I(~gappy & (b == 1))": ((1 - df.a) * df.b),
        "I(t & 4)": df.t // 4 % 2,
    }.items():
        expected = fit("Y ~ lags(Z, 1) + c", df.assign(c=column))
        assert_same_fit(fit(f"Y ~ lags(Z, 1) + {term}", df), expected)


def test_a_treatment_older_than_the_oldest_lag_may_be_a_moderator():
    df = experiment(200)
    res = fit("Y ~ lags(Z, 1) * lag(Z, 2)", df)
    assert_same_fit(res, fit("Y ~ lags(Z, 1) * before", df.assign(before=df.Z.shift(2))))
    with pytest.raises(ValueError, match="cannot be redrawn.*its own past"):
        res.randomization_test()
    with pytest.raises(ValueError, match="its past cannot be a control"):
        tsx.power("Y ~ lags(Z, 1) * lag(Z, 2)", df, p=0.5, effects=[1])
    pairs = df.assign(Z=tsx.Blocked(2, 1).draw(200, rng=0))
    with pytest.raises(ValueError, match="only if its flips are independent"):
        tsx.ols("Y ~ lags(Z, 0) * lag(Z, 5)", pairs, design=tsx.Blocked(2, 1))


@pytest.mark.parametrize(
    ("formula", "window", "safe"),
    [
        ("Y ~ lags(Z, 1) * lag(Z, 1)", None, 2),
        ("Y ~ lag(ztilde(Z), 2) + lag(Z, 2)", None, 3),
        ("Y ~ lags(lag(Z, 2), 1) + lag(Z, 3)", None, 4),
        ("Y ~ lags(Z, 1) * lag(Z, 2)", 2, 3),
    ],
)
def test_a_treatment_that_shares_a_flip_with_the_fit_is_no_moderator(formula, window, safe):
    df = experiment(200).assign(Z=lambda d: d.Z[:100].to_numpy().repeat(2))
    with pytest.raises(ValueError, match=rf"Only lag\(Z, {safe}\) or older"):
        fit(formula, df, window=window)


def test_the_effect_of_an_earlier_treatment_on_the_effect_is_covered():
    rng, found = np.random.default_rng(0), []
    level = 10 + 5 * np.sin(np.arange(200) / 4)
    for z in rng.integers(0, 2, (200, 200)):
        y = level * (1 + z * (0.3 - 0.2 * past(z, 1))) + rng.normal(size=200)
        with quiet():
            res = tsx.ols("Y ~ ztilde(Z) * lag(Z, 1)", {"Y": y, "Z": z}, p=0.5).fit()
        found.append([res.params.iloc[-1], res.bse.iloc[-1], *res.conf_int().iloc[-1]])
    effect, std_err, low, high = np.transpose(found)
    truth = -0.2 * level[1:].mean()
    assert_rate((low < truth) & (truth < high), low=0.95)
    assert 0.85 < std_err.mean() / effect.std() < 1.2
