"""``gaps="off"``: absent periods become rows in which treatment was certain to be off.

The design is first bound to the caller's rows, so it never sees the rows that are added.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import BoolArray, IntArray, first_rows, pair_codes, take
from ..data.grid import Grid
from ..designs.assignment import Assignment
from ..errors import Refused, show
from .covariates import Covariate, Labels


def _set_apart(codes: IntArray, absent: BoolArray) -> IntArray:
    """Return the codes renumbered so that each absent row has one of its own."""
    return pair_codes(codes, np.where(absent, np.arange(len(codes)), len(codes)))


def windows_of(grid: Grid) -> IntArray | None:
    """Return each row's window. An absent period holds no flip, so it shares no window."""
    if grid.window_id is None or grid.line.absent is None:
        return grid.window_id
    return _set_apart(grid.window_id, grid.line.absent)


def blank_out(value: Covariate, source: IntArray, absent: BoolArray) -> Covariate:
    """Return a variable on the filled timeline, missing in the absent periods."""
    if isinstance(value, Labels):
        return replace(value, codes=np.where(absent, -1, value.codes[source]))
    return replace(value, values=np.where(absent, np.nan, value.values[:, source]))


def switch_off(flips: Assignment, source: IntArray, absent: BoolArray) -> Assignment:
    """Return a treatment on the filled timeline, in its control arm in the absent periods."""
    if not flips.arms:
        raise Refused(
            f"gaps='off' needs arms, but {show(flips.name)} is a dose, which has no 'off'. Leave "
            "gaps= out."
        )
    control = np.eye(len(flips.arms))[:, :1]
    flip_id = None if flips.flip_id is None else _set_apart(flips.flip_id[source], absent)
    first = slice(None) if flip_id is None else first_rows(flip_id)
    old, off = flips.flips_at(source[first]), absent[first]
    sampler = flips.sampler and flips.sampler.switched_off(old, off)
    if flips.sampler and not sampler:
        raise Refused(f"gaps='off' does not work with this design ({flips.description}).")
    return replace(
        flips,
        observed=flips.observed[source] * ~absent,
        is_observed=None if flips.is_observed is None else flips.is_observed[source] | absent,
        moments=np.where(absent, control, take(flips.moments, source)),
        flip_id=flip_id,
        sampler=sampler,
        description=f"{flips.description}; off in absent periods",
    )
