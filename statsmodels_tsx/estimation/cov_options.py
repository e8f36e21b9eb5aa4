"""From `cov_type` and `cov_kwds` to a Sandwich."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.stats.sandwich_covariance import kernel_dict

from ..arrays import IntArray, lay_out
from ..data.table import Table, is_vector
from ..data.values import as_labels
from ..effects.model_data import ModelData
from ..errors import one_of, show, show_all, whole_number
from ..linalg.kernel import default_bandwidth
from .covariance import Sandwich

_PANEL_HAC = (
    "groups",
    "time",
    "maxlags",
    "kernel",
    "weights_func",
    "use_correction",
    "df_correction",
)
KEYWORDS: dict[str, tuple[str, ...]] = {
    "design": ("maxlags",),
    "HAC": ("maxlags", "kernel", "use_correction"),
    "cluster": ("groups", "use_correction"),
    "CR3": ("groups",),
    **dict.fromkeys(("HC0", "HC1", "HC2", "HC3", "nonrobust"), ()),
    "fixed scale": ("scale",),
    "hac-panel": _PANEL_HAC,
    "hac-groupsum": _PANEL_HAC[1:],
    **dict.fromkeys(("cluster-crv3", "cluster-jk"), ("groups", "use_correction", "df_correction")),
}
BACKED = ("design", "HAC", "cluster", "CR3")


def read_cov_options(cov_type: Any, cov_kwds: Any) -> tuple[str, dict[str, Any]]:
    """Return the covariance's proper name, and a checked copy of its keywords."""
    names = {name.lower(): name for name in KEYWORDS}
    kind = one_of(
        names.get(str(cov_type).lower().replace("_s", " s"), cov_type), "cov_type", KEYWORDS
    )
    if not (cov_kwds is None or isinstance(cov_kwds, Mapping)):
        raise ValueError(
            f"cov_kwds must be a dict, such as {{'maxlags': 8}}; got {show(cov_kwds)}."
        )
    for key in cov_kwds or {}:
        if key not in KEYWORDS[kind]:
            raise ValueError(
                f"cov_kwds has the key {show(key)}, but cov_type={kind!r} takes "
                f"{show_all(KEYWORDS[kind]) or 'none'}. Mend or remove it."
            )
    return kind, dict(cov_kwds or {})


def read_bandwidth(kwds: Mapping[str, Any], length: int) -> int:
    """Return `maxlags`, by default the fourth root of the length."""
    if kwds.get("maxlags") is None:
        return default_bandwidth(length)
    bandwidth = whole_number(kwds["maxlags"], "maxlags")
    if bandwidth >= max(length, 20):
        raise ValueError(
            f"maxlags={bandwidth} reaches over all {length} periods, where the scores sum to 0 and "
            "the variance vanishes. Use a much smaller one."
        )
    return bandwidth


def read_groups(problem: ModelData, groups: Any, argument: str = "groups") -> IntArray:
    """Return codes for the fitted rows, from a column, a value a row or a value a fitted row."""
    supplied = problem.sample.supplied
    if is_vector(groups) and len(groups) == problem.n != supplied:
        table = Table(problem.frame.iloc[problem.positions[problem.shuffle], :0], {}, ())
        values, what = table.read(groups, argument)
        values = values.iloc[np.argsort(np.arange(problem.n)[problem.shuffle])]
    else:
        values, what = problem.grid.table.read(groups, argument)
        values = values.iloc[problem.positions]
    codes = as_labels(values, what)[0]
    if (codes < 0).any():
        raise ValueError(
            f"{what} is missing in a fitted row, at index {show(values.index[codes.argmin()])}. "
            "Fill it in."
        )
    return codes


def _on_line(series: IntArray, position: IntArray, reach: int) -> tuple[IntArray | None, int, bool]:
    """Return the slots, their number, and whether any is shared."""
    slots = lay_out(series, position, reach)
    rising = bool((slots[1:] > slots[:-1]).all())
    size = int(slots.max()) + 1
    return None if rising and size == len(slots) else slots, size, not rising


def design_sandwich(problem: ModelData, kwds: Mapping[str, Any]) -> Sandwich:
    """Return the covariance that credits each score to the flip that caused it."""
    pooling = problem.pooling
    bandwidth = read_bandwidth(kwds, pooling.length) // pooling.stride
    slots, size, pooled = _on_line(pooling.series, pooling.position, bandwidth)
    count = problem.n
    if pooling.rule != "rows" and slots is not None:
        count = int(np.count_nonzero(np.bincount(slots[problem.rows])))
    if count < 3:
        raise ValueError(
            f"Too few flips: the fitted rows hold {count} {pooling.rule}. A variance needs 3 or "
            "more; use shorter windows or a longer experiment."
        )
    factor = count / (count - 1) if pooling.rule in ("periods", "blocks") else 1.0
    unit = (
        "block" if pooling.rule == "blocks" else "period" if problem.window_id is None else "window"
    )
    words = f"design, bandwidth {bandwidth} {unit}{'s' * (bandwidth != 1)}"
    return Sandwich(
        "design", words, slots, size, pooled, bandwidth, None, factor, count, pooling.rule
    )


def hac_sandwich(problem: ModelData, kwds: Mapping[str, Any], rank: int) -> Sandwich:
    """Return Newey and West's covariance, with distances in periods and units kept apart."""
    line = problem.timeline
    bandwidth = read_bandwidth(kwds, line.longest)
    kernel = kwds.get("kernel", "bartlett")
    name = "own" if callable(kernel) else one_of(kernel, "kernel", kernel_dict)
    weights = np.asarray(kernel_dict.get(name, kernel)(bandwidth), dtype=float)
    if weights.shape != (bandwidth + 1,) or not np.isfinite(weights).all():
        raise ValueError(f"kernel must return {bandwidth + 1} weights; got {show(weights)}.")
    factor = problem.n / (problem.n - rank) if kwds.get("use_correction") else 1.0
    slots, size, _ = _on_line(line.unit, line.period, bandwidth)
    words = f"HAC, {name} kernel, bandwidth {bandwidth}"
    return Sandwich("HAC", words, slots, size, False, bandwidth, weights, factor, rule="residual")


def cluster_sandwich(problem: ModelData, kind: str, kwds: Mapping[str, Any], rank: int) -> Sandwich:
    """Return a covariance that sums the scores of each unit or group."""
    line, given = problem.timeline, kwds.get("groups")
    codes = line.unit[problem.rows] if given is None else read_groups(problem, given)
    count, n = np.count_nonzero(np.bincount(codes)), problem.n
    needed = rank + 1 if kind == "CR3" else 2
    if count < needed:
        raise ValueError(
            f"cov_type={kind!r} needs {needed} units or more here, but the fitted rows have "
            f"{count}. Pass unit= or cov_kwds={{'groups': ...}}, use fewer controls, or keep the "
            "default covariance."
        )
    slots = np.zeros(len(line), dtype=np.intp)
    slots[problem.rows] = codes
    words = f"{kind}, {count} {'units' if given is None else 'groups'}"
    size = int(codes.max()) + 1
    if kind == "CR3":
        return Sandwich(kind, words, slots, size, True, count=float(count), rule="units")
    factor = count / (count - 1) * (n - 1) / (n - rank) if kwds.get("use_correction", True) else 1
    return Sandwich(kind, words, slots, size, True, factor=float(factor), count=float(count - 1))


def choose_sandwich(
    problem: ModelData, kind: str, kwds: Mapping[str, Any], rank: int
) -> Sandwich | None:
    """Return the recipe of a covariance, or None if it is left to statsmodels."""
    if kind == "design":
        return design_sandwich(problem, kwds)
    if kind == "HAC":
        return hac_sandwich(problem, kwds, rank)
    if kind in ("cluster", "CR3"):
        return cluster_sandwich(problem, kind, kwds, rank)
    if kind.startswith("HC"):
        factor = problem.n / (problem.n - rank) if kind == "HC1" else 1.0
        return Sandwich(kind, kind, None, len(problem.timeline), factor=factor, rule="residual")
    return None
