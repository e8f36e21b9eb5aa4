"""The warning about holes in a log: it must see them, and leave quiet times alone."""

import ast
import warnings

import numpy as np
import pandas as pd
import pytest
from support import assert_rate, real_data

import statsmodels_tsx as tsx

HISTORIES = """ad_prices bike_rentals electricity highway_traffic page_views pizza_revenue
    ride_pickups taxi_rides train_stations tweets""".split()
CLOSED = {
    "never": lambda t: t.hour < 0,
    "weekends": lambda t: t.day_of_week > 4,
    "Sundays": lambda t: t.day_of_week == 6,
    "nights": lambda t: (t.hour < 8) | (t.hour >= 20),
    "nights and weekends": lambda t: (t.hour < 8) | (t.hour >= 20) | (t.day_of_week > 4),
}


def draw_log(rates, rng):
    """Return Poisson events, given a frame of rates by period and unit."""
    counts = rng.poisson(rates.to_numpy())
    period, unit = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(counts.shape))
    into = (rates.index[1] - rates.index[0]) * pd.Index(rng.random(len(period)))
    return pd.DataFrame({"at": rates.index[period] + into, "unit": unit})


def shop(rng, closed="never", rate=20, days=14, zone=None):
    hours = pd.date_range("2026-03-16", periods=24 * days, freq="60min", tz=zone)
    rates = rate * (1.2 + np.sin(hours.hour / 4)) * ~CLOSED[closed](hours)
    return draw_log(pd.DataFrame({0: rates, 1: rates}, hours), rng)


def complaints(events, freq="1h", ends=("2026-03-16", "2026-03-30"), units=2, **options):
    plan = tsx.schedule(tsx.Bernoulli(0.5), *ends, freq, units=units, rng=0)
    options = {"until": ends[1], **options}
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", tsx.DesignWarning)
        tsx.aggregate(events, plan, time="at", unit="unit", metrics={}, **options)
    return [str(x.message) for x in seen if x.category is tsx.DesignWarning]


@pytest.mark.parametrize("freq", ["10min", "4h", "1D"])
@pytest.mark.parametrize("closed", ["never", "nights and weekends"])
def test_three_missing_days_draw_one_warning_whose_remedy_works(rng, freq, closed):
    events = shop(rng, closed)
    assert not complaints(events, freq)
    events = events[~events["at"].between("2026-03-18", "2026-03-21")]
    (message,) = complaints(events, freq)
    spans = ast.literal_eval(message.split("exclude=")[1].rstrip("."))
    lost = pd.to_datetime(["2026-03-18", "2026-03-21"])
    assert abs(pd.to_datetime(list(spans[0])) - lost).max() <= pd.Timedelta("13h")
    assert not complaints(events, freq, exclude=spans)


def test_a_hole_is_seen_in_one_unit_in_one_group_and_through_a_trickle(rng):
    events = shop(rng)
    events["app"] = rng.choice(["ios", "web"], len(events))
    hole = events["at"].between("2026-03-18", "2026-03-21")
    assert "of unit 1" in complaints(events[~hole | (events.unit == 0)])[0]
    assert "of 'ios'" in complaints(events[~hole | (events.app == "web")], by="app")[0]
    assert "far emptier" in complaints(events[~hole | (events.index % 30 == 0)])[0]


def test_a_hole_of_six_hours_and_one_of_most_of_the_log_are_seen(rng):
    events = shop(rng)
    for hole in ("2026-03-18 03:00", "2026-03-18 09:00"), ("2026-03-18", "2026-03-27"):
        assert "far emptier" in complaints(events[~events["at"].between(*hole)])[0]


def test_opening_hours_that_move_with_summer_time_are_no_hole(rng):
    events = shop(rng, "nights", rate=200, days=21, zone="Europe/Berlin")
    assert not complaints(events, ends=("2026-03-16 00:00Z", "2026-04-05 00:00Z"))


def real_log(rates, rng):
    """Return the arguments for a stretch of a real series, at some volume and opening hours."""
    daily = rates.index[1] - rates.index[0] == pd.Timedelta("1D")
    per_day, days = (1, rng.choice([14, 28, 84])) if daily else (24, rng.choice([7, 14, 28]))
    first = rng.integers(len(rates) // per_day - days + 1) * per_day
    part = rates[first : first + days * per_day]
    closed = CLOSED[rng.choice(list(CLOSED)[: 3 if daily else 5])](part.index)
    part = part.mul(~closed, axis=0) * rng.choice([300, 3000, 30_000]) / part.to_numpy().sum()
    ends = part.index[0], part.index[0] + pd.Timedelta(days=days)
    freq = "1D" if daily else rng.choice(["10min", "1h", "4h", "1D"])
    return draw_log(part, rng), str(freq), ends, part.shape[1]


def real_rates(name):
    rates = real_data(f"histories/{name}.csv").set_index("time")
    rates.index = pd.to_datetime(rates.index)
    return rates.groupby(rates.index.floor("60min")).sum()


def study(draws, rng):
    """Return whether each log draws a warning whole, and with three days taken from its middle."""
    found = []
    for rates in map(real_rates, HISTORIES):
        for _ in range(draws):
            events, freq, ends, units = real_log(rates, rng)
            first = ends[0] + pd.Timedelta(days=rng.integers(1, (ends[1] - ends[0]).days - 3))
            holed = events[~events["at"].between(first, first + pd.Timedelta(days=3))]
            said = [complaints(x, freq, ends, units) for x in (events, holed)]
            found.append([any("No event belongs" not in x for x in each) for each in said])
    return np.array(found)


def test_whole_logs_of_real_series_rarely_draw_the_warning_and_holed_ones_mostly_do(rng):
    found = study(3, rng)
    assert_rate(found[:, 0], high=0.005)
    assert_rate(found[:, 1], low=0.8)


if __name__ == "__main__":
    found = study(200, np.random.default_rng(1))
    print(
        pd.DataFrame(found, np.repeat(HISTORIES, 200), ["whole", "holed"]).groupby(level=0).mean()
    )
    print(found.mean(axis=0))
