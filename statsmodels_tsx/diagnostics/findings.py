"""The record of a check."""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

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


class Check(NamedTuple):
    """A row of ``check_design()``."""

    name: str
    stage: Stage
    treatment: str | None  # None if it concerns all of them
    finding: Finding


def normal_pvalue(total: float, designed: float, observed: float) -> float:
    """Return a two-sided p-value, on the larger of the designed and the observed variance.

    Rare treatments and skewed outcomes make sums that are far from normal, and either variance
    alone then raises false alarms in one tail.
    """
    variance = max(designed, observed)
    return math.erfc(abs(total) / math.sqrt(2 * variance)) if variance > 0 else 1.0
