"""Looking at an experiment while it runs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import BoolArray, IntArray
from ..errors import Refused, flag, fraction, warn, whole_number
from ..fit.cov_types import CovOptions
from ..fit.intervals import Pivot
from ..formula.build import build_problem
from ..formula.inputs import Inputs, Options
from ..formula.parse import parse
from ..formula.problem import Problem
from ..plots import draw_progress
from ..results.model import caller_scope
from ..results.state import Source
from ..terms.model_data import ModelData
from .looks import LookTimes, mixture_bounds, plan_looks, relearnt, spending_bounds, tightest_at

FEWEST_FLIPS = 20  # before the first look
SHOWN_LOOKS = 5


@dataclass(frozen=True, eq=False, repr=False)
class Progress:
    """The looks at a running experiment."""

    table: pd.DataFrame
    _outcome: str
    _relative: bool
    _alpha: float
    _warnings: tuple[str, ...]  # of the latest look
    _unused: int  # the rows from the planned end on
    _next: Any  # the time of the next look; None after the planned end
    _end: Any

    @property
    def stopped_at(self) -> Any:
        """The time of the first look whose interval excludes 0, or None."""
        return next(iter(self.table["time"][self.table["stop"]].tolist()), None)

    @property
    def _level(self) -> str:
        return f"{100 * (1 - self._alpha):.4g}%"

    def _number(self, value: float) -> str:
        return f"{100 * value:+.3g}%" if self._relative else f"{value:+.4g}"

    def _estimate(self, look: Any) -> str:
        effect, low, high = (self._number(look[x]) for x in ("effect", "ci_lower", "ci_upper"))
        return f"{effect} ({low} to {high})"

    def _advice(self) -> str:
        table, what = self.table, f"the total effect on {self._outcome}"
        latest = table.iloc[-1] if len(table) and pd.notna(table["ci_lower"].iloc[-1]) else None
        if self.stopped_at is not None:
            look = table[table["stop"]].iloc[0]
            words = (
                f"Stop: {what} is {'above' if look['ci_lower'] > 0 else 'below'} 0. At the look "
                f"of {_when(self.stopped_at)} it was {self._estimate(look)}."
            )
            if self.stopped_at != self._end:
                words += " An estimate at an early stop tends to be too far from 0."
            if latest is not None and latest["time"] != self.stopped_at:
                words += f" By {_when(latest['time'])} it was {self._estimate(latest)}."
            return words
        found = "there is no interval"
        if latest is not None:
            found = f"{what} is {self._estimate(latest)}, which may be 0"
        if self._next is None:
            return f"End the experiment: it has reached its planned end, and {found}."
        if not len(table):
            found = f"the first look needs {FEWEST_FLIPS} flips (with adjust=, at different times)"
        return (
            f"Keep running: {found}. Look again when every unit's data reach {_when(self._next)}."
        )

    def __repr__(self) -> str:
        before = [f"Warning: {text}" for text in self._warnings] + [self._advice()]
        span = "however long it runs" if self._end is None else f"up to {_when(self._end)}"
        after = [f"The {self._level} intervals hold over all looks, {span}."]
        if self._unused:
            after.append(f"The {self._unused:,} row(s) from that end on are not used.")
        lines = [textwrap.fill(text, 88) for text in before]
        if len(self.table):
            numbers = dict.fromkeys(["effect", "ci_lower", "ci_upper"], self._number)
            shown = self.table.tail(SHOWN_LOOKS).to_string(index=False, formatters=numbers)
            lines += ["", shown, ""]
        if len(self.table) > SHOWN_LOOKS:
            after.append(f"These are the last {SHOWN_LOOKS} of the {len(self.table)} in .table.")
        return "\n".join([*lines, textwrap.fill(" ".join(after), 88)])

    def plot(self, ax: Any = None) -> Any:
        """Plot the estimate and its interval at each look.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = self.table.dropna()
        if not len(table):
            raise Refused(f"There is no interval to plot yet. {self._advice()}")
        columns = table[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        labels = {
            "ylabel": f"Total effect on {self._outcome}{' (%)' * self._relative}",
            "title": "The effect so far, look by look",
        }
        columns, marks = columns * (100 if self._relative else 1), (self.stopped_at, self._end)
        return draw_progress(list(table["time"]), columns, marks, self._level, labels, ax)


def _when(time: Any) -> str:
    """Return a time without the zeros at its end."""
    if not isinstance(time, pd.Timestamp) or time.second or time.microsecond:
        return str(time)
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _so_far(inputs: Inputs, seen: BoolArray) -> Inputs:
    """Return the inputs of a look at these rows."""
    design = inputs.options.shared_design()
    if design is None or not design._needs_every_flip:
        return inputs.take(np.flatnonzero(seen))
    # A stratum's size is read from the table, so the later rows stay, without their outcomes.
    frame, parsed = inputs.table.frame, parse(inputs.formula)
    names = {x.name for x in parsed.factors[parsed.outcome].uses} & set(frame.columns)
    subset = seen if inputs.chosen is None else seen & inputs.chosen
    return inputs.with_columns({x: frame[x].where(seen) for x in names}).with_options(subset=subset)


def monitor(
    formula: str,
    data: Any,
    *,
    every: Any = "1D",
    end: Any = None,
    tightest: Any = None,
    alpha: float = 0.05,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    received: Any = None,
    cov_type: str = "design",
    cov_kwds: Mapping[str, Any] | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Progress:
    """Return intervals for the total effect that hold over all the looks at a running experiment.

    Each look is the fit of `ols` to the data before it, with a larger critical value. The first
    waits for 20 flips; with ``adjust=``, at 20 different times. Choose `every`, `end` and
    `tightest` before the first look, and keep them.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `ols`.
    every : str or int
        The time between looks, counted from the first flip: a duration or a number of periods.
    end : optional
        The planned end: the first time that is not in the experiment, or a length such as
        ``"14D"``. The last interval is then only a little wider than an ordinary one.
    tightest : int or str, optional
        Without an `end`, the intervals hold for ever, and are closest to ordinary ones after this
        many looks (14 by default) or this length of time.
    alpha : float
        The chance that any of the intervals misses.
    term, relative, per, received : optional
        As for `DesignOLSResults.total_effect`.
    cov_type, cov_kwds : optional
        As for `DesignOLS.fit`.

    Returns
    -------
    Progress
        Printed, it says what to do now. ``table`` has a row for each completed look: time, flips,
        effect, ci_lower, ci_upper, and stop (whether the interval excludes 0). ``stopped_at`` is
        the time of the first stop, or None. ``plot(ax=None)`` draws the intervals.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=240)
    >>> df = tsx.simulate.linear([1.0, 0.5], noise).draw(tsx.Bernoulli(0.5), rng=1)
    >>> df.index = pd.date_range("2026-03-02", periods=240, freq="h")
    >>> looks = tsx.monitor("Y ~ lags(Z, 1)", df, p=0.5, end="2026-03-16")
    >>> len(looks.table), looks.stopped_at < pd.Timestamp("2026-03-12")
    (10, True)
    """
    scope, given, alpha = caller_scope(eval_env), Options.of(options), fraction(alpha, "alpha")
    if end is not None and tightest is not None:
        raise Refused("tightest= is for an experiment without an end=. Pass only one of them.")
    relative = flag(relative, "relative")
    inputs = Inputs(formula, data, scope, given, cov_type, cov_kwds, relative, per, received)
    whole, table = build_problem(inputs), inputs.table
    _check(whole, inputs, term)
    line, name = whole.data.timeline, whole.data.parameters.curve(term).treatment
    randomized, calendar = (
        _randomized(whole.data, name),
        LookTimes.of(line, table, given.time, given.unit),
    )
    start = int(line.period[randomized].min())
    last = None if end is None else calendar.end(start, end)
    span = tightest_at(calendar, start, every, tightest)
    looks, following = plan_looks(whole.data, calendar, start, every, last, given.gaps_off)

    # The rows under a flip measure information also when a look falls inside a window.
    information = np.searchsorted(np.sort(line.period[randomized]), looks)
    periods = _flip_periods(whole.data, name, randomized)
    flips = np.searchsorted(periods, looks)
    # A baseline is learnt along time, so flips that several units make at once count as one.
    counted = flips if given.adjust is None else np.searchsorted(np.unique(periods), looks)
    taken = (counted >= FEWEST_FLIPS) | (looks == last)
    looks, information, flips = looks[taken], information[taken], flips[taken]
    totals, notes = _fit_looks(inputs, term, whole.data, looks)
    if last is not None and given.absorb is None and given.adjust is None:
        notes += _straddled(whole.data, name, looks)
    ends, valid = np.full((len(looks), 3), np.nan), [i for i, x in totals.items() if x.std_err >= 0]
    ends[list(totals), 0] = [x.shown(x.value) for x in totals.values()]
    if last is None:
        # The first look's pace tells how much is to come, and no later data changes it.
        planned = information[:1] * span / (looks[:1] - start)
        bounds = mixture_bounds(information[valid] / planned, alpha)
    else:
        information = information if given.adjust is None else relearnt(information)
        bounds = spending_bounds(information[valid], (looks[valid] - start) / (last - start), alpha)
    for i, bound in zip(valid, bounds, strict=True):
        ends[i, 1:] = _interval(totals[i], bound)

    found = pd.DataFrame({"time": calendar.starts(looks), "flips": flips})
    found[["effect", "ci_lower", "ci_upper"]] = ends
    found["stop"] = (found["ci_lower"] > 0) | (found["ci_upper"] < 0)
    for message in notes:
        warn(message)
    outcome = whole.data.parameters.outcome
    outcome += "" if per is None else f" per {per if isinstance(per, str) else 'the divisor'}"
    times = (None if x is None else calendar.starts([x]).tolist()[0] for x in (following, last))
    unused = 0 if last is None else int(np.count_nonzero(line.period[whole.data.rows] >= last))
    return Progress(found, outcome, relative, alpha, tuple(notes), unused, *times)


def _check(whole: Problem, inputs: Inputs, term: Any) -> None:
    """Refuse the mistakes that no amount of data would mend."""
    options = CovOptions.read(inputs.cov_type, inputs.cov_kwds, whole.groups)
    if options.keywords.get("maxlags") is not None:
        whole_number(options.keywords["maxlags"], "maxlags")
    whole.data.parameters.curve(term).total()
    whole.with_columns(inputs.per, inputs.received)


def _randomized(data: ModelData, name: str) -> BoolArray:
    """Return the timeline rows of the subset whose treatment could have fallen otherwise."""
    flips, found = data.flips[name], np.ones(len(data.timeline), dtype=bool)
    for mask in (flips.is_observed, data.sample.chosen):
        found &= True if mask is None else mask
    return found & (flips.moments.max(axis=0) < 1 if flips.arms else True)


def _flip_periods(data: ModelData, name: str, randomized: BoolArray) -> IntArray:
    """Return the first period of each flip in these rows, in rising order."""
    period, flip_id = data.timeline.period[randomized], data.flips[name].flip_id
    if flip_id is not None:
        order = np.argsort(period, kind="stable")
        period = period[order][np.unique(flip_id[randomized][order], return_index=True)[1]]
    return np.sort(period)


def _straddled(data: ModelData, name: str, looks: IntArray) -> list[str]:
    """Return a warning if a group of flips with a fixed count is half done at several looks.

    Its level is then noise at those looks and cancels at the end, so the looks are less alike than
    the bounds assume.
    """
    flips = data.flips[name]
    if flips.groups is None:
        return []
    rows = flips.randomized_rows
    passed = pd.Series(np.searchsorted(looks, data.timeline.period[rows], "right"))
    by_group = passed.groupby(flips.groups.group[flips.flips_at(rows)])
    if (by_group.max() - by_group.min()).max() < 2:
        return []
    return [
        "The design's strata or blocks run over several looks, so false positives can exceed "
        "alpha. Pass absorb= with the column that names them, or adjust='auto'."
    ]


def _fit_looks(
    inputs: Inputs, term: Any, data: ModelData, looks: IntArray
) -> tuple[dict[int, Pivot], list[str]]:
    """Return the total at each look that has one, and the warnings or the refusal of the latest."""
    line, totals, notes = data.timeline, {}, list[str]()
    period = np.full(data.sample.supplied, np.iinfo(np.int64).max)
    period[line.order] = line.period
    for i, look in enumerate(looks):
        seen, notes = _so_far(inputs, period < look), []
        try:
            source = Source.of(build_problem(seen), seen.cov_type, seen.cov_kwds)
            state = source.conclude(checked=look == looks[-1])
            notes += state.warnings
            effects = state.effects(seen.relative, seen.per, seen.received)
            notes += effects.warnings
            totals[i] = effects.pivot(effects.total(effects.parameters.curve(term)))
        except Refused as error:
            notes.append(f"The latest look has no estimate. {error}")
    return totals, notes


def _interval(total: Pivot, bound: float) -> tuple[float, float]:
    """Return the interval whose critical value has the tail probability of the normal `bound`."""
    tails = 2 * special.ndtr(-bound)
    if tails < 1e-100:  # Quantiles of t so far out are unreliable, and too large to matter.
        return -1.0 if total.relative else -np.inf, np.inf
    return total.interval(tails)
