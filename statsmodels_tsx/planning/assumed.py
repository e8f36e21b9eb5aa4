"""The effects that a plan supposes: the outcomes that they make, and the total to be found."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import FloatArray, reciprocal, since_first
from ..data.table import is_vector
from ..errors import Refused, is_number, show, show_all
from ..records import cached_property, record
from ..terms.columns import Paths
from ..terms.model_data import ModelData

# By treatment, arm or spillover: lags by timeline rows, or by one column if all rows are alike.
ByLag = dict[str, FloatArray]


@record
class AssumedEffects:
    """What the caller supposes, and the total that is tested."""

    effects: dict[str, Any]  # a column by lag, or a function of the rows
    term: Any
    sd: float  # of the total, between units

    @classmethod
    def of(cls, data: ModelData, effects: Any, term: Any, sd: Any) -> AssumedEffects:
        """Read `effects`: a list by lag, a function of the rows, or a dict of those."""
        parameters, read = data.parameters, {}
        curve, span = parameters.curve(term), data.timeline.span
        given = effects if isinstance(effects, Mapping) else {curve.members[0]: effects}
        for name, values in given.items():
            read[parameters.resolve(name)] = values if callable(values) else _by_lag(values, span)
        unknown = [x for x in read if x in data.flips and len(data.flips[x].arms) > 2]
        if unknown:
            raise Refused(
                f"effects must name an arm of {unknown[0]}: "
                f"{show_all(c.term for c in parameters.curves)}."
            )
        if curve.weighted:
            raise Refused("An effect weighted by h has no planned total. Plan without h.")
        curve.total()
        if not (is_number(sd) and 0 <= sd < np.inf):
            raise Refused(f"effect_sd must be a number, 0 or more; got {show(sd)}.")
        return cls(read, term, float(sd))

    def on_rows(self, data: ModelData, rows: pd.DataFrame) -> ByLag:
        """Return the effects in the rows of one experiment."""
        if not any(map(callable, self.effects.values())):
            return self.effects
        line, elapsed = data.timeline, np.zeros(len(rows), dtype=np.intp)
        elapsed[line.order] = since_first(line.period, line.unit)
        return {
            name: _by_row(x, rows.assign(elapsed=elapsed), line.order) if callable(x) else x
            for name, x in self.effects.items()
        }


def _by_lag(values: Any, span: int) -> FloatArray:
    if is_vector(values) and len(values) > span:
        raise Refused(
            f"effects lists {len(values):,} lags, but the history has only {span:,} periods. Give "
            "the effect at lags 0, 1, ...; for one that changes over time, a function of the rows."
        )
    try:
        array = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim > 1 or not len(array) or not np.isfinite(array).all():
        raise Refused(f"effects must list the effect at lags 0, 1, ...; got {show(values)}.")
    return array[:, None]


def _by_row(function: Any, rows: pd.DataFrame, order: Any) -> FloatArray:
    found = function(rows)
    by_lag = isinstance(found, (list, tuple)) and not (
        len(found) == len(rows) and is_number(found[0])
    )
    try:
        lags = [
            x.reindex(rows.index) if isinstance(x, pd.Series) and rows.index.is_unique else x
            for x in (found if by_lag else [found])
        ]
        array = np.array(
            [np.broadcast_to(np.asarray(x, dtype=float), len(rows))[order] for x in lags]
        )
    except (TypeError, ValueError):
        array = np.empty(0)
    if not len(array) or not np.isfinite(array).all():
        raise Refused(
            f"The function in effects= must return a finite number for each of the {len(rows):,} "
            f"rows, or a list of such by lag; got {show(found)}."
        )
    return array


@record
class Outcomes:
    """The potential outcomes of one experiment's rows."""

    data: ModelData
    effects: ByLag
    tested: tuple[str, ...]  # the members of the total
    sd: float
    relative: bool
    divisor: FloatArray | None  # by timeline row
    more_noise: FloatArray | float  # added to the history's outcome

    @cached_property
    def _ztildes(self) -> dict[str, Any]:
        return {x.label: x for x in self.data.ztildes}

    def _reached(self, name: str, lag: int) -> FloatArray:
        """Return 1 in the fitted rows for which this lag was randomized, else 0."""
        flips, line = self.data.flips, self.data.timeline
        idle = (flips[name].variance() if name in flips else self._ztildes[name].variance) == 0
        if not idle.any():
            return np.ones(self.data.n)
        return 1 - line.shift(np.broadcast_to(idle, len(line)) * 1.0, lag)[self.data.rows]

    def _shares(self, effects: ByLag) -> FloatArray:
        """Return each fitted row's part in the total, which weighs the rows as the fit's does."""
        data, shares = self.data, np.zeros(self.data.n)
        size = None if self.divisor is None else self.divisor[data.rows]
        size = data.outcome if self.relative else size
        for name in effects.keys() & self.tested:
            for k in np.flatnonzero(effects[name].any(axis=1)).tolist():
                reached = self._reached(name, k)
                weights = reached if size is None else reached * size
                # A percentage is of all rows; an amount, of those that the lag can reach.
                whole = data.outcome if self.relative else weights
                weights = weights * reciprocal(np.sum(whole, keepdims=True))
                shares += weights * np.broadcast_to(effects[name][k], len(data.timeline))[data.rows]
        return shares

    @cached_property
    def total(self) -> float:
        """The total that the fit should find, without the rounding error of a long sum."""
        shares = self._shares(self.effects)
        size = sum(float(np.abs(x).max(axis=1).sum()) for x in self.effects.values())
        return float(f"{shares.sum():.13g}") if abs(shares.sum()) > 1e-12 * size else 0.0

    @cached_property
    def _shape(self) -> ByLag:
        """Effects that sum to 1, along which a unit departs from the others."""
        means = {
            k: x.mean(axis=1, keepdims=True) for k, x in self.effects.items() if k in self.tested
        }
        if not self.total:
            return {self.tested[0]: np.ones((1, 1))}
        return {name: x / sum(x.sum() for x in means.values()) for name, x in means.items()}

    @cached_property
    def _unit_weights(self) -> FloatArray:
        line = self.data.timeline
        return np.bincount(line.unit[self.data.rows], self._shares(self._shape), len(line.units))

    @cached_property
    def event_rate(self) -> float | None:
        """The mean of the randomized rows, if the outcome is 0 or 1."""
        y = self.data.outcome
        if self.divisor is not None or not ((y == 0) | (y == 1)).all():
            return None
        last = self.data.parameters.last_lag
        reached = sum(self._reached(name, k) for name in self.tested for k in range(last + 1))
        return float(np.clip(np.average(y, weights=reached), 1e-9, 1 - 1e-9))

    @cached_property
    def largest_scale(self) -> float:
        """The most by which the effects can be multiplied and still be possible."""
        rate, rise, fall = self.event_rate, np.inf, 1.0 if self.relative else np.inf
        if rate is not None:
            rise, fall = np.array([1 - rate, rate]) / (rate if self.relative else 1)
        if not all(x.arms for x in self.data.flips.values()):
            return np.inf  # A dose's effect is by the unit, which may be more than is ever given.
        limits = [np.inf]
        for x in self.effects.values():
            most = np.maximum(x, 0).sum(axis=0).max(), np.maximum(-x, 0).sum(axis=0).max()
            limits += [room / size for room, size in zip((rise, fall), most, strict=True) if size]
        return float(min(limits))

    def _lift(self, effects: ByLag, paths: Paths) -> FloatArray:
        """Return the sum of the effects that reach each timeline row. Absent periods are off."""
        line = self.data.timeline
        lift = np.zeros((len(next(iter(paths.values()))), len(line)))
        for name, by_lag in effects.items():
            source = None if name in paths else self._ztildes[name]
            level = paths[name] if source is None else source.level(paths[source.flips.name])
            for k in np.flatnonzero(by_lag[: line.span].any(axis=1)).tolist():
                lift += by_lag[k] * (line.shift(level, k) if k else level)
        return lift

    def draw(
        self, paths: Paths, scales: Sequence[float], rng: np.random.Generator
    ) -> tuple[list[FloatArray], FloatArray]:
        """Return the outcomes at each scale of the effects, all from the same random numbers.

        The second value is how far the total of each experiment's own units lies from `total`.
        """
        y, rate, line = self.data.outcome_all_rows, self.event_rate, self.data.timeline
        lift = self._lift(self.effects, paths)
        lifts, departure = [scale * lift for scale in scales], np.zeros(len(lift))
        if self.sd:
            own = rng.normal(0, self.sd, (len(lift), len(line.units)))
            spread = own[:, line.unit] * self._lift(self._shape, paths)
            lifts, departure = [x + spread for x in lifts], own @ self._unit_weights
        if rate is None:
            y = y + self.more_noise
            size = y if self.relative else self.divisor
            return [y + (x if size is None else x * size) for x in lifts], departure
        # An event is added or removed when the change in its chance passes a random threshold.
        threshold = rng.random(lift.shape) * np.where(y == 1, rate, 1 - rate)
        way = (1 - 2 * y) * (rate if self.relative else 1)
        return [y + (1 - 2 * y) * (x * way > threshold) + self.more_noise for x in lifts], departure
