"""The right side of a formula on its timeline, to which ``gaps="off"`` adds the absent periods."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import BoolArray, IntArray, Rows, first_rows, pair_codes, take
from ..data.windows import Grid
from ..designs import Design
from ..designs.base import Assignment
from ..errors import Refused, show
from ..terms.columns import LagProduct, Product
from .coding import ColumnSpec, Covariate, Labels, fill
from .evaluate import Evaluated, Evaluator
from .parse import Formula
from .sample import rows_with_lags, treated_rows
from .treatments import EffectTerm, Normalizer, bind_observed, without_redraws


@dataclass(frozen=True, eq=False)
class RightSide:
    """The right side of a formula, evaluated on a timeline."""

    evaluated: dict[str, Evaluated]
    flips: dict[str, Assignment]
    products: dict[str, list[Product]]
    covariates: dict[str, Covariate]
    grid: Grid  # with its windows aligned, and any absent periods that count as off
    design: Design | None  # with its groups aligned
    source: IntArray | None  # if periods were added: each row's place on the timeline without them

    def on_grid(self, value: Any) -> Any:
        """Return a variable, evaluated without the absent periods, on the rows of `grid`."""
        absent = self.grid.line.absent
        if self.source is None or absent is None:
            return value
        return _blank_out(value, self.source, absent)

    def reachable(self) -> BoolArray:
        """Return the rows that have every lag that the effects and the controls need."""
        line = self.grid.line
        present = treated_rows(self.flips.values())
        reached = rows_with_lags(line, itertools.chain(*self.products.values()), present)
        for code, value in self.covariates.items():
            lags = sorted({lag for _, lag in self.evaluated[code].reads if lag})
            if lags:
                there = line.reaches(lags, None)
                reached &= np.where(there, line.reaches(lags, present), ~value.missing)
        return reached if line.absent is None else reached & ~line.absent

    def parts(self, column_specs: list[ColumnSpec], rows: Rows) -> list[LagProduct]:
        """Return the effect columns, gathered by their product of ztildes."""
        columns: dict[Product, list[int]] = {}
        for column, spec in enumerate(column_specs):
            atoms = [atom for code, i in spec.ztildes for atom in self.products[code][i]]
            atoms.sort(key=lambda atom: (atom[1], atom[0].one_flip, atom[0].flips.name))
            columns.setdefault(tuple(atoms), []).append(column)
        parts, filled = [], {}  # The lags of a term share one array of moderators.
        for product, mine in columns.items():
            mixes = tuple([column_specs[i].factors for i in mine])
            if mixes not in filled:
                values = [fill(mix, self.covariates, rows) for mix in mixes]
                filled[mixes] = np.array(np.broadcast_arrays(*values) if len(mine) > 1 else values)
            parts.append(LagProduct(product, filled[mixes], tuple(mine)))
        return parts


def evaluate_terms(
    formula: Formula,
    evaluator: Evaluator,
    grid: Grid,
    design: Design | None,
    window_length: int | None = None,
    chosen: BoolArray | None = None,
    off_before: int | None = None,
) -> RightSide:
    """Evaluate the right side, and bind each treatment to its design.

    `chosen` is the subset, by the caller's rows. With `off_before`, absent periods count as off,
    as far back as the oldest lag and that many periods more.
    """
    codes = dict.fromkeys(itertools.chain(*formula.terms))
    evaluated = {code: evaluator.evaluate(formula.factors[code]) for code in codes}
    effects = {k: x.value for k, x in evaluated.items() if isinstance(x.value, EffectTerm)}
    if not effects:
        raise Refused(
            "The formula has no effect term. Put the treatment in lags(), as in 'Y ~ lags(Z, 4)', "
            "or lags(Z, 0) for the same period alone."
        )
    grid, design, flips = bind_observed(
        [x.request for x in effects.values()], grid, design, window_length, chosen
    )
    covariates = {k: x.value for k, x in evaluated.items() if not isinstance(x.value, EffectTerm)}
    lagged = {name for code in covariates for name, lag in evaluated[code].reads if lag}
    reused = {
        x.request.treatment for k, x in effects.items() if lagged & dict(evaluated[k].reads).keys()
    }
    flips.update({name: without_redraws(flips[name]) for name in reused})
    source = None
    if off_before is not None:
        oldest = max(max(map(max, x.products)) + x.request.width - 1 for x in effects.values())
        line, source = grid.line.fill_gaps(oldest + off_before)
        grid = replace(grid, line=line, window=None if grid.window is None else grid.window[source])
        if (absent := line.absent) is not None:
            flips = {k: _switch_off(x, source, absent) for k, x in flips.items()}
            covariates = {k: _blank_out(x, source, absent) for k, x in covariates.items()}
    normalizer, products = Normalizer(grid, flips), {}
    for code, term in effects.items():
        try:
            products[code] = normalizer.expand(term)
        except Refused as error:
            raise Refused(f"The term {show(code)} is refused. {error}") from error.__cause__
    return RightSide(evaluated, flips, products, covariates, grid, design, source)


def _set_apart(codes: IntArray, absent: BoolArray) -> IntArray:
    """Return the codes renumbered so that each absent row has one of its own."""
    return pair_codes(codes, np.where(absent, np.arange(len(codes)), len(codes)))


def windows_of(grid: Grid) -> IntArray | None:
    """Return each row's window. An absent period holds no flip, so it shares no window."""
    if grid.window_id is None or grid.line.absent is None:
        return grid.window_id
    return _set_apart(grid.window_id, grid.line.absent)


def _blank_out(value: Covariate, source: IntArray, absent: BoolArray) -> Covariate:
    """Return a variable on the filled timeline, missing in the absent periods."""
    if isinstance(value, Labels):
        return replace(value, codes=np.where(absent, -1, value.codes[source]))
    return replace(value, values=np.where(absent, np.nan, value.values[:, source]))


def _switch_off(flips: Assignment, source: IntArray, absent: BoolArray) -> Assignment:
    """Return a treatment on the filled timeline, in its control arm in the absent periods."""
    if not flips.arms:
        raise Refused(
            f"gaps='off' needs arms, but {show(flips.name)} is a dose, which has no 'off'. Leave "
            "gaps= out."
        )
    control = np.eye(len(flips.arms))[:, :1]
    flip_id = None if flips.flip_id is None else _set_apart(flips.flip_id[source], absent)
    first = slice(None) if flip_id is None else first_rows(flip_id)
    old, off = flips.flips_at(source[first]), absent[first]
    sampler = flips.sampler and flips.sampler.switched_off(old, off)
    if flips.sampler and not sampler:
        raise Refused(f"gaps='off' does not work with this design ({flips.description}).")
    return replace(
        flips,
        observed=flips.observed[source] * ~absent,
        is_observed=None if flips.is_observed is None else flips.is_observed[source] | absent,
        moments=np.where(absent, control, take(flips.moments, source)),
        flip_id=flip_id,
        sampler=sampler,
        description=f"{flips.description}; off in absent periods",
    )
