"""Choosing the rows to fit, and counting the others."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import (
    BoolArray,
    IntArray,
    Rows,
    all_of,
    as_positions,
    as_rows,
    count_codes,
    first_rows,
    pair_codes,
    take,
)
from ..data.table import Table, is_vector
from ..data.timeline import Timeline
from ..data.values import as_labels
from ..data.windows import Grid
from ..designs.base import Assignment, Balance
from ..errors import Refused, show
from ..terms.columns import Product
from ..terms.controls import MOST_LINKED
from ..terms.model_data import Cells, Dropped, Sample
from ..terms.take import not_alone
from .coding import Covariate, Labels, Numbers, lags_by_ztilde


def treated_rows(flips: Iterable[Assignment]) -> BoolArray | None:
    """Return the rows in which no treatment is missing; None if that is all of them."""
    return all_of([x.is_observed for x in flips])


def rows_with_lags(
    line: Timeline, products: Iterable[Product], present: BoolArray | None
) -> BoolArray:
    """Return the rows for which every ztilde is known at its lag."""
    reached = [
        line.reaches(sorted(wanted), all_of([ztilde.is_observed, present]))
        for ztilde, wanted in lags_by_ztilde(products).items()
    ]
    return functools.reduce(np.logical_and, reached)


def choose_rows(
    line: Timeline,
    table: Table,
    chosen: BoolArray | None,
    reasons: Mapping[Dropped, BoolArray | None],
) -> Sample:
    """Return the rows that pass every test, counting each other row under its first reason."""
    kept = line.present
    supplied, count = len(table), int(np.count_nonzero(kept))
    dropped = {Dropped.BLANK: supplied - count}
    if chosen is not None and count < supplied:
        unplaced = np.ones(supplied, dtype=bool)
        unplaced[line.order] = False
        dropped[Dropped.BLANK] = int(table.blank(unplaced).sum())
        count = supplied - dropped[Dropped.BLANK]  # The others fall outside the subset.
    for reason, passes in {Dropped.OUTSIDE_SUBSET: chosen, **reasons}.items():
        if passes is not None:
            kept &= passes
            dropped[reason], count = count - (left := int(np.count_nonzero(kept))), left
    dropped = {reason: n for reason, n in dropped.items() if n}
    if not count:
        washouts = " If the blank treatments are washouts, give them a p of 0, or pass window=."
        raise Refused(
            f"Too few rows: none of {supplied} can be fitted ({count_dropped(dropped)}). Use fewer "
            f"lags, or set freq= if a period is not {line.clock.span(1)}."
            + washouts
            * (Dropped.NO_TREATMENT in dropped and Dropped.NO_LAG in dropped)
        )
    reachable = reasons[Dropped.NO_LAG]
    assert reachable is not None
    return Sample(as_rows(kept.nonzero()[0]), supplied, dropped, reachable, chosen)


def count_dropped(dropped: Mapping[Dropped, int]) -> str:
    """Return the counts of dropped rows in words."""
    return ", ".join(f"{n:,} {reason.value[n != 1]}" for reason, n in dropped.items())


def refuse_infinite(values: Iterable[Covariate], grid: Grid, rows: Rows) -> None:
    """Refuse a value in the fitted rows that no sum can hold."""
    for value in values:
        if isinstance(value, Numbers):
            huge = np.abs(take(value.values, rows)) > 1e100
            if not huge.any():
                continue
            bad = np.zeros(len(grid), dtype=bool)
            bad[rows] = huge.any(axis=0)
            raise Refused(
                f"The term {show(value.name)} is infinite (or beyond 1e100) {grid.where(bad)}. "
                "Mend those values; for the logarithm of 0, add a constant first."
            )


def read_absorb(absorb: Any, grid: Grid) -> list[list[Labels]]:
    """Return for each absorbed factor the columns whose combinations are its cells."""
    if absorb is None:
        return []
    if isinstance(absorb, str):
        factors = [_split(factor, ":", grid.table) for factor in _split(absorb, "+", grid.table)]
    elif is_vector(absorb) and len(absorb) == len(grid.table):
        factors = [[absorb]]
    else:
        raise Refused(
            "absorb must be a column, or several joined by ':' and '+' as in 'city:hour + time'; "
            f"got {show(absorb)}."
        )

    def read(name: Any) -> Labels:
        values, what = grid.table.read(name, "absorb")
        label = name if isinstance(name, str) else "the given cells"
        return Labels(label, *as_labels(grid.sort(values), what))

    return [[read(name) for name in names] for names in factors]


def _split(text: str, sign: str, table: Table) -> list[str]:
    return [text] if text in table else list(dict.fromkeys(x.strip() for x in text.split(sign)))


def cross(columns: list[Labels], rows: Rows) -> IntArray:
    """Number the combinations of labels that occur in these rows."""
    codes, size = columns[0].codes[rows], len(columns[0].levels)
    for column in columns[1:]:
        if size * len(column.levels) > 4 * len(codes):
            codes = pair_codes(codes, column.codes[rows])
            size = len(codes)
        else:
            codes, size = codes * len(column.levels) + column.codes[rows], size * len(column.levels)
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def drop_singletons(sample: Sample, found: tuple[Cells, ...]) -> tuple[Sample, tuple[Cells, ...]]:
    """Return the sample without the rows that are alone in a cell, and each factor's cells."""
    if min(np.bincount(x.codes).min() for x in found) > 1:
        return sample, found
    rows = as_positions(sample.rows)
    keep = not_alone(found, len(rows))
    left = int(np.count_nonzero(keep))
    if not left:  # If all are alone, the fit says that rows are too few.
        return sample, found
    dropped = {**sample.dropped, Dropped.ALONE: len(rows) - left}
    emptied = (np.flatnonzero(np.bincount(x.codes, keep) == 0) for x in found)
    return replace(sample, rows=as_rows(rows[keep]), dropped=dropped), tuple(
        replace(x.take(keep), unfitted=tuple(x.labels[i] for i in gone))
        for x, gone in zip(found, emptied, strict=True)
    )


def balanced_cells(
    balance: Balance, grid: Grid, rows: Rows, given: Iterable[Cells], own: Mapping[str, Any]
) -> Cells | None:
    """Return the cells that a design balances, unless the `given` ones already split them.

    They bear the names of their columns, if the table has any. `own` gives the unit's and time's.
    """
    levels = list(range(balance.codes.max() + 1))
    cells = make_cells([Labels(balance.name, balance.codes, levels)], rows)
    for other in given:
        if is_nested(other.codes, cells.codes) or min(len(other.labels), len(levels)) > MOST_LINKED:
            return None
    names = [x if x in grid.table else own.get(x) for x in balance.columns]
    if names and all(isinstance(x, str) and x in grid.table and not {*x} & {*"+:"} for x in names):
        named = make_cells(read_absorb(":".join(map(str, names)), grid)[0], rows)
        if is_nested(named.codes, cells.codes) and is_nested(cells.codes, named.codes):
            cells = named
    return replace(cells, by_design=True)


def is_nested(inner: IntArray, outer: IntArray) -> bool:
    """Return whether the rows that share an inner code always share an outer one."""
    return bool(pair_codes(inner, outer).max() + 1 == count_codes(inner))


def make_cells(columns: list[Labels], rows: Rows) -> Cells:
    """Return the absorbed cells of the fitted rows."""
    codes = cross(columns, rows)
    first = first_rows(codes)
    at = as_positions(rows)[first]
    labels = ([x.levels[i] for i in x.codes[at].tolist()] for x in columns)
    return Cells(":".join(x.name for x in columns), codes, list(zip(*labels, strict=True)))
