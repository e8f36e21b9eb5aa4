"""The fitted formula at other values: new rows, or chosen values of its moderators."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..arrays import FloatArray, IntArray, as_positions, collapse, pair_codes
from ..data.table import Table
from ..data.timeline import Timeline, build_timeline
from ..data.values import is_categorical
from ..data.windows import Grid
from ..designs import Bernoulli, Design
from ..designs.base import Assignment
from ..designs.bernoulli import KnownMoments
from ..errors import Refused, show, show_all, warn
from ..terms.columns import LagProduct, centred_columns, write_columns
from ..terms.model_data import Cells, ModelData, lag_rows
from .coding import ColumnSpec, Covariate, FactorColumn, Labels, fill
from .evaluate import Evaluator, tidy
from .parse import parse
from .problem import Problem
from .right_side import evaluate_terms
from .sample import read_absorb, treated_rows


@dataclass(frozen=True, eq=False)
class NewRows:
    """The design matrix in the caller's order, with NaN in the rows that lack something."""

    exog: FloatArray
    index: pd.Index
    cells: IntArray | None  # a fitted row that lies in the same absorbed cells; -1 if none does


class _Unrecorded(Design):
    """Stands for probabilities that were an array, and so belong to the fitted data alone."""

    def _read(self, values: Any, name: str) -> NoReturn:
        raise Refused(
            f"The probabilities of {show(name)} were given as an array or vary along a sequence, "
            "so they are unknown for new rows. Fit with p= the name of a column, and give the new "
            "data that column."
        )


def _supplied_moments(flips: Assignment, line: Timeline) -> FloatArray:
    """Return the moments without the absent periods that count as off."""
    return flips.moments if line.absent is None else collapse(flips.moments[:, ~line.absent])


def _law(flips: Assignment, moments: FloatArray, p: Any) -> Design:
    if p is not None:
        return Bernoulli(p)
    if moments.shape[1] > 1:
        return _Unrecorded()
    if not flips.arms:
        return KnownMoments(*moments[:, 0])
    chance = moments[:, 0]
    return Bernoulli(
        chance[1] if flips.arms == (0, 1) else dict(zip(flips.arms, chance, strict=True))
    )


def build_new_rows(problem: Problem, data: Any, rescaling: FloatArray) -> NewRows:
    """Return the fitted formula's columns on a new schedule, which must bring its own lags.

    `rescaling` is that of the results. It differs from the problem's only in a format-1 file of a
    fit with windows and varying p, whose columns mixed the lags that shared a flip.
    """
    spec, fitted, formula = problem.spec, problem.data, parse(problem.spec.formula)
    if spec.unportable:
        raise Refused(
            f"{spec.unportable[0]}= was given as an array, so it is unknown for new rows. Fit with "
            "the name of a column, and give the new data that column."
        )
    table = Table(data, {}, formula.variables)
    for name, zone in spec.arguments["zones"].items():
        if name in table.frame and isinstance(table.frame[name].dtype, pd.DatetimeTZDtype):
            table.frame[name] = table.frame[name].dt.tz_convert(zone)
    clock, time = fitted.timeline.clock, spec.arguments["time"]
    freq = "rows" if clock.calendar == "rows" else clock
    line = build_timeline(table, time, spec.arguments["unit"], freq)
    grid = Grid(table, line)
    evaluator = Evaluator(table, line, spec.borrowed, spec.states)
    served = spec.arguments.get("served")
    moments = {name: _supplied_moments(x, fitted.timeline) for name, x in fitted.flips.items()}
    design = None
    if served is not None:
        design = _law(fitted.flips[served], moments[served], spec.arguments["p"])
    off_before = 0 if spec.arguments.get("gaps") == "off" else None
    terms = evaluate_terms(formula, evaluator, grid, design, off_before=off_before)
    grid, line = terms.grid, terms.grid.line
    _refuse_new_levels(spec.columns, terms.covariates)
    for name, flips in terms.flips.items():
        always_random = moments[name].max() < 1
        if (
            flips.arms
            and _supplied_moments(flips, line).max() == 1
            and (always_random or not len(flips.randomized_rows))
        ):
            raise Refused(
                f"The new rows give {show(name)} a probability of 0 or 1, where its effects do not "
                "enter. To predict a fixed schedule, set the treatment and keep the fit's p."
            )

    present = treated_rows(terms.flips.values())
    rows = np.flatnonzero(terms.reachable() & (True if present is None else present))
    exog = np.full((len(table), len(spec.columns)), np.nan)
    if len(rows):
        parts = terms.parts(
            [column_spec for column_spec in spec.columns if column_spec.ztildes], rows
        )
        new = {part.columns: part for part in parts}
        effects = tuple(
            replace(effect, parts=tuple(new[part.columns] for part in effect.parts))
            for effect in fitted.blocks
        )
        paths = {name: flips.observed[None] for name, flips in terms.flips.items()}
        lagged, current = lag_rows(line, rows, parts, None), fitted.parameters.rescaling
        mixed = not np.allclose(rescaling, current, rtol=1e-9, atol=1e-12)
        write = centred_columns if fitted.inverses and not mixed else write_columns
        out = write(effects, lagged, paths)
        out = np.linalg.solve(current, rescaling).T @ out if mixed else out
        at = as_positions(line.order)[rows]
        exog[at[:, None], fitted.parameters.effects] = out[0].T
        for place in fitted.parameters.controls:
            exog[at, place] = fill(spec.columns[place].factors, terms.covariates, rows)
    if not fitted.absorbed:
        return NewRows(exog, table.index, None)
    factors = read_absorb(spec.arguments["absorb"], grid)
    joint = np.zeros(fitted.n + len(rows), dtype=np.intp)
    for cells, columns in zip(fitted.absorbed, factors, strict=True):
        codes = np.concatenate([cells.codes[fitted.shuffle], _find_cells(cells, columns, rows)])
        joint = pair_codes(joint, codes)
    example, found = np.full(len(joint), -1), np.full(len(table), -1)
    example[joint[: fitted.n]] = np.arange(fitted.n)
    found[as_positions(line.order)[rows]] = example[joint[fitted.n :]]
    return NewRows(exog, table.index, found)


def _refuse_new_levels(column_specs: tuple[ColumnSpec, ...], values: dict[str, Covariate]) -> None:
    coded = {
        x.code: x.by_level
        for column_spec in column_specs
        for x in column_spec.factors
        if x.by_level
    }
    for code, by_level in coded.items():
        value = values[code]
        if isinstance(value, Labels):
            for i in np.unique(value.codes[~value.missing]):
                if value.levels[i] not in by_level:
                    raise Refused(
                        f"The term {show(code)} holds {show(value.levels[i])}, which no fitted row "
                        "had, so nothing can be predicted for it. Remove those rows."
                    )


def _find_cells(cells: Cells, columns: list[Labels], rows: IntArray) -> IntArray:
    known = {label: i for i, label in enumerate(cells.labels)} | dict.fromkeys(cells.unfitted, -1)
    found = []
    for codes in zip(*(column.codes[rows] for column in columns), strict=True):
        label = min(codes) >= 0 and tuple(x.levels[i] for x, i in zip(columns, codes, strict=True))
        if label and label not in known:
            raise Refused(
                f"No fitted row had the cell {show(label)} of {cells.name}, so nothing can be "
                "predicted for it. Remove those rows."
            )
        found.append(known[label] if label else -1)
    return np.array(found, dtype=np.intp)


MOST_POINTS = 60  # on a line
MOST_LEVELS = 15  # of a number that the formula takes as labels, for it to be drawn as labels


class Moderators:
    """The factors that multiply the main effects. `data` may hold only some of the fitted rows."""

    def __init__(self, problem: Problem, data: ModelData) -> None:
        self._problem, self._data = problem, data
        self._formula = parse(problem.spec.formula)
        effects = [column for column in problem.spec.columns if column.ztildes]
        main = (part for part in data.parts if len(part.product) == 1)
        self._factors = {i: effects[i].factors for part in main for i in part.columns}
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
        fixed = self._fixed(points)
        every = np.ones(self._data.n)  # A part with one value for all rows is taken as unmoderated.
        free = {
            i: every
            * fill(tuple(x for x in factors if x not in fixed), self._values, self._data.rows)
            for i, factors in self._factors.items()
        }
        for point in range(len(next(iter(points.values())))):
            columns = {
                i: free[i] * np.prod([fixed[x][point] for x in factors if x in fixed])
                for i, factors in self._factors.items()
            }
            yield [
                replace(
                    x,
                    moderators=np.array([columns[i] for i in x.columns]),
                )
                for x in self._data.parts
                if len(x.product) == 1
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
