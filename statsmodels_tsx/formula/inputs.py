"""What a caller gave, and the same for some rows of the table."""

from __future__ import annotations

import re
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, IntArray
from ..data.calendar import as_dates, zone_of
from ..data.table import Table, as_frame, is_vector
from ..data.timeline import time_column
from ..data.times import read_dates
from ..data.values import missing_cells
from ..designs import Bernoulli, Design
from ..designs.base import as_design
from ..errors import Refused, one_of, show, show_all
from ..records import cached_property, record
from .parse import parse

DATES = "time, read as dates"  # the column that `Inputs.dated` adds


@record
class Options:
    """The arguments of ``ols`` that describe the experiment."""

    p: Any = None
    design: Any = None
    time: Any = None
    unit: Any = None
    freq: Any = None
    window: Any = None
    absorb: Any = None
    subset: Any = None
    gaps: Any = None
    adjust: Any = None
    history: Any = None
    before: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Return the options that a caller passed by name."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                raise TypeError(
                    f"Unexpected argument {show(name)}. The options are {show_all(known)}."
                )
        return cls(**given)

    @property
    def gaps_off(self) -> bool:
        """Whether absent periods were untreated and not randomized."""
        return self.gaps is not None and one_of(self.gaps, "gaps", ["off"]) == "off"

    @property
    def before_off(self) -> bool:
        """Whether nothing was given before a unit's first row."""
        return self.before is not None and one_of(self.before, "before", ["off"]) == "off"

    @property
    def adjusts(self) -> bool:
        """Whether a baseline is taken out."""
        off = self.adjust is None or self.adjust is False
        if off and self.history is not None:
            raise Refused("history= serves adjust=, which is off. Add adjust='auto'.")
        return not off

    def shared_design(self) -> Design | None:
        """Return the design of the terms that give no law of their own."""
        if self.p is not None and self.design is not None:
            raise Refused("p= is short for design=tsx.Bernoulli(p). Pass only one of the two.")
        if self.design is not None:
            return as_design(self.design)
        return None if self.p is None else Bernoulli(self.p)


@record
class Inputs:
    """A formula with its data and the caller's variables, and how it is to be fitted."""

    formula: str
    data: Any
    scope: Any
    options: Options
    cov_type: Any = "design"
    cov_kwds: Any = None
    relative: bool = False
    per: Any = None
    received: Any = None

    @cached_property
    def table(self) -> Table:
        """The data as columns."""
        return Table(self.data, self.scope, parse(self.formula).variables)

    @cached_property
    def chosen(self) -> BoolArray | None:
        """The rows of the subset, if there is one."""
        return None if self.options.subset is None else self.table.mask(self.options.subset)

    def with_options(self, **changes: Any) -> Inputs:
        """Return the inputs with some arguments of ``ols`` changed."""
        return replace(self, options=replace(self.options, **changes))

    def with_columns(self, columns: Mapping[Any, Any]) -> Inputs:
        """Return the inputs with some columns of the table added or replaced."""
        frame = self.table.frame.copy(deep=False)
        for name, values in columns.items():
            frame[name] = values
        return replace(self, data=frame, scope=ChainMap(dict(self.table.loose), self.scope))

    @cached_property
    def dated(self) -> Inputs:
        """The inputs with times such as 01/03/2026 read as dates, which takes the whole column.

        The text keeps its own column, since the formula may use it.
        """
        time, unit, history = self.options.time, self.options.unit, self.options.history
        dates = _read_text(time_column(self.table, time, unit)[0])
        if dates is None:
            return self
        if history is not None:
            table = Table(as_frame(history, "history"), {}, ())
            if is_vector(time) or (stamps := time_column(table, time, unit)[0]) is None:
                return self  # The fit refuses this history, and says why.
            theirs = _read_text(stamps)
            history = table.frame.assign(**{DATES: stamps.array if theirs is None else theirs})
        return self.with_columns({DATES: dates}).with_options(time=DATES, history=history)

    def take(self, rows: IntArray, relabel: Callable[[Any], Any] | None = None) -> Inputs:
        """Return the inputs as if the table had no other row: nothing is learnt from the rest.

        Rows may repeat if `relabel` is given, which gives their copies labels of their own.
        """
        if self.dated is not self:
            return self.dated.take(rows, relabel)
        table, options, frame, size = self.table, self.options, self.table.frame, (len(self.table),)

        def cut(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {key: cut(x) for key, x in value.items()}
            if is_vector(value) and len(value) == len(table):
                value = table.align(value, "An argument")
            elif not (isinstance(value, (pd.DataFrame, np.ndarray)) and value.shape[:1] == size):
                return value
            if isinstance(value, np.ndarray):
                return value[rows]
            return value.iloc[rows].reset_index(drop=True) if relabel else value.iloc[rows]

        def labels(value: Any) -> Any:
            value = cut(value)
            return relabel(value) if relabel and isinstance(value, pd.Series) else value

        if relabel:
            levels = (x for x in table.index.names if x and x not in frame)
            frame = frame.assign(**{name: table.column(name, "") for name in levels})
        scope, design = ChainMap(dict(table.loose), self.scope), options.shared_design()
        names = (x for x in parse(self.formula).variables if x in scope and x not in frame.columns)
        options = replace(
            options,
            **{name: cut(getattr(options, name)) for name in ("time", "unit", "window")},
            p=None,
            design=design and design._with_arrays(labels),
            absorb=labels(options.absorb),
            subset=None if self.chosen is None else self.chosen[rows],
        )
        return replace(
            self,
            **{name: cut(getattr(self, name)) for name in ("cov_kwds", "per", "received")},
            data=cut(frame),
            scope=scope.new_child({name: cut(scope[name]) for name in names}),
            options=options,
        )


def _read_text(stamps: pd.Series | None) -> pd.DatetimeIndex | None:
    """Return the dates in a column of text; None if it is none, or if each cell is clear alone."""
    if stamps is None or stamps.dtype.kind not in "OU":
        return None
    known = ~missing_cells(stamps)
    first = stamps.iloc[known.argmax()]
    if not isinstance(first, str) or re.match(r"\s*\d{4}", first):
        return None
    try:
        times = read_dates(stamps[known], "time=")
    except Refused:  # The rows that are taken may be readable; if not, their fit says so.
        return None
    return as_dates(times.instant, zone_of(times))[known.cumsum() - 1].where(known)
