"""What the table of ``aggregate`` says of the experiment, read from its columns alone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..data.calendar import as_dates, as_wall, zone_of
from ..data.table import lacks
from ..data.times import read_dates
from ..data.values import as_numbers, plain
from ..data.windows import KEPT
from ..designs import Bernoulli, Design, Stratified
from ..errors import Refused, show
from ..records import record


@record
class TableLayout:
    """The arguments of a fit, and what it takes to monitor it and to scale up its sums."""

    time: str
    unit: str | None
    unit_name: str  # what the log calls a unit
    window: str | None  # None if each flip has one period
    design: Design | None  # None if the table has no probabilities of arms
    kept: FloatArray  # by row, the share of the period that lies outside the washouts
    end: pd.Timestamp  # the planned end, on the clock of the column `time`

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments of ``ols``."""
        return {name: getattr(self, name) for name in ("time", "unit", "window", "design")}


def read_layout(table: pd.DataFrame) -> TableLayout:
    """Return the layout of a table from ``aggregate``, which may have been through a file.

    Columns cannot tell of blocks, or of flips that units share. Those need the design itself.
    """
    for name in ("time", "start", "end"):
        if name not in table:
            raise Refused(
                f"A table from tsx.aggregate has a column {name!r}, but "
                f"{lacks(name, table.columns)}"
            )
    unit = ["unit"] if "unit" in table else []
    flips, periods = (len(table[[*unit, x]].drop_duplicates()) for x in ("start", "time"))
    if periods < len(table.dropna(subset="time")):
        raise Refused(
            "The table has several rows for one period of a unit, as by= gives. Keep one group's "
            "rows, or aggregate without by=."
        )
    return TableLayout(
        time="time",
        unit="unit" if unit else None,
        unit_name=_unit_name(table),
        window="start" if flips < periods else None,
        design=_design(table),
        kept=_numbers(table, KEPT) if KEPT in table else np.ones(len(table)),
        end=_planned_end(table),
    )


def _unit_name(table: pd.DataFrame) -> str:
    """Return the name of the column that repeats "unit", if there is one."""
    others = (x for x in table if "unit" in table and x != "unit")
    return str(next((x for x in others if table[x].equals(table["unit"])), "unit"))


def _numbers(table: pd.DataFrame, name: str) -> FloatArray:
    return as_numbers(table[name], f"column {show(name)}")


def _planned_end(table: pd.DataFrame) -> pd.Timestamp:
    ends = read_dates(table["end"], "column 'end'")
    if {"tz", "local_start"} <= set(table):
        wall = as_wall(ends.instant, table["tz"].to_numpy(dtype=object))
        return as_dates(wall, None).max()
    return as_dates(ends.instant, zone_of(ends)).max()


def _design(table: pd.DataFrame) -> Design | None:
    p = _arms(table) or (_probability(table, "p") if "p" in table else None)
    if p is None:
        return None
    return Stratified("stratum", p) if "stratum" in table else Bernoulli(p)


def _probability(table: pd.DataFrame, name: str) -> float | str:
    """Return a column's one value, or else its name."""
    values = np.unique(_numbers(table, name))
    return float(values[0]) if len(values) == 1 and np.isfinite(values[0]) else name


def _arms(table: pd.DataFrame) -> dict[Any, float | str] | None:
    """Return each arm's probability, from the columns p_<label> after Z that add up to 1."""
    if "Z" not in table:
        return None
    labels = {plain(x): x for x in table["Z"].dropna().unique().tolist()}
    arms, total = {}, np.zeros(len(table))
    for name in list(table)[list(table).index("Z") :]:
        if isinstance(name, str) and name.startswith("p_"):
            arms[labels.get(plain(name[2:]), name[2:])] = _probability(table, name)
            total += _numbers(table, name)
            if len(arms) > 1 and np.allclose(total[~np.isnan(total)], 1):
                return arms
    return None
