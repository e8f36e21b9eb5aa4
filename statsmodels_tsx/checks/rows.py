"""Warnings that the rows may not be the periods that they were taken for."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .._compat import column_values
from ..arrays import Array, pair_codes, runs
from ..data.timeline import Timeline
from ..data.times import is_dated, read_times
from ..data.values import distinct
from ..errors import Refused, show
from ..formula.problem import Problem
from ..terms.model_data import Dropped, ModelData
from .findings import THRESHOLD

# Numbers do not show that they are times, so their heading has to.
_TIME_HEADING = re.compile(
    r"(^|[\W_])(t|ts|h|hr|time(stamp)?|date|year|month|week|day|hour|minute|period|slot)s?($|[\W_])",
    re.IGNORECASE,
)
_ID_HEADING = re.compile(r"(^|[\W_])(id|unit)$", re.IGNORECASE)


def lost_to_gaps(data: ModelData) -> Iterator[str]:
    """Doubt a fit whose rows lack their lags at one time of day or week, or mostly."""
    line, lacking = data.timeline, data.sample.dropped.get(Dropped.NO_LAG, 0)
    if lacking <= data.parameters.last_lag * max(len(line.units), 1) and lacking <= data.n:
        return
    if cycle := _cycle_of_gaps(data):
        yield (
            f"{lacking:,} rows were dropped for lack of a lag, after gaps that end at the same "
            f"{cycle}, so the effects leave that time out. If nothing was treated in the gaps (as "
            "when closed), pass gaps='off'."
        )
    elif data.n < lacking <= data.parameters.last_lag * len(line.units):
        yield (
            f"Most rows lack a lag ({lacking:,} dropped, {data.n:,} fitted), since the units are "
            "short. If nothing was given before a unit's first row, pass before='off'; else use "
            "fewer lags."
        )
    elif lacking > data.n:
        yield (
            f"Most rows lack a lag ({lacking:,} dropped, {data.n:,} fitted). Check that a period "
            f"is {line.clock.span(1)} (freq= sets it); if so, use fewer lags."
        )


def _cycle_of_gaps(data: ModelData) -> str | None:
    """Return the cycle at one point of which the gaps end more often than chance allows."""
    line, sample = data.timeline, data.sample
    lost = np.flatnonzero((line.depth == 0) & ~sample.reachable)
    lost = lost[(lost > 0) & (line.unit[lost] == line.unit[lost - 1])]
    lost = lost if sample.chosen is None else lost[sample.chosen[lost]]
    ends = np.unique(line.period[lost])  # A gap that the units share counts once.
    cycles = {
        f"time of {name}": line.clock.periods_in_days(days)
        for name, days in (("day", 1), ("the week", 7))
    }
    if line.clock.calendar == "number":
        cycles = {f"point in every {length} periods": length for length in (7, 24, 168)}
    for name, length in cycles.items():
        if len(ends) and length > 1 and float(length).is_integer():
            most = np.unique(ends % int(length), return_counts=True)[1].max()
            if length * special.bdtrc(most - 1, len(ends), 1 / length) < THRESHOLD:
                return name
    return None


def misread_order(problem: Problem) -> Iterator[str]:
    """Doubt the order of the rows, if it stands for time and the columns of times disagree."""
    line = problem.data.timeline
    if line.clock.calendar != "rows" or problem.spec.arguments.get("time", "an array") is not None:
        return
    numbered = _numbered_times(problem)
    if any(_rises(column_values(problem.frame, i)) for i in numbered):
        return
    repeating, disordered = [], []
    for times, certain in _columns_of_times(problem, numbered):
        steps = _steps(times, line)
        if (steps > 0).all():
            return
        if (steps >= 0).all() and steps.any():
            repeating.append((times, certain))
        elif certain:
            disordered.append(times)
    if disordered and not any(certain for _, certain in repeating):
        yield (
            f"The rows were taken as periods in the order given, but {_called(disordered[0])} does "
            f"not rise from row to row. {_pass_time(disordered[0])}."
        )
        return
    for times, certain in repeating:
        columns = [*_index_levels(problem.frame), *(x for _, x in problem.frame.items())]
        apart = [
            x for x in columns if x.name not in problem.data.flips and _tells_apart(x, times, line)
        ]
        if any(_is_time(x.name) for x in apart):  # such as the hour beside a date
            return
        units = [x.name for x in apart if x.dtype.kind in "OU" or _ID_HEADING.search(str(x.name))]
        # Whoever controls for the date knows that it repeats.
        if units or (certain and all(name != times.name for name, _ in problem.spec.reads)):
            yield _repeats(times, units[0] if units else None, bool(line.units))
            return


def _index_levels(frame: pd.DataFrame) -> list[pd.Series]:
    index = frame.index
    count = index.nlevels if index.nlevels > 1 or index.name is not None else 0
    return [index.get_level_values(i).to_series() for i in range(count)]


def _guesses(data: ModelData) -> bool:
    """Return whether numbers are taken for times by their heading: in one series, with lags."""
    return data.parameters.last_lag > 0 and not data.timeline.units


def _numbered_times(problem: Problem) -> list[int]:
    """Return the places of the columns of numbers whose headings suggest times."""
    frame = problem.frame
    headings = enumerate(frame.columns.tolist() if _guesses(problem.data) else ())
    return [i for i, x in headings if _is_time(x) and column_values(frame, i).dtype.kind in "iuf"]


def _rises(values: object) -> bool:
    """Return whether the column of a single series is plain numbers that rise from row to row."""
    return isinstance(values, np.ndarray) and bool((values[1:] > values[:-1]).all())


def _columns_of_times(problem: Problem, numbered: list[int]) -> Iterator[tuple[pd.Series, bool]]:
    """Yield the columns and index levels that may be times, and whether they certainly are."""
    frame, guess = problem.frame, _guesses(problem.data)
    yield from ((frame.iloc[:, i], False) for i in numbered)
    for i, dtype in enumerate(frame.dtypes.tolist()):
        if dtype.kind in "OUM" and is_dated(values := frame.iloc[:, i]):
            yield values, True
    for level in _index_levels(frame):
        is_unit = level.name is not None and level.name == problem.spec.arguments.get("unit")
        numbers, certain = level.dtype.kind in "iuf", frame.index.nlevels > 1
        if numbers and not is_unit and (certain or (guess and _is_time(level.name))):
            yield level, certain


def _is_time(heading: object) -> bool:
    return bool(_TIME_HEADING.search(str(heading)))


def _called(values: pd.Series) -> str:
    return "a level of the index" if values.name is None else show(values.name)


def _pass_time(values: pd.Series) -> str:
    return "Pass the times as time=" if values.name is None else f"Pass time={show(values.name)}"


def _repeats(times: pd.Series, unit: object, has_units: bool) -> str:
    seen = f"The rows were taken as one period after another, but {_called(times)} repeats"
    if has_units:
        return f"{seen} within a unit. Give each row a time of its own, and pass it as time=."
    return (
        f"{seen}, so the lags may come from other units. {_pass_time(times)} and "
        f"unit={'...' if unit is None else show(unit)}; for a single series, pass as time= a "
        "column with each row's own time."
    )


def _steps(values: pd.Series, line: Timeline) -> Array:
    """Return the steps in time between the rows of a unit."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "i":
        times, unit = values.to_numpy()[line.order], line.unit
    else:
        values = values.iloc[line.order]
        times = distinct(values, "A column of times")[0]
        values, unit, times = values[times >= 0], line.unit[times >= 0], times[times >= 0]
        # Times that cannot be read stay numbered as they first appear, which shows if they recur.
        with contextlib.suppress(Refused):
            times = read_times(values, "").instant if len(values) else times
    return np.asarray((times[1:] - times[:-1])[unit[1:] == unit[:-1]])


def _tells_apart(column: pd.Series, times: pd.Series, line: Timeline) -> bool:
    """Return whether a column has a few values that recur, each at most once at any time."""
    moment = pair_codes(line.unit, pd.factorize(times)[0][line.order])
    try:
        codes, labels = pd.factorize(column)
    except TypeError:  # cells that hold lists
        return False
    if len(labels) > 2 * runs(moment)[1].max() and not _is_time(column.name):
        return False
    return bool(pair_codes(moment, codes[line.order]).max() + 1 == len(moment))
