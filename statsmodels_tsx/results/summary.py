"""What a summary says."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..adjust.report import adjustment_notes, describe_adjustment
from ..arrays import FloatArray
from ..checks.doubts import find_notes
from ..data.windows import KEPT
from ..errors import Refused, show_count, show_level
from ..fit.effects import Effects
from ..fit.influence import Covariance
from ..fit.intervals import Reference
from ..fit.run import Estimates, Procedure
from ..fit.scale import Sum
from ..formula.problem import Problem
from ..formula.sample import count_dropped
from ..inference.bias import bias_term
from ..terms.model_data import ModelData
from ..terms.parameters import Estimand, ImpulseResponse, ParameterInfo
from .render import CELL, Block


@dataclass(frozen=True)
class Report:
    """The head and the notes of a summary."""

    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]


def write_report(
    problem: Problem,
    procedure: Procedure,
    parameters: ParameterInfo,
    fit: Estimates,
    scored: bool,
) -> Report:
    """Return the report of a fit."""
    data, main = procedure.data, procedure.estimator.is_main
    line, sample = data.timeline, data.sample
    facts = [("Formula", " ".join(problem.spec.formula.split()))]
    facts += [("Estimator", procedure.estimator.name)] * (not main)
    facts += [("Design", f"{x.name}: {x.description}") for x in data.flips.values()]
    flips = ", ".join(f"{len(x.randomized_rows):,}" for x in data.flips.values())
    if line.units:
        flips += f" in {show_count(len(line.units), 'unit')}"
    if data.window_id is not None:
        flips += f", each held for up to {np.bincount(data.window_id).max():,} rows"
    period = {"rows": "one row", "number": f"a step of {line.clock.step:g} in time"}
    facts.append(
        ("Flips", f"{flips}; a period is {period.get(line.clock.calendar, line.clock.span(1))}")
    )
    dropped = f" ({count_dropped(sample.dropped)})" if sample.dropped else ""
    facts.append(("Rows", f"{data.n:,} of {sample.supplied:,} used{dropped}"))
    if not data.total_seen.all():
        unseen = data.n - np.count_nonzero(data.total_seen)
        facts.append(
            ("Total", f"leaves out {unseen:,} rows in which the design never lets all lags agree")
        )
    facts += _washout(problem)
    if data.idle_controls:
        facts.append(
            ("Left out", f"{', '.join(data.idle_controls)} (collinear with other controls)")
        )
    if data.cells is not None:
        cells = show_count(len(data.cells.labels), "cell")
        facts.append(("Absorbed", f"{data.cells.name}, {cells}"))
    if data.adjustment is not None:
        facts.append(("Adjusted", describe_adjustment(procedure, fit)))
    reference = "normal intervals"
    if not fit.has_intervals:
        reference = "no intervals"
    elif scored:
        reference = "score intervals"
    elif fit.reference.use_t:
        reference = f"t with {fit.reference.df:,.1f} degrees of freedom".replace(".0 ", " ")
    if len(line.units) > 1 and not procedure.covariance.for_population and fit.has_intervals:
        reference += " for these units"
    facts.append(("Covariance", f"{fit.description}; {reference}"))
    if main and fit.has_intervals and data.adjustment is None:
        facts += _bias_share(data, fit, procedure.covariance)
    return Report(
        tuple(facts),
        (*find_notes(procedure, parameters, fit), *(adjustment_notes(data, fit) if main else ())),
    )


def _washout(problem: Problem) -> list[tuple[str, str]]:
    """Say what time a sum is per, in a table that ``aggregate`` made with a washout."""
    if KEPT not in problem.frame:
        return []
    share = pd.to_numeric(problem.frame[KEPT], errors="coerce").iloc[problem.data.positions].mean()
    text = f"a sum covers {share:.0%} of a period; divide its effect by {share:.3g} for a whole one"
    return [("Washout", text)] if share < 1 else []


def _bias_share(data: ModelData, fit: Estimates, covariance: Covariance) -> list[tuple[str, str]]:
    if all(x.variance.size == x.weight.size == 1 for x in data.ztildes):
        return []
    places = data.parameters.effects
    bias = bias_term(data, covariance, fit.params[places], None).diagonal()
    share = (bias / np.maximum(fit.cov.diagonal()[places], 1e-300)).max()
    if share < 1e-9:
        return []
    amount = "under 0.1%" if share < 0.001 else f"up to {min(share, 1):.1%}"
    return [("Bias term", f"{amount} of an effect's variance; it only widens intervals")]


def explain_total(curve: ImpulseResponse, effects: Effects) -> str:
    """Return what a total sums, and when that is what people take it for."""
    names = [step.name for step in curve.steps]
    covered = {k for step in curve.steps for k in range(step.first, step.last + 1)}
    last = max(covered)
    if curve.estimand is Estimand.SUSTAINED:
        return f"It is always on minus always off, if carryover ends by lag {last}."
    dose, whole = curve.estimand is Estimand.DOSE, len(covered) == last + 1
    regular = whole and len(names) == last + 1 > 2
    summed = f"{names[0]} to {names[-1]}" if regular else " + ".join(names)
    of_means = bool(effects.levels.risk_ratios)
    text = (
        f"It {'compounds' if effects.relative or of_means else 'sums'} {summed}"
        if len(names) > 1
        else f"It is {summed} alone"
    )
    text += (
        ", over the moderators' values"
        if effects.scale.own_equation or of_means
        else ", at the mean of the moderators"
    ) * curve.moderated
    text += ", weighted by h" * curve.weighted
    goal = (
        "the effect of one more unit of dose throughout" if dose else "always on minus always off"
    )
    goal = "always on over always off, less 1," if effects.relative and not dose else goal
    received = " It is the effect of receiving treatment, where assignment decided that."
    received *= effects.scale.received
    combine = "multiply" if effects.relative else "add up"
    ends = f"carryover ends by lag {last}" if whole else "no other lag matters"
    blanks = (
        " It is per event, so a blank value counts as 0; tsx.Metric(column, 'mean') leaves it out."
    ) * (effects.scale.per == "n_events")
    return f"{text}, which is {goal} if {ends} and effects {combine}.{received}{blanks}"


def estimate_frame(
    effects: Effects, sums: Sequence[Sum], names: Sequence[str], alpha: float
) -> pd.DataFrame:
    """Return a table with a row for each sum."""
    return pd.DataFrame(effects.table(sums, alpha), index=list(names))


def parameter_frame(
    effects: Effects, places: Sequence[int], names: Sequence[str], alpha: float
) -> pd.DataFrame:
    """Return a table of the parameters at these places, which may be those of controls."""
    table = effects.linear(np.eye(len(effects.params))[places]).table(alpha)
    return pd.DataFrame(table, index=[names[i] for i in places])


def running_sums(
    effects: Effects, curve: ImpulseResponse, alpha: float
) -> tuple[pd.DataFrame, list[int]]:
    """Return the effect of treating at all lags up to each, and those lags."""
    curve.total()
    ends = {step.last: i + 1 for i, step in enumerate(curve.steps)}
    names = [" + ".join(x.name for x in curve.steps if x.last == last) for last in ends]
    sums = [effects.sum(curve, curve.steps[:end]) for end in ends.values()]
    return estimate_frame(effects, sums, names, alpha), list(ends)


def number_format(std_errs: FloatArray) -> Callable[[float], str]:
    """Return a format that shows the smallest standard error to three digits."""
    smallest = float(std_errs[std_errs > 0].min()) if (std_errs > 0).any() else 1.0
    decimals = max(2 - int(np.floor(np.log10(smallest))), 0)

    def format_number(value: float) -> str:
        if np.isnan(value):
            return ""
        options = [f"{value:.{d}f}" for d in range(decimals, max(decimals - 2, -1), -1)]
        options = options[: 1 if abs(value) < 1e-3 else 2]
        options += [f"{value:.{digits}g}" for digits in (5, 4, 3, 2)]
        return next((text for text in options if len(text) < CELL), options[-1])

    return format_number


def format_pvalue(pvalue: float) -> str:
    """Return a p-value to three decimals, never as 0."""
    return "" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _rows(
    frame: pd.DataFrame, number: Callable[[float], str] | None
) -> tuple[tuple[str, ...], ...]:
    rows = []
    for name, effect, std_err, statistic, pvalue, lower, upper in frame.itertuples():
        shown = number or number_format(np.array([abs(effect) if np.isnan(std_err) else std_err]))
        ratio = f"{statistic:.2f}" if abs(statistic) < 1e4 else f"{statistic:.2g}"
        ratio = "" if np.isnan(statistic) else ratio
        cells = (
            shown(effect),
            shown(std_err),
            ratio,
            format_pvalue(pvalue),
            shown(lower),
            shown(upper),
        )
        rows.append((name, *cells))
    return tuple(rows)


def _header(title: str, first: str, reference: Reference, alpha: float) -> tuple[str, ...]:
    letter = "t" if reference.use_t else "z"
    return (
        title,
        first,
        "std err",
        letter,
        f"P>|{letter}|",
        f"[{alpha / 2:.4g}",
        f"{1 - alpha / 2:.4g}]",
    )


def _when(parameters: ParameterInfo, name: str) -> str:
    """Return a plain effect's name with when it is felt."""
    for step in (step for curve in parameters.curves for step in curve.steps):
        if step.name == name and step.first == step.last:
            when = f"{parameters.clock.span(step.first)} later" if step.first else "same period"
            return f"{name}  {when}" if len(name) + len(when) < 25 else name
    return name


def describe_total(curve: ImpulseResponse, effects: Effects, total: Sum, alpha: float) -> str:
    """Return what a total means; for a log relative risk, also the relative risk itself."""
    if effects.relative or not effects.levels.log_ratios:
        return explain_total(curve, effects)
    row = effects.table([total], alpha)
    ratio, low, high = (np.exp(row[key][0]) for key in ("effect", "ci_lower", "ci_upper"))
    return (
        f"It is a log relative risk: the relative risk is {ratio:.4g} ({low:.4g} to {high:.4g}). "
        f"{explain_total(curve, effects)}"
    )


def effects_block(
    effects: Effects, outcome: str, names: Sequence[str], alpha: float, joint: str
) -> Block:
    """Return the effects, their totals, and what these mean."""
    parameters = effects.parameters
    labels = [_when(parameters, names[place]) for place in parameters.effects]
    frame = estimate_frame(effects, effects.columns(), labels, alpha)
    similar = frame["std_err"].max() < 20 * frame["std_err"].min()
    number = number_format(frame["std_err"].to_numpy()) if similar else None
    curves, remarks, totals = parameters.totals(), [], []
    for curve in curves:
        title = "Total effect" + f" of {curve.term}" * (len(curves) > 1)
        total = estimate_frame(effects, [effects.total(curve)], [title], alpha)
        (row,) = _rows(total, number)
        totals.append(row)
        effect, low, high = row[1], row[5], row[6]
        if effects.relative:
            effect, low, high = (
                f"{100 * total[x].iloc[0]:+.3g}%" for x in ("effect", "ci_lower", "ci_upper")
            )
        interval = f"{show_level(alpha)} interval: {low} to {high}" if row[5] else "no interval"
        remarks.append(
            f"The total effect of {curve.term} on {outcome} is {effect} ({interval}). "
            f"{describe_total(curve, effects, effects.total(curve), alpha)}"
        )
    remarks += [f"No total: {curve.refusal}" for curve in parameters.curves if curve.refusal]
    title = "Log relative risks" if effects.levels.log_ratios else "Effects"
    header = _header(
        "Relative effects" if effects.relative else title, "effect", effects.reference, alpha
    )
    return Block(header, _rows(frame, number), tuple(totals), (*remarks, joint))


def controls_block(effects: Effects, names: Sequence[str], alpha: float) -> Block:
    """Return the controls, given all the parameters."""
    frame = parameter_frame(effects, effects.parameters.controls.tolist(), names, alpha)
    header = _header("Controls (not causal)", "coef", effects.reference, alpha)
    return Block(header, _rows(frame, None))


def joint_sentence(effects: Effects) -> str:
    """Return the test that all the effects are zero."""
    try:
        test = effects.wald_test(np.eye(len(effects.params)))
    except Refused:
        return (
            "Joint test of no effect: too few flips for so many effects. Use randomization_test()."
        )
    q, pvalue = len(effects.params), format_pvalue(float(test.pvalue)).replace("<", "< ")
    name = f"F({q}, {test.df_denom:.1f})" if test.distribution == "F" else f"chi2({q})"
    equals = "" if pvalue.startswith("<") else "= "
    return f"Joint test of no effect: {name} = {test.statistic:.4g}, p {equals}{pvalue}."
