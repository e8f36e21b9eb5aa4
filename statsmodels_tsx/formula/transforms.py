"""The transforms of a formula, each declared once.

The body of an effect transform only checks its arguments and returns an `EffectTerm`.
``tsx.ols`` binds that record to its timeline and design. Called anywhere else, the transform
evaluates the record itself, by row, on one series.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from .._compat import for_formulaic
from ..arrays import IntArray
from ..data.table import Table, is_vector
from ..data.timeline import Timeline
from ..data.values import EXACT_FLOATS, as_numbers
from ..data.windows import Grid
from ..errors import Refused, show, whole_number
from .treatments import (
    MOST_EFFECTS,
    EffectTerm,
    Normalizer,
    Request,
    bind_treatments,
    read_lag,
    refuse_many_effects,
)

_Function = TypeVar("_Function", bound=Callable[..., Any])
TRANSFORMS: dict[str, Callable[..., Any]] = {}
LONGEST_FUNCTION_BLOCK = 16


def _transform(declaration: _Function) -> _Function:
    """Register a transform, and return its public form."""

    @for_formulaic
    @functools.wraps(declaration)
    def public(*args: Any, **kwargs: Any) -> Any:
        value = declaration(*args, **kwargs)
        return _by_row(value, public is not lags) if isinstance(value, EffectTerm) else value

    vars(public)["_tsx_declaration"] = declaration
    TRANSFORMS[declaration.__name__] = public
    return cast(_Function, public)


def declaration_of(function: Any) -> Any:
    """Return the undecorated body of a transform, under any name; None for other functions."""
    return getattr(function, "_tsx_declaration", None)


def shift(values: Any, source: IntArray) -> Any:
    """Return the values of the source rows, missing where the source is -1."""
    if np.ndim(values) == 2:
        moved = np.where(source[:, None] < 0, np.nan, np.asarray(values, dtype=float)[source])
        frame = isinstance(values, pd.DataFrame)
        return pd.DataFrame(moved, values.index, values.columns) if frame else moved
    if not isinstance(values, pd.Series):
        return np.asarray(_take(pd.Series(values), source))
    return pd.Series(_take(values, source), values.index, name=values.name)


def _take(values: pd.Series, source: IntArray) -> Any:
    if values.dtype.kind == "b":
        values = pd.Series(as_numbers(values, "x"))
    elif values.dtype.kind in "iu" and (values.astype(float).abs() >= EXACT_FLOATS).any():
        values = values.convert_dtypes()  # A missing value would turn NumPy's integers to floats.
    return values.array.take(source, allow_fill=True)


def _by_row(term: EffectTerm, squeeze: bool) -> Any:
    """Return a term's columns, taking each row as the next period of one series."""
    Z = term.request.values
    name = getattr(Z, "name", None)
    term.request.treatment = "Z" if name is None else str(name)
    table = Table({"Z": Z}, {}, ["Z"])
    line = Timeline.of_rows(len(table))
    grid = Grid(table, line)
    normalizer = Normalizer(grid, bind_treatments([term.request], grid, None))
    columns = {}
    for product in normalizer.expand(term):
        column = np.ones(len(table))
        for normalized, k in product:
            value = normalized.value(normalized.flips.observed)
            if normalized.is_observed is not None:
                value[~normalized.is_observed] = np.nan
            column *= shift(value, line.back(k))
        columns[":".join(x.name(k) for x, k in product)] = column
    frame = pd.DataFrame(columns, table.index)
    result = frame.iloc[:, 0] if len(columns) == 1 and squeeze else frame
    return result if isinstance(Z, pd.Series) else result.to_numpy()


def _read_lags(K: Any) -> tuple[int, ...]:
    if not is_vector(K):
        last = whole_number(K, "The last lag")
        refuse_many_effects(last + 1)
        return tuple(range(last + 1))
    refuse_many_effects(len(K))
    listed = [read_lag(k) for k in K]
    if not listed or len(set(listed)) < len(listed):
        raise Refused(f"The lags must be distinct, and at least one; got {show(listed)}.")
    return tuple(sorted(listed))


@functools.lru_cache(maxsize=128)
def _lag_products(listed: tuple[int, ...], order: int) -> tuple[tuple[int, ...], ...]:
    """Return each lag, then every product whose lags lie within `order` consecutive periods."""
    near = {
        k: [j for j in listed[i + 1 : i + order] if j < k + order] for i, k in enumerate(listed)
    }
    refuse_many_effects(sum(2 ** len(later) for later in near.values()))
    return tuple(
        (k, *rest)
        for size in range(max(map(len, near.values())) + 1)
        for k in listed
        for rest in itertools.combinations(near[k], size)
    )


@_transform
def ztilde(Z: Any, p: Any = None, *, mean: Any = None, var: Any = None, h: Any = None) -> Any:
    """Return the normalized treatment, (Z - p) / (p (1 - p)).

    Outside ``tsx.ols`` (on a Series, in ``patsy.dmatrix`` or ``smf.ols``) this goes by row,
    keeps patsy's names, and its coefficient is ``params_tilde``, **not the effect**.

    Parameters
    ----------
    Z : array_like
        The treatment.
    p : float, array_like or dict, optional
        Its probability. In ``tsx.ols`` it defaults to that call's.
    mean, var : float or array_like, optional
        For a dose, in place of `p`: the result is (Z - mean) / var.
    h : array_like, optional
        Weights, fixed before the flip: the estimand becomes the mean of h times the effect.

    Returns
    -------
    Series or ndarray
        0 where p is 0 or 1. With three arms or more, one column for each but the control.

    Examples
    --------
    >>> tsx.ztilde([1, 0, 1], 0.5)
    array([ 2., -2.,  2.])
    """
    return declaration_of(lags)(Z, 0, p, mean=mean, var=var, h=h)


@_transform
def lags(
    Z: Any,
    K: Any,
    p: Any = None,
    *,
    order: int = 1,
    mean: Any = None,
    var: Any = None,
    h: Any = None,
) -> Any:
    """Return the normalized treatment at lags 0 to K.

    Outside ``tsx.ols`` (on a Series, in ``patsy.dmatrix`` or ``smf.ols``) this goes by row,
    keeps patsy's names, and its coefficients are ``params_tilde``, **not the effects**.

    Parameters
    ----------
    Z : array_like
        The treatment.
    K : int or list of int
        The last lag, or the lags themselves.
    p, mean, var, h : optional
        As for `ztilde`.
    order : int
        Also give every product of lags that lie within this many consecutive periods.

    Returns
    -------
    DataFrame or ndarray
        One column for each lag and product, missing where the series has not yet begun.

    Examples
    --------
    >>> tsx.lags([1, 0, 1], 1, p=0.5)
    array([[ 2., nan],
           [-2.,  2.],
           [ 2., -2.]])
    """
    if (mean is None) != (var is None) or (p is not None and mean is not None):
        raise Refused("Give p= for arms, or both mean= and var= for a dose.")
    products = _lag_products(_read_lags(K), whole_number(order, "order", 1))
    return EffectTerm(Request(Z, p=p, mean=mean, var=var, h=h), products)


@_transform
def expo(Z: Any, first: int, last: int, g: Any = "all", p: Any = None) -> Any:
    """Return the normalized exposure (g - E g) / Var g of lags `first` to `last`.

    Outside ``tsx.ols`` (on a Series, in ``patsy.dmatrix`` or ``smf.ols``) this goes by row,
    keeps patsy's names, and its coefficient is ``params_tilde``, **not the effect**.

    Parameters
    ----------
    Z : array_like
        A treatment with two arms.
    first, last : int
        The newest and the oldest lag of the block.
    g : {"all", "any", "majority"} or callable
        When a block counts as exposed. "majority" is more than half. A function gets the
        block as an array of 0 and 1, the newest flip first, and returns 0 or 1.
    p : float, array_like or dict, optional
        As for `ztilde`.

    Returns
    -------
    Series or ndarray

    Examples
    --------
    >>> tsx.expo([1, 1, 0], 0, 1, p=0.5).round(2)
    array([  nan,  4.  , -1.33])
    """
    first = read_lag(first, "first")
    width = read_lag(whole_number(last, "last", first), "last") - first + 1
    if not callable(g) and not (isinstance(g, str) and g in ("all", "any", "majority")):
        raise Refused(f"g must be 'all', 'any', 'majority' or a function; got {show(g)}.")
    most = LONGEST_FUNCTION_BLOCK if callable(g) else MOST_EFFECTS
    if width > most:
        raise Refused(
            f"This exposure can span at most {most:,} lags; got {width:,}. Use a shorter block."
        )
    return EffectTerm(Request(Z, "exposure", p=p, g=g, width=width), ((first,),))


@_transform
def spillover(Z: Any, neighbors: Any, K: Any, p: Any = None) -> Any:
    """Return the treated share of a unit's neighbours, at lags 0 to K. It needs a panel."""
    products = _lag_products(_read_lags(K), 1)
    return EffectTerm(Request(Z, "spillover", p=p, neighbors=neighbors), products)


@_transform
def lag(x: Any, k: int = 1) -> Any:
    """Return x as it was k periods earlier.

    Outside ``tsx.ols`` (on a Series, in ``patsy.dmatrix`` or ``smf.ols``) this goes by row and
    keeps patsy's names; a lagged `ztilde` then gives ``params_tilde``, **not the effect**.

    Parameters
    ----------
    x : array_like
        A `ztilde`, which makes an effect, or any other variable, which makes a control.
    k : int
        How many periods back.

    Returns
    -------
    Series or ndarray

    Examples
    --------
    >>> tsx.lag([1.0, 2.0, 3.0], 1)
    array([nan,  1.,  2.])
    """
    return shift(x, np.maximum(np.arange(len(x)) - read_lag(k), -1))
