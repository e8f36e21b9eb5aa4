"""Many outcomes and groups in one table."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias

from ..arrays import FloatArray, IntArray
from ..data.table import Table, as_frame
from ..data.timeline import Timeline
from ..errors import Refused, flag, fraction, one_of, show, warn
from ..events.metric import Metric, read_metrics
from ..formula.evaluate import Evaluator
from ..formula.inputs import Inputs, Options
from ..formula.parse import parse, split_sides
from ..records import record
from ..results.model import caller_scope
from ..results.state import Source
from .groups import Grouped, read_groups
from .heterogeneity import Total, by_flip, heterogeneity_pvalue
from .metrics import MetricFit, fit_metric, for_metric

NUMBERS = "effect std_err ci_lower ci_upper pvalue pvalue_adjusted joint_pvalue baseline".split()


def _outcomes(outcomes: Any, left: str, per: Any) -> dict[str, Metric | tuple[str, Any]]:
    """Return each outcome's name, with its Metric or else its column and divisor."""
    if isinstance(outcomes, Mapping) and outcomes:
        if per is not None:
            raise Refused("per= does not apply to Metrics. Give each its own, as Metric(per=).")
        return dict(read_metrics(outcomes))
    listed = left if outcomes is None else outcomes
    listed = [listed] if isinstance(listed, str) or not isinstance(listed, Iterable) else listed
    if (
        isinstance(outcomes, tuple)
        and len(outcomes) == 2
        and all(isinstance(x, str) for x in outcomes)
    ):
        raise Refused(
            f"outcomes={outcomes} could be two outcomes or one ratio. Write {list(outcomes)} for "
            f"two, or {[outcomes]} for the ratio."
        )
    found: dict[str, Metric | tuple[str, Any]] = {}
    for outcome in listed:
        parts = list(outcome) if isinstance(outcome, (tuple, list)) else [outcome]
        if len(parts) not in (1, 2) or not all(isinstance(x, str) and x.strip() for x in parts):
            raise Refused(
                f"Each of outcomes must be a column, or a pair of them for a ratio; got "
                f"{show(outcome)}. Metrics go in a dict, under their names."
            )
        if len(parts) == 2 and per is not None:
            raise Refused(f"{show(outcome)} has a divisor already. Leave per= out, and list pairs.")
        divisor = parts[1] if len(parts) == 2 else per
        name = f"{parts[0]} per {divisor}" if isinstance(divisor, str) else parts[0]
        found[name] = parts[0], divisor
    if not found:
        raise Refused("outcomes is empty. List one column or more.")
    return found


def _joint_pvalue(fit: MetricFit, term: Any, relative: bool) -> float:
    """Test for no effect at any lag."""
    try:
        effects = fit.effects(relative)
        rows = np.eye(len(effects.params))[effects.parameters.select(None, term)]
        return float(effects.wald_test(rows).pvalue)
    except Refused:
        return np.nan


def _for_outcome(
    inputs: Inputs, table: Table, name: str, outcome: Metric | tuple[str, Any]
) -> Inputs:
    """Return the inputs for one outcome, unless it cannot even be read, as when it is misspelt."""
    if isinstance(outcome, Metric):
        return for_metric(inputs, name, outcome)
    (left, per), right = outcome, split_sides(inputs.formula)[1]
    text = f"{f'Q({left!r})' if left in table else left} ~ {right}"
    try:
        formula = parse(text)
        evaluator = Evaluator(table, Timeline.of_rows(len(table)), inputs.scope)
        evaluator.evaluate(formula.factors[formula.outcome], outcome=True)
        if per is not None:
            table.read(per, "outcomes" if inputs.per is None else "per")
    except Refused as error:
        raise Refused(f"The outcome {show(name)} cannot be scored. {error}") from error
    return replace(inputs, formula=text, per=per)


@dataclass(eq=False)
class _Cell:
    """One outcome in one group, for one arm."""

    rows: IntArray
    numbers: dict[str, float] = field(default_factory=dict)
    used: int = 0
    notes: list[str] = field(default_factory=list)
    error: Refused | None = None
    total: Total | None = None  # if it is to be compared with other groups

    @classmethod
    def refused(cls, rows: IntArray, error: Refused, notes: Iterable[str] = ()) -> _Cell:
        """Return a cell that has no estimate."""
        return cls(rows, notes=[*notes, f"Not estimated. {error}"], error=error)


@record
class _Scoring:
    """How the cells of one outcome are fitted."""

    grouped: Grouped
    name: str
    metric: Metric | None
    term: Any
    alpha: float

    def score(self, groups: Mapping[Any, IntArray]) -> dict[str | None, list[_Cell]]:
        """Return each arm's cell in every group; under None, if no group has a fit."""
        found = [self._cells(label, rows) for label, rows in groups.items()]
        arms: dict[str | None, list[_Cell]] = {
            x: [] for y in found if isinstance(y, dict) for x in y
        }
        arms = arms or {None: []}
        for arm, cells in arms.items():
            lacking = Refused(f"These rows have no effect of {arm}.")
            for rows, mine in zip(groups.values(), found, strict=True):
                cell = mine.get(arm, lacking) if isinstance(mine, dict) else mine
                cells.append(cell if isinstance(cell, _Cell) else _Cell.refused(rows, cell))
        self._compare(list(arms.values()))
        return arms

    def _cells(self, label: Any, rows: IntArray) -> dict[Any, _Cell] | Refused:
        """Return a group's cell for each arm, all from one fit; or why there is no fit."""
        try:
            inputs, problem, kept = self.grouped.problem(label, rows)
            fit = fit_metric(inputs, self.name, self.metric, problem=problem)
            terms = fit.arms if self.term is None else [self.term]
            arms = {fit.state.parameters.curve(x).term: x for x in terms}
        except Refused as error:
            return error
        return {arm: self._cell(fit, term, rows, kept) for arm, term in arms.items()}

    def _cell(self, fit: MetricFit, term: Any, rows: IntArray, kept: IntArray | None) -> _Cell:
        relative = self.grouped.inputs.relative
        try:
            total = fit.total(term, relative)
        except Refused as error:
            return _Cell.refused(rows, error, fit.warnings)
        pivot, used = total.pivot, fit.state.need_source().problem.data.n
        numbers = {key: float(x) for key, x in pivot.table(self.alpha).items()}
        numbers |= {"joint_pvalue": _joint_pvalue(fit, term, relative), "baseline": total.baseline}
        cell = _Cell(rows, numbers, used, [*fit.warnings, *total.warnings])
        # In an outcome without noise, the totals would differ by their rounding errors.
        if self.grouped.several and pivot.std_err > 1e-12 * abs(pivot.value):
            rows, values = by_flip(total.fit, total.gradient)
            rows, df = rows if kept is None else kept[rows], float(total.fit.reference.df[0])
            cell.total = Total(pivot.value, pivot.std_err, df, rows, values)
        return cell

    def _compare(self, arms: list[list[_Cell]]) -> None:
        """Test for each arm that the groups which have an interval have the same total.

        The fit of all of them together may also show a fault that no single group shows.
        """
        groups = [x for x in zip(*arms, strict=True) if any(cell.total for cell in x)]
        if len(groups) < 2:
            return
        # Groups that form no experiment together have no known dependence.
        with contextlib.suppress(Refused):
            rows = np.concatenate([x[0].rows for x in groups])
            inputs, whole, place = self.grouped.together(rows)
            covariance = Source.of(whole, inputs.cov_type, inputs.cov_kwds).procedure.covariance
            for cells in arms:
                if len(totals := [x.total for x in cells if x.total]) > 1:
                    pvalue = heterogeneity_pvalue(totals, covariance, place)
                    for cell in cells:
                        cell.numbers["heterogeneity_pvalue"] = pvalue
            if self.grouped.moments is None:
                doubts = fit_metric(inputs, self.name, self.metric, problem=whole).warnings
                for cell in (x for cells in arms for x in cells if x.total):
                    cell.notes += [
                        f"In all groups together: {x}" for x in doubts if x not in cell.notes
                    ]


def _adjust(pvalues: FloatArray, correction: str | None, alpha: float) -> FloatArray:
    """Correct for the number of p-values that exist. The two-stage methods depend on `alpha`."""
    adjusted, known = pvalues.copy(), np.isfinite(pvalues)
    if correction is not None and known.any():
        adjusted[known] = multipletests(pvalues[known], alpha, correction)[1]
    return adjusted


def scorecard(
    formula: str,
    data: Any,
    *,
    outcomes: Any = None,
    by: Any = None,
    relative: bool = False,
    per: Any = None,
    received: Any = None,
    correction: str | None = "holm",
    alpha: float = 0.05,
    term: Any = None,
    cov_type: str = "design",
    cov_kwds: Mapping[str, Any] | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> pd.DataFrame:
    """Return the total effect on several outcomes, in several groups.

    Parameters
    ----------
    formula, data, eval_env, **options
        As for `ols`.
    outcomes : list or dict, optional
        Each takes the place of the formula's left side. A pair such as ``("gmv", "orders")`` is
        the ratio of their sums. A dict holds the `Metric` objects that `aggregate` was given.
    by : str, optional
        A column of groups, which treatment must not move. Each is fitted as a `subset`; or, if
        the groups repeat the same times, as a table of its own.
    relative : bool
        Give each effect as a share of its baseline.
    per, received : str or array_like, optional
        The divisor of every listed outcome, and the treatment that was really given, as for
        `DesignOLSResults.total_effect`.
    correction : str or None
        A method of statsmodels' ``multipletests``, applied over all the rows that have a p-value.
    alpha : float
        The intervals have level 1 - `alpha`, each on its own.
    term : str, optional
        One treatment or arm. By default each has its rows, under the index level ``arm``.
    cov_type, cov_kwds : optional
        As for `DesignOLS.fit`.

    Returns
    -------
    DataFrame
        One row for each outcome, arm and group, with effect, std_err, ci_lower, ci_upper, pvalue,
        pvalue_adjusted, joint_pvalue (no effect at any lag; NaN if the flips are too few),
        baseline, the rows that were used and dropped, and a note. The note holds the fit's
        warnings or, beside NaN, the reason that there is no estimate; one `DesignWarning` says
        that there are notes. With `by`, heterogeneity_pvalue tests that the total of
        the outcome and arm is the same in all groups.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=(2, 500))
    >>> df = tsx.simulate.linear([1.0, 0.5], 20 + noise[0]).draw(tsx.Bernoulli(0.5), rng=1)
    >>> df["N"] = 50 + noise[1]
    >>> card = tsx.scorecard("Y ~ lags(Z, 1)", df, outcomes=["Y", "N", ("Y", "N")], p=0.5)
    >>> (card["pvalue_adjusted"] < 0.05).to_dict()
    {'Y': True, 'N': False, 'Y per N': True}
    """
    scope, given, alpha = caller_scope(eval_env), Options.of(options), fraction(alpha, "alpha")
    relative = flag(relative, "relative")
    if correction is not None:
        one_of(correction, "correction", multitest_alias)
    table = Table(as_frame(data), {}, ())
    if given.subset is not None:
        given = replace(given, subset=table.mask(given.subset))
    groups = read_groups(table, by, given.subset)
    listed = _outcomes(outcomes, split_sides(formula)[0].strip(), per)
    inputs = Inputs(formula, table.frame, scope, given, cov_type, cov_kwds, relative, per, received)
    scored = {}
    for name, outcome in listed.items():
        grouped = Grouped(_for_outcome(inputs, table, name, outcome), by, len(groups) > 1)
        metric = outcome if isinstance(outcome, Metric) else None
        scored[name] = _Scoring(grouped, name, metric, term, alpha).score(groups)
    arms: list[str | None] = list(dict.fromkeys(x for y in scored.values() for x in y if x))
    cells = {
        (name, arm, label): cell
        for name, mine in scored.items()
        for arm in arms or [None]
        for label, cell in zip(groups, mine.get(arm) or mine.get(None, []), strict=False)
    }
    _report(cells, len(arms) > 1, by is not None)
    numbers = pd.DataFrame([x.numbers for x in cells.values()])
    card = numbers.reindex(columns=NUMBERS)
    card["pvalue_adjusted"] = _adjust(card["pvalue"].to_numpy(), correction, alpha)
    card["rows_used"] = [x.used for x in cells.values()]
    card["rows_dropped"] = [len(grouped.chosen(x.rows)) - x.used for x in cells.values()]
    if by is not None:
        card["heterogeneity_pvalue"] = numbers.get("heterogeneity_pvalue", np.nan)
    card["note"] = [" ".join(x.notes) for x in cells.values()]
    names = ["outcome", "arm", by if isinstance(by, str) else "group"]
    unused = [level for level, used in ((1, len(arms) > 1), (2, by is not None)) if not used]
    card.index = pd.MultiIndex.from_tuples(list(cells), names=names).droplevel(unused)
    card.attrs.update(alpha=alpha, relative=relative)
    return card


def _report(cells: dict[tuple[str, Any, Any], _Cell], arms: bool, grouped: bool) -> None:
    """Raise the error if no cell has an estimate, and else one warning for all the notes."""
    noted = [(key, x) for key, x in cells.items() if x.notes]
    if not noted:
        return
    (name, arm, label), first = noted[0]
    which = show(name) + f" for {arm}" * arms + f" in group {show(label)}" * grouped
    failed = sum(x.error is not None for x in cells.values())
    if failed == len(cells):
        raise Refused(f"The outcome {which} cannot be scored. {first.error}") from first.error
    lacking = f" ({failed} without an estimate)" * bool(failed)
    warn(
        f"The scorecard has notes on {len(noted)} of its {len(cells)} row(s){lacking}: read the "
        f"column 'note'. The first is on {which}: {' '.join(first.notes)}"
    )
