"""The record of numbers: what seeded fits and analyses give, so that no change moves one unseen.

    python tests/record.py tests/io/saved/numbers.json.xz

It uses public names alone. Whatever rests on how an interval is made, such as a p-value or a
power, is a question of its own, whose name ends in "interval".
"""

import functools
import json
import lzma
import sys
import warnings

import archives
import numpy as np
import pandas as pd

import statsmodels_tsx as tsx

SCALES = {
    "difference": {},
    "relative": {"relative": True},
    "per": {"per": "N"},
    "received": {"received": "R"},
}
HOURLY = {"time": "when", "unit": "u", "p": 0.5, "window": 2}
FORMULA = "Y ~ lags(Z, 1)"


@functools.cache
def cities():
    """Return four days of an experiment in four unequal cities, and the three days before it."""
    rng = np.random.RandomState(3)
    u, t = np.indices((4, 168)).reshape(2, -1)
    level = 50.0 * (1 + u) * (1.5 + np.sin(2 * np.pi * t / 24))
    z = np.repeat(rng.rand(len(t) // 2) < 0.5, 2) * (t >= 72)
    received = z * (rng.rand(len(t)) < 0.8)
    df = pd.DataFrame({"u": u, "Z": z.astype(int), "R": received.astype(int), "region": u // 2})
    df["when"] = pd.Timestamp("2026-03-02") + pd.to_timedelta(t, "h")
    df["half"] = np.where(t % 24 < 12, "am", "pm")
    df["Y"] = level * (1 + 0.1 * received + 0.05 * rng.randn(len(t)))
    df["N"] = level * (2 + 0.1 * rng.randn(len(t)))
    return df[t >= 72], df[t < 72].drop(columns=["Z", "R"])


def adjustments():
    return {"plain": {}, "adjusted": {"adjust": "auto", "history": cities()[1]}}


def split(name, get, estimates, intervals):
    """Return two questions of a result: its estimates, and what rests on its intervals."""
    get = functools.cache(get)

    def ask(fields):
        return lambda: [x for field in fields.split() for x in archives.plain(read(field))]

    def read(field):
        value = functools.reduce(getattr, field.split("."), get())
        return value() if callable(value) else value

    return {name: ask(estimates), f"{name} interval": ask(intervals)}


def of_fit(res, term=None, scales=("difference", "relative", "per")):
    asked = split("fit", lambda: res, "params cov_params", "conf_int")
    for scale in scales:
        total = functools.partial(res.total_effect, term=term, **SCALES[scale])
        asked |= split(scale, total, "effect std_err baseline", "conf_int pvalue")
    return asked


def of_archived(key):
    res, term = archives.things()[key], {"arms": "b", "moments": "Z"}.get(key.split("/")[1])
    if key.startswith("results/"):
        return of_fit(res, term)
    return of_fit(res, term, ("difference", "relative"))


def of_cities(options):
    res = tsx.ols(FORMULA, cities()[0], **HOURLY, **options).fit()
    asked = of_fit(res, scales=SCALES)
    asked["null"] = lambda: res.randomization_test(n_resamples=5, rng=0).null_distribution
    for scale, how in SCALES.items():
        asked |= split(
            f"by_unit {scale}",
            functools.partial(res.by_unit, **how),
            "table.effect table.std_err table.shrunken mean.effect mean.std_err between_sd",
            "table.ci_lower table.ci_upper mean.conf_int prediction_interval heterogeneity_pvalue",
        )
    return asked


def of_scorecard(options):
    asked = {}
    for name, how in {
        "by region": {"by": "region", "outcomes": ["Y", ("Y", "N")]},
        "by half": {"by": "half", "outcomes": ["Y", ("Y", "N")]},
        "relative": {"by": "half", "relative": True},
        "received": {"by": "half", "received": "R"},
    }.items():
        card = functools.partial(tsx.scorecard, FORMULA, cities()[0], **HOURLY, **options, **how)
        card = functools.cache(card)
        asked |= split(name, card, "effect std_err baseline", "ci_lower ci_upper pvalue_adjusted")
        asked[f"{name} tests"] = lambda card=card: card()[["joint_pvalue", "heterogeneity_pvalue"]]
    return asked


def of_monitor(options):
    asked, given = {}, {"every": "2D", "end": "8D", **HOURLY, **options}
    for scale, how in SCALES.items():
        looks = functools.partial(tsx.monitor, FORMULA, cities()[0], **given, **how)
        asked |= split(scale, looks, "table.flips table.effect", "table.ci_lower table.ci_upper")
    return asked


def of_planning(options):
    given = {"n_sims": 20, "n_periods": 48, "rng": 0, **HOURLY, "adjust": options.get("adjust")}
    asked = {}
    for scale, size in {"difference": 10, "relative": 0.05, "per": 0.005}.items():
        plan = {"effects": [size, size / 2], **given, **SCALES[scale]}
        power = functools.partial(tsx.power, FORMULA, cities()[1], **plan)
        asked |= split(f"power {scale}", power, "total bias rmse", "power coverage")
        if scale != "per":
            mde = functools.partial(tsx.mde, FORMULA, cities()[1], **plan)
            asked[f"mde {scale} interval"] = lambda mde=mde: mde().mde
    return asked


def questions(key):
    """Return the questions that the record holds under this key."""
    kind, name = key.split("/")
    return ANALYSES[kind](adjustments()[name]) if kind in ANALYSES else of_archived(key)


ANALYSES = {
    "cities": of_cities,
    "scorecard": of_scorecard,
    "monitor": of_monitor,
    "planning": of_planning,
}


def write(path):
    keys = [key for key in archives.things() if key.startswith(("results/", "estimates/"))]
    keys = [key for key in keys if "bare" not in key]
    keys += [f"{kind}/{name}" for kind in ANALYSES for name in adjustments()]
    found = {key: archives.answers(questions(key)) for key in keys}
    with lzma.open(path, "xt") as file:
        json.dump(found, file)


def read(path):
    with lzma.open(path) as file:
        return json.load(file)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsx.DesignWarning)
    write(sys.argv[1])
