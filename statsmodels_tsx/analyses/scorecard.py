"""Many outcomes and groups in one table."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests, multitest_alias

from ..data.table import Table, as_frame
from ..data.values import as_labels
from ..effects.model_data import Dropped
from ..errors import fraction, one_of, show
from ..formula.arguments import Options
from ..formula.build import build_problem
from ..formula.parse import split_sides
from ..inference.scales import Scale
from ..models.ols import DesignOLS, caller_scope


def _outcomes(outcomes: Any, left: str) -> dict[str, tuple[str, Any]]:
    """Return each row's name, with its outcome and what that is divided by."""
    listed = left if outcomes is None else outcomes
    listed = [listed] if isinstance(listed, str) or not isinstance(listed, Iterable) else listed
    if (
        isinstance(outcomes, tuple)
        and len(outcomes) == 2
        and all(isinstance(x, str) for x in outcomes)
    ):
        raise ValueError(
            f"outcomes={outcomes} could be two outcomes or one ratio. Write {list(outcomes)} for "
            f"two, or {[outcomes]} for the ratio."
        )
    if isinstance(outcomes, Mapping):
        raise ValueError(f"outcomes must be a list of columns and pairs; got {show(outcomes)}.")
    found = {}
    for outcome in listed:
        parts = list(outcome) if isinstance(outcome, (tuple, list)) else [outcome]
        if len(parts) not in (1, 2) or not all(isinstance(x, str) and x.strip() for x in parts):
            raise ValueError(
                f"Each of outcomes must be a column, or a pair of them for a ratio; got "
                f"{show(outcome)}."
            )
        found[" per ".join(parts)] = (parts[0], parts[1] if len(parts) == 2 else None)
    if not found:
        raise ValueError("outcomes is empty. List one column or more.")
    return found


def _groups(table: Table, by: Any, subset: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each group's label and its rows. The other rows still supply lags."""
    if by is None:
        yield None, subset
        return
    values, what = table.read(by, "by")
    codes, labels = as_labels(values, what)
    chosen = np.ones(len(table), dtype=bool) if subset is None else table.mask(subset)
    missing = chosen & (codes < 0)
    if not table.blank(missing).all():
        raise ValueError(
            f"{what} is missing in {missing.sum()} row(s). Give them a group of their own."
        )
    if not (chosen & ~missing).any():
        raise ValueError("subset= leaves no row. Check its condition.")
    for code in np.unique(codes[chosen & ~missing]):
        yield labels[code], chosen & (codes == code)


def _joint_pvalue(scale: Scale, term: Any) -> float:
    """Test for no effect at any lag."""
    mine, reference = scale.parameters.select(None, term), scale.reference
    try:
        return float(
            reference.wald_test(
                scale.params[mine], scale.cov[np.ix_(mine, mine)], reference.use_t
            ).pvalue
        )
    except ValueError:
        return np.nan


def scorecard(
    formula: str,
    data: Any,
    *,
    outcomes: Any = None,
    by: Any = None,
    relative: bool = False,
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
        A column of groups, which treatment must not move. Each is fitted as a `subset`.
    relative : bool
        Give each effect as a share of its baseline.
    correction : str or None
        A method of statsmodels' ``multipletests``, applied over all the rows.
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
        baseline, and the rows that were used and dropped.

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
    if correction is not None:
        one_of(correction, "correction", multitest_alias)
    table, (left, right) = Table(as_frame(data), {}, ()), split_sides(formula)
    groups, rows = list(_groups(table, by, given.subset)), {}
    for name, (outcome, per) in _outcomes(outcomes, left.strip()).items():
        spelt = f"Q({outcome!r})" if outcome in table else outcome
        for label, subset in groups:
            try:
                problem = build_problem(
                    f"{spelt} ~ {right}", table.frame, scope, replace(given, subset=subset)
                )
                res = DesignOLS._of(problem).fit(cov_type, cov_kwds)
                total = res.total_effect(term=term, relative=relative, per=per)
            except ValueError as error:
                where = "" if by is None else f" in group {show(label)}"
                raise ValueError(
                    f"The outcome {show(name)}{where} cannot be scored. {error}"
                ) from error
            outside = problem.data.sample.dropped.get(Dropped.OUTSIDE_SUBSET, 0)
            rows[name if by is None else (name, label)] = {
                "effect": total.effect,
                "std_err": total.std_err,
                **dict(zip(("ci_lower", "ci_upper"), total.conf_int(alpha), strict=True)),
                "pvalue": total.pvalue,
                "pvalue_adjusted": total.pvalue,
                "joint_pvalue": _joint_pvalue(res._scale(relative, per), term),
                "baseline": total.baseline,
                "rows_used": problem.data.n,
                "rows_dropped": len(table) - outside - problem.data.n,
            }
    card = pd.DataFrame.from_dict(rows, orient="index")
    card.index.names = (
        ["outcome"] if by is None else ["outcome", by if isinstance(by, str) else "group"]
    )
    if correction is not None:
        card["pvalue_adjusted"] = multipletests(card["pvalue"], method=correction)[1]
    return card
