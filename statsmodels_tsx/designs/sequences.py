"""Each unit follows one of a list of paths."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, BoolArray, FloatArray, IntArray, collapse, first_rows, since_first, take
from ..data.table import is_vector
from ..data.values import plain
from ..data.windows import Grid
from ..errors import Refused, flag, is_number, show, show_all
from .arms import OFF, arm_of, describe_probabilities, read_arms
from .base import Assignment, Balance, Design, Observed, Pooling
from .samplers import DealtPaths, ListedPaths

# If all units follow one path, nothing tells the treatment from a trend that they share. Where that
# is likelier than this, no 95% interval can keep its promise.
ALL_ALIKE = 0.05


def _labels(paths: Any) -> list[Any]:
    """Return the arms' labels, in the order in which the paths first show them."""
    return list(dict.fromkeys(x for path in paths for x in path))


def _names_a_control(label: Any) -> bool:
    return plain(label) in (*OFF, "placebo")


def presumed_control(paths: Any) -> Any:
    """Return the label that names a control, or else the one that begins the first path."""
    return next(filter(_names_a_control, _labels(paths)), paths[0][0])


def _read_control(control: Any, paths: Any) -> Any:
    """Return the label of the paths that `control` names; None if that can be presumed."""
    labels, presumed = _labels(paths), presumed_control(paths)
    least = min(labels, key=lambda x: (0, x) if is_number(x) else (1, str(x)))
    clear = presumed == least or _names_a_control(presumed)
    if control is None:
        if not clear:
            raise Refused(
                f"The paths do not say which arm is the control: {show(presumed)} is listed first, "
                f"but {show(least)} comes first in sorted order. Name it, as in "
                f"control={show(least)}."
            )
        return None
    found = arm_of(control, tuple(labels), True) if np.ndim(control) == 0 else -1
    if found < 0:
        raise Refused(
            f"control={show(control)} is not among the arms of the paths. Name one of "
            f"{show_all(labels)}."
        )
    return None if clear and labels[found] == presumed else labels[found]


class Sequences(Design):
    """Each unit follows one of the listed paths of flips.

    Steps are periods, or windows if flips are held. They are counted from the first row of the
    data if all units fit into one path's time, and otherwise from each unit's first row. There
    is an interval only if the chance that all units draw the same path is at most 5%, which takes
    six units for two paths; with `equal`, it takes six units for two paths and four for more.
    With fewer, the estimate and the exact test remain.

    Parameters
    ----------
    paths : list
        Equally long paths. Each is a string with a letter for each flip, or a list of 0 and 1 or
        of labels.
    p : list of float, optional
        The probability of each path; by default they are equal.
    control : label, optional
        The arm with which the others are compared. By default it is the label 0, "control", "off"
        or "placebo", or else the one that begins the first path. If that one is not also the
        first in sorted order, as in ``["TRR", "RTR", "RRT"]``, the control must be named.
    equal : bool
        Deal the paths out in equal numbers, as crossovers, multiple baselines and stepped wedges
        do, and not by a draw for each unit. If the units are no multiple of the paths, chance
        decides which paths get one more. `ols` then absorbs the periods. The units are counted
        in the data, so keep a row for each that was randomized.

    Examples
    --------
    >>> paths = tsx.Sequences(["ABAB", "BABA"]).draw(4, units=3, rng=0)
    >>> ["".join(path) for path in paths]
    ['BABA', 'ABAB', 'ABAB']
    """

    _control: Any = None  # None if it is presumed
    _equal: bool | None = None  # None unless it is set, so that repr leaves it out
    _own_start: bool | None = None  # whether each unit counts from its own first row, if settled

    def __init__(
        self, paths: Any, p: Any = None, *, control: Any = None, equal: bool = False
    ) -> None:
        listed = list(paths) if isinstance(paths, (list, tuple, np.ndarray)) else []
        if len(listed) < 2 or not all(isinstance(x, str) or is_vector(x) for x in listed):
            raise Refused(
                f"paths must list two paths or more, as in ['AB', 'BA'] or [[0, 1], [1, 0]]; got "
                f"{show(paths)}."
            )
        self._paths = [x if isinstance(x, str) else pd.Series(x).tolist() for x in listed]
        if len({len(x) for x in self._paths}) > 1 or len({tuple(x) for x in self._paths}) < 2:
            raise Refused(
                f"paths must be equally long, and not all the same; got {show(self._paths)}."
            )
        if any(pd.isna(x) or not plain(x).strip("-, ") for x in _labels(self._paths)):
            raise Refused(
                f"paths must hold an arm at every step, with no blank or separator; got "
                f"{show(self._paths)}. Leave a washout blank in the data, within its window."
            )
        if p is not None and not (
            is_vector(p)
            and len(p) == len(listed)
            and all(is_number(x) and x > 0 for x in p)
            and abs(sum(p) - 1) < 1e-6
        ):
            raise Refused(
                f"p must give each of the {len(listed)} paths a positive probability, and sum to "
                f"1; got {show(p)}. Leave it out for equal chances."
            )
        self._p = None if p is None else [float(x) for x in p]
        self._control = _read_control(control, self._paths)
        if flag(equal, "equal"):
            if p is not None:
                raise Refused(
                    f"equal=True gives every path the same number of units, but p is {show(p)}. "
                    "Leave p out, and list a path twice to give it twice as many."
                )
            self._equal = True

    @property
    def _needs_every_flip(self) -> bool:
        return bool(self._equal)

    def _arms(self) -> dict[Any, Any]:
        """Return the arm that each label stands for, the control first."""
        control = presumed_control(self._paths) if self._control is None else self._control
        ordered = sorted(
            _labels(self._paths), key=lambda x: (x != control, not _names_a_control(x))
        )
        binary = set(ordered) in ({0, 1}, {"0", "1"})
        return {x: int(x) if binary else x for x in ordered}

    def _chances(self) -> FloatArray:
        chances = np.array(self._p or [1.0] * len(self._paths))
        return np.asarray(chances / chances.sum())

    def _read(self, values: pd.Series, name: str) -> Observed:
        arms = tuple(self._arms().values())
        return read_arms(values, name, 0.5 if arms == (0, 1) else dict.fromkeys(arms), self)

    def _starts_apart(self, grid: Grid) -> bool:
        if self._own_start is not None:
            return self._own_start
        return not grid.line.aligned or np.ptp(grid.flip_index) >= len(self._paths[0])

    def _since_start(self, grid: Grid, index: IntArray) -> IntArray:
        """Return the rows' periods or flips, counted from where their unit's path starts."""
        return since_first(index, grid.unit) if self._starts_apart(grid) else index - index.min()

    def _aligned(self, grid: Grid, observed: Array, known: BoolArray | None) -> Design:
        design = copy.copy(self)
        design._own_start = True
        return design if design._fits(grid, observed, known) else self

    def _assign(
        self, grid: Grid, name: str, observed: Array, known: BoolArray | None
    ) -> Assignment:
        step, length = self._since_start(grid, grid.flip_index), len(self._paths[0])
        if step.max() >= length:
            raise Refused(
                f"The paths of {self!r} have {length} flips, but a unit has {step.max() + 1}, "
                f"{grid.where(step >= length)}. Give unit=; window=, if a flip is held for several "
                "rows or has rows of washout; and freq='rows', if absent periods do not count. "
                "Remove any rows before or after the paths."
            )
        number = {label: i for i, label in enumerate(self._arms())}
        listed = np.array([[number[x] for x in path] for path in self._paths], dtype=np.int16)
        first = slice(None) if grid.window_id is None else first_rows(grid.window_id)
        law, units = (listed, self._chances(), grid.unit[first], step[first]), grid.unit.max() + 1
        sampler = DealtPaths(*law, int(units)) if self._equal else ListedPaths(*law)
        arms, chance = tuple(self._arms().values()), take(collapse(sampler.means), step)
        origin = "its own first row" if self._starts_apart(grid) else "the first row of the data"
        dealt = " dealt in equal numbers," * bool(self._equal)
        random = sampler.means.max(axis=0) < 1
        return Assignment(
            name,
            observed,
            known,
            arms,
            chance,
            grid.window_id,
            sampler,
            f"one of {len(listed):,} sequences of {length} flips for each unit,{dealt} counted "
            f"from {origin}, {describe_probabilities(arms, chance)}",
            dependence_span=length,
            independent_units=not self._equal,
            adaptive=False,
            centre=sampler.means[:, random].mean(axis=1),
        )

    def _verify(self, grid: Grid, flips: Assignment) -> None:
        assert isinstance(flips.sampler, ListedPaths)
        rows = np.arange(len(grid))[slice(None) if flips.is_observed is None else flips.is_observed]
        rows = rows[np.unique(flips.flips_at(rows), return_index=True)[1]]
        matches = flips.sampler.matches(flips.observed[rows], flips.flips_at(rows))
        wrong = ~matches.any(axis=0)
        if wrong.any():
            at = wrong.argmax()
            seen = [flips.arms[x] for x in flips.observed[rows[grid.unit[rows] == at]]]
            whose = f"unit {show(grid.line.units[at])}" if grid.line.units else "the series"
            raise Refused(
                f"{self!r} could not have produced {show(flips.name)}: {whose} has {show(seen)}, "
                f"{grid.where(grid.unit == at)}. Use the treatment as assigned, check window=, and "
                "give a missed first visit a row with a blank treatment."
            )
        if isinstance(flips.sampler, DealtPaths) and not flips.sampler.possible(matches):
            raise Refused(
                f"{self!r} could not have produced {show(flips.name)}: the paths have "
                f"{show_all(matches.sum(axis=1))} units. Keep the rows of a unit that dropped out, "
                "with a blank outcome; or leave equal=True out, if each unit had a draw of its own."
            )

    def _balance(self, grid: Grid, flips: Assignment) -> Balance | None:
        """Equal numbers cancel what the units share in a period, but a unit's score holds it."""
        if not self._equal or grid.unit.max() == 0:
            return None
        return Balance("the periods", self._since_start(grid, grid.period), ["period"])

    def _pooling(self, grid: Grid) -> Pooling:
        """Sum the scores by unit; or, if the units are too few, leave no degrees of freedom."""
        zeros = np.zeros_like(grid.unit)
        cluster = grid.unit if self._suffice(int(grid.unit.max()) + 1) else zeros
        spent = 2 if self._equal else 1  # The periods' levels take one more.
        return Pooling(cluster, zeros, "sequence", 0, len(self._paths[0]), spent, corrected=True)

    def _suffice(self, units: int) -> bool:
        """Return whether so many units can give an interval."""
        paths = pd.factorize(pd.Series([tuple(x) for x in self._paths]))[0]
        chances = np.bincount(paths, self._chances())
        if not self._equal:
            return bool((chances**units).sum() <= ALL_ALIKE)
        # Two paths allow 20 deals among six units, and three or more at least 24 among four.
        return units >= (6 if len(chances) == 2 else 4)
