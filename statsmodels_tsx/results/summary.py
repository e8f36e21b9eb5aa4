"""What the summary says."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ..arrays import FloatArray
from ..effects.parameters import ParameterInfo
from ..estimation.distributions import Reference, standard_errors, studentize
from ..estimation.fit import Fit
from .render import CELL, Block
from .report import explain_total


def estimate_frame(
    weights: FloatArray, fit: Fit, names: Sequence[str], alpha: float
) -> pd.DataFrame:
    """Return a table of combinations of the parameters, one for each row of weights."""
    effect, std_err = weights @ fit.params, standard_errors(weights, fit.cov)
    statistic, half = studentize(effect, std_err), fit.reference.critical(alpha) * std_err
    columns = {
        "effect": effect,
        "std_err": std_err,
        "statistic": statistic,
        "pvalue": fit.reference.pvalue(statistic),
        "ci_lower": effect - half,
        "ci_upper": effect + half,
    }
    return pd.DataFrame(columns, index=list(names))


def number_format(std_errs: FloatArray) -> Callable[[float], str]:
    """Return a format that shows the smallest standard error to three digits."""
    smallest = float(std_errs[std_errs > 0].min()) if (std_errs > 0).any() else 1.0
    decimals = max(2 - int(np.floor(np.log10(smallest))), 0)

    def format_number(value: float) -> str:
        options = [f"{value:.{d}f}" for d in range(decimals, max(decimals - 2, -1), -1)]
        options = options[: 1 if abs(value) < 1e-3 else 2]
        options += [f"{value:.{digits}g}" for digits in (5, 4, 3, 2)]
        return next((text for text in options if len(text) < CELL), options[-1])

    return format_number


def format_pvalue(pvalue: float) -> str:
    """Return a p-value to three decimals, never as 0."""
    return "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"


def _rows(
    frame: pd.DataFrame, number: Callable[[float], str] | None
) -> tuple[tuple[str, ...], ...]:
    rows = []
    for name, effect, std_err, statistic, pvalue, lower, upper in frame.itertuples():
        shown = number or number_format(np.array([std_err]))
        ratio = f"{statistic:.2f}" if abs(statistic) < 1e4 else f"{statistic:.2g}"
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


def effects_block(
    parameters: ParameterInfo,
    fit: Fit,
    names: Sequence[str],
    alpha: float,
    joint: str,
) -> Block:
    """Return the effects, their totals, and what these mean."""
    select = np.eye(len(names))[parameters.effects]
    labels = [_when(parameters, names[place]) for place in parameters.effects]
    frame = estimate_frame(select, fit, labels, alpha)
    similar = frame["std_err"].max() < 20 * frame["std_err"].min()
    number = number_format(frame["std_err"].to_numpy()) if similar else None
    curves, remarks, totals = parameters.totals(), [], []
    for curve in curves:
        title = "Total effect" + f" of {curve.term}" * (len(curves) > 1)
        (row,) = _rows(estimate_frame(curve.total()[None] @ select, fit, [title], alpha), number)
        totals.append(row)
        remarks.append(
            f"The total effect of {curve.term} on {parameters.outcome} is {row[1]} "
            f"({100 * (1 - alpha):.4g}% interval: {row[5]} to {row[6]}). {explain_total(curve)}"
        )
    remarks += [f"No total: {curve.refusal}" for curve in parameters.curves if curve.refusal]
    header = _header("Effects", "effect", fit.reference, alpha)
    return Block(header, _rows(frame, number), tuple(totals), (*remarks, joint))


def controls_block(
    parameters: ParameterInfo, fit: Fit, names: Sequence[str], alpha: float
) -> Block:
    """Return the controls."""
    places = parameters.controls
    frame = estimate_frame(np.eye(len(names))[places], fit, [names[i] for i in places], alpha)
    return Block(_header("Controls (not causal)", "coef", fit.reference, alpha), _rows(frame, None))
