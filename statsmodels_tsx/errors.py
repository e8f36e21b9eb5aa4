"""The package's refusal and warning, and the checks that many arguments share."""

from __future__ import annotations

import ast
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np


class Refused(ValueError):
    """An input that the package declines, with the reason.

    Users catch it as a ValueError. Code that turns a refusal into a note or a fallback catches only
    this, so that a bug cannot pass for one.
    """


class DesignWarning(UserWarning):
    """The data or the options put the numbers in doubt.

    The message names the cause and the remedy, and the summary repeats it.
    """


def warn(message: str) -> None:
    """Raise a DesignWarning at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("statsmodels_tsx"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DesignWarning, stacklevel=level)


def show(value: Any) -> str:
    """Return a value as a user would have typed it."""
    if isinstance(value, (np.number, np.bool_, np.str_)) and not isinstance(value, np.timedelta64):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.12g}"
    text = repr(value) if isinstance(value, str) else " ".join(str(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def show_all(values: Iterable[Any], most: int = 8) -> str:
    """Return the first few values, separated by commas."""
    values = list(values)
    return ", ".join(map(show, values[:most])) + (", ..." if len(values) > most else "")


def show_count(n: int, noun: str) -> str:
    """Return "1 look" or "2 looks"."""
    return f"{n:,} {noun}{'s' * (n != 1)}"


def show_level(alpha: float) -> str:
    """Return the level of an interval, such as "95%"."""
    return f"{100 * (1 - alpha):.4g}%"


def as_code(name: Any) -> str:
    """Return a column's name, or an expression, as it must be written in a formula."""
    name = str(name)
    try:
        tree = ast.parse(name, mode="eval").body
    except (SyntaxError, ValueError):
        return f"Q({name!r})"
    # Expressions arrive in a canonical spelling, which a heading such as "Sales (USD)" lacks.
    bare = isinstance(tree, (ast.Name, ast.Subscript, ast.Call))
    spelling = ast.unparse(tree) if bare else f"({ast.unparse(tree)})"
    return name if name == spelling else f"Q({name!r})"


def is_number(value: Any) -> bool:
    """Return whether this is one real number, and not a truth value or a duration."""
    real = isinstance(value, (float, int, numbers.Real))  # The first two are much faster to test.
    return real and not isinstance(value, (bool, np.timedelta64))


def whole_number(value: Any, what: str, least: int = 0) -> int:
    """Return the value as an int, if it is one and no smaller than `least`."""
    if not (is_number(value) and value >= least and value < np.inf and value == int(value)):
        raise Refused(f"{what} must be a whole number, {least} or more; got {show(value)}.")
    return int(value)


def fraction(value: Any, what: str) -> float:
    """Return the value as a float, if it lies strictly between 0 and 1."""
    if not (is_number(value) and 0 < value < 1):
        raise Refused(f"{what} must be a number between 0 and 1; got {show(value)}.")
    return float(value)


def generator(rng: Any) -> np.random.Generator:
    """Return the source of random numbers that `rng` stands for."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise Refused(
            f"rng must be a seed (a whole number, 0 or more) or a Generator; got {show(rng)}."
        ) from None


def flag(value: Any, what: str) -> bool:
    """Return the value, if it is True or False."""
    if not isinstance(value, (bool, np.bool_)):
        raise Refused(f"{what} must be True or False; got {show(value)}.")
    return bool(value)


def one_of(value: Any, what: str, options: Iterable[str]) -> str:
    """Return the value, if it is among the options."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise Refused(f"{what} must be one of {show_all(options, 20)}; got {show(value)}.")
    return value
