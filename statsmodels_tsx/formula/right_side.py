"""The right side of a formula on its timeline."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, FloatArray, Rows, count_rows
from ..data.windows import Grid
from ..designs import Design
from ..designs.base import Assignment, Balance
from ..errors import Refused, show
from ..records import cached_property, record
from ..terms.columns import LagProduct, Product
from .coding import ColumnSpec, Covariate, fill
from .evaluate import Evaluated, Evaluator
from .parse import Formula
from .sample import rows_with_lags, treated_rows
from .treatments import EffectTerm, Normalizer, bind_observed, without_redraws
from .untreated import Filled, Untreated


@record
class RightSide:
    """The right side of a formula, evaluated on a timeline."""

    evaluated: dict[str, Evaluated]
    flips: dict[str, Assignment]
    products: dict[str, list[Product]]
    covariates: dict[str, Covariate]
    filled: Filled
    balance: Balance | None
    last_lag: int

    @property
    def grid(self) -> Grid:
        """The rows, with their windows aligned, and any absent periods that count as off."""
        return self.filled.grid

    @cached_property
    def reads(self) -> tuple[tuple[str, int], ...]:
        """The variables in the controls and moderators, with their lags."""
        return tuple(sorted({x for code in self.covariates for x in self.evaluated[code].reads}))

    def reachable(self) -> BoolArray:
        """Return the rows that have every lag that the effects and the controls need."""
        line = self.grid.line
        present = self.filled.known(treated_rows(self.flips.values()))
        reached = rows_with_lags(line, itertools.chain(*self.products.values()), present)
        for code, value in self.covariates.items():
            lags = sorted({lag for _, lag in self.evaluated[code].reads if lag})
            if lags:
                there = line.reaches(lags, None)
                reached &= np.where(there, line.reaches(lags, present), ~value.missing)
        return reached if line.absent is None else reached & ~line.absent

    def controls(self, column_specs: list[ColumnSpec], rows: Rows) -> FloatArray:
        """Return the columns that are no effects."""
        mine = [spec for spec in column_specs if not spec.ztildes]
        n = count_rows(rows)
        controls = np.empty((len(mine), n))
        for column, spec in zip(controls, mine, strict=True):
            column[:] = fill(spec.factors, self.covariates, rows)
        return controls

    def parts(self, column_specs: list[ColumnSpec], rows: Rows) -> list[LagProduct]:
        """Return the effect columns, gathered by their product of ztildes."""
        columns: dict[Product, list[int]] = {}
        for column, spec in enumerate(column_specs):
            atoms = [atom for code, i in spec.ztildes for atom in self.products[code][i]]
            if len(atoms) > 1:
                atoms.sort(key=lambda atom: (atom[1], atom[0].one_flip, atom[0].flips.name))
            columns.setdefault(tuple(atoms), []).append(column)
        parts, filled = [], {}  # The lags of a term share one array of moderators.
        for product, mine in columns.items():
            mixes = tuple([column_specs[i].factors for i in mine])
            if mixes not in filled:
                values = [fill(mix, self.covariates, rows, self.grid.line) for mix in mixes]
                filled[mixes] = np.array(np.broadcast_arrays(*values) if len(mine) > 1 else values)
            parts.append(LagProduct(product, filled[mixes], tuple(mine)))
        return parts


def evaluate_terms(
    formula: Formula,
    evaluator: Evaluator,
    grid: Grid,
    design: Design | None,
    untreated: Untreated,
    window_length: int | None = None,
    chosen: BoolArray | None = None,
    main: bool = True,
) -> RightSide:
    """Evaluate the right side, and bind each treatment to its design.

    `chosen` is the subset, by the caller's rows. Only the `main` fit takes a design's advice on
    its regressors and cells: the other estimators stay as they were published.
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
    balance = None
    if not main:
        flips = {k: replace(x, centre=None) for k, x in flips.items()}
    elif design and (served := [x.request for x in effects.values() if not x.request.own_design]):
        balance = design._balance(grid, flips[served[0].treatment])
    covariates = {k: x.value for k, x in evaluated.items() if not isinstance(x.value, EffectTerm)}
    lagged = {name for code in covariates for name, lag in evaluated[code].reads if lag}
    reused = {
        x.request.treatment for k, x in effects.items() if lagged & dict(evaluated[k].reads).keys()
    }
    flips.update({name: without_redraws(flips[name]) for name in reused})
    oldest = max(max(map(max, x.products)) + x.request.width - 1 for x in effects.values())
    filled = Filled.of(grid, design or Design(), flips.values(), untreated, oldest)
    flips = {k: filled.treatment(x) for k, x in flips.items()}
    covariates = {k: filled.variable(x) for k, x in covariates.items()}
    if balance and filled.source is not None:
        balance = replace(balance, codes=balance.codes[filled.source])
    known = {k: filled.known(x.is_observed) for k, x in flips.items()}
    normalizer, products = Normalizer(filled.grid, flips, known), {}
    for code, term in effects.items():
        try:
            products[code] = normalizer.expand(term)
        except Refused as error:
            raise Refused(f"The term {show(code)} is refused. {error}") from error.__cause__
    return RightSide(evaluated, flips, products, covariates, filled, balance, oldest)
