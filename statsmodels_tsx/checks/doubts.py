"""A fit's warnings and notes: signs that its numbers cannot be trusted, or need care."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..arrays import IntArray, as_positions, pair_codes, row_sum, take
from ..data.values import plain
from ..designs.arms import OFF
from ..designs.base import Assignment
from ..errors import as_code, show
from ..fit.intervals import standard_errors, studentize
from ..fit.run import Estimates, Fit, Procedure
from ..formula.levels import are_short_runs
from ..formula.problem import Problem
from ..formula.sample import is_nested
from ..terms.model_data import ModelData
from ..terms.parameters import ParameterInfo
from .design import Check, failures
from .findings import THRESHOLD, Stage, normal_pvalue
from .rows import lost_to_gaps, misread_order
from .selection import Association, associate, covariates, lags_in_fit, moved_subset

FEWEST_ROWS = 5  # for a mean whose error can be judged


def find_warnings(problem: Problem, fit: Fit, checks: list[Check]) -> tuple[str, ...]:
    """Return the doubts that are raised at fit time."""
    data, procedure = problem.data, fit.procedure
    estimator = procedure.estimator
    order, levels = list(misread_order(problem)), list(short_runs(problem))
    if order or levels:  # Either can put an effect at the wrong time, and is then the cause.
        checks = [check for check in checks if check.stage is not Stage.TIMING]
    found = [*order, *failures(checks), *lost_to_gaps(data), *levels]
    found += [*_unseen_total(data), *_unbacked(procedure)]
    for flips in data.flips.values():
        if all(isinstance(arm, str) for arm in flips.arms):
            found += control_not_first(flips)
    if not (data.guards_extreme_p or estimator.weighs_by_variance) and data.extreme_p:
        found.append(
            f"A few periods with p near 0 or 1 carry most of the weight in {estimator.name}, so "
            "the intervals may be too narrow. Use tsx.ols or tsx.estimators.wls."
        )
    return tuple(found)


def _unseen_total(data: ModelData) -> Iterator[str]:
    """Doubt a total that leaves out rows at another level, where a percentage is another amount."""
    if not data.inverses:
        return
    seen, others = data.outcome[data.total_seen], data.outcome[~data.total_seen]
    if not len(seen):
        yield (
            "In no row does the design let all the lags agree, so the total is right only if the "
            "effects are the same at every time. Use fewer lags if carryover allows; next time, "
            "use longer blocks or windows."
        )
    if min(len(seen), len(others)) < FEWEST_ROWS:
        return
    # Steps between neighbours measure the noise without the trend or the units' levels.
    variance = sum(np.square(np.diff(x)).mean() / (2 * len(x)) for x in (seen, others))
    gap, mean = seen.mean() - others.mean(), data.outcome.mean()
    if abs(seen.mean() - mean) > 0.02 * abs(mean) and normal_pvalue(gap, variance, 0) < THRESHOLD:
        yield (
            f"The total leaves out {len(others):,} rows in which the design never lets all lags "
            f"agree. {data.parameters.outcome} averages {others.mean():.3g} there and "
            f"{seen.mean():.3g} in the rest, so the effect may differ too. Use fewer lags if "
            "carryover allows; next time, use longer blocks or windows."
        )


def _unbacked(procedure: Procedure) -> Iterator[str]:
    data, covariance, name = procedure.data, procedure.covariance, procedure.options.name
    if not covariance.backed:
        yield (
            f"The design does not back cov_type={name!r}, whose intervals may be too narrow. "
            "Use the default."
        )
    elif name != "design":
        slots = as_positions(covariance.slots.at(data.rows))
        shared = [x.flip_id[data.rows] for x in data.flips.values() if x.flip_id is not None]
        if any(pair_codes(flip, slots).max() >= len(np.unique(flip)) for flip in shared):
            yield (
                f"cov_type={name!r} does not pool the rows that share a flip, so its intervals may "
                "be far too narrow. Use the default."
            )


def control_not_first(flips: Assignment) -> Iterator[str]:
    """Doubt the order of the arms, if one that reads as the control is not the first."""
    off = [arm for arm in flips.arms if plain(arm) in OFF]
    if off and off[0] != flips.arms[0]:
        yield (
            f"p lists {show(flips.arms[0])} first, so the effects compare with it, and not with "
            f"{show(off[0])}. List the control first if that is not meant."
        )


def short_runs(problem: Problem) -> Iterator[str]:
    """Doubt a level for each of many short runs of rows, which mixes later rows into earlier."""
    data = problem.data
    for name, codes in data.groupings.items():
        if are_short_runs(codes) and not _holds_whole_draws(data, codes):
            levels = int(codes.max()) + 1
            given = "absorb" in problem.spec.unportable and name.startswith("absorb=")
            yield (
                f"{'absorb=' if given else name} gives each of {levels:,} runs of about "
                f"{data.n / levels:.0f} rows its own level, which biases the effects if carryover "
                "outlasts the last lag. In place of the levels, control for the mean before the "
                f"experiment, or for lag({as_code(data.parameters.outcome)}, "
                f"{data.safe_outcome_lag})."
            )


def _holds_whole_draws(data: ModelData, codes: IntArray) -> bool:
    """Return whether each block or sequence lies in one of these cells of the fitted rows.

    Its flips depend on each other anyway, so the cells' levels assume nothing more.
    """
    for flips in data.flips.values():
        if flips.independent_in_time:
            return False
        groups, unit = flips.groups, data.timeline.unit[data.rows]
        if not is_nested(groups.group[flips.flips_at(data.rows)] if groups else unit, codes):
            return False
    return True


def find_notes(procedure: Procedure, parameters: ParameterInfo, fit: Estimates) -> Iterator[str]:
    """Yield the remarks that the summary adds to the warnings."""
    data = procedure.data
    yield from _cut_off(parameters, fit)
    yield from _moved_by_treatment(data)
    yield from _about_design(data)
    for part in data.parts:
        ztilde = part.product[0][0]
        if ztilde.h is not None and len(part.product) == 1:
            rows = data.lagged.source[part.newest]
            mean = row_sum(take(ztilde.weight, rows), data.n)
            mean /= row_sum(take(ztilde.is_randomized, rows), data.n)
            if abs(mean - 1) > 0.02:
                yield (
                    f"The weights h average {mean:.3g}, so the effects of {ztilde.label} are "
                    "that multiple of a weighted mean. Divide h by its mean to get the mean itself."
                )
                return


def _cut_off(parameters: ParameterInfo, fit: Estimates) -> Iterator[str]:
    places = parameters.effects
    for curve in parameters.curves:
        step = curve.steps[-1]
        error = standard_errors(step.weights, fit.cov[np.ix_(places, places)])
        pvalue = fit.reference.pvalue(studentize(step.weights @ fit.params[places], error))
        if step.first > 0 and pvalue < 0.01:
            yield (
                f"The last effect, {step.name}, is clearly not 0, so the total may miss later "
                "carryover. Use more lags."
            )


def _moved_by_treatment(data: ModelData) -> Iterator[str]:
    lags, safe = lags_in_fit(data), data.safe_outcome_lag

    def noteworthy(
        test: Callable[[list[tuple[Assignment, int]]], Association],
    ) -> Association | None:
        found = test(lags)
        if found.pvalue >= 1e-3 or test([x for x in lags if x[1] == 0]).pvalue < THRESHOLD:
            return None  # The second has drawn a warning.
        return found

    names, values = covariates(data)
    if data.controls_at_flips:  # No lag then reads a value from after its flip.
        names = []
    if names and (found := noteworthy(partial(associate, data, data.rows, values))):
        yield (
            f"{names[found.variable]} goes with {found.flip}, so it may absorb part of the "
            f"effect. Drop it, unless it was known {safe} period(s) earlier."
        )
    if data.sample.chosen is not None and (found := noteworthy(partial(moved_subset, data))):
        yield (
            f"Being in the subset goes with {found.flip}, so its rows may not be comparable. Drop "
            f"subset=, or base it on what was known {safe} period(s) earlier."
        )


def _about_design(data: ModelData) -> Iterator[str]:
    last, treatments = data.parameters.last_lag, data.flips.values()
    if data.guards_extreme_p and data.extreme_p:
        yield "A few periods have p near 0 or 1, so the fit is solved as by tsx.estimators.wls."
    for cells in (x for x in data.absorbed if x.pooled):
        yield f"Small cells of {cells.name} are pooled, so that all rows weigh alike."
    beside = "beside an earlier outcome they would take up part of the effects"
    for cells in (x for x in data.absorbed if x.clashed):
        yield f"The cells of {cells.name} are pooled into {len(cells.labels):,}: {beside}."
    for term in data.clashing_terms:
        yield f"The levels of {term} are left out: {beside}."
    if any(flips.adaptive for flips in treatments):
        yield "Since p adapted, the later effects include the policy's own reaction to outcomes."
    for flips in data.flips.values():
        if not all(isinstance(arm, str) for arm in flips.arms):  # Labels get a warning.
            yield from control_not_first(flips)
    if not all(
        data.lagged.multiply(x.product, lambda c: c.is_randomized).all() for x in data.parts
    ):
        yield "Effects are per randomized treatment: periods where it was certain do not count." + (
            " If a treatment makes later periods unavailable, the lags include that." * bool(last)
        )
