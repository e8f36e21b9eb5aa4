"""The notes of a summary: where the intervals are rough, or the estimand needs care."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..arrays import row_sum, take
from ..designs.assignment import Assignment
from ..effects.model_data import ModelData
from ..effects.parameters import Estimand, ParameterInfo
from ..estimation.distributions import standard_errors, studentize
from ..estimation.fit import Fit, Procedure
from .findings import THRESHOLD
from .fit import control_not_first
from .selection import Association, associate, covariates, lags_in_fit, moved_subset


def find_notes(procedure: Procedure, parameters: ParameterInfo, fit: Fit) -> Iterator[str]:
    """Yield the remarks that the summary adds to the warnings."""
    data = procedure.data
    yield from _short(data)
    yield from _cut_off(parameters, fit)
    yield from _moved_by_treatment(data)
    yield from _about_design(data, parameters)
    if (
        len(data.timeline.units) > 1
        and procedure.covariance.backed
        and not procedure.covariance.for_population
    ):
        yield (
            f"The intervals are for these {len(data.timeline.units):,} units, each row weighted "
            "alike. For a population of units use cov_type='CR3'; for an effect on a ratio of "
            "two sums, total_effect(per=...)."
        )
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


def _short(data: ModelData) -> Iterator[str]:
    flips = min(data.flips.values(), key=lambda x: len(x.randomized_rows))
    count, lags = len(flips.randomized_rows), data.parameters.last_lag + 1
    if data.n >= 10 * lags and count >= 20:
        return
    text = f"With {data.n:,} rows, {count:,} flips and {lags} lag(s), the intervals are rough."
    remedies = ["use fewer lags"] * (lags > 1)
    if flips.sampler is not None:
        rows = flips.randomized_rows
        floor = flips.sampler.probability(flips.observed[rows], flips.flips_at(rows))
        # At even odds the mirror image of a path is as likely and as extreme.
        floor *= 2 if len(flips.arms) == 2 and (flips.moments == 0.5).all() else 1
        floor = max(floor, 1e-4)
        remedies.append(
            f"use randomization_test(), whose two-sided p-value cannot fall below {floor:.2g}"
        )
    advice = ", or ".join(remedies)
    yield f"{text} {advice[0].upper()}{advice[1:]}." if advice else text


def _cut_off(parameters: ParameterInfo, fit: Fit) -> Iterator[str]:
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


def _about_design(data: ModelData, parameters: ParameterInfo) -> Iterator[str]:
    last, treatments = data.parameters.last_lag, data.flips.values()
    additive = all(curve.estimand is not Estimand.SUSTAINED for curve in parameters.curves)
    if additive and not data.independent_lags:
        blocked = not all(flips.independent_in_time for flips in treatments)
        why = "The flips of a block depend on each other" if blocked else "Rows share flips"
        text = f"{why}, so the total is sure only if effects add up and end by lag {last}."
        yield text + bool(last) * (
            " A single lag's effect has its meaning only if the effect's shape is also the "
            f"same throughout a {'block' if blocked else 'window'}."
        )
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
