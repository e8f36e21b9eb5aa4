"""Schedules on local clocks, from the draw through a CSV file to the table of periods."""

import io
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx

COIN = tsx.Bernoulli(0.5)
ZONES = {"Berlin": "Europe/Berlin", "Chicago": "America/Chicago", "Delhi": "Asia/Kolkata"}
TICK = pd.Timedelta(microseconds=1)
SPRING, AUTUMN = ("2026-03-07", "2026-03-31"), ("2026-10-23", "2026-11-03")


def draw(ends, freq, design=COIN, **options):
    return tsx.schedule(
        design, *ends, freq, **{"units": [*ZONES], "tz": ZONES, "rng": 0, **options}
    )


def through_csv(plan):
    return pd.read_csv(io.StringIO(plan.to_csv(index=False)))


def log(ends):
    """Return an event every 30 minutes in each city, with what its clock showed."""
    days = pd.to_datetime(list(ends), utc=True) + pd.to_timedelta([-1, 1], "D")
    at = pd.date_range(*days, freq="30min")
    return pd.concat(
        pd.DataFrame({"at": at, "city": city, "clock": at.tz_convert(zone).tz_localize(None)})
        for city, zone in ZONES.items()
    )


def tabulate(events, plan, **options):
    return tsx.aggregate(events, plan, time="at", unit="city", metrics={}, **options)


@pytest.mark.parametrize("ends", [SPRING, AUTUMN])
@pytest.mark.parametrize(
    ("freq", "hours", "finer"),
    [("6h", None, None), ("2h", None, "1h"), ("3h", (6, 21), None), ("4h", (22, 5), "1h")],
)
def test_each_event_falls_in_the_period_that_its_own_clock_shows(ends, freq, hours, finer):
    plan = draw(ends, freq, open=hours and tuple(f"{x}:00" for x in hours))
    events = log(ends)
    table = tabulate(events, through_csv(plan), freq=finer)
    pd.testing.assert_frame_equal(table, tabulate(events, plan, freq=finer), check_dtype=False)
    events = events[events.clock.between(plan.local_start[0], ends[1], inclusive="left")]
    if hours:
        events = events[(events.clock.dt.hour - hours[0]) % 24 < (hours[1] - hours[0]) % 24]
    expected = events.groupby(["city", events.clock.dt.floor(pd.Timedelta(finer or freq))]).size()
    assert table.set_index(["unit", "time"]).n_events.to_dict() == expected.to_dict()


def changes_of_the_clocks(zone, year):
    """Return the days on which a zone's offset changes; for a zone that keeps it, the first."""
    days = pd.date_range(str(year), periods=366, tz="UTC")
    offsets = days.tz_convert(zone).tz_localize(None) - days.tz_localize(None)
    changes = days[:-1][offsets[1:] != offsets[:-1]]
    return (changes if len(changes) else days[:1]).tz_localize(None)


def assert_tiles(plan):
    opens, closes = (plan[x].dt.tz_convert(None) for x in ("start", "end"))
    touching = (opens == closes.shift()) | (plan.unit != plan.unit.shift())
    assert (touching & (opens < closes)).all(), plan[~touching]
    events = pd.concat([plan.assign(at=x) for x in (plan.start, plan.end - TICK)])
    table = tsx.aggregate(events, plan, time="at", unit="unit", metrics={})
    assert table.n_events.tolist() == [2] * len(plan)


def test_in_every_zone_the_rows_tile_time_and_each_event_lands_in_one(rng):
    # Clocks that skip a day, half an hour, midnight, and an hour that pandas misplaces.
    odd = ["Pacific/Apia", "Australia/Lord_Howe", "America/Santiago", "America/Anchorage"]
    cases = list(zip(["2011-12-30", "2026-10-03", "2026-09-06", "2026-03-08"], odd, strict=True))
    for zone in sorted(zoneinfo.available_timezones() - {"localtime", "Factory"}):
        cases.append((rng.choice(changes_of_the_clocks(zone, rng.choice([2010, 2026]))), zone))
    cases = pd.DataFrame([(pd.Timestamp(day), zone) for day, zone in cases], columns=["day", "tz"])
    for day, zones in cases.drop_duplicates().groupby("day").tz:
        ends, zones = day + pd.to_timedelta([-2, 3], "D"), list(zones)
        freq = "15min" if set(zones) & set(odd) else rng.choice(["1h", "150min", "6h", "1D"])
        plan = draw(ends, freq, units=zones, tz=dict(zip(zones, zones, strict=True)))
        assert_tiles(plan)
        for zone, rows in plan.groupby("tz"):  # A row opens as the clock reaches its local start.
            now, before = (
                pd.DatetimeIndex(rows.start - x).tz_convert(zone) for x in (0 * TICK, TICK)
            )
            assert (before.tz_localize(None) < rows.local_start).all(), zone
            assert (now.tz_localize(None) >= rows.local_start).all(), zone
        assert_tiles(draw(ends.tz_localize("UTC").tz_convert(zones[0]), "1D", units=[0], tz=None))


def test_the_days_of_a_history_begin_at_midnight_after_one_that_the_clocks_skip():
    at = pd.date_range("2026-09-06 01:00", periods=71, freq="h", tz="America/Santiago")
    table = tsx.aggregate({"at": at}, None, time="at", metrics={}, freq="1D")
    assert (table.time.dt.hour.tolist(), table.n_events.tolist()) == ([1, 0, 0], [23, 24, 24])


@pytest.mark.parametrize("first", ["2026-02-02", "2026-04-06", "2026-11-02"])
def test_a_zoned_history_joins_a_schedule_on_local_clocks(first, rng):
    ends = pd.Timestamp(first) + pd.to_timedelta([-21, 0, 7], "D")
    events = log(ends[::2]).query("city != 'Delhi'").reset_index(drop=True)
    events["x"] = 20 * (events.clock.dt.hour == 8) + rng.normal(size=len(events))
    options = {"time": "at", "unit": "city", "metrics": {"x": ("x", "mean")}}
    table = tsx.aggregate(events, draw(ends[1:], "1h", units=["Berlin", "Chicago"]), **options)
    past = events[events.clock.between(*ends[:2], inclusive="left")]
    history = tsx.aggregate(past, None, freq="1h", **options).dropna()
    local = [x.tz_convert(ZONES[u]).tz_localize(None) for x, u in history[["time", "unit"]].values]
    by_hand = history.assign(time=local).drop_duplicates(["unit", "time"])

    def total(history):
        model = {"p": 0.5, "time": "time", "unit": "unit", "adjust": "auto", "history": history}
        return tsx.ols("x ~ lags(Z, 0)", table, **model).fit().total_effect()

    assert total(history) == total(by_hand)
    with pytest.raises(ValueError, match="keep only the rows from before the start"):
        total(history.assign(time=history.time + pd.Timedelta(hours=2)))


def test_windows_stay_on_the_clock_of_one_zone():
    ends = "2026-03-28", "2026-03-30"
    plan = tsx.schedule(COIN, *ends, "6h", tz="Europe/Berlin", rng=0)
    assert plan.start.dt.hour.tolist() == [0, 6, 12, 18] * 2
    assert ((plan.end - plan.start) / pd.Timedelta("1h")).tolist() == [6, 6, 6, 6, 5, 6, 6, 6]
    zoned = [pd.Timestamp(x, tz="Europe/Berlin") for x in ends]
    assert tsx.schedule(COIN, *zoned, "6h", open=("00:00", "24:00"), rng=0).equals(plan)


def test_opening_hours_need_no_zone():
    plan = tsx.schedule(COIN, "2026-03-06 07:00", "2026-03-10", "B", open=("06:00", "21:00"))
    assert list(plan) == ["start", "end", "Z", "p"]
    assert [str(x) for x in plan.iloc[0, :2]] == ["2026-03-09 06:00:00", "2026-03-09 21:00:00"]


@pytest.mark.parametrize("finer", [None, "1h"])
@pytest.mark.parametrize("design", [COIN, tsx.Blocked(2, 1), tsx.Balanced(1)])
def test_the_table_is_fitted_as_it_is(design, finer, rng):
    plan = draw(SPRING, "3h", design, open=("06:00", "18:00"))
    table = tabulate(log(SPRING), through_csv(plan), freq=finer)
    table["Y"] = 2 * table.Z + rng.normal(0, 0.1, len(table))
    res = tsx.ols("Y ~ lags(Z, 0)", table, design=design, time="time", unit="unit", window="start")
    total = res.fit().total_effect()
    assert res.nobs == len(table) and abs(total.effect - 2) < 4 * total.std_err < 0.2


@pytest.mark.parametrize(("freq", "finer"), [("3h", None), ("5h", "1h")])
def test_mornings_keep_their_lags_when_nights_are_off(freq, finer, rng):
    plan = draw(AUTUMN, freq, open=("06:00", "21:00"))
    table = tabulate(log(AUTUMN), through_csv(plan), freq=finer)
    before = table.Z.shift().where(table.time.dt.hour > 6, 0)
    table["Y"] = 2 * table.Z + before + rng.normal(0, 0.1, len(table))
    options = {"p": "p", "time": "time", "unit": "unit", "window": "start", "gaps": "off"}
    res = tsx.ols("Y ~ lags(Z, 1)", table, **options).fit()
    assert res.nobs >= len(table) - len(ZONES)
    for name, truth in (("Z.L0", 2), ("Z.L1", 1)):
        assert abs(res.params[name] - truth) < 4 * res.bse[name] < 1


def test_a_hole_is_found_across_zones():
    events, plan = log(SPRING), draw(SPRING, "3h")
    events = events[~events["at"].between("2026-03-17 00:00Z", "2026-03-20 00:00Z")]
    with pytest.warns(tsx.DesignWarning, match="from 2026-03-1[67] .* to 2026-03-(19|20)"):
        tabulate(events, plan)


def test_nights_in_several_zones_are_no_hole():
    events = log(SPRING)
    events = pd.concat([events[events.clock.dt.hour.between(9, 20)]] * 10)
    assert tabulate(events, draw(SPRING, "1h")).n_events.sum() == 10 * 3 * 24 * 24


def test_a_column_tz_alone_changes_nothing():
    ends = pd.to_datetime(list(AUTUMN), utc=True)
    units = pd.DataFrame({"unit": [*ZONES], "tz": [*ZONES.values()]})
    table = tabulate(log(AUTUMN), through_csv(tsx.schedule(COIN, *ends, "6h", units=units, rng=0)))
    assert table.time.equals(table.start) and set(table.n_events) == {12}


def test_an_edited_start_is_not_ignored():
    plan = draw(AUTUMN, "6h")
    with pytest.raises(ValueError, match="'local_start' is not its 'start'"):
        tabulate(log(AUTUMN), plan.assign(start=plan.start + pd.Timedelta("5min")))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tz": "Berlin"}, "'Berlin', which is no time zone"),
        ({"tz": {"Berlin": "UTC"}}, "no zone for unit 'Chicago'"),
        ({"units": None}, "pass units="),
        ({"ends": pd.to_datetime(list(SPRING), utc=True)}, "without a zone"),
        ({"open": (6, 21)}, "open must look like"),
        ({"open": ("06:00", "25:00")}, "open must look like"),
        ({"open": ("06:00", "21:00"), "freq": "2D"}, "a day or less"),
        ({"open": ("06:00", "21:00"), "design": tsx.Blocked(2, 1)}, "Blocks of 2 windows"),
        (
            {"open": ("06:00", "09:00"), "design": tsx.RegularSwitchback(np.arange(0, 24, 2))},
            "open=",
        ),
    ],
)
def test_unclear_clocks_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        draw(**{"ends": SPRING, "freq": "3h", **options})
