"""Few, dominant and skewed flips: fixed potential outcomes, redrawn treatment, a known truth.

Each case is a function of a seed, which gives another set of outcomes. The tests run each with few
draws. ``python tests/hard_cases.py [sets] [draws]`` prints the manual's table.
"""

import functools
import sys
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter
from support import quiet, real_data

import statsmodels_tsx as tsx
from statsmodels_tsx.fit.intervals import Pivot
from statsmodels_tsx.fit.scale import Sum
from statsmodels_tsx.inference.redraws import draw_paths, samplers_of

COIN, PAIRS = tsx.Bernoulli(0.5), tsx.Blocked(2, 1)


@dataclass
class Case:
    base: np.ndarray  # the outcome without treatment, by unit and period
    outcome: object  # from the base and paths of the same shape to the outcome
    truth: float  # a log ratio on the relative scale
    design: object = COIN
    K: int = 0
    terms: str = ""
    options: dict = field(default_factory=dict)
    scale: dict = field(default_factory=dict)
    weights: list | None = None  # of the sum that is tested; by default the total
    term: str | None = None
    took: object = None  # from paths to the treatment that was received

    def procedure(self, rng):
        """Return the analysis, from a public fit of the first path that allows one."""
        units, periods = self.base.shape
        u, t = np.indices(self.base.shape).reshape(2, -1)
        window = self.options.get("window", 1)
        for _ in range(50):
            flips = self.design.draw(periods // window, units=units, rng=rng)
            z = flips.repeat(window, axis=1)
            took = z if self.took is None else self.took(z)
            y = self.outcome(self.base, np.searchsorted([*"abc"], z) if self.term else took)
            rows = {"Y": y.ravel(), "Z": z.ravel(), "A": took.ravel(), "u": u, "t": t, "h": t % 24}
            given = {"design": self.design, "time": "t", "unit": "u", **self.options}
            try:
                with quiet():
                    res = tsx.ols(f"Y ~ lags(Z, {self.K}){self.terms}", pd.DataFrame(rows), **given)
                    state = res.fit()._state
                    return state.procedure(state.effects(**self.scale))
            except ValueError:
                continue
        raise AssertionError("No path can be fitted.")

    def pivots(self, rng, draws):
        """Yield the tests of each batch of redrawn experiments, and Student's tests of the same."""
        procedure = self.procedure(rng)
        data, size = procedure.data, max(2**16 // (self.base.size * (self.K + 1)), 1)
        for start in range(0, draws, size):
            paths = draw_paths(data, samplers_of(data, ["Z"]), rng, min(size, draws - start))
            z = paths["Z"].reshape(-1, *self.base.shape) * 1.0
            if self.took is not None:
                z = self.took(z)
                procedure = replace(procedure, data=replace(data, received={"Z": z[:, 0]}))
            fit = procedure.run(paths, self.outcome(self.base, z).reshape(len(z), -1))
            total = fit.total(data.parameters.curve(self.term))
            if self.weights is not None:
                total = Sum(fit.params @ self.weights, np.array(self.weights))
            score = replace(fit.pivot(total), relative=False)
            yield score, Pivot(score.value, score.std_err, fit.reference)

    def intervals(self, rng, draws):
        """Return the estimates, and the ends of the default and of Student's intervals."""
        found = np.hstack(
            [[x.value, *x.interval(0.05), *y.interval(0.05)] for x, y in self.pivots(rng, draws)]
        )
        return found[:, ~np.isnan(found[1])]

    def measure(self, rng, draws):
        """Return the coverage, Student's, and the median width over Student's and the ideal."""
        estimate, *ends = self.intervals(rng, draws)
        covered = [np.mean((a <= self.truth) & (self.truth <= b)) for a, b in (ends[:2], ends[2:])]
        # The ideal interval knows the errors. Several quantiles around 0.95 smooth few paths.
        ideal = 2 * np.quantile(abs(estimate - self.truth), np.linspace(0.92, 0.975, 12)).mean()
        width = np.median(ends[1] - ends[0])
        return *covered, width / np.median(ends[3] - ends[2]), width / ideal


def noise(seed, units, periods, rho=0.5):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=(units, periods)))


@functools.cache
def _hours(name):
    table = real_data(f"histories/{name}.csv")
    return table.set_index(pd.to_datetime(table.pop("time"))).resample("h").sum().to_numpy(float)


def series(name, seed, periods=336):
    """Return two weeks of a real series; each seed takes those that end a day earlier."""
    return _hours(name)[: len(_hours(name)) - 24 * seed][-periods:].T


def added(base, *effects, **more):
    return Case(base, lambda y, z: y + lfilter(effects, 1.0, z), sum(effects), **more)


def lifted(base, lags, **more):
    def outcome(y, z):
        return y * 1.1 ** lfilter([1 / lags] * lags, 1.0, z)

    return Case(base, outcome, np.log(1.1), scale={"relative": True}, **more)


def long_series(seed):
    return added(noise(seed, 1, 2000), 1, 0.5, K=5)


def first_lag_of_two_weeks(seed):
    return replace(added(noise(seed, 1, 336), 1, 0.5, 0.2, K=2), weights=[1.0, 0, 0], truth=1)


def _hourly(name, seed, design=COIN):
    return lifted(series(name, seed), 2, K=2, design=design, options={"window": 4, "absorb": "u:h"})


def taxi_rides_as_a_percentage(seed):
    return _hourly("taxi_rides", seed)


def three_times_the_spread_when_on(seed):
    wild = 3 * noise(seed + 1000, 1, 200, 0)
    calm = noise(seed, 1, 200, 0)
    return Case(calm, lambda y, z: np.where(z, wild, y), (wild - calm).mean(), tsx.Bernoulli(0.15))


def one_large_city(seed, design=COIN):
    sizes = np.r_[50, [1] * 19][:, None] * np.exp(0.2 * noise(seed, 20, 8, 0))
    return lifted(sizes, 1, design=design, options={"absorb": "u"})


def one_large_city_in_pairs(seed):
    return one_large_city(seed, PAIRS)


def one_large_city_in_fours(seed):
    return one_large_city(seed, tsx.Blocked(4, 2))


def pickups_as_a_percentage(seed):
    return _hourly("ride_pickups", seed)


def pickups_in_blocks_of_twelve(seed):
    return _hourly("ride_pickups", seed, tsx.Blocked(12, 6))


def eight_windows(seed):
    return added(noise(seed, 1, 56, 0.7), 1, options={"window": 7})


def six_pairs_with_lags(seed):
    return added(noise(seed, 1, 84, 0.7), 1, 0.5, design=PAIRS, K=2, options={"window": 7})


def fares_in_24_windows(seed):
    n = series("bike_rentals", seed, 96)
    n = np.maximum(np.round(200 * n / n.mean()), 1)
    fares = n * (20 + 2 * np.sin(np.arange(96) * np.pi / 12) + noise(seed, 1, 96))
    base = fares + 8 * np.sqrt(n) * noise(seed + 1000, 1, 96, 0)
    return Case(base, lambda y, z: y + n * z, 1, K=1, options={"window": 4}, scale={"per": n[0]})


def _events(seed, units=1, periods=400):
    return 1.0 * (np.random.default_rng(seed).random((units, periods)) < 0.03)


def rare_events(seed):
    return added(_events(seed), 0, design=tsx.Bernoulli(0.1))


def rare_events_with_lags(seed):
    return added(_events(seed), 0, design=tsx.Bernoulli(0.1), K=2)


def rare_events_in_windows(seed):
    return added(_events(seed), 0, design=tsx.Bernoulli(0.15), K=1, options={"window": 2})


def rare_events_in_blocks(seed):
    return added(_events(seed), 0, design=tsx.Blocked(10, 1))


def rare_events_in_one_block(seed):
    return added(_events(seed), 0, design=tsx.Blocked(400, 40))


def rare_events_in_balanced_units(seed):
    return added(_events(seed, 10, 40), 0, design=tsx.Balanced(1))


def rare_events_in_a_small_arm(seed):
    design = tsx.Bernoulli({"a": 0.6, "b": 0.1, "c": 0.3})
    return Case(_events(seed), lambda y, z: y + 0 * z, 0, design, term="b")


def rare_events_with_varying_p(seed):
    return added(_events(seed), 0, design=tsx.Bernoulli(np.linspace(0.08, 0.3, 400)))


def _doubled_risk(seed, p):
    draws = np.random.default_rng(seed).random((1, 1000))
    off, on = 1.0 * (draws < 0.03), 1.0 * (draws < 0.06)
    truth, design = np.log(on.sum() / off.sum()), tsx.Bernoulli(p)
    return Case(off, lambda y, z: np.where(z, on, y), truth, design, scale={"relative": True})


def a_doubled_risk(seed):
    return _doubled_risk(seed, 0.5)


def a_doubled_risk_in_a_small_arm(seed):
    return _doubled_risk(seed, 0.1)


def lognormal_effects(seed):
    effect = np.exp(noise(seed + 1000, 1, 100, 0))
    return Case(noise(seed, 1, 100), lambda y, z: y + effect * z, effect.mean(), tsx.Bernoulli(0.2))


def skewed_doses(seed):
    base = np.exp(noise(seed, 1, 60, 0))
    return added(base, 1, 0.5, K=1, design=tsx.Continuous(stats.expon()))


def flips_shared_by_a_large_region(seed):
    design = tsx.Bernoulli(0.5, cluster={u: u // 3 for u in range(12)})
    sizes = np.repeat([30, 1, 1, 1], 3)[:, None] * np.exp(0.2 * noise(seed, 12, 12, 0))
    return lifted(sizes, 1, design=design, options={"absorb": "u"})


def taxi_rides_with_31_lags(seed):
    return added(series("taxi_rides", seed), 0, K=31, options={"absorb": "h"})


def lags_that_interact(seed):
    def outcome(y, z):
        return y + z * (1 + 3 * np.roll(z, 1, -1) + 3 * np.roll(z, 2, -1))

    return Case(0.3 * noise(seed, 1, 336, 0), outcome, 7, K=2)


def an_effect_for_each_patient(seed):
    base = noise(seed, 10, 6, 0) * (1 + np.arange(10) % 3)[:, None]
    return added(base, 1, design=PAIRS, terms=" * C(u)")


def weak_adherence_in_a_month(seed):
    wish = np.random.default_rng(seed).random((1, 31))
    base = noise(seed, 1, 31, 0) - 2 * wish  # Those who take it anyway are better off.
    return added(base, 2, scale={"received": "A"}, took=lambda z: 1.0 * (wish < 0.2 + 0.5 * z))


def adherence_with_lags(seed):
    wish = np.random.default_rng(seed).random((1, 200))
    base, scale = noise(seed, 1, 200) - 2 * wish, {"received": "A"}
    return added(base, 2, 1, K=1, scale=scale, took=lambda z: 1.0 * (wish < 0.1 + 0.7 * z))


WELL_BEHAVED = [long_series, first_lag_of_two_weeks, taxi_rides_as_a_percentage]
CASES = [
    *WELL_BEHAVED,
    three_times_the_spread_when_on,
    one_large_city,
    one_large_city_in_pairs,
    one_large_city_in_fours,
    flips_shared_by_a_large_region,
    pickups_as_a_percentage,
    pickups_in_blocks_of_twelve,
    eight_windows,
    six_pairs_with_lags,
    fares_in_24_windows,
    rare_events,
    rare_events_with_lags,
    rare_events_in_windows,
    rare_events_in_blocks,
    rare_events_in_one_block,
    rare_events_in_balanced_units,
    rare_events_in_a_small_arm,
    rare_events_with_varying_p,
    a_doubled_risk,
    a_doubled_risk_in_a_small_arm,
    lognormal_effects,
    skewed_doses,
    taxi_rides_with_31_lags,
    lags_that_interact,
    an_effect_for_each_patient,
    weak_adherence_in_a_month,
    adherence_with_lags,
]


def main(sets=10, draws=1000):
    print("case,coverage,on the worst outcomes,Student's,width over Student's,over the ideal")
    for make in CASES:
        found = np.array([make(x).measure(np.random.default_rng(x), draws) for x in range(sets)])
        (coverage, student), (wider, ideal) = found[:, :2].mean(0), np.median(found[:, 2:], axis=0)
        rates = f"{coverage:.3f},{found[:, 0].min():.3f},{student:.3f}"
        print(f"{make.__name__.replace('_', ' ')},{rates},{wider:.2f},{ideal:.2f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
