"""Power, the smallest detectable effect and the sample size, on the user's own history."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..data.table import is_vector
from ..errors import Refused, one_of, show
from ..plots import draw_plans
from ..results.model import caller_scope
from .horizon import Horizon
from .inputs import plan_inputs, uses_outcome
from .plan import Plan, Runs, Trials

MOST_PASSES = 12  # of the search for an effect in which the outcome or the fit is not linear
PILOT = 100  # the simulations that give such a search its start
AT_ONCE = (1,)  # the default shape of an effect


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
    alternative: str = "two-sided",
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
        shorter one runs on stretches from all over it; a longer one repeats whole seasons.
    n_units : int, optional
        The number of units; by default the history's. Whole units are resampled.
    alpha : float
        The size of the test.
    alternative : {"two-sided", "greater", "less"}
        The side on which the total is tested. ``coverage`` is then that of the one-sided interval.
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
    inputs = plan_inputs(formula, history, caller_scope(eval_env), options, cov_type, relative, per)
    runs = Runs(alpha, n_sims, rng, n_jobs, alternative)
    plan = Plan(inputs, effects, term, effect_sd, n_periods, n_units)
    return Power(**plan.report(runs, plan.simulate(runs)))


def mde(
    formula: str,
    history: Any,
    *,
    effects: Any = AT_ONCE,
    power: float = 0.8,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    n_periods: Any = None,
    n_units: int | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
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
    effects : list, function or dict, optional
        The shape of the effect, which is scaled; `effect_sd` is not. By default it is a rise at
        lag 0, or a fall with ``alternative="less"``.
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
    inputs = plan_inputs(formula, history, caller_scope(eval_env), options, cov_type, relative, per)
    runs = Runs(alpha, n_sims, rng, n_jobs, alternative)
    if effects is AT_ONCE and alternative == "less":
        effects = (-1,)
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
        pilot, guess = Runs(runs.alpha, PILOT, runs.seed, 1, runs.alternative), min(guess, most)
        found = _smallest_scale(plan.simulate(pilot, (guess, guess / 2)), pilot, target, guess)
        guess = min(found, 4 * guess)
    low, high = 0.0, np.inf  # the scales known to be too small, and large enough
    for _ in range(MOST_PASSES):
        tried = float(min(guess, most))
        trials = plan.simulate(runs, (tried, tried / 2))
        scale = _smallest_scale(trials, runs, target, tried)
        if abs(scale / tried - 1) <= reach or scale > most == tried:
            break
        low, high = (low, tried) if scale < tried else (tried, high)
        if high <= low * (1 + reach):
            return trials, tried
        # The line can overshoot, so between two known scales the next stays in the middle third.
        room = (high - low) / 3 if low and high < np.inf else 0
        guess = min(np.clip(scale, low + room, high - room), 4 * tried)
    if not scale < most:
        raise Refused(
            f"No possible effect of this shape reaches power={target}: the experiment is too "
            "small, or the carryover that the formula leaves out grows with the effect. Use more "
            "periods, more lags or longer windows."
        )
    return trials, scale


def _smallest_scale(trials: Trials, runs: Runs, target: float, guess: float) -> float:
    """Return the least scale at which the trials reach this power; infinity if there is none."""

    def reaches(scale: float) -> bool:
        return trials.power(scale, runs) >= target

    grid = guess * np.append(0, np.geomspace(1e-2, 1e4, 120))
    first = next((i for i, scale in enumerate(grid) if i and reaches(scale)), None)
    if first is None:
        return np.inf
    low, high = grid[first - 1 : first + 1]
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return float(high)


MOST_ROWS = 10**6  # that the search tries, or ten times the history's if those are more
CLOSE = 0.02  # the share within which the search stops; less than its Monte Carlo error


@dataclass(frozen=True, repr=False)
class SampleSize(Power):
    """The result of `sample_size`: the power at the least size that reaches it."""

    _answer: str = ""

    def __repr__(self) -> str:
        return f"Sample size: {self._answer}.\n{Power.__repr__(self)}"


def sample_size(
    formula: str,
    history: Any,
    *,
    effects: Any,
    power: float = 0.8,
    vary: str = "periods",
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    n_periods: Any = None,
    n_units: int | None = None,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> SampleSize:
    """Return the least number of periods, or of units, that detects the effects with this power.

    Parameters
    ----------
    power : float
        The chance of detection to reach.
    vary : {"periods", "units"}
        What to search for. Periods come in whole windows. The other is the history's, unless
        `n_units` or `n_periods` gives it.
    formula, history, effects, **others
        As for `statsmodels_tsx.power`.

    Returns
    -------
    SampleSize
        With ``n_periods`` and ``n_units``, and all that `statsmodels_tsx.power` gives at that size.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=336)}
    >>> found = tsx.sample_size("Y ~ lags(Z, 0)", history, effects=[0.2], p=0.5, rng=0)
    >>> round(found.n_periods, -2)
    800
    """
    inputs = plan_inputs(formula, history, caller_scope(eval_env), options, cov_type, relative, per)
    runs = Runs(alpha, n_sims, rng, n_jobs, alternative)
    name = "n_" + one_of(vary, "vary", ["periods", "units"])
    sizes, tried = {"n_periods": n_periods, "n_units": n_units}, {}
    if sizes[name] is not None:
        raise Refused(f"vary={vary!r} searches for {name}. Leave {name}= out, or change vary=.")

    # Absorbed cells may be too many for the history, and not for a longer experiment.
    own = Plan(inputs.with_options(absorb=None), effects, term, 0.0, None, None)
    horizon, line = own.horizon, own.horizon.history.data.timeline
    given = Horizon.of(horizon.history, inputs.options.window, n_periods, n_units)
    step, start = (horizon.window, line.span) if vary == "periods" else (1, horizon.n_units)
    rows = len(line) * given.n_periods * given.n_units / (line.span * horizon.n_units)
    most = max(int(start * max(MOST_ROWS, 10 * len(line)) / rows) // step, 1)

    def power_at(steps: int) -> float:
        plan = Plan(inputs, effects, term, effect_sd, **{**sizes, name: steps * step})
        tried[steps] = plan, plan.simulate(runs)
        return tried[steps][1].power(1.0, runs)

    target = runs.target(power, own.simulator.outcomes.total)
    steps = _least(
        power_at,
        min(max(start // step, 1), most),
        most,
        target,
        runs,
        lambda n: f"{n * step:,} {vary}",
    )
    plan, trials = tried[steps]
    answer, day = f"{steps * step:,} {vary}", line.clock.periods_in_days()
    if vary == "periods" and day > 0:
        answer += f" ({steps * step / day:.1f} days)"
    return SampleSize(**plan.report(runs, trials), _answer=answer)


def _least(
    power_at: Callable[[int], float],
    start: int,
    most: int,
    target: float,
    runs: Runs,
    words: Callable[[int], str],
) -> int:
    """Return the least size that reaches the target. The square-root law guesses each next one."""

    def signal(power: float) -> float:
        """Return the effect, in standard errors, at which a normal test has this power."""
        return max(
            float(special.ndtri(np.clip(power, 0.001, 0.998)) - special.ndtri(runs.tail)), 0.1
        )

    size, low, high, seen = start, 0, None, dict[int, float]()
    while True:
        try:
            power = seen[size] = power_at(size)
        except Refused:
            # A size that is too small to fit has no power. Any other error outlasts some growth.
            if high is None and (seen or size >= min(16 * start, most)):
                raise
            power = 0.0
        low, high = (low, size) if power >= target else (size, high)
        margin = max(int(CLOSE * size), 1)
        guess = math.ceil(size * min((signal(target) / signal(power)) ** 2, 4))
        if high is None:
            hopeful = signal(power + 3 * math.sqrt((power + 1 / runs.count) / runs.count))
            stuck = any(
                4 * n <= size and 1 < signal(x) > signal(power) / 1.15 for n, x in seen.items()
            )
            if stuck or size >= most or (seen and size * (signal(target) / hopeful) ** 2 > most):
                raise Refused(
                    f"The power is {power:.2f} with {words(size)}, and "
                    + (
                        "has stopped rising"
                        if stuck
                        else f"will not reach {target} with {words(most)}"
                    )
                    + ". Plan for a larger effect, add controls, or change vary=: an effect that "
                    "fades or differs between units needs more units."
                )
            size = min(max(guess, size + margin), most)
        elif high - low <= margin:
            return high
        else:
            room = max((high - low) // 5, 1)
            size = min(max(guess, low + room), high - room)


FIGURES = ("power", "mc_error", "coverage", "bias", "rmse")


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `compare_plans`. Its ``table`` lists the most accurate plan first."""

    table: pd.DataFrame
    _alpha: float
    _day: float = math.nan  # in periods, if they have dates

    @property
    def best(self) -> pd.Series:
        """The most accurate plan: the first row of the table."""
        return self.table.iloc[0]

    def plot(self, ax: Any = None) -> Any:
        """Draw each plan's power, coverage and error, mark the best, and return the figure.

        Given an `ax`, only the power is drawn there.
        """
        return draw_plans(self.table, self._day, 1 - self._alpha, ax)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.3g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.3g}".format)


def compare_plans(
    formulas: Any,
    history: Any,
    *,
    effects: Any,
    windows: Any = None,
    designs: Any = None,
    n_periods: Any = None,
    n_units: Any = None,
    term: Any = None,
    relative: bool = False,
    per: Any = None,
    effect_sd: float = 0.0,
    alpha: float = 0.05,
    cov_type: str = "design",
    n_sims: int = 1000,
    rng: Any = None,
    n_jobs: int | None = None,
    eval_env: Any = 0,
    **options: Any,
) -> Comparison:
    """Run `power` for every combination of formula, window, design and size.

    The plans are ranked by root mean squared error, which counts the carryover that a plan
    misses as well as its noise. Power alone would favour a plan that is sure of a wrong number.

    Parameters
    ----------
    formulas : str or list of str
    windows : list, optional
        How long each flip is held: numbers of periods or durations. By default one period.
    designs : list, optional
        Designs, in place of ``design`` or ``p``.
    n_periods, n_units : list, optional
        Lengths of the experiment, as for `windows`, and numbers of units. By default the history's.
    history, effects, **others
        As for `power`.

    Returns
    -------
    Comparison
        With ``table``, its first row as ``best``, and ``plot()``.

    Examples
    --------
    >>> history = {"Y": np.random.default_rng(0).normal(size=2000)}
    >>> plans = tsx.compare_plans(
    ...     "Y ~ lags(Z, 0)", history, effects=[0.5, 0.3, 0.2], windows=[1, 12], p=0.5, rng=0
    ... )
    >>> plans.table["window"].tolist()
    [12, 1]
    """
    scope, runs = caller_scope(eval_env), Runs(alpha, n_sims, rng, n_jobs)
    if "window" in options:
        raise TypeError("compare_plans takes windows=, a list, in place of window=.")
    if designs is not None and any(options.get(x) is not None for x in ("design", "p")):
        raise Refused("designs= takes the place of design= and p=. Pass only one of them.")
    given = {"formula": formulas, "window": windows, "design": designs}
    given |= {"n_periods": n_periods, "n_units": n_units}
    given = {k: x for k, x in given.items() if x is not None or k not in ("design", "n_units")}
    choices = [list(x) if is_vector(x) else [x] for x in given.values()]
    if not all(choices):
        raise Refused(
            "formulas, windows, designs, n_periods and n_units must each hold one choice or more."
        )
    rows = []
    for row in (dict(zip(given, x, strict=True)) for x in itertools.product(*choices)):
        chosen = options | {key: row[key] for key in ("window", "design") if key in row}
        inputs = plan_inputs(row["formula"], history, scope, chosen, cov_type, relative, per)
        try:
            plan = Plan(inputs, effects, term, effect_sd, row["n_periods"], row.get("n_units"))
            found = plan.report(runs, plan.simulate(runs))
        except Refused as error:
            named = ", ".join(f"{key}={show(x)}" for key, x in row.items() if x is not None)
            raise Refused(f"The plan with {named} cannot be run. {error}") from error
        rows.append(row | {key: x for key, x in found.items() if key in (*row, *FIGURES)})
    table = pd.DataFrame(rows)
    table["window"] = pd.Series([row["window"] for row in rows], dtype=object)
    day = plan.horizon.history.data.timeline.clock.periods_in_days()
    return Comparison(table.sort_values("rmse", kind="stable", ignore_index=True), runs.alpha, day)
