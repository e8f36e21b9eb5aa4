"""Time the scorecard, monitor and readout, and print each ratio with its target, as run.py does.

python tests/benchmarks/analyses.py [NAME ...]
"""

import sys
import warnings

from run import experiment, grows  # First, since it sets the number of threads.

# isort: split
import numpy as np
import pandas as pd

import statsmodels_tsx


def scorecard_groups():
    def card(units):
        df = experiment(336, units)
        return lambda tsx: tsx.scorecard("Y ~ lags(Z, 3)", df, by="u", unit="u", time="t", p=0.5)

    grows("ten times a scorecard's groups", card(30), card(300), "30 units of 336 rows", "<= 13")


def daily_looks():
    df = experiment(4032, 40)
    df["t"] = pd.date_range("2026-03-02", periods=4032, freq="10min")[df.t]
    formula, options = "Y ~ lags(Z, 3)", {"p": 0.5, "time": "t", "unit": "u"}
    grows(
        "28 looks at 40 units by 4032 periods",
        lambda tsx: tsx.ols(formula, df, **options).fit(),
        lambda tsx: tsx.monitor(formula, df, end="28D", **options),
        "one fit",
        "<= 20",
    )


def readout():
    """Compare with one fit for each metric and look, on the scale of its verdict."""
    rng, Metric = np.random.default_rng(1), statsmodels_tsx.Metric
    design = statsmodels_tsx.Bernoulli(0.5)
    plan = statsmodels_tsx.schedule(design, "2026-03-02", "2026-03-30", "1h", units=20, rng=0)
    row = np.repeat(plan.index, rng.poisson(30 + plan.Z))
    log = plan.loc[row, ["unit", "start"]].assign(fare=rng.gamma(3, 7, len(row)))
    log = log.assign(cancelled=rng.random(len(row)) < 0.05, minutes=rng.gamma(9, 3, len(row)))
    metrics = {
        "revenue": Metric("fare", "sum", better="higher"),
        "orders": Metric("fare", "count"),
        "fare": Metric("fare", "mean"),
        "cancelled": Metric("cancelled", "mean", better="lower", margin=0.005),
        "minutes": Metric("minutes", "mean", better="lower", margin="2%"),
    }
    table = statsmodels_tsx.aggregate(log, plan, time="start", unit="unit", metrics=metrics)
    formula, options = "~ lags(Z, 2)", {"p": 0.5, "time": "time", "unit": "unit", "adjust": "auto"}

    def fits(tsx):
        for day in pd.date_range("2026-03-03", periods=28):
            rows = table[table.time < day]
            for name, metric in metrics.items():
                outcome, per = metric._names(name)
                res = tsx.ols(outcome + formula, rows, **options).fit()
                res.total_effect(per=per, relative=metric.margin == "2%")

    grows(
        "a readout of 5 metrics in 20 cities at 28 looks",
        fits,
        lambda tsx: tsx.readout(formula, table, metrics=metrics),
        "its 140 fits",
        "<= 1.5",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("case,measure,ratio,target,verdict,detail")
    for case in (scorecard_groups, daily_looks, readout):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case()
