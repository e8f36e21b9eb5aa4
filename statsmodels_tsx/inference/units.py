"""``by_unit``: each unit's own total, and the population that the units stand for."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special
from scipy.sparse.csgraph import connected_components

from ..arrays import BoolArray, FloatArray, IntArray, first_rows, pair_codes
from ..errors import Refused, fraction, show_all, warn
from ..fit.cov_types import CovOptions
from ..fit.effects import AsReceived, Estimate, Scale, Solved, refuse_divisor_near_zero
from ..fit.intervals import Reference, fieller_ends, standard_errors, studentize
from ..fit.run import Procedure
from ..fit.scale import Scaled
from ..plots import draw_forest
from ..results.state import Source
from ..terms.model_data import ModelData
from ..terms.units import Panel, places_among
from .redraws import batch_size

# With this many degrees of freedom, a unit's own variance is known well enough to weigh it by.
WELL_KNOWN = 20
# In shrinking, the typical variance counts as this many degrees of freedom beside a unit's own.
TYPICAL_DF = 4


def mean_of(totals: FloatArray, clusters: IntArray) -> tuple[float, float, float]:
    """Return the plain mean, its standard error and their degrees of freedom.

    Weights from a few flips each would be too noisy. Units that share flips are a cluster; leaving
    out one cluster at a time gives s / sqrt(N) if none do.
    """
    mean, clusters = totals.mean(), np.unique(clusters, return_inverse=True)[1]
    sizes = np.bincount(clusters)
    count = len(sizes)
    if count < 2:
        return float(mean), np.nan, np.nan
    shifts = np.bincount(clusters, totals - mean) / (len(totals) - sizes)
    return float(mean), float(np.sqrt(shifts @ shifts * (count - 1) / count)), count - 1.0


def between_variance(totals: FloatArray, variances: FloatArray) -> float:
    """Return the totals' variance less the part that is noise, or 0."""
    if len(totals) < 2 or np.isnan(variances).all():
        return np.nan
    return float(max(totals.var(ddof=1) - np.nanmean(variances), 0))


def prediction_reach(totals: FloatArray, variances: FloatArray, alpha: float) -> float:
    """Return how far from the mean a further unit's true total may lie.

    The variance between units is often estimated at 0 when it is not. So the normal law of that
    distance is averaged over every variance that the totals allow. Without noise it is Student's t.
    """
    count = len(totals)
    if np.isnan(between_variance(totals, variances)) or not np.ptp(totals):
        return np.nan
    nodes, weights = special.roots_legendre(64)
    spread = totals.var(ddof=1) * (count - 1) / special.chdtri(count - 1, (nodes + 1) / 2)
    noise = np.nanmean(variances)
    between = np.maximum(spread - noise, 0)
    scale = np.sqrt(between + (between + noise) / count)

    def excess(reach: float) -> float:
        return float(weights @ special.ndtr(-reach / scale) - alpha)

    return float(optimize.brentq(excess, 0, 40 * scale.max(), xtol=1e-12 * scale.min()))


def shrink(
    totals: FloatArray, variances: FloatArray, df: FloatArray, flips: IntArray, between: float
) -> FloatArray:
    """Return each total moved towards the mean, by the share of its variance that is noise.

    A variance from a few flips may be near 0 by chance, so it is first moved towards that of a
    typical unit with as many flips.
    """
    if np.isnan(between):
        return totals * np.nan
    typical, df = np.nanmean(variances * flips) / flips, np.nan_to_num(df)
    noise = (df * np.nan_to_num(variances) + TYPICAL_DF * typical) / (df + TYPICAL_DF)
    kept = np.divide(between, between + noise, out=np.zeros(len(noise)), where=between > 0)
    return np.asarray(totals.mean() + kept * (totals - totals.mean()))


def heterogeneity_pvalue(
    totals: FloatArray, variances: FloatArray, df: FloatArray, flips: IntArray
) -> float:
    """Test that all the totals are equal: their weighted spread, over what noise alone would give.

    Both sums of squares get approximate degrees of freedom, as in Brown and Forsythe's test
    with Mehrotra's correction, so the units may differ in variance. Well-known variances are the
    weights, as in Cochran's Q; poorly known ones would make it reject far too often.
    """
    if len(totals) < 2 or not variances.any():
        return np.nan
    if np.ptp(totals) <= 1e-10 * np.abs(totals).max():  # Without noise, both sums are rounding.
        return 1.0
    weights = flips * 1.0
    if df.min() >= WELL_KNOWN and variances.all():
        weights, variances = 1 / variances, variances * df / (df - 2)
    shares, sizes = weights / weights.sum(), weights * variances
    spread = weights @ np.square(totals - shares @ totals)
    noise = sizes * (1 - shares)
    squares = noise @ noise + (shares @ sizes) ** 2 - np.square(shares * sizes).sum()
    total = noise.sum()
    spare = min(total**2 / (noise @ (noise / (df + 2))) - 2, df.sum())  # Welch (1947)
    return float(special.fdtrc(total**2 / squares, spare, spread / total))


@dataclass(frozen=True, eq=False)
class UnitTotals:
    """Arrays by unit, NaN where there is no number. On a relative scale they are log ratios."""

    value: FloatArray
    error: FloatArray
    df: FloatArray
    noise: FloatArray  # the variance of the value, without the margin that its interval has
    drift: FloatArray  # two rows; see fieller_ends
    reasons: dict[int, str] = field(default_factory=dict)  # why a unit has no value


def fit_units(procedure: Procedure, options: CovOptions, scale: Scale, term: str) -> UnitTotals:
    """Return the total of `term` in every unit.

    Units that differ only in their treatments and outcomes are one batch of paths.
    """
    panel, count = Panel(procedure.data), len(procedure.data.timeline.units)
    value, error, df, noise = np.full((4, count), np.nan)
    found = UnitTotals(value, error, df, noise, np.zeros((2, count)))
    # A baseline is learnt from one path, and another scale's total reads the unit's own rows.
    apart = isinstance(scale, Solved) or procedure.data.adjustment is not None
    for units in [[unit] for unit in range(count)] if apart else panel.alike():
        try:
            own = _alone(panel, procedure, options, units[0])
            size = batch_size(own.data.n * len(own.data.parameters.effects))
            for start in range(0, len(units), size):
                _fit(panel, own, np.array(units[start : start + size]), scale, term, found)
        except Refused as refusal:
            found.reasons.update(dict.fromkeys(units, str(refusal)))
    return found


def _alone(panel: Panel, whole: Procedure, options: CovOptions, unit: int) -> Procedure:
    (data, used), estimator, span = panel.alone(unit), whole.estimator, panel.span(unit)
    if isinstance(estimator, Scaled):
        divisor, earlier = estimator.divisor, estimator.earlier_divisor
        if divisor is not None:
            divisor = divisor[span]
            refuse_divisor_near_zero(divisor[data.rows], "per")
        if estimator.relative:
            refuse_divisor_near_zero(data.outcome, data.parameters.outcome)
        estimator = Scaled(
            estimator.relative,
            divisor,
            places_among(estimator.numeric_controls, used),
            {name: path[:, span] for name, path in estimator.received.items()},
            None if earlier is None else earlier[panel.history_rows(unit)],
        )
    return Procedure.of(data, estimator, options)


def _fit(
    panel: Panel, own: Procedure, units: IntArray, scale: Scale, term: str, out: UnitTotals
) -> None:
    """Write the totals of these units, which all have the model of `own`."""
    data, curve = own.data, own.data.parameters.curve(term)
    rows = panel.starts[units, None] + np.arange(len(data.timeline))
    paths = {name: flips.observed[rows] for name, flips in panel.data.flips.items()}
    outcomes = panel.data.outcome_all_rows[rows]
    solution, cov, exists = own.run(paths, [outcomes if len(units) > 1 else outcomes[0]])
    usable = solution.usable & own.estimator.accepts(data, paths)
    for unit in units[~usable].tolist():
        out.reasons[unit] = (
            "The treatment, or a lag of it, does not vary apart from the controls"
            f"{', or an arm has no events' * isinstance(scale, Solved)}."
        )
    if not usable.any():
        return
    df = own.covariance.degrees_of_freedom(data, solution)
    y = outcomes[:, data.rows]
    exists = exists & (df > 1e-6)
    if isinstance(scale, Solved):
        assert isinstance(own.estimator, Scaled)
        divisor = own.estimator.divisor
        mine = replace(
            scale,
            parameters=data.parameters,
            params=solution.params[0],
            procedure=own,
            divisor=np.ones(data.n) if divisor is None else divisor[data.rows],
            given=own.estimator.received,
        )
        if isinstance(mine, AsReceived):
            mine = replace(mine, solution=solution)
        total = mine.total(curve)
        value, weights = np.array([total.value]), total.gradient
        out.drift[:, units[0]] = total.drift
    else:
        weights = curve.total()
        value = solution.params @ weights
    error = np.where(exists, standard_errors(weights, cov), np.nan)
    # An outcome that never varies shows no effect, but gives no interval.
    df = np.where(exists & (np.ptp(y, axis=1) > 0), df, np.nan)
    found = value, error, df, np.square(error) / _margin(own)
    for column, values in zip((out.value, out.error, out.df, out.noise), found, strict=True):
        column[units] = np.where(usable, values, np.nan)


def _margin(own: Procedure) -> float:
    """Return the factor by which a variance from few blocks errs on the safe side.

    Both the leverages and G / (G - 1) make up for the fitted effect. That would hide differences
    between units; without the first, three pairs give the variance of the paired t test.
    """
    pooling = own.data.pooling
    if not (pooling.corrected and own.covariance.credits_flips):
        return 1.0
    flips = max(len(np.unique(pooling.position[own.data.rows])) * pooling.stride, 3)
    return float((flips - 1) / (flips - 2)) ** 2


def count_flips(data: ModelData, treatment: str) -> IntArray:
    """Return how many of each unit's flips were randomized and seen."""
    flips, unit = data.flips[treatment], data.timeline.unit
    if flips.flip_id is not None and not flips.independent_units:
        flips = replace(flips, flip_id=pair_codes(unit, flips.flip_id))
    return np.bincount(unit[flips.randomized_rows], minlength=len(data.timeline.units))


def sharing_flips(data: ModelData, treatment: str) -> IntArray:
    """Number the units so that those that share any flip have one number."""
    flips, unit, count = data.flips[treatment], data.timeline.unit, len(data.timeline.units)
    if flips.flip_id is None or flips.independent_units:
        return np.arange(count)
    owner = unit[first_rows(flips.flip_id)[flips.flip_id]]
    links = sparse.csr_matrix((np.ones(len(unit)), (unit, owner)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1])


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
