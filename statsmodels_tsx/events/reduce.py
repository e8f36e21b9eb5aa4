"""Reducing events inside the engine that holds them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..arrays import IntArray
from ..data.values import distinct as distinct_values
from ..data.values import plain
from ..errors import Refused, show
from ..records import record
from .engines import distinct, fetch, send
from .log import Log
from .metric import Metric
from .periods import NO_TIME, NO_UNIT, OUTSIDE, Periods
from .quantiles import Bins

CELLS_PER_SPAN = 8


@record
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


def reduce(
    log: Log,
    periods: Periods,
    metrics: Mapping[str, Metric],
    bins: Mapping[int, Bins],
    unit: str | None,
) -> pd.DataFrame:
    """Return counts and sums, each row with its "slot" and, under by=, its "kind"."""
    lookup, hows = build_lookup(periods), [x.how for x in metrics.values()]
    keys = log.unit_keys(periods.rows.units) if unit else None
    frame = log.in_cells(lookup.width, lookup.origin)
    cell = nw.col("cell").clip(0, lookup.last_cell)
    frame = frame.with_columns(cell=cell.fill_null(lookup.last_cell + 1).cast(nw.Int32))
    by = ["cell"] if keys is None else ["unit", "cell"]
    if lookup.cuts.size or ("nunique" in hows and not lookup.one_cell_each):
        frame = _with_slots(frame, lookup, keys, by)
        by[-1] = "slot"
    sums = _sum(frame, by + ["kind"] * ("kind" in frame.collect_schema()), hows, bins)
    if keys is None:
        return sums.assign(slot=_slots(sums, lookup, np.zeros(len(sums), dtype=np.intp)))
    seen, labels = distinct_values(sums["unit"], f"The events' column {show(unit)}")
    slots = _slots(sums, lookup, _unit_numbers(labels, keys, unit)[seen])
    return sums.assign(slot=np.where((seen < 0) & (slots != NO_TIME), NO_UNIT, slots))


def _sum(frame: Any, by: list[str], hows: list[str], bins: Mapping[int, Bins]) -> pd.DataFrame:
    reductions, queries = {"n": nw.len()}, []
    for i, how in enumerate(hows):
        if how in ("mean", "count"):
            reductions[f"count{i}"] = nw.col(f"m{i}").count()
        if how in ("mean", "sum"):
            reductions[f"value{i}"] = nw.col(f"m{i}").sum()
        if how == "nunique":
            # On Dask, narwhals' n_unique counts a value once in every partition that holds it.
            values = distinct(frame.select(*by, f"m{i}").drop_nulls(f"m{i}"))
            queries.append(values.group_by(by).agg(nw.len().alias(f"count{i}")))
    for i, each in bins.items():
        binned = each.place(frame, f"m{i}").rename({"bin": f"bin{i}"})
        counts = {f"count{i}": nw.col(f"m{i}").count(), f"fraction{i}": nw.col("fraction").sum()}
        queries.append(binned.group_by([*by, f"bin{i}"]).agg(**counts, **reductions))
        reductions = {}  # The first quantile's pass over the log has brought the other sums too.
    if reductions:
        queries.append(frame.group_by(by).agg(**reductions))
    found = [fetch(query) for query in queries]
    names = list(dict.fromkeys(name for part in found for name in part))
    parts = [part.reindex(columns=names, fill_value=0) for part in found]
    return pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)


def _with_slots(frame: Any, lookup: Lookup, keys: list[Any] | None, on: list[str]) -> Any:
    n_units, n_cells, n_pieces = lookup.slots.shape
    columns = {"cell": np.tile(np.arange(n_cells), n_units), "slot": lookup.slots[..., 0].ravel()}
    if keys is not None:
        labels = pd.Series(keys, dtype=object if isinstance(keys[0], str) else None)
        columns["unit"] = np.repeat(labels.to_numpy(), n_cells)
    slot = nw.col("slot")
    for i in range(n_pieces - 1):
        columns[f"cut{i}"] = lookup.cuts[..., i].ravel()
        columns[f"step{i}"] = (lookup.slots[..., i + 1] - lookup.slots[..., i]).ravel()
        # PostgreSQL casts a truth value to no other number than a 32-bit integer.
        later = (nw.col("micros") >= nw.col(f"cut{i}")).fill_null(False).cast(nw.Int32)
        slot = slot + later * nw.col(f"step{i}")
    schema = frame.collect_schema()
    table = send(columns, frame).with_columns(nw.col(name).cast(schema[name]) for name in on)
    untimed = (nw.col("cell") > lookup.last_cell).cast(nw.Int32) * (NO_TIME - OUTSIDE)
    joined = frame.join(table, on=on, how="left")
    return joined.with_columns(slot=(slot.fill_null(OUTSIDE) + untimed).cast(nw.Int64))


def _unit_numbers(labels: list[Any], keys: list[Any], unit: str | None) -> IntArray:
    """Return the number in the schedule of each label, or -1; and a last -1 for a missing one."""
    numbers = {key: i for i, key in enumerate(keys)}
    spelt = {plain(key).lstrip("0"): key for key in keys}
    for label in labels:
        if label not in numbers and plain(label) and plain(label).lstrip("0") in spelt:
            raise Refused(
                f"The events' column {show(unit)} holds {show(label)}, but the schedule has "
                f"{show(spelt[plain(label).lstrip('0')])}. Spell each unit alike in both."
            )
    return np.array([*(numbers.get(label, -1) for label in labels), -1], dtype=np.intp)


def _slots(sums: pd.DataFrame, lookup: Lookup, codes: IntArray) -> IntArray:
    """Return the slot of each row of sums, given its unit's number."""
    if "slot" in sums:
        return np.asarray(sums["slot"], dtype=np.intp)
    cell = np.asarray(sums["cell"], dtype=np.intp)
    found = np.where(codes < 0, OUTSIDE, lookup.slots[codes, np.minimum(cell, lookup.last_cell), 0])
    return np.where(cell > lookup.last_cell, NO_TIME, found)
