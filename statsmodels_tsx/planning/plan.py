"""One plan, simulated on a history and fitted as the real experiment will be."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ..arrays import FloatArray, reciprocal
from ..errors import Refused, fraction, warn, whole_number
from ..fit.intervals import Pivot, Reference, two_sided_level
from ..fit.run import Procedure
from ..formula.build import build_problem
from ..formula.inputs import Inputs
from ..formula.problem import Problem
from ..inference.joint import joint_covariance
from ..inference.redraws import (
    batch_size,
    draw_paths,
    number_draws,
    root_seed,
    run_tasks,
    samplers_of,
    split_draws,
)
from ..records import cached_property, record
from ..terms.parameters import ImpulseResponse
from .assumed import AssumedEffects, Outcomes
from .inputs import planned, uses_outcome
from .staging import BASELINE, Experiment, Stage


@record
class Trials:
    """The totals of the experiments that gave an interval; log ratios on a relative scale.

    Each is fitted at one scale of the effects, and may be at a second too. The line through the
    two gives other scales: exactly if the outcome and the fit are linear, and else nearby.
    """

    scales: FloatArray  # experiments by scales, like the estimates
    estimates: FloatArray
    cov: FloatArray
    shapes: FloatArray  # by scale: V and C in standard errors, and 1 / df (0 for the normal)
    total: FloatArray  # of the effects at scale 1
    departure: FloatArray  # from that, of what the interval should cover

    @classmethod
    def join(cls, parts: Sequence[Trials]) -> Trials:
        """Return the experiments of all the parts."""
        return cls(*(np.concatenate([getattr(x, y.name) for x in parts]) for y in fields(cls)))

    def at(self, scale: float) -> Pivot:
        """Return the estimates at this scale, with their tests."""
        first, *others = self.scales[0]
        steps = [(scale - first) / (other - first) for other in others]
        weights = np.array([1 - sum(steps), *steps])
        error = np.sqrt(np.maximum(self.cov @ weights @ weights, 0))
        # The shape of the score test changes slowly, and is followed only a little way out.
        near = np.clip(steps, -0.5, 1)
        stretch, lean, per_df = np.tensordot([1 - sum(near), *near], self.shapes, (0, 1)).T
        reference, variance = Reference(1 / per_df.clip(1e-9, 1e6), True), stretch * error**2
        return Pivot(self.estimates @ weights, error, reference, False, (lean * error, 0), variance)

    def power(self, scale: float, runs: Runs) -> float:
        """Return the share of all the experiments that detect the effects at this scale."""
        return float(np.sum(self.at(scale).pvalue(0.0, runs.alternative) < runs.alpha) / runs.count)


def _relative_shape(pivot: Pivot) -> list[FloatArray]:
    per_error, reference = reciprocal(pivot.std_err), pivot.reference
    per_df = reference.use_t * reciprocal(reference.df)
    return [pivot.variance * np.square(per_error), pivot.drift[0] * per_error, per_df]


@record
class Simulator:
    """Runs simulated experiments on one set of rows."""

    experiment: Experiment
    problem: Problem
    assumed: AssumedEffects

    @cached_property
    def procedure(self) -> Procedure:
        """The analysis, on the rows without any effect."""
        return planned(self.experiment.inputs, self.problem)

    @cached_property
    def curve(self) -> ImpulseResponse:
        """The effects whose total is tested."""
        return self.procedure.data.parameters.curve(self.assumed.term)

    @cached_property
    def outcomes(self) -> Outcomes:
        """What each path would make of the outcome."""
        data, inputs, copies = self.procedure.data, self.experiment.inputs, self.experiment.copies
        return Outcomes(
            data,
            self.assumed.on_rows(data, self.experiment.rows),
            self.curve.members,
            self.assumed.sd,
            inputs.relative,
            None if inputs.per is None else self.problem.other_outcome(inputs.per, "per"),
            0.0 if copies is None else copies.lost_noise(self.procedure, self.curve.treatment),
        )

    @cached_property
    def _fixed(self) -> Procedure:
        """The analysis with any baseline of ``adjust=`` learnt once, from the untreated rows."""
        data, rows = self.procedure.data, self.experiment.inputs.data
        outcome = data.outcome_all_rows + self.outcomes.more_noise
        if BASELINE in rows:  # The past forecasts what the calendar and the other units leave.
            outcome = outcome - rows[BASELINE].to_numpy()[data.timeline.order]
        return self.procedure.for_redraws(outcome)

    def run(self, draws: range, scales: Sequence[float], rng: np.random.Generator) -> Trials:
        """Return the draws that give an interval."""
        procedure, data, parts = self._fixed, self.procedure.data, []
        samplers, feedback = samplers_of(data, list(data.flips)), uses_outcome(self.problem)
        size = 1 if feedback else batch_size(data.n * len(data.parameters.effects))
        for batch in split_draws(draws, size):
            paths = draw_paths(data, samplers, rng, len(batch))
            outcomes, departure = self.outcomes.draw(paths, scales, rng)
            if feedback:
                procedure = planned(self.experiment.inputs, self._treated(outcomes[0][0]))
            fits = [procedure.run(paths, y) for y in outcomes]
            sums = [fit.total(self.curve) for fit in fits]
            totals = np.column_stack([x.value for x in sums])
            with np.errstate(all="ignore"):
                pivots = [fit.pivot(x) for fit, x in zip(fits, sums, strict=True)]
                cov = np.square(pivots[0].std_err)[:, None, None]
                cov = joint_covariance(fits, [x.gradient for x in sums]) if fits[1:] else cov
            kept = np.all([x.has_interval for x in fits], axis=0) & np.isfinite(totals).all(axis=1)
            shapes = np.transpose([_relative_shape(x) for x in pivots], (2, 0, 1))
            departure *= not procedure.covariance.for_population
            total, at = np.full(len(batch), self.outcomes.total), np.tile(scales, (len(batch), 1))
            parts.append(Trials(*(x[kept] for x in (at, totals, cov, shapes, total, departure))))
        return Trials.join(parts)

    def _treated(self, outcome: FloatArray) -> Problem:
        """Return the problem whose lags of the outcome hold the effects too."""
        inputs, name = self.experiment.inputs, self.problem.data.parameters.outcome
        if name not in inputs.data:
            raise Refused(
                f"The effects are added to {name}, but a control is made from its raw values. Make "
                "that outcome a column of its own, and lag the column."
            )
        column = np.full(len(inputs.data), np.nan)
        column[self.problem.data.timeline.order] = outcome
        return build_problem(inputs.with_columns({name: column}))


TASKS = 20  # each with a sample of units of its own, if some are left out


class Runs:
    """How many experiments are simulated, from which seed, and how they are tested."""

    def __init__(
        self, alpha: Any, n_sims: Any, rng: Any, n_jobs: Any, alternative: Any = "two-sided"
    ) -> None:
        self.alternative, self.tail = alternative, two_sided_level(alpha, alternative) / 2
        self.alpha, self.seed, self.n_jobs = fraction(alpha, "alpha"), root_seed(rng), n_jobs
        self.count = whole_number(n_sims, "n_sims", 1)
        self.tasks = split_draws(
            number_draws(self.count, "n_sims"), max(-(-self.count // TASKS), 50)
        )

    def target(self, power: Any, total: float) -> float:
        """Return the power that a search is to reach, if it can be."""
        if not self.alpha < fraction(power, "power") or not total:
            raise Refused(
                f"The search needs power={power} above alpha={self.alpha}, and effects whose sum "
                f"is not 0; it is {total:g}."
            )
        if self.alternative == ("less" if total > 0 else "greater"):
            raise Refused(
                f"alternative={self.alternative!r} cannot detect effects whose sum is {total:g}. "
                "Change their sign, or the side."
            )
        return float(power)


class Plan:
    """One formula, design and size, with the effects that it is to find."""

    def __init__(
        self,
        inputs: Inputs,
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
        self.simulator = self._simulator(self.horizon.starts[0], np.random.default_rng(0))
        self._simulators = {self.horizon.starts[0]: self.simulator}

    def _simulator(self, start: int, rng: np.random.Generator) -> Simulator:
        experiment = self.stage.experiment(start, rng)
        same = experiment.inputs is self.stage.inputs
        problem = self.horizon.history if same else build_problem(experiment.inputs)
        return Simulator(experiment, problem, self.assumed)

    def _tasks(self, runs: Runs) -> dict[range, int]:
        """Return the tasks, each with the start of its stretch. All stretches get equal shares."""
        starts = self.horizon.starts[: runs.count]
        if len(starts) == 1:
            return dict.fromkeys(runs.tasks, starts[0])
        # Fewer and longer tasks make up for the cost of preparing each stretch.
        each = max(len(runs.tasks) // len(starts) // (1 if self.stage.is_random else 2), 1)
        edges = np.linspace(0, runs.count, each * len(starts) + 1).astype(int).tolist()
        return dict(zip(map(range, edges, edges[1:]), starts * each, strict=True))

    def _run(
        self, scales: Sequence[float], seed: int, starts: dict[range, int], task: range
    ) -> Trials | None:
        """Return a task's experiments; None if no fit is possible on its stretch."""
        rng, start = np.random.default_rng([seed, task.start]), starts[task]
        try:
            if self.stage.is_random:
                return self._simulator(start, rng).run(task, scales, rng)
            if start not in self._simulators:
                self._simulators[start] = self._simulator(start, rng)
            return self._simulators[start].run(task, scales, rng)
        except Refused:
            if start == self.horizon.starts[0]:
                raise
            return None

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
        tasks = self._tasks(runs)
        work = functools.partial(self._run, scales, runs.seed, tasks)
        parts = [x for x in run_tasks(work, list(tasks), runs.n_jobs) if x and len(x.total)]
        if not parts:
            raise Refused(_no_interval(1))
        return Trials.join(parts)

    def figures(self, runs: Runs, trials: Trials, scale: float = 1.0) -> dict[str, Any]:
        """Return the fields of `Power` at this scale of the effects."""
        pivot, rate = trials.at(scale), trials.power(scale, runs)
        truth = target = scale * trials.total + trials.departure
        estimate, miss = pivot.value, pivot.value - truth
        if self.stage.inputs.relative:
            target, miss = np.log(np.maximum(1 + truth, 1e-300)), np.expm1(estimate) - truth
        return {
            "power": rate,
            "mc_error": float(np.sqrt(rate * (1 - rate) / runs.count)),
            "coverage": float(np.mean(pivot.pvalue(target, runs.alternative) >= runs.alpha)),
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
        if (refused := 1 - len(trials.total) / runs.count) > 0.05:
            warn(
                f"{_no_interval(refused)} They count as not detecting the effect; coverage, bias "
                "and error are of the others."
            )
        if self.stage.cycle:
            warn(
                "The history holds many absorbed cells only once, so it cannot tell their levels "
                "from noise. The plan counts all differences between its days or seasons as noise, "
                "and so understates the power. Give a history that holds each cell twice."
            )
        return self.figures(runs, trials, scale)


def _no_interval(share: float) -> str:
    return (
        f"Too few flips or events: {share:.0%} of this plan's experiments give no interval. Use "
        "more periods, shorter windows or fewer lags."
    )
