"""Simulated experiments on a quantile. Run this file for the table in docs/validation.rst."""

import csv
import sys
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

import statsmodels_tsx as tsx
from statsmodels_tsx.analyses.metrics import fit_metric
from statsmodels_tsx.events.metric import threshold_name
from statsmodels_tsx.formula.inputs import Inputs, Options

SHAPES = {
    "Skewed": lambda rng, n: rng.lognormal(3, 0.6, n),
    # Its median lies in the dip, where the density is a quarter of that at the humps.
    "Two humps": lambda rng, n: np.where(rng.random(n) < 0.5, 20, 40) + 5 * rng.normal(size=n),
    "Whole numbers": lambda rng, n: rng.gamma(4, 3, n),
}
HOURS = 336
TIMES = pd.date_range("2026-03-02", periods=HOURS, freq="h")
CYCLE = np.sin(np.arange(HOURS) * np.pi / 12)
SHOCKS = 0.03 * np.random.default_rng(0).normal(size=(2, HOURS))  # the second are the history's


@dataclass
class Study:
    """Hourly events with a daily cycle and shared shocks. Treatment adds 15% to their number.

    It scales their values by 1 + lift. Both effects are spread evenly over lags 0 to K.
    """

    shape: str
    q: float
    K: int = 0
    lift: float = -0.1
    p: float = 0.5
    rate: float = 60  # events an hour
    window: int = 1
    third_arm: bool = False  # which has the opposite effects
    adjusted: bool = False  # with a history
    relative: bool = False
    multiply: bool = False  # whether the lags' effects on the values do, in place of adding up

    def events(self, rng, z, copies=1, shocks=SHOCKS[0]):
        """Return each event's hour and value."""
        on = np.convolve(z, np.ones(self.K + 1))[:HOURS] / (self.K + 1)
        rate = copies * self.rate * np.exp(0.5 * CYCLE) * (1 + 0.15 * on)
        hour = np.repeat(np.arange(HOURS), rng.poisson(rate))
        factor = (1 + self.lift) ** on if self.multiply else 1 + self.lift * on
        level = np.exp(0.06 * CYCLE + shocks) * factor
        values = SHAPES[self.shape](rng, len(hour)) * level[hour]
        return hour, np.round(values) if self.shape == "Whole numbers" else values

    def path(self, rng):
        """Return the arm of each hour: 1, 0, or -1 for the third."""
        luck = np.repeat(rng.random(HOURS // self.window), self.window)
        return 1 * (luck < self.p) - self.third_arm * (luck > 1 - self.p)

    def truth(self, copies):
        """Return the effect of always on, from so many times the events."""
        rng, found = np.random.default_rng(1), []
        for z in (1, 0):
            hour, values = self.events(rng, np.full(HOURS, z), copies)
            if self.shape == "Whole numbers":
                values += rng.uniform(-0.5, 0.5, len(values))
            found.append(np.quantile(values[hour >= self.K], self.q))
        return found[0] / found[1] - 1 if self.relative else found[0] - found[1]

    @cached_property
    def metric(self):
        return tsx.Metric("x", "quantile", q=self.q)

    @cached_property
    def thresholds(self):
        """Those that aggregate takes for one draw."""
        rng = np.random.default_rng(2)
        hour, values = self.events(rng, self.path(rng))
        log = pd.DataFrame({"at": TIMES[hour], "x": values})
        table = tsx.aggregate(log, None, time="at", freq="1h", metrics={"x": self.metric})
        return list(self.metric._thresholds("x", table))

    def table(self, hour, values):
        """Return the counts that aggregate would, in less time."""
        width = len(self.thresholds) + 1
        cell = hour * width + np.searchsorted(self.thresholds, values)
        counts = np.bincount(cell, minlength=HOURS * width).reshape(HOURS, width).cumsum(axis=1)
        names = [*(threshold_name("x", x) for x in self.thresholds), "x_count"]
        return pd.DataFrame(counts, TIMES, names)

    def estimate(self, rng):
        """Return one experiment's estimate and interval."""
        z, p = self.path(rng), self.p
        given = {"p": {0: 1 - 2 * p, 1: p, -1: p} if self.third_arm else p}
        if self.window > 1:
            given["window"] = self.window
        if self.adjusted:
            history = self.table(*self.events(rng, 0 * z, shocks=SHOCKS[1])).shift(-HOURS, "h")
            given |= {"adjust": "auto", "history": history}
        table = self.table(*self.events(rng, z)).assign(Z=z)
        inputs = Inputs(f"~ lags(Z, {self.K})", table, {}, Options(**given))
        fit = fit_metric(inputs, "x", self.metric, checked=False)
        pivot = fit.total(1 if self.third_arm else None, self.relative).pivot
        return pivot.shown(pivot.value), *pivot.interval(0.05)

    def run(self, runs):
        """Return the bias in standard deviations, the coverage, and the width over the ideal."""
        rng = np.random.default_rng(3)
        found = np.transpose([self.estimate(rng) for _ in range(runs)])
        error, low, high = found - self.truth(copies=min(runs // 2, 300))
        covered, sd = (low <= 0) & (high >= 0), error.std()
        return error.mean() / sd, covered.mean(), np.median(high - low) / (2 * 1.96 * sd)


STUDIES = {
    f"{shape}, q = {q}, K = {K}": Study(shape, q, K)
    for shape in SHAPES
    for K in (0, 2)
    for q in (0.5, 0.9, 0.99)
} | {
    "-30% at p = 0.15, K = 0": Study("Skewed", 0.9, 0, lift=-0.3, p=0.15),
    "-30% at p = 0.15, K = 2, relative": Study("Skewed", 0.9, 2, -0.3, 0.15, relative=True),
    "The same, with lags that multiply": Study(
        "Skewed", 0.9, 2, -0.3, 0.15, relative=True, multiply=True
    ),
    "Three arms, K = 2": Study("Skewed", 0.9, 2, p=1 / 3, third_arm=True),
    "Windows of 8 hours, K = 2": Study("Skewed", 0.9, 2, window=8),
    "adjust with a history, K = 2": Study("Skewed", 0.9, 2, adjusted=True),
    "About 20 events beyond it in each arm": Study("Skewed", 0.99, rate=11),
}

if __name__ == "__main__":
    rows = csv.writer(sys.stdout, lineterminator="\n")
    rows.writerow(["Case", "Bias", "Coverage", "Width"])
    for name, study in STUDIES.items():
        if name.startswith(tuple(sys.argv[1:]) or ""):
            bias, coverage, width = study.run(600)
            rows.writerow([name, f"{bias:+.2f}", f"{coverage:.3f}", f"{width:.2f}"])
