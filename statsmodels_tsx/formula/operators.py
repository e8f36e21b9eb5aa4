"""Comparisons, logic and pandas' methods in a formula, where Python's own would mislead."""

from __future__ import annotations

import datetime as dt
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.values import distinct, is_boolean, is_text, missing_cells, plain
from ..errors import Refused, show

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
