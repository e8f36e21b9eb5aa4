"""Schedules as other platforms and people write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import quiet

import statsmodels_tsx as tsx

MINUTES = pd.date_range("2026-03-02", "2026-03-09", freq="min", inclusive="left")
EVENTS = pd.DataFrame({"at": MINUTES, "x": 1})


def tabulate(plan, events=EVENTS, **options):
    return tsx.aggregate(events, plan, time="at", metrics={"x": ("x", "sum")}, **options)


def draw(freq="30min", p=0.3, rng=0):
    return tsx.schedule(tsx.Bernoulli(p), "2026-03-02", "2026-03-09", freq, rng=rng)


def merge(plan, each_day=False):
    runs = [(plan.Z.shift() != plan.Z).cumsum(), plan.start.dt.day * each_day]
    ends = {"start": ("start", "first"), "end": ("end", "last")}
    return plan.groupby(runs).agg(**ends, Z=("Z", "first"), p=("p", "first")).reset_index(drop=True)


@pytest.mark.parametrize("freq", ["4h", "1D", "B"])
def test_on_a_grid_a_row_without_an_end_lasts_one_period(freq):
    plan = draw(freq)
    for written in (plan.drop(columns="end"), plan.assign(end=plan.end.iloc[:-1])):
        pd.testing.assert_frame_equal(tabulate(written), tabulate(plan))


def test_days_and_months_without_ends_follow_the_calendar():
    first, last = (pd.Timestamp(x, tz="Europe/Berlin") for x in ("2026-01-01", "2026-04-01"))
    events = pd.DataFrame({"at": pd.date_range(first, last, freq="60min")[:-1], "x": 1})
    for freq, hours in (("1D", [23, 24, 24]), ("MS", [744, 672, 743])):
        plan = tsx.schedule(tsx.Bernoulli(0.5), first, last, freq, rng=0)
        assert tabulate(plan.drop(columns="end"), events).x.tolist()[-3:] == hours


def test_off_a_grid_a_row_lasts_until_the_next_and_the_last_until_the_log_ends():
    plan = pd.DataFrame({"start": MINUTES[[0, 70, 170]], "Z": [0, 1, 1]})
    assert tabulate(plan).x.tolist() == [70, 100, len(MINUTES) - 170]


def test_events_lost_between_rows_without_ends_draw_a_warning():
    with pytest.warns(tsx.DesignWarning, match="taken to last 4 hours, and 240 events"):
        tabulate(draw("4h").drop(columns="end", index=5))


@pytest.mark.parametrize("form", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d.%m.%y %H:%M"])
def test_dates_as_text_are_read_if_one_of_them_tells_the_day_from_the_month(form):
    def written(frame, *names):
        return frame.assign(**{x: frame[x].dt.strftime(form) for x in names})

    plan = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-09", "2026-03-16", "4h", rng=0)
    events = EVENTS[::20].assign(at=MINUTES[::20] + pd.Timedelta(days=7))
    table = tabulate(written(plan, "start", "end"), written(events, "at"))
    pd.testing.assert_frame_equal(table, tabulate(plan, events))
    with pytest.raises(ValueError, match="column 'start' holds .*day first, month first"):
        tabulate(written(draw("4h"), "start", "end"))


@pytest.mark.parametrize(
    ("starts", "ends", "tick"),
    [
        (["03-02", "03-05"], ["03-04", "03-08"], "day"),
        (["02-23", "03-02"], ["02-27", "03-06"], "day"),
        (["03-02", "03-16"], ["03-08", "03-22"], "day"),
        (["03-02 10:00", "03-02 11:00"], ["03-02 10:59", "03-02 11:59"], "minute"),
    ],
)
def test_ends_that_look_inclusive_draw_a_warning(starts, ends, tick):
    plan = "2026-" + pd.DataFrame({"start": starts, "end": ends})
    events = pd.DataFrame({"at": pd.date_range("2026-02-23", "2026-03-23", freq="min"), "x": 1})
    with pytest.warns(tsx.DesignWarning, match=f"Add one {tick} to 'end'"):
        lossy = tabulate(plan, events)
    plan["end"] = pd.to_datetime(plan.end) + pd.Timedelta(1, tick)
    assert tabulate(plan, events, washout=(0, f"1 {tick}")).x.tolist() == lossy.x.tolist()


@pytest.mark.parametrize("options", [{}, {"freq": "30min", "washout": "10min"}])
@pytest.mark.parametrize(("name", "each_day"), [("Z", False), ("Z", True), ("variant", False)])
def test_a_schedule_that_merges_equal_flips_draws_a_warning(options, name, each_day):
    with pytest.warns(tsx.DesignWarning, match=f"merge equal flips: '{name}'.* window="):
        tabulate(merge(draw(), each_day).rename(columns={"Z": name}), **options)


@settings(max_examples=8)
@given(st.integers(0, 99), st.booleans(), st.sampled_from([None, "10min", ("5min", "7min")]))
def test_window_undoes_the_merging(seed, ends, washout):
    plan = draw("2h", rng=seed)
    logged = merge(plan) if ends else merge(plan).drop(columns="end")
    table = tabulate(logged, window="2h", freq="1h", washout=washout)
    # An open last row ends with the log, just after 23:59.
    whole = slice(None) if ends else slice(-2)
    pd.testing.assert_frame_equal(table[whole], tabulate(plan, freq="1h", washout=washout)[whole])


def test_a_merged_schedule_cut_into_equal_periods_is_fine():
    assert set(tabulate(merge(draw()), freq="30min").x) == {30}


def test_time_left_out_because_of_treatment_draws_a_warning():
    plan = draw()
    late = pd.Timedelta("10min") * (plan.Z.shift() != plan.Z).astype(int)
    for written, options, cause in (
        (plan.assign(start=plan.start + late), {}, "a switch of 'Z'"),
        (plan.assign(end=plan.end - pd.Timedelta("5min") * plan.Z), {}, "'Z'"),
        (plan, {"exclude": plan[plan.Z == 1][::3]}, "'Z'"),
    ):
        with pytest.warns(tsx.DesignWarning, match=f"time kept depends on treatment.* {cause}"):
            tabulate(written, **options)


def test_unequal_rows_with_fair_flips_draw_no_warning(rng):
    for _ in range(30):
        edges = MINUTES[np.sort(rng.choice(len(MINUTES), 61, replace=False))]
        plan = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "Z": rng.random(60) < 0.3})
        assert tabulate(plan).x.sum() == (edges[-1] - edges[0]) / pd.Timedelta("1min")


def test_a_period_that_touches_an_excluded_span_is_missing_and_its_events_are_counted():
    spans = [("2026-03-03 01:00", "2026-03-03 08:00"), (MINUTES[0], MINUTES[1])]
    table = tabulate(draw("4h"), exclude=spans)
    assert table.index[table.x.isna()].tolist() == [0, 6, 7]
    assert table.n_events.equals(table.x) and set(table.x.dropna()) == {240}
    assert table.attrs["events"]["excluded"] == 720 and table.Z.notna().all()


@pytest.mark.parametrize(
    ("freq", "first", "counts"),
    [
        ("6h", "2026-03-04 06:00", [2, 6, 6]),
        ("1D", "2026-03-04", [14, 24, 24]),
        ("W-MON", "2026-03-02", [110, 168, 168]),
        ("MS", "2026-03-01", [662, 338]),
        ("B", "2026-03-04", [14, 24, 24]),
    ],
)
def test_a_history_has_whole_periods_counted_from_midnight(freq, first, counts):
    events = pd.DataFrame({"at": pd.date_range("2026-03-04 10:20", periods=1000, freq="60min")})
    with quiet():
        table = tabulate(None, events.assign(x=1), freq=freq)
    assert table.time[0] == pd.Timestamp(first) and table.x.tolist()[:3] == counts
    assert table.end.iloc[-1] > events["at"].max() and table.end.iloc[-1].minute == 0


def test_a_history_can_be_washed_out_as_the_experiment_will_be():
    table = tabulate(None, window="2h", freq="1h", washout="15min")
    assert table.x.tolist() == [45, 60] * 84


def test_a_history_stretched_by_a_stray_time_is_refused():
    stray = pd.concat([EVENTS, EVENTS[:1].assign(at=pd.Timestamp("1970-01-01"))])
    for freq in ("1s", "1h", "MS"):
        with pytest.raises(ValueError, match="no event between 1970-01-01 and 2026-03-02"):
            tabulate(None, stray, freq=freq)
    assert tabulate(draw(), stray).attrs["events"]["outside_schedule"] == 1
    years = pd.DataFrame({"at": pd.date_range("2020", periods=3, freq="YS"), "x": 1})
    assert tabulate(None, years, freq="YS").x.tolist() == [1, 1, 1]


@pytest.mark.parametrize("washout", [None, "7s"])  # The second needs a join.
@pytest.mark.parametrize(
    ("column", "blank", "name"),
    [("at", None, "time"), ("shop", None, "unit"), ("shop", " ", "unit")],
)
def test_events_without_a_time_or_a_unit_are_counted_and_many_draw_a_warning(
    column, blank, name, washout
):
    def lose(every):
        events = EVENTS.assign(shop="a")
        events[column] = events[column].mask(events.index % every == 0, blank)
        return tabulate(draw().assign(unit="a"), events, unit="shop", washout=washout)

    counts = lose(720).attrs["events"]
    assert (counts[f"no_{name}"], counts["outside_schedule"]) == (14, 0)
    with pytest.warns(tsx.DesignWarning, match=f"5,040 of 10,080 events have no {name}"):
        lose(2)


def test_an_excluded_span_may_have_an_offset():
    zone = "Etc/GMT-2"
    plan = tsx.schedule(
        tsx.Bernoulli(0.5), "2026-03-02 00:00+02:00", "2026-03-03 00:00+02:00", "1h"
    )
    lost = [("2026-03-02 06:00 UTC+02:00", "2026-03-02 07:00 UTC+02:00")]
    table = tabulate(plan, EVENTS.assign(at=MINUTES.tz_localize(zone)), exclude=lost)
    assert table.time[table.x.isna()].dt.hour.tolist() == [6]
