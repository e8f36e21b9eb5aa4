"""Power and the smallest detectable effect, on the user's own history."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.windows import window_length
from ..errors import fraction, warn, whole_number
from ..formula.arguments import Options
from ..inference.batches import cut, number_draws, root_seed, run_tasks
from ..models.ols import caller_scope
from .horizon import Horizon, resample_history
from .trials import AssumedEffects, PlanInputs, Simulator, Trials, uses_outcome

TASKS = 20  # each on a bootstrap of its own, when the history is too short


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

    def __repr__(self) -> str:
        return (
            f"Power {self.power:.3f} (Monte Carlo error {self.mc_error:.3f}) for a total effect of "
            f"{self.total:.4g} in {self.n_periods:,} periods.\nIntervals cover it at a rate of "
            f"{self.coverage:.3f}; bias {self.bias:.3g}, root mean squared error {self.rmse:.3g} "
            f"({self.n_sims:,} simulations)."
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


class Plan:
    """One formula, design and length, ready to be simulated at any scale of the effects."""

    def __init__(
        self,
        inputs: PlanInputs,
        effects: Any,
        term: Any,
        relative: bool,
        n_periods: Any,
        cov_type: str,
    ) -> None:
        self.inputs, self.problem, self.cov_type = inputs, inputs.problem(), cov_type
        data = self.problem.data
        if data.outcome.min() == data.outcome.max():
            raise ValueError(
                f"The history of {data.parameters.outcome} never varies. Check its column."
            )
        self.assumed = AssumedEffects.of(data, effects, term, relative)
        self.total = self.assumed.total(data.parameters.curve(term))
        self.n_periods = data.timeline.span
        if n_periods is not None:
            self.n_periods = window_length(n_periods, data.timeline.clock, "n_periods")
        if relative and not data.outcome.mean() > 0:
            raise ValueError(
                f"relative=True needs an outcome whose mean is positive; that of "
                f"{data.parameters.outcome} is {data.outcome.mean():.3g}. "
                "Give effects in its units."
            )

    def simulate(self, scale: float, n_sims: Any, seed: int, n_jobs: Any) -> Trials:
        """Return the experiments that a fit accepts."""
        count, data = whole_number(n_sims, "n_sims", 1), self.problem.data
        draws, noise = number_draws(count, "n_sims"), 1.0
        if self.n_periods > data.timeline.span:
            # Copies of a residual would let the controls fit it better than they will fit new ones.
            noise = float(np.sqrt(data.n / (data.n - data.control_basis.rank)))
        simulator = Simulator(self.inputs, self.assumed, noise, self.cov_type, scale)
        work = functools.partial(
            _run, simulator, Horizon.of(self.problem, self.inputs, self.n_periods), seed
        )
        terms = np.hstack(run_tasks(work, cut(draws, max(-(-count // TASKS), 50)), n_jobs))
        refused = 1 - terms.shape[1] / count
        message = (
            f"A fit would refuse {refused:.0%} of the schedules of this plan, which has too few "
            "flips for its formula. Use more periods, shorter windows or fewer lags."
        )
        if refused == 1:
            raise ValueError(message)
        if refused > 0.05:
            warn(f"{message} The figures are for the others.")
        return Trials(terms)

    def summarize(self, trials: Trials, scale: float, alpha: float, kind: type[Any] = Power) -> Any:
        """Return the rates and errors at this scale of the effects."""
        (estimate, error), critical = trials.at(scale), trials.critical(alpha)
        miss, count = estimate - scale * self.total, len(estimate)
        rate = float(np.mean(np.abs(estimate) > critical * error))
        return kind(
            power=rate,
            mc_error=float(np.sqrt(rate * (1 - rate) / count)),
            coverage=float(np.mean(np.abs(miss) <= critical * error)),
            bias=float(miss.mean()),
            rmse=float(np.sqrt(np.mean(miss**2))),
            total=scale * self.total,
            n_periods=self.n_periods,
            n_sims=count,
        )


def _run(simulator: Simulator, horizon: Horizon, seed: int, task: range) -> Any:
    rng = np.random.default_rng([seed, task.start])
    if horizon.wanted != horizon.span:
        inputs = resample_history(simulator.problem, simulator.inputs, horizon.draw(rng))
        simulator = replace(simulator, inputs=inputs)
    terms = simulator.run(task, rng)
    if simulator.assumed.relative:
        terms /= (
            simulator.assumed.baseline(simulator.problem.data)
            ** np.array([1, 1, 2, 2, 2, 0])[:, None]
        )
    return terms


def power(
    formula: str,
    history: Any,
    *,
    effects: Any,
    term: Any = None,
    relative: bool = False,
    n_periods: Any = None,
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
    and fits the formula. With zero effects it is an A/A test: ``coverage`` then tells whether the
    intervals can be trusted on this series.

    Parameters
    ----------
    formula : str
        As it will be fitted.
    history : DataFrame
        The outcome and the controls without treatment, one row for each period (and unit).
    effects : list or dict
        The effect at lags 0, 1, ..., on the scale of the formula's left side. It may outlast the
        formula's lags: bias and coverage are of its whole sum. A dict gives a list for each
        treatment, arm or spillover, as in ``{"Z": [1], "Z.spill": [0.5]}``.
    term : str, optional
        The total to test, if there are several.
    relative : bool
        Take the effects as shares of each row's outcome, 0.02 for 2%.
    n_periods : int or str, optional
        The length of the experiment, in periods or as a duration; by default the history's. A
        shorter one uses the last periods; a longer one resamples whole seasons.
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
        ``p``, ``design``, ``time``, ``unit``, ``freq``, ``window``, ``absorb`` and ``subset``,
        as for `ols`.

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
    inputs = PlanInputs.of(formula, history, caller_scope(eval_env), Options.of(options))
    plan, alpha = (
        Plan(inputs, effects, term, relative, n_periods, cov_type),
        fraction(alpha, "alpha"),
    )
    return plan.summarize(plan.simulate(1.0, n_sims, root_seed(rng), n_jobs), 1.0, alpha)


def mde(
    formula: str,
    history: Any,
    *,
    effects: Any = (1,),
    power: float = 0.8,
    term: Any = None,
    relative: bool = False,
    n_periods: Any = None,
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
    effects : list or dict
        The shape of the effect over the lags, which is scaled.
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
    inputs = PlanInputs.of(formula, history, caller_scope(eval_env), Options.of(options))
    plan, alpha = (
        Plan(inputs, effects, term, relative, n_periods, cov_type),
        fraction(alpha, "alpha"),
    )
    if not alpha < fraction(power, "power") or not plan.total:
        raise ValueError(
            f"mde needs power={power} above alpha={alpha}, and effects whose sum is not 0; "
            f"it is {plan.total:g}."
        )
    seed, scale = root_seed(rng), 0.0
    # A control that is made from the outcome moves with the scale, so the scale is found again.
    for _ in range(3 if uses_outcome(plan.problem) else 1):
        trials = plan.simulate(scale, n_sims, seed, n_jobs)
        scale = _smallest_scale(trials, alpha, power, abs(plan.total))
    return plan.summarize(trials, scale, alpha, Detectable)


def _smallest_scale(trials: Trials, alpha: float, target: float, total: float) -> float:
    critical = trials.critical(alpha)

    def reaches(scale: float) -> bool:
        estimate, error = trials.at(scale)
        return bool(np.mean(np.abs(estimate) > critical * error) >= target)

    grid = np.median(trials.at(0)[1]) / total * np.append(0, np.geomspace(0.1, 1e4, 100))
    first = next((i for i, scale in enumerate(grid) if i and reaches(scale)), None)
    if first is None:
        raise ValueError(
            f"No effect of this shape reaches power={target}: the carryover that the formula "
            "leaves out grows with it. Use more lags, longer windows or more periods."
        )
    low, high = grid[first - 1 : first + 1]
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return float(high)
