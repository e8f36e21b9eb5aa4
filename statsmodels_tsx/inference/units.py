"""``by_unit``: each unit's own total, from the fit's estimator and covariance on it alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..adjust.estimator import main_estimator
from ..arrays import Array, BoolArray, FloatArray, IntArray, at_first, pair_codes
from ..designs.base import Pooling
from ..designs.grouped import pool_groups
from ..errors import Refused, fraction, show_all, show_level, warn
from ..fit.cov_types import CovOptions
from ..fit.effects import Effects
from ..fit.intervals import Estimate, Pivot, Reference
from ..fit.run import Fit, Procedure
from ..fit.score import Shape
from ..plots import draw_forest
from ..records import record
from ..terms.model_data import ModelData
from ..terms.take import take_rows
from .population import between_variance, heterogeneity_pvalue, mean_of, prediction_reach, shrink
from .redraws import batch_size


@record
class UnitTotals:
    """Arrays by unit, NaN where there is no number. On a relative scale they are log ratios."""

    value: FloatArray
    error: FloatArray
    df: FloatArray
    noise: FloatArray  # the variance of the value, without the margin that its interval has
    shape: FloatArray  # the rows of a Shape
    reasons: dict[int, str] = field(default_factory=dict)  # why a unit has no value


def fit_units(procedure: Procedure, term: str) -> UnitTotals:
    """Return the total of `term` in every unit.

    Units that differ only in their treatments and outcomes are one batch of paths.
    """
    data, count = procedure.data, len(procedure.data.timeline.units)
    if count < 2:
        raise Refused("by_unit() needs several units. Fit with unit=, the column of labels.")
    if data.has_spillover:
        raise Refused(
            "by_unit() fits each unit alone, but spillover() needs its neighbours. Fit without "
            "that term, or moderate it with C(unit)."
        )
    value, error, df, noise = np.full((4, count), np.nan)
    found = UnitTotals(value, error, df, noise, np.full((4, count), np.nan))
    starts = np.searchsorted(data.timeline.unit, np.arange(count + 1))
    # The two rows of an AB/BA trial give a difference, though no interval.
    procedure = replace(procedure, data=replace(data, spare_rows=0))
    # A baseline is learnt from one path, and another scale reads more of the unit's own rows.
    apart = procedure.estimator.scale.own_equation or data.adjustment is not None
    for units in [[unit] for unit in range(count)] if apart else _alike(data, starts):
        try:
            own = _alone(procedure, np.arange(*starts[units[0] : units[0] + 2]))
            size = batch_size(own.data.n * len(own.data.parameters.effects))
            for some in (np.array(units[i : i + size]) for i in range(0, len(units), size)):
                rows = starts[some, None] + np.arange(len(own.data.timeline))
                paths = {name: flips.observed[rows] for name, flips in data.flips.items()}
                _record(own.run(paths, data.outcome_all_rows[rows]), term, some, found)
        except Refused as refusal:
            found.reasons.update(dict.fromkeys(units, str(refusal)))
    return found


def _alike(data: ModelData, starts: IntArray) -> list[list[int]]:
    """Return the units in groups that differ only in their treatments and outcomes."""
    line, unit = data.timeline, data.timeline.unit[data.rows]
    edges, fitted = starts.tolist(), np.searchsorted(unit, np.arange(len(starts)))
    by_row = [x for x in _row_facts(data, starts[line.unit]) if x is not None and x.shape[-1] > 1]
    by_fitted = [
        *data.controls[int(data.parameters.intercept) :],
        *{id(x.moderators): x.moderators for x in data.parts if x.moderated}.values(),
        *(_first_place(unit, x.codes) - fitted[unit] for x in data.absorbed),
    ]
    found, fitted = dict[bytes, list[int]](), fitted.tolist()
    for i in range(len(edges) - 1):
        key = [x[..., edges[i] : edges[i + 1]].tobytes() for x in by_row]
        key += [x[..., fitted[i] : fitted[i + 1]].tobytes() for x in by_fitted]
        found.setdefault(b"|".join(key), []).append(i)
    return list(found.values())


def _row_facts(data: ModelData, first: IntArray) -> Iterator[Array | None]:
    """Yield all that a unit's model holds by timeline row. `first` is each row's unit's first."""
    line, fitted = data.timeline, np.zeros(len(data.timeline), dtype=bool)
    fitted[data.rows] = True
    yield from (fitted, line.absent)
    counted = [line.period, data.pooling.position, data.window_id]
    for flips in data.flips.values():
        yield from (flips.moments, flips.is_observed)
        if flips.groups is not None:
            group = flips.spread(flips.groups.group)
            yield from (flips.groups.size[group], _first_place(line.unit, group) - first)
        elif not flips.independent_in_time:
            yield line.period  # How such flips correlate may depend on when they fall.
        if flips.flip_id is not None:
            yield _first_place(line.unit, flips.flip_id) - first
    yield from (x - x[first] for x in counted if x is not None)
    yield from (values for x in data.ztildes for values in (x.h, x.is_observed))


def _first_place(unit: IntArray, codes: IntArray) -> IntArray:
    """Return for each row the first row of its unit that has the same code."""
    return at_first(np.arange(len(unit)), pair_codes(unit, codes))


def _alone(whole: Procedure, rows: IntArray) -> Procedure:
    """Return the procedure of the unit with these timeline rows, as if no other unit existed."""
    data, scale = take_rows(whole.data, rows, rows), whole.estimator.scale
    adjustment = data.adjustment
    if adjustment is not None:
        asked = tuple(x for x in adjustment.asked if x != "units")
        adjustment = None if adjustment.asked == ("units",) else replace(adjustment, asked=asked)
    data = replace(data, pooling=_own_pooling(data), adjustment=adjustment)
    scale.check(data)
    estimator = main_estimator(data, scale)
    # With no row to spare there is no variance, which the default covariance knows how to say.
    options = whole.options if data.n > estimator.rank(data) else CovOptions("design", {})
    return Procedure(data, estimator, options)


def _own_pooling(data: ModelData) -> Pooling:
    """Return how the design would sum the scores of one unit."""
    whole, flips, held = data.pooling, data.flips.values(), data.window_id is not None
    by_block = not whole.centred and any(x.groups and not x.independent_in_time for x in flips)
    flip = data.timeline.period if data.window_id is None else data.window_id
    flip = flip if by_block else whole.position
    length, cluster = len(np.unique(flip)), np.zeros_like(flip)
    noun, spent = ("window", 2) if held else ("period", None)
    by_flip = Pooling(cluster, flip, noun, length, 1, spent, corrected=False)
    if all(x.independent_in_time for x in flips):
        return by_flip
    if by_block:
        return pool_groups(by_flip, len(np.unique(whole.position)), whole.stride, whole.position)
    return replace(whole, cluster=cluster, length=whole.length and length)


def _record(fit: Fit, term: str, units: IntArray, out: UnitTotals) -> None:
    """Write the totals of these units, each of which is one path of the fit."""
    data, estimator = fit.data, fit.procedure.estimator
    total = fit.pivot(fit.total(data.parameters.curve(term)))
    usable = fit.solution.usable & estimator.accepts(data, fit.paths) & np.isfinite(total.value)
    for unit in units[~usable].tolist():
        out.reasons[unit] = (
            "The treatment, or a lag of it, does not vary apart from the controls"
            f"{', or an arm has no events' * estimator.scale.own_equation}."
        )
    # An outcome that never varies shows no effect, but gives no interval.
    varies = np.ptp(fit.outcome[:, data.rows], axis=1) > 0
    df = np.where(fit.has_interval & varies, fit.reference.df, np.nan)
    found = total.value, total.std_err, df, np.square(total.std_err) / _margin(fit.procedure)
    for column, values in zip((out.value, out.error, out.df, out.noise), found, strict=True):
        column[units] = np.where(usable, values, np.nan)
    out.shape[:, units] = np.broadcast_arrays(total.variance, *total.drift, total.reference.df)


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
    owner = at_first(unit, flips.flip_id)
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
            "title": f"Each unit's effect, with {show_level(self._alpha)} intervals",
        }
        further = np.array(self.prediction_interval)
        names = [str(x) for x in self.table.index]
        return draw_forest(names, columns * factor, mean * factor, further * factor, labels, ax)

    def __repr__(self) -> str:
        form = "+.1%" if self.mean._relative else ".4g"
        level = show_level(self._alpha)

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


def by_unit(
    procedure: Procedure, effects: Effects, name: Any, term: Any, alpha: float
) -> UnitEffects:
    """Fit each unit alone, and describe the population of their totals. `name` names the units."""
    data, curve, alpha = procedure.data, effects.parameters.curve(term), fraction(alpha, "alpha")
    curve.total()
    use_t = effects.reference.use_t
    if procedure.covariance.for_population or not procedure.covariance.batched:
        # One unit is no sample of units.
        procedure, use_t = replace(procedure, options=CovOptions("design", {})), True
    units = fit_units(procedure, curve.term)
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

    errors = np.where(np.isnan(units.df), np.nan, units.error)
    shape, rounding = Shape(*units.shape), 1e-9 * np.nanmax([*np.abs(totals), *errors])
    if (exact := errors <= rounding).any():
        typical = np.sqrt(np.nanmean(errors**2 * flips) / np.maximum(flips, 1))
        errors = np.where(exact, np.where(typical > rounding, typical, np.nan), errors)
        shape = shape._replace(variance=np.where(exact, errors**2, shape.variance))
        notes.append(
            f"The rows of {_some(exact, labels)} fit exactly, as whole numbers may by chance. They "
            "take the standard error of a typical unit with as many flips, if any has noise."
        )
    each = Pivot(units.value, errors, Reference(units.df, use_t), effects.relative).shaped(shape)
    table = {key: x for key, x in each.table(alpha).items() if key not in ("statistic", "pvalue")}
    table |= {"shrunken": each.shown(shrunken), "flips": flips}
    title = f"Total effect of {curve.term} on {effects.outcome}"
    estimate = Pivot(mean, error, Reference(spare, True), effects.relative).estimate(
        np.nan,
        tuple(step.name for step in curve.steps),
        f"The {'geometric ' * effects.relative}mean over {len(totals):,} units, each counting "
        f"alike, of the total effect of {curve.term} on {effects.outcome}.",
    )
    ends = float(each.shown(mean - further)), float(each.shown(mean + further))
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


def _some(mask: BoolArray, labels: pd.Index) -> str:
    return f"{mask.sum():,} of {len(mask):,} units ({show_all(labels[mask], 5)})"


def _count_missing(units: UnitTotals, labels: pd.Index) -> list[str]:
    """Return notes on the units that lack an estimate or an interval. The first is a warning."""
    lacking, notes = np.isnan(units.value), []
    if lacking.any():
        why = f"For the first: {units.reasons[int(lacking.argmax())]}"
        if lacking.all():
            raise Refused(f"No unit can be fitted alone. {why}")
        notes.append(
            f"{_some(lacking, labels)} cannot be fitted alone, and are not in the mean. {why}"
        )
        warn(notes[0])
    if (bare := np.isnan(units.df) & ~lacking).any():
        notes.append(
            f"{_some(bare, labels)} have too few flips for an interval, or an outcome that never "
            "varies. They are in the mean, but not in the test of one effect."
        )
    return notes
