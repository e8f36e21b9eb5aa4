"""One column as numbers or labels."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..arrays import BoolArray, FloatArray, IntArray, runs
from ..errors import Refused, show

EXACT_FLOATS = 2**53  # Beyond this, floats cannot tell neighbouring integers apart.
_ANSWERS = {
    **dict.fromkeys(("1", "true", "yes", "y", "on"), 1.0),
    **dict.fromkeys(("0", "false", "no", "n", "off"), 0.0),
}
# Digits dressed with separators, a currency, a percent sign or accounting brackets.
_DRESSED_NUMBER = re.compile(
    r"[-+\u2212(<>]?\s*[$€£¥]?\s*[-\u2212]?[.,]?\d[\d.,'\u2019\s]*([eE][-+]?\d+)?\s*[%$€£¥)-]?"
)


def is_categorical(values: pd.Series) -> bool:
    """Return whether the column has pandas' categorical type."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def is_text(values: pd.Series) -> bool:
    """Return whether the column holds text or other Python objects."""
    return values.dtype.kind in "OUS" and not is_categorical(values)


def is_boolean(values: pd.Series) -> bool:
    """Return whether the column holds True and False, with or without gaps."""
    if values.dtype == object:
        return bool(types.infer_dtype(values, skipna=True) == "boolean")
    return bool(values.dtype.kind == "b")


def plain(label: Any) -> str:
    """Return a label without its case, padding, Unicode form, or a final '.' or '.0'."""
    if isinstance(label, (float, np.floating)) and float(label).is_integer():
        label = int(label)
    text = " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    return re.sub(r"^(-?\d+)\.0+$|(?<=\w)\.$", r"\1", text) if "." in text else text


def distinct(values: pd.Series, what: str) -> tuple[IntArray, list[Any]]:
    """Return each row's code and the distinct values. Missing and blank cells get -1."""
    bare = isinstance(values.dtype, np.dtype) and values.dtype.kind not in "mM"
    try:
        codes, uniques = pd.factorize(values.to_numpy() if bare else values.array)
    except TypeError:
        raise Refused(
            f"{what} holds values such as {show(values.iloc[0])}. Give it one plain value a row."
        ) from None
    labels = uniques.tolist()
    blank = np.array([isinstance(x, str) and not x.strip() for x in labels], dtype=bool)
    if blank.any():
        codes = np.append(np.where(blank, -1, np.cumsum(~blank) - 1), -1)[codes]
        labels = [x for x, gone in zip(labels, blank, strict=True) if not gone]
    return codes, labels


def missing_cells(values: pd.Series, what: str = "A column") -> BoolArray:
    """Return which cells are missing or blank."""
    return distinct(values, what)[0] < 0 if is_text(values) else np.asarray(values.array.isna())


def as_labels(values: pd.Series, what: str) -> tuple[IntArray, list[Any]]:
    """Return each row's code and the labels in sorted order. Missing cells get -1."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":
        numbers = values.to_numpy()
        starts, lengths = runs(numbers)
        if 4 * len(starts) < len(values):  # Long runs, as the units of a sorted panel have.
            found, codes = np.unique(numbers[starts], return_inverse=True)
            return codes.repeat(lengths), found.tolist()
    codes, labels = distinct(values, what)
    if values.dtype.kind == "f":
        _refuse_rounded(labels, values.dtype.itemsize, what)
    if is_categorical(values):
        order = np.argsort(values.cat.categories.get_indexer(labels))
    else:
        if is_text(values):
            _refuse_near_twins(labels, what)
        rows = range(len(labels))
        try:
            order = np.array(sorted(rows, key=labels.__getitem__), dtype=np.intp)
        except TypeError:
            order = np.array(sorted(rows, key=lambda i: str(labels[i])), dtype=np.intp)
    labels = [labels[i].item() if isinstance(labels[i], np.generic) else labels[i] for i in order]
    return np.append(np.argsort(order), -1)[codes], labels


def _refuse_rounded(labels: list[Any], n_bytes: int, what: str) -> None:
    largest = max((x for x in map(abs, labels) if x < np.inf), default=0)
    if largest > (EXACT_FLOATS if n_bytes >= 8 else 2**24):
        raise Refused(
            f"{what} holds labels such as {largest:.0f} as floats, which have lost their last "
            "digits, so that different labels may have become one. Read the column again with "
            "dtype='Int64' or dtype='string'."
        )


def keep_digits(floats: pd.Series, source: Any) -> pd.Series:
    """Return `floats`, or the integers that they came from if those are too long for floats."""
    if floats.dtype.kind != "f" or not (floats.abs() >= EXACT_FLOATS).any():
        return floats
    texts = [None if gap else str(x) for x, gap in zip(source, floats.isna(), strict=True)]
    try:
        exact = [None if text is None else int(text) for text in texts]
        signed = all(x < 2**63 for x in exact if x)
        array = pd.array(exact, dtype="Int64" if signed else "UInt64")
    except (ValueError, TypeError, OverflowError):
        return floats
    return pd.Series(array, floats.index, name=floats.name)


def _refuse_near_twins(labels: list[Any], what: str) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        twin = seen.setdefault(plain(label), label)
        if twin is not label:
            raise Refused(
                f"{what} holds both {show(twin)} and {show(label)}, which differ only in case, "
                "padding, a full stop, Unicode form or type. If they are one label, clean the "
                "column, as with .astype('string').str.normalize('NFKC').str.strip(' .')"
                ".str.lower(); if two, use .astype('category')."
            )


def _parse(label: Any) -> float | None:
    if isinstance(label, str) and "_" in label:
        return None
    try:
        return float(label)
    except (TypeError, ValueError, OverflowError):
        return None


def looks_numeric(values: pd.Series, what: str) -> bool:
    """Return whether most cells of a text column were meant as numbers."""
    codes, labels = distinct(values, what)
    meant = [
        _parse(x) is not None or bool(isinstance(x, str) and _DRESSED_NUMBER.fullmatch(x.strip()))
        for x in labels
    ]
    return bool(labels) and bool(np.array(meant)[codes[codes >= 0]].mean() > 0.5)


def as_answers(values: pd.Series, what: str) -> FloatArray | None:
    """Return yes and no, in any spelling, as 1 and 0; None if the column holds anything else."""
    codes, labels = distinct(values, what)
    answers = []
    for label in labels:
        if plain(label) not in _ANSWERS:
            return None
        answers.append(_ANSWERS[plain(label)])
    return np.array([*answers, np.nan])[codes]


def as_numbers(values: pd.Series, what: str, hint: str = "") -> FloatArray:
    """Return a new array of the column's numbers, with NaN for missing cells. Yes is 1."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return np.array(values.to_numpy(), dtype=float)
    if values.dtype.kind in "biuf" and not is_categorical(values):
        return np.array(values.astype("Float64").to_numpy(dtype=float, na_value=np.nan))
    codes, labels = distinct(values, what)
    parsed = [None if values.dtype.kind in "mMc" else _parse(label) for label in labels]
    if None not in parsed:
        return np.array([*parsed, np.nan], dtype=float)[codes]
    if (answers := as_answers(values, what)) is not None:
        return answers
    words = [label for label, number in zip(labels, parsed, strict=True) if number is None]
    odd = next((x for x in words if plain(x) not in _ANSWERS), words[0])
    remedy = "Convert it, or compare it with one label, as in I(x == 'high')."
    if looks_numeric(values, what):
        remedy = (
            "Convert it, or read the file again with pandas' thousands=, decimal= or na_values=."
        )
    raise Refused(f"{what} must hold numbers, but holds {show(odd)}. {remedy}{hint}")
