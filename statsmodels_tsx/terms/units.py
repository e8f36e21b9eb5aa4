"""A panel's model, split into the model that each unit would have alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import (
    Array,
    BoolArray,
    IntArray,
    as_positions,
    as_rows,
    collapse,
    first_rows,
    pair_codes,
    take,
)
from ..designs.base import Assignment, Pooling
from ..designs.grouped import pool_groups
from ..errors import Refused
from .adjustment import Adjustment
from .columns import LagProduct, group_parts
from .controls import orthonormalize
from .model_data import ModelData, Sample, lag_rows
from .normalized import Spillover
from .parameters import list_spans, trace_curves


class Panel:
    """Finds each unit's rows once, so that a unit's model costs only what it holds."""

    def __init__(self, data: ModelData) -> None:
        self.data, line = data, data.timeline
        if len(line.units) < 2:
            raise Refused("by_unit() needs several units. Fit with unit=, the column of labels.")
        self._ztildes = list(dict.fromkeys(x for part in data.parts for x, _ in part.product))
        if any(isinstance(x, Spillover) for x in self._ztildes):
            raise Refused(
                "by_unit() fits each unit alone, but spillover() needs its neighbours. Fit without "
                "that term, or moderate it with C(unit)."
            )
        self._fitted, numbers = as_positions(data.rows), np.arange(len(line.units) + 1)
        self.starts = np.searchsorted(line.unit, numbers)  # of each unit on the timeline
        self._fitted_starts = np.searchsorted(self._fitted, self.starts)

    def span(self, unit: int) -> slice:
        """Return a unit's rows of the timeline."""
        return slice(int(self.starts[unit]), int(self.starts[unit + 1]))

    def history_rows(self, unit: int) -> IntArray:
        """Return a unit's rows of the history."""
        order, starts = self._history_order
        return order[starts[unit] : starts[unit + 1]]

    @cached_property
    def _history_order(self) -> tuple[IntArray, IntArray]:
        history = self.data.adjustment and self.data.adjustment.history
        units = history.unit if history else np.zeros(0, dtype=np.intp)
        order = np.argsort(units, kind="stable")
        return order, np.searchsorted(units[order], np.arange(len(self.starts)))

    def alike(self) -> list[list[int]]:
        """Return the units in groups that differ only in their treatments and outcomes."""
        found = dict[bytes, list[int]]()
        by_row = [x for x in self._row_facts() if x is not None and x.shape[-1] > 1]
        by_fitted = [x for x in self._fitted_facts() if x.shape[-1] > 1]
        edges, fitted = self.starts.tolist(), self._fitted_starts.tolist()
        for unit in range(len(edges) - 1):
            key = [x[..., edges[unit] : edges[unit + 1]].tobytes() for x in by_row]
            key += [x[..., fitted[unit] : fitted[unit + 1]].tobytes() for x in by_fitted]
            found.setdefault(b"|".join(key), []).append(unit)
        return list(found.values())

    def _row_facts(self) -> Iterator[Array | None]:
        data, line = self.data, self.data.timeline
        first, fitted = self.starts[line.unit], np.zeros(len(line), dtype=bool)
        fitted[data.rows] = True
        yield from (fitted, line.absent)
        counted = [line.period, data.pooling.position, data.window_id]
        for flips in data.flips.values():
            yield from (flips.moments, flips.is_observed)
            if flips.groups is not None:
                group = flips.spread(flips.groups.group)
                yield from (flips.groups.size[group], _first_place(line.unit, group) - first)
            elif not flips.independent_in_time:
                yield line.period  # How such flips correlate may depend on when they fall.
            if flips.flip_id is not None:
                yield _first_place(line.unit, flips.flip_id) - first
        yield from (x - x[first] for x in counted if x is not None)
        yield from (values for x in self._ztildes for values in (x.h, x.is_observed))

    def _fitted_facts(self) -> Iterator[Array]:
        data = self.data
        unit = data.timeline.unit[data.rows]
        yield from data.controls[int(data.parameters.intercept) :]
        yield from {id(x.moderators): x.moderators for x in data.parts}.values()
        yield from (_first_place(unit, x.codes) - self._fitted_starts[unit] for x in data.absorbed)

    def alone(self, unit: int) -> tuple[ModelData, BoolArray]:
        """Return a unit's own model, and which of the panel's controls it keeps."""
        data, span, info = self.data, self.span(unit), self.data.parameters
        kept = self._not_alone(np.arange(*self._fitted_starts[unit : unit + 2]))
        if not len(kept):
            why = ", or is alone in its absorbed cell" * bool(data.absorbed)
            raise Refused(f"Each row is outside the subset or lacks a value or a lag{why}.")
        line = replace(
            data.timeline,
            order=data.timeline.order[span]
            if not isinstance(data.timeline.order, slice)
            else slice(0, span.stop - span.start),
            unit=np.zeros(span.stop - span.start, dtype=np.intp),
            period=data.timeline.period[span],
            units=(),
        )
        rows = as_rows(self._fitted[kept] - span.start)
        flips = {name: _own_flips(x, span) for name, x in data.flips.items()}
        parts, effects = self._own_parts(flips, span, kept)
        windows = None if data.window_id is None else data.window_id[span] - data.window_id[span][0]
        lagged, controls = lag_rows(line, rows, parts, windows), data.controls[:, kept]
        # A control that is constant within the unit adds nothing to its level.
        used = np.asarray(controls.any(axis=1))
        if info.intercept or data.absorbed:
            used = (np.ptp(controls, axis=1) > 0) | (np.arange(len(used)) < info.intercept)
        names = [info.effect_names[i] for i in effects]
        parameters = replace(
            info,
            names=(*(info.names[i] for i in info.controls[used]), *names),
            effects=used.sum() + np.arange(len(names)),
            terms={},
            spans=list_spans(parts, len(names)),
            curves=trace_curves(parts, lagged, len(names)),
        )
        own = replace(
            data,
            timeline=line,
            sample=Sample(rows, len(line), {}, data.sample.reachable[span], None),
            outcome_all_rows=data.outcome_all_rows[span],
            controls=controls[used],
            absorbed=tuple(x.restrict(kept) for x in data.absorbed),
            groupings={},
            flips=flips,
            pooling=self._own_pooling(flips, span, line.period if windows is None else windows),
            blocks=group_parts(parts, lagged, names),
            lagged=lagged,
            parameters=parameters,
            adjustment=self._own_adjustment(unit, used),
        )
        return own, used

    def _not_alone(self, kept: IntArray) -> IntArray:
        """Return these fitted rows without those that are alone, among them, in a cell."""
        count = len(kept) + 1
        while count > (count := len(kept)):  # Dropping one may leave another alone.
            for cells in self.data.absorbed:
                _, cell, sizes = np.unique(
                    cells.codes[kept], return_inverse=True, return_counts=True
                )
                kept = kept[sizes[cell] > 1]
        return kept

    def _own_parts(
        self, flips: dict[str, Assignment], span: slice, kept: IntArray
    ) -> tuple[list[LagProduct], list[int]]:
        """Return the effects, without the moderators that the unit does not vary; and which."""
        ztildes = {
            x: replace(
                x, flips=flips[x.flips.name], h=_at(x.h, span), is_observed=_at(x.is_observed, span)
            )
            for x in self._ztildes
        }
        parts, effects = [], list[int]()
        for part in self.data.parts:
            moderators = take(part.moderators, kept)
            distinct = np.ones(len(moderators), dtype=bool)
            if part.moderated:
                distinct = orthonormalize(moderators, False, None, None).kept
            if distinct.any():
                columns = range(len(effects), len(effects) + int(distinct.sum()))
                product = tuple((ztildes[x], lag) for x, lag in part.product)
                parts.append(LagProduct(product, moderators[distinct], tuple(columns)))
                effects += np.array(part.columns)[distinct].tolist()
        if not parts:
            raise Refused("Every moderator is 0, so the formula gives the unit no effect.")
        return parts, effects

    def _own_pooling(self, flips: dict[str, Assignment], span: slice, flip: IntArray) -> Pooling:
        """Return how the design would sum the scores of one unit. `flip` numbers its flips."""
        whole, held = self.data.pooling, self.data.window_id is not None
        position, groups = whole.position[span], [x.groups for x in flips.values() if x.groups]
        by_block = bool(groups) and not whole.centred
        flip = flip if by_block else position
        length, cluster = len(np.unique(flip)), np.zeros_like(position)
        noun, spent = ("window", 2) if held else ("period", None)
        by_flip = Pooling(cluster, flip, noun, length, 1, spent, corrected=False)
        if all(x.independent_in_time for x in flips.values()):
            return by_flip
        if by_block:
            return pool_groups(by_flip, len(np.unique(position)), whole.stride, position)
        return replace(whole, cluster=cluster, position=position, length=whole.length and length)

    def _own_adjustment(self, unit: int, used: BoolArray) -> Adjustment | None:
        """Return the parts of the adjustment that need no other unit."""
        whole = self.data.adjustment
        if whole is None or whole.asked == ("units",):
            return None
        history, rows = whole.history, self.history_rows(unit)
        if history is not None:
            own = {x: getattr(history, x)[rows] for x in ("period", "outcome", "positions")}
            history = replace(history, unit=0 * rows, **own) if len(rows) else None
        return replace(
            whole,
            asked=tuple(x for x in whole.asked if x != "units"),
            history=history,
            covariates=places_among(whole.covariates, used),
        )


def places_among(places: tuple[int, ...], used: BoolArray) -> tuple[int, ...]:
    """Return where these controls stand once only the `used` ones are left."""
    return tuple(np.flatnonzero(np.isin(np.flatnonzero(used), places)).tolist())


def _first_place(unit: IntArray, codes: IntArray) -> IntArray:
    """Return for each row the first row of its unit that has the same code."""
    pairs = pair_codes(unit, codes)
    return np.asarray(first_rows(pairs)[pairs])


def _at(values: Any, span: slice) -> Any:
    return None if values is None else take(values, span)


def _own_flips(flips: Assignment, span: slice) -> Assignment:
    """Return a treatment in one unit's rows. It serves a fit, and cannot be redrawn."""
    sampler, flip_id = flips.sampler, flips.flips_at(span)
    if flips.independent_in_time or flips.groups is not None:
        old, flip_id = np.unique(flip_id, return_inverse=True)
        sampler = None
        if flips.groups is not None and not flips.independent_in_time:
            groups, group = np.unique(flips.groups.group[old], return_inverse=True)
            own = {"group": group, "position": flips.groups.position[old]}
            by_group = (x.name for x in fields(flips.groups) if x.name not in own)
            own |= {name: getattr(flips.groups, name)[..., groups] for name in by_group}
            sampler = replace(flips.groups, **own)
    return replace(
        flips,
        observed=flips.observed[span],
        is_observed=_at(flips.is_observed, span),
        moments=collapse(take(flips.moments, span)),
        flip_id=None if (flip_id == np.arange(len(flip_id))).all() else flip_id,
        sampler=sampler,
        independent_units=True,
    )
