"""The saved format: one constructor, ``statsmodels_tsx._restore``, and a dict of builtins.

Arrays and indexes are written out as bytes and lists, so that a file does not depend on the
version of NumPy or pandas that wrote it. Records are written under the names in `RECORDS`,
field by field. To rename or change a field, raise `VERSION` and add a step to `MIGRATIONS`.
"""

from __future__ import annotations

import dataclasses
import datetime as dt
import decimal
import importlib
import sys
import types
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.calendars import Clock
from ..data.timeline import Timeline
from ..designs import assignment as flips
from ..designs import samplers
from ..effects import columns as effects
from ..effects import model_data as problem
from ..effects import normalized as contrasts
from ..effects import parameters
from ..estimation import covariance as sandwich
from ..estimation import distributions as reference
from ..estimation import fit
from ..formula import coding
from ..inference import totals
from ..results.base import ResultsState
from ..results.report import Report

VERSION = 1
# MIGRATIONS[v] turns a state of version v into one of version v + 1.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
RECORDS: dict[str, Any] = {
    "Arm": contrasts.Arm,
    "Blueprint": problem.ModelSpec,
    "Catalog": parameters.ParameterInfo,
    "Cells": problem.Cells,
    "Clock": Clock,
    "Coins": samplers.Coins,
    "Contrast": contrasts.NormalizedTreatment,
    "Curve": parameters.ImpulseResponse,
    "Doses": samplers.Doses,
    "Effect": effects.RescaledBlock,
    "Exposure": contrasts.Exposure,
    "Findings": ResultsState,
    "Fit": fit.Fit,
    "Flips": flips.Assignment,
    "Geometry": fit.FitStatistics,
    "Ingredient": coding.FactorColumn,
    "Levels": totals.Levels,
    "Part": effects.LagProduct,
    "Pooling": flips.Pooling,
    "Problem": problem.ModelData,
    "Recipe": coding.ColumnSpec,
    "Reference": reference.Reference,
    "Report": Report,
    "Sample": problem.Sample,
    "Sandwich": sandwich.Sandwich,
    "Span": parameters.Span,
    "Spillover": contrasts.Spillover,
    "Step": parameters.LagWeights,
    "Timeline": Timeline,
    "Urns": samplers.FixedCounts,
}
_TAGS = {record: tag for tag, record in RECORDS.items()}
_SAVED_AS = {
    "parameters": "catalog",
    "column_specs": "recipes",
    "factors": "ingredients",
    "safe_outcome_lag": "youngest",
    "mean_exposure": "uptake",
    "flip_id": "flip",
    "is_observed": "known",
    "window_id": "held",
    "rescaling": "mix",
}
_READ_AS = {saved: name for name, saved in _SAVED_AS.items()}
_SCALARS = (type(None), bool, int, float, str, bytes)
_STANDARD = (dt.date, dt.time, dt.timedelta, dt.datetime, decimal.Decimal, uuid.UUID)


class _Unstorable(Exception):
    """The value is the user's own object, which a file cannot bring back."""


class _Writer:
    """Encodes values as ("tag", ...) tuples. A record met twice is encoded once."""

    def __init__(self) -> None:
        self._seen: dict[int, tuple[Any, Any]] = {}
        self._strict = False

    def write(self, value: Any) -> Any:
        if type(value) in _SCALARS or type(value) in _STANDARD:
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = value, self._encode(value)
        return self._seen[id(value)][1]

    def _encode(self, value: Any) -> Any:
        if type(value) in _TAGS:
            fields = {x.name: getattr(value, x.name) for x in dataclasses.fields(value) if x.init}
            if isinstance(value, problem.ModelSpec):
                fields.update({key: _storable(fields[key]) for key in ("borrowed", "states")})
            if isinstance(value, samplers.Doses):
                fields["dist"] = _named_distribution(value.dist)
            return (
                "record",
                _TAGS[type(value)],
                {_SAVED_AS.get(k, k): self.write(v) for k, v in fields.items()},
            )
        if isinstance(value, Mapping):
            return "dict", [(self.write(k), self.write(v)) for k, v in value.items()]
        if isinstance(value, (list, tuple)):
            return "tuple" if isinstance(value, tuple) else "list", [self.write(x) for x in value]
        if isinstance(value, (slice, range)):
            return type(value).__name__, value.start, value.stop, value.step
        if isinstance(value, types.ModuleType):
            return "module", value.__name__
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return "objects", [self.write(x) for x in value]
            return "array", value.dtype.str, value.shape, value.tobytes()
        if isinstance(value, (np.number, np.bool_, np.str_)):
            return value.item()
        return self._encode_pandas(value)

    def _encode_pandas(self, value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            # Only numbers are kept, for per=; the fit holds all else that it needs.
            numeric = [
                (k, x) for k, x in value.items() if x.dtype.kind in "biuf" and isinstance(k, str)
            ]
            columns = {k: x.astype("Float64").to_numpy(float, na_value=np.nan) for k, x in numeric}
            return "frame", self.write(value.index), self.write(columns)
        if isinstance(value, pd.MultiIndex):
            return "levels", [self.write(value.get_level_values(i)) for i in range(value.nlevels)]
        if isinstance(value, pd.Index):
            return "index", self._encode_index(value), self.write(value.name)
        if value is pd.NaT or value is pd.NA:
            return None
        if isinstance(
            value, (pd.Timestamp, pd.Timedelta, pd.Period, np.datetime64, np.timedelta64)
        ):
            return "only", self._encode_index(pd.Index([value]))
        if isinstance(value, dt.tzinfo):
            return _zone_name(value)
        if isinstance(value, pd.Interval):
            return "interval", self.write(value.left), self.write(value.right), value.closed
        if self._strict:
            raise _Unstorable
        return str(value)  # a label of the user's own type

    def _encode_index(self, index: pd.Index) -> Any:
        if isinstance(index, pd.RangeIndex):
            return "range", index.start, index.stop, index.step
        if isinstance(index, pd.PeriodIndex):
            return "periods", self.write(index.to_timestamp().to_numpy()), _period_name(index)
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            return "zoned", self.write(index.tz_convert(None).to_numpy()), _zone_name(index.tz)
        return self.write(np.asarray(index))


def _period_name(index: pd.PeriodIndex) -> list[str]:
    """Return the frequency as pandas 3 and as pandas 2.0 spell it."""
    name = index.freqstr
    old = {"h": "H", "min": "T", "s": "S", "ms": "L", "us": "U", "ns": "N", "Y": "A"}
    head = name.lstrip("0123456789").split("-")[0]
    new = {v: k for k, v in old.items()}.get(head, head)
    return [name.replace(head, x, 1) for x in (new, old.get(new, new))]


def _zone_name(zone: dt.tzinfo) -> Any:
    offset = zone.utcoffset(None)
    return (
        getattr(zone, "key", None)
        or getattr(zone, "zone", None)
        or dt.timezone(offset or dt.timedelta())
    )


def _storable(values: dict[Any, Any]) -> dict[Any, Any]:
    """Return the entries that are plain data. `predict` names whichever it then lacks."""
    kept = {}
    for key, value in values.items():
        writer = _Writer()
        writer._strict = True
        try:
            writer.write(value)
        except _Unstorable:
            kept[key] = None if isinstance(key, tuple) else _Unstorable
        else:
            kept[key] = _Unstorable if isinstance(value, pd.DataFrame) else value
    return {key: value for key, value in kept.items() if value is not _Unstorable}


def _named_distribution(dist: Any) -> Any:
    from scipy import stats

    family = getattr(dist, "dist", None)
    name = getattr(family, "name", None)
    known = isinstance(name, str) and type(getattr(stats, name, None)) is type(family)
    return (name, dist.args, dist.kwds) if known else None


class _Reader:
    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}

    def read(self, value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        if id(value) not in self._seen:
            self._seen[id(value)] = self._decode(value)
        return self._seen[id(value)]

    def _decode(self, value: tuple[Any, ...]) -> Any:
        read = self.read
        match value:
            case ("record", tag, stored):
                fields = {_READ_AS.get(key, key): read(x) for key, x in stored.items()}
                if tag == "Doses" and fields["dist"] is not None:
                    name, args, kwds = fields["dist"]
                    fields["dist"] = getattr(importlib.import_module("scipy.stats"), name)(
                        *args, **kwds
                    )
                return RECORDS[tag](**fields)
            case ("dict", items):
                return {read(key): read(x) for key, x in items}
            case ("list", items):
                return [read(x) for x in items]
            case ("tuple", items):
                return tuple(read(x) for x in items)
            case ("slice" | "range" as kind, *ends):
                return slice(*ends) if kind == "slice" else range(*ends)
            case ("module", name):
                return sys.modules.get(name)
            case ("objects", items):
                return np.fromiter(map(read, items), dtype=object, count=len(items))
            case ("array", dtype, shape, raw):
                return np.frombuffer(raw, dtype).reshape(shape).copy()
            case ("frame", index, columns):
                return pd.DataFrame(read(columns), index=read(index))
            case ("levels", levels):
                return pd.MultiIndex.from_arrays([read(x) for x in levels])
            case ("index", values, name):
                return pd.Index(read(values), name=read(name), tupleize_cols=False)
            case ("only", values):
                return pd.Index(read(values))[0]
            case ("interval", left, right, closed):
                return pd.Interval(read(left), read(right), closed)
            case ("zoned", values, zone):
                return pd.DatetimeIndex(read(values)).tz_localize("UTC").tz_convert(zone)
            case ("periods", starts, names):
                old = tuple(map(int, pd.__version__.split(".")[:2])) < (2, 2)
                return pd.DatetimeIndex(read(starts)).to_period(names[old])
        raise ValueError(f"This is not a saved result: it holds an entry of kind {value[0]!r}.")


def reduce(kind: str, *values: Any) -> tuple[Any, ...]:
    """Return what `pickle` stores for an object of this kind."""
    state = {"version": VERSION, "kind": kind, "values": _Writer().write(values)}
    return sys.modules["statsmodels_tsx"]._restore, (state,)


def read_state(state: dict[str, Any]) -> tuple[str, tuple[Any, ...]]:
    """Return the kind and the values that `reduce` was given, in any release up to this one."""
    if state["version"] > VERSION:
        raise ValueError(
            f"This result was saved in format {state['version']}, but this release reads formats "
            f"up to {VERSION}. Upgrade statsmodels_tsx."
        )
    for version in range(state["version"], VERSION):
        state = MIGRATIONS[version](state)
    return state["kind"], _Reader().read(state["values"])
