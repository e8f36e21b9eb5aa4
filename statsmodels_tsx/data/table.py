"""The caller's data, whatever holds it, as columns over one index."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compat import column_values
from ..arrays import BoolArray, FloatArray
from ..errors import Refused, show, show_all
from .values import as_answers, is_boolean, is_categorical, keep_digits, missing_cells

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    """Return a pandas frame that later changes to the caller's data cannot reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        return Table(data, {}, data).frame
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)

    import narwhals.stable.v2 as nw

    try:
        frame = nw.from_native(data, eager_only=True)
    except TypeError:
        raise TypeError(
            f"{what} must be a data frame or a mapping of arrays; got {type(data).__name__}. "
            "Collect it if it is lazy, or wrap it in pd.DataFrame."
        ) from None
    try:
        result = frame.to_pandas()
    except (ModuleNotFoundError, ValueError):  # PyArrow is absent, or lacks one of the types.
        result = pd.DataFrame(frame.to_dict(as_series=False))
    for name, dtype in frame.schema.items():
        if dtype.is_integer() and name in result and frame[name].null_count():
            result[name] = keep_digits(result[name], frame[name].to_list())
    return result


def is_vector(value: Any) -> bool:
    """Return whether this is a one-dimensional run of values."""
    if value is None or isinstance(value, (str, int, float, type)):
        return False
    if isinstance(value, (pd.Series, np.ndarray)):
        return bool(value.ndim == 1)
    if isinstance(value, (list, tuple, range)):
        return not (len(value) and isinstance(value[0], (list, tuple, np.ndarray)))
    if isinstance(value, Mapping):
        return False
    if isinstance(getattr(value, "shape", None), tuple):
        return len(value.shape) == 1
    return hasattr(value, "to_numpy") and hasattr(value, "__len__")


def _as_series(value: Any) -> pd.Series:
    if isinstance(value, np.ma.MaskedArray):
        value = value.tolist()
    if isinstance(value, pd.MultiIndex):
        value = value.to_flat_index()
    known = (np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)
    if isinstance(value, known):
        return pd.Series(value)
    cells = value.to_pylist() if hasattr(value, "to_pylist") else list(value)
    return keep_digits(pd.Series(cells), cells)


def lacks(name: Any, columns: Iterable[Any]) -> str:
    """Return the end of a message about a name that is not among the columns."""
    names = [str(column) for column in columns]
    if len(names) == 1 or "Unnamed: 1" in names:
        return (
            f"the data's header is {show_all(names, 3)}. Read its file again with the right "
            "sep=, or with skiprows= to pass a title."
        )
    folded = {column.strip().casefold(): column for column in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"the data has no such column. Did you mean {show(folded[close[0]])}?"
    if not names:
        return "there is no such column or variable. Pass data=, or define it."
    return f"the data has no such column. Its columns are {show_all(names)}."


class Table:
    """Columns of one length. Without a frame, the index comes from the named variables."""

    def __init__(self, data: Any, scope: Any, variables: Iterable[Any]) -> None:
        self._scope = scope if data is None else {}
        self.loose: Mapping[Any, Any] = {}
        if data is None or isinstance(data, Mapping):
            self.loose = {} if data is None else data
            self.index = self._find_index(scope, variables)
            self.frame = pd.DataFrame()
            columns = {
                name: self.align(value, f"column {show(name)}")
                for name, value in self.loose.items()
                if is_vector(value) and len(value) == len(self)
            }
            self.frame = pd.DataFrame({k: v.array for k, v in columns.items()}, self.index)
        else:
            self.frame = as_frame(data)
            self.index = self.frame.index
        if not len(self):
            raise Refused("The data has no rows. Check the filter or the file that made it.")

    def _find_index(self, scope: Any, variables: Iterable[Any]) -> pd.Index:
        found = [self.loose[name] if name in self.loose else scope.get(name) for name in variables]
        found = [x for x in found if is_vector(x) or isinstance(x, pd.DataFrame)]
        if not found:
            raise Refused(
                f"None of {show_all(variables)} is a column or a variable with a value for "
                "each row. Pass data=."
            )
        for value in found:
            if isinstance(value, (pd.Series, pd.DataFrame)) and len(value) == len(found[0]):
                return value.index
        return pd.RangeIndex(len(found[0]))

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: Any) -> bool:
        return (
            name in self.frame.columns
            or (name is not None and name in self.index.names)
            or is_vector(self._scope.get(name))
        )

    def column(self, name: Any, argument: str) -> pd.Series:
        """Return a column, an index level or, without data, a variable of the caller."""
        if name in self.frame.columns:
            values = self.frame[name]
            if values.ndim > 1:
                raise Refused(f"The data has several columns named {show(name)}. Keep one.")
            return values
        if name in self.index.names:
            return pd.Series(self.index.get_level_values(name), self.index, name=name)
        if name in self:
            return self.align(self._scope[name], f"variable {show(name)}")
        raise Refused(f"{argument} names {show(name)}, but {self.lacks(name)}")

    def numbers(self, name: str) -> FloatArray | None:
        """Return the one column of this name as new floats, if it holds NumPy's numbers."""
        columns = self.frame.columns
        if name in columns and isinstance(place := columns.get_loc(name), int):
            values = column_values(self.frame, place)
            if isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
                return values.astype(float)
        return None

    def lacks(self, name: Any) -> str:
        """Return the end of a message about a name that is not a column."""
        return lacks(name, self.frame.columns)

    def align(self, value: Any, what: str) -> pd.Series:
        """Return one value a row: a Series by its index, anything else by position."""
        if isinstance(value, pd.Series):
            if value.index is self.index or value.index.equals(self.index):
                return value
            alike = value.index.nlevels == self.index.nlevels and value.index.is_unique
            if alike and self.index.isin(value.index).all():
                return value.reindex(self.index)
            raise Refused(
                f"{what} is a Series whose index does not match the data's ({len(value)} rows "
                f"against {len(self)}). Make it a column, or use .to_numpy() to go by position."
            )
        if not is_vector(value):
            raise Refused(
                f"{what} must be a column's name or hold one value a row; got {show(value)}."
            )
        if (
            len(value) != len(self)
            and isinstance(value, list)
            and all(isinstance(x, str) and x in self for x in value)
        ):
            raise Refused(
                f"{what} takes one column, not the list {value}. Give its name alone, or combine "
                "several into one with df.groupby([...]).ngroup()."
            )
        if len(value) != len(self):
            raise Refused(
                f"{what} has {len(value)} values, but the data has {len(self)} rows. "
                "Give one value for each row."
            )
        return _as_series(value).set_axis(self.index)

    def read(self, value: Any, argument: str) -> tuple[pd.Series, str]:
        """Return an argument that is a column's name or its values, and what to call it."""
        if isinstance(value, str) or (isinstance(value, int) and value in self.frame.columns):
            return self.column(value, f"{argument}="), f"column {show(value)}"
        return self.align(value, f"{argument}="), f"{argument}="

    def blank(self, rows: BoolArray) -> BoolArray:
        """Return which of these rows hold nothing in any column."""
        blank = np.full(rows.sum(), self.frame.shape[1] > 0)
        for _, values in self.frame[rows].items():
            blank &= missing_cells(values)
        return blank

    def mask(self, subset: Any) -> BoolArray:
        """Return the rows that `subset` keeps."""
        named = isinstance(subset, str)
        if not named and not (is_vector(subset) or isinstance(subset, list)):
            raise Refused(f"subset= must be a mask or index labels; got {show(subset)}.")
        if named:
            values = self.column(subset, "subset=")
        else:
            values = subset if isinstance(subset, pd.Series) else _as_series(subset)
        if is_boolean(values.astype(object) if is_categorical(values) else values):
            values = self.read(subset, "subset")[0].astype(object).astype("boolean")
            return np.asarray(values.fillna(False), dtype=bool)
        # Three or more of 0 and 1 are a mask too: as index labels they would repeat.
        answers = as_answers(values, "subset=") if named or len(values) > 2 else None
        if answers is not None:
            given = pd.Series(answers, values.index) if named or values is subset else answers
            return np.asarray(self.align(given, "subset=") == 1)
        if named:
            raise Refused(
                f"subset= holds {show_all(values.unique(), 3)}, not True and False or 1 and 0. "
                "Write a comparison, such as df['phase'] == 'trial'."
            )
        index = pd.Series(self.index.to_flat_index())
        if index.dtype.kind == "M" and values.dtype.kind != "M":
            index, values = index.astype(str), values.astype(str)
        index, values = index.astype(object), values.astype(object)
        unknown, mask = values[~values.isin(index)], index.isin(values).to_numpy()
        if len(unknown):
            raise Refused(
                f"subset= holds {show(unknown.iloc[0])}, which is not in the data's index. "
                "Give index labels, or a mask of True and False."
            )
        if not self.index.is_unique and mask.sum() != len(values):
            raise Refused(
                f"subset= holds {len(values)} labels, but they pick {mask.sum()} rows, since the "
                "index repeats. Give a mask of True and False."
            )
        return np.asarray(mask)
