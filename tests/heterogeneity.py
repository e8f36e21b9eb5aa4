"""Measure the figures of docs/heterogeneity.rst. The tests run the same studies with fewer draws.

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


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    for study in (trials,):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
