"""Controls and moderators as they stood at each lag's own flip, for ``wcls`` and ``emee``.

Those fit each lag alone. So whatever was known before that lag's flip is safe, the last outcome
included, while the values of the outcome's own period may have been moved by it.
"""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, FloatArray, IntArray, Rows, take
from ..records import cached_property, record
from .coding import ColumnSpec
from .evaluate import Evaluated
from .parse import Formula
from .right_side import RightSide


@record
class AtFlips:
    """How far before a fitted row each covariate is read."""

    terms: RightSide
    lags: list[int]
    back: dict[tuple[str | None, str, int], int]  # by effect factor or None, covariate and lag

    @classmethod
    def of(cls, formula: Formula, left: Evaluated, terms: RightSide) -> AtFlips:
        """Return the distances, given the two sides of the formula.

        In ``lags(A, [1]):lag(x, 1)`` the formula has gone back to the flip already.
        """
        own = [left, *(terms.evaluated[code] for code in terms.products)]
        moved = {name for x in own for name, _ in x.reads}  # by a period's own flip
        used = {code: {x[0][1] for x in listed} for code, listed in terms.products.items()}
        lags, back = sorted(set().union(*used.values())), {}
        for term in formula.terms:
            effect = next((code for code in term if code in used), None)
            mine = lags if effect is None else used[effect]
            for code in (code for code in term if code not in used):
                ages = [lag - (name in moved) for name, lag in terms.evaluated[code].reads]
                gone = 0 if effect is None else min(*mine, min(ages, default=0))
                back.update({(effect, code, k): k - gone for k in mine})
        return cls(terms, lags, back)

    @cached_property
    def _effect_names(self) -> set[str]:
        products = itertools.chain(*self.terms.products.values())
        return {ztilde.name(lag) for product in products for ztilde, lag in product}

    def missing(self) -> list[BoolArray]:
        """Return masks of the rows that lack a value for a flip that was randomized."""
        line, flips = self.terms.grid.line, next(iter(self.terms.flips.values()))
        return [
            self.terms.covariates[code].missing[line.back(distance)]
            & ~take(flips.is_certain, line.back(lag))
            for (_, code, lag), distance in self.back.items()
        ]

    def rows_read(self, rows: Rows) -> IntArray:
        """Return the rows whose values these fitted rows use."""
        line = self.terms.grid.line
        return np.unique([line.back(k)[rows] for k in {0, *self.back.values()}])

    def column(self, spec: ColumnSpec) -> ColumnSpec:
        """Return a column with its covariates read at the flip."""
        if not spec.ztildes:
            # The control lag(A, 1) is not the effect A.L1, and needs another name.
            return replace(spec, name=spec.term) if spec.name in self._effect_names else spec
        code, i = spec.ztildes[0]
        lag = self.terms.products[code][i][0][1]
        factors = (replace(x, lag=self.back[code, x.code, lag]) for x in spec.factors)
        return replace(spec, factors=tuple(factors))

    def controls(self, specs: list[ColumnSpec], rows: Rows) -> dict[int, FloatArray]:
        """Return the controls at each lag's flip; 0 for a blank where nothing was randomized."""
        terms, line = self.terms, self.terms.grid.line
        return {k: np.nan_to_num(terms.controls(specs, line.back(k)[rows])) for k in self.lags}
