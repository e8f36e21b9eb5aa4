"""Measure the figures of docs/validation.rst. The tests run the same studies with fewer draws.

python tests/heterogeneity.py [trials] [patients]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx

TRIAL = {"p": "p", "unit": "u", "time": "t"}


def trial(rng, people=40, periods=50):
    """Return a micro-randomized trial in which p follows the moderator s and the last outcome.

    A prompt multiplies the risk of Y by exp(0.2 + 0.3 s) and raises X by 0.3 + 0.4 s, on average:
    people differ in level and in effect. One period in five is unavailable, whoever the person.
    """
    shape = (people, periods)
    u, t = np.indices(shape)
    s, available = rng.integers(0, 2, shape), rng.random(shape) < 0.8
    level, response = rng.uniform(0.15, 0.4, (people, 1)), rng.uniform(0.8, 1.2, (people, 1))
    risk = level * (1 + 0.15 * np.sin(t / 3))
    p, a, y, last = np.zeros(shape), np.zeros(shape, int), np.zeros(shape), np.zeros(people)
    for i in range(periods):
        p[:, i] = np.array([0.3, 0.5, 0.7])[s[:, i] + last.astype(int)] * available[:, i]
        a[:, i] = rng.random(people) < p[:, i]
        ratio = np.where(a[:, i], np.exp(0.2 + 0.3 * s[:, i]) * response[:, 0], 1)
        y[:, i] = last = rng.random(people) < risk[:, i] * ratio
    x = 5 * risk + a * (0.3 + 0.4 * s + 2 * (response - 1)) + rng.normal(size=shape) * (1 + s / 2)
    columns = {"Y": y, "X": x, "A": a, "p": p, "s": s, "u": u, "t": t}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def trial_study(draws, rng, people=40):
    """Return the errors, standard errors and half widths of WCLS's two effects, then EMEE's."""
    found = []
    for _ in range(draws):
        data = trial(rng, people)
        fits = [
            make(f"{outcome} ~ lags(A, 0) * s", data, **TRIAL).fit().summary_frame().to_numpy()
            for make, outcome in ((tsx.estimators.wcls, "X"), (tsx.estimators.emee, "Y"))
        ]
        effect, std_err, *_, upper = np.vstack(fits).T
        found.append([effect - [0.3, 0.4, 0.2, 0.3], std_err, upper - effect])
    return np.moveaxis(found, 1, 0)


def trials():
    for people in (20, 40):
        errors, std_errs, halves = trial_study(1500, np.random.default_rng(1), people)
        table = {
            "coverage": (abs(errors) < halves).mean(axis=0),
            "std_err / error": np.sqrt(np.square(std_errs).mean(0) / np.square(errors).mean(0)),
        }
        names = ["WCLS A.L0", "WCLS A.L0:s", "EMEE A.L0", "EMEE A.L0:s"]
        print(f"{people} people", pd.DataFrame(table, names).round(3), sep="\n")


def series(rng, spread, people=10, pairs=3, scores=False):
    """Return a series of N-of-1 trials, and each patient's true effect, whose mean is 1.

    Patients differ in level, and up to twofold in noise, whose standard deviation is about 1. One
    outcome in ten is missing. With `scores`, outcomes are whole numbers.
    """
    shape = (people, 2 * pairs)
    (u, t), first = np.indices(shape), rng.integers(0, 2, (people, pairs))
    z, effects = np.stack([first, 1 - first], -1).reshape(shape), rng.normal(1, spread, people)
    noise = rng.normal(size=shape) * 2 ** rng.uniform(-0.5, 0.5, (people, 1))
    y = rng.normal(10, 3, (people, 1)) + effects[:, None] * z + noise
    y = np.where(rng.random(shape) < 0.1, np.nan, y.round() if scores else y)
    return pd.DataFrame({"Y": y.ravel(), "Z": z.ravel(), "u": u.ravel(), "t": t.ravel()}), effects


def series_study(draws, rng, spread, **options):
    """Return a row for each series: what was covered, the test, and the squared errors."""
    rows = []
    for _ in range(draws):
        df, truth = series(rng, spread, **options)
        model = tsx.ols("Y ~ lags(Z, 0)", df, design=tsx.Blocked(2, 1), unit="u", time="t")
        found = model.fit().by_unit()
        effect, _, lower, upper, shrunken, _ = found.table.to_numpy().T
        (low, high), ends = found.mean.conf_int(), found.prediction_interval
        bounded = ~np.isnan(lower)
        rows.append(
            {
                "mean covered": low < 1 < high,
                "own covered": ((lower < truth) & (truth < upper))[bounded].mean(),
                "no interval": 1 - bounded.mean(),
                "further covered": ends[0] < rng.normal(1, spread) < ends[1],
                "rejected": found.heterogeneity_pvalue <= 0.05,
                "between_sd": found.between_sd,
                "raw error": np.nanmean(np.square(effect - truth)),
                "shrunken error": np.nanmean(np.square(shrunken - truth)),
                "mean's error": (found.mean.effect - 1) ** 2,
                "mean's variance": found.mean.std_err**2,
            }
        )
    return pd.DataFrame(rows, dtype=float)


def patients():
    rng = np.random.default_rng(1)
    table = {
        f"spread {spread}{', scores' * scores}": series_study(1000, rng, spread, scores=scores)
        for spread, scores in ((0, False), (0, True), (1, False), (2, False))
    }
    print(pd.DataFrame({name: rows.mean() for name, rows in table.items()}).round(3))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    for study in (trials, patients):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
