"""One experiment, the whole way: cities in three zones that close at night."""

import numpy as np
import pandas as pd
import pytest

import statsmodels_tsx as tsx

ZONES = dict(zip("ABCDEF", ["Europe/Berlin", "America/Chicago", "Asia/Tokyo"] * 2, strict=True))
CLOCKS = {"units": list(ZONES), "tz": ZONES, "open": ("06:00", "21:00")}
METRICS = {"gmv": ("fare", "sum"), "orders": ("fare", "count"), "riders": ("rider", "nunique")}
LAYOUT = {"time": "time", "unit": "unit", "gaps": "off", "absorb": "unit:hour"}
FORMULA, LIFT = "gmv ~ lags(Z, 0)", 0.12


def orders_under(plan, given, rng):
    """Return a log in which the treatment that was given raises the rate of orders by LIFT."""
    flip, hour = (x.ravel() for x in np.indices((len(plan), 3)))
    rows, on = plan.iloc[flip], np.asarray(given)[flip]
    local = pd.to_datetime(rows.local_start).dt.hour.to_numpy() + hour
    size = rows.unit.map(dict(zip(ZONES, np.geomspace(10, 40, 6), strict=True))).to_numpy(float)
    counts = rng.poisson(size * (1 + 0.6 * np.sin(local * np.pi / 12)) * (1 + LIFT * on))
    row = np.repeat(np.arange(len(rows)), counts)
    seconds = hour[row] * 3600 + rng.integers(3600, size=len(row))
    at = pd.DatetimeIndex(pd.to_datetime(rows.start))[row] + pd.to_timedelta(seconds, "s")
    fare, rider = rng.gamma(4, 3, len(row)), rng.integers(10**6, size=len(row))
    return pd.DataFrame({"at": at, "city": rows.unit.array[row], "fare": fare, "rider": rider})


def hourly(events, plan, **more):
    table = tsx.aggregate(events, plan, time="at", unit="city", metrics=METRICS, freq="1h", **more)
    return table.assign(hour=table["time"].dt.hour, date=table["time"].dt.normalize())


def test_from_a_history_to_a_scorecard(rng, pyplot, tmp_path):
    before = tsx.schedule(tsx.Bernoulli(0), "2026-02-16", "2026-03-02", "3h", **CLOCKS)
    history = hourly(orders_under(before, before.Z, rng), before)

    # Operators will override some windows, so plan for less than the lift.
    plan = {"effects": [0.08], "relative": True, "n_sims": 200, "rng": rng, **LAYOUT}
    designs = [tsx.Stratified(["unit", "date"])]
    best = tsx.compare_plans(
        FORMULA, history, designs=designs, windows="3h", n_periods=["7D", "21D"], **plan
    ).best
    assert best.n_periods == 21 * 24 and best.power > 0.95

    # The clocks change in Chicago on 8 March.
    design, path = tsx.Stratified(["unit", "day"]), tmp_path / "schedule.csv"
    drawn = tsx.schedule(design, "2026-03-02", "2026-03-23", best.window, rng=rng, **CLOCKS)
    drawn.to_csv(path, index=False)
    schedule = pd.read_csv(path)
    schedule["given"] = schedule.Z * (rng.random(len(schedule)) > 1 / 3)
    log = orders_under(schedule, schedule.given, rng)
    outage = tuple(pd.to_datetime(["2026-03-11", "2026-03-13"], utc=True))
    log = log[~log["at"].between(*outage)]
    with pytest.warns(tsx.DesignWarning, match="exclude="):
        hourly(log, schedule)
    table = hourly(log, schedule, exclude=[outage])
    assert table.attrs["events"]["used"] == len(log)

    options = {"design": tsx.Stratified("stratum"), "window": "start", **LAYOUT}
    looks = tsx.monitor(FORMULA, table, end="2026-03-23", relative=True, **options)
    assert looks.stopped_at < pd.Timestamp("2026-03-23")
    later = looks.table[1:]  # After one day, each row is alone in its absorbed cell.
    assert ((later.ci_lower < 0.08) & (later.ci_upper > 0.08)).all()

    outcomes = [*METRICS, ("gmv", "orders")]
    card = tsx.scorecard(FORMULA, table, outcomes=outcomes, relative=True, **options)
    assert (abs(card.effect - [0.08, 0.08, 0.08, 0]) < 3.5 * card.std_err).all()
    assert (card.pvalue_adjusted[list(METRICS)] < 0.01).all()
    # The plan foresaw the error, but for the two days that were lost.
    assert card.std_err["gmv"] == pytest.approx(best.rmse * (21 / 19) ** 0.5, rel=0.2)

    res = tsx.ols(FORMULA, table, **options).fit()
    received = res.total_effect(relative=True, received="given")
    assert abs(received.effect - LIFT) < 3.5 * received.std_err < LIFT
    assert res.plot_effects(cumulative=True).axes[0].get_xlabel() == "Hours after treatment"
