"""The columns of a fitted formula on new rows, for ``predict``."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import (
    Array,
    BoolArray,
    FloatArray,
    IntArray,
    as_positions,
    collapse,
    pair_codes,
    take,
)
from ..data.table import Table
from ..data.timeline import Timeline, build_timeline
from ..data.windows import Grid
from ..designs import Bernoulli, Design
from ..designs.base import Assignment
from ..designs.bernoulli import KnownMoments
from ..errors import Refused, show
from ..records import record
from ..terms.columns import centred_columns, write_columns
from ..terms.model_data import Cells, lag_rows
from .coding import ColumnSpec, Covariate, Labels, fill
from .evaluate import Evaluator
from .parse import parse
from .problem import Problem
from .right_side import evaluate_terms
from .sample import read_absorb, treated_rows
from .untreated import Untreated


@record
class NewRows:
    """The design matrix in the caller's order, with NaN in the rows that lack something."""

    exog: FloatArray
    index: pd.Index
    cells: IntArray | None  # a fitted row that lies in the same absorbed cells; -1 if none does


class _Unrecorded(Design):
    """Stands for probabilities that were an array, and so belong to the fitted data alone."""

    def _read(self, values: Any, name: str) -> NoReturn:
        raise Refused(
            f"The probabilities of {show(name)} were given as an array or vary along a sequence, "
            "so they are unknown for new rows. Fit with p= the name of a column, and give the new "
            "data that column."
        )


class _Itself(Bernoulli):
    """Stands for a design under which the regressor is the treatment itself, less a constant."""

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        flips = super()._assign(grid, name, observed, known)
        return replace(flips, centre=flips.moments[:, 0])


def _supplied_moments(flips: Assignment, line: Timeline) -> FloatArray:
    """Return the moments of the rows that were supplied with a treatment."""
    rows = line.present if flips.is_observed is None else line.present & flips.is_observed
    return collapse(take(flips.moments, np.flatnonzero(rows)))


def _law(flips: Assignment, moments: FloatArray, p: Any) -> Design:
    if p is not None:
        return Bernoulli(p)
    if moments.shape[1] > 1 and flips.centre is None:
        return _Unrecorded()
    if not flips.arms:
        return KnownMoments(*moments[:, 0])
    law, chance = (Bernoulli, moments[:, 0]) if flips.centre is None else (_Itself, flips.centre)
    return law(chance[1] if flips.arms == (0, 1) else dict(zip(flips.arms, chance, strict=True)))


def build_new_rows(problem: Problem, data: Any, rescaling: FloatArray) -> NewRows:
    """Return the fitted formula's columns on a new schedule, which must bring its own lags.

    `rescaling` is that of the results. It differs from the problem's only in a format-1 file of a
    fit with windows and varying p, whose columns mixed the lags that shared a flip.
    """
    spec, fitted, formula = problem.spec, problem.data, parse(problem.spec.formula)
    if spec.unportable == ("absorb",) and fitted.absorbed[-1].by_design:
        raise Refused(
            f"The fit absorbs {fitted.absorbed[-1].name}, which new rows can show only in a "
            "column. Fit with absorb= the name of that column, and give the new data that column."
        )
    if spec.unportable:
        raise Refused(
            f"{spec.unportable[0]}= was given as an array, so it is unknown for new rows. Fit with "
            "the name of a column, and give the new data that column."
        )
    table = Table(data, {}, formula.variables)
    for name, zone in spec.arguments["zones"].items():
        if name in table.frame and isinstance(table.frame[name].dtype, pd.DatetimeTZDtype):
            table.frame[name] = table.frame[name].dt.tz_convert(zone)
    clock, time = fitted.timeline.clock, spec.arguments["time"]
    freq = "rows" if clock.calendar == "rows" else clock
    line = build_timeline(table, time, spec.arguments["unit"], freq)
    grid = Grid(table, line)
    evaluator = Evaluator(table, line, spec.borrowed, spec.states)
    served = spec.arguments.get("served")
    moments = {name: _supplied_moments(x, fitted.timeline) for name, x in fitted.flips.items()}
    design = None
    if served is not None:
        design = _law(fitted.flips[served], moments[served], spec.arguments["p"])
    untreated = Untreated(*(spec.arguments.get(x) == "off" for x in ("gaps", "before", "blanks")))
    terms = evaluate_terms(formula, evaluator, grid, design, untreated)
    grid, line = terms.grid, terms.grid.line
    _refuse_new_levels(spec.columns, terms.covariates)
    for name, flips in terms.flips.items():
        _refuse_certain(flips, line, always_random=moments[name].max() < 1)

    present = treated_rows(terms.flips.values())
    rows = np.flatnonzero(terms.reachable() & (True if present is None else present))
    exog = np.full((len(table), len(spec.columns)), np.nan)
    if len(rows):
        parts = terms.parts([x for x in spec.columns if x.ztildes], rows)
        new = {part.columns: part for part in parts}
        effects = tuple(
            replace(effect, parts=tuple(new[part.columns] for part in effect.parts))
            for effect in fitted.blocks
        )
        paths = {name: flips.observed[None] for name, flips in terms.flips.items()}
        lagged, current = lag_rows(line, rows, parts, None), fitted.parameters.rescaling
        mixed = not np.allclose(rescaling, current, rtol=1e-9, atol=1e-12)
        write = centred_columns if fitted.instrumented and not mixed else write_columns
        out = write(effects, lagged, paths)
        out = np.linalg.solve(current, rescaling).T @ out if mixed else out
        at = as_positions(line.order)[rows]
        exog[at[:, None], fitted.parameters.effects] = out[0].T
        for place in fitted.parameters.controls:
            exog[at, place] = fill(spec.columns[place].factors, terms.covariates, rows)
    if not fitted.absorbed:
        return NewRows(exog, table.index, None)
    factors = read_absorb(spec.arguments["absorb"], grid)
    joint = np.zeros(fitted.n + len(rows), dtype=np.intp)
    for cells, columns in zip(fitted.absorbed, factors, strict=True):
        codes = np.concatenate([cells.codes[fitted.shuffle], _find_cells(cells, columns, rows)])
        joint = pair_codes(joint, codes)
    example, found = np.full(len(joint), -1), np.full(len(table), -1)
    example[joint[: fitted.n]] = np.arange(fitted.n)
    found[as_positions(line.order)[rows]] = example[joint[fitted.n :]]
    return NewRows(exog, table.index, found)


def _refuse_certain(flips: Assignment, line: Timeline, always_random: bool) -> None:
    certain = flips.arms and _supplied_moments(flips, line).max() == 1
    if certain and (always_random or not len(flips.randomized_rows)):
        raise Refused(
            f"The new rows give {show(flips.name)} a probability of 0 or 1, where its effects do "
            "not enter. To predict a fixed schedule, set the treatment and keep the fit's p."
        )


def _refuse_new_levels(column_specs: tuple[ColumnSpec, ...], values: dict[str, Covariate]) -> None:
    coded = {x.code: x.by_level for spec in column_specs for x in spec.factors if x.by_level}
    for code, by_level in coded.items():
        value = values[code]
        if isinstance(value, Labels):
            for i in np.unique(value.codes[~value.missing]):
                if value.levels[i] not in by_level:
                    raise Refused(
                        f"The term {show(code)} holds {show(value.levels[i])}, which no fitted row "
                        "had, so nothing can be predicted for it. Remove those rows."
                    )


def _find_cells(cells: Cells, columns: list[Labels], rows: IntArray) -> IntArray:
    known = {label: i for i, label in enumerate(cells.labels)} | dict.fromkeys(cells.unfitted, -1)

    def find(codes: tuple[int, ...]) -> int:
        if min(codes) < 0:
            return -1
        label = tuple(x.levels[i] for x, i in zip(columns, codes, strict=True))
        for depth in range(len(label), -1, -1):  # its own cell, or else a pool of small ones
            if label[:depth] in known:
                return known[label[:depth]]
        raise Refused(
            f"No fitted row had the cell {show(label)} of {cells.name}, so nothing can be "
            "predicted for it. Remove those rows."
        )

    return np.array([find(x) for x in zip(*(x.codes[rows] for x in columns), strict=True)], np.intp)
