"""Reading a treatment's arms and their probabilities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, FloatArray, collapse
from ..data.values import as_numbers, distinct, plain
from ..data.windows import Grid
from ..errors import Refused, as_code, is_number, show, show_all

ON = ("1", "true", "on", "yes", "treatment")
OFF = ("0", "false", "off", "no", "control")
NO_CHANCE = 1e-12  # What rounding leaves of a remainder must not count as a chance.


def check_p(p: Any) -> None:
    """Refuse a `p` that no data could make right."""
    if p is None or isinstance(p, bool):
        raise Refused(f"p must be the probability of treatment, such as 0.5; got {p}.")
    if isinstance(p, Mapping):
        if len(p) < 2:
            raise Refused(
                f"p={show(p)} must list two arms or more, the control first, as in "
                "p={'old': 0.5, 'new': 0.5}."
            )
        if sum(value is None for value in p.values()) > 1:
            raise Refused(f"p={show(p)} has several None. Only one arm can take the remainder.")
    for value in p.values() if isinstance(p, Mapping) else [p]:
        if is_number(value) and not 0 <= value <= 1:
            raise Refused(f"p must lie in [0, 1]; got {show(value)}. Write 50% as 0.5.")


def arm_labels(p: Any) -> tuple[Any, ...]:
    """Return the arms that `p` declares, the control first."""
    return tuple(p) if isinstance(p, Mapping) else (0, 1)


def read_arms(
    values: pd.Series, name: str, p: Any, design: Any = None
) -> tuple[Array, BoolArray | None]:
    """Return each row's arm number, and which rows have one (None if all do).

    `design` is given if the arms are its own, and not the user's `p`.
    """
    listed = isinstance(p, Mapping)
    if not listed and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        numbers = values.to_numpy()
        on = numbers == 1
        if np.count_nonzero(on) == np.count_nonzero(numbers):
            return on.view(np.uint8), None
    codes, labels = distinct(values, f"treatment {show(name)}")
    arms = [arm_of(label, arm_labels(p), listed) for label in labels]
    if -1 in arms:
        label = show(labels[arms.index(-1)])
        if design is not None and listed:
            raise Refused(
                f"Treatment {show(name)} holds {label}, which is not among the arms of {design!r}. "
                "Use the same labels in both, and leave the cells of a washout blank. The design's "
                "control= chooses the arm with which the others are compared."
            )
        if design is not None:
            raise Refused(
                f"Treatment {show(name)} holds {label}, but {design!r} needs on and off. "
                "Make a column of True and False, or compare in the formula: "
                f"lags({as_code(name)} == 'label of the treated arm', 0)."
            )
        if listed:
            raise Refused(
                f"Treatment {show(name)} holds {label}, which is not among the arms of p "
                f"({show_all(p)}). List every arm in p, or mend the label. Leave the cells of a "
                "washout blank, and a baseline phase out with subset=."
            )
        # The order of the labels in the data says nothing of which is the control.
        remedy = (
            f"Its labels are {show_all(labels)}. Name each with its probability, the control "
            "first: p={<control>: 0.5, <treated>: 0.5}."
        )
        if len(labels) > 4:
            remedy = (
                "Name the arms in p={...}, the control first; for a dose, give mean= and var=, "
                f"or design=tsx.Continuous(...); for a control, write lag({as_code(name)}, 1)."
            )
        raise Refused(
            f"Treatment {show(name)} holds {label}, which is neither on nor off. {remedy}"
        )
    known = codes >= 0
    return np.array([*arms, 0], dtype=np.int16)[codes], None if known.all() else known


def arm_of(label: Any, arms: tuple[Any, ...], listed: bool) -> int:
    """Return the number of the arm that a label stands for; -1 if there is none."""
    if label in arms:
        return arms.index(label)
    if listed:
        matches = [i for i, arm in enumerate(arms) if plain(arm) == plain(label)]
        return matches[0] if len(matches) == 1 else -1
    return 1 if plain(label) in ON else 0 if plain(label) in OFF else -1


def read_probabilities(p: Any, grid: Grid, name: str, known: BoolArray | None) -> FloatArray:
    """Return each arm's probability in each row, from a `p` that has passed `check_p`."""
    if is_number(p):
        on = 0.0 if p < NO_CHANCE else 1.0 if 1 - p < NO_CHANCE else float(p)
        return np.array([[1 - on], [on]])
    chance = _read_by_arm(p, grid, name, known)
    chance[chance < NO_CHANCE] = 0
    return np.asarray(chance / chance.sum(axis=0))


def _by_arm(p: Any) -> list[Any]:
    """Return what is given for each arm; None for the one that takes the remainder."""
    return list(p.values()) if isinstance(p, Mapping) else [None, p]


def stated_probabilities(p: Any, grid: Grid) -> FloatArray:
    """Return each arm's probability in each row, unchecked, and NaN where it is blank."""
    given = _by_arm(p)
    chance = np.zeros((len(given), len(grid)))
    for row, value in zip(chance, given, strict=True):
        if is_number(value):
            row[:] = value
        elif value is not None:
            values, what = grid.table.read(value, "p")
            row[:] = as_numbers(grid.sort(values), what)
    chance[[x is None for x in given]] = 1 - chance.sum(axis=0)
    return chance


def _read_by_arm(p: Any, grid: Grid, name: str, known: BoolArray | None) -> FloatArray:
    given = _by_arm(p)
    rows = [np.zeros(1) if x is None else grid.numbers(x, "p", known) for x in given]
    chance = np.array(np.broadcast_arrays(*map(collapse, rows)))
    outside = (chance < -1e-12) | (chance > 1 + 1e-12)
    if outside.any():
        raise Refused(
            f"p for {show(name)} must lie in [0, 1], but is {show(chance[outside][0])} "
            f"{grid.where(outside.any(axis=0))}. Write 50% as 0.5."
        )
    for arm, value in enumerate(given):
        if value is None:
            chance[arm] = np.maximum(1 - chance.sum(axis=0), 0)
    total = chance.sum(axis=0)
    wrong = np.abs(total - 1) > 1e-6
    if wrong.any():
        raise Refused(
            f"The probabilities of the arms of {show(name)} sum to {show(total[wrong][0])}, not 1, "
            f"{grid.where(wrong)}. Mend p, or give one arm None to take the remainder."
        )
    return chance


def describe_probabilities(arms: tuple[Any, ...], chance: FloatArray) -> str:
    """Return the probabilities in a few words."""

    def extent(values: FloatArray) -> str:
        if len(values) == 1 and 0 < values[0] < 1:
            return f"{values[0]:.3g}"
        random = values[(values > 0) & (values < 1)]
        if not len(random):
            return "0 or 1"
        low, high = f"{random.min():.3g}", f"{random.max():.3g}"
        text = low if low == high else f"{low} to {high}"
        return text if len(random) == len(values) else f"{text} where randomized"

    if arms == (0, 1):
        return f"p = {extent(chance[1])}"
    parts = [f"{show(arm)} (p = {extent(row)})" for arm, row in zip(arms, chance, strict=True)]
    return f"{', '.join(parts[1:])} against {parts[0]}"
