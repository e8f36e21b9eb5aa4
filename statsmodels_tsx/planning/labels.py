"""Labels for copied rows: new ones where a real experiment would have them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arrays import IntArray, first_rows, pair_codes
from .horizon import Horizon, Layout


def renew(values: pd.Series, layout: Layout, horizon: Horizon, is_unit: bool) -> pd.Series:
    """Return a copied column as a larger experiment would have it.

    Dates and the like run on from lap to lap, while the hour or the weekday recurs. A label that
    belongs to one unit is new in each copy of that unit.
    """
    if len(values) != len(layout.lap) or values.dtype.kind == "b":
        return values
    if values.dtype.kind == "f" and (values % 1 != 0).any():
        return values
    clock, first = horizon.history.data.timeline.clock, (layout.lap == 0) & (layout.twin == 0)
    codes = pd.factorize(values)[0][first] + 1
    unit, period, suffix = layout.unit[first], layout.period[first], 0 * layout.lap
    pairs = pair_codes(unit, codes)
    if layout.lap.any() and 2 * _longest(pairs, period) <= _longest(pair_codes(unit, unit), period):
        if values.dtype.kind in "iuf":
            known = values[first].to_numpy(float, na_value=np.nan)
            if (np.diff(known) >= 0)[np.diff(unit) == 0].all():
                values = values + layout.lap * int(np.ptp(known) + 1)
        elif values.dtype.kind == "M" and clock.calendar in ("wall", "elapsed"):
            values = values + pd.to_timedelta(layout.lap * horizon.lap_length * clock.step, "us")
        else:
            suffix = layout.lap
    own = is_unit or (unit[-1] > unit[0] and pairs.max() + 1 == len(np.unique(codes)))
    if layout.twin.any() and own and (is_unit or values.dtype.kind != "M"):
        suffix = suffix * (layout.twin.max() + 1) + layout.twin
    if not suffix.any():
        return values
    return pd.Series(pair_codes(pd.factorize(values)[0] + 1, suffix), dtype="category").where(
        values.notna()
    )


def _longest(codes: IntArray, period: IntArray) -> int:
    """Return the most periods from the first row of a code to its last."""
    return int((period - period[first_rows(codes)][codes]).max()) + 1
