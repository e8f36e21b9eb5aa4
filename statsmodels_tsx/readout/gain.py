"""From an effect per unit and period to the gain over all units in a span of time."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..arrays import FloatArray, pair_codes
from ..data.calendar import Clock, read_duration
from ..data.timeline import Timeline
from ..errors import Refused, show
from ..events.metric import Metric
from ..terms.model_data import ModelData


class Rollout(NamedTuple):
    """What a gain is added up over."""

    span: Clock
    rows: float  # of the table in that span: its units, times the periods in which each is open


def read_rollout(
    gain: Any, metrics: dict[str, Metric], line: Timeline, has_subset: bool
) -> Rollout | None:
    """Return what ``gain=`` asks for. Without it, that is a week if a gain is possible."""
    try:
        if not any(x._is_summed for x in metrics.values()):
            raise Refused(
                f"gain={show(gain)} adds a metric up over units and time, but a mean, a ratio, a "
                "quantile or a distinct count does not add up. Add a sum or a count to the "
                "metrics, or leave gain= out."
            )
        if has_subset:
            raise Refused(
                "With subset= the effects hold for some periods only, so they give no gain at "
                "rollout. Leave gain= out, or pass a table of the units that you want."
            )
        span = read_duration("7D" if gain is None else gain, "gain")
        periods = line.clock.periods_in(span)
        if np.isnan(periods):
            raise Refused(
                f"gain={show(gain)} is no fixed number of the table's periods, which last "
                f"{line.clock.span(1)}. Give a span such as '7D' or '28D'."
            )
    except Refused:
        if gain is None:
            return None
        raise
    return Rollout(span, periods * open_units(line))


def open_units(line: Timeline) -> float:
    """Return the number of units, each counted by the share of the week that its schedule covers.

    A schedule shorter than a week is compared with the day.
    """
    units = max(len(line.units), 1)
    cycles = (line.clock.periods_in_days(days) for days in (7, 1))
    cycle = next((x for x in cycles if 1 < x <= line.span and x == round(x)), None)
    if cycle is None:
        return float(units)
    present = line.present
    slots = pair_codes(line.unit[present], line.local_period[present] % round(cycle))
    return len(np.unique(slots)) / cycle


def share_kept(kept: FloatArray, data: ModelData) -> float:
    """Return the share of a fitted period that lies outside the washouts, on average."""
    return float(kept[data.positions].mean())
