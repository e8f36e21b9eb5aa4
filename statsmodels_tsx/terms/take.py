"""Some rows of a model, with the same coding and lags: a group, a unit, the randomized rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, IntArray, Rows, as_positions, as_rows, renumber, runs, take
from ..errors import Refused, show
from .columns import LagProduct, group_parts
from .controls import orthonormalize
from .model_data import Cells, Dropped, ModelData, Sample, lag_rows
from .parameters import ParameterInfo, list_spans, trace_curves


def take_rows(data: ModelData, chosen: IntArray, span: IntArray | None = None) -> ModelData:
    """Return the model that ``subset=`` would give for these rising rows of the timeline.

    Its timeline holds only the rows of `span`, by default those that the fit needs, so that it
    costs no more than they do. Its `order` still points into the caller's whole table.
    """
    fitted, places = _among(data.rows, chosen)
    dropped = _why_dropped(data, chosen[~fitted])
    if not len(places):
        raise Refused("Each row is outside the subset or lacks a value or a lag.")
    factors = [x.take(places).evened() for x in data.absorbed if not x.by_design]
    kept = places[not_alone(factors, len(places))]
    if not len(kept):
        finest = max(factors, key=lambda x: len(x.labels))
        raise Refused(
            f"Each row is alone in its absorbed cell of {show(finest.name)}, whose level leaves "
            "nothing to compare. Fit without that factor in absorb=."
        )
    dropped[Dropped.ALONE] = dropped.get(Dropped.ALONE, 0) + len(places) - len(kept)
    span = _needed(data, chosen) if span is None else span
    small, mask = _cut(data, kept, span), np.isin(span, chosen)
    line, supplied = small.timeline, len(np.unique(as_positions(small.timeline.order)))
    reachable = data.sample.reachable[span] & (mask | line.reaches(list(small.lagged.source), None))
    dropped = {Dropped.OUTSIDE_SUBSET: supplied - len(chosen), **dropped}
    counts = {reason: n for reason, n in dropped.items() if n > 0}
    sample = Sample(small.rows, supplied, counts, reachable, mask)
    return without_idle_controls(replace(small, sample=sample))


def where_randomized(data: ModelData) -> ModelData:
    """Return the model on the fitted rows in which some lag was randomized, on its own timeline."""
    keep = data.ever_randomized
    return data if keep.all() else _cut(data, np.flatnonzero(keep), None)


def not_alone(factors: Sequence[Cells], n: int) -> BoolArray:
    """Return the rows that share each of their absorbed cells with another such row."""
    keep, left = np.ones(n, dtype=bool), n + 1
    while left > (left := int(np.count_nonzero(keep))):  # Dropping one may leave another alone.
        for x in factors:
            keep &= (np.bincount(x.codes, keep) > 1)[x.codes]
    return keep


def without_idle_controls(data: ModelData) -> ModelData:
    """Return the model without the controls that add nothing to those before them."""
    info, controls = data.parameters, data.controls
    if len(controls) == info.intercept:
        return data
    # The constant ones go first, since they may make the controls outnumber the rows.
    varies = np.ptp(controls, axis=1) > 0 if info.intercept or data.absorbed else controls.any(1)
    data = _with_controls(data, varies | (np.arange(len(controls)) < info.intercept))
    return _with_controls(data, data.control_basis.kept[: len(data.controls)])


def _with_controls(data: ModelData, kept: BoolArray) -> ModelData:
    if kept.all():
        return data
    info, adjustment = data.parameters, data.adjustment

    def moved(places: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(int(kept[:i].sum()) for i in places if kept[i])

    return replace(
        data,
        controls=data.controls[kept],
        parameters=_without(info, info.controls[~kept]),
        idle_controls=data.idle_controls + tuple(info.names[i] for i in info.controls[~kept]),
        numeric_controls=moved(data.numeric_controls),
        adjustment=adjustment and replace(adjustment, covariates=moved(adjustment.covariates)),
    )


def _without(info: ParameterInfo, places: IntArray) -> ParameterInfo:
    """Return the names and places of the parameters, without those at these places."""
    if not len(places):
        return info
    kept = np.delete(np.arange(len(info.names)), places).tolist()
    moved = {old: new for new, old in enumerate(kept)}
    terms = {name: [moved[i] for i in x if i in moved] for name, x in info.terms.items()}
    return replace(
        info,
        names=tuple(info.names[i] for i in kept),
        effects=np.array([moved[i] for i in info.effects.tolist() if i in moved]),
        terms={name: x for name, x in terms.items() if x},
    )


def _cut(data: ModelData, kept: IntArray, span: IntArray | None) -> ModelData:
    """Return the model fitted on these of its fitted rows, and on this span of its timeline."""
    rows = kept + data.rows.start if isinstance(data.rows, slice) else data.rows[kept]
    changes: dict[str, Any]
    if span is None:
        changes, parts = {"timeline": data.timeline, "windows": data.window_id}, data.parts
    else:
        (changes, parts), rows = _on_span(data, span), np.searchsorted(span, rows)
    parts, idle = _moderated_in(parts, kept)
    lagged = lag_rows(changes["timeline"], as_rows(rows), parts, changes.pop("windows"))
    info = _without(data.parameters, data.parameters.effects[idle])
    q, cells = len(info.effects), (x.take(kept) for x in data.absorbed)
    return replace(
        data,
        **changes,
        sample=replace(data.sample, rows=as_rows(rows)),
        controls=data.controls[:, kept],
        controls_at_flips={lag: x[:, kept] for lag, x in data.controls_at_flips.items()},
        absorbed=tuple(
            x.with_lone_pooled(rows, lagged.window_id) if x.by_design else x.evened() for x in cells
        ),
        groupings={name: renumber(codes[kept]) for name, codes in data.groupings.items()},
        blocks=group_parts(parts, lagged, info.effect_names),
        lagged=lagged,
        parameters=replace(info, spans=list_spans(parts, q), curves=trace_curves(parts, lagged, q)),
    )


def _on_span(data: ModelData, span: IntArray) -> tuple[dict[str, Any], list[LagProduct]]:
    """Return all that is held by timeline row, and the effects, on a shorter timeline."""

    def cut(values: Any) -> Any:
        return None if values is None else take(values, span)

    flips = {name: x.take(span) for name, x in data.flips.items()}
    ztildes = {
        x: replace(x, flips=flips[x.flips.name], h=cut(x.h), is_observed=cut(x.is_observed))
        for x in data.ztildes
    }
    adjustment = data.adjustment
    if adjustment is not None and adjustment.history is not None:
        units = np.unique(data.timeline.unit[span])
        history = adjustment.history.of_units(units)
        history = history and replace(history, unit=np.searchsorted(units, history.unit))
        adjustment = replace(adjustment, history=history)
    changes = {
        "timeline": data.timeline.take(span),
        "windows": None if data.window_id is None else renumber(data.window_id[span]),
        "flips": flips,
        "pooling": data.pooling.take(span),
        "outcome_all_rows": data.outcome_all_rows[span],
        "divisor": cut(data.divisor),
        "received": {name: x[:, span] for name, x in data.received.items()},
        "adjustment": adjustment,
    }
    products = [tuple((ztildes[x], lag) for x, lag in part.product) for part in data.parts]
    return changes, [replace(x, product=y) for x, y in zip(data.parts, products, strict=True)]


def _moderated_in(parts: list[LagProduct], kept: IntArray) -> tuple[list[LagProduct], IntArray]:
    """Return the effects in these fitted rows, and the columns whose moderators add nothing."""
    found, idle = [], list[int]()
    for part in parts:
        moderators, used = take(part.moderators, kept), np.ones(len(part.columns), dtype=bool)
        if part.moderated:
            used = orthonormalize(moderators, False, None, None).kept
        idle += np.array(part.columns)[~used].tolist()
        found += [(part.product, moderators[used], np.array(part.columns)[used])] * bool(used.any())
    if not found:
        raise Refused("Every moderator is 0 in these rows, so the formula gives them no effect.")
    gone = np.sort(idle).astype(np.intp)
    return [
        LagProduct(product, moderators, tuple((columns - np.searchsorted(gone, columns)).tolist()))
        for product, moderators, columns in found
    ], gone


def _needed(data: ModelData, chosen: IntArray) -> IntArray:
    """Return, unit by unit, the rows from the lags of the first chosen one to the last."""
    unit = data.timeline.unit
    # Scores that are centred within groups reach every member, also one outside the fit.
    whole_groups = data.pooling.centred
    if data.has_spillover or (
        whole_groups and not all(x.independent_units for x in data.flips.values())
    ):
        return np.arange(len(unit))
    starts, sizes = runs(unit[chosen])
    units = unit[chosen[starts]]
    first, end = np.searchsorted(unit, units), np.searchsorted(unit, units, "right")
    if not whole_groups:
        first = np.maximum(chosen[starts] - data.safe_outcome_lag, first)
        end = chosen[starts + sizes - 1] + 1
    return np.arange((end - first).sum()) + np.repeat(end - np.cumsum(end - first), end - first)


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
    last = Dropped.NO_CONTROL if Dropped.NO_CONTROL in data.sample.dropped else Dropped.ALONE
    reasons = Dropped.NO_TREATMENT, Dropped.NO_LAG, Dropped.NO_OUTCOME, last
    return dict(zip(reasons, (-np.diff(left)).tolist(), strict=True))
