"""From the table of ``aggregate`` to a Readout."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..analyses.metrics import for_metric, treated_arms
from ..analyses.monitor import refuse_mistakes
from ..analyses.walk import Walk
from ..checks.design import failures
from ..data.table import as_frame
from ..errors import Refused, fraction, show, warn
from ..events.layout import TableLayout, read_layout
from ..events.metric import Metric, read_metrics
from ..formula.build import build_problem
from ..formula.inputs import Inputs, Options
from ..formula.parse import split_sides
from ..results.model import caller_scope
from ..terms.model_data import ModelData
from .course import Course
from .gain import read_rollout, share_kept
from .lines import checks_table, gain_table, line_of, looks_table, verdict_table
from .record import GOAL, GUARDRAIL, REPORTED, Readout
from .rule import Judgement
from .words import Teller, count_events, write_call


def readout(
    formula: str,
    table: Any,
    *,
    metrics: Mapping[str, Metric],
    every: Any = "1D",
    alpha: float = 0.05,
    gain: Any = None,
    cov_type: str = "design",
    cov_kwds: Mapping[str, Any] | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Readout:
    """Decide from an experiment's goals and guardrails whether to ship.

    An arm ships if a goal is better, no goal is worse, and every guardrail is shown to hold. The
    intervals hold over all looks, so the same call may be run each day. Choose the arguments
    before the first look, and keep them.

    Parameters
    ----------
    formula : str
        A right side, such as ``"~ lags(Z, 2)"``. Each metric takes the left side in turn.
    table : DataFrame
        From `aggregate`, with the whole schedule: its last end is the planned end. The time, unit,
        window, probability and strata are read from its columns.
    metrics : dict
        ``{name: Metric}``, as given to `aggregate`. At least one must be a goal.
    every : str, int or None
        The time between looks, as for `monitor`. None is one look, at the end.
    alpha : float
        A wrong "ship" has a chance of at most half of this.
    gain : str, optional
        The span over which the effects on sums and counts are added up; by default ``"7D"``.
    cov_type, cov_kwds : optional
        As for `DesignOLS.fit`.
    eval_env, **options
        As for `ols`, but `adjust` is ``"auto"`` by default. Pass `design` if the schedule has
        blocks, or flips that units share, since its columns cannot tell.

    Returns
    -------
    Readout

    Examples
    --------
    >>> orders, plan, _ = tsx.datasets.switchback()
    >>> metrics = {
    ...     "revenue": tsx.Metric("fare", "sum", better="higher"),
    ...     "cancelled": tsx.Metric("cancelled", "mean", better="lower", margin=0.01),
    ... }
    >>> table = tsx.aggregate(orders, plan, time="placed", unit="city", freq="1h", metrics=metrics)
    >>> report = tsx.readout("~ lags(Z, 1)", table, metrics=metrics, every="7D")
    >>> report.decision, report.table["verdict"].tolist()
    ('ship', ['better', 'holds'])
    """
    scope, alpha = caller_scope(eval_env), fraction(alpha, "alpha")
    metrics, frame = _read_metrics(metrics), as_frame(table, "table")
    layout = read_layout(frame)
    inputs = Inputs(
        _read_formula(formula), frame, scope, _options(layout, options), cov_type, cov_kwds
    )
    courses, data, walk = set_out(inputs, metrics, every, layout.end)
    rollout = read_rollout(gain, metrics, data.timeline, inputs.options.subset is not None)
    for look in walk:
        for course in courses:
            course.take(walk, look, checked=look == walk.looks[-1])
    judgement = Judgement(courses, walk, alpha)
    _refuse_unjudged(judgement)

    labels, several = _arm_labels(data, judgement.terms), len(judgement.terms) > 1
    lines = [line_of(x, labels[x.term] if several else None, alpha) for x in judgement.evidence]
    kept = share_kept(layout.kept, data)
    summed = [name for name, x in metrics.items() if x._is_summed]
    factors = dict.fromkeys(summed, rollout.rows / kept) if rollout and len(walk.looks) else {}
    gains = gain_table(lines, several, factors)
    warnings = tuple(dict.fromkeys(_warnings(judgement)))
    for message in warnings:
        warn(message)
    ranked = sorted(lines, key=lambda x: (GOAL, GUARDRAIL, REPORTED).index(x.role))
    teller = Teller(judgement, ranked, labels, data, layout.unit_name, rollout, kept)
    arguments = {"every": every, "alpha": alpha, "gain": gain, "cov_kwds": cov_kwds}
    arguments |= {"cov_type": cov_type} if cov_type != "design" else {}
    return Readout(
        decision=judgement.decision,
        arms=tuple(labels[x] for x in judgement.shipped),
        table=verdict_table(lines, several),
        gain=gains,
        looks=looks_table(lines, several),
        checks=checks_table(judgement.checks),
        _lines=tuple(ranked),
        _words=teller.words(gains, count_events(frame), warnings),
        _period=data.timeline.clock.unit,
        _end=layout.end,
        _call=write_call(formula, metrics, arguments, options),
        _version=sys.modules["statsmodels_tsx"].__version__,
    )


def _read_formula(formula: Any) -> str:
    left, right = split_sides(formula)
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text, such as '~ lags(Z, 2)'; got {show(formula)}.")
    if left.strip():
        raise Refused(
            f"The metrics take the place of the formula's left side, {show(left.strip())}. Write "
            f"{show('~' + right)}."
        )
    return f"~{right}"


def _read_metrics(given: Any) -> dict[str, Metric]:
    metrics = read_metrics(given)
    if not any(x.better is not None and x.margin is None for x in metrics.values()):
        raise Refused(
            "None of the metrics is a goal, so nothing could be a reason to ship. Give one "
            "better='higher' or 'lower', and no margin."
        )
    return metrics


def _options(layout: TableLayout, given: Mapping[str, Any]) -> Options:
    """Return what the table says of the experiment, with the caller's arguments in its place."""
    options = Options.of({**layout.options, "adjust": "auto", **given})
    if options.p is not None and "design" not in given:
        options = replace(options, design=None)
    return replace(options, adjust=None) if options.adjust is False else options


def set_out(
    inputs: Inputs, metrics: dict[str, Metric], every: Any, end: pd.Timestamp
) -> tuple[list[Course], ModelData, Walk]:
    """Return each metric's course before the first look, and a goal's arrays and looks."""
    courses, goals = [], list[tuple[Inputs, ModelData]]()
    for name, metric in metrics.items():
        mine = for_metric(inputs, name, metric)
        whole = build_problem(mine)
        courses.append(Course(name, metric, mine, treated_arms(whole.data.parameters)))
        refuse_mistakes(whole, mine, courses[-1].terms)
        if not goals and courses[-1].role == GOAL:
            goals.append((mine, whole.data))
    mine, data = goals[0]
    treatment = data.parameters.curve(courses[0].terms[0]).treatment
    return courses, data, Walk.of(mine, data, treatment, every, end, None)


def _refuse_unjudged(judgement: Judgement) -> None:
    """Refuse a goal or guardrail that has no estimate, once no more data will come."""
    for course in judgement.courses if judgement.ended else ():
        if course.refusal is not None and course.role != REPORTED:
            advice = " If it has no percentage, give its margin in its own units."
            raise Refused(
                f"The metric {show(course.name)} cannot be judged. {course.refusal}"
                f"{advice * course.is_relative}"
            )


def _arm_labels(data: ModelData, terms: list[Any]) -> dict[Any, Any]:
    """Return each arm's label in the table or, with doses or several treatments, its term."""
    found = {}
    for term in terms:
        curve = data.parameters.curve(term)
        treated = data.flips[curve.treatment].arms[1:] if len(data.flips) == 1 else ()
        shown = {x.arm for spans in data.parameters.spans for x in spans if x.curve == curve.term}
        mine = (x for x in treated if len(treated) == 1 or str(x) in shown)
        found[term] = next(mine, curve.term)
    return found


def _warnings(judgement: Judgement) -> Iterator[str]:
    """Yield the latest look's doubts that are no part of the decision."""
    yield from judgement.walk.warnings
    for course in judgement.courses:
        if course.refusal is not None:
            yield f"The latest look has no estimate for {course.name}. {course.refusal}"
        if course.fit is not None:
            # A single fit's checks have wider levels than those of many metrics and looks.
            told = failures(course.fit.state.need_source().checks)
            yield from (x for x in course.fit.warnings if x not in told)
    yield from (x.remedy for x in judgement.checks if x.remedy and x.course.role == REPORTED)
