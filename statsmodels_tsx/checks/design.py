"""The design checks: all the tests of the data against the assignment that was declared."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from ..adjust.estimator import main_estimator
from ..errors import Refused
from ..fit.run import Fit, Procedure
from .draws import draw_findings
from .findings import THRESHOLD, Finding, Flips, Stage, arms_to_test
from .selection import selection_findings
from .timing import LEVELS, MainResiduals, Timing

_PVALUE = attrgetter("pvalue")


class Check(NamedTuple):
    """A row of ``check_design()``. It holds no data."""

    name: str
    stage: Stage
    pvalue: float
    level: float  # below which it fails
    message: str | None  # None if it passed, or if another failure would explain it


def design_checks(procedure: Procedure, fit: Fit | None = None) -> list[Check]:
    """Return every check of every treatment. `fit` is that of ``tsx.ols``, if there is one.

    Only the first stage that fails gets messages. The tests of one treatment count on each other,
    so only its clearest failure does.
    """
    data, resid = procedure.data, _main_residuals(procedure, fit)
    draws: list[tuple[Stage, str | None, Finding]] = []
    timing: list[tuple[Stage, str | None, Finding]] = []
    for name, assignment in data.flips.items():
        arms = [Flips(assignment, arm) for arm in arms_to_test(assignment)]
        draws += [(Stage.DRAWS, name, x) for x in _clearest([draw_findings(data, x) for x in arms])]
        if resid is not None:
            found = _clearest([Timing(resid, x).findings() for x in arms])
            timing += [(Stage.TIMING, name, x) for x in found]
    tests = draws + [(Stage.SELECTION, None, x) for x in selection_findings(data)] + timing
    checks, failed = [], []
    for i, (stage, treatment, (name, pvalue, _)) in enumerate(tests):
        prefix = f"{treatment}: " if treatment is not None and len(data.flips) > 1 else ""
        checks.append(Check(prefix + name, stage, pvalue, LEVELS.get(name, THRESHOLD), None))
        if pvalue < checks[i].level:
            failed.append((stage, pvalue, i))
    told = set()
    for stage, _, i in sorted(failed):
        _, treatment, finding = tests[i]
        if stage is failed[0][0] and (treatment is None or treatment not in told):
            checks[i] = checks[i]._replace(message=finding.message())
            told.add(treatment)
    return checks


def _main_residuals(procedure: Procedure, fit: Fit | None) -> MainResiduals | None:
    """Return the residuals of ``tsx.ols`` on the fit's rows, if there are any to test."""
    data = procedure.data
    try:
        fit = fit or replace(procedure, estimator=main_estimator(data)).run()
    except Refused:  # The weighting estimators need fewer rows than a regression.
        return None
    resid = fit.resid if fit.solution.usable[0] else None
    # What is left of an exact fit is rounding error, which may follow the flips.
    if resid is None or resid @ resid <= 1e-26 * (data.outcome @ data.outcome):
        return None
    return MainResiduals(fit, resid)


def _clearest(by_arm: list[Iterable[Finding]]) -> Iterator[Finding]:
    """Yield each test for the arm that fails it most clearly, corrected for the number of arms."""
    for findings in zip(*by_arm, strict=True):
        name, pvalue, message = min(findings, key=_PVALUE)
        yield Finding(name, min(pvalue * len(by_arm), 1.0), message)


def failures(checks: Iterable[Check]) -> list[str]:
    """Return the messages of the checks that failed, the clearest first."""
    return [x.message for x in sorted(checks, key=_PVALUE) if x.message]
