"""The right side of a formula, evaluated and bound to its designs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import BoolArray, Rows
from ..data.grid import Grid
from ..data.timeline import Timeline
from ..designs import Design
from ..designs.assignment import Assignment
from ..effects.columns import LagProduct, Product
from ..errors import show
from .coding import ColumnSpec, expand, fill
from .covariates import Covariate
from .evaluate import Evaluated, Evaluator
from .parse import Formula
from .sample import (
    rows_with_lags,
    treated_rows,
)
from .terms import EffectTerm
from .treatments import Normalizer, bind_treatments


@dataclass(frozen=True, eq=False)
class RightSide:
    """The right side of a formula, evaluated on a timeline."""

    evaluated: dict[str, Evaluated]
    flips: dict[str, Assignment]
    products: dict[str, list[Product]]
    covariates: dict[str, Covariate]

    def reachable(self, line: Timeline) -> BoolArray:
        """Return the rows that have every lag that the effects and the controls need."""
        present = treated_rows(self.flips.values())
        reached = rows_with_lags(line, itertools.chain(*self.products.values()), present)
        for code, value in self.covariates.items():
            lags = sorted({lag for _, lag in self.evaluated[code].reads if lag})
            if lags:
                there = line.reaches(lags, None)
                reached &= np.where(there, line.reaches(lags, present), ~value.missing)
        return reached

    def parts(self, column_specs: list[ColumnSpec], rows: Rows) -> list[LagProduct]:
        """Return the effect columns, gathered by their product of ztildes."""
        columns: dict[Product, list[int]] = {}
        for column, column_spec in enumerate(column_specs):
            atoms = [atom for code, i in column_spec.ztildes for atom in self.products[code][i]]
            atoms.sort(key=lambda atom: (atom[1], atom[0].one_flip, atom[0].flips.name))
            columns.setdefault(tuple(atoms), []).append(column)
        parts, filled = [], {}
        for product, mine in columns.items():
            mixes = [column_specs[i].factors for i in mine]
            key = tuple(tuple((x.code, x.column, str(x.by_level)) for x in mix) for mix in mixes)
            if key not in filled:
                values = [fill(mix, self.covariates, rows) for mix in mixes]
                filled[key] = np.array(np.broadcast_arrays(*values))
            parts.append(LagProduct(product, filled[key], tuple(mine)))
        return parts


def evaluate_terms(
    formula: Formula,
    evaluator: Evaluator,
    grid: Grid,
    design: Design | None,
) -> RightSide:
    """Evaluate the right side, and bind each treatment to its design."""
    codes = dict.fromkeys(itertools.chain(*formula.terms))
    evaluated = {code: evaluator.evaluate(formula.factors[code]) for code in codes}
    effects = {k: x.value for k, x in evaluated.items() if isinstance(x.value, EffectTerm)}
    if not effects:
        raise ValueError(
            "The formula has no effect term. Put the treatment in lags(), as in 'Y ~ lags(Z, 4)', "
            "or lags(Z, 0) for the same period alone."
        )
    flips = bind_treatments([x.request for x in effects.values()], grid, design)
    ztildes, products = Normalizer(grid, evaluator.timeline, flips), {}
    for code, term in effects.items():
        try:
            products[code] = expand(term, ztildes.of(term.request))
        except ValueError as error:
            raise ValueError(f"The term {show(code)} is refused. {error}") from error.__cause__
    covariates = {k: x.value for k, x in evaluated.items() if not isinstance(x.value, EffectTerm)}
    return RightSide(evaluated, flips, products, covariates)
