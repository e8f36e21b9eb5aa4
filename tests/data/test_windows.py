"""Windows, phases and second surveys in data that were not made for the fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same_fit, experiment, quiet, words

import statsmodels_tsx as tsx
from statsmodels_tsx.data.table import Table
from statsmodels_tsx.data.timeline import build_timeline
from statsmodels_tsx.data.windows import Grid, align_windows


def held(length, n_windows=30, seed=0):
    df = experiment(length * n_windows, seed=seed)
    return df.assign(Z=df.Z[:n_windows].to_numpy().repeat(length), w=df.t // length)


def fit(df, K=1, **options):
    return tsx.ols(f"Y ~ lags(Z, {K})", df, **{"p": 0.5, **options}).fit()


@pytest.mark.parametrize("absent", [1, 5])
def test_windows_are_found_when_the_first_rows_are_absent(absent):
    df = held(6).assign(at=pd.date_range("2026-03-02 00:30", periods=180, freq="10min"))[absent:]
    expected = fit(df, time="t", window="w")
    for options in ({"time": "t", "window": 6}, {"window": 6}, {"time": "at", "window": "1h"}):
        res = fit(df, **options)
        assert_same_fit(res, expected)
    assert f"first window opened {absent}0 minutes before the first row" in words(res.summary())


def test_the_clock_decides_between_starts_that_the_switches_allow():
    df = held(7).assign(day=pd.date_range("2026-03-02", periods=210))[2:]
    switches = df.Z.diff() != 0
    df = df[~switches | (df.t == 2)]  # Every Monday on which treatment changed is absent.
    assert_same_fit(fit(df, 0, time="day", window="1W"), fit(df, 0, time="t", window="w"))
    with pytest.raises(ValueError, match="several starts: 1, 2"):
        fit(df.assign(t=df.t + 3), time="t", window=7)


def test_units_that_start_on_different_days_have_their_own_windows():
    df = pd.concat(
        [held(7, 8, seed).assign(u=seed, day=lambda d: d.t + 3 * d.u) for seed in range(3)]
    )
    df = df.reset_index(drop=True)
    res = fit(df, time="day", unit="u", window=7)
    assert_same_fit(res, fit(df, time="t", unit="u", window=7))
    assert "from each unit's first row" in words(res.summary())


@given(st.integers(2, 6), st.lists(st.tuples(st.integers(1, 4), st.booleans()), min_size=2))
def test_an_alignment_is_found_exactly_if_a_search_finds_one(length, steps):
    t, z = np.cumsum([x for x, _ in steps]), np.array([x for _, x in steps], dtype=np.uint8)
    table = Table({"t": t}, {}, ["t"])
    line = build_timeline(table, "t", None, 1)

    def opens(window):
        return tuple(np.diff(window) > 0)

    ways = {opens((line.period + lead) // length) for lead in range(length)}
    ways = {x for x in ways if (np.array(x) >= (np.diff(z) != 0)).all()}
    try:
        grid, _ = align_windows(Grid(table, line, line.period // length), length, [(z, None)])
    except ValueError:
        assert len(ways) > 1
    else:
        assert (opens(grid.window) in ways) == bool(ways)


@pytest.mark.parametrize(
    ("zone", "first"),
    [
        ("Europe/Berlin", "2026-10-15"),
        ("Europe/Berlin", "2026-03-15"),
        ("America/Havana", "2026-10-20"),
    ],
)
@pytest.mark.parametrize(("freq", "opens"), [("1h", "0h"), ("30min", "0h"), ("1h", "5h")])
def test_a_window_of_a_day_follows_the_local_clock(zone, first, freq, opens, rng):
    at = pd.date_range(first, periods=1000, freq=freq, tz=zone)[3:]
    day = pd.factorize((at.tz_localize(None) - pd.Timedelta(opens)).date)[0]
    df = experiment(len(at)).assign(at=at, day=day, Z=rng.integers(0, 2, 50)[day])
    assert_same_fit(fit(df, 0, time="at", window="1D"), fit(df, 0, time="at", window="day"))


def test_a_wrong_length_of_window_is_still_refused():
    with pytest.raises(ValueError, match="changes within a window.*Check window="):
        fit(held(7), window=5)


@pytest.mark.parametrize("days", [(0, 1), (6,), (0, 6)])
def test_a_washout_may_be_blank_or_coded_as_off(days):
    df = held(7)
    washout = (df.t % 7).isin(days)
    blank = fit(df.assign(Z=df.Z.mask(washout)), 0, window=7)
    for window in (7, "w"):
        off = fit(df.assign(Z=df.Z.mask(washout, 0)), 0, window=window)
        assert off.params["Z.L0"] == pytest.approx(blank.params["Z.L0"])
    assert_same_fit(blank, fit(df, 0, window=7, subset=~washout))


@pytest.mark.parametrize("run_in", [7, 10])
def test_a_baseline_phase_outside_the_subset_need_not_be_an_arm(run_in):
    df = held(7).assign(Z=lambda d: d.Z.map({0: "A", 1: "B"}))
    both = pd.concat([df[:run_in].assign(Z="baseline"), df], ignore_index=True)
    options = {"p": {"A": 0.5, "B": 0.5}, "window": 7}
    res = fit(both, subset=both.Z != "baseline", **options)
    assert_same_fit(res, fit(df, **options))
    assert f"({run_in} are outside the subset, 1 lacks a lag)" in words(res.summary())
    with pytest.raises(ValueError, match="holds 'baseline'"):
        fit(both, subset=both.index > 2, **options)


@pytest.mark.parametrize(("hours", "freq"), [(0, None), (13, None), (13, "1D")])
def test_a_subset_picks_one_of_two_surveys_a_day(hours, freq):
    df = experiment(60).assign(at=pd.date_range("2026-03-02 08:00", periods=60), sleep=True)
    other = df.assign(at=df["at"] + pd.Timedelta(hours=hours), sleep=False, Z=1 - df.Z)
    both = pd.concat([other, df.drop(20)], ignore_index=True).reindex(range(120))
    res = fit(both, time="at", freq=freq, subset="sleep")
    assert_same_fit(res, fit(df.drop(20), time="at"))
    assert "57 of 120 used (1 is blank, 60 are outside the subset, 2 lack a lag)" in words(
        res.summary()
    )
    with pytest.raises(ValueError, match="occurs 2 times"):
        fit(both, time="at", freq="1D", subset=both.t < 50)


def test_other_rows_outside_the_subset_still_supply_lags_beside_one_that_is_no_period():
    df = experiment().assign(odd=lambda d: d.t % 2 == 1)
    strays = df[:2].assign(t=[None, 7], u=[0, 0], odd=False, Z=[0, 1 - df.Z[7]])
    with quiet():
        res = fit(pd.concat([strays, df], ignore_index=True), time="t", unit="u", subset="odd")
        assert_same_fit(res, fit(df, subset="odd"))


@pytest.mark.parametrize("units", [1, 4])
def test_blocks_are_found_when_a_first_visit_is_absent(units):
    design = tsx.Blocked(4, 2)
    df = experiment(80, units=units).assign(Z=design.draw(80, units=units, rng=0).ravel())
    options = {"p": None, "design": design, "time": "t", "unit": "u"}
    res = fit(df[1:], 0, **options)
    assert_same_fit(res, fit(df.assign(Z=df.Z.mask(df.index == 0)), 0, **options))
    assert "the first row of the data" in words(res.summary())
    with pytest.raises(ValueError, match="could not have produced"):
        fit(df.assign(Z=df.Z.mask(df.t.between(9, 14), 1)), 0, **options)
