"""What the user is told when the intervals may fail, or the estimand needs care."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import FloatArray, as_positions, pair_codes, row_sum, sum_by, take
from ..designs.arms import OFF
from ..designs.flips import Flips
from ..designs.samplers import Coins
from ..errors import show
from ..formula.catalog import Catalog
from ..formula.problem import Problem
from ..formula.sample import LACK_A_LAG
from ..inference.checks import THRESHOLD, association, design_checks
from ..inference.fit import Fit
from ..inference.options import BACKED
from ..inference.reference import standard_errors, studentize
from ..inference.sandwich import Sandwich
from ..reading.times import is_dated, read_times
from ..reading.values import missing_cells, plain


def find_warnings(
    problem: Problem, kind: str, sandwich: Sandwich | None, resid: FloatArray | None, weighs: bool
) -> tuple[str, ...]:
    """Return the doubts that are raised at fit time. `weighs` is for a fit like `wls`."""
    failed = [check for check in design_checks(problem) if check.pvalue < THRESHOLD]
    # Each check counts on what the others test, so only the clearest failure names the cause.
    least = {check.treatment: check.pvalue for check in sorted(failed, key=lambda x: -x.pvalue)}
    clearest = [check.message for check in failed if check.pvalue == least[check.treatment]]
    remedies = {message.rsplit(". ", 1)[-1]: message for message in reversed(clearest)}
    found = [
        *reversed(remedies.values()),
        *_unbacked(problem, kind, sandwich),
        *_short_runs(problem),
    ]
    for flips in problem.flips.values():
        if all(isinstance(arm, str) for arm in flips.arms):
            found += _control_not_first(flips)
        found += () if weighs else _rare_arm(problem, flips)
        found += () if resid is None else _skewed(problem, flips, resid)
    found += _out_of_order(problem)
    lacking = problem.sample.dropped.get(LACK_A_LAG, 0)
    if lacking > problem.n:
        found.append(
            f"Most rows lack a lag ({lacking:,} dropped, {problem.n:,} fitted), with a period of "
            f"{problem.timeline.clock.span(1)}. If that is not your period, pass freq=; else use "
            "fewer lags."
        )
    return tuple(found)


def _unbacked(problem: Problem, kind: str, sandwich: Sandwich | None) -> Iterator[str]:
    if kind not in BACKED:
        yield (
            f"The design does not back cov_type={kind!r}, whose intervals may be too narrow. "
            "Use the default."
        )
    elif kind != "design" and sandwich is not None:
        slots = as_positions(sandwich.target(problem, 0))
        shared = [x.flip[problem.rows] for x in problem.flips.values() if x.flip is not None]
        if any(pair_codes(flip, slots).max() >= len(np.unique(flip)) for flip in shared):
            yield (
                f"cov_type={kind!r} does not pool the rows that share a flip, so its intervals may "
                "be far too narrow. Use the default."
            )


def _short_runs(problem: Problem) -> Iterator[str]:
    for name, codes in problem.groupings.items():
        levels, runs = int(codes.max()) + 1, np.count_nonzero(np.diff(codes)) + 1
        if 2 * runs <= problem.n and levels > problem.n / levels / 4:
            yield (
                f"{name} gives each of {levels:,} runs of about {problem.n / levels:.0f} rows its "
                "own level, which biases the effects if carryover outlasts the last lag. Control "
                f"instead for the mean before the experiment, or lag({problem.catalog.outcome}, "
                f"{problem.catalog.last_lag + 1})."
            )


def _rare_arm(problem: Problem, flips: Flips) -> Iterator[str]:
    if not flips.arms or flips.moments.shape[1] == 1:
        return
    for arm in range(1, len(flips.arms)):
        v = flips.variance(arm)[flips.drawn]
        v = v[v > 0]
        if len(v) and v.min() < v.max() * (1 - 1e-9):
            effective = (1 / v).sum() ** 2 / ((1 - 3 * v) / v**3).sum()
            if effective < min(20, len(v) / 2):
                yield (
                    f"A few periods with p near 0 or 1 carry most of the weight of {flips.name} "
                    f"(like {effective:.0f} flips in all), so the intervals may be too narrow. Use "
                    "tsx.estimators.wls, or leave those periods out with subset=."
                )
                return


def _skew(values: FloatArray) -> float:
    centred = values - values.mean()
    square = centred * centred
    variance = square.mean()
    return (
        float((centred / np.sqrt(variance)) @ square / variance / len(values)) if variance else 0.0
    )


def _skewed(problem: Problem, flips: Flips, resid: FloatArray) -> Iterator[str]:
    if flips.arms:
        pair = take(flips.moments, problem.rows)
        live = (pair[0] > 0) & (pair[1:] > 0)
        off, on = (np.where(live, 1 / np.maximum(x, 1e-12), 0) for x in (pair[0], pair[1:]))
        second = np.maximum((on + off).mean(axis=1), 1e-12)
        lean = float(np.abs((on**2 - off**2).mean(axis=1) / second**1.5).max())
    else:
        lean = _skew(((flips.observed - flips.mean()) / flips.variance())[flips.drawn])
    if not lean or resid @ resid < 1e-20 * problem.n * problem.outcome.var():
        return
    if flips.flip is not None:
        codes = np.unique(flips.flip[problem.rows], return_inverse=True)[1]
        resid = sum_by(resid, codes, codes.max() + 1)
    if abs(lean * _skew(resid)) > 0.3 * np.sqrt(len(resid)):
        yield (
            f"{problem.catalog.outcome} is skewed (as rare events are) and {flips.name} is "
            "unbalanced, so the intervals may be too narrow. Use randomization_interval()."
        )


def find_notes(problem: Problem, catalog: Catalog, fit: Fit) -> Iterator[str]:
    """Yield the remarks that the summary adds to the warnings."""
    yield from _short(problem)
    yield from _cut_off(catalog, fit)
    yield from _moved_by_treatment(problem)
    yield from _about_design(problem, catalog)
    if len(problem.timeline.units) > 1 and fit.cov_type in ("design", "HAC"):
        yield (
            f"The intervals are for these {len(problem.timeline.units):,} units, each row weighted "
            "alike. For a population of units use cov_type='CR3'; for an effect per order, "
            "total_effect(per=...)."
        )
    for part in problem.parts:
        contrast = part.product[0][0]
        if contrast.h is not None and len(part.product) == 1:
            rows = problem.lagged.source[part.newest]
            mean = row_sum(take(contrast.weight, rows), problem.n)
            mean /= row_sum(take(contrast.live, rows), problem.n)
            if abs(mean - 1) > 0.02:
                yield (
                    f"The weights h average {mean:.3g}, so the effects of {contrast.label} are "
                    "that multiple of a weighted mean. Divide h by its mean to get the mean itself."
                )
                return


def _short(problem: Problem) -> Iterator[str]:
    flips = min(problem.flips.values(), key=lambda x: len(x.drawn))
    count, lags = len(flips.drawn), problem.catalog.last_lag + 1
    if problem.n >= 10 * lags and count >= 20:
        return
    text = f"With {problem.n:,} rows, {count:,} flips and {lags} lag(s), the intervals are rough."
    remedies = ["use fewer lags"] * (lags > 1)
    if flips.sampler is not None:
        floor = np.exp(-flips.sampler.log_count)
        if isinstance(flips.sampler, Coins):
            chance = np.broadcast_to(flips.moments, (len(flips.arms), len(flips.observed)))
            floor = chance[flips.observed[flips.drawn], flips.drawn].prod()
        # At even odds the mirror image of a path is as likely and as extreme.
        floor *= 2 if len(flips.arms) == 2 and (flips.moments == 0.5).all() else 1
        floor = max(floor, 1e-4)
        remedies.append(
            f"use randomization_test(), whose two-sided p-value cannot fall below {floor:.2g}"
        )
    advice = ", or ".join(remedies)
    yield f"{text} {advice[0].upper()}{advice[1:]}." if advice else text


def _cut_off(catalog: Catalog, fit: Fit) -> Iterator[str]:
    places = catalog.effects
    for curve in catalog.curves:
        step = curve.steps[-1]
        error = standard_errors(step.weights, fit.cov[np.ix_(places, places)])
        pvalue = fit.reference.pvalue(studentize(step.weights @ fit.params[places], error))
        if step.first > 0 and pvalue < 0.01:
            yield (
                f"The last effect, {step.name}, is clearly not 0, so the total may miss later "
                "carryover. Use more lags."
            )


def _moved_by_treatment(problem: Problem) -> Iterator[str]:
    catalog, sample = problem.catalog, problem.sample
    if not catalog.last_lag:
        return
    names = [catalog.names[i] for i in catalog.controls]
    lead = names[:1] == ["Intercept"]
    if len(names) > lead:
        pvalue, which, flip = association(problem, problem.rows, problem.controls[lead:])
        if pvalue < 1e-3:
            yield (
                f"The control {names[which + lead]} goes with {flip}, so it may absorb part of the "
                f"effect. Drop it, or lag it by {catalog.last_lag + 1}."
            )
    if sample.chosen is not None:
        rows = np.flatnonzero(sample.reachable)
        pvalue, _, flip = association(problem, rows, sample.chosen[None, rows].astype(float))
        if pvalue < 1e-3:
            yield (
                f"Being in the subset goes with {flip}, so its rows may not be comparable. Drop "
                f"subset=, or base it on what was known {catalog.last_lag + 1} periods earlier."
            )


def _control_not_first(flips: Flips) -> Iterator[str]:
    off = [arm for arm in flips.arms if plain(arm) in OFF]
    if off and off[0] != flips.arms[0]:
        yield (
            f"p lists {show(flips.arms[0])} first, so the effects compare with it, and not with "
            f"{show(off[0])}. List the control first if that is not meant."
        )


def _out_of_order(problem: Problem) -> Iterator[str]:
    """Doubt the order of the rows, if it stands for time and every column of times disagrees."""
    line, frame, plan = problem.timeline, problem.frame, problem.blueprint
    if line.clock.calendar != "rows" or plan.arguments.get("time", "an array") is not None:
        return
    places = [i for i, dtype in enumerate(frame.dtypes) if dtype.kind in "OUM"]
    clocks = [x for i in places if is_dated(x := frame.iloc[:, i])]
    if frame.index.nlevels > 1:
        levels = (frame.index.get_level_values(i) for i in range(frame.index.nlevels))
        clocks += [
            x.to_series()
            for x in levels
            if x.dtype.kind in "iuf" and x.name != plan.arguments.get("unit")
        ]
    for values in clocks:
        values = values.iloc[line.order]
        present = ~missing_cells(values)
        try:
            readings = read_times(values[present], "")
        except (ValueError, IndexError):
            return
        breaks = np.diff(line.unit[present]) != 0
        if any(((np.diff(times.instant) >= 0) | breaks).all() for times in readings):
            return
    if clocks:
        yield (
            f"The rows were taken as periods in the order given, but {show(clocks[0].name)} does "
            f"not rise from row to row. Pass time={show(clocks[0].name)}."
        )


def _about_design(problem: Problem, catalog: Catalog) -> Iterator[str]:
    last, kinds = problem.catalog.last_lag, {flips.kind for flips in problem.flips.values()}
    additive = all(curve.kind != "sustained" for curve in catalog.curves)
    if additive and ("blocked" in kinds or problem.held is not None):
        why = (
            "The flips of a block depend on each other"
            if "blocked" in kinds
            else "Rows share flips"
        )
        yield f"{why}, so each effect has its meaning only if effects add up and end by lag {last}."
    if "adaptive" in kinds:
        yield "Since p adapted, the later effects include the policy's own reaction to outcomes."
    for flips in problem.flips.values():
        if not all(isinstance(arm, str) for arm in flips.arms):  # Labels get a warning.
            yield from _control_not_first(flips)
    if not all(problem.lagged.multiply(x.product, lambda c: c.live).all() for x in problem.parts):
        yield "Effects are per randomized treatment: periods where it was certain do not count." + (
            " If a treatment makes later periods unavailable, the lags include that." * bool(last)
        )
