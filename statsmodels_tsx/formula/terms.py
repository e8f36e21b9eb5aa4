"""The records that the effect transforms return, and the lags that they may ask for."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

from ..data.table import is_vector
from ..data.timeline import LONGEST_LAG
from ..errors import Refused, is_number, show, whole_number

MOST_COLUMNS = 2000


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of an effect transform: a treatment, and how to normalize it."""

    values: Any
    kind: str = "plain"  # or "exposure", "spillover"
    p: Any = None
    mean: Any = None
    var: Any = None
    h: Any = None
    g: Any = None
    width: int = 1
    neighbors: Any = None
    treatment: str = "Z"  # its name, as the formula spells it


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """Products of lags of one normalized treatment: (0,) is lag 0, and (0, 1) an interaction."""

    request: Request
    products: tuple[tuple[int, ...], ...]

    def shifted(self, k: int) -> EffectTerm:
        """Return the same term, k periods earlier."""
        products = tuple(tuple(read_lag(lag + k) for lag in lags) for lags in self.products)
        return EffectTerm(self.request, products)


def read_lag(k: Any, what: str = "A lag") -> int:
    """Return one lag."""
    lag = whole_number(k, what)
    if lag >= LONGEST_LAG:
        raise Refused(f"{what} of {lag} periods is longer than any data. Use a smaller one.")
    return lag


def refuse_many_columns(count: int) -> None:
    """Refuse a formula that would exhaust memory, before anything is allocated."""
    if count > MOST_COLUMNS:
        raise Refused(
            f"The formula asks for more than {MOST_COLUMNS:,} effect columns. Use fewer lags, "
            "a lower order, or longer periods."
        )


def _read_lags(K: Any) -> list[int]:
    if is_number(K) or not is_vector(K):
        last = whole_number(K, "The last lag")
        refuse_many_columns(last + 1)
        return list(range(last + 1))
    refuse_many_columns(len(K))
    listed = [read_lag(k) for k in K]
    if not listed or len(set(listed)) < len(listed):
        raise Refused(f"The lags must be distinct, and at least one; got {show(listed)}.")
    return sorted(listed)


def lag_products(K: Any, order: int) -> tuple[tuple[int, ...], ...]:
    """Return each lag, then every product whose lags lie within `order` consecutive periods."""
    listed = _read_lags(K)
    near = {k: [j for j in listed if k < j < k + order] if order > 1 else [] for k in listed}
    refuse_many_columns(sum(2 ** len(later) for later in near.values()))
    return tuple(
        (k, *rest)
        for size in range(max(map(len, near.values())) + 1)
        for k in listed
        for rest in itertools.combinations(near[k], size)
    )
