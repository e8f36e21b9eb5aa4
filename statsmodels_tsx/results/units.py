"""What ``by_unit`` returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import BoolArray
from ..errors import Refused, fraction, show_all, warn
from ..estimation.cov_types import CovOptions
from ..estimation.distributions import Reference, fieller_ends, studentize
from ..inference.population import (
    between_variance,
    heterogeneity_pvalue,
    mean_of,
    prediction_reach,
    shrink,
)
from ..inference.scales import Scale, Solved
from ..inference.totals import Estimate
from ..inference.units import UnitTotals, count_flips, fit_units, sharing_flips
from ..plots import draw_forest
from .state import Source


@dataclass(frozen=True, eq=False, repr=False)
class UnitEffects:
    """The result of ``by_unit``. A number that cannot be estimated is NaN.

    Attributes
    ----------
    table : DataFrame
        A row for each unit: its own total ``effect``, with ``std_err``, ``ci_lower`` and
        ``ci_upper``; the ``shrunken`` effect, which borrows from the others; and its ``flips``.
    mean : Estimate
        The mean effect in the population that the units stand for, each counting alike.
    between_sd : float
        The standard deviation of the true effects between units.
    heterogeneity_pvalue : float
        The p-value of all units having one effect.
    prediction_interval : tuple of float
        Where the true effect of a further unit is likely to lie.
    """

    table: pd.DataFrame
    mean: Estimate
    between_sd: float
    heterogeneity_pvalue: float
    prediction_interval: tuple[float, float]
    _alpha: float
    _title: str
    _notes: tuple[str, ...]

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot of the units and their mean, and return the figure."""
        factor = 100 if self.mean._relative else 1
        columns = self.table[["effect", "ci_lower", "ci_upper", "shrunken"]].to_numpy().T
        mean = np.array([self.mean.effect, *self.mean.conf_int(self._alpha)])
        labels = {
            "xlabel": self._title + " (%)" * self.mean._relative,
            "title": f"Each unit's effect, with {100 * (1 - self._alpha):.4g}% intervals",
        }
        further = np.array(self.prediction_interval)
        names = [str(x) for x in self.table.index]
        return draw_forest(names, columns * factor, mean * factor, further * factor, labels, ax)

    def __repr__(self) -> str:
        form = "+.1%" if self.mean._relative else ".4g"
        level = f"{100 * (1 - self._alpha):.4g}%"

        def ends(pair: tuple[float, float]) -> str:
            return "none" if np.isnan(pair[0]) else f"{pair[0]:{form}} to {pair[1]:{form}}"

        lines = [
            f"{self._title}, by unit",
            self.table.to_string(max_rows=30, float_format="{:.4g}".format),
            f"Mean: {self.mean.effect:{form}} ({level} interval: "
            f"{ends(self.mean.conf_int(self._alpha))}).",
        ]
        if not np.isnan(self.between_sd):
            lines += [
                f"Between units: standard deviation {self.between_sd:{form.lstrip('+')}}; p = "
                f"{self.heterogeneity_pvalue:.3g} that they all have one effect.",
                f"A further unit's effect ({level} interval): {ends(self.prediction_interval)}.",
            ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self._notes)])


def by_unit(source: Source, scale: Scale, term: Any, alpha: float) -> UnitEffects:
    """Fit each unit alone, and describe the population of their totals."""
    procedure = scale.procedure if isinstance(scale, Solved) else source.procedure
    data, curve, alpha = procedure.data, scale.parameters.curve(term), fraction(alpha, "alpha")
    curve.total()
    options, use_t = source.cov_options, scale.reference.use_t
    if procedure.covariance.for_population or not procedure.covariance.batched:
        options, use_t = CovOptions("design", {}), True  # One unit is no sample of units.
    units = fit_units(procedure, options, scale, curve.term)
    name = source.problem.spec.arguments.get("unit")
    labels = pd.Index(data.timeline.units, name=name, tupleize_cols=False)
    known, notes = ~np.isnan(units.value), _count_missing(units, labels)

    totals, variances, df = units.value[known], units.noise[known], units.df[known]
    flips, clusters = count_flips(data, curve.treatment), sharing_flips(data, curve.treatment)
    mean, error, spare = mean_of(totals, clusters[known])
    between = pvalue = further = np.nan
    if len(np.unique(clusters[known])) < len(totals):
        notes.append(
            "Units share flips, so a shock that they have in common moves their estimates "
            "together. The mean's interval compares clusters, and the spread cannot be estimated."
        )
    else:
        treatment, tested = data.flips[curve.treatment], ~np.isnan(df)
        # Where units compete for treatment, a common shock pushes their estimates apart. That
        # only widens the mean's interval, but the test must allow for it.
        competing = None if treatment.independent_units else treatment.sampler
        noise = variances * (1 if competing is None else competing.inflation)
        between = between_variance(totals, variances)
        further = prediction_reach(totals, variances, alpha)
        pvalue = heterogeneity_pvalue(*(x[tested] for x in (totals, noise, df, flips[known])))
    shrunken = np.full(len(labels), np.nan)
    shrunken[known] = shrink(totals, variances, df, flips[known], between)

    def back(value: Any) -> Any:
        with np.errstate(over="ignore"):
            return np.expm1(value) if scale.relative else value

    errors = np.where(np.isnan(units.df), np.nan, units.error)
    critical = -(special.stdtrit(units.df, alpha / 2) if use_t else special.ndtri(alpha / 2))
    low, high = fieller_ends(errors, units.drift, critical)
    table = {
        "effect": back(units.value),
        "std_err": errors * np.exp(units.value) if scale.relative else errors,
        "ci_lower": back(units.value + low),
        "ci_upper": back(units.value + high),
        "shrunken": back(shrunken),
        "flips": flips,
    }
    reference, title = (
        Reference(spare, True, False),
        f"Total effect of {curve.term} on {scale.outcome}",
    )
    estimate = Estimate(
        float(back(mean)),
        float(error * np.exp(mean) if scale.relative else error),
        float(reference.pvalue(studentize(mean, error))),
        np.nan,
        tuple(step.name for step in curve.steps),
        reference,
        f"The {'geometric ' * scale.relative}mean over {len(totals):,} units, each counting alike, "
        f"of the total effect of {curve.term} on {scale.outcome}.",
        scale.relative,
    )
    ends = float(back(mean - further)), float(back(mean + further))
    return UnitEffects(
        pd.DataFrame(table, labels),
        estimate,
        float(np.sqrt(between)),
        pvalue,
        ends,
        alpha,
        title,
        tuple(notes),
    )


def _count_missing(units: UnitTotals, labels: pd.Index) -> list[str]:
    """Return notes on the units that lack an estimate or an interval. The first is a warning."""

    def some(mask: BoolArray) -> str:
        return f"{mask.sum():,} of {len(mask):,} units ({show_all(labels[mask], 5)})"

    lacking, notes = np.isnan(units.value), []
    if lacking.any():
        why = f"For the first: {units.reasons[int(lacking.argmax())]}"
        if lacking.all():
            raise Refused(f"No unit can be fitted alone. {why}")
        notes.append(f"{some(lacking)} cannot be fitted alone, and are not in the mean. {why}")
        warn(notes[0])
    if (bare := np.isnan(units.df) & ~lacking).any():
        notes.append(
            f"{some(bare)} have too few flips for an interval, or an outcome that never varies. "
            "They are in the mean, but not in the test of one effect."
        )
    return notes
