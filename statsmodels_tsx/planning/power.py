"""Power and the smallest detectable effect, on the user's own history."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import Refused
from ..models.ols import caller_scope
from .inputs import PlanInputs, uses_outcome
from .plan import Plan, Runs
from .trials import Trials

MOST_PASSES = 8  # of the search for an effect in which the outcome or the fit is not linear
PILOT = 100  # the simulations that give such a search its start


@dataclass(frozen=True, repr=False)
class Power:
    """The result of `power`. With ``relative=True``, sizes are shares of the outcome."""

    power: float
    mc_error: float
    coverage: float
    bias: float
    rmse: float
    total: float
    n_periods: int
    n_sims: int
    n_units: int | None = None

    def __repr__(self) -> str:
        units = f" of {self.n_units:,} units" if (self.n_units or 1) > 1 else ""
        return (
            f"Power {self.power:.3f} (Monte Carlo error {self.mc_error:.3f}) for a total effect of "
            f"{self.total:.4g} in {self.n_periods:,} periods{units}.\nIntervals cover it at a "
            f"rate of {self.coverage:.3f}; bias {self.bias:.3g}, root mean squared error "
            f"{self.rmse:.3g} ({self.n_sims:,} simulations)."
        )


@dataclass(frozen=True, repr=False)
class Detectable(Power):
    """The result of `mde`: the power at the smallest total effect that reaches it."""

    @property
    def mde(self) -> float:
        """The smallest detectable total effect."""
        return self.total

    def __repr__(self) -> str:
        return f"Minimum detectable total effect: {self.mde:.4g}.\n{Power.__repr__(self)}"


def power(
    formula: str,
    history: Any,
    *,
    effects: Any,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    n_periods: Any = None,
    n_units: int | None = None,
    alpha: float = 0.05,
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Power:
    """Return the chance of detecting a total effect, by simulation on a history.

    Each simulation draws a schedule from the design, adds sum_k effects[k] Z[t-k] to the history
    and fits the formula. An outcome that is 0 or 1 stays so: events are added or removed at random.
    With zero effects it is an A/A test: ``coverage`` then tells whether the intervals can be
    trusted on this series.

    Parameters
    ----------
    formula : str
        As it will be fitted.
    history : DataFrame
        The outcome and the controls without treatment, one row for each period (and unit).
    effects : list, function or dict
        The effect at lags 0, 1, ..., on the scale of the formula's left side. It may outlast the
        formula's lags: bias and coverage are of its whole sum. A function takes the experiment's
        rows, with a column ``elapsed`` of periods since each unit's first, and returns each row's
        effect, or a list of those by lag. A dict gives either for each treatment, arm or
        spillover, as in ``{"Z": [1], "Z.spill": [0.5]}``.
    term : str, optional
        The total to test, if there are several.
    relative : bool
        Take the effects as shares of each row's outcome, 0.02 for 2%, and test the percentage.
    per : str or array_like, optional
        Take the effects as changes in the outcome per this count, and test that ratio. The count
        itself stays as in the history.
    effect_sd : float
        The standard deviation of the total between units. Each simulation draws their effects anew.
    n_periods : int or str, optional
        The length of the experiment, in periods or as a duration; by default the history's. A
        shorter one uses the last periods; a longer one repeats whole seasons.
    n_units : int, optional
        The number of units; by default the history's. Whole units are resampled.
    alpha : float
        The size of the two-sided test.
    cov_type : str
        As for `DesignOLS.fit`.
    n_sims : int
    rng : int or numpy.random.Generator, optional
        One seed gives one answer, whatever `n_jobs`.
    n_jobs : int, optional
        The number of joblib workers.
    eval_env, **options
        ``p``, ``design``, ``time``, ``unit``, ``window`` and the other arguments of `ols`.
        With ``adjust``, the history's periods before the simulated experiment serve as its history.

    Returns
    -------
    Power
        With ``power``, its ``mc_error``, ``coverage``, ``bias`` and ``rmse``.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=336)}
    >>> found = tsx.power("Y ~ lags(Z, 1)", history, effects=[0.5, 0.25], p=0.5, rng=0)
    >>> found.power > 0.95
    True
    """
    inputs = PlanInputs.of(
        formula, history, caller_scope(eval_env), options, cov_type, relative, per
    )
    runs = Runs(alpha, n_sims, rng, n_jobs)
    plan = Plan(inputs, effects, term, effect_sd, n_periods, n_units)
    return Power(**plan.report(runs, plan.simulate(runs)))


def mde(
    formula: str,
    history: Any,
    *,
    effects: Any = (1,),
    power: float = 0.8,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    n_periods: Any = None,
    n_units: int | None = None,
    alpha: float = 0.05,
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Detectable:
    """Return the smallest total effect that an experiment detects with this power.

    Parameters
    ----------
    effects : list, function or dict
        The shape of the effect, which is scaled; `effect_sd` is not.
    power : float
        The chance of detection to reach.
    formula, history, **others
        As for `statsmodels_tsx.power`.

    Returns
    -------
    Detectable
        With ``mde``, and all that `statsmodels_tsx.power` gives at that effect.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=336)}
    >>> round(tsx.mde("Y ~ lags(Z, 0)", history, p=0.5, rng=0).mde, 1)
    0.3
    """
    inputs = PlanInputs.of(
        formula, history, caller_scope(eval_env), options, cov_type, relative, per
    )
    runs = Runs(alpha, n_sims, rng, n_jobs)
    plan = Plan(inputs, effects, term, effect_sd, n_periods, n_units)
    target = runs.target(power, plan.simulator.outcomes.total)
    return Detectable(**plan.report(runs, *_detectable(plan, runs, target)))


def _detectable(plan: Plan, runs: Runs, target: float) -> tuple[Trials, float]:
    """Return the least scale of the effects that reaches this power, after the trials near it."""
    outcomes, data = plan.simulator.outcomes, plan.simulator.procedure.data
    # How far from the scale that was tried the trials' line still holds. A logarithm bends slowly.
    reach = 0.1 if outcomes.relative else np.inf
    reach = 0.01 if outcomes.event_rate or uses_outcome(plan.simulator.problem) else reach
    # The search starts from the textbook's size for independent rows.
    size = data.outcome_all_rows if outcomes.relative else outcomes.divisor
    guess = 5.6 * np.std(data.control_basis.net(data.outcome)) / np.sqrt(data.n) or 1.0
    guess /= abs(outcomes.total * (1 if size is None else size[data.rows].mean()))
    most = 0.999 * outcomes.largest_scale
    if reach < np.inf and runs.count > 2 * PILOT:
        pilot, guess = Runs(runs.alpha, PILOT, runs.seed, 1), min(guess, most)
        found = _smallest_scale(plan.simulate(pilot, (guess, guess / 2)), pilot, target, guess)
        guess = min(found, 4 * guess)
    for _ in range(MOST_PASSES):
        tried = float(min(guess, most))
        trials = plan.simulate(runs, (tried, tried / 2))
        scale = _smallest_scale(trials, runs, target, tried)
        if abs(scale / tried - 1) <= reach or scale > most == tried:
            break
        guess = min(scale, 4 * tried)
    if not scale < most:
        raise Refused(
            f"No possible effect of this shape reaches power={target}: the experiment is too "
            "small, or the carryover that the formula leaves out grows with the effect. Use more "
            "periods, more lags or longer windows."
        )
    return trials, scale


def _smallest_scale(trials: Trials, runs: Runs, target: float, guess: float) -> float:
    """Return the least scale at which the trials reach this power; infinity if there is none."""
    critical = trials.critical(runs.alpha)

    def reaches(scale: float) -> bool:
        estimate, error = trials.at(scale)
        return bool(np.sum(np.abs(estimate) > critical * error) / runs.count >= target)

    grid = guess * np.append(0, np.geomspace(1e-2, 1e4, 120))
    first = next((i for i, scale in enumerate(grid) if i and reaches(scale)), None)
    if first is None:
        return np.inf
    low, high = grid[first - 1 : first + 1]
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return float(high)
