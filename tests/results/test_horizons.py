import pickle

import numpy as np
import pandas as pd
import pytest
from benchmarks import carryover
from support import assert_rate, experiment, quiet, words

import statsmodels_tsx as tsx


def panel(window=1, arms=2):
    df, rng = experiment(240, units=2), np.random.default_rng(1)
    z = rng.integers(0, arms, len(df) // window).repeat(window)
    return df.assign(Z=z, Y=df.Y + 10 + z, n=rng.uniform(5, 6, len(df)))


def fit(formula, df, cov_type="design", cov_kwds=None, **options):
    with quiet():
        model = tsx.ols(formula, df, **{"p": 0.5, "time": "t", "unit": "u", **options})
        return model.fit(cov_type, cov_kwds)


@pytest.mark.parametrize(
    ("formula", "df", "options", "scale"),
    [
        ("Y ~ lags(Z, {})", panel(), {}, {}),
        ("Y ~ lags(Z, {}) + x", panel(4), {"window": 4, "absorb": "g"}, {}),
        ("Y ~ lags(Z, {})", panel(2), {"window": 2, "adjust": "auto"}, {"relative": True}),
        ("Y ~ lags(Z, {})", panel().drop(index=[50, 300]), {}, {"per": "n"}),
        ("Y ~ lags(Z, {})", panel(arms=3), {"p": {0: 0.34, 1: 0.33, 2: 0.33}}, {"term": 2}),
        ("Y ~ lags(Z, {}) + lags(Z, 1):x", panel(), {}, {}),
        ("Y ~ lags(Z, {})", panel(), {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {}),
    ],
)
def test_each_total_is_that_of_a_fit_on_the_common_rows(formula, df, options, scale):
    found = fit(formula.format(1), df, **options).by_horizon([6, 3], 0.1, **scale)
    common = df.t - df.groupby("u").t.shift(6) == 6
    assert list(found.table.index) == [1, 3, 6] and found.nobs == common.sum()
    for K, row in found.table.iterrows():
        total = fit(formula.format(K), df, subset=common, **options).total_effect(**scale)
        assert list(row.iloc[:3]) == pytest.approx([total.effect, *total.conf_int(0.1)])
        assert row.added == pytest.approx(row.effect - found.table.effect[1])


def test_blank_washouts_count_as_off():
    df = panel(8)
    df["Z"] = df.Z.mask(df.t % 8 == 0)
    found, common = fit("Y ~ lags(Z, 1)", df, window=8).by_horizon([4]), df.t >= 4
    total = fit("Y ~ lags(Z, 4)", df, window=8, subset=common).total_effect()
    assert list(found.table.loc[4][:3]) == pytest.approx([total.effect, *total.conf_int()])
    short = panel(4).assign(Z=lambda x: x.Z.mask(x.t % 4 == 0))
    assert len(fit("Y ~ lags(Z, 1)", short, window=4).by_horizon().table) > 1
    with pytest.raises(ValueError, match="if washouts are blank"):
        fit("Y ~ lags(Z, 0)", df, window=8).by_horizon([2])


def test_lags_that_a_washout_of_outcomes_merges_keep_their_total(rng):
    found, t = [], np.arange(600)
    for z in rng.integers(0, 2, (60, 150)).repeat(4, axis=1):
        y = np.convolve(z, [2, 1, 1, -1, -1, 0.5])[:600] + rng.normal(size=600)
        df = pd.DataFrame({"Y": np.where(t % 4, y, np.nan), "Z": z, "t": t, "u": 0})
        row = fit("Y ~ lags(Z, 0)", df, window=4).by_horizon([6]).table.loc[6]
        found.append(row.ci_lower < 2.5 < row.ci_upper)
        assert row.ci_upper - row.ci_lower < 1.5
    assert_rate(found, low=0.95)


def test_a_difference_has_the_variance_of_the_flips_parts_in_it():
    df = experiment(3000)
    row = fit("Y ~ lags(Z, 1)", df).by_horizon([3]).table.loc[3]
    # The lags are nearly uncorrelated, so the difference is nearly the sum of the two added.
    added = fit("Y ~ lags(Z, 3)", df).t_test("Z.L2 + Z.L3")
    assert [row.added_lower, row.added_upper] == pytest.approx(added.conf_int()[0], abs=0.01)


@pytest.mark.parametrize("options", [{"relative": True}, {"relative": False, "window": 4}])
def test_totals_and_differences_cover(options, rng):
    found = [carryover.horizons_cover(rng, lags=[5], absorb="u:h", **options) for _ in range(200)]
    assert_rate(found, low=0.95)


def test_on_a_markov_chain_the_last_rung_covers_the_total_that_lag_0_misses(rng):
    found = []
    for y, z in carryover.markov_chains(rng, 6):
        table = carryover.fit(y, z, 0, window=20)[0].by_horizon().table
        found.append(table.ci_lower.iloc[-1] < 25.68 < table.ci_upper.iloc[-1])
        assert table.ci_upper[0] < 25.68 and table.ci_upper.iloc[-1] - table.ci_lower.iloc[-1] < 5
    assert_rate(found, low=0.95)


@pytest.mark.parametrize(
    ("freq", "n", "K", "ladder"),
    [("1h", 336, 2, [2, 3, 6, 12, 24]), ("1D", 84, 0, [0, 1, 3, 6]), ("1D", 20, 2, [2, 3])],
)
def test_the_ladder_doubles_up_to_a_day_or_a_tenth_of_the_series(freq, n, K, ladder):
    df = experiment(n).assign(t=pd.date_range("2026-03-02", periods=n, freq=freq))
    assert list(fit(f"Y ~ lags(Z, {K})", df).by_horizon().table.index) == ladder


def test_the_ladder_stops_before_gaps_or_an_earlier_outcome_spoil_it():
    df = experiment(600)
    assert fit("Y ~ lags(Z, 1)", df[df.t % 20 > 0]).by_horizon().nobs > 0.75 * 540
    assert fit("Y ~ lags(Z, 1) + lag(Y, 5)", df).by_horizon().table.index[-1] == 4


@pytest.mark.parametrize(
    ("formula", "options", "arguments", "said"),
    [
        ("Y ~ lags(Z, 1)", {}, {"lags": [1]}, "above the fit's own"),
        ("Y ~ lags(Z, 1)", {}, {"lags": [0, 3]}, "Each of lags"),
        ("Y ~ lags(Z, 1)", {}, {"lags": range(2, 10**12)}, "no unit has more periods"),
        ("Y ~ lags(Z, 1)", {}, {"alpha": 2}, "alpha"),
        ("Y ~ lags(Z, 1) + lag(Y, 2)", {}, {}, "earlier outcome"),
        ("Y ~ expo(Z, 0, 1)", {}, {}, "plain lags"),
        ("Y ~ lags(Z, 1)", {"cov_type": "nonrobust"}, {}, "joint covariance"),
    ],
)
def test_what_cannot_be_refitted_is_refused(formula, options, arguments, said):
    with pytest.raises(ValueError, match=said):
        fit(formula, panel(), **options).by_horizon(**arguments)


def test_it_prints_plots_and_pickles(pyplot):
    found = fit("Y ~ lags(Z, 1)", panel()).by_horizon([4, 8], relative=True)
    last, text = found.table.loc[8], words(found)
    assert f"lags 2 to 8 add less than {last.added_lower:+.1%} or more than" in text
    assert "any effect after 8 periods" in text
    assert words(pickle.loads(pickle.dumps(found))) == text
    drawn = [x.lines[0].get_ydata() for x in found.plot().axes[0].containers]
    np.testing.assert_allclose(np.concatenate(drawn).astype(float), 100 * found.table.effect)
