"""What the effect transforms ask for, as records that no data has touched yet."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..data.table import is_vector
from ..data.timeline import LONGEST_LAG
from ..errors import is_number, show, whole_number

MOST_COLUMNS = 2000
LONGEST_FUNCTION_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Request:
    """A contrast of one treatment, and whatever the term said about its law."""

    treatment: str
    values: Any
    kind: str = "plain"  # or "exposure", "spillover"
    p: Any = None
    mean: Any = None
    var: Any = None
    h: Any = None
    g: Any = None
    width: int = 1
    neighbors: Any = None


@dataclass(frozen=True, eq=False)
class EffectTerm:
    """Products of one contrast at several lags: (0,) is lag 0, and (0, 1) an interaction."""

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
        raise ValueError(f"{what} of {lag} periods is longer than any data. Use a smaller one.")
    return lag


def refuse_many_columns(count: int) -> None:
    """Refuse a formula that would exhaust memory, before anything is allocated."""
    if count > MOST_COLUMNS:
        raise ValueError(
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
        raise ValueError(f"The lags must be distinct, and at least one; got {show(listed)}.")
    return sorted(listed)


def _products(listed: list[int], order: int) -> tuple[tuple[int, ...], ...]:
    """Return each lag, then every product whose lags lie within `order` consecutive periods."""
    near = {k: [j for j in listed if k < j < k + order] if order > 1 else [] for k in listed}
    refuse_many_columns(sum(2 ** len(later) for later in near.values()))
    return tuple(
        (k, *rest)
        for size in range(max(map(len, near.values())) + 1)
        for k in listed
        for rest in itertools.combinations(near[k], size)
    )


def lags(
    name: str,
    /,
    Z: Any,
    K: Any,
    p: Any = None,
    *,
    order: int = 1,
    mean: Any = None,
    var: Any = None,
    h: Any = None,
) -> EffectTerm:
    """Return the record of ``lags(Z, K)``."""
    if (mean is None) != (var is None) or (p is not None and mean is not None):
        raise ValueError("Give p= for arms, or both mean= and var= for a dose.")
    products = _products(_read_lags(K), whole_number(order, "order", 1))
    return EffectTerm(Request(name, Z, p=p, mean=mean, var=var, h=h), products)


def ztilde(
    name: str, /, Z: Any, p: Any = None, *, mean: Any = None, var: Any = None, h: Any = None
) -> EffectTerm:
    """Return the record of ``ztilde(Z)``."""
    return lags(name, Z, 0, p, mean=mean, var=var, h=h)


def expo(name: str, /, Z: Any, first: int, last: int, g: Any = "all", p: Any = None) -> EffectTerm:
    """Return the record of ``expo(Z, first, last)``."""
    first = read_lag(first, "first")
    width = read_lag(whole_number(last, "last", first), "last") - first + 1
    if not callable(g) and not (isinstance(g, str) and g in ("all", "any", "majority")):
        raise ValueError(f"g must be 'all', 'any', 'majority' or a function; got {show(g)}.")
    most = LONGEST_FUNCTION_BLOCK if callable(g) else MOST_COLUMNS
    if width > most:
        raise ValueError(
            f"This exposure can span at most {most:,} lags; got {width:,}. Use a shorter block."
        )
    return EffectTerm(Request(name, Z, "exposure", p=p, g=g, width=width), ((first,),))


def spillover(name: str, /, Z: Any, neighbors: Any, K: Any, p: Any = None) -> EffectTerm:
    """Return the record of ``spillover(Z, neighbors, K)``."""
    request = Request(name, Z, "spillover", p=p, neighbors=neighbors)
    return EffectTerm(request, _products(_read_lags(K), 1))


EFFECTS: dict[str, Callable[..., EffectTerm]] = {
    "ztilde": ztilde,
    "lags": lags,
    "expo": expo,
    "spillover": spillover,
}
