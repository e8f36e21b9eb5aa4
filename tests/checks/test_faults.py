"""Mistakes that real experiments make draw the warning that names them, and their cures none."""

import warnings

import numpy as np
import pandas as pd
import pytest
from support import past, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.checks.search import cross_products


def doubts(formula, data, **options):
    options = options if "design" in options else {"p": 0.5, **options}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tsx.ols(formula, data, **options).fit()
    return [str(x.message) for x in caught]


def other_doubts(formula, data, **options):
    """Leave out the check for carryover, which one sound experiment in a hundred fails."""
    return [x for x in doubts(formula, data, **options) if "beyond lag" not in x]


def hourly(rng, n=672, design=None, window=1, units=1, freq="1h"):
    """Return a daily curve with noise, and a treatment that has not acted yet."""
    z = (design or tsx.Bernoulli(0.5)).draw(n // window, units=units, rng=rng)
    unit, t = np.indices((units, n))
    base = (1 + unit) * (100 + 50 * np.sin(t * np.pi / 12)) * rng.lognormal(0, 0.05, t.shape)
    columns = {"u": unit, "hour": t % 24, "base": base, "Z": z.repeat(window, axis=1)}
    df = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    return df.assign(time=np.tile(pd.date_range("2026-03-02", periods=n, freq=freq), units))


def lifted(df, shift, lift=0.2):
    return df.assign(Y=df.base * (1 + lift * df.groupby("u").Z.shift(shift).fillna(0)))


@pytest.mark.parametrize(
    ("n", "reach"), [(2, 1), (30, 24), (5, 25), (401, 25), (401, 49), (40_000, 25), (40_000, 1440)]
)
def test_cross_products_equal_plain_sums(n, reach, rng):
    a, b = rng.normal(size=(2, n))
    plain = [a[:-d] @ b[d:] for d in range(1, reach + 1)]
    np.testing.assert_allclose(cross_products(a, b, reach), plain, atol=1e-9)


@pytest.mark.parametrize(
    ("design", "window", "units"),
    [
        (tsx.Bernoulli(0.5), 1, 1),
        (tsx.Bernoulli(0.2), 1, 2),
        (tsx.Bernoulli(0.5), 2, 1),
        (tsx.Bernoulli(0.5), 8, 3),
        (tsx.Blocked(2, 1), 1, 1),
        (tsx.Blocked(672, 336), 1, 1),
        (tsx.Balanced(1), 1, 2),
        (tsx.Bernoulli(0.5, cluster={0: 0, 1: 0, 2: 1}), 1, 3),
        (tsx.Bernoulli({0: 0.4, 1: 0.3, 2: 0.3}), 1, 1),
    ],
    ids=repr,
)
@pytest.mark.parametrize(("shift", "said"), [(-5, "5 hours before"), (5, "5 hours later")])
def test_clocks_five_hours_apart_are_named(design, window, units, shift, said, rng):
    df = hourly(rng, 672, design, window, units)
    options = {"design": design, "window": window, "time": "time", "unit": "u", "absorb": "u:hour"}
    (message,) = doubts("Y ~ lags(Z, 0)", lifted(df, shift), **options)
    assert said in message and "one clock" in message
    assert not doubts("Y ~ lags(Z, 0)", lifted(df, 0), **options)


def test_a_shift_is_found_in_most_fortnights_without_any_control(rng):
    found = [doubts("Y ~ lags(Z, 2)", lifted(hourly(rng, 336), -5, 0.1)) for _ in range(20)]
    assert sum("5 periods before" in "".join(x) for x in found) >= 18


def test_leads_reach_a_day_where_that_is_more_than_24_flips(rng):
    df = lifted(hourly(rng, 2000, freq="5min"), -200)
    assert "1000 minutes before" in doubts("Y ~ lags(Z, 1)", df, time="time")[0]


def test_a_lead_is_found_under_adaptive_p_and_by_every_estimator(rng):
    df = lifted(hourly(rng), -3).assign(p=0.5)
    assert "3 periods before" in doubts("Y ~ lags(Z, 1)", df, design=tsx.Adaptive("p"))[0]
    with pytest.warns(tsx.DesignWarning, match="3 periods before"):
        res = tsx.estimators.horvitz_thompson("Y ~ lags(Z, 1)", df, p=0.5).fit()
    assert list(res.check_design().query("~passed").index) == ["effect before the flip"]


def test_a_long_faint_tail_shows_in_the_sum(rng):
    z = rng.integers(0, 2, 5000)
    y = z + 0.045 * sum(past(z, k) for k in range(1, 25)) + rng.normal(size=5000)
    (message,) = doubts("Y ~ lags(Z, 1)", {"Y": y, "Z": z})
    assert "raises Y up to 25 periods later" in message


def test_a_late_effect_shows_beside_an_earlier_outcome_which_alone_fakes_none(rng):
    df = lifted(hourly(rng, 2400), 0, 0.4)
    assert not doubts("Y ~ lags(Z, 1) + lag(Y, 24)", df)
    assert not doubts("Y ~ lags(Z, 1) + before", df.assign(before=df.Y.shift(2)))
    df["Y"] += 20 * past(df.Z, 7)
    assert "7 periods later" in doubts("Y ~ lags(Z, 1) + lag(Y, 24)", df)[0]


@pytest.mark.parametrize(("K", "window"), [(0, 1), (2, 1), (0, 4), (2, 4)])
def test_overrides_and_uptake_draw_a_warning_first(K, window, rng):
    df = lifted(hourly(rng, window=window), 0)
    refused = (rng.random(len(df) // window) < 0.4).repeat(window)
    df["taken"], formula = df.Z * ~refused, f"Y ~ lags(Z, {K})"
    assert "subset goes with Z" in doubts(formula, df, window=window, subset=df.taken == df.Z)[0]
    assert "control taken goes with Z" in doubts(formula + " + taken", df, window=window)[0]
    assert "absorb= goes with Z" in doubts(formula, df, window=window, absorb="taken")[0]
    df["half"] = np.arange(len(df)) % 2
    assert "goes with Z" in doubts(formula, df, window=window, absorb="half + taken")[0]
    assert not doubts(formula, df, window=window, subset=~refused)
    with quiet():
        summary = words(tsx.ols(formula + " + taken", df, p=0.5, window=window).fit().summary())
    assert summary.count("goes with") == 1


def test_a_subset_of_whole_windows_is_judged_by_flips_and_not_by_rows(rng):
    df = lifted(hourly(rng, window=24), 0)
    days = np.flatnonzero(df.Z[::24])[:3]
    assert not doubts("Y ~ lags(Z, 0)", df, window=24, subset=~np.isin(df.index // 24, days))


@pytest.mark.parametrize(
    ("freq", "is_open", "said"),
    [
        ("1h", "6 <= time.dt.hour < 21", "time of day"),
        ("1D", "time.dt.day_of_week < 6", "the week"),
    ],
)
def test_rows_lost_after_every_closing_draw_a_warning(freq, is_open, said, rng):
    df = lifted(hourly(rng, 336, freq=freq), 0)
    closed = df.query(is_open, engine="python")
    (message,) = doubts("Y ~ lags(Z, 2)", closed, time="time")
    assert said in message and "gaps='off'" in message
    assert not other_doubts("Y ~ lags(Z, 2)", closed, time="time", gaps="off")
    assert not doubts("Y ~ lags(Z, 0)", closed, time="time")
    assert not doubts("Y ~ lags(Z, 2)", df[rng.random(336) > 0.1], time="time")


@pytest.mark.parametrize(
    "dress",
    [
        lambda df: df,
        lambda df: df.assign(date=df.date.astype(str)),
        lambda df: df.drop(index=[5, 77]),
        lambda df: df.assign(week=np.arange(200) // 4).drop(columns="date"),
        lambda df: df.assign(date=np.arange(200) // 4).set_index(["date", "city"]),
        lambda df: df.assign(date=np.arange(200) // 4).set_index("date"),
    ],
)
def test_a_panel_sorted_by_time_is_not_taken_for_one_series(dress, rng):
    date, z = pd.date_range("2026-01-05", periods=50).repeat(4), rng.integers(0, 2, 200)
    df = pd.DataFrame({"date": date, "city": [*"ABCD"] * 50, "Z": z, "Y": z + past(z, 4)})
    (message,) = doubts("Y ~ lags(Z, 1)", dress(df))
    assert "repeats" in message and "unit='city'" in message


def test_a_date_beside_its_hour_is_one_series(rng):
    df = lifted(hourly(rng, 96), 0)
    df = df.assign(date=df.time.dt.normalize(), day=df.index // 24)
    assert not doubts("Y ~ lags(Z, 1)", df)
    assert not doubts("Y ~ lags(Z, 1)", df.drop(columns="time"))
    assert not doubts("Y ~ lags(Z, 1)", df[["Y", "Z", "day"]])


@pytest.mark.parametrize(
    ("z", "options", "done"),
    [
        (np.arange(240) % 2, {"design": tsx.Blocked(2, 1)}, "Blocked"),
        (np.arange(240) // 24 % 2, {"window": 2}, "pass window="),
        (np.arange(240) % 7 == 0, {"p": np.linspace(0.4, 0.6, 240)}, "a column"),
        (
            np.tile(np.random.default_rng(0).integers(0, 2, 80), 3),
            {
                "design": tsx.Bernoulli(0.5, cluster={0: 0, 1: 1, 2: 2}),
                "unit": np.arange(240) // 80,
            },
            "cluster=",
        ),
    ],
)
def test_no_remedy_advises_what_was_done(z, options, done, rng):
    (message,) = doubts("Y ~ lags(Z, 0)", {"Y": rng.normal(size=240), "Z": z}, **options)
    assert done not in message


@pytest.mark.parametrize("outcome", ["Y", "np.log(Y)"])
def test_short_absorbed_runs_draw_a_warning_whose_remedy_ends_it(outcome, rng):
    df = lifted(hourly(rng, window=6), 0)
    options = {"window": 6, "absorb": np.arange(len(df)) // 12}
    (message,) = doubts(f"{outcome} ~ lags(Z, 2)", df, **options)
    assert message.startswith("absorb= gives") and f"lag({outcome}, 8)" in message
    assert not doubts(f"{outcome} ~ lags(Z, 2) + lag({outcome}, 8)", df, **options)


def test_rows_that_hide_the_total_draw_a_warning_if_their_level_differs(rng):
    design = tsx.Blocked(2, 1)
    z, noise = design.draw(400, rng=rng), rng.lognormal(0, 0.05, 400)
    flat = {"Y": 200 * noise * (1 + 0.1 * z), "Z": z}
    uneven = {"Y": np.tile([0.5, 1.5], 200) * flat["Y"], "Z": z}
    assert "leaves out 200 rows" in doubts("Y ~ lags(Z, 1)", uneven, design=design)[0]
    assert "In no row" in doubts("Y ~ lags(Z, 2)", uneven, design=design)[0]
    assert not doubts("Y ~ lags(Z, 0)", uneven, design=design)
    assert not doubts("Y ~ lags(Z, 1)", flat, design=design)
