"""What ``adjust=`` asked for, and the history that serves it."""

from __future__ import annotations

import numpy as np

from ..arrays import FloatArray, IntArray, members
from ..records import cached_property, record

PARTS = ("calendar", "units", "past")
# What `Adjustment.asked` holds for each setting that leaves out the parts that cannot apply.
SETTINGS: dict[str, tuple[str, ...]] = {"auto": ("auto",), "all": ()}


@record
class History:
    """Outcomes from before the experiment, whose first period is 0."""

    unit: IntArray  # as in the timeline
    period: IntArray
    outcome: FloatArray
    positions: IntArray  # in the caller's history
    supplied: int
    divisor: FloatArray | None = None  # of per=

    @cached_property
    def _by_unit(self) -> dict[int, IntArray]:
        return {int(self.unit[rows[0]]): rows for rows in members(self.unit)}

    def of_units(self, units: IntArray) -> History | None:
        """Return the rows of these rising units, if there are any."""
        found = [self._by_unit[x] for x in units.tolist() if x in self._by_unit]
        if not found:
            return None
        rows = np.concatenate(found)
        kept = (x[rows] for x in (self.unit, self.period, self.outcome, self.positions))
        unit, period, outcome, positions = kept
        divisor = None if self.divisor is None else self.divisor[rows]
        return History(unit, period, outcome, positions, self.supplied, divisor)


@record
class Adjustment:
    """The parts that were asked for, and what they need to know beyond the timeline."""

    asked: tuple[str, ...]  # the parts that were named, or one of SETTINGS
    origin: int  # the periods from a Monday's midnight, or a January, to period 0
    clock_changes: IntArray  # periods, and by how many periods the local clock is ahead from each
    history: History | None
    covariates: tuple[int, ...]  # the controls that are numbers, and not made of the outcome

    @property
    def wanted(self) -> tuple[str, ...]:
        """The parts to use, where they can apply."""
        return ("calendar", "past") if self.asked == SETTINGS["auto"] else self.asked or PARTS
