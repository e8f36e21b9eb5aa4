"""What is measured in each period, and which columns of the table hold it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..data.table import lacks
from ..data.values import as_numbers
from ..errors import Refused, fraction, is_number, one_of, show

TOTALS = ("sum", "count", "nunique")  # The reductions that give one amount for each period.


class Margin(NamedTuple):
    """The harm that is tolerated."""

    size: float  # 0 or more; 0.02 for "2%"
    relative: bool  # whether it is a share of the metric's level without treatment


@dataclass(frozen=True)
class Metric:
    """A metric of a log of events: how it is reduced, and which way is better.

    Parameters
    ----------
    column : str
        The events' column. Blank values are skipped.
    how : {"sum", "mean", "count", "nunique", "quantile"}
        A mean is that of all events: `aggregate` keeps ``<name>_sum`` and ``<name>_count``, which
        are fitted as a ratio. For a quantile it keeps ``<name>_count`` and, for each of a range of
        thresholds, the count ``<name><=<threshold>``.
    q : float, optional
        The level of the quantile, such as 0.9.
    cap : float or pair of float, optional
        Clip each event's value from above, or between a lower and an upper cap. Choose it before
        the experiment.
    per : str, optional
        The name of another metric to divide by. Both must be sums or counts.
    better : {"higher", "lower"}, optional
        Alone it makes the metric a goal, and with `margin` a guardrail. Without it the metric is
        only reported.
    margin : float or str, optional
        The harm that is tolerated, in the metric's units, or as a share if written like ``"2%"``.

    Examples
    --------
    >>> plan = tsx.schedule(tsx.Bernoulli(0.5), "2026-03-02 08:00", "2026-03-02 09:00", "1h")
    >>> orders = pd.DataFrame({"at": plan["start"][0], "fare": [10, None, 900]})
    >>> metrics = {"fare": tsx.Metric("fare", "mean", cap=150, better="higher")}
    >>> tsx.aggregate(orders, plan, time="at", metrics=metrics)[["fare_sum", "fare_count"]]
       fare_sum  fare_count
    0     160.0           2
    """

    column: str
    how: str
    _: KW_ONLY
    q: float | None = None
    cap: float | tuple[float | None, float | None] | None = None
    per: str | None = None
    better: str | None = None
    margin: float | str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, str):
            raise Refused(f"column must name a column of the events; got {show(self.column)}.")
        one_of(self.how, f"The reduction of {show(self.column)}", (*TOTALS, "mean", "quantile"))
        if self.how == "quantile":
            fraction(self.q, "q, the level of the quantile,")
        elif self.q is not None:
            raise Refused(f"q={show(self.q)} needs how='quantile', not {self.how!r}. Drop one.")
        if self.cap is not None and not self._needs_numbers:
            raise Refused(f"cap= clips values, which {self.how!r} does not add up. Leave it out.")
        if isinstance(self.cap, list):  # It could be changed later, and has no hash.
            object.__setattr__(self, "cap", tuple(self.cap))
        _read_cap(self.cap)
        if self.per is not None and not isinstance(self.per, str):
            raise Refused(f"per must be the name of another metric; got {show(self.per)}.")
        if self.per is not None and self.how not in TOTALS:
            raise Refused(
                f"A {self.how} cannot be divided by per={show(self.per)}. Use how='sum', or leave "
                "per= out."
            )
        if self.better is not None:
            one_of(self.better, "better", ("higher", "lower"))
        if self._margin is not None and self.better is None:
            raise Refused(
                f"margin={show(self.margin)} needs a direction. Add better='higher' or 'lower'."
            )

    @property
    def _needs_numbers(self) -> bool:
        return self.how in ("sum", "mean", "quantile")

    @property
    def _limits(self) -> tuple[float | None, float | None]:
        """The lower and the upper cap."""
        return _read_cap(self.cap)

    @property
    def _margin(self) -> Margin | None:
        """The margin of a guardrail."""
        if self.margin is None:
            return None
        if isinstance(self.margin, str):
            if match := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", self.margin.strip()):
                return Margin(float(match[1]) / 100, True)
        elif is_number(self.margin) and 0 <= self.margin < np.inf:
            return Margin(float(self.margin), False)
        raise Refused(
            "margin must be the size of the harm that is tolerated: a number, 0 or more, or a "
            f"share such as '2%'; got {show(self.margin)}. better= gives its direction."
        )

    @property
    def _is_summed(self) -> bool:
        """Whether the periods' values add up over time, as distinct counts and ratios do not."""
        return self.how in ("sum", "count") and self.per is None

    def _names(self, name: str) -> tuple[str | None, str | None]:
        """Return the names of the numerator, of which a quantile has many, and of the divisor."""
        if self.how in TOTALS:
            return name, self.per
        return f"{name}_sum" if self.how == "mean" else None, f"{name}_count"

    def _columns(self, name: str, table: pd.DataFrame) -> tuple[str | None, str | None]:
        """Return `_names`, if the table has them."""
        for column in self._names(name):
            if column is not None and column not in table:
                raise Refused(
                    f"The metric {show(name)} needs the column {show(column)}, but "
                    f"{lacks(column, table.columns)} Give aggregate the same metrics."
                )
        return self._names(name)

    def _thresholds(self, name: str, table: pd.DataFrame) -> dict[float, str]:
        """Return a quantile's rising thresholds, each with its column."""
        pattern = re.compile(re.escape(threshold_name(name, "")) + r"(-?[\d.]+(e[-+]\d+)?)")
        found = {float(x[1]): x[0] for x in map(pattern.fullmatch, map(str, table.columns)) if x}
        if len(found) < 2:
            raise Refused(
                f"The table has no counts for the quantile {show(name)}. Give aggregate the same "
                f"metrics, and check that the events' column {show(self.column)} has values."
            )
        return dict(sorted(found.items()))

    def _counts(self, name: str, table: pd.DataFrame) -> tuple[FloatArray, FloatArray]:
        """Return those thresholds, and by row the count at or below each."""
        found = self._thresholds(name, table)
        counts = [as_numbers(table[x], f"column {x!r}") for x in found.values()]
        return np.array(list(found)), np.column_stack(counts)


class PeriodMean(Metric):
    """The pair ``(column, "mean")``: each period's own mean, in one column."""

    def _names(self, name: str) -> tuple[str | None, str | None]:
        return name, None


def threshold_name(name: str, threshold: Any) -> str:
    """Return the name of the column that counts a quantile's events at or below a threshold."""
    return f"{name}<={threshold}"


def _read_cap(cap: Any) -> tuple[float | None, float | None]:
    pair = cap if isinstance(cap, tuple) else (None, cap)
    if len(pair) == 2 and all(x is None or (is_number(x) and np.isfinite(x)) for x in pair):
        low, high = (None if x is None else float(x) for x in pair)
        if low is None or high is None or low < high:
            return low, high
    raise Refused(
        f"cap must be a finite number, or a rising pair such as (0, 150) or (0, None); got "
        f"{show(cap)}."
    )


def read_metrics(metrics: Any) -> dict[str, Metric]:
    """Return a mapping of names to Metrics or to ``(column, how)`` pairs, as Metrics."""
    if not isinstance(metrics, Mapping):
        raise Refused(
            f"metrics must look like {{'revenue': tsx.Metric('fare', 'sum')}}; got {show(metrics)}."
        )
    found = {name: _as_metric(name, given) for name, given in metrics.items()}
    for name, metric in found.items():
        divisors = [k for k, x in found.items() if k != name and x.how in TOTALS and not x.per]
        if metric.per is not None and metric.per not in divisors:
            raise Refused(
                f"The metric {show(name)} is per={show(metric.per)}, which must be another of the "
                "metrics: a sum or a count, with no per= of its own. Add it, or correct the name."
            )
    return found


def _as_metric(name: Any, given: Any) -> Metric:
    if isinstance(given, Metric):
        return given
    pair = (given.column, given.aggfunc) if hasattr(given, "aggfunc") else given
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise Refused(
            f"metrics must look like {{'revenue': tsx.Metric('fare', 'sum')}}, but {show(name)} is "
            f"{show(given)}."
        )
    if pair[1] == "quantile":
        raise Refused(f"Write {show(name)} as tsx.Metric({show(pair[0])}, 'quantile', q=0.9).")
    return PeriodMean(*pair) if pair[1] == "mean" else Metric(*pair)
