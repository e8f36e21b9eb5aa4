"""Time the scorecard and monitor, and print each ratio with its target, as run.py does.

python tests/benchmarks/analyses.py
"""

import warnings

from run import experiment, grows  # First, since it sets the number of threads.

# isort: split
import pandas as pd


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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("case,measure,ratio,target,verdict,detail")
    scorecard_groups()
    daily_looks()
