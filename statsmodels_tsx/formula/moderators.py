"""The moderators of a fitted formula at chosen values, for ``at=`` and ``over=``."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, as_positions
from ..data.table import Table
from ..data.timeline import Timeline
from ..data.values import is_categorical
from ..errors import Refused, show, show_all, warn
from ..terms.columns import LagProduct
from ..terms.model_data import ModelData
from .coding import Covariate, FactorColumn, Labels, fill
from .evaluate import Evaluator, tidy
from .parse import parse
from .problem import Problem

MOST_POINTS = 60  # on a line
MOST_LEVELS = 15  # of a number that the formula takes as labels, for it to be drawn as labels


class Moderators:
    """The factors that multiply the main effects. `data` may hold only some of the fitted rows."""

    def __init__(self, problem: Problem, data: ModelData) -> None:
        self._problem, self._data = problem, data
        self._formula = parse(problem.spec.formula)
        effects = [column for column in problem.spec.columns if column.ztildes]
        self._main = [part for part in data.parts if len(part.product) == 1]
        self._factors = {i: effects[i].factors for part in self._main for i in part.columns}
        codes = dict.fromkeys(x.code for factors in self._factors.values() for x in factors)
        evaluator = self._evaluator(problem.table, data.timeline)
        found = {code: evaluator.evaluate(self._formula.factors[code]) for code in codes}
        self._values: dict[str, Any] = {code: x.value for code, x in found.items()}
        self._reads = {code: dict(sorted(x.reads)) for code, x in found.items()}
        self._depth = max((lag for x in found.values() for _, lag in x.reads), default=0)

    def _evaluator(self, table: Table, line: Timeline) -> Evaluator:
        return Evaluator(table, line, self._problem.spec.borrowed, self._problem.spec.states)

    def _seen(self, name: Any, argument: str) -> pd.Series:
        """Return the values of a variable that moderate the fitted rows."""
        lags = {reads[name] for reads in self._reads.values() if name in reads}
        if not lags:
            known = dict.fromkeys(x for reads in self._reads.values() for x in reads)
            remedy = "Write the formula as 'Y ~ lags(Z, 2) * x' for effects that vary with x."
            raise Refused(
                f"{argument}= names {show(name)}, which moderates no effect. "
                + (f"Name a variable among {show_all(known)}." if known else remedy)
            )
        line = self._data.timeline
        rows = np.concatenate([line.back(lag)[self._data.rows] for lag in lags])
        values = self._problem.table.column(name, argument)
        return values.iloc[as_positions(line.order)[rows]].dropna()

    def grid(self, name: Any) -> tuple[pd.Series, bool]:
        """Return values that a variable took, over its range; and whether they are labels."""
        seen = self._seen(name, "over").drop_duplicates()
        coded = any(
            isinstance(self._values[code], Labels) and name in reads
            for code, reads in self._reads.items()
        )
        seen = (seen if coded else tidy(seen, f"Column {show(name)}")).sort_values()
        if seen.dtype.kind not in "iufM" or is_categorical(seen):
            return seen, coded or len(seen) <= 2
        if len(seen) > MOST_POINTS:
            place = ((seen - seen.iloc[0]) / (seen.iloc[-1] - seen.iloc[0])).to_numpy(float)
            seen = seen.iloc[np.unique(np.searchsorted(place, np.linspace(0, 1, MOST_POINTS)))]
        return seen, len(seen) <= (MOST_LEVELS if coded else 2)

    def read(self, at: Any) -> dict[str, pd.Series]:
        """Return the argument `at` as one point, each value of its column's type."""
        if not isinstance(at, Mapping) or not at:
            raise Refused(f"at must be a dict, such as {{'day': 14}}; got {show(at)}.")
        point = {}
        for name, value in at.items():
            seen = self._seen(name, "at")
            if np.ndim(value) or pd.isna(value):
                raise Refused(f"at= needs one value for {show(name)}; got {show(value)}.")
            ordered = seen.dtype.kind in "iufM" and not is_categorical(seen)
            try:
                if seen.dtype.kind == "M":
                    value = pd.Timestamp(value if isinstance(value, str) else value.isoformat())
                    move = value.tz_convert if value.tz else value.tz_localize
                    value = move(seen.dt.tz)
                outside = not seen.min() <= value <= seen.max() if ordered else False
            except (AttributeError, TypeError, ValueError):
                raise Refused(
                    f"at= gives {show(value)} for {show(name)}, which holds values such as "
                    f"{show(seen.iloc[0])}. Give one of that kind."
                ) from None
            if is_categorical(seen) and value not in seen.cat.categories:
                raise _unknown(name, value, seen.unique())
            if outside:
                warn(
                    f"at= gives {show(value)} for {show(name)}, which ran only from "
                    f"{show(seen.min())} to {show(seen.max())}. The effect there is the formula's "
                    "extrapolation, and no experiment's."
                )
            point[name] = pd.Series([value], dtype=seen.dtype if is_categorical(seen) else None)
        return point

    def parts_at(self, points: Mapping[str, pd.Series]) -> Iterator[list[LagProduct]]:
        """Yield for each point the effect columns, with these variables so set in every period."""
        fixed, rows, line = self._fixed(points), self._data.rows, self._data.timeline
        every = np.ones(self._data.n)  # A part with one value for all rows is taken as unmoderated.
        free = {
            i: every
            * np.nan_to_num(
                fill(tuple(x for x in factors if x not in fixed), self._values, rows, line)
            )
            for i, factors in self._factors.items()
        }
        for point in range(len(next(iter(points.values())))):
            columns = {
                i: free[i] * np.prod([fixed[x][point] for x in factors if x in fixed])
                for i, factors in self._factors.items()
            }
            yield [
                replace(x, moderators=np.array([columns[i] for i in x.columns])) for x in self._main
            ]

    def _fixed(self, points: Mapping[str, pd.Series]) -> dict[FactorColumn, FloatArray]:
        """Return the value at each point of every factor that is made of these variables."""
        codes = [code for code, reads in self._reads.items() if reads.keys() & points.keys()]
        for code in codes:
            if lacking := self._reads[code].keys() - points.keys():
                raise Refused(
                    f"The moderator {show(code)} also depends on {show_all(sorted(lacking))}. Give "
                    "at= a value for each, or write the product with ':'."
                )
        # Each point is held for long enough that every lag of it has arrived in its last row.
        hold, table = self._depth + 1, self._problem.table
        new = {name: values.repeat(hold) for name, values in points.items()}
        after = {name: pd.concat([table.column(name, "at"), x]) for name, x in new.items()}
        alone, among = self._evaluate(codes, new), self._evaluate(codes, after)
        last = np.arange(hold - 1, len(next(iter(new.values()))), hold)
        fixed = {}
        for x in (x for factors in self._factors.values() for x in factors if x.code in codes):
            fixed[x], value = fill((x,), among, len(table) + last), among[x.code]
            if isinstance(value, Labels) and x.by_level and np.isnan(fixed[x]).any():
                code = value.codes[len(table) + last][np.isnan(fixed[x])][0]
                raise _unknown(x.code, [*value.levels, None][code], x.by_level)
            if not np.isfinite(fixed[x]).all():
                raise Refused(f"The moderator {show(x.code)} has no finite value there.")
            if not np.allclose(fill((x,), alone, last), fixed[x], rtol=1e-9, atol=0):
                raise Refused(
                    f"The moderator {show(x.code)} depends on other rows, so it has no value at a "
                    "chosen point. Write it with center(), standardize() or lag(), or make it a "
                    "column."
                )
        return fixed

    def _evaluate(self, codes: list[str], columns: dict[str, pd.Series]) -> dict[str, Covariate]:
        frame = pd.DataFrame({name: x.reset_index(drop=True) for name, x in columns.items()})
        evaluator = self._evaluator(Table(frame, {}, ()), Timeline.of_rows(len(frame)))
        found: dict[str, Any] = {
            x: evaluator.evaluate(self._formula.factors[x]).value for x in codes
        }
        return found


def _unknown(name: str, value: Any, levels: Any) -> Refused:
    return Refused(
        f"at= makes {show(name)} {show(value)}, which no fitted row had. Choose among "
        f"{show_all(levels)}."
    )
