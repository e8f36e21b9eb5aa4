"""The total at longer and longer horizons: how much later effect the data rule out."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import BoolArray, all_of, as_positions, take
from ..errors import Refused, fraction, show, show_level, whole_number
from ..fit.effects import Effects
from ..fit.intervals import Pivot, standard_errors
from ..fit.run import Procedure
from ..formula.problem import Problem
from ..inference.joint import joint_covariance
from ..plots import draw_horizons
from ..terms.columns import LaggedRows, LagProduct, group_parts
from ..terms.model_data import ModelData, lag_rows
from ..terms.parameters import list_spans, trace_curves
from ..terms.take import take_rows
from .state import ResultsState
from .totals import ArmTotal

# The default ladder adds at most so many lags, and so many numbers to the effect columns.
MOST_LAGS, MOST_NUMBERS = 72, 3 * 10**7
FEWEST_KEPT = 0.75  # of the fit's rows must have every lag of the default ladder


@dataclass(frozen=True, eq=False, repr=False)
class Horizons:
    """The result of ``by_horizon``.

    Attributes
    ----------
    table : DataFrame
        A row for each K, the fit's own first. ``effect``, ``ci_lower`` and ``ci_upper`` are the
        total up to K. ``added``, ``added_lower``, ``added_upper`` and ``pvalue`` are its difference
        from the first row.
    nobs : int
        The rows that have every lag, on which all the totals are estimated.
    """

    table: pd.DataFrame
    nobs: int
    _alpha: float
    _relative: bool
    _outcome: str
    _period: tuple[float, str]  # its length, as an amount and the name of a unit

    def __repr__(self) -> str:
        own, last = self.table.index[[0, -1]]
        low, high = self.table.loc[last, ["added_lower", "added_upper"]]
        show = ("{:+.1%}" if self._relative else "{:+.3g}").format
        length, unit = last * self._period[0], self._period[1]
        lags = f"lag {last}" if last == own + 1 else f"lags {own + 1} to {last}"
        if np.isfinite(high - low):
            found = (
                f"At {show_level(self._alpha)} confidence, the data rule out that {lags} "
                f"add{'s' * (last == own + 1)} less than {show(low)} or more than {show(high)} to "
                f"the total of {show(self.table['effect'].iloc[0])}"
            )
            found += "; they do not rule out anything in between, or"
        else:
            found = f"The flips are too few to rule out any effect at {lags}, or"
        found += f" any effect after {length:g} {unit}{'s' * (length != 1)}."
        return (
            f"Total effect on {self._outcome} up to lag K, on {self.nobs:,} rows\n"
            f"{self.table.to_string(float_format='{:.3g}'.format, na_rep='')}\n"
            f"{textwrap.fill(found, 90)}"
        )

    def plot(self, ax: Any = None) -> Any:
        """Plot the total, with its interval, against the horizon.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        amount, unit = self._period
        columns = self.table[["effect", "ci_lower", "ci_upper"]].to_numpy().T
        labels = {
            "xlabel": f"Horizon ({unit}s since treatment)",
            "ylabel": f"Total effect on {self._outcome}{' (%)' * self._relative}",
            "title": f"The total by horizon, with {show_level(self._alpha)} intervals",
        }
        horizons = amount * self.table.index.to_numpy()
        return draw_horizons(horizons, columns * (100 if self._relative else 1), labels, ax)


def by_horizon(
    state: ResultsState,
    effects: Effects,
    lags: Any,
    alpha: float,
    term: Any,
    total_of: Callable[[Procedure], ArmTotal] | None = None,
) -> Horizons:
    """Return the totals on the scale of `effects` at the fit's own K and at these.

    `total_of` gives the total of each K, if that is not the sum of the effects.
    """
    total_of = total_of or (lambda x: _summed(x, term, state.estimates.reference.use_t))
    alpha, curve = fraction(alpha, "alpha"), effects.parameters.curve(term)
    curve.total()
    procedure, problem = state.procedure(effects), state.need_source().problem
    data, own = procedure.data, max(step.last for step in curve.steps)
    _refuse_unfit(procedure)
    ladder = _ladder(problem, data, own) if lags is None else _read_lags(lags, own, data)
    _refuse_earlier_outcome(problem, ladder[-1])
    procedure = _on_common_rows(procedure, ladder[-1])
    found = [total_of(procedure)]
    for K in ladder:
        try:
            found.append(total_of(replace(procedure, data=_with_lags(procedure.data, K))))
        except Refused:  # As with washouts, which leave too few rows to tell many lags apart.
            if lags is not None or len(found) == 1:
                raise
            break
    fits, totals = [x.fit for x in found], [x.pivot for x in found]
    ladder = ladder[: len(fits) - 1]
    if fits[-1].params.size == fits[0].params.size:
        raise Refused(
            f"In the rows that have them, the lags up to {ladder[-1]} reach no flip beyond the "
            "fit's own. Ask for more lags; if washouts are blank, fit with lags(Z, 1) or more."
        )

    # Percentages differ by points, and so each gradient is that of the total as it is shown.
    shown = np.array([x.shown(x.value) for x in totals])
    relative = totals[0].relative
    slopes = 1 + shown if relative else np.ones(len(fits))
    gradients = [slope * x.gradient for slope, x in zip(slopes, found, strict=True)]
    contrasts = np.eye(len(fits))[1:] - np.eye(len(fits))[0]
    errors = standard_errors(contrasts, joint_covariance(fits, gradients)[0])
    errors[[not (x.has_interval[0] and fits[0].has_interval[0]) for x in fits[1:]]] = np.nan
    df = np.array([x.reference.df for x in totals[1:]])
    added = Pivot(contrasts @ shown, errors, replace(totals[0].reference, df=df))

    table = pd.DataFrame({"effect": shown}, pd.Index([own, *ladder], name="K"))
    table[["ci_lower", "ci_upper"]] = np.array([x.interval(alpha) for x in totals])
    columns = np.transpose([added.value, *added.interval(alpha), added.pvalue()])
    table[["added", "added_lower", "added_upper", "pvalue"]] = [[0, 0, 0, np.nan], *columns]
    period = effects.parameters.clock.unit
    return Horizons(table, procedure.data.n, alpha, relative, effects.outcome, period)


def _summed(procedure: Procedure, term: Any, use_t: bool) -> ArmTotal:
    """Return the sum of the observed effects, without a baseline."""
    fit = procedure.observed()
    found = fit.total(fit.data.parameters.curve(term))
    pivot = fit.pivot(found)
    pivot = replace(pivot, reference=replace(pivot.reference, use_t=use_t))[0]
    return ArmTotal(pivot, np.nan, fit, found.gradient)


def longest_horizon(problem: Problem) -> int:
    """Return the largest K of the default ladder."""
    return _ladder(problem, problem.data, problem.data.parameters.last_lag)[-1]


def at_horizon(problem: Problem, procedure: Procedure, last: int) -> Procedure:
    """Return the procedure with lags up to `last`, on the rows that have them."""
    _refuse_unfit(procedure)
    _refuse_earlier_outcome(problem, last)
    procedure = _on_common_rows(procedure, last)
    return replace(procedure, data=_with_lags(procedure.data, last))


def _refuse_unfit(procedure: Procedure) -> None:
    if not procedure.covariance.batched:
        raise Refused(
            f"cov_type={procedure.options.name!r} gives no joint covariance of several fits, which "
            "by_horizon() needs. Fit with the default."
        )
    if any(x.width > 1 for x in procedure.data.ztildes):
        raise Refused("by_horizon() adds plain lags, and cannot follow expo(). Fit with lags().")


def _refuse_earlier_outcome(problem: Problem, last: int) -> None:
    if last > _oldest_unabsorbed(problem):
        safe = last + problem.data.safe_outcome_lag - problem.data.parameters.last_lag
        raise Refused(
            f"The formula controls for an earlier outcome, which would absorb effects up to lag "
            f"{last}. Use adjust='auto' in its place, or an outcome at least {safe} periods old."
        )


def _oldest_unabsorbed(problem: Problem) -> float:
    """Return the largest K that the formula's earlier outcomes allow."""
    data, newest = problem.data, min(problem.outcome_lags, default=math.inf)
    return newest - data.safe_outcome_lag + data.parameters.last_lag


def _ladder(problem: Problem, data: ModelData, own: int) -> list[int]:
    """Return K's that about double, up to a day or six windows, and a tenth of the series."""
    line = data.timeline
    window = 1 if data.window_id is None else round(len(line) / (data.window_id.max() + 1))
    step, day = max(window, own + 1), line.clock.periods_in_days()
    added = min(MOST_LAGS, MOST_NUMBERS // data.n)
    wanted = np.nanmax([day, 6 * step])
    top = int(min(wanted, line.longest / 10, own + added, _oldest_unabsorbed(problem)))
    while top > own + 1 and _have_lags(data, top).mean() < FEWEST_KEPT:
        top = own + 3 * (top - own) // 4
    ladder = [max(top, own + 1)]
    while ladder[0] // 2 >= own + max(window / 2, own / 2, 1):
        ladder.insert(0, ladder[0] // 2)
    return ladder


def _read_lags(lags: Any, own: int, data: ModelData) -> list[int]:
    listed = lags if isinstance(lags, Iterable) and not isinstance(lags, str) else [lags]
    ladder = set()
    for lag in listed:
        ladder.add(K := whole_number(lag, "Each of lags", own))
        if data.timeline.longest <= K:
            raise Refused(f"lags holds {K}, but no unit has more periods than that. Use fewer.")
    if not ladder - {own}:
        raise Refused(f"lags must hold a K above the fit's own, {own}; got {show(lags)}.")
    return sorted(ladder - {own})


def _have_lags(data: ModelData, last: int) -> BoolArray:
    """Return the fitted rows that have every lag up to `last`."""
    usable = all_of(x.is_observed for x in data.ztildes)
    return data.timeline.reaches(list(range(last + 1)), usable)[data.rows]


def _on_common_rows(procedure: Procedure, last: int) -> Procedure:
    """Return the procedure on the rows that have every lag, and on its whole timeline."""
    data, kept = procedure.data, _have_lags(procedure.data, last)
    if not kept.any():
        raise Refused(
            f"No fitted row has all the lags up to {last}: the units, or the runs between gaps, "
            "are too short. Ask for fewer lags."
        )
    rows = as_positions(data.rows)
    small = take_rows(data, rows[kept], np.arange(len(data.timeline)))
    options = procedure.options.take(np.isin(rows, as_positions(small.rows)))
    return Procedure(small, procedure.estimator, options)


def _is_new(part: LagProduct, lagged: LaggedRows) -> bool:
    """Return whether a lag is randomized, and is not always the flip of the lag before it.

    After a washout several lags are one flip in every row, and the first carries their total.
    """
    ((ztilde, lag),) = part.product
    mine, newer = (ztilde.flips.flips_at(lagged.source[k]) for k in (lag, lag - 1))
    return bool(take(ztilde.is_randomized, lagged.source[lag]).any() and (mine != newer).any())


def _with_lags(data: ModelData, last: int) -> ModelData:
    """Return the model with each treatment's main effects carried on to this lag."""
    info, parts = data.parameters, list(data.parts)
    names, q = info.effect_names, len(info.effects)
    oldest = {
        x.product[0][0].label: x
        for x in sorted(parts, key=lambda x: x.newest)
        if len(x.product) == 1
    }
    further = [
        LagProduct(((ztilde, lag),), np.ones((1, 1)), ())
        for ((ztilde, own),) in (x.product for x in oldest.values())
        for lag in range(own + 1, last + 1)
    ]
    lagged = lag_rows(data.timeline, data.rows, parts + further, data.window_id)
    for part in (x for x in further if _is_new(x, lagged)):
        parts.append(replace(part, columns=(len(names),)))
        names.append(part.product[0][0].name(part.newest))
    info = replace(
        info,
        names=(*info.names, *names[q:]),
        effects=np.append(info.effects, len(info.names) + np.arange(len(names) - q)),
        spans=list_spans(parts, len(names)),
        curves=trace_curves(parts, lagged, len(names)),
    )
    return replace(data, blocks=group_parts(parts, lagged, names), lagged=lagged, parameters=info)
