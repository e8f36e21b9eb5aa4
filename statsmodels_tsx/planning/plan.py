"""One plan, ready to be simulated at any scale of its effects."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import Refused, fraction, warn, whole_number
from ..inference.batches import cut, number_draws, root_seed, run_tasks
from .assumed import AssumedEffects
from .inputs import PlanInputs
from .staging import Stage
from .trials import Simulator, Trials

TASKS = 20  # each with a sample of units of its own, if some are left out


class Runs:
    """How many experiments are simulated, from which seed, and at what level they are tested."""

    def __init__(self, alpha: Any, n_sims: Any, rng: Any, n_jobs: Any) -> None:
        self.alpha, self.seed, self.n_jobs = fraction(alpha, "alpha"), root_seed(rng), n_jobs
        self.count = whole_number(n_sims, "n_sims", 1)
        self.tasks = cut(number_draws(self.count, "n_sims"), max(-(-self.count // TASKS), 50))

    def target(self, power: Any, total: float) -> float:
        """Return the power that a search is to reach, if it can be."""
        if not self.alpha < fraction(power, "power") or not total:
            raise Refused(
                f"The search needs power={power} above alpha={self.alpha}, and effects whose sum "
                f"is not 0; it is {total:g}."
            )
        return float(power)


class Plan:
    """One formula, design and size, with the effects that it is to find."""

    def __init__(
        self,
        inputs: PlanInputs,
        effects: Any,
        term: Any,
        effect_sd: Any,
        n_periods: Any,
        n_units: Any,
    ) -> None:
        self.stage = Stage.of(inputs, n_periods, n_units)
        self.horizon, data = self.stage.horizon, self.stage.horizon.history.data
        if data.outcome.min() == data.outcome.max():
            raise Refused(
                f"The history of {data.parameters.outcome} never varies. Check its column."
            )
        if inputs.relative and not data.outcome.mean() > 0:
            raise Refused(
                f"relative=True needs an outcome whose mean is positive; that of "
                f"{data.parameters.outcome} is {data.outcome.mean():.3g}. "
                "Give effects in its units."
            )
        self.assumed = AssumedEffects.of(data, effects, term, effect_sd)
        if self.assumed.sd and self.horizon.n_units < 2:
            raise Refused(
                "effect_sd is the spread between units, but there is one. Pass unit= or n_units=."
            )
        self.simulator = self._simulator(np.random.default_rng(0))

    def _simulator(self, rng: np.random.Generator) -> Simulator:
        experiment = self.stage.experiment(rng)
        same = experiment.inputs is self.stage.inputs
        problem = self.horizon.history if same else experiment.inputs.problem()
        return Simulator(experiment, problem, self.assumed)

    def _run(self, scales: Sequence[float], seed: int, task: range) -> Trials:
        rng = np.random.default_rng([seed, task.start])
        simulator = self._simulator(rng) if self.stage.is_random else self.simulator
        return simulator.run(task, scales, rng)

    def simulate(self, runs: Runs, scales: Sequence[float] = (1.0,)) -> Trials:
        """Return the experiments that give an interval."""
        outcomes = self.simulator.outcomes
        if scales[0] > outcomes.largest_scale or (
            outcomes.relative and scales[0] * outcomes.total <= -1
        ):
            rate = outcomes.event_rate
            raise Refused(
                "These effects would remove the whole outcome. With relative=True, 0.02 means 2%."
                if rate is None
                else f"The outcome is 0 or 1, with a rate of {rate:.3g}, and these effects would "
                "take that beyond 0 or 1. Give smaller ones: 0.02 means two percentage points, or "
                "2% with relative=True."
            )
        work = functools.partial(self._run, scales, runs.seed)
        trials = Trials.join(run_tasks(work, runs.tasks, runs.n_jobs))
        if not len(trials.df):
            raise Refused(_no_interval(1))
        return trials

    def figures(self, runs: Runs, trials: Trials, scale: float = 1.0) -> dict[str, Any]:
        """Return the fields of `Power` at this scale of the effects."""
        (estimate, error), critical = trials.at(scale), trials.critical(runs.alpha)
        truth = target = scale * trials.total + trials.departure
        rate = float(np.sum(np.abs(estimate) > critical * error) / runs.count)
        miss = estimate - truth
        if self.stage.inputs.relative:
            target, miss = np.log(np.maximum(1 + truth, 1e-300)), np.expm1(estimate) - truth
        return {
            "power": rate,
            "mc_error": float(np.sqrt(rate * (1 - rate) / runs.count)),
            "coverage": float(np.mean(np.abs(estimate - target) <= critical * error)),
            "bias": float(miss.mean()),
            "rmse": float(np.sqrt(np.mean(miss**2))),
            "total": scale
            * float(trials.total.mean() if np.ptp(trials.total) else trials.total[0]),
            "n_periods": self.horizon.n_periods,
            "n_sims": runs.count,
            "n_units": self.horizon.n_units,
        }

    def report(self, runs: Runs, trials: Trials, scale: float = 1.0) -> dict[str, Any]:
        """Return the figures, and warn of what puts them in doubt."""
        if (refused := 1 - len(trials.df) / runs.count) > 0.05:
            warn(
                f"{_no_interval(refused)} They count as not detecting the effect; coverage, bias "
                "and error are of the others."
            )
        if self.stage.cycle:
            warn(
                "The history holds most absorbed cells only once, so it cannot tell their levels "
                "from noise. The plan counts all differences between its days or seasons as noise, "
                "and so understates the power. Give a history that holds each cell twice."
            )
        return self.figures(runs, trials, scale)


def _no_interval(share: float) -> str:
    return (
        f"Too few flips or events: {share:.0%} of this plan's experiments give no interval. Use "
        "more periods, shorter windows or fewer lags."
    )
