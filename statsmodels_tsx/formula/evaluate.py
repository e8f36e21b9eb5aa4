"""Running each factor of a formula once, and reading its value as an effect, numbers or labels."""

from __future__ import annotations

import builtins
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins
from pandas.api.types import infer_dtype

from .._compat import learnt_state, stateful_class, unbox
from ..arrays import Rows, as_positions
from ..data.table import Table, is_vector
from ..data.timeline import Timeline
from ..data.values import (
    as_labels,
    as_numbers,
    is_boolean,
    is_categorical,
    is_text,
    keep_digits,
    looks_numeric,
)
from ..errors import Refused, as_code, show
from ..records import record
from .coding import Covariate, Labels, Numbers
from .operators import OperatorError, compare, guard_method, logic
from .parse import COMPARE, FUNCTION, LOGIC, SITE, Call, Factor, Formula, Use
from .transforms import TRANSFORMS, declaration_of, shift
from .treatments import UNDRAWN, EffectTerm, read_lag

_ABSENT = object()
_BUILT_IN = vars(builtins) | {x: getattr(patsy.builtins, x) for x in patsy.builtins.__all__}
_WIDE = (np.dtype(np.float64), np.dtype(np.int64))
_LAG = declaration_of(TRANSFORMS["lag"])


def _function_named(name: str, callers: Any) -> Any:
    """Return our transform of this name, else the caller's function, else patsy's or Python's."""
    return TRANSFORMS.get(name, callers if callable(callers) else _BUILT_IN.get(name))


def _callee(call: Call, scope: Any) -> Any:
    """Return the function of a call such as f(x) or module.f(x), without running anything."""
    name, *attributes = call.path
    found = scope.get(name) if attributes else _function_named(name, scope.get(name))
    for attribute in attributes:
        found = getattr(found, attribute, None) if isinstance(found, ModuleType) else None
    return found


def _is_effect(function: Any) -> bool:
    return declaration_of(function) not in (None, _LAG)


def find_treatments(formula: Formula, scope: Any) -> list[str]:
    """Return the first arguments of the formula's effect transforms, as they are spelt."""
    calls = [call for factor in formula.factors.values() for call in factor.calls]
    return list(dict.fromkeys(x.subject for x in calls if _is_effect(_callee(x, scope))))


@record
class Evaluated:
    """A factor's value, and the variables that it read: (name, how many periods back)."""

    value: EffectTerm | Covariate
    reads: frozenset[tuple[str, int]]
    aside: frozenset[tuple[str, int]] = frozenset()  # read by an effect's p=, h= and the like


@record
class Evaluator:
    """Evaluates factors with the transforms bound to one table and one timeline."""

    table: Table
    timeline: Timeline
    scope: Any  # the caller's variables
    states: dict[tuple[str, int], Any] = field(default_factory=dict)  # of center(), bs() ...
    borrowed: dict[str, Any] = field(default_factory=dict)  # the caller's constants and functions

    def evaluate(self, factor: Factor, outcome: bool = False) -> Evaluated:
        """Return the value of one factor."""
        code, order = factor.code, self.timeline.order
        if factor.is_name and (numbers := self.table.numbers(code)) is not None:  # Nothing to run.
            return Evaluated(Numbers(code, numbers[None, order]), frozenset({(code, 0)}))
        run, names = _Run(self, factor), self._names(factor, outcome)
        value, n_rows = run.run(names), len(self.table)
        found = [  # each variable, with the sum of the lag() calls around it
            (key, sum(run.depths.get(site, 0) for site in use.sites), use)
            for use in factor.uses
            if (key := _key(use, names.get(use.name), n_rows)) is not None
        ]
        if isinstance(value, EffectTerm):
            shifted = sum(k for site, k in run.depths.items() if site < (run.effect or 0))
            own = frozenset((key, lag - shifted) for key, lag, x in found if run.effect in x.sites)
            aside = {(key, lag - shifted) for key, lag, use in found if run.effect not in use.sites}
            named = [x for x in (value.request.h, value.request.p) if isinstance(x, str)]
            return Evaluated(value, own, frozenset(aside | {(name, 0) for name in named}))
        reads = frozenset((key, lag) for key, lag, _ in found)
        name = factor.spelling if outcome else code
        if factor.is_call and 0 in run.depths and not outcome:
            name = f"{factor.calls[0].subject}.L{run.depths[0]}"
        if len(run.depths) == len(factor.calls) and isinstance(value, pd.Series):
            value = tidy(value, f"The term {show(name)}")  # df.x is read as the column x is
        covariate = _as_covariate(value, name, self.table, order, outcome)
        # pandas silences NumPy's flag for invalid values, so (-1) ** 0.5 would go unnoticed.
        if (run.invalid or "**" in code) and isinstance(covariate, Numbers):
            inputs = [(x, lag) for k, lag in reads if isinstance(x := names.get(k), pd.Series)]
            self._refuse_undefined(covariate, inputs)
        return Evaluated(covariate, reads)

    def _names(self, factor: Factor, outcome: bool) -> dict[str, Any]:
        """Return the functions and the variables that a factor names."""
        names = {FUNCTION + name: self._function(name, factor) for name in factor.functions}
        for name in dict.fromkeys(use.name for use in factor.uses):
            value = self._variable(name)
            if (
                isinstance(value, pd.Series)
                and value.dtype not in _WIDE
                and len(value) == len(self.table)
                and not any(self._keeps_text(x, factor) for x in factor.uses if x.name == name)
            ):
                hint = "" if outcome else f" If these are labels, write C({as_code(name)})."
                value = tidy(value, f"Column {show(name)}", hint)
            if value is not _ABSENT:
                names[name] = value
        return names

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
        value = self.table.loose.get(name, self.scope.get(name, _ABSENT))
        if value is _ABSENT:
            return _BUILT_IN.get(name, _ABSENT)
        if _rows(value) != len(self.table):
            self.borrowed[name] = value
        return value

    def _function(self, name: str, factor: Factor) -> Any:
        function = TRANSFORMS.get(name) or _function_named(name, self._borrow(name))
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
        helpers: dict[str, Any] = {SITE: self.bind, COMPARE: compare}
        helpers[LOGIC] = functools.partial(logic, self.factor.is_call)
        try:
            with np.errstate(divide="ignore", over="ignore", invalid="call", call=self._flag):
                value = eval(self.factor.program, names | helpers)
        except OperatorError as error:
            raise Refused(f"The term {show(code)} is refused. {error}") from None
        except Exception as error:
            if self.effect is not None and not self._in_lag:
                raise self._misused() from None
            if isinstance(error, NameError) and error.name:
                name, lacks = show(error.name), self.evaluator.table.lacks(error.name)
                raise Refused(f"The term {show(code)} uses {name}, but {lacks}") from None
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
        term.request.treatment = self.factor.calls[site].subject
        return term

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
        line = self.evaluator.timeline
        order, source = as_positions(line.order), np.full(len(self.evaluator.table), -1)
        source[order] = np.append(order, -1)[line.back(k)]  # by the caller's rows; -1 if absent
        return shift(x, source)

    def _stateful(self, site: int, kind: type, /, *args: Any, **kwargs: Any) -> Any:
        # One NaN would make all of center(x) NaN, so patsy sees the complete rows only.
        present = None
        if len(args) and is_vector(args[0]) and pd.isna(args[0]).any():
            present = ~np.asarray(pd.isna(args[0]))
            args = (np.asarray(args[0])[present], *args[1:])
        transform, states, key = kind(), self.evaluator.states, (self.factor.code, site)
        if key not in states:
            transform.memorize_chunk(*args, **kwargs)
            transform.memorize_finish()
            states[key] = learnt_state(transform)
        elif states[key] is None:
            raise Refused("What it learnt from the data was not saved. Fit the model again.")
        learnt_state(transform).update(states[key])
        value = transform.transform(*args, **kwargs)
        if present is None:
            return value
        return shift(np.asarray(value), np.where(present, np.cumsum(present) - 1, -1))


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


def _as_covariate(value: Any, name: str, table: Table, order: Rows, numeric: bool) -> Covariate:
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
