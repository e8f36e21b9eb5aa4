"""Measure how often readout's decision is wrong, for the table in docs/validation.rst.

TSX_DATA=folder python tests/readout/decisions.py [DRAWS]

DRAWS is the number of schedules for each real series and number of arms.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx
from statsmodels_tsx.formula.inputs import Inputs, Options
from statsmodels_tsx.readout.rule import Judgement
from statsmodels_tsx.readout.run import set_out

HOURLY = (
    "ad_prices bike_rentals electricity highway_traffic pizza_revenue ride_pickups taxi_rides "
    "tweets"
).split()
START = pd.Timestamp("2026-03-02")
GOAL = {"how": "sum", "better": "higher"}


def hours(name, days):
    """Return the last days of a real series, as [unit, hour]."""
    wide = pd.read_csv(Path(os.environ["TSX_DATA"]) / "histories" / f"{name}.csv")
    wide = wide.set_index(pd.to_datetime(wide.pop("time"))).resample("1h").sum()
    return wide.iloc[-24 * days :].to_numpy(float).T


def daily_decisions(formula, columns, metrics, cases, alpha=0.05, **options):
    """Return each case's decision on every day. A case lists some of the metrics.

    These are the decisions of a call to readout on each day, but each look is fitted only once.
    """
    unit, hour = np.indices(columns["Z"].shape).reshape(2, -1)
    df = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    df = df.assign(unit=unit, time=START + pd.to_timedelta(hour, "h"))
    options = Options.of({"time": "time", "unit": "unit", "adjust": "auto"} | options)
    end = START + pd.Timedelta(hours=hour.max() + 1)
    courses, _, walk = set_out(Inputs(formula, df, {}, options), metrics, "1D", end)
    found = [[] for _ in cases]
    for look in walk:
        for course in courses:
            course.take(walk, look, checked=False)
        for decisions, names in zip(found, cases, strict=True):
            decisions.append(
                Judgement([x for x in courses if x.name in names], walk, alpha).decision
            )
    return found


def lifted(base, on, lift):
    """Return the series raised by a share, half at once and half an hour later."""
    return base * (1 + lift * np.mean([on, np.pad(on, [(0, 0), (1, 0)])[:, :-1]], axis=0))


def sound(rng, base, arms):
    """Return the days' decisions with no effect, and with a gain and a guardrail at its margin."""
    z = rng.integers(0, arms, (len(base), base.shape[1] // 2)).repeat(2, 1)
    columns = {
        "Z": z,
        "same": base,
        "gain": lifted(base, z > 0, 1),
        "harm": lifted(base, z > 0, -0.1),
    }
    metrics = {name: tsx.Metric(name, **GOAL) for name in ("same", "gain")}
    metrics["harm"] = tsx.Metric("harm", **GOAL, margin="10%")
    p = 0.5 if arms == 2 else dict.fromkeys(range(arms), 1 / arms)
    return daily_decisions(
        "~ lags(Z, 1)", columns, metrics, [["same"], ["gain", "harm"]], p=p, window=2
    )


def payback(rng, base):
    """Return the days' decisions if a gain of 12% is paid back 3 to 6 hours later."""
    z = rng.integers(0, 2, (1, base.shape[1] // 2)).repeat(2, 1)
    y = base + np.convolve((0.12 * base * z)[0], [1, 0, 0, *[-0.25] * 4])[: base.shape[1]]
    metrics = {"y": tsx.Metric("y", **GOAL)}
    return daily_decisions("~ lags(Z, 1)", {"Z": z, "y": y}, metrics, [["y"]], p=0.5, window=2)[0]


def report(case, runs):
    rates = [np.mean([x in run for run in runs]) for x in ("ship", "do not trust")]
    cells = [f"{x:.3f} ({np.sqrt(x * (1 - x) / len(runs)):.3f})" for x in rates]
    print(f'"{case}",{len(runs)},{",".join(cells)}', flush=True)


def main(draws=15):
    rng, series = np.random.default_rng(0), [hours(name, 7) for name in HOURLY]
    print("case,runs,ship,do not trust")
    for arms in (2, 3):
        runs = [sound(rng, base, arms) for base in series for _ in range(int(draws))]
        report(f"No effect; {arms} arms", [x[0] for x in runs])
        report(f"A gain, and a guardrail at its margin; {arms} arms", [x[1] for x in runs])
    base = hours("taxi_rides", 28)
    report("A gain that is paid back", [payback(rng, base) for _ in range(3 * int(draws))])


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    main(*sys.argv[1:])
