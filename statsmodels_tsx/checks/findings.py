"""What every check is built from, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ..arrays import Array, FloatArray, Rows, reciprocal, take
from ..designs.base import Assignment
from ..errors import show

THRESHOLD = 1e-4  # low enough that correct designs stay quiet


class Stage(IntEnum):
    """What a check is about. Each stage takes for granted that the earlier ones passed."""

    DRAWS = 1
    SELECTION = 2
    TIMING = 3


class Finding(NamedTuple):
    """The result of one test. Its message is only worked out if the test fails."""

    name: str
    pvalue: float
    message: Callable[[], str]


def normal_pvalue(total: float, designed: float, observed: float) -> float:
    """Return a two-sided p-value, on the larger of the designed and the observed variance.

    Rare treatments and skewed outcomes make sums that are far from normal, and either variance
    alone then raises false alarms in one tail.
    """
    variance = max(designed, observed)
    return math.erfc(abs(total) / math.sqrt(2 * variance)) if variance > 0 else 1.0


def arms_to_test(flips: Assignment) -> range:
    """Return the arms that need a test each. Of two arms, one says it all."""
    return range(len(flips.arms)) if len(flips.arms) > 2 else range(1, 2)


class Flips:
    """One arm's (or the dose's) randomized flips, one entry each, in the order of the timeline."""

    def __init__(self, assignment: Assignment, arm: int) -> None:
        self.assignment, self.arm, self.n = assignment, arm, len(assignment.randomized_rows)
        whole = self.n == len(assignment.observed)
        self.rows: Rows = slice(0, self.n) if whole else assignment.randomized_rows
        self.level: Array = assignment.observed[self.rows]
        if len(assignment.arms) > 2:
            self.level = self.level == arm
        self.mean = take(assignment.mean(arm), self.rows)
        self.variance = take(assignment.variance(arm), self.rows)
        self.scores = self.level - self.mean
        # 1 where this arm could fall either way; None if that is everywhere.
        self.live: FloatArray | None = None
        if np.count_nonzero(self.variance) == len(self.variance):
            self.scores *= 1 / np.sqrt(self.variance)
        else:
            self.scores *= reciprocal(np.sqrt(self.variance))
            self.live = np.sign(self.variance) * np.ones(self.n)
        # Every score of a fair coin is 1 or -1, so the observed variance is the designed one.
        self.fair = bool(assignment.arms) and len(self.mean) == 1 and self.mean[0] == 0.5

    @property
    def subject(self) -> str:
        """What a message calls their mean."""
        arms, name = self.assignment.arms, self.assignment.name
        if arms in ((), (0, 1)):
            return f"The {'treated share' if arms else 'mean dose'} of {name}"
        return f"The share of arm {show(arms[self.arm])} of {name}"


def weighted_sum(
    weights: FloatArray, scores: FloatArray, variance: FloatArray | None, fair: bool
) -> tuple[float, float]:
    """Return a weighted sum of scores, and its p-value. Their variance is 1 unless it is given."""
    total = float(weights @ scores)
    designed = float(weights @ (weights if variance is None else weights * variance))
    terms = None if fair else weights * scores
    return total, normal_pvalue(total, designed, 0 if terms is None else terms @ terms)
