"""Which columns the terms make. patsy chooses how labels are coded; the filling is ours."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import EvalEnvironment, PatsyError, Term, design_matrix_builders
from patsy.builtins import C

from ..arrays import FloatArray, Rows
from ..effects.columns import Product
from ..effects.normalized import NormalizedTreatment
from ..errors import Refused, show
from .covariates import Covariate, Labels, Numbers
from .terms import EffectTerm, refuse_many_columns

MOST_LEVELS = 5000


@dataclass(frozen=True, eq=False)
class FactorColumn:
    """One column of a numeric factor, or one coding of a factor's levels."""

    code: str
    column: int
    by_level: dict[Any, float] | None = None


@dataclass(frozen=True, eq=False)
class ColumnSpec:
    """One column of the regression: a product of ztildes (none for a control) and covariates."""

    name: str
    term: str
    ztildes: tuple[tuple[str, int], ...]  # an effect factor's code, and which of its products
    factors: tuple[FactorColumn, ...]


def expand(term: EffectTerm, ztildes: list[NormalizedTreatment]) -> list[Product]:
    """Return the term's products, once for every choice of arms."""
    refuse_many_columns(sum(len(ztildes) ** len(lags) for lags in term.products))
    by_size = itertools.groupby(term.products, key=len)
    return [
        tuple(zip(arms, lags, strict=True))
        for size, group in ((size, list(group)) for size, group in by_size)
        for arms in itertools.product(ztildes, repeat=size)
        for lags in group
    ]


def lags_by_ztilde(products: Iterable[Product]) -> dict[NormalizedTreatment, set[int]]:
    """Return the lags at which these products use each ztilde."""
    lags: dict[NormalizedTreatment, set[int]] = {}
    for product in products:
        for ztilde, lag in product:
            lags.setdefault(ztilde, set()).add(lag)
    return lags


def product_name(product: Product) -> str:
    """Return the name of a product of ztildes."""
    return ":".join(ztilde.name(lag) for ztilde, lag in product)


def fill(
    factors: tuple[FactorColumn, ...], values: Mapping[str, Covariate], rows: Rows
) -> FloatArray:
    """Return the product of the covariates in these rows; NaN for a level that is not coded."""
    column = np.ones(1)
    for part in factors:
        value = values[part.code]
        if isinstance(value, Labels) and part.by_level is not None:
            coded = [part.by_level.get(level, np.nan) for level in value.levels]
            column = column * np.array([*coded, np.nan])[value.codes[rows]]
        elif isinstance(value, Numbers) and part.by_level is None:
            column = column * value.values[part.column, rows]
        else:
            raise Refused(
                f"The term {show(value.name)} holds numbers in one data set and labels in the "
                "other. Give it the same type in both."
            )
    return column


class _StandIn:
    """A factor with no rows, from which patsy learns only its type and levels."""

    origin = None

    def __init__(self, name: str, value: Any) -> None:
        self._name, self._value = name, value

    def name(self) -> str:
        return self._name

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self._value


def _seen_levels(value: Labels, rows: Rows) -> list[Any]:
    seen = np.flatnonzero(np.bincount(value.codes[rows]))
    if len(seen) > MOST_LEVELS:
        raise Refused(
            f"The term {show(value.name)} has {len(seen):,} levels, such as "
            f"{show(value.levels[seen[0]])}. Use absorb= for so many, or convert it to numbers."
        )
    return [value.levels[i] for i in seen]


def _ask_patsy(
    keys: list[frozenset[Any]], terms: list[list[Any]], values: Mapping[str, Covariate], rows: Rows
) -> dict[frozenset[Any], list[dict[str, Any]]]:
    """Return for each term its subterms: each labelled factor's levels and contrast matrix."""
    labelled = {x: v for term in terms for x in term if isinstance(v := values.get(x), Labels)}
    if not labelled:
        return {key: [{}] for key in keys}
    levels = {code: _seen_levels(value, rows) for code, value in labelled.items()}
    stand_ins = {
        x: _StandIn(f"f{i}", C([], labelled[x].contrast, levels[x]) if x in levels else np.empty(0))
        for i, x in enumerate(dict.fromkeys(itertools.chain(*terms)))
    }
    asked = [Term([stand_ins[x] for x in term]) for term in terms]
    try:
        info = design_matrix_builders([asked], lambda: iter([{}]), EvalEnvironment([]))[0]
    except (PatsyError, ValueError, IndexError, AttributeError, TypeError) as error:
        names = ", ".join(value.name for value in labelled.values())
        raise Refused(
            f"The levels of {names} cannot be coded: {error}. Levels are those of the fitted rows; "
            f"write a reference as C(g, Treatment('b'))."
        ) from error
    return {
        key: [
            {
                x: (levels[x], subterm.contrast_matrices[stand_ins[x]])
                for x in term
                if stand_ins[x] in subterm.contrast_matrices
            }
            for subterm in info.term_codings[question]
        ]
        for key, term, question in zip(keys, terms, asked, strict=True)
    }


def _options(
    term: tuple[str, ...], subterm: dict[str, Any], values: Mapping[str, Covariate]
) -> list[list[tuple[str, FactorColumn]]]:
    """Return for each covariate of a subterm its named columns."""
    options = []
    for code in term:
        value = values.get(code)
        if isinstance(value, Numbers):
            width = len(value.values)
            names = [f"{value.name}[{i}]" if width > 1 else value.name for i in range(width)]
            options.append([(name, FactorColumn(code, i)) for i, name in enumerate(names)])
        elif value is not None and code in subterm:
            levels, coding = subterm[code]
            options.append(
                [
                    (
                        value.name + suffix,
                        FactorColumn(code, i, dict(zip(levels, column, strict=True))),
                    )
                    for i, (suffix, column) in enumerate(
                        zip(coding.column_suffixes, coding.matrix.T.tolist(), strict=True)
                    )
                ]
            )
    return options


def _in_patsy_order(
    terms: tuple[tuple[str, ...], ...], values: Mapping[str, Covariate]
) -> list[tuple[str, ...]]:
    numeric = {t: frozenset(x for x in t if not isinstance(values.get(x), Labels)) for t in terms}
    buckets = list(dict.fromkeys([frozenset(), *numeric.values()]))
    return sorted(terms, key=lambda term: (buckets.index(numeric[term]), len(term)))


def specify_columns(
    terms: tuple[tuple[str, ...], ...],
    products: Mapping[str, list[Product]],
    values: Mapping[str, Covariate],
    rows: Rows,
) -> list[ColumnSpec]:
    """Return the columns of the regression, in patsy's order.

    Each product of ztildes goes to patsy as a factor of its own, so that
    ``lags(Z, 2) + ztilde(Z):C(g)`` is coded knowing that Z.L0 is already there.
    """
    singles: dict[frozenset[Any], tuple[tuple[str, ...], dict[str, int], list[Any]]] = {}
    for term in _in_patsy_order(terms, values):
        effects = [code for code in term if code in products]
        refuse_many_columns(math.prod(len(products[code]) for code in effects))
        for picks in itertools.product(*(range(len(products[code])) for code in effects[::-1])):
            chosen = dict(zip(effects, picks[::-1], strict=True))
            factors: list[Any] = [x for code, i in chosen.items() for x in products[code][i]]
            factors += [code for code in term if code not in products]
            singles.setdefault(frozenset(factors), (term, chosen, factors))
    codings = _ask_patsy(list(singles), [x[2] for x in singles.values()], values, rows)

    column_specs, n_effects = [], 0
    for term, group in itertools.groupby(singles.items(), key=lambda item: item[1][0]):
        ranked = []
        for key, (_, chosen, _) in group:
            names = {code: product_name(products[code][i]) for code, i in chosen.items()}
            options = [_options(term, subterm, values) for subterm in codings[key]]
            count = sum(math.prod(map(len, option)) for option in options)
            n_effects += count if chosen else 0
            refuse_many_columns(n_effects)
            if count > MOST_LEVELS:
                raise Refused(f"The term {':'.join(term)} has {count:,} columns. Use absorb=.")
            mixes = (mix[::-1] for option in options for mix in itertools.product(*option[::-1]))
            for rank, mix in enumerate(mixes):
                parts = {**names, **{factor.code: name for name, factor in mix}}
                name = ":".join(parts[code] for code in term if code in parts) or "Intercept"
                made = (*chosen.items(),), tuple(factor for _, factor in mix)
                ranked.append((rank, ColumnSpec(name, ":".join(term) or "Intercept", *made)))
        column_specs += [column_spec for _, column_spec in sorted(ranked, key=lambda item: item[0])]
    return column_specs
