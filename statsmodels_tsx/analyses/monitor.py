"""Looking at an experiment while it runs."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..errors import Refused, flag, fraction, show_level, warn, whole_number
from ..fit.cov_types import CovOptions
from ..fit.intervals import Pivot
from ..formula.build import build_problem
from ..formula.inputs import Inputs, Options
from ..formula.problem import Problem
from ..plots import draw_progress
from ..results.model import caller_scope
from .looks import when
from .metrics import fit_metric
from .walk import FEWEST_FLIPS, Walk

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
        return show_level(self._alpha)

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
                f"of {when(self.stopped_at)} it was {self._estimate(look)}."
            )
            if self.stopped_at != self._end:
                words += " An estimate at an early stop tends to be too far from 0."
            if latest is not None and latest["time"] != self.stopped_at:
                words += f" By {when(latest['time'])} it was {self._estimate(latest)}."
            return words
        found = "there is no interval"
        if latest is not None:
            found = f"{what} is {self._estimate(latest)}, which may be 0"
        if self._next is None:
            return f"End the experiment: it has reached its planned end, and {found}."
        if not len(table):
            found = f"the first look needs {FEWEST_FLIPS} flips (with adjust=, at different times)"
        return f"Keep running: {found}. Look again when every unit's data reach {when(self._next)}."

    def __repr__(self) -> str:
        before = [f"Warning: {text}" for text in self._warnings] + [self._advice()]
        span = "however long it runs" if self._end is None else f"up to {when(self._end)}"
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
    every : str, int or None
        The time between looks, counted from the first flip: a duration or a number of periods.
        None is one look, at the `end`.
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
    whole = build_problem(inputs)
    refuse_mistakes(whole, inputs, [term])
    treatment = whole.data.parameters.curve(term).treatment
    walk = Walk.of(inputs, whole.data, treatment, every, end, tightest)
    totals, notes = list[Pivot | None](), list[str]()
    for look in walk:
        total, notes = _fit_look(walk.so_far(inputs, look), term, checked=look == walk.looks[-1])
        totals.append(total)
    found = pd.DataFrame({"time": walk.times, "flips": walk.flips})
    found[["effect", "ci_lower", "ci_upper"]] = walk.intervals(totals, alpha)
    found["stop"] = (found["ci_lower"] > 0) | (found["ci_upper"] < 0)
    notes += walk.warnings
    for message in notes:
        warn(message)
    outcome = whole.data.parameters.outcome
    outcome += "" if per is None else f" per {per if isinstance(per, str) else 'the divisor'}"
    times = walk.time_of(walk.following), walk.time_of(walk.last)
    return Progress(found, outcome, relative, alpha, tuple(notes), walk.unused, *times)


def refuse_mistakes(whole: Problem, inputs: Inputs, terms: list[Any]) -> None:
    """Refuse the mistakes that no amount of data would mend."""
    options = CovOptions.read(inputs.cov_type, inputs.cov_kwds, whole.groups)
    if options.keywords.get("maxlags") is not None:
        whole_number(options.keywords["maxlags"], "maxlags")
    for term in terms:
        whole.data.parameters.curve(term).total()
    whole.with_columns(inputs.per, inputs.received)


def _fit_look(seen: Inputs, term: Any, checked: bool) -> tuple[Pivot | None, list[str]]:
    """Return a look's total, if it has one, with its warnings or its refusal."""
    notes = list[str]()
    try:
        fit = fit_metric(seen, checked=checked)
        notes += fit.warnings
        total = fit.total(term, seen.relative)
        return total.pivot, [*notes, *total.warnings]
    except Refused as error:
        return None, [*notes, f"The latest look has no estimate. {error}"]
