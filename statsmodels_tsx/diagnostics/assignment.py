"""Tests of the observed treatment against the design that was declared."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..arrays import FloatArray, IntArray, Rows, as_rows, reciprocal, runs, sum_by, take
from ..designs.assignment import Assignment
from ..effects.model_data import Dropped, ModelData
from ..errors import show

THRESHOLD = 1e-4  # low enough that correct designs stay quiet
STRETCHES = 4


@dataclass(frozen=True, order=True)
class Finding:
    """The result of one test, and what to tell the user if it fails."""

    pvalue: float
    seen: str
    remedy: str


@dataclass(frozen=True)
class Check:
    """A finding under its name in ``check_design()``."""

    name: str
    treatment: str
    finding: Finding


def _normal_pvalue(total: Any, variance: Any, observed: Any) -> FloatArray:
    """Return two-sided p-values, on the larger of the designed and the observed variance.

    Rare treatments make sums that are far from normal, and either variance alone then
    raises false alarms in one tail.
    """
    spread = np.sqrt(np.maximum(variance, observed))
    return np.asarray(2 * special.ndtr(-np.abs(total) * reciprocal(np.asarray(spread))))


class _Flips:
    """One arm's (or the dose's) flips, one entry each, in the order of the timeline."""

    def __init__(self, data: ModelData, flips: Assignment, arm: int) -> None:
        rows = as_rows(flips.randomized_rows)
        self.flips, self.n = flips, len(flips.randomized_rows)
        self.units = data.timeline.units
        self.unit, self.period = data.timeline.unit[rows], data.timeline.period[rows]
        self.flip_index = data.pooling.position[rows]
        self.level = flips.observed[rows] == arm if flips.arms else flips.observed[rows]
        self.mean, self.variance = take(flips.mean(arm), rows), take(flips.variance(arm), rows)
        self.is_randomized = (self.variance > 0).astype(float)
        self.scores = (self.level - self.mean) * reciprocal(np.sqrt(self.variance))
        self.squares = np.square(self.scores)
        self.what = "The mean dose" if not flips.arms else "The treated share"
        if flips.arms and flips.arms != (0, 1):
            self.what = f"The share of arm {show(flips.arms[arm])}"
        self.what += f" of {flips.name}"

    def share(self, groups: IntArray, place: Callable[[int], str]) -> Finding:
        """Test the mean in each group of flips. A single code stands for all of them."""
        # The groups come in long runs, which are summed much faster than single rows.
        starts = runs(groups)[0]
        counts = np.bincount(groups[starts], np.diff(starts, append=self.n)).astype(int)

        def sums(values: FloatArray) -> FloatArray:
            if len(values) == 1:
                return np.asarray(counts * float(values[0]))
            return np.bincount(groups[starts], np.add.reduceat(values, starts, dtype=float))

        seen, expected, sizes = sums(self.level), sums(self.mean), np.maximum(counts, 1)
        if self.flips.arms:
            # Unequal probabilities give thinner tails than the binomial at their mean.
            on, p = np.rint(seen).astype(int), np.minimum(expected / sizes, 1)
            tails = np.minimum(
                special.bdtr(on, counts, p), special.bdtr(counts - on, counts, 1 - p)
            )
            pvalues = 2 * tails
        else:
            pvalues = _normal_pvalue(sums(self.scores), counts, sums(self.squares))
        at = int(pvalues.argmin())
        return Finding(
            float(pvalues[at]) * np.count_nonzero(counts),
            f"{self.what} is {seen[at] / sizes[at]:.3g}{place(at)}, where the design gives "
            f"{expected[at] / sizes[at]:.3g}.",
            "Pass p= as it really was in each row: 0 where nothing could be sent, and a column if "
            "it changed.",
        )

    def trend(self) -> Finding:
        """Test for a drift over time."""
        time = self.period - self.period.mean()
        square = time * time
        variance = square.sum() if len(self.is_randomized) == 1 else square @ self.is_randomized
        total = time @ self.scores
        return Finding(
            float(_normal_pvalue(total, variance, square @ self.squares)),
            f"{self.what} {'rises' if total > 0 else 'falls'} over time, against the design.",
            "If treatment was ramped, pass p= as a column that holds each row's probability.",
        )

    def serial(self) -> Finding:
        """Test whether each flip goes with the one before, more or less than the design says."""
        flips, rows = self.flips, self.flips.randomized_rows
        total = self.scores[1:] @ self.scores[:-1]
        variance = (
            self.n - 1.0
            if len(self.is_randomized) == 1
            else self.is_randomized[1:] @ self.is_randomized[:-1]
        )
        if flips.sampler is not None and flips.sampler.inflation > 1:
            total -= flips.correlation(rows[1:], rows[:-1]).sum()
            variance *= 1 if flips.independent_units else flips.sampler.inflation
        pvalue = float(_normal_pvalue(total, variance, self.squares[1:] @ self.squares[:-1]))
        if total > 0:
            return Finding(
                pvalue,
                f"{flips.name} stays the same far longer than the design allows.",
                "If one flip covers several rows, pass window=; units that never switch are no "
                "switchback.",
            )
        return Finding(
            pvalue,
            f"{flips.name} alternates more than the design allows.",
            "A fixed alternation is not randomized; for pairs or blocks, pass "
            "design=tsx.Blocked(...).",
        )

    def between(self) -> Finding:
        """Test whether the flips of one period go together."""
        flip_index = self.flip_index
        if flip_index.max() > 4 * self.n:
            flip_index = np.unique(flip_index, return_inverse=True)[1]
        counts = np.bincount(
            flip_index, self.is_randomized if len(self.is_randomized) > 1 else None
        )
        sums, squares, fourths = (
            np.bincount(flip_index, x) for x in (self.scores, self.squares, self.squares**2)
        )
        weight, periods = reciprocal(counts), np.count_nonzero(counts > 1)
        total = (sums**2 - squares) @ weight
        variance = 2 * max(((counts - 1) * weight).sum(), (squares**2 - fourths) @ weight**2)
        z = total / np.sqrt(variance) if periods else 0.0
        if z > 0:
            # A sum of squares over few periods is skewed like chi-square.
            tail = special.chdtrc(periods, periods + z * np.sqrt(2 * periods))
            advice = "share flips, pass design=tsx.Bernoulli(p, cluster=...)"
        else:
            tail, advice = (
                special.ndtr(z),
                "were balanced in each period, pass design=tsx.Balanced(...)",
            )
        return Finding(
            2 * float(tail),
            f"The units' values of {self.flips.name} in one period depend on each other.",
            f"If they {advice}.",
        )

    def tests(self) -> Iterator[tuple[str, Finding]]:
        """Yield the tests that the design leaves open."""
        panel = len(self.units) > 1
        if self.flips.groups is None:
            yield "share", (overall := self.share(np.zeros(1, dtype=np.intp), lambda _: ""))
            if overall.pvalue < THRESHOLD:  # A wrong p alone must not pass for dependence.
                self.scores = self.scores - self.scores.mean() * self.is_randomized
            quarter = (self.period * (STRETCHES / (self.period.max() + 1))).astype(np.intp)
            yield (
                "share by quarter",
                self.share(quarter, lambda i: f" in quarter {i + 1} of the time"),
            )
        if panel and self.flips.independent_in_time:
            yield (
                "share by unit",
                self.share(self.unit, lambda i: f" in unit {show(self.units[i])}"),
            )
        yield "trend", self.trend()
        yield "serial correlation", self.serial()
        if panel and self.flips.groups is None:
            yield "correlation between units", self.between()


def _arms(flips: Assignment) -> range:
    return range(len(flips.arms)) if len(flips.arms) > 2 else range(1, 2)


def association(data: ModelData, rows: Rows, values: FloatArray) -> tuple[float, int, str]:
    """Test whether any of these variables goes with a flip in the fit.

    Returns the smallest p-value, corrected for their number, with its variable and flip.
    """
    values = values - values.mean(axis=1, keepdims=True)
    used = {(c.flips, k) for part in data.parts for c, k in part.product}
    source = data.timeline.earlier(rows, sorted({k for _, k in used}))
    found = []
    for flips, lag in sorted(used, key=lambda pair: (pair[0].name, pair[1])):
        sums, at = values, source[lag]
        if flips.flip_id is not None:
            _, first, codes = np.unique(flips.flip_id[at], return_index=True, return_inverse=True)
            sums, at = sum_by(values, codes, len(first)), np.arange(len(flips.flip_id))[at][first]
        squares = np.square(sums)
        for arm in _arms(flips):
            level = flips.observed[at] == arm if flips.arms else flips.observed[at]
            centred = level - take(flips.mean(arm), at)
            variance = np.broadcast_to(take(flips.variance(arm), at), len(centred))
            if flips.sampler is not None:
                variance = variance * flips.sampler.inflation
            pvalues = _normal_pvalue(sums @ centred, squares @ variance, squares @ centred**2)
            found.append(
                (float(pvalues.min()), int(pvalues.argmin()), f"{flips.name} at lag {lag}")
            )
    pvalue, variable, flip = min(found)
    return min(pvalue * len(found) * len(values), 1.0), variable, flip


def _missingness(data: ModelData) -> Check:
    sample, pvalue, flip = data.sample, 1.0, ""
    if sample.dropped.keys() & {Dropped.NO_OUTCOME, Dropped.NO_CONTROL}:
        eligible = sample.reachable & (True if sample.chosen is None else sample.chosen)
        for flips in data.flips.values():
            eligible &= True if flips.is_observed is None else flips.is_observed
        fitted = np.zeros(len(eligible))
        fitted[data.rows] = 1
        rows = np.flatnonzero(eligible)
        pvalue, _, flip = association(data, rows, fitted[None, rows])
    finding = Finding(
        pvalue,
        f"Whether {data.parameters.outcome} (or a control) is missing depends on {flip}, so the "
        "rows that remain are not comparable.",
        "Recover those values, or fill them in with the best and the worst plausible ones and "
        "compare the fits.",
    )
    return Check("missing outcomes", "", finding)


def design_checks(data: ModelData) -> list[Check]:
    """Return every check of every treatment."""
    checks = []
    for flips in data.flips.values():
        worst: dict[str, Finding] = {}
        for arm in _arms(flips):
            for name, found in _Flips(data, flips, arm).tests():
                worst[name] = min(found, worst.get(name, found))
        prefix = f"{flips.name}: " if len(data.flips) > 1 else ""
        for name, found in worst.items():
            corrected = replace(found, pvalue=min(found.pvalue * len(_arms(flips)), 1.0))
            checks.append(Check(prefix + name, flips.name, corrected))
    return [*checks, _missingness(data)]
