"""Running each factor of a formula once, on the caller's rows."""

from __future__ import annotations

import builtins
import datetime as dt
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .._compat import learnt_state, stateful_class, unbox
from ..arrays import IntArray, as_positions
from ..data.table import Table, is_vector
from ..data.timeline import Timeline
from ..data.values import distinct, is_boolean, is_text, missing_cells, plain
from ..errors import Refused, as_code, show
from .coding import Covariate, Numbers, as_covariate, tidy
from .parse import COMPARE, FUNCTION, LOGIC, SITE, Call, Factor, Formula, Use
from .transforms import TRANSFORMS, declaration_of, shift
from .treatments import UNDRAWN, EffectTerm, read_lag

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge", "isin", "between")
BY_ROW = (
    *("shift", "diff", "pct_change", "rolling", "expanding", "ewm", "interpolate"),
    *("ffill", "bfill", "cumsum", "cumprod", "cummin", "cummax", "cumcount"),
)
_MISREAD = {
    "or_": "Here | is 'or' between conditions, as in I((a > 0) | (b > 0)). For R's (1|g) or "
    "fixest's | g, give each group its own level with C(g) or absorb='g'.",
    "xor": "Here ^ is no power. Write I(x**2).",
    "and_": "Here & is 'and' between conditions. Write I((a > 0) & (b > 0)).",
    "invert": "Here ~ negates a condition. Write I(x == 0).",
}


class OperatorError(ValueError):
    """An operator of logic was given something other than conditions."""


def _keep_missing(result: Any, *operands: Any) -> Any:
    """Return a comparison that is missing, and not False, where an operand is missing."""
    series = [x for x in operands if isinstance(x, pd.Series)]
    if not isinstance(result, pd.Series) or not series:
        return result
    missing = np.logical_or.reduce([missing_cells(x) for x in series])
    return result.astype("boolean").mask(missing) if missing.any() else result


def _refuse_near_misses(values: Any, other: Any) -> None:
    """Refuse to call a label unequal to another that differs only in case or padding."""
    if not isinstance(values, pd.Series) or not is_text(values):
        return
    wanted = list(other) if isinstance(other, (list, tuple, set, frozenset)) else [other]
    near = {plain(x): x for x in wanted if isinstance(x, (str, int, float))}
    what = "A column" if values.name is None else f"Column {show(values.name)}"
    for label in distinct(values, what)[1] if near else ():
        if plain(label) in near and label not in wanted:
            raise Refused(
                f"{what} holds {show(label)} and is compared with {show(near[plain(label)])}, "
                "which differs only in case, padding, a full stop, Unicode form or type. If they "
                "are one label, clean the column, as with .astype('string').str.normalize('NFKC')"
                ".str.strip(' .').str.lower(), and compare with that spelling; if two, use "
                ".astype('category')."
            )


def _as_timestamp(value: Any, other: Any) -> Any:
    """Return a date as a timestamp beside a column of timestamps, none of which equals a date."""
    stamps = isinstance(other, pd.Series) and pd.api.types.is_datetime64_dtype(other.dtype)
    return pd.Timestamp(value) if stamps and isinstance(value, dt.date) else value


def compare(name: str, left: Any, right: Any) -> Any:
    """Return ``left < right`` and the like."""
    left, right = _as_timestamp(left, right), _as_timestamp(right, left)
    if name in ("eq", "ne"):
        _refuse_near_misses(left, right)
        _refuse_near_misses(right, left)
    return _keep_missing(getattr(operator, name)(left, right), left, right)


def _is_condition(value: Any, zero_one: bool) -> bool:
    if np.ndim(value) != 1:
        return np.asarray(value).dtype.kind == "b" or isinstance(value, (set, frozenset, dict))
    series = pd.Series(value)
    integers = zero_one and series.dtype.kind in "iu"
    return is_boolean(series) or bool(integers and series.dropna().isin([0, 1]).all())


def logic(enclosed: bool, name: str, *operands: Any) -> Any:
    """Return ``a | b`` and the like for conditions. On other integers they would work on bits.

    Columns of 0 and 1 count as conditions only inside a call such as I(), since a bare
    ``x | g`` is fixest's way to absorb g.
    """
    zero_one = name != "invert" and (enclosed or name != "or_")
    bit_mask = name == "and_" and any(type(x) is int for x in operands)  # as in flags & 4
    if not bit_mask and not all(_is_condition(x, zero_one) for x in operands):
        raise OperatorError(_MISREAD[name])
    # True and False with gaps are Python objects, and Python's ~True is -2.
    boxed = [isinstance(x, pd.Series) and x.dtype == object for x in operands]
    return getattr(operator, name)(
        *(x.astype("boolean") if box else x for x, box in zip(operands, boxed, strict=True))
    )


def guard_method(method: Any, rows_are_periods: bool) -> Callable[..., Any]:
    """Return a method of a Series, made safe or refused."""
    owner, name = getattr(method, "__self__", None), getattr(method, "__name__", "")
    if name in BY_ROW and type(owner).__module__.startswith("pandas") and not rows_are_periods:
        raise Refused(
            f".{name}() goes by row, but these rows are out of order, have gaps or hold several "
            "units. Use lag(x, k), which goes by time, or compute the column first."
        )
    if name not in COMPARISONS or not isinstance(owner, pd.Series):
        return method

    def guarded(*args: Any, **kwargs: Any) -> Any:
        if name in ("eq", "ne", "isin"):
            _refuse_near_misses(owner, next(iter((*args, *kwargs.values())), None))
        return _keep_missing(method(*args, **kwargs), owner)

    return guarded


_ABSENT = object()
_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
_LAG = declaration_of(TRANSFORMS["lag"])


def _callee(call: Call, scope: Any) -> Any:
    """Return the function of a call such as f(x) or module.f(x), without running anything."""
    name, *attributes = call.path
    if not attributes and name in TRANSFORMS:
        return TRANSFORMS[name]
    found = scope.get(name)
    if not attributes and not callable(found):
        return _PATSY.get(name, vars(builtins).get(name))
    for attribute in attributes:
        found = getattr(found, attribute, None) if isinstance(found, ModuleType) else None
    return found


def _is_effect(function: Any) -> bool:
    return declaration_of(function) not in (None, _LAG)


def find_treatments(formula: Formula, scope: Any) -> list[str]:
    """Return the first arguments of the formula's effect transforms, as they are spelt."""
    calls = [call for factor in formula.factors.values() for call in factor.calls]
    return list(dict.fromkeys(x.subject for x in calls if _is_effect(_callee(x, scope))))


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A factor's value, and the variables that it read: (name, how many periods back)."""

    value: EffectTerm | Covariate
    reads: frozenset[tuple[str, int]]
    aside: frozenset[tuple[str, int]] = frozenset()  # read by an effect's p=, h= and the like


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates factors with the transforms bound to one table and one timeline."""

    table: Table
    timeline: Timeline
    scope: Any  # the caller's variables
    states: dict[tuple[str, int], Any] = field(default_factory=dict)  # of center(), bs() ...
    borrowed: dict[str, Any] = field(default_factory=dict)  # the caller's constants and functions

    def evaluate(self, factor: Factor, outcome: bool = False) -> Evaluated:
        """Return the value of one factor."""
        run = _Run(self, factor)
        names: dict[str, Any] = {SITE: run.bind, COMPARE: compare}
        names[LOGIC] = functools.partial(logic, factor.is_call)
        for name in factor.functions:
            names[FUNCTION + name] = self._function(name, factor)
        rows = {}
        for name in dict.fromkeys(use.name for use in factor.uses):
            value = self._variable(name)
            if isinstance(value, pd.Series) and len(value) == len(self.table):
                if not any(self._keeps_text(x, factor) for x in factor.uses if x.name == name):
                    labels = "" if outcome else f" If these are labels, write C({as_code(name)})."
                    value = tidy(value, f"Column {show(name)}", labels)
                rows[name] = value
            if value is not _ABSENT:
                names[name] = value
        value = run.run(names)
        found = [  # each variable, with the sum of the lag() calls around it
            (key, sum(run.depths.get(site, 0) for site in use.sites), use)
            for use in factor.uses
            if (key := _key(use, names.get(use.name), len(self.table))) is not None
        ]
        reads = frozenset((key, lag) for key, lag, _ in found)
        if isinstance(value, EffectTerm):
            shifted = sum(k for site, k in run.depths.items() if site < (run.effect or 0))
            own = frozenset((key, lag - shifted) for key, lag, x in found if run.effect in x.sites)
            aside = {(key, lag - shifted) for key, lag, use in found if run.effect not in use.sites}
            named = [x for x in (value.request.h, value.request.p) if isinstance(x, str)]
            return Evaluated(value, own, frozenset(aside | {(name, 0) for name in named}))
        name = factor.spelling if outcome else factor.code
        if factor.is_call and 0 in run.depths and not outcome:
            name = f"{factor.calls[0].subject}.L{run.depths[0]}"
        if len(run.depths) == len(factor.calls) and isinstance(value, pd.Series):
            value = tidy(value, f"The term {show(name)}")  # df.x is read as the column x is
        covariate = as_covariate(value, name, self.table, self.timeline.order, outcome)
        # pandas silences NumPy's flag for invalid values, so (-1) ** 0.5 would go unnoticed.
        if (run.invalid or "**" in factor.code) and isinstance(covariate, Numbers):
            self._refuse_undefined(covariate, [(rows[k], lag) for k, lag in reads if k in rows])
        return Evaluated(covariate, reads)

    def _keeps_text(self, use: Use, factor: Factor) -> bool:
        """Return whether digits are labels here: in C(), as a treatment, or beside text."""
        for site in use.inner:
            function = _callee(factor.calls[site], self.scope)
            if declaration_of(function) is not _LAG:
                return function is patsy.builtins.C or _is_effect(function)
        return use.as_text

    def _refuse_undefined(self, made: Numbers, inputs: list[tuple[pd.Series, int]]) -> None:
        """Refuse the logarithm of a negative number and the like: dropping them would select."""
        undefined = made.missing
        for values, lag in inputs:
            present = values.notna().to_numpy()[self.timeline.order]
            undefined &= self.timeline.reaches([lag], present)
        if undefined.any() and inputs:
            at = as_positions(self.timeline.order)[undefined.argmax()]
            raise Refused(
                f"The term {show(made.name)} is undefined in {undefined.sum()} row(s), first at "
                f"index {show(self.table.index[at])}, as the logarithm of a negative number is. "
                "Mend those values, or choose another transformation."
            )

    def _borrow(self, name: str) -> Any:
        value = (
            self.table.loose[name] if name in self.table.loose else self.scope.get(name, _ABSENT)
        )
        if value is _ABSENT:
            return _PATSY.get(name, vars(builtins).get(name, _ABSENT))
        if _rows(value) != len(self.table):
            self.borrowed[name] = value
        return value

    def _function(self, name: str, factor: Factor) -> Any:
        if name in TRANSFORMS:
            return TRANSFORMS[name]
        function = self._borrow(name)
        if not callable(function):
            function = _PATSY.get(name, vars(builtins).get(name))
        if not callable(function):
            raise Refused(
                f"The term {show(factor.code)} calls {show(name)}, but there is no such function. "
                "Define or import it; NumPy's are written like np.log."
            )
        return function

    def _variable(self, name: str) -> Any:
        if name in self.table.frame.columns or name in self.table.index.names:
            return self.table.column(name, "The formula")
        value = self._borrow(name)
        if is_vector(value) and len(value) == len(self.table):
            return self.table.align(value, f"Variable {show(name)}")
        return value

    def source(self, k: int) -> IntArray:
        """Return for each of the caller's rows the row k periods earlier, or -1."""
        order, source = as_positions(self.timeline.order), np.full(len(self.table), -1)
        source[order] = np.append(order, -1)[self.timeline.back(k)]
        return source


def _rows(value: Any) -> int | None:
    has_rows = is_vector(value) or (isinstance(value, (np.ndarray, pd.DataFrame)) and value.ndim)
    return len(value) if has_rows else None


def _key(use: Use, value: Any, n_rows: int) -> str | None:
    """Return the variable that a name stands for, if it has a value in each row."""
    if isinstance(value, (pd.DataFrame, Mapping)):
        return use.member if use.member in value else None
    return use.name if _rows(value) == n_rows else None


class _Run:
    """One evaluation of one factor."""

    def __init__(self, evaluator: Evaluator, factor: Factor) -> None:
        self.evaluator, self.factor = evaluator, factor
        self.depths: dict[int, int] = {}  # the k of each call of lag()
        self.effect: int | None = None  # the call that made an effect
        self.invalid = False
        self._in_lag = False  # an error there is about lag() itself

    def run(self, names: dict[str, Any]) -> Any:
        code = self.factor.code
        try:
            with np.errstate(divide="ignore", over="ignore", invalid="call", call=self._flag):
                value = eval(self.factor.program, names)
        except OperatorError as error:
            raise Refused(f"The term {show(code)} is refused. {error}") from None
        except Exception as error:
            if self.effect is not None and not self._in_lag:
                raise self._misused() from None
            if isinstance(error, NameError) and error.name:
                lacks = self.evaluator.table.lacks(error.name)
                raise Refused(
                    f"The term {show(code)} uses {show(error.name)}, but {lacks}"
                ) from None
            hint = " A comparison with a missing value is missing." * (" NA " in str(error))
            raise Refused(f"The term {show(code)} cannot be evaluated. {error}{hint}") from error
        if self.effect is not None and not (isinstance(value, EffectTerm) and self.factor.is_call):
            raise self._misused()
        return value

    def _flag(self, kind: str, flag: int) -> None:
        self.invalid = True

    def _misused(self) -> Refused:
        name = as_code(self.factor.calls[self.effect or 0].subject)
        return Refused(
            f"The term {show(self.factor.code)} computes with an effect, which would lose its "
            f"scale. Write a moderator as ztilde({name}):x, an interaction as "
            f"ztilde({name}):lag(ztilde({name}), 1), and weights as ztilde({name}, h=h)."
        )

    def bind(self, site: int, function: Any) -> Any:
        """Return what a call in the formula should really call."""
        if (declaration := declaration_of(function)) is _LAG:
            return functools.partial(self._lag, site)
        if declaration is not None:
            return functools.partial(self._effect, site, declaration)
        if (kind := stateful_class(function)) is not None:
            return functools.partial(self._stateful, site, kind)
        return guard_method(function, self.evaluator.timeline.rows_are_periods)

    def _effect(self, site: int, make: Callable[..., EffectTerm], /, *args: Any, **kw: Any) -> Any:
        if self.effect is not None:
            raise self._misused()
        if args and isinstance(args[0], str):
            raise Refused(f"Write the treatment without quotes, or as Q({args[0]!r}).")
        term = make(*args, **kw)
        self.effect = site
        request = replace(term.request, treatment=self.factor.calls[site].subject)
        return EffectTerm(request, term.products)

    def _lag(self, site: int, /, x: Any, k: int = 1) -> Any:
        self._in_lag = True
        self.depths[site] = k = read_lag(k)
        moved = x.shifted(k) if isinstance(x, EffectTerm) else self._shift(x, k)
        self._in_lag = False
        return moved

    def _shift(self, x: Any, k: int) -> Any:
        if x is UNDRAWN:
            raise Refused("Planning draws the treatment anew, so its past cannot be a control.")
        if box := unbox(x):
            return patsy.builtins.C(self._shift(box[0], k), *box[1:])
        if np.ndim(x) != 2:
            x = self.evaluator.table.align(x, "The first argument of lag")
        return shift(x, self.evaluator.source(k))

    def _stateful(self, site: int, kind: type, /, *args: Any, **kwargs: Any) -> Any:
        # One NaN would make all of center(x) NaN, so patsy sees the complete rows only.
        present = None
        if len(args) and is_vector(args[0]) and pd.isna(args[0]).any():
            present = ~np.asarray(pd.isna(args[0]))
            args = (np.asarray(args[0])[present], *args[1:])
        transform, states = kind(), self.evaluator.states
        if (self.factor.code, site) in states:
            if states[self.factor.code, site] is None:
                raise Refused("What it learnt from the data was not saved. Fit the model again.")
            learnt_state(transform).update(states[self.factor.code, site])
        else:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            states[self.factor.code, site] = learnt_state(transform)
        value = transform.transform(*args, **kwargs)
        if present is None:
            return value
        return shift(np.asarray(value), np.where(present, np.cumsum(present) - 1, -1))
