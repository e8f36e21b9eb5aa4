"""The least number of periods or units that reaches a power."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..data.calendars import DAY, Clock
from ..errors import Refused, one_of
from ..models.ols import caller_scope
from .horizon import Horizon
from .inputs import PlanInputs
from .plan import Plan, Runs
from .power import Power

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
    inputs = PlanInputs.of(
        formula, history, caller_scope(eval_env), options, cov_type, relative, per
    )
    runs, name = Runs(alpha, n_sims, rng, n_jobs), "n_" + one_of(vary, "vary", ["periods", "units"])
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
        return float(plan.figures(runs, tried[steps][1])["power"])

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
    answer, day = f"{steps * step:,} {vary}", line.clock.periods_in(Clock("wall", DAY))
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
            float(special.ndtri(np.clip(power, 0.001, 0.998)) - special.ndtri(runs.alpha / 2)), 0.1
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
