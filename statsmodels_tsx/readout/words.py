"""The sentences of a readout, for readers with no statistics."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from ..analyses.looks import when
from ..analyses.walk import FEWEST_FLIPS
from ..checks.findings import Stage
from ..checks.timing import EARLY, LATE, OTHERS
from ..data.table import is_vector
from ..data.values import as_numbers
from ..errors import show_count, show_level
from ..events.metric import TOTALS, Metric
from ..records import record
from ..terms.model_data import ModelData
from ..terms.parameters import Estimand
from .gain import Rollout
from .record import (
    DO_NOT_SHIP,
    DO_NOT_TRUST,
    GOAL,
    GUARDRAIL,
    REPORTED,
    SHIP,
    Interval,
    Line,
    LineWords,
    Words,
)
from .rule import BAD, GOOD, OPEN, Evidence, Judgement

EVENTS = {
    "used": "Used",
    "no_time": "Without a time",
    "no_unit": "Without a unit",
    "no_group": "Without a group",
    "outside_schedule": "Outside the schedule",
    "washout": "In a washout",
    "excluded": "In an excluded span",
    "unfinished": "In a period that is not over",
}
# What each check of ``check_design`` finds if it passes.
CHECKS = {
    "share": "Treatment is as common as planned",
    "share by quarter": "Treatment is as common as planned at all times",
    "share by unit": "Treatment is as common as planned in each unit",
    "trend": "Treatment does not drift over time",
    "serial correlation": "Switches are as frequent as planned",
    "correlation between units": "Units switch as independently as planned",
    "missing outcomes": "Missing data do not follow treatment",
    "controls": "The controls do not follow treatment",
    "subset": "The subset does not follow treatment",
    EARLY: "No effect shows before treatment",
    LATE: "No effect shows after the last lag",
    OTHERS: "No effect shows in other units",
}
# What a failed check means, and what to do; by its name or else by its stage.
FAILURES = {
    LATE: "Effects on {} go on for longer than the analysis allows. Have it redone with more lags.",
    EARLY: "Changes in {} show before treatment starts. Have the clocks of the log and of the "
    "schedule compared.",
    OTHERS: "Treatment in one place changes {} in the others, so a rollout would not give the "
    "change shown here. Have the analysis allow for that, or switch those places together.",
    Stage.DRAWS: "Treatment was not switched in the way that the analysis assumes. Have the "
    "schedule compared with its design.",
    Stage.SELECTION: "What goes into the analysis of {} depends on treatment. Have the missing "
    "data, the controls and any subset looked at.",
}
MEANINGS = {
    "better": "is better",
    "worse": "is worse",
    "unclear": "is not clearly better or worse",
    "holds": "holds",
    "breached": "is breached",
    "not shown": "is not shown to hold",
    REPORTED: "is only reported",
}


def number(value: float, relative: bool = False, sign: str = "+", width: float = np.nan) -> str:
    """Return a number, without an exponent, to two digits of a range's `width`, or to three."""
    if math.isinf(value):
        return "any fall" if value < 0 else "any rise"
    value, width = (x * (100 if relative else 1) for x in (value, width))
    ranged = 0 < width < np.inf
    size, digits = (width, 2) if ranged else (abs(value) or 1, 3)
    decimals = min(digits - 1 - math.floor(math.log10(size)), 12)
    rounded = round(float(value), decimals)
    text = f"{rounded:{sign},.{max(decimals, 0)}f}" if rounded else "0"
    return (text.rstrip("0").rstrip(".") if "." in text and not ranged else text) + "%" * relative


def estimate(interval: Interval, relative: bool = False, units: str = "") -> str:
    """Return an estimate with its range."""
    if np.isnan(interval.effect):
        return "no estimate"
    width = interval.upper - interval.lower
    effect = f"{number(interval.effect, relative, width=width)} {units}".strip()
    if not np.isfinite(interval[1:]).any():
        return f"{effect} (too few data for a range)"
    low, high = (number(x, relative, width=width) for x in interval[1:])
    return f"{effect} ({low} to {high})"


def listed(parts: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def describe_check(name: str) -> str:
    """Return what a check tests. Its name may begin with that of a treatment."""
    treatment, colon, name = name.rpartition(": ")
    return treatment + colon + CHECKS.get(name, name)


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


@record
class Teller:
    """Puts a judgement into words."""

    judgement: Judgement
    lines: list[Line]
    labels: dict[Any, Any]  # of each arm's term
    data: ModelData
    unit: str  # what the log calls one
    rollout: Rollout | None
    kept: float  # the share of a fitted period that lies outside the washouts

    def words(self, gain: pd.DataFrame, events: dict[str, int], warnings: tuple[str, ...]) -> Words:
        """Return every sentence."""
        judgement, headline = self.judgement, self.judgement.decision.capitalize()
        if self.several and (shipped := judgement.shipped):
            headline += " " + " or ".join(f"arm {self.labels[x]}" for x in shipped)
        return Words(
            headline=headline,
            reason=" ".join(self._reason()),
            status=self._status(),
            gains=tuple(self._gain(key, Interval(*row)) for key, row in gain.iterrows()),
            rests_on=tuple(self._rests_on()) if judgement.looks_taken else (),
            lines=tuple(map(self._line, self.lines)),
            confidence=self._confidence() if judgement.looks_taken else "",
            checks=self._checks(),
            events=events,
            warnings=warnings,
        )

    @property
    def several(self) -> bool:
        """Whether more than one arm is treated."""
        return len(self.labels) > 1

    def _reason(self) -> Iterator[str]:
        judgement, decision = self.judgement, self.judgement.decision
        if not judgement.looks_taken:
            walk = judgement.walk
            if walk.following == walk.last:
                yield "There is one look, at the planned end."
            else:
                apart = " at different times" * (self.data.adjustment is not None)
                yield f"The first look waits for {FEWEST_FLIPS} random assignments{apart}."
        elif decision == DO_NOT_TRUST:
            first = judgement.failed[0]
            yield "A check failed, so the numbers may be wrong."
            cause = FAILURES.get(first.name.rpartition(": ")[2]) or FAILURES[first.stage]
            yield cause.format(first.course.name)
        else:
            if decision == DO_NOT_SHIP and not all(map(judgement.harms, judgement.terms)):
                yield "The experiment has ended without a reason to ship."
            for term in sorted(judgement.terms, key=lambda x: x not in judgement.shipped):
                arm = f"in arm {self.labels[term]}, " * self.several
                yield _sentence(arm + self._grounds(term))
            if len(judgement.shipped) > 1:
                yield "Each is compared with the control, and not with the other arms."

    def _grounds(self, term: Any) -> str:
        """Return why an arm ships, is ruled out, or is still open."""
        judgement = self.judgement
        guardrails = judgement.having(term, GUARDRAIL, GOOD, BAD, OPEN)
        if wins := judgement.wins(term):
            held = "every guardrail holds" if len(guardrails) > 1 else self._claims(guardrails)
            return self._claims(wins) + f", and {held}" * bool(guardrails)
        if harms := judgement.harms(term):
            return self._claims(harms)
        if bad := judgement.having(term, GOAL, BAD) + judgement.having(term, GUARDRAIL, BAD):
            doubt = ", though with this many metrics that is not yet clear enough to stop"
            return self._claims(bad) + doubt * (not judgement.ended)
        better = judgement.having(term, GOAL, GOOD)
        unshown = judgement.having(term, GUARDRAIL, OPEN)
        if not better:
            return self._claims(judgement.having(term, GOAL, OPEN) + unshown)
        if unshown:
            return f"{self._claims(better)}, but {self._claims(unshown)}"
        return (
            f"{self._claims(better)} so far, but the data cannot yet rule out that the gain is "
            "paid back later"
        )

    def _claims(self, claims: list[Evidence]) -> str:
        keys = {(x.course.name, self.labels[x.term] if self.several else None) for x in claims}
        lines = [x for x in self.lines if (x.metric, x.arm) in keys]
        parts = [f"the {x.role} {x.metric} {MEANINGS[x.verdict]}" for x in lines]
        return listed(parts) if parts else ""

    def _status(self) -> str:
        judgement, walk = self.judgement, self.judgement.walk
        end, taken = when(walk.time_of(walk.last)), judgement.looks_taken
        if judgement.ended:
            looks = show_count(taken, "look")
            return f"The experiment reached its planned end, {end}, after {looks}."
        status = f"The planned end is {end}."
        if taken:
            status = (
                f"This is look {taken}, on the data before {when(walk.times[-1])}: "
                f"{walk.shares[-1]:.0%} of the way to the planned end, {end}."
            )
        if judgement.decision == DO_NOT_TRUST:
            return status
        if judgement.decision in (SHIP, DO_NOT_SHIP):
            return f"{status} An estimate at an early stop tends to overstate the change."
        return f"{status} Look again when the data reach {when(walk.time_of(walk.following))}."

    def _gain(self, key: Any, gain: Interval) -> str:
        assert self.rollout is not None
        name = _name(*key) if self.several else key
        if np.isnan(gain.effect):
            return f"{name}: no estimate."
        units = len(self.data.timeline.units)
        over = f"per {self.rollout.span.span(1).removeprefix('1 ')}"
        over += f" over every {self.unit}, {units:,} in all" * (units > 1)
        text = f"{name}: {estimate(gain, units=over)}."
        if self.kept < 1:
            text += f" It is scaled up from the {self.kept:.0%} of a period outside the washouts."
        elif self.judgement.walk.calendar.washed_out:
            text += " The periods that are left out are taken to gain as much as the others."
        if self.judgement.decision == DO_NOT_TRUST:
            text += " Do not use this figure until the failed check is explained."
        return text

    def _units(self, line: Line) -> str:
        """Return what a change in the metric's own units is per."""
        metric = next(x.metric for x in self.judgement.courses if x.name == line.metric)
        if metric.per is not None:
            return f"per {metric.per}"
        if metric.how not in TOTALS:
            return "per event" if metric.q is None else f"at percentile {100 * metric.q:g}"
        timeline = self.data.timeline
        period = timeline.clock.span(1).removeprefix("1 ")
        period = f"kept part of {timeline.clock.span(1)}" if self.kept < 1 else period
        return f"per {self.unit} and {period}" if len(timeline.units) > 1 else f"per {period}"

    def _line(self, line: Line) -> LineWords:
        name, units = _name(line.metric, line.arm), self._units(line)
        own, share = estimate(line.absolute, units=units), estimate(line.relative, relative=True)
        change, other = (share, own) if line.is_relative else (own, share)
        known = not np.isnan((line.absolute if line.is_relative else line.relative).effect)
        other, aim = other * known, "reported only"
        if line.role == GOAL:
            aim = f"goal: {line.better} is better"
        elif line.limit is not None:
            size = number(abs(line.limit), line.is_relative, sign="")
            size += f" {units}" * bool(units and not line.is_relative)
            aim = f"guardrail: may {'rise' if line.better == 'lower' else 'fall'} by {size} at most"
        verdict = "" if line.role == REPORTED else f" {MEANINGS[line.verdict]}"
        sentence = f"{name} ({aim}){verdict}: {change}{f', or {other}' * known}."
        return LineWords(name, aim, change, other, units, sentence)

    def _rests_on(self) -> Iterator[str]:
        data, judgement = self.data, self.judgement
        line, last = data.timeline, data.parameters.last_lag
        within = f"within {line.clock.span(last)} of it" if last else "with it"
        yield f"What treatment does in one period ends {within} (lag {last})."
        shipped = [self.labels[x] for x in judgement.shipped]
        for x in self.lines:
            if x.role != REPORTED and (x.arm is None or x.arm in shipped or not shipped):
                yield self._later(x)
        if len(line.units) > 1:
            yield from self._between_units()

    def _later(self, line: Line) -> str:
        """Return how much later effect the data leave open."""
        name, table = _name(line.metric, line.arm), line.by_horizon
        ends = table[["added_lower", "added_upper"]].to_numpy()[-1] if len(table) else [np.nan]
        if not np.isfinite(ends).all():
            return f"For {name}, the data cannot rule out a later effect of any size."
        low, high = (number(x, line.is_relative, width=np.ptp(ends)) for x in ends)
        units = "" if line.is_relative else self._units(line)
        return (
            f"For {name}, effects up to {self.data.timeline.clock.span(table.index[-1])} later may "
            f"add anything from {low} to {f'{high} {units}'.strip()}; the data say nothing of "
            "later ones."
        )

    def _between_units(self) -> Iterator[str]:
        data = self.data
        if any(x.estimand is Estimand.SPILLOVER for x in data.parameters.curves):
            yield f"One {self.unit} affects another only as the formula's spillover term says."
        elif all(x.independent_units or x.groups for x in data.flips.values()):
            yield f"One {self.unit} does not affect another: its gain is no loss elsewhere."
        elif data.pooling.cluster.max() > 0:
            yield f"One {self.unit} affects another only if they are switched together."

    def _confidence(self) -> str:
        alphas = {x.alpha for x in self.lines}
        level = f"{'at least ' * (len(alphas) > 1)}{show_level(max(alphas))}"
        return (
            f"Each range in brackets holds the true change with {level} confidence, over all the "
            "looks together."
        )

    def _checks(self) -> str:
        checks = self.judgement.checks
        if failed := sum(not x.passed for x in checks):
            return f"{failed} of the {len(checks)} checks of the experiment failed."
        return (
            f"All {len(checks)} checks of the experiment passed." if checks else "No check has run."
        )


def _name(metric: str, arm: Any) -> str:
    return metric if arm is None else f"{metric}, arm {arm}"


def count_events(table: pd.DataFrame) -> dict[str, int]:
    """Return the events used and lost. A table that was cut, or saved, knows only the first."""
    if "n_events" not in table:
        return {}
    used = int(np.nansum(as_numbers(table["n_events"], "column 'n_events'")))
    counts = table.attrs.get("events", {})
    counts = counts if counts.get("used") == used else {"used": used}
    return {label: counts[key] for key, label in EVENTS.items() if key in counts}


def write_call(
    formula: str,
    metrics: Mapping[str, Metric],
    arguments: Mapping[str, Any],
    options: Mapping[str, Any],
) -> str:
    """Return the call as code, with a placeholder for any data."""
    listing = "".join(f"        {name!r}: {_code(x)},\n" for name, x in metrics.items())
    given = {k: x for k, x in arguments.items() if x is not None or k == "every"} | dict(options)
    parts = [repr(formula), "table", f"metrics={{\n{listing}    }}"]
    parts += [f"{name}={_code(value)}" for name, value in given.items()]
    return "tsx.readout(\n" + "".join(f"    {x},\n" for x in parts) + ")"


def _code(value: Any) -> str:
    if isinstance(value, Metric):
        named = ((x.name, getattr(value, x.name)) for x in fields(value) if x.kw_only)
        rest = "".join(f", {name}={x!r}" for name, x in named if x is not None)
        return f"tsx.Metric({value.column!r}, {value.how!r}{rest})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_code(x)}" for key, x in value.items()) + "}"
    if hasattr(value, "columns") or (is_vector(value) and len(value) > 10):
        return f"<{type(value).__name__} of {len(value):,} rows>"
    return repr(value)
