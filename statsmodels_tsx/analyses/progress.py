"""What ``monitor`` returns: the looks so far, what to do now, and their plot."""

from __future__ import annotations

import importlib
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import Refused
from ..plots import _axes, _literal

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
        ax, unit = _axes(ax), 100 if self._relative else 1
        effect, lower, upper = unit * table[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        # The first intervals can be millions of times wider than the last, and run off the plot.
        reach = np.append(effect, [0, *np.append(lower[-1], upper[-1])])
        reach = reach[np.isfinite(reach)]
        room = 1.5 * np.ptp(reach) or 1.0
        bottom, top = reach.min() - room, reach.max() + room
        lower, upper = np.maximum(lower, bottom - room), np.minimum(upper, top + room)
        x = [_position(time) for time in table["time"]]
        ax.axhline(0, color="0.3", linewidth=0.8)
        ax.fill_between(x, lower, upper, color="C0", alpha=0.15, linewidth=0)
        label = f"{self._level} interval, over all looks"
        ax.vlines(x, lower, upper, color="C0", linewidth=1, alpha=0.6, label=label)
        ax.plot(x, effect, "o-", color="C0", markersize=4, label="Estimate so far")
        marks = (self.stopped_at, "First stop", "C3", "--"), (self._end, "Planned end", "0.3", ":")
        for time, name, color, style in marks:
            if time is not None:
                ax.axvline(_position(time), color=color, linestyle=style, label=name)
        margin = 0.05 * room
        ax.set_ylim(
            max(bottom, min(lower.min(), 0) - margin), min(top, max(upper.max(), 0) + margin)
        )
        time = table["time"].iloc[0]
        if isinstance(time, pd.Timestamp):
            dates = importlib.import_module("matplotlib.dates")
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
        ax.set(
            xlabel="Look" + " (days)" * isinstance(time, pd.Timedelta),
            ylabel=_literal(f"Total effect on {self._outcome}{' (%)' * self._relative}"),
            title="The effect so far, look by look",
        )
        ax.legend()
        return ax.figure


def _when(time: Any) -> str:
    """Return a time without the zeros at its end."""
    if not isinstance(time, pd.Timestamp) or time.second or time.microsecond:
        return str(time)
    return f"{time:%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def _position(time: Any) -> Any:
    """Return a time as matplotlib takes it, on the local clock."""
    if isinstance(time, pd.Timedelta):
        return time / pd.Timedelta(days=1)
    return time.tz_localize(None).to_datetime64() if isinstance(time, pd.Timestamp) else time
