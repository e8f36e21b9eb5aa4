"""Every use of an undocumented part of a dependency. Each has a test."""

from __future__ import annotations

import functools
import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from patsy import PatsyError
from patsy.builtins import C
from patsy.parse_formula import parse_formula

# patsy's tokenizer lets the last two escape on unbalanced text.
PARSE_ERRORS = (PatsyError, SyntaxError, AssertionError)
_CATEGORICAL_BOX = type(C([]))


def tilde_position(formula: str) -> int:
    """Return where the formula's own '~' stands, or -1 if it has none or cannot be parsed."""
    try:
        token = parse_formula(formula).token
    except PARSE_ERRORS:
        return -1
    return -1 if token is None else int(token.origin.start)


def self_products(formula: str) -> tuple[str, ...]:
    """Return the factors written as a:a, which ``ModelDesc`` reduces to a without a trace."""
    nodes, found = [parse_formula(formula)], []
    for node in nodes:
        nodes += node.args
        if node.type == ":" and all(child.type == "PYTHON_EXPR" for child in node.args):
            left, right = (child.token.extra for child in node.args)
            found += [left] if left == right else []
    return tuple(found)


def unbox(value: Any) -> tuple[Any, Any, Any] | None:
    """Return the data, contrast and levels given to patsy's C(); None for any other value."""
    boxed = isinstance(value, _CATEGORICAL_BOX)
    return (value.data, value.contrast, value.levels) if boxed else None


def stateful_class(function: Any) -> Any:
    """Return the class behind a patsy transform such as center(); None for other functions."""
    return getattr(function, "__patsy_stateful_transform__", None)


def learnt_state(transform: Any) -> dict[str, Any]:
    """Return what a patsy transform has learnt, such as its knots. Updating it restores that."""
    return vars(transform)


def for_formulaic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a transform that also works under formulaic, statsmodels' other formula engine."""

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        # Only formulaic passes these keywords, and it takes several columns only as a dict.
        formulaic = "_context" in kwargs
        for key in ("_context", "_metadata", "_state", "_spec"):
            kwargs.pop(key, None)
        value = function(*args, **kwargs)
        if formulaic and np.ndim(value) == 2:
            return dict(enumerate(np.asarray(value).T))
        return value

    vars(wrapper).update(__is_stateful_transform__=True, get_required_variables=lambda *a, **k: ())
    return wrapper


def column_values(frame: Any, place: int) -> Any:
    """Return the array of a frame's column, in a tenth of the time that its Series takes."""
    return frame._get_column_array(place)


def unwrap(wrapper: Any) -> Any:
    """Return the results inside a results wrapper."""
    return wrapper._results


def clear_cache(owner: Any) -> None:
    """Give results or model data an empty store for the values that statsmodels computes once."""
    owner._cache = {}


def refuse_anova() -> None:
    """Raise if ``anova_lm`` is among the callers.

    It calls no method that could refuse: given several fits, it only reads ``ssr``, ``scale`` and
    ``df_resid``, which everyone else may read.
    """
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_globals.get("__name__") == "statsmodels.stats.anova":
            raise NotImplementedError(
                "anova_lm compares sums of squares, which assumes independent errors and ignores "
                "the design's covariance. Use wald_test_terms() to test each term, or joint_test "
                "or wald_test on the larger model to compare two."
            )
