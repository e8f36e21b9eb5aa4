"""The design checks: all the tests of the data against the assignment that was declared."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ..adjust.estimator import main_estimator
from ..arrays import FloatArray
from ..errors import Refused
from ..terms.model_data import ModelData
from .draws import draw_findings
from .findings import THRESHOLD, Check, Finding, Flips, Stage, arms_to_test
from .selection import selection_findings
from .timing import Timing

__all__ = ["THRESHOLD", "design_checks", "failures"]


def design_checks(data: ModelData, resid: FloatArray | None = None) -> list[Check]:
    """Return every check of every treatment. `resid` saves solving least squares again."""
    resid = _least_squares_resid(data) if resid is None else resid
    # What is left of an exact fit is rounding error, which may follow the flips.
    exact = resid is None or resid @ resid <= 1e-26 * (data.outcome @ data.outcome)
    draws: list[Check] = []
    timing: list[Check] = []
    for name, assignment in data.flips.items():
        arms = [Flips(assignment, arm) for arm in arms_to_test(assignment)]
        prefix = f"{name}: " if len(data.flips) > 1 else ""
        for found in _clearest([draw_findings(data, flips) for flips in arms]):
            draws.append(Check(prefix + found.name, Stage.DRAWS, name, found))
        if resid is not None and not exact:
            for found in _clearest([Timing(data, flips, resid).findings() for flips in arms]):
                timing.append(Check(prefix + found.name, Stage.TIMING, name, found))
    selection = [Check(x.name, Stage.SELECTION, None, x) for x in selection_findings(data)]
    return draws + selection + timing


def _least_squares_resid(data: ModelData) -> FloatArray | None:
    try:
        solution = main_estimator(data).solve(data, data.observed, data.outcome_all_rows)
    except Refused:  # The weighting estimators need fewer rows than a regression.
        return None
    return solution.scores[0].resid[0] if solution.usable[0] else None


def _clearest(by_arm: list[Iterable[Finding]]) -> Iterator[Finding]:
    """Yield each test for the arm that fails it most clearly, corrected for the number of arms."""
    for findings in zip(*by_arm, strict=True):
        name, pvalue, message = min(findings, key=lambda x: x.pvalue)
        yield Finding(name, min(pvalue * len(by_arm), 1.0), message)


def failures(checks: list[Check]) -> Iterator[str]:
    """Yield the messages of the first stage that fails.

    The tests of one treatment count on each other, so only its clearest failure is told.
    """
    failed = [check for check in checks if check.finding.pvalue < THRESHOLD]
    first, told = min((check.stage for check in failed), default=None), set()
    for check in sorted(failed, key=lambda check: check.finding.pvalue):
        if check.stage is first and check.treatment not in told:
            if check.treatment is not None:
                told.add(check.treatment)
            yield check.finding.message()
