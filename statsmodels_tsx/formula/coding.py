"""Which columns the terms make. patsy chooses how labels are coded; the filling is ours."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from patsy import EvalEnvironment, PatsyError, Term, design_matrix_builders
from patsy.builtins import C

from .._compat import unbox
from ..arrays import BoolArray, FloatArray, IntArray, Rows
from ..data.table import Table
from ..data.values import (
    as_labels,
    as_numbers,
    is_boolean,
    is_categorical,
    is_text,
    keep_digits,
    looks_numeric,
)
from ..errors import Refused, show
from ..terms.columns import Product
from ..terms.normalized import NormalizedTreatment
from .treatments import EffectTerm, refuse_many_columns


@dataclass(frozen=True, eq=False)
class Numbers:
    """Numeric columns by the rows of the timeline."""

    name: str
    values: FloatArray

    @property
    def missing(self) -> BoolArray:
        """The rows that lack a value."""
        return np.asarray(np.isnan(self.values).any(axis=0))


@dataclass(frozen=True, eq=False)
class Labels:
    """A categorical variable by the rows of the timeline."""

    name: str
    codes: IntArray
    levels: list[Any]
    contrast: Any = None

    @property
    def missing(self) -> BoolArray:
        """The rows that lack a value."""
        return self.codes < 0


Covariate = Numbers | Labels
_WIDE = (np.dtype(np.float64), np.dtype(np.int64))


def tidy(values: pd.Series, what: str, hint: str = "") -> pd.Series:
    """Return numbers, and numeric text, in 64 bits, so that small integer types cannot overflow."""
    dtype = values.dtype
    if dtype in _WIDE or dtype.kind in "bmM" or is_categorical(values):
        return values
    if dtype.kind in "iu" and not values.hasnans and values.max() < 2**63:
        return values.astype(np.int64)
    textual = is_text(values) and not is_boolean(values) and looks_numeric(values, what)
    if dtype.kind in "iuf" or textual:
        numbers = pd.Series(as_numbers(values, what, hint), values.index, name=values.name)
        return keep_digits(numbers, values)
    return values


def _as_days(times: pd.Series, holds: str) -> pd.Series:
    """Return durations in days, and dates in days since 2000."""
    if not isinstance(times.dtype, (np.dtype, pd.DatetimeTZDtype)):
        times = times.astype(object)
    if holds.startswith("timedelta"):
        return pd.to_timedelta(times) / pd.Timedelta(days=1)
    since = pd.to_datetime(times, utc=True) - pd.Timestamp("2000-01-01", tz="UTC")
    return since / pd.Timedelta(days=1)


def as_covariate(value: Any, name: str, table: Table, order: Rows, numeric: bool) -> Covariate:
    """Return a factor's value in timeline order. With `numeric`, labels are refused."""
    what = f"The term {show(name)}"
    box = unbox(value)
    value, contrast, listed = box or (value, None, None)
    if box is None and not isinstance(value, pd.Series) and len(getattr(value, "shape", ())) == 2:
        frame = pd.DataFrame(value)
        indexed = isinstance(value, pd.DataFrame)
        parts = [table.align(x if indexed else x.to_numpy(), what) for _, x in frame.items()]
        return Numbers(name, np.array([as_numbers(part, what)[order] for part in parts]))
    series = table.align(value, what)
    if box is None and series.dtype.kind in "mMO" and not is_categorical(series):
        holds = {"m": "timedelta", "M": "date"}.get(series.dtype.kind) or infer_dtype(series)
        if not numeric and holds.startswith(("date", "timedelta")):
            series = _as_days(series, holds)  # a trend, where patsy would give a dummy to each
        elif holds != "string":  # Text that the formula made, as by x.astype(str), is labels.
            series = tidy(series, what)
    if numeric or (box is None and series.dtype.kind in "iufc" and not is_categorical(series)):
        return Numbers(name, as_numbers(series, what)[None, order])
    codes, levels = as_labels(series, what)
    if listed is not None:
        if not isinstance(listed, Iterable):
            raise Refused(f"{what} needs a list for levels=; got {show(listed)}.")
        listed = list(listed)
        for level in levels:
            if level not in listed:
                raise Refused(f"{what} holds {show(level)}, which its levels= lack. Add it.")
        codes, levels = np.array([*map(listed.index, levels), -1])[codes], listed
    return Labels(name, codes[order], levels, contrast)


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
