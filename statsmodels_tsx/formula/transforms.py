"""The public transforms, as they work outside ``tsx.ols``: by row, on one series."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.table import Table
from ..data.timeline import Timeline
from ..data.values import as_numbers
from ..designs.assignment import Grid
from . import terms
from .coding import expand, product_name
from .treatments import Normalizer, bind_treatments

_Function = TypeVar("_Function", bound=Callable[..., Any])


def _transform(function: _Function) -> _Function:
    """Mark a transform for ``tsx.ols``, and make it work under statsmodels' other engine too."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # formulaic announces itself with these, and takes several columns only as a dict.
        formulaic = "_context" in kwargs
        for key in ("_context", "_metadata", "_state", "_spec"):
            kwargs.pop(key, None)
        value = function(*args, **kwargs)
        if formulaic and np.ndim(value) == 2:
            return dict(enumerate(np.asarray(value).T))
        return value

    vars(wrapper).update(
        __is_stateful_transform__=True,
        get_required_variables=lambda *args, **kwargs: (),
        _tsx_transform=function.__name__,
    )
    return cast(_Function, wrapper)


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
    return (pd.Series(as_numbers(values, "x")) if values.dtype.kind == "b" else values).array.take(
        source, allow_fill=True
    )


def _by_row(make: Callable[..., terms.EffectTerm], Z: Any, *args: Any, **kwargs: Any) -> Any:
    name = getattr(Z, "name", None)
    term = make("Z" if name is None else str(name), Z, *args, **kwargs)
    table = Table({"Z": Z}, {}, ["Z"])
    line = Timeline.of_rows(len(table))
    grid = Grid(table, line.order, line.unit, line.period, (), True)
    contrasts = Normalizer(grid, line, bind_treatments([term.request], grid, None))
    columns = {}
    for product in expand(term, contrasts.of(term.request)):
        column = np.ones(len(table))
        for contrast, k in product:
            value = contrast.value(contrast.flips.observed)
            if contrast.is_observed is not None:
                value[~contrast.is_observed] = np.nan
            column *= shift(value, line.back(k))
        columns[product_name(product)] = column
    frame = pd.DataFrame(columns, table.index)
    result = frame.iloc[:, 0] if len(columns) == 1 and make is not terms.lags else frame
    return result if isinstance(Z, pd.Series) else result.to_numpy()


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
    return _by_row(terms.ztilde, Z, p, mean=mean, var=var, h=h)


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
    return _by_row(terms.lags, Z, K, p, order=order, mean=mean, var=var, h=h)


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
    return _by_row(terms.expo, Z, first, last, g, p)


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
    return shift(x, np.maximum(np.arange(len(x)) - terms.read_lag(k), -1))
