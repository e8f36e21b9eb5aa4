"""The kinds of covariance, and how `cov_type` and `cov_kwds` choose one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import field
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS
from statsmodels.stats.sandwich_covariance import kernel_dict

from ..arrays import BoolArray, FloatArray, IntArray, as_positions, count_codes, renumber
from ..errors import Refused, one_of, show, show_all, whole_number
from ..records import record
from ..terms.model_data import ModelData
from .design_covariance import design_covariance
from .equation import Scores, Solution
from .influence import Covariance, Influence, Residuals, Slots, default_bandwidth, over_leverage
from .projection import leave_groups_out, rests_on_one_group

Keywords = Mapping[str, Any]


def _design(data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    return design_covariance(
        data, _read_maxlags(kwds, data.pooling.length, data.timeline.longest), rank
    )


def newey_west(data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    """Return the paper's covariance, with distances in periods and units kept apart."""
    line, kernel = data.timeline, kwds.get("kernel", "bartlett")
    maxlags = _read_maxlags(kwds, line.longest)
    name = "own" if callable(kernel) else one_of(kernel, "kernel", kernel_dict)
    weights = None
    if name != "bartlett":
        weights = np.asarray(kernel_dict.get(name, kernel)(maxlags), dtype=float)
        if weights.shape != (maxlags + 1,) or not np.isfinite(weights).all():
            raise Refused(f"kernel must return {maxlags + 1} weights; got {show(weights)}.")
    factor = data.n / (data.n - rank) if kwds.get("use_correction") else 1.0
    slots = Slots.on_line(line, line.unit, line.period, maxlags)
    words = f"HAC, {name} kernel, bandwidth {maxlags}"
    return Covariance(words, slots, data.n - rank, factor, maxlags, maxlags, weights)


class Clustered(Covariance):
    """Sums the scores of each unit or group."""

    for_population = True

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        groups = as_positions(self.slots.at(data.rows))
        lone = [rests_on_one_group(x, groups) for x in {x.projection for x in scores} if x]
        return [x.resid for x in scores], ~np.logical_or.reduce(lone or [np.zeros(1, dtype=bool)])

    def why_none(self, data: ModelData, solution: Solution, index: Any) -> str:
        return (
            "cov_type='cluster' compares units, but some effect is estimated from one unit alone, "
            "as with an effect for each unit, so its standard error would be 0. Keep the default "
            "covariance."
        )


class Jackknife(Clustered):
    """Mancl and DeRouen's CR3: each group's residuals are those of the fit without it."""

    def why_none(self, data: ModelData, solution: Solution, index: Any) -> str:
        return (
            "CR3 leaves out one unit at a time, but some column varies in one unit only, as a "
            "dummy for that unit does. Remove it. In tsx.ols you can also absorb it, or keep "
            "the default covariance."
        )

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        groups, found = as_positions(self.slots.at(data.rows)), {}
        for x in scores:
            if id(x.resid) not in found:
                assert x.projection is not None
                found[id(x.resid)] = leave_groups_out(x.projection, x.resid, groups)
        exists = np.logical_and.reduce([exists for _, exists in found.values()])
        return [found[id(x.resid)][0] for x in scores], exists


def _groups(data: ModelData, kwds: Keywords, name: str, needed: int) -> tuple[str, Slots, int]:
    given = kwds.get("groups")
    codes = data.timeline.unit[data.rows] if given is None else given
    if codes.ndim == 2:
        raise Refused(f"cov_type={name!r} takes one column of groups. Use 'cluster' for two.")
    count = count_codes(codes)
    if count < needed:
        raise Refused(
            f"cov_type={name!r} needs {needed} units or more here, but the fitted rows have "
            f"{count}. Pass unit= or cov_kwds={{'groups': ...}}, use fewer controls, or keep the "
            "default covariance."
        )
    words = f"{name}, {count} {'units' if given is None else 'groups'}"
    return words, Slots.by_group(data, codes), count


def _cluster(data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    if getattr(kwds.get("groups"), "ndim", 1) == 2:
        return _delegate("cluster", True, data, kwds, rank)
    words, slots, count = _groups(data, kwds, "cluster", 2)
    df = count - 1 if kwds.get("df_correction") in (None, True) else data.n - rank
    factor = count / (count - 1) * (data.n - 1) / (data.n - rank)
    return Clustered(
        words, slots, df, factor if kwds.get("use_correction", True) else 1.0, use_t=True
    )


def _jackknife(data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    cells = len(data.control_basis.cell_sizes)
    if 2 * cells >= _groups(data, kwds, "CR3", 2)[2]:
        rank -= cells - 1  # So many levels are learnt within units or periods, not between units.
    words, slots, count = _groups(data, kwds, "CR3", rank + 1)
    return Jackknife(words, slots, count - rank, use_t=True)


@record
class White(Covariance):
    """HC0 to HC3, which take the rows as independent."""

    power: float = 0  # of 1 - leverage, by which residuals are divided
    backed = False

    def residuals(self, data: ModelData, scores: tuple[Scores, ...]) -> Residuals:
        if not self.power:
            return super().residuals(data, scores)
        return over_leverage(
            scores, False, lambda x, inflation, room: np.abs(inflation) ** self.power
        )


def _white(version: int, data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    factor = data.n / (data.n - rank) if version == 1 else 1.0
    slots = Slots(None, len(data.timeline), False)
    return White(f"HC{version}", slots, data.n - rank, factor, power=(0, 0, 0.5, 1)[version])


@record
class Delegated(Covariance):
    """One of statsmodels' other covariances, whose meat statsmodels computes."""

    keywords: Keywords = field(default_factory=dict)
    backed = batched = False

    def _fit(self, solution: Solution, n_spare: float) -> Any:
        columns = np.concatenate([x.net[0] for x in solution.scores]).T
        model = OLS(solution.scores[0].resid[0], columns, hasconst=False)
        model.df_resid = n_spare
        try:
            return model.fit(cov_type=self.description, cov_kwds=dict(self.keywords))
        except (ValueError, KeyError, ZeroDivisionError) as error:
            raise Refused(
                f"statsmodels cannot compute cov_type={self.description!r} here ({error}). Keep "
                "the default."
            ) from error

    def estimate(self, solution: Solution, influence: Influence) -> FloatArray:
        fitted = self._fit(solution, self.df)
        change = solution.bread[0] @ (fitted.model.exog.T @ fitted.model.exog)
        return (change @ fitted.cov_params() @ change.T)[None]

    def degrees_of_freedom(self, data: ModelData, solution: Solution) -> FloatArray:
        return np.array([getattr(self._fit(solution, self.df), "df_resid_inference", self.df)])


def _delegate(name: str, use_t: bool, data: ModelData, kwds: Keywords, rank: int) -> Covariance:
    line, kwds, takes = data.timeline, dict(kwds), COV_TYPES[name][1]
    if "maxlags" in takes:
        kwds["maxlags"] = _read_maxlags(kwds, line.longest)
    elif "groups" in takes and data.cells is not None:
        raise Refused(f"cov_type={name!r} cannot refit absorbed cells. Use C(...) dummies.")
    for key, codes in (("groups", line.unit), ("time", line.period)):
        if key in takes and not kwds.keys() & {"groups", "time"}:
            kwds[key] = renumber(codes[data.rows])
    slots = Slots(None, len(line), False)
    return Delegated(
        name, slots, data.n - rank, maxlags=kwds.get("maxlags"), use_t=use_t, keywords=kwds
    )


_CORRECTIONS = ("use_correction", "df_correction")
_PANEL_HAC = ("time", "maxlags", "kernel", *_CORRECTIONS)
# What makes each cov_type from the data, the keywords and the rank; and the keywords that it takes.
COV_TYPES: dict[str, tuple[Callable[[ModelData, Keywords, int], Covariance], tuple[str, ...]]] = {
    "design": (_design, ("maxlags",)),
    "HAC": (newey_west, ("maxlags", "kernel", "use_correction")),
    "cluster": (_cluster, ("groups", *_CORRECTIONS)),
    "CR3": (_jackknife, ("groups",)),
    **{f"HC{i}": (functools.partial(_white, i), ()) for i in range(4)},
    **{
        name: (functools.partial(_delegate, name, use_t), keywords)
        for name, use_t, keywords in [
            ("nonrobust", True, ()),
            ("fixed scale", False, ("scale",)),
            ("hac-panel", False, ("groups", *_PANEL_HAC)),
            ("hac-groupsum", False, _PANEL_HAC),
            ("cluster-crv3", True, ("groups", *_CORRECTIONS)),
            ("cluster-jk", True, ("groups", *_CORRECTIONS)),
        ]
    },
}
_BY_LOWER_CASE = {name.lower(): name for name in COV_TYPES} | {"fixed_scale": "fixed scale"}


@record
class CovOptions:
    """A `cov_type` with its keywords. Groups and times are codes for the fitted rows."""

    name: str
    keywords: Keywords

    @classmethod
    def read(
        cls, cov_type: Any, cov_kwds: Any, codes: Callable[[Any, str], IntArray]
    ) -> CovOptions:
        """Return the checked options. `codes` reads an argument that labels the rows."""
        name = one_of(_BY_LOWER_CASE.get(str(cov_type).lower(), cov_type), "cov_type", COV_TYPES)
        if not (cov_kwds is None or isinstance(cov_kwds, Mapping)):
            raise Refused(
                f"cov_kwds must be a dict, such as {{'maxlags': 8}}; got {show(cov_kwds)}."
            )
        keywords, takes = dict(cov_kwds or {}), COV_TYPES[name][1]
        if "kernel" in takes and "weights_func" in keywords:  # statsmodels' other name for it
            keywords.setdefault("kernel", keywords.pop("weights_func"))
        for key, value in keywords.items():
            if key not in takes:
                raise Refused(
                    f"cov_kwds has the key {show(key)}, but cov_type={name!r} takes "
                    f"{show_all(takes) or 'none'}. Mend or remove it."
                )
            if key in ("groups", "time") and value is not None:
                keywords[key] = codes(value, key)
        return cls(name, keywords)

    def take(self, keep: BoolArray) -> CovOptions:
        """Return the options for some of the fitted rows."""
        if keep.all():
            return self
        keywords = dict(self.keywords)
        for key in (key for key in ("groups", "time") if keywords.get(key) is not None):
            keywords[key] = keywords[key][keep]
            if key == "groups":
                keywords[key] = np.apply_along_axis(renumber, 0, keywords[key])
        return CovOptions(self.name, keywords)


def _read_maxlags(kwds: Keywords, length: int, rows: int = 0) -> int:
    """Return `maxlags`, by default the fourth root of the length."""
    if kwds.get("maxlags") is None:
        return default_bandwidth(length)
    length = length or rows
    maxlags = whole_number(kwds["maxlags"], "maxlags")
    if maxlags >= max(length, 20):
        raise Refused(
            f"maxlags={maxlags} reaches over all {length} periods, where the scores sum to 0 and "
            "the variance vanishes. Use a much smaller one."
        )
    return maxlags
