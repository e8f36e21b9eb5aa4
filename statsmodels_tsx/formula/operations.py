"""pandas operations that would silently mislead inside a formula."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..reading.values import missing_cells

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


def compare(name: str, left: Any, right: Any) -> Any:
    """Return ``left < right`` and the like."""
    return _keep_missing(getattr(operator, name)(left, right), left, right)


def guard_method(method: Any, rows_are_periods: bool) -> Callable[..., Any]:
    """Return a method of a Series, made safe or refused."""
    owner, name = getattr(method, "__self__", None), getattr(method, "__name__", "")
    if name in BY_ROW and type(owner).__module__.startswith("pandas") and not rows_are_periods:
        raise ValueError(
            f".{name}() goes by row, but these rows are out of order, have gaps or hold several "
            "units. Use lag(x, k), which goes by time, or compute the column first."
        )
    if name in COMPARISONS and isinstance(owner, pd.Series):
        return lambda *args, **kwargs: _keep_missing(method(*args, **kwargs), owner)
    return method
