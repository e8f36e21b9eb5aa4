"""Tests of the observed treatment against the design that was declared."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import FloatArray, IntArray, Rows, as_rows, reciprocal, runs, sum_by, take
from ..designs.assignment import Assignment
from ..designs.samplers import FixedCounts
from ..effects.model_data import ModelData
from ..errors import show

THRESHOLD = 1e-4  # low enough that correct designs stay quiet
STRETCHES = 4


@dataclass(frozen=True)
class Check:
    """One test, and what to tell the user if it fails."""

    name: str
    pvalue: float
    message: str
    treatment: str = ""


def _normal_pvalue(total: Any, variance: Any, observed: Any) -> FloatArray:
    """Return two-sided p-values, on the larger of the designed and the observed variance.

    Rare treatments make sums that are far from normal, and either variance alone then
    raises false alarms in one tail.
    """
    spread = np.sqrt(np.maximum(variance, observed))
    return np.asarray(2 * special.ndtr(-np.abs(total) * reciprocal(np.asarray(spread))))


class _Drawn:
    """One arm's (or the dose's) flips, one entry each, in the order of the timeline."""

    def __init__(self, problem: ModelData, flips: Assignment, arm: int) -> None:
        rows = as_rows(flips.randomized_rows)
        self.flips, self.n = flips, len(flips.randomized_rows)
        self.units = problem.timeline.units
        self.unit, self.period = problem.timeline.unit[rows], problem.timeline.period[rows]
        self.flip_index = self.period
        if problem.window_id is not None and problem.pooling.stride == 1:
            self.flip_index = problem.pooling.position[rows]
        self.level = flips.observed[rows] == arm if flips.arms else flips.observed[rows]
        self.mean, self.variance = take(flips.mean(arm), rows), take(flips.variance(arm), rows)
        self.is_randomized = (self.variance > 0).astype(float)
        self.scores = (self.level - self.mean) * reciprocal(np.sqrt(self.variance))
        self.squares = np.square(self.scores)
        self.what = "The mean dose" if not flips.arms else "The treated share"
        if flips.arms and flips.arms != (0, 1):
            self.what = f"The share of arm {show(flips.arms[arm])}"
        self.what += f" of {flips.name}"

    def share(self, groups: IntArray, place: Callable[[int], str]) -> tuple[float, str]:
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
        return float(pvalues[at]) * np.count_nonzero(counts), (
            f"{self.what} is {seen[at] / sizes[at]:.3g}{place(at)}, where the design gives "
            f"{expected[at] / sizes[at]:.3g}. Pass p= as it really was in each row: 0 where "
            "nothing could be sent, and a column if it changed."
        )

    def trend(self) -> tuple[float, str]:
        """Test for a drift over time."""
        time = self.period - self.period.mean()
        square = time * time
        variance = square.sum() if len(self.is_randomized) == 1 else square @ self.is_randomized
        total = time @ self.scores
        return float(_normal_pvalue(total, variance, square @ self.squares)), (
            f"{self.what} {'rises' if total > 0 else 'falls'} over time, against the design. If "
            "treatment was ramped, pass p= as a column that holds each row's probability."
        )

    def serial(self) -> tuple[float, str]:
        """Test whether each flip goes with the one before."""
        total = self.scores[1:] @ self.scores[:-1]
        variance = (
            self.n - 1.0
            if len(self.is_randomized) == 1
            else self.is_randomized[1:] @ self.is_randomized[:-1]
        )
        observed, urns = self.squares[1:] @ self.squares[:-1], self.flips.sampler
        if isinstance(urns, FixedCounts):
            drawn = self.flips.randomized_rows
            urn = urns.urn[drawn if self.flips.flip_id is None else self.flips.flip_id[drawn]]
            total += np.count_nonzero(urn[1:] == urn[:-1]) / (urns.size - 1)
            variance *= urns.size / (urns.size - 1) if self.flips.kind == "balanced" else 1
        if total > 0:
            message = (
                "stays the same far longer than the design allows. If one flip covers several "
                "rows, pass window=; units that never switch are no switchback."
            )
        else:
            message = (
                "alternates more than the design allows. A fixed alternation is not randomized; "
                "for pairs or blocks, pass design=tsx.Blocked(...)."
            )
        return float(_normal_pvalue(total, variance, observed)), f"{self.flips.name} {message}"

    def between(self) -> tuple[float, str]:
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
        return 2 * float(tail), (
            f"The units' values of {self.flips.name} in one period depend on each other. If they "
            f"{advice}."
        )

    def tests(self) -> Iterator[tuple[str, tuple[float, str]]]:
        """Yield the tests that the design leaves open."""
        panel = len(self.units) > 1
        if not isinstance(self.flips.sampler, FixedCounts):
            yield "share", (overall := self.share(np.zeros(1, dtype=np.intp), lambda _: ""))
            if overall[0] < THRESHOLD:  # A wrong p alone must not pass for dependence.
                self.scores = self.scores - self.scores.mean() * self.is_randomized
            quarter = (self.period * (STRETCHES / (self.period.max() + 1))).astype(np.intp)
            yield (
                "share by quarter",
                self.share(quarter, lambda i: f" in quarter {i + 1} of the time"),
            )
        if panel and self.flips.kind != "blocked":
            yield (
                "share by unit",
                self.share(self.unit, lambda i: f" in unit {show(self.units[i])}"),
            )
        yield "trend", self.trend()
        yield "serial correlation", self.serial()
        if panel and self.flips.kind not in ("balanced", "blocked"):
            yield "correlation between units", self.between()


def _arms(flips: Assignment) -> range:
    return range(len(flips.arms)) if len(flips.arms) > 2 else range(1, 2)


def association(problem: ModelData, rows: Rows, values: FloatArray) -> tuple[float, int, str]:
    """Test whether any of these variables goes with a flip in the fit.

    Returns the smallest p-value, corrected for their number, with its variable and flip.
    """
    values = values - values.mean(axis=1, keepdims=True)
    used = {(c.flips, k) for part in problem.parts for c, k in part.product}
    source = problem.timeline.earlier(rows, sorted({k for _, k in used}))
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
            if isinstance(flips.sampler, FixedCounts):
                variance = variance * flips.sampler.size / (flips.sampler.size - 1)
            pvalues = _normal_pvalue(sums @ centred, squares @ variance, squares @ centred**2)
            found.append(
                (float(pvalues.min()), int(pvalues.argmin()), f"{flips.name} at lag {lag}")
            )
    pvalue, variable, flip = min(found)
    return min(pvalue * len(found) * len(values), 1.0), variable, flip


def _missingness(problem: ModelData) -> Check:
    sample, pvalue, flip = problem.sample, 1.0, ""
    if sample.dropped.keys() & {"lack the outcome", "lack a control"}:
        eligible = sample.reachable & (True if sample.chosen is None else sample.chosen)
        for flips in problem.flips.values():
            eligible &= True if flips.is_observed is None else flips.is_observed
        fitted = np.zeros(len(eligible))
        fitted[problem.rows] = 1
        rows = np.flatnonzero(eligible)
        pvalue, _, flip = association(problem, rows, fitted[None, rows])
    return Check(
        "missing outcomes",
        pvalue,
        f"Whether {problem.parameters.outcome} (or a control) is missing depends on {flip}, so the "
        "rows that remain are not comparable. Recover those values, or fill them in with the "
        "best and the worst plausible ones and compare the fits.",
    )


def design_checks(problem: ModelData) -> list[Check]:
    """Return every check of every treatment."""
    checks = []
    for flips in problem.flips.values():
        worst: dict[str, tuple[float, str]] = {}
        for arm in _arms(flips):
            for name, found in _Drawn(problem, flips, arm).tests():
                worst[name] = min(found, worst.get(name, found))
        prefix = f"{flips.name}: " if len(problem.flips) > 1 else ""
        for name, (pvalue, message) in worst.items():
            checks.append(
                Check(prefix + name, min(pvalue * len(_arms(flips)), 1.0), message, flips.name)
            )
    return [*checks, _missingness(problem)]
