import numpy as np
import pandas as pd
from support import past

import statsmodels_tsx as tsx

CITIES = [f"city {i:02}" for i in range(12)]
METRICS = {
    "gmv": ("fare", "sum"),
    "orders": ("fare", "count"),
    "fare": ("fare", "mean"),
    "riders": ("rider", "nunique"),
}


def orders_under(plan, lift, rng):
    """Return a log in which treatment adds `lift` to the rate of orders, now and an hour later."""
    z = np.repeat(plan.Z.to_numpy().reshape(12, -1), 2, axis=1)
    rate = np.geomspace(15, 150, 12)[:, None] * (
        1 + 0.6 * np.sin(np.arange(z.shape[1]) * np.pi / 12)
    )
    counts = rng.poisson(rate * (1 + lift[0] * z + lift[1] * past(z, 1)))
    city, hour = (np.repeat(x.ravel(), counts.ravel()) for x in np.indices(z.shape))
    at = plan.start.min() + pd.to_timedelta(hour * 3600 + rng.integers(3600, size=len(hour)), "s")
    fare, rider = rng.gamma(4, 3, len(at)), rng.integers(10**6, size=len(at))
    return pd.DataFrame({"at": at, "city": np.array(CITIES)[city], "fare": fare, "rider": rider})


def hourly(events, plan):
    table = tsx.aggregate(events, plan, time="at", unit="city", metrics=METRICS, freq="1h")
    assert table.attrs["events"]["used"] == len(events)
    return table.assign(hour=table["time"].dt.hour)


def test_from_a_history_to_a_scorecard(rng, pyplot, tmp_path):
    days = pd.date_range("2026-05-04", periods=3, freq="14D", tz="Asia/Tokyo")
    before = tsx.schedule(tsx.Bernoulli(0), *days[:2], "2h", units=CITIES)
    history = hourly(orders_under(before, [0, 0], rng), before)

    design, layout = tsx.Balanced(6), {"time": "time", "unit": "unit", "absorb": "unit:hour"}
    formulas = ["gmv ~ lags(Z, 0)", "gmv ~ lags(Z, 1)"]
    plans = tsx.compare_plans(
        formulas,
        history,
        effects=[0.04, 0.04],
        relative=True,
        windows=["2h"],
        design=design,
        n_sims=200,
        rng=rng,
        **layout,
    )
    best = plans.table.iloc[0]
    assert best.formula == formulas[1] and best.power > 0.9

    tsx.schedule(design, *days[1:], best.window, units=CITIES, rng=rng).to_csv(
        tmp_path / "plan.csv", index=False
    )
    plan = pd.read_csv(tmp_path / "plan.csv")
    table = hourly(
        orders_under(plan.assign(start=pd.to_datetime(plan.start)), [0.04, 0.04], rng), plan
    )

    options = {"design": design, "window": "start", **layout}
    card = tsx.scorecard(
        best.formula, table, outcomes=[*METRICS, ("gmv", "orders")], relative=True, **options
    )
    assert (abs(card.effect - [0.08, 0.08, 0, 0.08, 0]) < 3.5 * card.std_err).all()
    assert (card.pvalue_adjusted[["gmv", "orders", "riders"]] < 0.001).all()
    figure = tsx.ols(best.formula, table, **options).fit().plot_effects(cumulative=True)
    assert figure.axes[0].get_xlabel() == "Hours after treatment"
