"""Each unit's own effect, and the population of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from heterogeneity import series, series_study
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import assert_rate, experiment, past

import statsmodels_tsx as tsx
from statsmodels_tsx.inference.units import heterogeneity_pvalue, prediction_reach

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels_tsx.DesignWarning")
PANEL = {"unit": "u", "time": "t"}
PAIRS = {"design": tsx.Blocked(2, 1), **PANEL}
FAIR = tsx.Bernoulli(0.5)


def panel(design=FAIR, units=4, periods=48, hold=1, seed=0):
    """Return shuffled rows. The first unit lacks an outcome, and the second a period."""
    rng, n = np.random.default_rng(seed), units * periods
    z = design.draw(periods // hold, units=units, rng=rng).repeat(hold, axis=1)
    on = (z == z.max()) if z.dtype.kind != "O" else z == "b"
    u, t = np.indices(z.shape)
    y = 20 + u + on * (1 + u) + past(on, 1) + rng.normal(size=z.shape)
    df = pd.DataFrame({"Y": y.ravel(), "Z": z.ravel(), "u": u.ravel(), "t": t.ravel()})
    df = df.assign(x=rng.normal(size=n), n=rng.integers(4, 8, n), slot=df.t % 4, age=df.u**2)
    df["given"] = on.ravel() * (rng.random(n) < 0.9) * 1
    df["date"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(6 * df.t, "h")
    df.loc[9, "Y"] = np.nan
    return df.drop(periods + 20).sample(frac=1, random_state=0)


def assert_rows_are_own_fits(found, df, fit, **scale):
    for unit, rows in df.groupby("u"):
        total = fit(rows).total_effect(**scale)
        expected = [total.effect, total.std_err, *total.conf_int(0.1)]
        np.testing.assert_allclose(found.table.loc[unit].iloc[:4], expected, rtol=1e-7, atol=1e-9)


ARMS = tsx.Bernoulli({"a": 0.4, "b": 0.3, "c": 0.3})


@pytest.mark.parametrize(
    ("right", "design", "options", "scale"),
    [
        ("lags(Z, 2)", FAIR, {}, {}),
        ("lags(Z, 1) * t + x + age + C(slot)", FAIR, {}, {}),
        ("lags(Z, 1, order=2) + C(u)", FAIR, {}, {}),
        ("lags(Z, 1) * C(u)", FAIR, {}, {}),
        ("lags(Z, 1)", FAIR, {"absorb": "u:slot"}, {}),
        ("lags(Z, 2)", FAIR, {"gaps": "off"}, {}),
        ("lags(Z, 2)", FAIR, {"window": 3}, {}),
        ("lags(Z, 1)", tsx.Blocked(2, 1), {}, {}),
        ("lags(Z, 1)", tsx.Blocked(4, 1), {"gaps": "off"}, {}),
        ("lags(Z, 1)", tsx.Blocked(12, 6), {}, {}),  # summed by block in the panel, but not alone
        ("lags(Z, 1)", tsx.Blocked(4, 2), {"window": 3}, {}),
        ("lags(Z, 0)", tsx.Blocked(48, 24), {}, {}),
        ("lags(Z, 1)", ARMS, {}, {"term": "b"}),
        ("lags(Z, 1) + x", FAIR, {}, {"relative": True}),
        ("lags(Z, 1) + age + x", FAIR, {}, {"per": "n"}),
        ("lags(Z, 0)", FAIR, {}, {"received": "given"}),
        ("lags(Z, 1) + age + x", FAIR, {"adjust": "auto", "time": "date"}, {}),
        ("lags(Z, 1)", FAIR, {"adjust": "past"}, {"relative": True, "per": "n"}),
    ],
)
def test_each_row_is_the_fit_of_that_unit_alone(right, design, options, scale):
    def fit(rows):
        return tsx.ols(f"Y ~ {right}", rows, design=design, **PANEL | options).fit()

    df = panel(design, hold=options.get("window", 1))
    assert_rows_are_own_fits(fit(df).by_unit(0.1, **scale), df, fit, **scale)


@pytest.mark.parametrize("stratum", ["slot", "t // 8", "t // 3"])
def test_strata_within_units(stratum):
    def fit(rows):
        return tsx.ols("Y ~ lags(Z, 1)", rows, design=tsx.Stratified("s"), **PANEL).fit()

    df = experiment(24, units=3).assign(slot=lambda x: x.t % 4)
    df["s"] = 100 * df.u + df.eval(stratum)
    df["Z"] = (df.groupby("s").x.rank() + df.s % 2) % 2
    assert_rows_are_own_fits(fit(df).by_unit(0.1), df, fit)


def test_one_sequence_gives_a_unit_no_interval_but_the_mean_has_one():
    design = tsx.Sequences([[0, 1, 1, 0, 0, 1], [1, 0, 0, 1, 1, 0]])
    df = experiment(6, units=12).assign(Z=design.draw(6, units=12, rng=0).ravel())
    found = tsx.ols("Y ~ lags(Z, 0)", df, design=design, **PANEL).fit().by_unit()
    gaps = (df.Y * (2 * df.Z - 1)).groupby(df.u).sum() / 3
    np.testing.assert_allclose(found.table.effect, gaps)
    assert found.mean.std_err == pytest.approx(stats.sem(gaps))
    assert np.isnan([*found.table.std_err, found.between_sd, found.heterogeneity_pvalue]).all()


def test_each_unit_is_adjusted_by_its_own_history():
    df, history = panel(), panel(seed=1).query("u > 0")
    history = history.assign(date=history.date - pd.Timedelta("14D"))

    def fit(rows):
        mine = history[history.u.isin(rows.u)]
        options = {"adjust": "auto", "history": mine if len(mine) else None}
        return tsx.ols("Y ~ lags(Z, 1)", rows, p=0.5, unit="u", time="date", **options).fit()

    assert_rows_are_own_fits(fit(df).by_unit(0.1, per="n"), df, fit, per="n")


@pytest.mark.parametrize(("whole", "alone"), [("HAC", "HAC"), ("CR3", "design")])
def test_the_covariance_is_the_fits_unless_that_compares_units(whole, alone):
    def fit(rows, cov_type=alone):
        return tsx.ols("Y ~ lags(Z, 1)", rows, p=0.5, **PANEL).fit(cov_type)

    df = panel(units=5)
    assert_rows_are_own_fits(fit(df, whole).by_unit(0.1), df, fit)


@settings(max_examples=8)
@given(st.lists(st.sampled_from(["same", "p", "late", "short", "gap"]), min_size=3, max_size=4))
def test_only_units_of_one_shape_are_batched(kinds):
    p = np.array([[0.3 if kind == "p" else 0.5] for kind in kinds])
    df = experiment(30, p=p, units=len(kinds))
    kind = np.array(kinds)[df.u]
    df = df[~((kind == "short") & (df.t > 24) | (kind == "gap") & (df.t == 7 + df.u))]
    df = df.assign(t=df.t + 5 * (np.array(kinds)[df.u] == "late"))

    def fit(rows):
        return tsx.ols("Y ~ lags(Z, 1)", rows, p="p", **PANEL).fit()

    assert_rows_are_own_fits(fit(df).by_unit(0.1), df, fit)


def test_complete_pairs_give_the_textbook_analysis_of_a_series(rng):
    df = experiment(6, units=10).assign(Z=tsx.Blocked(2, 1).draw(6, units=10, rng=rng).ravel())
    df["Y"] += df.Z * df.u / 2
    gaps = (df.Y * (2 * df.Z - 1)).to_numpy().reshape(10, 3, 2).sum(axis=-1)
    found = tsx.ols("Y ~ lags(Z, 0)", df, **PAIRS).fit().by_unit()
    found = pickle.loads(pickle.dumps(found))
    means, test = gaps.mean(axis=1), stats.ttest_1samp(gaps.mean(axis=1), 0)
    np.testing.assert_allclose(found.table.effect, means)
    assert (found.table.flips == 6).all()
    assert " ".join(found.table) == "effect std_err ci_lower ci_upper shrunken flips"
    assert found.mean.pvalue == pytest.approx(test.pvalue)
    ends = stats.t.interval(0.95, 9, means.mean(), stats.sem(means))
    assert found.mean.conf_int() == pytest.approx(ends)
    between = means.var(ddof=1) - np.square(stats.sem(gaps, axis=1)).mean()
    assert found.between_sd**2 == pytest.approx(between)
    reach = stats.t.ppf(0.975, 9) * means.std(ddof=1) * np.sqrt(1.1)
    assert prediction_reach(means, 0 * means, 0.05) == pytest.approx(reach, rel=2e-3)
    assert np.mean(found.prediction_interval) == pytest.approx(means.mean())
    assert 3.92 * found.between_sd < np.ptp(found.prediction_interval) < 2 * reach


def test_with_equal_variances_the_test_is_the_analysis_of_variance(rng):
    values = stats.zscore(rng.normal(size=(10, 3)), axis=1, ddof=1) + rng.normal(size=(10, 1))
    found = heterogeneity_pvalue(values.mean(axis=1), *np.full((10, 3), [1 / 3, 2, 6]).T)
    assert found == pytest.approx(stats.f_oneway(*values).pvalue)


@pytest.mark.parametrize(("count", "df", "unequal"), [(10, 2, 2), (10, 5, 30), (500, 25, 30)])
def test_the_test_holds_its_size_and_has_power(rng, count, df, unequal):
    sd = np.geomspace(1, unequal, count)

    def rejects(spread):
        totals = rng.normal(0, np.hypot(sd, spread))
        variances = sd**2 * rng.chisquare(df, count) / df
        return heterogeneity_pvalue(totals, variances, *np.full((count, 2), [df, 6]).T) < 0.05

    assert_rate([rejects(0) for _ in range(1500)], 0.02, 0.07)
    assert_rate([rejects(1.5 * np.sqrt(np.mean(sd**2))) for _ in range(200)], low=0.45)


def test_rounding_error_is_no_heterogeneity():
    df = experiment(60, units=5).eval("Y = 2 * Z + u")
    assert tsx.ols("Y ~ lags(Z, 1)", df, p=0.5, **PANEL).fit().by_unit().heterogeneity_pvalue == 1


def test_ten_patients_with_three_pairs(rng):
    rows = series_study(100, rng, 1.5)
    assert_rate(rows["mean covered"], 0.93, 0.97)
    assert rows["own covered"].mean() > 0.925 - 3 * rows["own covered"].sem()
    assert_rate(rows["further covered"], 0.92, 0.97)
    assert_rate(rows["rejected"], low=0.5)
    gain = rows["raw error"] - rows["shrunken error"]
    assert gain.mean() > 3 * gain.sem()
    ratio = rows["mean's variance"].mean() / rows["mean's error"].mean()
    assert abs(np.log(ratio)) < 3 * np.sqrt(2 / len(rows))


def test_units_that_cannot_be_fitted_are_kept_and_counted(pyplot):
    df = series(np.random.default_rng(0), 1, people=6, pairs=4)[0].fillna(9)
    df = df[(df.u != 2) | (df.t < 2) | (df.t == 3)]
    df["Y"] = df.Y.mask((df.u == 0) | ((df.u == 1) & (df.Z == 1))).mask(df.u == 3, 5)
    res = tsx.ols("Y ~ lags(Z, 0)", df, **PAIRS).fit()
    with pytest.warns(tsx.DesignWarning, match=r"2 of 6 units \(0, 1\) cannot be fitted"):
        found = res.by_unit()
    assert found.table.effect.isna().tolist() == [True, True, False, False, False, False]
    assert found.table.ci_lower.isna().tolist() == [True, True, True, True, False, False]
    assert found.table.effect[3] == 0
    assert found.mean.effect == pytest.approx(found.table.effect.mean())
    assert "2 of 6 units (2, 3) have too few flips" in repr(found)
    (ax,) = found.plot().axes
    names = [x.get_text() for x in ax.get_yticklabels()]
    order = found.table.effect.dropna().sort_values(ascending=False)
    assert names[:4] == [str(x) for x in order.index]
    assert names[4:] == ["0 (no estimate)", "1 (no estimate)", "Mean", "A further unit"]
    np.testing.assert_allclose(ax.lines[1].get_xdata()[:4], order)


@pytest.mark.parametrize("shared", [True, False])
def test_units_whose_flips_depend_on_each_other(shared):
    design = tsx.Bernoulli(0.5, cluster=[0, 0, 1, 1, 2, 2]) if shared else tsx.Balanced(3)
    df = panel(design, units=6)
    design = tsx.Bernoulli(0.5, cluster=df.u // 2) if shared else design
    found = tsx.ols("Y ~ lags(Z, 1)", df, design=design, **PANEL).fit().by_unit(0.1)
    assert_rows_are_own_fits(
        found, df, lambda x: tsx.ols("Y ~ lags(Z, 1)", x, p=0.5, **PANEL).fit()
    )
    assert found.table.flips.tolist() == [48, 47, 48, 48, 48, 48]
    means = found.table.effect.to_numpy().reshape(-1, 2 if shared else 1).mean(axis=1)
    assert found.mean.pvalue == pytest.approx(stats.ttest_1samp(means, 0).pvalue)
    spread = [found.between_sd, found.heterogeneity_pvalue, *found.prediction_interval]
    assert np.isnan([*spread, *found.table.shrunken]).tolist() == [shared] * 10
    assert ("Units share flips" in repr(found)) == shared


@pytest.mark.parametrize(
    ("right", "options", "message"),
    [
        ("lags(Z, 0)", {}, "needs several units"),
        ("lags(Z, 0)", {**PANEL, "absorb": "t"}, "No unit can be fitted.*absorbed cell of 't'"),
        ("lags(Z, 0) + spillover(Z, {0: [1], 1: [2], 2: [0]}, 0)", PANEL, "needs its neighbours"),
    ],
)
def test_refusals(right, options, message):
    res = tsx.ols(f"Y ~ {right}", experiment(40, units=3), p=0.5, **options).fit()
    with pytest.raises(ValueError, match=message):
        res.by_unit()


@pytest.mark.parametrize("cov_type", ["design", "HC1", "CR3"])
def test_two_periods_give_differences_without_intervals(cov_type, rng):
    df = experiment(2, units=8).assign(Z=tsx.Blocked(2, 1).draw(2, units=8, rng=rng).ravel())
    found = tsx.ols("Y ~ lags(Z, 0)", df, **PAIRS).fit(cov_type).by_unit()
    gaps = (df.Y * (2 * df.Z - 1)).groupby(df.u).sum()
    np.testing.assert_allclose(found.table.effect, gaps)
    assert found.table.ci_lower.isna().all()
    assert found.mean.pvalue == pytest.approx(stats.ttest_1samp(gaps, 0).pvalue)


def test_whole_number_scores_give_no_patient_an_interval_of_width_zero(rng):
    df = pd.DataFrame({"u": np.arange(6000) // 6, "t": np.arange(6000) % 6})
    df["Z"] = tsx.Blocked(2, 1).draw(6, units=1000, rng=rng).ravel()
    df["Y"] = np.round(5 - 1.3 * df.Z + rng.normal(0, 0.6, 6000))
    found = tsx.ols("Y ~ lags(Z, 0)", df, **PAIRS).fit().by_unit()
    gaps = (df.Y * (2 * df.Z - 1)).to_numpy().reshape(1000, 3, 2).sum(axis=-1)
    table = found.table.assign(alike=np.ptp(gaps, axis=1) == 0).dropna()
    width, covered = table.ci_upper - table.ci_lower, table.eval("ci_lower < -1.3 < ci_upper")
    assert width.min() > 1 and table.alike.sum() > 100 and "typical unit" in repr(found)
    assert_rate(covered, low=0.95)
    assert_rate(covered[table.alike], low=0.95)
    assert width[table.alike].mean() < 1.2 * width[~table.alike].mean()
