"""From the metrics' intervals and the design's checks to one decision.

The rule follows Schultzberg, Ankargren and Frånberg (arXiv 2402.11609). Every interval holds over
all looks, so each wrong claim has a chance of half its alpha at most.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..analyses.walk import Walk, have_intervals, interval_at
from ..checks.design import failures
from ..checks.findings import Stage
from ..errors import Refused
from ..fit.intervals import Pivot
from ..records import cached_property, record
from .course import Course
from .record import (
    DO_NOT_SHIP,
    DO_NOT_TRUST,
    GOAL,
    GUARDRAIL,
    KEEP_RUNNING,
    REPORTED,
    SHIP,
    Interval,
)

# By role: the verdict if all of the interval is on the good side, on the bad side, or on neither.
VERDICTS = {
    GOAL: ("better", "worse", "unclear"),
    GUARDRAIL: ("holds", "breached", "not shown"),
    REPORTED: (REPORTED,) * 3,
}
GOOD, BAD, OPEN = range(3)


def side(interval: Interval, sign: int, margin: float) -> int:
    """Return on which side of the margin a whole interval lies. A good change has this sign."""
    worst, best = (sign * x for x in interval[1:][::sign])
    return GOOD if worst > -margin else BAD if best < -margin else OPEN


@record
class Evidence:
    """What the looks so far show of one metric in one arm."""

    course: Course
    term: Any
    walk: Walk
    alpha: float

    @cached_property
    def totals(self) -> list[Pivot | None]:
        """The total at each look."""
        return [x.get(self.term) for x in self.course.totals]

    def tails(self, alpha: float) -> float:
        """Return the latest look's two-sided level, if all looks together are to have `alpha`."""
        return self.walk.tails(have_intervals(self.totals), alpha)[-1] if self.totals else np.nan

    def _side_of(self, total: Pivot | None, alpha: float) -> int:
        interval = Interval(*interval_at(total, self.tails(alpha)))
        return side(interval, self.course.signs[-1], self.course.margin)

    def side_at(self, alpha: float) -> int:
        """Return the side of the latest interval at this level."""
        return self._side_of(self.totals[-1], alpha) if self.totals else OPEN

    @cached_property
    def side(self) -> int:
        """The side that gives the verdict."""
        return self.side_at(self.alpha)

    @cached_property
    def lasts(self) -> bool:
        """Whether a goal is still better, at the same bound, with far more lags."""
        fit = self.course.fit
        assert fit is not None
        try:
            total = fit.total(self.term, lags=fit.longest_horizon()).pivot
        except Refused:
            return False
        return self._side_of(total, self.alpha) == GOOD


class Tested(NamedTuple):
    """One check of one metric at the latest look."""

    course: Course
    name: str
    stage: Stage
    pvalue: float
    level: float
    remedy: str  # empty if it passed

    @property
    def passed(self) -> bool:
        """Whether the data agree with the design."""
        return not self.pvalue < self.level


@record
class Judgement:
    """The rule, applied at the latest look that the courses have taken."""

    courses: list[Course]
    walk: Walk
    alpha: float

    @property
    def terms(self) -> list[Any]:
        """The treated arms."""
        return self.courses[0].terms

    @property
    def looks_taken(self) -> int:
        """How many looks the courses have."""
        return len(self.courses[0].totals)

    @property
    def ended(self) -> bool:
        """Whether the latest look is that at the planned end."""
        return self.looks_taken > 0 and self.walk.looks[self.looks_taken - 1] == self.walk.last

    def _count(self, *roles: str) -> int:
        return sum(x.role in roles for x in self.courses)

    @cached_property
    def evidence(self) -> list[Evidence]:
        """Each metric in each arm.

        Any goal in any arm can ship, so they share alpha. An arm's guardrails must all hold, so
        their number adds no risk.
        """
        arms = len(self.terms)
        shared_by = {GOAL: arms * self._count(GOAL), GUARDRAIL: arms, REPORTED: 1}
        return [
            Evidence(course, term, self.walk, self.alpha / shared_by[course.role])
            for course in self.courses
            for term in self.terms
        ]

    def having(self, term: Any, role: str, *sides: int) -> list[Evidence]:
        """Return an arm's goals or guardrails whose intervals lie on these sides."""
        mine = (x for x in self.evidence if x.term == term and x.course.role == role)
        return [x for x in mine if x.side in sides]

    def wins(self, term: Any) -> list[Evidence]:
        """Return the goals for which an arm may ship; none if anything stands in the way.

        Before the end the checks could miss a payback, so a gain must also last.
        """
        if self.having(term, GOAL, BAD) or self.having(term, GUARDRAIL, BAD, OPEN):
            return []
        return [x for x in self.having(term, GOAL, GOOD) if self.ended or x.lasts]

    def harms(self, term: Any) -> list[Evidence]:
        """Return the claims of harm that rule an arm out. Any would do, so they share alpha."""
        alpha = self.alpha / self._count(GOAL, GUARDRAIL)
        claims = self.having(term, GOAL, BAD) + self.having(term, GUARDRAIL, BAD)
        return [x for x in claims if x.side_at(alpha) == BAD]

    @cached_property
    def checks(self) -> list[Tested]:
        """Every metric's checks."""
        return [x for course in self.courses for x in self._tested(course)]

    def _tested(self, course: Course) -> Iterator[Tested]:
        """Yield a metric's checks, whose levels are shared between the metrics and the looks.

        Half goes to the last look, at which nothing else guards against a payback. The other half
        is spent as time passes.
        """
        if course.fit is None:
            return
        passed = np.diff(self.walk.shares, prepend=0)[self.looks_taken - 1]
        share = (passed + self.ended) / 2 / self._count(GOAL, GUARDRAIL)
        checks = course.fit.state.need_source().checks
        for check in checks:
            level, remedy = check.level * share, ""
            if check.pvalue < level:  # It has no message if another failure explains it.
                remedy = check.message or failures(checks)[0]
            yield Tested(course, check.name, check.stage, check.pvalue, level, remedy)

    @property
    def failed(self) -> list[Tested]:
        """The failed checks of the goals and guardrails, by stage and then the clearest first."""
        failed = (x for x in self.checks if not x.passed and x.course.role != REPORTED)
        return sorted(failed, key=lambda x: (x.stage, x.pvalue))

    @cached_property
    def decision(self) -> str:
        """What to do now."""
        if self.failed:
            return DO_NOT_TRUST
        if any(map(self.wins, self.terms)):
            return SHIP
        return DO_NOT_SHIP if self.ended or all(map(self.harms, self.terms)) else KEEP_RUNNING

    @property
    def shipped(self) -> list[Any]:
        """The terms of the arms to ship."""
        return [x for x in self.terms if self.decision == SHIP and self.wins(x)]
