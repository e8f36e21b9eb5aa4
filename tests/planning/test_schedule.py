from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statsmodels_tsx as tsx

SAVED = Path(__file__).parent / "saved"
COIN = tsx.Bernoulli(0.5)


def berlin(text):
    return pd.Timestamp(text, tz="Europe/Berlin")


def test_a_schedule_is_the_designs_draw_on_touching_periods():
    design, units = tsx.Balanced(1), ["Oslo", "東京"]
    plan = tsx.schedule(design, "2026-03-02", "2026-03-04 01:00", "4h", units=units, rng=7)
    assert list(plan) == ["start", "end", "unit", "Z", "p"]
    assert plan.Z.tolist() == design.draw(13, units=units, rng=7).ravel().tolist()
    oslo = plan[plan.unit == "Oslo"]
    assert oslo.start[1:].tolist() == oslo.end[:-1].tolist()
    assert oslo.end.iloc[-1] == pd.Timestamp("2026-03-04 01:00")


def test_hours_are_elapsed_and_days_follow_the_local_clock():
    ends = berlin("2026-10-24"), berlin("2026-10-27")
    hourly, daily = (tsx.schedule(COIN, *ends, freq) for freq in ("1h", "1D"))
    assert len(hourly) == 73
    assert ((daily.end - daily.start) / pd.Timedelta(hours=1)).tolist() == [24, 25, 24]
    assert len(tsx.schedule(COIN, "2026-03-02", "2026-03-16", "B")) == 10
    assert tsx.schedule(COIN, "2026-01-31", "2026-04-30", "1 month").start.dt.day.tolist() == [
        31,
        28,
        31,
    ]


def test_each_kind_of_design_gives_one_row_for_each_flip_with_its_law():
    def plan(design):
        return tsx.schedule(design, "2026-03-02", "2026-03-02 12:00", "1h", rng=0)

    assert plan(tsx.RegularSwitchback.optimal(12, 2)).start.dt.hour.tolist() == [0, 4, 6, 8]
    assert plan(tsx.Bernoulli(np.linspace(0, 1, 12))).p.tolist() == pytest.approx(
        np.linspace(0, 1, 12)
    )
    assert plan(tsx.Bernoulli({"a": 0.5, "b": 0.3, "c": None})).p_c[0] == pytest.approx(0.2)
    assert plan(tsx.Continuous(stats.norm(1, 2)))[["mean", "var"]].iloc[0].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("start", "end", "freq", "message"),
    [
        ("03/02/2026", "2026-04-01", "1h", "start holds '03/02/2026'.*day first"),
        (berlin("2026-03-02"), "2026-04-01", "1h", "time zone"),
        ("2026-04-01", "2026-03-01", "1h", "must come after"),
        ("2026-03-01", "2026-04-01", 4, "no unit"),
        ("2026-03-01", "2026-04-01", "30M", "'30min' or '30MS'"),
        ("2026-03-04", "2026-04-01", "W-MON", "tied to a day"),
        ("2026-01-15", "2026-04-01", "MS", "tied to a day"),
        ("2026-02-01", "2027-02-01", "QS", "tied to a day"),
        ("2026-01-01", "2027-02-01", "QS-FEB", "tied to a day"),
        ("2026-02-01", "2029-02-01", pd.offsets.YearBegin(), "tied to a day"),
        ("2026-03-02", "2026-03-16", "1ms", "1,209,600,000 rows, and the limit is 10,000,000"),
        (np.int64(20260101), "2026-04-01", "1D", "start must be a time"),
    ],
)
def test_unclear_ends_are_refused(start, end, freq, message):
    with pytest.raises(ValueError, match=message):
        tsx.schedule(COIN, start, end, freq)


@pytest.mark.parametrize("freq", ["W-WED", "MS", "2MS", "QS", "QS-OCT", "YS-APR"])
def test_a_frequency_tied_to_the_first_day_gives_the_dates_of_pandas(freq):
    offset = pd.offsets.YearBegin(month=4) if freq == "YS-APR" else freq
    expected = pd.date_range("2026-04-01", "2028-03-30", freq=offset)
    assert tsx.schedule(COIN, "2026-04-01", "2028-03-30", freq).start.tolist() == list(expected)


@pytest.mark.parametrize("units", [10**9, 1e9, range(10**9), 10**6])
def test_too_many_units_are_refused_before_they_are_listed(units):
    with pytest.raises(ValueError, match="limit is 10,000,000"):
        tsx.schedule(COIN, "2026-03-02", "2026-03-03", "1h", units=units)


def test_an_offset_is_east_of_greenwich_however_it_is_written():
    for offset in ("UTC+02:00", "GMT+02:00", "+0200", "+02"):
        plan = tsx.schedule(COIN, f"2026-03-02 00:00 {offset}", "2026-03-02 01:00Z", "1h")
        assert (plan.start[0].isoformat(), len(plan)) == ("2026-03-02T00:00:00+02:00", 3)
    for tz in ("+05:30", "UTC+05:30"):
        plan = tsx.schedule(COIN, "2026-03-02", "2026-03-03", "1D", tz=tz)
        assert plan.start[0].isoformat() == "2026-03-02T00:00:00+05:30"


@pytest.mark.parametrize("tz", ["+0530", "-0330", "UTC+2", "UTC+0530", "PST", "Europe", ""])
def test_a_zone_that_could_be_misread_is_refused(tz):
    with pytest.raises(ValueError, match="no time zone"):
        tsx.schedule(COIN, "2026-03-02", "2026-03-03", "4h", tz=tz)


def released():
    return tsx.schedule(COIN, berlin("2026-10-23"), berlin("2026-10-28"), "1D", units=[7, 8], rng=0)


def tabulate(plan):
    times = pd.date_range(berlin("2026-10-22"), periods=400, freq="25min").tz_convert("UTC")
    events = pd.DataFrame({"at": times, "shop": 7 + np.arange(400) % 2, "x": np.arange(400)})
    table = tsx.aggregate(
        events, plan, time="at", unit="shop", metrics={"x": ("x", "sum")}, freq="1h"
    )
    return table.assign(**{x: table[x].astype(str) for x in ("time", "start", "end")})


def test_a_released_schedule_file_is_still_drawn_and_read_the_same():
    assert (
        released().to_csv(index=False, lineterminator="\n") == (SAVED / "schedule.csv").read_text()
    )
    pd.testing.assert_frame_equal(
        tabulate(pd.read_csv(SAVED / "schedule.csv")), tabulate(released())
    )


@pytest.mark.extra
def test_a_trip_through_parquet_changes_nothing(tmp_path):
    pytest.importorskip("pyarrow", reason="needs the engines extra")
    released().to_parquet(tmp_path / "plan.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "plan.parquet"), released())
