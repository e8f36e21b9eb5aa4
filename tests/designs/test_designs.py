import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_rate, assert_same_fit, experiment, words

import statsmodels_tsx as tsx


def test_bernoulli_draws_each_arm_at_its_probability():
    for p in (0.5, 0.1):
        assert_rate(tsx.Bernoulli(p).draw(20_001, rng=0), p, p)
    by_period = tsx.Bernoulli([0, 0.3, 1]).draw(3, units=5000, rng=0)
    assert not by_period[:, 0].any() and by_period[:, 2].all()
    assert_rate(by_period[:, 1], 0.3, 0.3)
    arms = tsx.Bernoulli({"a": 0.2, "b": None, "c": 0.1}).draw(20_000, rng=0)
    for label, p in (("a", 0.2), ("b", 0.7), ("c", 0.1)):
        assert_rate(arms == label, p, p)


def test_fixed_counts_hold_and_every_seat_is_as_likely():
    blocks = tsx.Blocked(5, 2).draw(20_000, rng=0).reshape(-1, 5)
    periods = tsx.Balanced(2).draw(4000, units=list("abcde"), rng=0).T
    for groups in (blocks, periods):
        assert (groups.sum(axis=1) == 2).all() and len(np.unique(groups, axis=0)) == 10
        assert_rate(groups, 0.4, 0.4)


def test_clusters_and_windows_share_their_flips():
    units = pd.DataFrame({"unit": [*"xyz"], "region": [1, 2, 1]})
    for cluster in ("region", [1, 2, 1], {"x": 1, "y": 2, "z": 1}):
        x, y, z = tsx.Bernoulli(0.5, cluster=cluster).draw(50, units=units, rng=0)
        assert (x == z).all() and (x != y).any()
    paths = tsx.RegularSwitchback.optimal(12, 2).draw(12, units=200, rng=0)
    assert list(np.flatnonzero(np.diff(paths).any(axis=0)) + 1) == [4, 6, 8]


def weekly(weeks=12):
    df = experiment(7 * weeks).assign(Z=np.repeat(tsx.Blocked(2, 1).draw(weeks, rng=0), 7))
    return df.assign(day=pd.date_range("2026-01-07", periods=7 * weeks), week=df.t // 7)


@pytest.mark.parametrize("window", ["7D", "1W", pd.Timedelta(days=7), "week", "name"])
def test_every_spelling_of_a_window_is_one_fit(window):
    df = (
        weekly(16).assign(name=lambda d: "week " + d.week.astype(str)).drop([3, *range(21, 28), 50])
    )
    options = {"design": tsx.Blocked(2, 1), "time": "day"}
    res = tsx.ols("Y ~ lags(Z, 1)", df[::-1], window=window, **options).fit()
    assert_same_fit(res, tsx.ols("Y ~ lags(Z, 1)", df, window=7, **options).fit())
    assert "15, each held for up to 7 rows" in words(res.summary())
    assert "if carryover ends by lag 1 and effects add up" in words(res.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("lags(Z, 1)", {"p": 0.5, "window": 5}, "changes within a window"),
        ("lags(Z, 1)", {"p": 0.5, "window": "36h"}, "not a whole number of periods"),
        ("lags(Z, 1)", {"p": 0.5, "window": "g"}, "column 'g' returns to"),
        ("lags(Z, 1)", {"p": 0.5, "window": "wek"}, "window='wek'"),
        (
            "lags(Z, 1)",
            {"p": np.linspace(0.4, 0.6, 84), "window": 7},
            "p for 'Z' changes within a flip",
        ),
        ("lags(Z, [1])", {"p": 0.5, "window": 7}, r"skips.*lags\(Z, 1\)"),
        ("lags(Z, 1, order=2)", {"p": 0.5, "window": 7}, "interaction.*window"),
        ("expo(Z, 0, 1)", {"p": 0.5, "window": 7}, "exposure.*window"),
        ("lags(Z, 1) + lag(Y, 7)", {"p": 0.5, "window": 7}, r"lag\(Y, 8\)"),
        ("lags(Z, 1) + lag(Y, 14)", {"design": tsx.Blocked(2, 1), "window": 7}, r"lag\(Y, 15\)"),
        ("lags(Z, 1, order=2)", {"design": tsx.Blocked(14, 7)}, "flips of a block"),
        ("lags(Z, 1)", {"design": tsx.Blocked(2, 1)}, "could not have produced"),
        ("lags(g, 1)", {"design": tsx.Blocked(2, 1)}, "lags.g == "),
        ("lags(Z, 1)", {"design": tsx.Balanced(1)}, "needs several units"),
        ("lags(Z, 1)", {"design": tsx.Balanced(1), "unit": "week", "time": None}, "could not have"),
        (
            "lags(Z, 1)",
            {"design": tsx.Bernoulli(0.5, cluster="u"), "unit": "week", "time": None},
            "within a cluster",
        ),
        ("lags(Z, 1)", {"design": tsx.RegularSwitchback([0, 10])}, "changes within a window"),
        ("lags(Z, 1)", {"design": tsx.RegularSwitchback([0]), "window": 7}, "its own windows"),
        ("lags(x, 1)", {"design": tsx.Continuous(stats.uniform(0, 1))}, "outside the distribution"),
        ("spillover(Z, {0: [0]}, 0)", {"p": 0.5, "unit": "week"}, "gives unit 0 the neighbour 0"),
        ("spillover(Z, {0: [1]}, 0)", {"p": 0.5, "unit": "week"}, "no list for unit 1"),
    ],
)
def test_a_design_refuses_what_it_could_not_have_produced_or_cannot_back(formula, options, message):
    with pytest.raises(ValueError, match=message):
        tsx.ols(f"Y ~ {formula}", weekly(), **{"time": "day", **options}).fit()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tsx.Blocked(2, 2), "less than size"),
        (lambda: tsx.Balanced(0.5), "count of units"),
        (lambda: tsx.Bernoulli({"a": 1}), "two arms"),
        (lambda: tsx.RegularSwitchback([1, 2]), "start at 0"),
        (lambda: tsx.RegularSwitchback.optimal(13, 2), "Use 12"),
        (lambda: tsx.Continuous(stats.cauchy()), "finite"),
        (lambda: tsx.Adaptive(0.5).draw(5), "cannot be drawn"),
        (lambda: tsx.Bernoulli(0.5).draw(5, units=["a", "a"]), "each unit once"),
    ],
)
def test_impossible_designs_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_windows_named_apart_in_each_unit_still_line_up_in_time():
    df = experiment(80, units=4).assign(Z=np.repeat(tsx.Balanced(2).draw(20, units=4, rng=0), 4))
    df = df.assign(name=100 * df.u + df.t // 4).drop(range(80, 90))
    options = {"design": tsx.Balanced(2), "time": "t", "unit": "u"}
    assert_same_fit(
        *(tsx.ols("Y ~ lags(Z, 1)", df, window=x, **options).fit() for x in ("name", 4))
    )


def test_units_off_each_others_grid_are_not_compared_until_snapped():
    df = experiment(40, units=2).assign(when=lambda d: 3600 * d.t - d.u)
    formula, options = "Y ~ spillover(Z, {0: [1], 1: [0]}, 0)", {"p": 0.5, "unit": "u"}
    with pytest.raises(ValueError, match="freq="):
        tsx.ols(formula, df, time="when", **options)
    assert_same_fit(
        tsx.ols(formula, df, time="when", freq=3600, **options).fit(),
        tsx.ols(formula, df, time="t", **options).fit(),
    )


def test_a_row_whose_neighbour_is_absent_is_dropped_and_counted():
    df = experiment(30, units=3).drop(40)
    res = tsx.ols(
        "Y ~ spillover(Z, {0: [1, 2], 1: [0], 2: [0]}, 0)", df, p=0.5, time="t", unit="u"
    ).fit()
    assert set(df.index) - set(res.resid.index) == {10}
