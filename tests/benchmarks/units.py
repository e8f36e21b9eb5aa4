"""Time ``by_unit`` beside the pooled fit, on one thread, and print each ratio with its target.

    python tests/benchmarks/units.py

Units that differ only in their treatments and outcomes are solved as one batch. The other cases
take one unit at a time. Needs the ``benchmark`` extra.
"""

from run import experiment, race, report, report_time  # first, since it limits the threads

# isort: split
import warnings

import numpy as np

import statsmodels_tsx


def units(case, df, right="lags(Z, 2)", target="", **scale):
    def pooled(tsx=statsmodels_tsx):
        res = tsx.ols(f"Y ~ {right}", df, p=0.5, time="t", unit="u").fit()
        res.total_effect(**scale)
        return res

    res = pooled()
    case = f"by_unit; {df.u.nunique()} units of 200 rows; {case}"
    times = race(case, {"pooled": pooled}, {"units": lambda: res.by_unit(**scale)})
    report_time(case, "the pooled fit", times["units"], times["pooled"], target)
    return times["units"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("case,measure,ratio,target,verdict,detail")
    df, rng = experiment(200, 2000), np.random.default_rng(1)
    df = df.assign(Y=df.Y + 10, x=rng.normal(size=len(df)))
    units("one shape", df, target="<= 5")
    units("a trend and a moderator in common", df, "lags(Z, 2) * t", "<= 5")
    small = df[df.u < 200]
    units("relative", small, relative=True)
    units("5% missing", small.assign(Y=small.Y.mask(rng.random(len(small)) < 0.05)))
    few, many = (units("a control of their own", x, "lags(Z, 2) + x") for x in (small, df))
    report("by_unit; ten times the units", "time over 200 units", many / few, "<= 13")
