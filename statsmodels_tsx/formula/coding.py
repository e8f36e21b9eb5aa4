"""Which columns the terms make. patsy chooses how labels are coded; the filling is ours."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from patsy import EvalEnvironment, PatsyError, Term, design_matrix_builders
from patsy.builtins import C

from ..arrays import BoolArray, FloatArray, IntArray, Rows, count_rows
from ..data.timeline import Timeline
from ..errors import Refused, show
from ..records import record
from ..terms.columns import Product
from ..terms.normalized import NormalizedTreatment
from .treatments import refuse_many_effects

MOST_COLUMNS = 5000
MOST_WORK = 3e11  # rows times columns squared, which is what least squares costs


@record
class Numbers:
    """Numeric columns by the rows of the timeline."""

    name: str
    values: FloatArray

    @property
    def missing(self) -> BoolArray:
        """The rows that lack a value."""
        return functools.reduce(np.logical_or, map(np.isnan, self.values))


@record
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


@record
class FactorColumn:
    """One column of a numeric factor, or one coding of a factor's levels."""

    code: str
    column: int
    by_level: dict[Any, float] | None = None
    lag: int = 0  # how many periods before the fitted row it is read


@record
class ColumnSpec:
    """One column of the regression: a product of ztildes (none for a control) and covariates."""

    name: str
    term: str
    ztildes: tuple[tuple[str, int], ...]  # an effect factor's code, and which of its products
    factors: tuple[FactorColumn, ...]


def lags_by_ztilde(products: Iterable[Product]) -> dict[NormalizedTreatment, set[int]]:
    """Return the lags at which these products use each ztilde."""
    lags: dict[NormalizedTreatment, set[int]] = {}
    for product in products:
        for ztilde, lag in product:
            lags.setdefault(ztilde, set()).add(lag)
    return lags


def fill(
    factors: tuple[FactorColumn, ...],
    values: Mapping[str, Covariate],
    rows: Rows,
    line: Timeline | None = None,
) -> FloatArray:
    """Return the product of the covariates in these rows; NaN for a level that is not coded.

    A factor with a lag is read that far back on the `line`, if one is given.
    """
    column = np.array([1.0])
    for part in factors:
        value, at = values[part.code], line.back(part.lag)[rows] if line and part.lag else rows
        if isinstance(value, Labels) and part.by_level is not None:
            coded = [part.by_level.get(level, np.nan) for level in value.levels]
            column = column * np.array([*coded, np.nan])[value.codes[at]]
        elif isinstance(value, Numbers) and part.by_level is None:
            column = column * value.values[part.column, at]
        else:
            raise Refused(
                f"The term {show(value.name)} holds numbers in one data set and labels in the "
                "other. Give it the same type in both."
            )
    return column


_Term = tuple[str, ...]  # the codes of its factors
_Products = tuple[tuple[tuple[int, str], ...], ...]  # of atoms: which ztilde, and its name at a lag
_Coding = tuple[tuple[str, FactorColumn], ...]  # the named columns of one covariate
_Subterms = tuple[tuple[_Coding, ...], ...]  # each is the product of its covariates' columns


@dataclass(eq=False)
class _Single:
    """A term, with one product of ztildes picked from each of its effect factors."""

    picks: tuple[tuple[str, int], ...]
    factors: list[Any]  # its atoms, and the code of each covariate
    subterms: _Subterms


def specify_columns(
    terms: tuple[_Term, ...],
    products: Mapping[str, list[Product]],
    values: Mapping[str, Covariate],
    rows: Rows,
) -> list[ColumnSpec]:
    """Return the columns of the regression, in patsy's order."""
    ids: dict[NormalizedTreatment, int] = {}

    def named(product: Product) -> tuple[tuple[int, str], ...]:
        return tuple([(ids.setdefault(z, len(ids)), z.name(k)) for z, k in product])

    effects = tuple([(code, tuple(map(named, listed))) for code, listed in products.items()])
    widths = tuple((k, x.name, len(x.values)) for k, x in values.items() if isinstance(x, Numbers))
    labels = tuple((k, _seen(x, rows)) for k, x in values.items() if isinstance(x, Labels))
    n_rows = count_rows(rows)
    # Levels are the caller's data, which no cache may keep.
    return list((_specify if labels else _remembered)(terms, effects, widths, labels, n_rows))


def _specify(
    terms: tuple[_Term, ...],
    effects: tuple[tuple[str, _Products], ...],
    widths: tuple[tuple[str, str, int], ...],
    labelled: tuple[tuple[str, Labels], ...],
    n_rows: int,
) -> list[ColumnSpec]:
    """Return the columns, given each factor's code with its products, width or levels."""
    products, labels = dict(effects), dict(labelled)
    numbers = {code: _code_numbers(code, name, width) for code, name, width in widths}
    singles = _split_terms(_in_patsy_order(terms, labels), products, numbers)
    _refuse_size(singles, labels, n_rows, coded=False)
    if labels:
        _code_labels(list(itertools.chain(*singles.values())), labels, numbers)
        _refuse_size(singles, labels, n_rows, coded=True)
    specs = []
    for term, listed in singles.items():
        ranked, term_name = [], ":".join(term) or "Intercept"
        for single in listed:
            picked = {k: ":".join(name for _, name in products[k][i]) for k, i in single.picks}
            for rank, mix in enumerate(itertools.chain(*map(_combine, single.subterms))):
                names = picked | {x.code: name for name, x in mix}
                name = ":".join(names[code] for code in term if code in names) or "Intercept"
                factors = tuple(x for _, x in mix)
                ranked.append((rank, ColumnSpec(name, term_name, single.picks, factors)))
        specs += [spec for _, spec in sorted(ranked, key=lambda item: item[0])]
    return specs


_remembered = functools.lru_cache(maxsize=32)(_specify)


def _combine(choices: Sequence[Iterable[Any]]) -> list[tuple[Any, ...]]:
    """Return every way to take one of each. As in patsy, the first varies fastest."""
    return [picks[::-1] for picks in itertools.product(*choices[::-1])]


def _code_numbers(code: str, name: str, width: int) -> _Coding:
    return tuple((name + f"[{i}]" * (width > 1), FactorColumn(code, i)) for i in range(width))


def _seen(value: Labels, rows: Rows) -> Labels:
    """Return the variable with no rows, and with only the levels that these rows have."""
    seen = np.flatnonzero(np.bincount(value.codes[rows] + 1)[1:])
    return replace(value, codes=seen[:0], levels=[value.levels[i] for i in seen])


def _in_patsy_order(terms: tuple[_Term, ...], labelled: Collection[str]) -> list[_Term]:
    numeric = {term: frozenset(term).difference(labelled) for term in terms}
    buckets = [frozenset(), *numeric.values()]
    return sorted(terms, key=lambda term: (buckets.index(numeric[term]), len(term)))


def _split_terms(
    terms: list[_Term], products: Mapping[str, _Products], numbers: Mapping[str, _Coding]
) -> dict[_Term, list[_Single]]:
    """Return each term's singles, less those that an earlier term has. No label is coded yet."""
    singles: dict[_Term, list[_Single]] = {term: [] for term in terms}
    seen = set()
    for term in terms:
        effects = [[(x, i) for i in range(len(products[x]))] for x in term if x in products]
        refuse_many_effects(math.prod(map(len, effects)))
        covariates = [code for code in term if code not in products]
        subterms = (tuple(numbers[code] for code in term if code in numbers),)
        for picks in _combine(effects):
            factors = [*(x for code, i in picks for x in products[code][i]), *covariates]
            if (key := frozenset(factors)) not in seen:
                seen.add(key)
                singles[term].append(_Single(picks, factors, subterms))
    return singles


def _refuse_size(
    singles: Mapping[_Term, list[_Single]], labels: Mapping[str, Labels], n_rows: int, coded: bool
) -> None:
    """Refuse more columns than time and memory allow, before any is made.

    Until the labels are `coded`, which takes memory too, each counts as its levels less one.
    """
    counts, levels = {}, {code: x.levels for code, x in labels.items()}
    for term, listed in singles.items():
        count = sum(math.prod(map(len, codings)) for x in listed for codings in x.subterms)
        least = (max(len(levels[code]) - 1, 1) for code in term if code in levels)
        counts[term] = count if coded else count * math.prod(least)
    effects = [term for term, listed in singles.items() if listed and listed[0].picks]
    most = min(int(math.sqrt(MOST_WORK / n_rows)), MOST_COLUMNS)
    if sum(counts.values()) <= most:
        return refuse_many_effects(sum(counts[term] for term in effects))
    widest = max(counts, key=counts.__getitem__)
    remedy = "Use fewer lags or coarser periods." if widest in effects else "Use fewer controls."
    if labelled := [code for code in widest if code in levels]:
        code = max(labelled, key=lambda code: len(levels[code]))
        remedy = (
            f"{show(code)} has {len(levels[code]):,} levels, such as {show(levels[code][0])}. If "
            "they are numbers, convert them. Otherwise use "
            + ("fewer levels, or fewer lags." if widest in effects else "absorb= for them.")
        )
    raise Refused(
        f"The formula asks for {sum(counts.values()):,} columns or more, but {n_rows:,} rows allow "
        f"at most {most:,}. The widest term is {show(':'.join(widest))}. {remedy}"
    )


@record
class _StandIn:
    """A factor with no rows, from which patsy learns only its type and levels."""

    value: Any
    origin = None

    def name(self) -> str:
        return f"f{id(self)}"

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.value


def _code_labels(
    singles: list[_Single], labels: Mapping[str, Labels], numbers: Mapping[str, _Coding]
) -> None:
    """Give each single the subterms that patsy chooses.

    Each ztilde at each lag goes to patsy as a factor of its own, so that
    ``lags(Z, 2) + ztilde(Z):C(g)`` is coded knowing that Z.L0 is already there.
    """
    stand_ins = {
        x: _StandIn(C([], labels[x].contrast, labels[x].levels) if x in labels else np.empty(0))
        for x in dict.fromkeys(x for single in singles for x in single.factors)
    }
    asked = [Term([stand_ins[x] for x in single.factors]) for single in singles]
    try:
        info = design_matrix_builders([asked], lambda: iter([{}]), EvalEnvironment([]))[0]
    except (PatsyError, ValueError, IndexError, AttributeError, TypeError) as error:
        raise Refused(
            f"The levels of {', '.join(x.name for x in labels.values())} cannot be coded: {error}. "
            "Levels are those of the fitted rows; write a reference as C(g, Treatment('b'))."
        ) from error
    made: dict[Any, _Coding] = {}  # A moderator's columns are made once, for all lags.

    def coding(code: str, contrasts: Mapping[_StandIn, Any]) -> _Coding:
        if code in numbers:
            return numbers[code]
        value, contrast = labels[code], contrasts[stand_ins[code]]
        key = (code, *contrast.column_suffixes)
        if key not in made:
            columns = (dict(zip(value.levels, x, strict=True)) for x in contrast.matrix.T.tolist())
            made[key] = tuple(
                (value.name + contrast.column_suffixes[i], FactorColumn(code, i, by_level))
                for i, by_level in enumerate(columns)
            )
        return made[key]

    for single, term in zip(singles, asked, strict=True):
        single.subterms = tuple(
            tuple(
                coding(x, subterm.contrast_matrices)
                for x in single.factors
                if isinstance(x, str) and stand_ins[x] in subterm.factors
            )
            for subterm in info.term_codings[term]
        )
