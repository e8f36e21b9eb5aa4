"""What a readout holds. It keeps no row of data, and all its sentences are plain text."""

from __future__ import annotations

import os
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..records import record

SHIP = "ship"
DO_NOT_SHIP = "do not ship"
KEEP_RUNNING = "keep running"
DO_NOT_TRUST = "do not trust"
GOAL, GUARDRAIL, REPORTED = "goal", "guardrail", "reported"
WIDTH = 88


class Interval(NamedTuple):
    """An estimate with the ends of its interval. Any may be NaN, and an end may be infinite."""

    effect: float
    lower: float
    upper: float


@record
class Line:
    """One metric in one arm, at the latest look.

    `judged`, `limit` and the three frames are on the scale of the verdict: as shares (0.02 for 2%)
    if `is_relative`, and else in the metric's units.
    """

    metric: str
    arm: Any  # None if only one arm is treated
    role: str  # GOAL, GUARDRAIL or REPORTED
    better: str | None  # "higher" or "lower"
    verdict: str  # "better", "worse", "unclear"; "holds", "breached", "not shown"; or "reported"
    absolute: Interval
    relative: Interval
    is_relative: bool
    limit: float | None  # a guardrail's margin, with the sign of harm
    alpha: float  # the chance that its interval misses at any look
    looks: pd.DataFrame  # time, effect, ci_lower, ci_upper
    by_lag: pd.DataFrame  # effect, ci_lower, ci_upper, indexed by lag; it may be empty
    by_horizon: pd.DataFrame  # the table of `by_horizon`, indexed by K; it may be empty

    @property
    def judged(self) -> Interval:
        """The interval that gave the verdict."""
        return self.relative if self.is_relative else self.absolute


@dataclass(frozen=True)
class LineWords:
    """A line in words."""

    name: str  # "revenue", or "revenue, arm B"
    aim: str  # "goal: higher is better", or "guardrail: may rise by 2% at most"
    change: str  # "+3.1% (+1.2% to +5.0%)", on the scale of the verdict
    other: str  # the same on the other scale; it may be empty
    units: str  # of a change that is no share: "per unit and hour", or "per event" for a mean
    sentence: str  # the verdict with its grounds


@record
class Words:
    """The sentences that the printed form and the page share."""

    headline: str  # "Ship", "Ship arm B", "Keep running"
    reason: str
    status: str  # how far the experiment has come
    gains: tuple[str, ...]  # one for each row of the gain, with its units and span
    rests_on: tuple[str, ...]
    lines: tuple[LineWords, ...]  # one for each Line
    confidence: str  # what the intervals mean
    checks: str  # how many passed
    events: dict[str, int]  # how many were used, then lost for each reason that is known
    warnings: tuple[str, ...]  # doubts that do not enter the decision


@dataclass(frozen=True, eq=False, repr=False)
class Readout:
    """The result of `readout`. Printed, it gives the decision with its reason.

    Attributes
    ----------
    decision : {"ship", "do not ship", "keep running", "do not trust"}
    arms : tuple
        The arms to ship. It is empty unless the decision is "ship".
    table : DataFrame
        A row for each metric, and each arm if there are several. ``effect``, ``ci_lower`` and
        ``ci_upper`` are in the metric's units; ``relative``, ``relative_lower`` and
        ``relative_upper`` are shares of its level without treatment; then the ``verdict``.
    gain : DataFrame
        For each sum or count, ``effect``, ``ci_lower`` and ``ci_upper`` of the total over all
        units in the span `gain`.
    looks : DataFrame
        ``time``, ``flips``, ``metric`` (and ``arm``), ``effect``, ``ci_lower``, ``ci_upper`` and
        ``verdict`` at each look. The numbers are shares if the margin is one.
    checks : DataFrame
        ``metric``, ``check``, ``pvalue``, the ``level`` below which it fails, ``passed``, and the
        ``remedy`` of a failure.
    """

    decision: str
    arms: tuple[Any, ...]
    table: pd.DataFrame
    gain: pd.DataFrame
    looks: pd.DataFrame
    checks: pd.DataFrame
    _lines: tuple[Line, ...]  # goals, then guardrails, then the rest
    _words: Words
    _period: tuple[float, str]  # the length of one lag, as an amount and the name of a unit
    _end: Any  # the planned end
    _call: str
    _version: str

    def __repr__(self) -> str:
        words = self._words
        sections = {
            "For the analyst": list(dict.fromkeys(x for x in self.checks["remedy"] if x)),
            "Warnings": [x for x in words.warnings if x not in set(self.checks["remedy"])],
            "At full rollout": words.gains,
            "Metrics": [x.sentence for x in words.lines if len(self.looks)],
            "This rests on": words.rests_on,
        }
        parts = [textwrap.fill(f"{words.headline.upper()}. {words.reason}", WIDTH)]
        for title, sentences in sections.items():
            if sentences:
                parts.append("\n".join([title, *map(_bullet, sentences)]))
        parts.append(textwrap.fill(f"{words.status} {words.checks} {words.confidence}", WIDTH))
        return "\n\n".join(parts)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Return the readout as one page with no script and no outside resource, or write it.

        Parameters
        ----------
        path : str or path, optional
            The file to write. Without it the page is returned.
        """
        from .page import render

        page = render(self)
        if path is None:
            return page
        Path(path).write_text(page, encoding="utf-8")
        return None

    def _repr_html_(self) -> str | None:
        from .page import render

        try:
            return render(self, embedded=True)
        except ImportError:  # Without Jinja2 a notebook shows the printed form.
            return None


def _bullet(sentence: str) -> str:
    return textwrap.fill(sentence, WIDTH, initial_indent="- ", subsequent_indent="  ")
