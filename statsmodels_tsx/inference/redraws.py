"""A statistic on other paths that the design could have drawn."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, BoolArray, FloatArray
from ..designs.samplers import Sampler
from ..effects.columns import Paths
from ..effects.model_data import ModelData
from ..errors import Refused, whole_number
from ..estimation.base import Estimator
from .batches import BATCHES_PER_TASK, batch_size, cut, number_draws, root_seed, run_tasks

# A statistic gives a row of numbers for each path, with NaN where it has none.
Statistic = Callable[[Paths], FloatArray]


def samplers_of(data: ModelData, names: list[str]) -> dict[str, Sampler]:
    """Return what redraws each of these treatments."""
    samplers = {}
    for name in names:
        flips = data.flips[name]
        if flips.sampler is None:
            remedy = "Give design=tsx.Continuous(dist), or use" if not flips.arms else "Use"
            raise Refused(
                f"{name} cannot be redrawn: its design ({flips.description}) does not say what "
                f"other paths were possible. {remedy} joint_test() and conf_int()."
            )
        samplers[name] = flips.sampler
    return samplers


def draw_paths(
    data: ModelData, samplers: dict[str, Sampler], rng: np.random.Generator, batch: int
) -> dict[str, Array]:
    """Return fresh paths for these treatments, and the observed path for the others."""
    return _complete(data, {name: x.draw(rng, batch) for name, x in samplers.items()}, batch)


def _complete(data: ModelData, draws: dict[str, Array], batch: int) -> dict[str, Array]:
    return {
        name: flips.spread(draws[name])
        if name in draws
        else np.broadcast_to(flips.observed, (batch, len(flips.observed)))
        for name, flips in data.flips.items()
    }


@dataclass(frozen=True, eq=False)
class _Work:
    data: ModelData
    estimator: Estimator
    samplers: dict[str, Sampler]
    statistic: Statistic
    seed: int | None  # None to enumerate
    batch: int

    def _listed(self, numbers: range) -> tuple[dict[str, Array], FloatArray]:
        rest, draws, chance = np.array(numbers), {}, np.ones(len(numbers))
        for name, sampler in self.samplers.items():
            rest, mine = np.divmod(rest, round(math.exp(sampler.log_count)))
            draws[name], probability = sampler.paths(mine)
            chance *= probability
        return _complete(self.data, draws, len(numbers)), chance

    def __call__(self, task: range) -> tuple[FloatArray, FloatArray]:
        rng = np.random.default_rng([self.seed or 0, task.start])
        values, chances = [], []
        for numbers in cut(task, self.batch):
            if self.seed is None:
                paths, chance = self._listed(numbers)
            else:
                paths, chance = draw_paths(self.data, self.samplers, rng, len(numbers)), None
            value = self.statistic(paths)
            kept = self.estimator.accepts(self.data, paths) & ~np.isnan(value).any(axis=1)
            values.append(value[kept])
            chances.append(np.empty(0) if chance is None else chance[kept])
        return np.concatenate(values), np.concatenate(chances)


@dataclass(frozen=True, eq=False)
class Redraws:
    """A statistic on the observed path, and on the others that `fit` would accept."""

    observed: FloatArray
    values: FloatArray
    chances: FloatArray | None  # of each path, if all were listed

    def pvalue(self, extreme: BoolArray) -> Any:
        """Return the chance of being extreme, given that for each path along the last axis."""
        if self.chances is None:
            return (1 + extreme.sum(axis=-1)) / (1 + len(self.values))
        return np.clip(extreme @ self.chances, self.chances.min(), 1)


def redraw(
    data: ModelData,
    estimator: Estimator,
    names: list[str],
    statistic: Statistic,
    numbers_per_draw: int,
    n_resamples: Any,
    rng: Any,
    n_jobs: Any,
) -> Redraws:
    """Compute the statistic on every path if they are few enough, else on random ones."""
    count, seed = whole_number(n_resamples, "n_resamples", 1), root_seed(rng)
    samplers = samplers_of(data, names)
    observed = statistic(data.observed)[0]
    if np.isnan(observed).any():
        raise Refused(
            "The covariance of these effects is singular, so they cannot be studentized together. "
            "Test fewer lags, or use statistic='total' or 'score'."
        )
    log_count = sum(sampler.log_count for sampler in samplers.values())
    exact = log_count < math.log(count + 0.5)
    batch = batch_size(numbers_per_draw)
    work = _Work(data, estimator, samplers, statistic, None if exact else seed, batch)
    draws = number_draws(round(math.exp(log_count)) if exact else count, "n_resamples")
    tasks = cut(draws, batch * BATCHES_PER_TASK)
    values, chances = map(np.concatenate, zip(*run_tasks(work, tasks, n_jobs), strict=True))
    return Redraws(observed, values, chances / chances.sum() if exact else None)
