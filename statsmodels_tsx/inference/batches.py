"""Running many draws in pieces: bounded in memory, and the same for any number of workers."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import numpy as np

from ..errors import Refused, generator, is_number, show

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


def cut(draws: range, size: int) -> list[range]:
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
        return list(_with_progress(map(work, tasks), tasks))
    try:
        from joblib import Parallel, delayed
    except ImportError:
        raise ImportError("n_jobs needs joblib: python -m pip install joblib") from None
    results = Parallel(n_jobs=n_jobs, return_as="generator")(map(delayed(work), tasks))
    return list(_with_progress(results, tasks))


def _is_watched() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or bool(sys.stderr and sys.stderr.isatty())


def _with_progress(results: Iterable[_Result], tasks: list[range]) -> Iterator[_Result]:
    bar, done, start = None, 0, time.monotonic()
    try:
        for result, task in zip(results, tasks, strict=True):
            done += len(task)
            if bar is not None:
                bar.update(len(task))
            elif time.monotonic() - start >= PATIENCE and _is_watched():
                from tqdm import tqdm

                bar = tqdm(total=sum(map(len, tasks)), initial=done, unit="draw", leave=False)
            yield result
    finally:
        if bar is not None:
            bar.close()
