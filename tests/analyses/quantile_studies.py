"""Simulated experiments on a quantile. Run this file for the table in docs/validation.rst."""

import sys

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.metrics import fit_metric
from statsmodels_tsx.events.metric import threshold_name
from statsmodels_tsx.formula.inputs import Inputs, Options


def skewed(rng, n):
    return rng.lognormal(3, 0.6, n)


def two_humps(rng, n):
    """Its median lies in the dip, where the density is a quarter of that at the humps."""
    return np.where(rng.random(n) < 0.5, 20, 40) + 5 * rng.normal(size=n)


def whole(rng, n):
    return rng.gamma(4, 3, n)


SHAPES = {"skewed": skewed, "two humps": two_humps, "whole numbers": whole}


class Market:
    """Hourly events with a daily cycle and shared shocks. Treatment adds 15% to their number.

    It scales their values by 1 + lift, spread evenly over lags 0 to K.
    """

    def __init__(self, shape, K=0, lift=-0.1, p=0.5, periods=336, rate=60):
        self.shape, self.K, self.lift, self.p = SHAPES[shape], K, lift, p
        rng, cycle = np.random.default_rng(0), np.sin(np.arange(periods) * np.pi / 12)
        self.rate = rate * np.exp(0.5 * cycle)
        self.level = np.exp(0.06 * cycle + 0.03 * rng.normal(size=periods))
        self.times = pd.date_range("2026-03-02", periods=periods, freq="h")

    def events(self, rng, z, copies=1):
        """Return each event's period and value."""
        on = np.convolve(z, np.ones(self.K + 1))[: len(z)] / (self.K + 1)
        period = np.repeat(np.arange(len(z)), rng.poisson(copies * self.rate * (1 + 0.15 * on)))
        values = self.shape(rng, len(period)) * (self.level * (1 + self.lift * on))[period]
        return period, np.round(values) if self.shape is whole else values

    def truth(self, qs):
        """Return the quantiles under always on and always off, from 150 times the events."""
        rng, found = np.random.default_rng(1), []
        for z in (1, 0):
            period, values = self.events(rng, np.full(len(self.times), z), 150)
            spread = rng.uniform(-0.5, 0.5, len(values)) * (self.shape is whole)
            found.append(np.quantile((values + spread)[period >= self.K], qs))
        return found

    def thresholds(self, metrics):
        """Return those that aggregate takes for one draw."""
        rng = np.random.default_rng(2)
        period, values = self.events(rng, 1 * (rng.random(len(self.times)) < self.p))
        plan = tsx.schedule(
            tsx.Bernoulli(0.5), self.times[0], self.times[-1] + self.times.freq, "1h", rng=0
        )
        log = pd.DataFrame({"at": self.times[period], "x": values})
        table = tsx.aggregate(log, plan, time="at", metrics=metrics)
        return {name: x._counts(name, table)[0] for name, x in metrics.items()}

    def table(self, rng, name, thresholds, z):
        """Return what aggregate would, in less time."""
        period, values = self.events(rng, z)
        cell = period * (len(thresholds) + 1) + np.searchsorted(thresholds, values)
        counts = np.bincount(cell, minlength=len(z) * (len(thresholds) + 1)).reshape(len(z), -1)
        names = [*(threshold_name(name, x) for x in thresholds), f"{name}_count"]
        return pd.DataFrame(counts.cumsum(axis=1), self.times, names).assign(Z=z)


def study(market, q, runs, relative=False, **options):
    """Return the bias in standard deviations, the coverage, and the width over the ideal."""
    metric, rng, found = tsx.Metric("x", "quantile", q=q), np.random.default_rng(3), []
    thresholds, (on, off) = market.thresholds({"x": metric})["x"], market.truth(q)
    for _ in range(runs):
        z = 1 * (rng.random(len(market.times)) < market.p)
        table, given = market.table(rng, "x", thresholds, z), Options(p=market.p, **options)
        fit = fit_metric(
            Inputs(f"~ lags(Z, {market.K})", table, {}, given), "x", metric, checked=False
        )
        pivot = fit.total(relative=relative).pivot
        found.append([pivot.shown(pivot.value), *pivot.interval(0.05)])
    effect, low, high = np.transpose(found) - (on / off - 1 if relative else on - off)
    sd = effect.std()
    return effect.mean() / sd, np.mean((low <= 0) & (high >= 0)), np.mean(high - low) / (3.92 * sd)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    for shape in sys.argv[2:] or SHAPES:
        for K in (0, 2):
            for q in (0.5, 0.9, 0.99):
                bias, coverage, width = study(Market(shape, K), q, runs)
                print(
                    f"{shape:14} K={K} q={q:<5} {bias:+.2f} {coverage:.3f} {width:.2f}", flush=True
                )
