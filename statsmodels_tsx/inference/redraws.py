"""Many paths that the design could have drawn, in batches.

Memory is bounded, and one seed gives one answer for any number of workers.
"""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, BoolArray, FloatArray
from ..designs.samplers import Sampler
from ..errors import Refused, generator, is_number, show, whole_number
from ..fit.regressions import Estimator
from ..records import record
from ..terms.columns import Paths
from ..terms.model_data import ModelData

BATCH_NUMBERS = 2**16  # a batch of design matrices this large stays in the cache
BATCHES_PER_TASK = 32
MOST_DRAWS = 10**8
PATIENCE = 2.0  # seconds before a progress bar appears

_Result = TypeVar("_Result")


def batch_size(numbers_per_draw: int) -> int:
    """Return how many draws to take at once."""
    return int(np.clip(BATCH_NUMBERS // numbers_per_draw, 1, 512))


def number_draws(count: int, argument: str) -> range:
    """Return the serial numbers of this many draws, if they are not beyond all patience."""
    if count > MOST_DRAWS:
        raise Refused(
            f"{argument} asks for {count:,} draws, and the most is {MOST_DRAWS:,}. Use fewer: "
            "10,000 give a rate to within 0.01."
        )
    return range(count)


def split_draws(draws: range, size: int) -> list[range]:
    """Return the draws in runs of this size."""
    return [draws[start : start + size] for start in range(0, len(draws), size)]


def root_seed(rng: Any) -> int:
    """Return the one number from which every task derives its own stream."""
    return int(generator(rng).integers(2**63))


def run_tasks(work: Callable[[range], _Result], tasks: list[range], n_jobs: Any) -> list[_Result]:
    """Return the result of each task, in order."""
    if n_jobs is not None and not (is_number(n_jobs) and n_jobs == int(n_jobs) != 0):
        raise Refused(f"n_jobs must be a number of workers, or -1 for all; got {show(n_jobs)}.")
    # Once joblib is loaded, a parallel_config may be choosing the workers.
    if n_jobs == 1 or len(tasks) == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return list(with_progress(map(work, tasks), tasks))
    try:
        from joblib import Parallel, delayed, parallel
    except ImportError:
        raise ImportError("n_jobs needs joblib: python -m pip install joblib") from None
    as_done = parallel.get_active_backend()[0].supports_return_generator
    results = Parallel(n_jobs, return_as="generator" if as_done else "list")(
        map(delayed(work), tasks)
    )
    return list(with_progress(results, tasks))


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def with_progress(
    results: Iterable[_Result], tasks: list[range], unit: str = "draw"
) -> Iterator[_Result]:
    """Yield each task's result, with a progress bar if that takes long and someone is watching."""
    bar, done, start = None, 0, time.monotonic()
    try:
        for result, task in zip(results, tasks, strict=True):
            done += len(task)
            if bar is not None:
                bar.update(len(task))
            elif time.monotonic() - start >= PATIENCE and _is_watched():
                from tqdm import tqdm

                bar = tqdm(total=sum(map(len, tasks)), initial=done, unit=unit, leave=False)
            yield result
    finally:
        if bar is not None:
            bar.close()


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


@record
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
        for numbers in split_draws(task, self.batch):
            if self.seed is None:
                paths, chance = self._listed(numbers)
            else:
                paths, chance = draw_paths(self.data, self.samplers, rng, len(numbers)), None
            value = self.statistic(paths)
            kept = self.estimator.accepts(self.data, paths) & ~np.isnan(value).any(axis=1)
            values.append(value[kept])
            chances.append(np.empty(0) if chance is None else chance[kept])
        return np.concatenate(values), np.concatenate(chances)


@record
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
    tasks = split_draws(draws, batch * BATCHES_PER_TASK)
    values, chances = map(np.concatenate, zip(*run_tasks(work, tasks, n_jobs), strict=True))
    return Redraws(observed, values, chances / chances.sum() if exact else None)
