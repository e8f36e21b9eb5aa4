"""Tests of the treatment alone: could the declared design have drawn it?"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from ..arrays import Array, FloatArray, IntArray, reciprocal, renumber, runs
from ..errors import show
from ..terms.model_data import ModelData
from .findings import THRESHOLD, Finding, Flips, normal_pvalue, weighted_sum

QUARTERS = 4


def draw_findings(data: ModelData, flips: Flips) -> Iterator[Finding]:
    """Yield the tests that the design leaves open."""
    line, design = data.timeline, flips.assignment
    if design.groups is None and not design.independent_in_time:
        return  # Each unit's whole path was verified against a list.
    panel, period = len(line.units) > 1, line.period[flips.rows]
    if design.groups is None:
        quarters = _sums(flips, *_quarters(period, panel))
        sums = np.concatenate([quarters.sum(axis=1, keepdims=True), quarters], axis=1)
        tails = _tails(flips, sums)
        overall = _share("share", flips, sums[:, :1], tails[:1], lambda _: "")
        yield overall
        if overall.pvalue < THRESHOLD:  # A wrong p alone must not pass for dependence.
            flips.scores -= flips.scores.mean() * (1 if flips.live is None else flips.live)
        yield _share(
            "share by quarter",
            flips,
            quarters,
            tails[1:],
            lambda i: f" in quarter {i + 1} of the time",
        )
    if panel and design.independent_in_time:
        unit = line.unit[flips.rows]
        starts = runs(unit)[0]
        sums = _sums(flips, starts, unit[starts])
        yield _share(
            "share by unit",
            flips,
            sums,
            _tails(flips, sums),
            lambda i: f" in unit {show(line.units[i])}",
        )
    yield _trend(flips, period)
    yield _serial(flips, line.unit[flips.rows] if panel else None, data.window_id is not None)
    if panel and design.groups is None:
        yield _between_units(flips, data.pooling.position[flips.rows])


def _quarters(period: IntArray, panel: bool) -> tuple[IntArray, IntArray]:
    """Return where each run of flips in one quarter of the time starts, and its quarter."""
    if panel:
        quarter = (period * (QUARTERS / (period.max() + 1))).astype(np.int8)
        starts = runs(quarter)[0]
        return starts, quarter[starts]
    length = int(period[-1]) + 1
    edges = period.searchsorted([-(-i * length // QUARTERS) for i in range(QUARTERS + 1)])
    present = (edges[1:] > edges[:-1]).nonzero()[0]
    return edges[present], present


def _sums(flips: Flips, starts: IntArray, groups: IntArray) -> FloatArray:
    """Return by group the count, level and mean; for doses also the scores and their squares.

    The groups come in long runs, which are summed much faster than single flips.
    """
    lengths = np.concatenate([starts[1:], [flips.n]]) - starts
    columns: list[Array] = [flips.level, flips.mean]
    if not flips.assignment.arms:
        columns += [flips.scores, np.square(flips.scores)]
    by_run = [
        lengths * float(x[0]) if len(x) == 1 else np.add.reduceat(x, starts, dtype=float)
        for x in columns
    ]
    return np.array([np.bincount(groups, x) for x in (lengths, *by_run)])


def _tails(flips: Flips, sums: FloatArray) -> FloatArray:
    """Return the chance of a mean as far out on its side, in each group of flips."""
    counts, seen, sizes = sums[0], sums[1], np.maximum(sums[0], 1)
    if not flips.assignment.arms:
        return special.ndtr(-np.abs(sums[3]) / np.sqrt(np.maximum(sizes, sums[4])))
    # Unequal probabilities give thinner tails than the binomial at their mean.
    n, p = counts.astype(int), np.minimum(sums[2] / sizes, 1)
    return np.minimum(special.bdtr(seen, n, p), special.bdtr(counts - seen, n, 1 - p))


def _share(
    name: str, flips: Flips, sums: FloatArray, tails: FloatArray, place: Callable[[int], str]
) -> Finding:
    """Return the test of the group whose mean is furthest out."""
    at = int(tails.argmin())
    count, seen, expected = sums[:3, at].tolist()
    return Finding(
        name,
        2 * float(tails[at]) * np.count_nonzero(sums[0]),
        lambda: (
            f"{flips.subject} is {seen / count:.3g}{place(at)}, where the design gives "
            f"{expected / count:.3g}. "
            + _mend_mean(
                flips,
                "Pass p= as it really was in each row: 0 where nothing could be sent, and a "
                "column if it changed.",
            )
        ),
    )


def _as_drawn(flips: Flips) -> str:
    return f"Check that {flips.assignment.name} holds the treatment as it was drawn, at random."


def _mend_mean(flips: Flips, for_constant_p: str) -> str:
    """Return the remedy for a wrong mean that fits the way in which the mean was given."""
    if flips.assignment.groups is not None:
        return _as_drawn(flips)
    if not flips.assignment.arms:
        return "Check the distribution that was declared against the one that drew the doses."
    if flips.mean.min() < flips.mean.max():
        return "Check that each row's p is the one that its flip was drawn with."
    return for_constant_p


def _inflation(flips: Flips) -> float:
    """Return the most by which groups whose members lie apart can raise a sum's variance."""
    design, groups = flips.assignment, flips.assignment.groups
    if groups is None or (design.independent_units and design.dependence_span <= groups.size.max()):
        return 1.0
    return groups.inflation


def _trend(flips: Flips, period: IntArray) -> Finding:
    """Test for a drift over time."""
    time = period.astype(float)
    time -= time.sum() / flips.n
    scores = flips.scores if (most := _inflation(flips)) == 1 else flips.scores / np.sqrt(most)
    total, pvalue = weighted_sum(time, scores, flips.live, flips.fair)
    remedy = "If treatment was ramped, pass p= as a column that holds each row's probability."
    return Finding(
        "trend",
        pvalue,
        lambda: (
            f"{flips.subject} {'rises' if total > 0 else 'falls'} over time, against the design. "
            + _mend_mean(flips, remedy)
        ),
    )


def _serial(flips: Flips, unit: IntArray | None, held: bool) -> Finding:
    """Test whether each flip goes with its unit's one before, more or less than the design says.

    The order of the units is the caller's, who may have numbered them by their treatments.
    """
    design, scores, live = flips.assignment, flips.scores, flips.live
    same = slice(None) if unit is None else unit[1:] == unit[:-1]
    now, before = scores[1:][same], scores[:-1][same]
    total = now @ before
    designed = observed = float(len(now))
    if live is not None:
        designed = float(live[1:][same] @ live[:-1][same])
    if not flips.fair:
        terms = now * before
        observed = terms @ terms
    if design.sampler is not None and design.sampler.inflation > 1:
        rows, earlier = design.randomized_rows[1:][same], design.randomized_rows[:-1][same]
        if design.sampler.one_correlation:
            total -= design.correlation(rows, earlier).sum()
        else:
            pairs = design.sampler.covariance(design.flips_at(rows), design.flips_at(earlier))
            total -= pairs[:, flips.arm, flips.arm].sum() / flips.variance.max()
        most = _inflation(flips)
        designed, observed = designed * most, observed * most

    def message() -> str:
        if total > 0:
            remedy = "If one flip covers several rows, pass window="
            if held:
                remedy = "Check whether each flip was held for longer than the windows declared"
            return (
                f"{design.name} stays the same far longer than the design allows. {remedy}; units "
                "that never switch are no switchback."
            )
        remedy = "For pairs or blocks, pass design=tsx.Blocked(...)."
        if not (design.independent_in_time and design.arms):
            remedy = _as_drawn(flips)
        return (
            f"{design.name} alternates more than the design allows, and a fixed alternation is "
            f"not randomized. {remedy}"
        )

    return Finding("serial correlation", normal_pvalue(total, designed, observed), message)


def _between_units(flips: Flips, position: IntArray) -> Finding:
    """Test whether the flips of one period go together."""
    if position.max() > 4 * flips.n:
        position = renumber(position)
    counts = np.bincount(position, flips.live)
    sums, squares, fourths = np.bincount(position, flips.scores), counts, counts
    if not flips.fair:
        square = np.square(flips.scores)
        squares, fourths = np.bincount(position, square), np.bincount(position, square * square)
    weight, periods = reciprocal(counts), np.count_nonzero(counts > 1)
    total = (sums**2 - squares) @ weight
    variance = 2 * max((counts - 1) @ weight, (squares**2 - fourths) @ weight**2)
    z = total / np.sqrt(variance) if periods else 0.0
    # A sum of squares over few periods is skewed like chi-square.
    tail = special.chdtrc(periods, periods + z * np.sqrt(2 * periods)) if z > 0 else special.ndtr(z)

    def message() -> str:
        design = flips.assignment
        if not design.arms or design.adaptive:
            remedy = "The design takes them to be independent: check how they were drawn."
        elif z < 0:
            remedy = "If they were balanced in each period, pass design=tsx.Balanced(...)."
        elif design.independent_units:
            remedy = "If they share flips, pass design=tsx.Bernoulli(p, cluster=...)."
        else:
            remedy = "Check whether several of the clusters shared their flips, and join those."
        return f"The units' values of {design.name} in one period depend on each other. {remedy}"

    return Finding("correlation between units", 2 * float(tail), message)
