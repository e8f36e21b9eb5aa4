"""What a summary says about the data, gathered so that it outlives the data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..diagnostics.notes import find_notes
from ..effects.model_data import ModelData
from ..effects.parameters import Estimand, ImpulseResponse, ParameterInfo
from ..estimation.covariance import Covariance
from ..estimation.fit import Fit, Procedure
from ..estimation.ols import LeastSquares
from ..formula.sample import count_dropped
from ..inference.bias import bias_term
from ..inference.scales import AsReceived, Scale, Solved
from .adjustment import adjustment_notes, describe_adjustment


@dataclass(frozen=True)
class Report:
    """The head and the notes of a summary."""

    facts: tuple[tuple[str, str], ...]
    notes: tuple[str, ...]


def write_report(
    formula: str,
    procedure: Procedure,
    parameters: ParameterInfo,
    fit: Fit,
) -> Report:
    """Return the report of a fit."""
    data, main = procedure.data, type(procedure.estimator) is LeastSquares
    line, sample = data.timeline, data.sample
    facts = [("Formula", " ".join(formula.split()))]
    facts += [("Estimator", procedure.estimator.name)] * (not main)
    facts += [("Design", f"{x.name}: {x.description}") for x in data.flips.values()]
    flips = ", ".join(f"{len(x.randomized_rows):,}" for x in data.flips.values())
    if line.units:
        flips += f" in {len(line.units):,} unit{'s' * (len(line.units) > 1)}"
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
    if data.idle_controls:
        facts.append(
            ("Left out", f"{', '.join(data.idle_controls)} (collinear with other controls)")
        )
    if data.cells is not None:
        facts.append(("Absorbed", f"{data.cells.name}, {len(data.cells.labels):,} cells"))
    if data.adjustment is not None:
        facts.append(("Adjusted", describe_adjustment(procedure, fit)))
    reference = "normal intervals"
    if not fit.has_intervals:
        reference = "no intervals"
    elif fit.reference.use_t:
        reference = f"t with {fit.reference.df:,.1f} degrees of freedom".replace(".0 ", " ")
    facts.append(("Covariance", f"{fit.description}; {reference}"))
    if main and fit.has_intervals and data.adjustment is None:
        facts += _bias_share(data, fit, procedure.covariance)
    return Report(
        tuple(facts),
        (*find_notes(procedure, parameters, fit), *(adjustment_notes(data, fit) if main else ())),
    )


def _bias_share(data: ModelData, fit: Fit, covariance: Covariance) -> list[tuple[str, str]]:
    ztildes = [c for part in data.parts for c, _ in part.product]
    if all(c.variance.size == c.weight.size == 1 for c in ztildes):
        return []
    places = data.parameters.effects
    bias = bias_term(data, covariance, fit.params[places], None).diagonal()
    share = (bias / np.maximum(fit.cov.diagonal()[places], 1e-300)).max()
    if share < 1e-9:
        return []
    amount = "under 0.1%" if share < 0.001 else f"up to {min(share, 1):.1%}"
    return [("Bias term", f"{amount} of an effect's variance; it only widens intervals")]


def explain_total(curve: ImpulseResponse, scale: Scale) -> str:
    """Return what a total sums, and when that is what people take it for."""
    names = [step.name for step in curve.steps]
    covered = {k for step in curve.steps for k in range(step.first, step.last + 1)}
    last = max(covered)
    if curve.estimand is Estimand.SUSTAINED:
        return f"It is always on minus always off, if carryover ends by lag {last}."
    dose, whole = curve.estimand is Estimand.DOSE, len(covered) == last + 1
    regular = whole and len(names) == last + 1 > 2
    summed = f"{names[0]} to {names[-1]}" if regular else " + ".join(names)
    text = (
        f"It {'compounds' if scale.relative else 'sums'} {summed}"
        if len(names) > 1
        else f"It is {summed} alone"
    )
    text += (
        ", over the moderators' values"
        if isinstance(scale, Solved)
        else ", at the mean of the moderators"
    ) * curve.moderated
    text += ", weighted by h" * curve.weighted
    goal = (
        "the effect of one more unit of dose throughout" if dose else "always on minus always off"
    )
    goal = "always on over always off, less 1," if scale.relative and not dose else goal
    received = " It is the effect of receiving treatment, where assignment decided that."
    received *= isinstance(scale, AsReceived)
    combine = "multiply" if scale.relative else "add up"
    ends = f"carryover ends by lag {last}" if whole else "no other lag matters"
    return (
        f"{text}. That equals {goal} if {ends} and effects {combine}; otherwise it can err "
        f"either way, and depends on {'the doses drawn' if dose else 'p'}.{received}"
    )
