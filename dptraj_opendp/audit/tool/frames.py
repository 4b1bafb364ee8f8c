"""Read the frames and series of pandas and polars as plain values, without importing pandas."""

from __future__ import annotations

import sys
from collections.abc import Container
from typing import Any, TypeAlias, TypeGuard

import polars as pl

Frame: TypeAlias = Any
"""A frame or series comes from polars or from pandas, which is optional and has no types."""


def from_pandas(kind: type, *names: str) -> bool:
    """Return whether a type is one of the pandas classes with these names."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and issubclass(kind, tuple(getattr(pandas, name) for name in names))


def is_frame(value: object) -> TypeGuard[Frame]:
    """Return whether a value is a data frame."""
    return isinstance(value, pl.DataFrame) or from_pandas(type(value), "DataFrame")


def is_labelled(kind: type) -> bool:
    """Return whether a type is a data frame or a series."""
    return issubclass(kind, pl.DataFrame | pl.Series) or from_pandas(kind, "DataFrame", "Series")


def rows_of(frame: Frame) -> list[tuple[object, ...]]:
    """Return the rows of a frame, without its index."""
    return list(zip(*columns_of(frame).values(), strict=True))


def without(data: Frame, dropped: Container[int]) -> Frame:
    """Drop the records at some positions of a list, tuple, array or frame.

    A pandas frame whose rows are merely numbered is numbered anew.
    """
    places = [place for place in range(len(data)) if place not in dropped]
    if isinstance(data, list | tuple):
        return type(data)(data[place] for place in places)
    if not from_pandas(type(data), "DataFrame"):
        return data[places] if places else data[:0]
    return data.iloc[places].reset_index(drop=True) if index_of(data) is None else data.iloc[places]


def joined(frame: Frame, rows: Frame) -> Frame:
    """Return a frame with more rows at its end."""
    if isinstance(frame, pl.DataFrame):
        return pl.concat([frame, rows], rechunk=True)
    return sys.modules["pandas"].concat([frame, rows], ignore_index=True)


def index_of(table: Frame) -> list[object] | None:
    """Return the labels of the rows, or None if the rows are merely numbered from zero."""
    labels = [] if isinstance(table, pl.DataFrame | pl.Series) else table.index.to_list()
    return None if all(type(at) is int and at == i for i, at in enumerate(labels)) else labels


def columns_of(table: Frame) -> dict[str, list[object]]:
    """Return each column's values, keyed by a subscript such as `['age']`, or "" for a series."""
    if not is_frame(table):
        return {"": table.to_list()}
    pairs = table.to_dict().items() if isinstance(table, pl.DataFrame) else table.items()
    distinct = len(set(table.columns)) == len(table.columns)
    return {
        f"[{name!r}]" if distinct else f".iloc[:, {place}]": column.to_list()
        for place, (name, column) in enumerate(pairs)
    }


def header_of(table: Frame) -> dict[str, object]:
    """Return the metadata of a frame or series, keyed by attribute, such as `.dtypes`."""
    header: dict[str, object]
    if is_frame(table):
        header = {".columns": list(table.columns), ".dtypes": list(map(_dtype, table.dtypes))}
    else:
        header = {".name": table.name, ".dtype": _dtype(table.dtype)}
    if not isinstance(table, pl.DataFrame | pl.Series):
        header[".attrs"] = table.attrs
        for name, axis in zip(("index", "columns"), table.axes, strict=False):
            header[f".{name}.names"] = list(axis.names)
            header[f".{name}.dtype"] = _dtype(axis.dtype)
            header[f".{name}.levels"] = [each.to_list() for each in getattr(axis, "levels", ())]
    return header


def _dtype(dtype: Frame) -> object:
    """Describe a column's type in full, including the categories that no row uses."""
    if from_pandas(type(dtype), "CategoricalDtype"):
        return {"categories": dtype.categories.to_list(), "ordered": dtype.ordered}
    return str(dtype)


def cells_of(table: Frame) -> tuple[list[object] | None, dict[str, object]]:
    """Return the labels of the rows in order, and each value by its column and its row's label.

    Without an index, the columns of text label the rows, as they do after a `group_by`. A value is
    then found wherever its row was shuffled to. Rows whose labels repeat go by their positions.
    """
    columns, labels = columns_of(table), index_of(table)
    texts = [key for key, values in columns.items() if set(map(type, values)) == {str}]
    if labels is None and 0 < len(texts) < len(columns):
        keys = list(zip(*map(columns.get, texts), strict=True))
        if len(set(keys)) == len(keys):
            labels = keys if len(texts) > 1 else columns[texts[0]]
            columns = {key: values for key, values in columns.items() if key not in texts}
    rows = list(map(repr, labels or ()))
    if len(set(rows)) < len(table):
        rows = list(map(str, range(len(table))))
    cells = ((key, row, values[i]) for key, values in columns.items() for i, row in enumerate(rows))
    return labels, {f"{key}[{row}]": value for key, row, value in cells}


def parts_of(table: Frame, name: str) -> dict[str, object]:
    """Return every cell and all metadata of a frame or series, keyed as in `name['age'][0]`."""
    labels, cells = cells_of(table)
    parts = {name + key: value for key, value in (header_of(table) | cells).items()}
    return {f"len({name})": len(table), f"labels({name})": labels} | parts
