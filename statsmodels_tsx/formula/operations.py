"""pandas operations that would silently mislead inside a formula."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.values import distinct, is_text, missing_cells, plain
from ..errors import show

COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge", "isin", "between")
BY_ROW = (
    *("shift", "diff", "pct_change", "rolling", "expanding", "ewm", "interpolate"),
    *("ffill", "bfill", "cumsum", "cumprod", "cummin", "cummax", "cumcount"),
)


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
            raise ValueError(
                f"{what} holds {show(label)} and is compared with {show(near[plain(label)])}, "
                "which differs only in case, padding or type. If they are one label, clean the "
                "column with .astype('string').str.strip().str.lower() and compare with that "
                "spelling; if two, use .astype('category')."
            )


def compare(name: str, left: Any, right: Any) -> Any:
    """Return ``left < right`` and the like."""
    if name in ("eq", "ne"):
        _refuse_near_misses(left, right)
        _refuse_near_misses(right, left)
    return _keep_missing(getattr(operator, name)(left, right), left, right)


def guard_method(method: Any, rows_are_periods: bool) -> Callable[..., Any]:
    """Return a method of a Series, made safe or refused."""
    owner, name = getattr(method, "__self__", None), getattr(method, "__name__", "")
    if name in BY_ROW and type(owner).__module__.startswith("pandas") and not rows_are_periods:
        raise ValueError(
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
