"""From the log of a running experiment to its looks."""

import numpy as np
import pandas as pd
import pytest
from support import words

import statsmodels_tsx as tsx
from statsmodels_tsx.events.layout import read_layout

COIN, CITIES = tsx.Bernoulli(0.5), ["Oslo", "Rome"]
SUM = {"time": "at", "metrics": {"gmv": ("fare", "sum")}}


def orders(rng, days, start="2026-03-02", per_day=1000):
    n = int(days * per_day)
    at = pd.Timestamp(start) + pd.to_timedelta(rng.uniform(0, 24 * days, n), "h")
    return pd.DataFrame({"at": at, "city": rng.choice(CITIES, n), "fare": rng.gamma(4, 3, n)})


def look(table):
    layout = read_layout(table)
    return tsx.monitor("gmv ~ lags(Z, 0)", table, end=layout.end, **layout.options)


def test_periods_that_are_not_over_keep_their_treatment_and_are_blank(rng):
    plan, events = tsx.schedule(COIN, "2026-03-02", "2026-03-09", "2h", rng=0), orders(rng, 7)
    whole = tsx.aggregate(events, plan, **SUM)
    table = tsx.aggregate(events, plan, until="2026-03-05 03:00", **SUM)
    assert table.Z.equals(whole.Z) and table.gmv[:37].equals(whole.gmv[:37])
    assert table[["gmv", "n_events"]][37:].isna().all(axis=None)
    assert table.attrs["events"]["unfinished"] == whole.n_events[37:].sum()
    assert sum(table.attrs["events"].values()) == len(events)


@pytest.mark.parametrize(
    ("days", "end", "freq", "over"),
    [(6, 28, "2h", 72), (6.04, 28, "2h", 72), (27.9, 28, "1h", 669), (6, 7, "2h", 72)],
)
def test_a_log_that_stops_early_does_not_end_the_experiment(rng, days, end, freq, over):
    start = pd.Timestamp("2026-03-02")
    plan = tsx.schedule(COIN, start, start + pd.Timedelta(days=end), freq, rng=0)
    events = pd.concat([orders(rng, days), orders(rng, 0.001, "2099-01-01")])
    with pytest.warns(tsx.DesignWarning, match="seems to stop at .* until="):
        table = tsx.aggregate(events, plan, **SUM)
    assert table.gmv.notna().tolist() == [True] * over + [False] * (len(plan) - over)
    looks = look(table)
    assert looks.table.time.iloc[-1] == start + pd.Timedelta(days=int(days))
    assert "End the experiment" not in str(looks)


def test_a_complete_log_may_end_with_a_closed_night_and_weekend(rng):
    plan, events = tsx.schedule(COIN, "2026-03-02", "2026-03-16", "2h", rng=0), orders(rng, 14)
    is_open = events["at"].dt.hour.between(8, 19) & (events["at"].dt.day_of_week < 5)
    assert tsx.aggregate(events[is_open], plan, **SUM).gmv.notna().all()


@pytest.mark.parametrize("washout", ["30min", ("30min", "30min"), (0, "1h")])
@pytest.mark.parametrize("days", [3, 4])
def test_a_look_does_not_wait_for_a_washed_out_period(rng, washout, days):
    plan = tsx.schedule(COIN, "2026-03-02", "2026-03-06", "2h", units=CITIES, rng=0)
    until = pd.Timestamp("2026-03-02") + pd.Timedelta(days=days)
    options = {"unit": "city", "freq": "30min", "washout": washout, **SUM}
    events = orders(rng, 4)
    looks = look(tsx.aggregate(events, plan, until=until, **options))
    assert looks.table.time.iloc[-1] == until and (looks._next is None) == (days == 4)
    looks = look(tsx.aggregate(events, plan, until=until - pd.Timedelta("90min"), **options))
    assert looks._next == until


def test_the_last_look_does_not_wait_for_excluded_periods(rng):
    plan = tsx.schedule(COIN, "2026-03-02", "2026-03-06", "2h", units=CITIES, rng=0)
    outage = [("2026-03-05 19:00", "2026-03-06")]
    table = tsx.aggregate(orders(rng, 4), plan, unit="city", exclude=outage, **SUM)
    assert (table.share_kept == (table.time < "2026-03-05 18:00")).all()
    looks = look(table)
    assert looks.table.time.iloc[-1] == pd.Timestamp("2026-03-06") and looks._next is None


@pytest.mark.parametrize("name", ["unit", "city"])
def test_the_table_has_both_names_for_the_unit(rng, name):
    plan = tsx.schedule(COIN, "2026-03-02", "2026-03-04", "2h", units=CITIES, rng=0)
    table = tsx.aggregate(orders(rng, 2), plan.rename(columns={"unit": name}), unit="city", **SUM)
    assert table.city.tolist() == table.unit.tolist() == plan.unit.tolist()
    assert tsx.ols("gmv ~ lags(Z, 0)", table, p=0.5, time="time", unit="city").fit().nobs == 48


def through_csv(table, path):
    table.to_csv(path, index=False)
    return pd.read_csv(path)


def through_parquet(table, path):
    pytest.importorskip("pyarrow", reason="needs the engines extra")
    table.to_parquet(path)
    return pd.read_parquet(path)


@pytest.mark.parametrize(
    "trip", [through_csv, pytest.param(through_parquet, marks=pytest.mark.extra)]
)
@pytest.mark.parametrize(
    ("design", "fitted", "tz"),
    [
        (tsx.Bernoulli(0.4), None, None),
        (tsx.Bernoulli({"old": 0.6, "new": 0.4}), None, None),
        (tsx.Bernoulli({2: 0.4, 0: 0.3, 1: 0.3}), None, None),
        (tsx.Stratified(["unit", "day"]), tsx.Stratified("stratum"), None),
        (COIN, None, {"Oslo": "Europe/Oslo", "Rome": "America/Chicago"}),
    ],
)
def test_all_that_a_fit_needs_survives_a_file(rng, tmp_path, trip, design, fitted, tz):
    ends = [pd.Timestamp(x, tz=None if tz else "Europe/Oslo") for x in ("2026-03-26", "2026-04-02")]
    plan = tsx.schedule(design, *ends, "2h", units=CITIES, tz=tz, rng=0)
    events = orders(rng, 9, "2026-03-25 00:00Z")
    metrics = {"gmv": ("fare", "sum"), "p_90, <=1": tsx.Metric("fare", "quantile", q=0.9)}
    options = {"time": "at", "unit": "city", "freq": "1h", "washout": "15min"}
    table = tsx.aggregate(events, plan, metrics=metrics, until="2026-04-01 00:00Z", **options)
    read = trip(table, tmp_path / "table")
    layout = read_layout(read)
    assert layout.end == ends[1]
    assert layout.kept.tolist() == np.where(table.duplicated(["unit", "start"]), 1, 0.75).tolist()
    by_hand = {"design": fitted or design, "time": "time", "unit": "city", "window": "start"}
    expected = tsx.ols("gmv ~ lags(Z, 1)", table, **by_hand).fit().summary_frame()
    found = tsx.ols("gmv ~ lags(Z, 1)", read, **layout.options).fit().summary_frame()
    pd.testing.assert_frame_equal(found, expected)
    before, after = (metrics["p_90, <=1"]._counts("p_90, <=1", x) for x in (table, read))
    np.testing.assert_equal(after, before)


def test_a_table_that_aggregate_did_not_make_has_no_layout():
    with pytest.raises(ValueError, match="tsx.aggregate has a column 'start'"):
        read_layout(pd.DataFrame({"time": [1], "Z": [0]}))


def half_washed_out(rng, washout):
    plan = tsx.schedule(tsx.Stratified("day"), "2026-03-02", "2026-03-16", "2h", rng=rng)
    at = plan["start"].iloc[0] + pd.to_timedelta(rng.uniform(0, 14 * 24, 5000), "h")
    log, metrics = pd.DataFrame({"at": at, "fare": 10.0}), {"gmv": ("fare", "sum")}
    table = tsx.aggregate(log, plan, time="at", metrics=metrics, washout=washout)
    return tsx.ols("gmv ~ lags(Z, 0)", table, design=tsx.Stratified("day"), time="time").fit()


def test_a_fit_takes_the_design_that_drew_the_schedule_and_says_what_a_sum_is_per(rng):
    assert "a sum covers 50% of a period" in words(half_washed_out(rng, "1h").summary())
    whole = half_washed_out(rng, None)
    assert "Washout" not in words(whole.summary())
    assert "a blank value counts as 0" in repr(whole.total_effect(per="n_events"))
