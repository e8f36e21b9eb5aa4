"""Simulations of the size of tests, the coverage of bands and ratios, and false alarms.

Each gives one row for each draw: hits, and p-values of true hypotheses. The tests run them with few
draws, and ``python tests/rates.py`` prints the manual's table of the hits.
"""

import functools
import sys
import warnings

import numpy as np
import pandas as pd
from lifts import SCALES, Trial, demand
from scipy import special, stats
from studies import noise
from support import experiment, has_real_data, past, quiet, real_data

import statsmodels_tsx as tsx


def repeated(once):
    """Turn a generator of one experiment's hits after another into a function of the draws."""

    @functools.wraps(once)
    def run(rng, draws, *args):
        experiments = once(rng, *args)
        with quiet():
            return pd.DataFrame([next(experiments) for _ in range(draws)])

    return run


def hits(found):
    return found.select_dtypes(bool)


def pvalues(found):
    return found.select_dtypes(float)


@repeated
def joint_and_band(rng):
    model, truth = tsx.simulate.autoregressive(0.5, 0.5, noise(100, 0)), 0.5 ** np.arange(1, 7)
    while True:
        res = tsx.ols("Y ~ lags(Z, 5)", model.draw(tsx.Bernoulli(0.5), rng=rng), p=0.5).fit()
        band, joint = res.conf_band(), float(res.f_test((np.eye(7)[1:], truth)).pvalue)
        yield {
            "the joint test accepts the truth (T = 100)": joint > 0.05,
            "the band covers (T = 100)": ((band.ci_lower < truth) & (truth < band.ci_upper)).all(),
            "joint": joint,
        }


@repeated
def ratios(rng, n=336):
    orders = 100 + 20 * np.sin(np.arange(n) / 4) + 5 * noise(n)
    revenue = orders * (10 + rng.normal(size=n))
    off = np.array([revenue[1:].mean(), orders[1:].mean()])
    on = off + np.array([230, 15])
    before, after = off[0] / off[1], on[0] / on[1]
    asked = {
        "relative": ({"relative": True}, on[0] / off[0] - 1),
        "ratio": ({"per": "N"}, after - before),
        "relative ratio": ({"per": "N", "relative": True}, after / before - 1),
    }
    while True:
        z = rng.integers(0, 2, n)
        data = {
            "Y": revenue + 150 * z + 80 * past(z, 1),
            "N": orders + 10 * z + 5 * past(z, 1),
            "Z": z,
        }
        res, row = tsx.ols("Y ~ lags(Z, 1)", data, p=0.5).fit(), {}
        for name, (kwargs, truth) in asked.items():
            total = res.total_effect(**kwargs)
            low, high = total.conf_int()
            row[f"the {name} interval covers"] = low < truth < high
            # The normal p-value at which an interval of this width would just reach the truth.
            reach = high - total.effect if truth > total.effect else total.effect - low
            row[name] = 2 * special.ndtr(special.ndtri(0.025) * abs(truth - total.effect) / reach)
        yield row


SHARP = {
    "p = 0.1": (tsx.Bernoulli(0.1), 1),
    "arms": (tsx.Bernoulli({"a": 0.5, "b": 0.3, "c": 0.2}), 1),
    "doses": (tsx.Continuous(stats.expon()), 1),
    "blocks": (tsx.Blocked(4, 1), 1),
    "regular switchback": (tsx.RegularSwitchback.optimal(60, 3), 1),
    "balanced units": (tsx.Balanced(1), 3),
    "shared flips": (tsx.Bernoulli(0.3, cluster={0: 0, 1: 0, 2: 1}), 3),
}


@repeated
def sharp_null(rng, name):
    design, units = SHARP[name]
    data = {"Y": np.exp(noise(60, 0.6, (units,))).ravel(), "u": np.repeat(range(units), 60)}
    while True:
        data["Z"] = design.draw(60, units=units, rng=rng).ravel()
        try:
            res = tsx.ols("Y ~ lags(Z, 1)", data, design=design, unit="u").fit()
        except ValueError:
            # A fit may refuse two treated periods or fewer, as the test does among its redraws.
            if name != "p = 0.1" or data["Z"][1:-1].sum() > 2:
                raise
            continue
        test = functools.partial(res.randomization_test, n_resamples=59, rng=rng)
        found = {x: test(statistic=x).pvalue for x in ("wald", "score")}
        yield found | {f"{x} rejects a sharp null ({name})": p <= 0.05 for x, p in found.items()}


@repeated
def weak_null(rng):
    model = tsx.simulate.linear([5], noise(200))
    while True:
        res = tsx.ols("Y ~ lags(Z, 3)", model.draw(tsx.Bernoulli(0.5), rng=rng), p=0.5).fit()
        p = res.randomization_test([1, 2, 3], n_resamples=99, rng=rng).pvalue
        yield {"wald rejects later lags beside a large lag 0 (T = 200)": p <= 0.05, "wald": p}


RARE = [(400, 1, 0.03), (400, 1, 0.04), (400, 0, 0.04), (200, 0, 0.06), (1500, 1, 0.04)]


@repeated
def rare_events(rng, n, K, treated_rate):
    label = f"3% events to {treated_rate:.0%}; p = 0.1; T = {n}; K = {K}"
    while True:
        chance, z = rng.random(n), rng.random(n) < 0.1
        off, on = chance < 0.03, chance < treated_rate
        y, truth = np.where(z, on, off), on[K:].mean() - off[K:].mean()
        if y[K:].any():
            res = tsx.ols(f"Y ~ lags(Z, {K})", {"Y": y, "Z": z}, p=0.1).fit()
            low, high = res.randomization_interval(n_resamples=99, rng=rng)
            yield {f"the randomization interval covers ({label})": low <= truth <= high}


@repeated
def scale_intervals(rng):
    trial = Trial(demand(168), window=4, K=1, lift=0.2)
    while True:
        res, row = trial.fit(trial.paths(rng, 1)[0]), {}
        for name, scale in list(SCALES.items())[1:]:
            truth = np.expm1(trial.truth(**scale)) if "relative" in scale else trial.truth(**scale)
            low, high = res.randomization_interval(n_resamples=39, rng=rng, **scale)
            row[f"the randomization interval covers a 20% lift ({name})"] = low <= truth <= high
        yield row


@repeated
def ordinary_experiments(rng):
    while True:
        n, p = int(np.exp(rng.uniform(np.log(28), np.log(2000)))), rng.uniform(0.3, 0.7)
        df = experiment(n, p, rng, rng.choice([1, 1, 3, 8]))
        df["Y"] += rng.choice([0, 3]) * np.sin(2 * np.pi * df.t / rng.choice([7, 24]))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            tsx.ols(f"Y ~ lags(Z, {rng.integers(1, 4)})", df, p=p, time="t", unit="u").fit()
        yield {"an ordinary experiment draws a warning": bool(caught)}


def bike_share_a_a(draws):
    df = real_data("bikeshare_hourly.csv").query("150 <= day <= 163")
    options = {"p": 0.5, "time": 24 * df.day + df.hr, "n_sims": draws, "rng": 0}
    return tsx.power("bikers ~ lags(Z, 5)", df, effects=[0], **options)


if __name__ == "__main__":
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    jobs = [(x,) for x in (joint_and_band, ratios, weak_null, ordinary_experiments)]
    jobs += [(scale_intervals,), *((rare_events, *case) for case in RARE)]
    print("how often,rate,Monte Carlo error")
    for job, *args in jobs + [(sharp_null, name) for name in SHARP]:
        count = draws // 3 if job in (scale_intervals, rare_events) else draws
        for name, hit in hits(job(np.random.default_rng(2), count, *args)).items():
            print(f"{name},{hit.mean():.3f},{hit.sem():.3f}", flush=True)
    if has_real_data("bikeshare_hourly.csv"):
        found = bike_share_a_a(20_000)
        print(
            f"an A/A interval covers on the bike-share "
            f"history,{found.coverage:.3f},{found.mc_error:.3f}"
        )
