"""A model cut down to some of its rows, so that fitting them costs only what they hold."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import IntArray, Rows, as_rows, runs, take
from ..designs.base import Assignment
from ..designs.samplers import Coins, Doses, FixedCounts, Groups
from .columns import group_parts
from .model_data import Dropped, ModelData, Sample, lag_rows
from .normalized import Spillover
from .parameters import trace_curves


def cut(data: ModelData, chosen: IntArray) -> tuple[ModelData, IntArray] | None:
    """Return the model of these timeline rows, and the caller's rows that its table consists of.

    It fits what ``subset=`` would, but its timeline holds only each unit's stretch from the lags
    of its first chosen row to its last. The result is None if the rows cannot stand alone.
    """
    if data.adjustment is not None and data.adjustment.history is not None:
        return None  # Every unit's history enters the baseline.
    line, span = data.timeline, _stretches(data, chosen)
    fitted, kept = _among(data.rows, chosen)
    used = dict.fromkeys(x for part in data.parts for x, _ in part.product)
    flips = {name: x for name, old in data.flips.items() if (x := _cut_flips(old, span))}
    if not len(kept) or len(flips) < len(data.flips) or any(isinstance(x, Spillover) for x in used):
        return None
    if data.pooling.centred and data.pooling.length:
        # The kernel sees every member of a group of flips, also those that reach no fitted row.
        groups = (x.groups for x in flips.values() if x.groups is not None)
        if any((np.bincount(x.group)[x.group] < x.size[x.group]).any() for x in groups):
            return None
    absorbed = tuple(x.restrict(kept) for x in data.absorbed)
    alone = Dropped.ALONE in data.sample.dropped and not fitted.all()
    if alone or any(np.bincount(x.codes).min() == 1 for x in absorbed):
        return None  # Rows that are alone in their cell must be left out and counted.

    order = line.order.start + span if isinstance(line.order, slice) else line.order[span]
    positions, order = np.unique(order, return_inverse=True)
    units, unit = np.unique(line.unit[span], return_inverse=True)
    labels = tuple(line.units[i] for i in units) if line.units else ()
    line = replace(line, order=as_rows(order), unit=unit, period=line.period[span], units=labels)
    rows = as_rows(np.searchsorted(span, chosen[fitted]))
    ztildes = {
        x: replace(
            x, flips=flips[x.flips.name], h=_at(x.h, span), is_observed=_at(x.is_observed, span)
        )
        for x in used
    }
    parts = [
        replace(
            part,
            product=tuple((ztildes[x], lag) for x, lag in part.product),
            moderators=take(part.moderators, kept),
        )
        for part in data.parts
    ]
    windows = None if data.window_id is None else _renumber(data.window_id[span])
    lagged, info, pooling = lag_rows(line, rows, parts, windows), data.parameters, data.pooling
    mask, outcome = np.isin(span, chosen), data.outcome_all_rows[span]
    lags = list(lagged.source)
    reachable = data.sample.reachable[span] & (mask | line.reaches(lags, None))
    dropped = {Dropped.OUTSIDE_SUBSET: len(positions) - len(chosen)}
    dropped |= _why_dropped(data, chosen[~fitted])
    sample = Sample(rows, len(positions), {k: n for k, n in dropped.items() if n}, reachable, mask)
    small = replace(
        data,
        timeline=line,
        sample=sample,
        outcome_all_rows=outcome,
        controls=data.controls[:, kept],
        absorbed=absorbed,
        groupings={name: _renumber(codes[kept]) for name, codes in data.groupings.items()},
        flips=flips,
        pooling=replace(pooling, cluster=pooling.cluster[span], position=pooling.position[span]),
        blocks=group_parts(parts, lagged, info.effect_names),
        lagged=lagged,
        parameters=replace(info, curves=trace_curves(parts, lagged, len(info.effects))),
    )
    return small, positions


def _renumber(codes: IntArray) -> IntArray:
    return np.unique(codes, return_inverse=True)[1]


def _at(values: Any, rows: IntArray) -> Any:
    return None if values is None else take(values, rows)


def _stretches(data: ModelData, chosen: IntArray) -> IntArray:
    """Return, unit by unit, the rows from the lags of the first chosen one to the last."""
    unit = data.timeline.unit
    starts, sizes = runs(unit[chosen])
    first, last = chosen[starts], chosen[starts + sizes - 1]
    first = np.maximum(first - data.safe_outcome_lag, np.searchsorted(unit, unit[first]))
    counts = last + 1 - first
    return np.arange(counts.sum()) + np.repeat(last + 1 - np.cumsum(counts), counts)


def _among(rows: Rows, chosen: IntArray) -> tuple[Any, IntArray]:
    """Return which of the chosen rows are among the rising `rows`, and their places there."""
    if isinstance(rows, slice):
        found = (rows.start <= chosen) & (chosen < rows.stop)
        return found, chosen[found] - rows.start
    places = np.minimum(np.searchsorted(rows, chosen), len(rows) - 1)
    found = rows[places] == chosen
    return found, places[found]


def _why_dropped(data: ModelData, rows: IntArray) -> dict[Dropped, int]:
    """Count these rows, which are not fitted, each under its first reason."""
    treated = np.ones(len(rows), dtype=bool)
    for flips in data.flips.values():
        treated &= True if flips.is_observed is None else flips.is_observed[rows]
    reached = treated & data.sample.reachable[rows]
    measured = reached & ~np.isnan(data.outcome_all_rows[rows])
    left = [len(rows), treated.sum(), reached.sum(), measured.sum(), 0]
    reasons = Dropped.NO_TREATMENT, Dropped.NO_LAG, Dropped.NO_OUTCOME, Dropped.NO_CONTROL
    return dict(zip(reasons, (-np.diff(left)).tolist(), strict=True))


def _cut_flips(flips: Assignment, rows: IntArray) -> Assignment | None:
    """Return a treatment on some rows; None if its flips cannot be drawn apart from the others."""
    sampler = flips.sampler
    old, flip_id = np.unique(flips.flips_at(rows), return_inverse=True)
    if type(sampler) is Coins:
        sampler = Coins(take(sampler.probabilities, old), len(old))
    elif type(sampler) is Doses:
        sampler = replace(sampler, n_flips=len(old))
    elif type(sampler) is FixedCounts:
        groups, group = np.unique(sampler.group[old], return_inverse=True)
        counts = sampler.size[groups], sampler.treated[groups]
        sampler = FixedCounts(group, sampler.position[old], *counts)
    elif isinstance(sampler, Groups):
        sampler = replace(sampler, group=sampler.group[old], position=sampler.position[old])
    elif sampler is not None:
        return None
    return replace(
        flips,
        observed=flips.observed[rows],
        is_observed=_at(flips.is_observed, rows),
        moments=take(flips.moments, rows),
        flip_id=None if flips.flip_id is None else flip_id,
        sampler=sampler,
    )
