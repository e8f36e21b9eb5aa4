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
from ..fit.effects import Effects
from ..formula.evaluate import Evaluator
from ..formula.inputs import Inputs, Options
from ..formula.parse import parse, split_sides
from ..results.model import caller_scope
from ..results.state import Source
from .groups import Grouped, read_groups
from .heterogeneity import Total, by_flip, heterogeneity_pvalue

NUMBERS = "effect std_err ci_lower ci_upper pvalue pvalue_adjusted joint_pvalue baseline".split()


def _outcomes(outcomes: Any, left: str) -> dict[str, tuple[str, Any]]:
    """Return each row's name, with its outcome and what that is divided by."""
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
    if isinstance(outcomes, Mapping):
        raise Refused(f"outcomes must be a list of columns and pairs; got {show(outcomes)}.")
    found = {}
    for outcome in listed:
        parts = list(outcome) if isinstance(outcome, (tuple, list)) else [outcome]
        if len(parts) not in (1, 2) or not all(isinstance(x, str) and x.strip() for x in parts):
            raise Refused(
                f"Each of outcomes must be a column, or a pair of them for a ratio; got "
                f"{show(outcome)}."
            )
        found[" per ".join(parts)] = (parts[0], parts[1] if len(parts) == 2 else None)
    if not found:
        raise Refused("outcomes is empty. List one column or more.")
    return found


def _joint_pvalue(effects: Effects, term: Any) -> float:
    """Test for no effect at any lag."""
    rows = np.eye(len(effects.params))[effects.parameters.select(None, term)]
    try:
        return float(effects.wald_test(rows).pvalue)
    except Refused:
        return np.nan


def _check_outcome(table: Table, scope: Any, text: str, per: str | None) -> None:
    """Refuse an outcome that cannot even be read, as when its name is misspelt."""
    formula, evaluator = parse(text), Evaluator(table, Timeline.of_rows(len(table)), scope)
    evaluator.evaluate(formula.factors[formula.outcome], outcome=True)
    if per is not None:
        table.read(per, "outcomes")


@dataclass(eq=False)
class _Cell:
    """One outcome in one group."""

    rows: IntArray
    numbers: dict[str, float] = field(default_factory=dict)
    used: int = 0
    notes: list[str] = field(default_factory=list)
    error: Refused | None = None
    total: Total | None = None  # if it is to be compared with other groups


@dataclass(frozen=True, eq=False)
class _Scoring:
    """How the cells of one outcome are fitted."""

    grouped: Grouped
    term: Any
    alpha: float

    def cell(self, label: Any, rows: IntArray) -> _Cell:
        """Return a group's cell, with its warnings or its refusal as notes."""
        cell = _Cell(rows)
        try:
            self._fill(label, cell)
        except Refused as error:
            return _Cell(rows, notes=[*cell.notes, f"Not estimated. {error}"], error=error)
        return cell

    def _fill(self, label: Any, cell: _Cell) -> None:
        inputs, problem, kept = self.grouped.problem(label, cell.rows)
        source = Source.of(problem, inputs.cov_type, inputs.cov_kwds)
        state = source.conclude()
        cell.notes += state.warnings
        effects = state.effects(inputs.relative, inputs.per, inputs.received)
        cell.notes += effects.warnings
        total = effects.total(effects.parameters.curve(self.term))
        pivot, joint = effects.pivot(total), _joint_pvalue(effects, self.term)
        cell.numbers = {key: float(x) for key, x in pivot.table(self.alpha).items()}
        cell.numbers |= {"joint_pvalue": joint, "baseline": total.baseline}
        cell.used = problem.data.n
        # In an outcome without noise, the totals would differ by their rounding errors.
        if self.grouped.several and pivot.std_err > 1e-12 * abs(pivot.value):
            rows, values = by_flip(effects.fit or source.fit, total.gradient)
            rows = rows if kept is None else kept[rows]
            cell.total = Total(pivot.value, pivot.std_err, effects.reference.df, rows, values)

    def compare(self, cells: list[_Cell]) -> float:
        """Test that the groups which have an interval have the same total.

        The fit of all of them together may also show a fault that no single group shows.
        """
        compared, pvalue = [x for x in cells if x.total is not None], np.nan
        if len(compared) < 2:
            return pvalue
        # Groups that form no experiment together have no known dependence.
        with contextlib.suppress(Refused):
            inputs, whole, place = self.grouped.together(np.concatenate([x.rows for x in compared]))
            source, totals = (
                Source.of(whole, inputs.cov_type, inputs.cov_kwds),
                [x.total for x in cells if x.total],
            )
            pvalue = heterogeneity_pvalue(totals, source.procedure.covariance, place)
            doubts = source.conclude().warnings if self.grouped.moments is None else ()
            for cell in compared:
                cell.notes += [
                    f"In all groups together: {x}" for x in doubts if x not in cell.notes
                ]
        return pvalue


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
    outcomes : list, optional
        Each takes the place of the formula's left side. A pair such as ``("gmv", "orders")`` is
        the ratio of their sums.
    by : str, optional
        A column of groups, which treatment must not move. Each is fitted as a `subset`; or, if
        the groups repeat the same times, as a table of its own.
    relative : bool
        Give each effect as a share of its baseline.
    received : str or array_like, optional
        The treatment that was really given, as for `DesignOLSResults.total_effect`.
    correction : str or None
        A method of statsmodels' ``multipletests``, applied over all the rows that have a p-value.
    alpha : float
        The intervals have level 1 - `alpha`, each on its own.
    term : str, optional
        The treatment or arm, if there are several.
    cov_type, cov_kwds : optional
        As for `DesignOLS.fit`.

    Returns
    -------
    DataFrame
        One row for each outcome and group, with effect, std_err, ci_lower, ci_upper, pvalue,
        pvalue_adjusted, joint_pvalue (no effect at any lag; NaN if the flips are too few),
        baseline, the rows that were used and dropped, and a note. The note holds the fit's
        warnings or, beside NaN, the reason that there is no estimate; one `DesignWarning` says
        that there are notes. With `by`, heterogeneity_pvalue tests that the outcome's total is
        the same in all groups.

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
    table, (left, right) = Table(as_frame(data), {}, ()), split_sides(formula)
    if given.subset is not None:
        given = replace(given, subset=table.mask(given.subset))
    groups, listed = read_groups(table, by, given.subset), _outcomes(outcomes, left.strip())
    cells: dict[tuple[str, Any], _Cell] = {}
    differ: list[float] = []
    for name, (outcome, per) in listed.items():
        text = f"{f'Q({outcome!r})' if outcome in table else outcome} ~ {right}"
        try:
            _check_outcome(table, scope, text, per)
        except Refused as error:
            raise Refused(f"The outcome {show(name)} cannot be scored. {error}") from error
        inputs = Inputs(
            text, table.frame, scope, given, cov_type, cov_kwds, relative, per, received
        )
        grouped = Grouped(inputs, by, len(groups) > 1)
        scoring = _Scoring(grouped, term, alpha)
        mine = {(name, label): scoring.cell(label, rows) for label, rows in groups.items()}
        cells |= mine
        differ += [scoring.compare(list(mine.values()))] * len(mine)
    _report(cells, by is not None)
    card = pd.DataFrame([x.numbers for x in cells.values()], columns=NUMBERS)
    card["pvalue_adjusted"] = _adjust(card["pvalue"].to_numpy(), correction, alpha)
    card["rows_used"] = [x.used for x in cells.values()]
    card["rows_dropped"] = [len(grouped.chosen(x.rows)) - x.used for x in cells.values()]
    if by is None:
        card.index = pd.Index(list(listed), name="outcome")
    else:
        names = ["outcome", by if isinstance(by, str) else "group"]
        card.index = pd.MultiIndex.from_tuples(list(cells), names=names)
        card["heterogeneity_pvalue"] = differ
    card["note"] = [" ".join(x.notes) for x in cells.values()]
    card.attrs.update(alpha=alpha, relative=relative)
    return card


def _report(cells: dict[tuple[str, Any], _Cell], grouped: bool) -> None:
    """Raise the error if no cell has an estimate, and else one warning for all the notes."""
    noted = [(key, x) for key, x in cells.items() if x.notes]
    if not noted:
        return
    (name, label), first = noted[0]
    which = show(name) + f" in group {show(label)}" * grouped
    failed = sum(x.error is not None for x in cells.values())
    if failed == len(cells):
        raise Refused(f"The outcome {which} cannot be scored. {first.error}") from first.error
    lacking = f" ({failed} without an estimate)" * bool(failed)
    warn(
        f"The scorecard has notes on {len(noted)} of its {len(cells)} row(s){lacking}: read the "
        f"column 'note'. The first is on {which}: {' '.join(first.notes)}"
    )
