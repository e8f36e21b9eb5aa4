"""Finding an event's slot by arithmetic and one equality join, which every engine does well."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import IntArray
from .periods import OUTSIDE, Periods

CELLS_PER_SPAN = 8


@dataclass(frozen=True, eq=False)
class Lookup:
    """Time is cut into equal cells. Cell 0 is all before them, and the last is all after."""

    origin: int  # where cell 0 would begin
    width: int
    slots: IntArray  # unit by cell by piece: the slot from the start of each piece
    cuts: IntArray  # where each piece but the first begins, from the origin

    @property
    def last_cell(self) -> int:
        """The cell of the times after the schedule."""
        return int(self.slots.shape[1]) - 1

    @property
    def one_cell_each(self) -> bool:
        """Whether no period is spread over several cells."""
        used = self.slots[self.slots >= 0]
        return len(used) == len(np.unique(used))


def build_lookup(periods: Periods) -> Lookup:
    """Return cells that no span divides, if those are few; else cells with several pieces."""
    spans = [periods.spans(unit) for unit in range(periods.unit[-1] + 1)]
    edges = np.unique(np.concatenate([edges for edges, _ in spans]))
    extent, most = int(edges[-1] - edges[0]), CELLS_PER_SPAN * max(len(x) for x, _ in spans)
    width = int(np.gcd.reduce(edges - edges[0]))
    if extent // width > most:
        width = -(-extent // most)
    origin, count = int(edges[0]) - width, -(-extent // width) + 2
    starts = origin + width * np.arange(count)

    firsts = [np.searchsorted(edges, starts, "right") for edges, _ in spans]
    inner = [
        np.searchsorted(edges, starts + width, "left") - x
        for (edges, _), x in zip(spans, firsts, strict=True)
    ]
    piece = np.arange(max(x.max() for x in inner) + 1)
    slots, cuts = [], []
    for (edges, values), first, extra in zip(spans, firsts, inner, strict=True):
        at = first[:, None] + np.minimum(piece, extra[:, None])
        slots.append(np.append(OUTSIDE, values)[at])
        cuts.append(np.append(origin, edges)[at[:, 1:]] - origin)
    return Lookup(origin, width, np.array(slots), np.array(cuts))
