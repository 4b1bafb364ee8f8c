"""Read tables that are already in memory. pandas, pyarrow and geopandas are never imported."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Final

import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.ingest.files import first_line
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.parse.typed.base import TypedTable

_REORDERING: Final = re.compile(r"\b(?:JOIN|AGGREGATE|UNIQUE|SORT BY|MERGE_SORTED)\b")
"""This matches the steps in a polars query plan that may change the order of rows."""


def column_named(name: str) -> pl.Expr:
    """Select the column of exactly this name, even if polars would take it for a pattern."""
    is_pattern = name == "*" or (name.startswith("^") and name.endswith("$"))
    return pl.col(f"^{pl.escape_regex(name)}$" if is_pattern else name)


def is_a(table: object, module: str, name: str) -> bool:
    """Return whether `table` is a `module.name`, without importing that optional library.

    A library that was never imported cannot have made the table.
    """
    return isinstance(table, getattr(sys.modules.get(module), name, ()))


def opened(table: object) -> TypedTable:
    """Wrap a polars, pandas, GeoPandas or Arrow table so that it can be previewed and read."""
    if is_a(table, "pandas", "DataFrame"):
        return _Pandas(table)
    if isinstance(table, pl.DataFrame | pl.LazyFrame):
        return _Polars(table)
    if not hasattr(table, "__arrow_c_stream__") or isinstance(table, pl.Series):
        expected = "a polars, pandas or Arrow table, or a GeoDataFrame"
        raise InvalidArgument(f"expected {expected}, not a {type(table).__name__}")
    return _Polars(pl.DataFrame(table))


class _Polars(TypedTable):
    """This reads a polars table, or runs a lazy query once and reads its result in batches."""

    def __init__(self, table: pl.DataFrame | pl.LazyFrame) -> None:
        self._table = table
        with _running():
            self.names = table.collect_schema().names()

    def head(self, names: list[str], rows: int) -> pl.DataFrame:
        """Return the first rows of the named columns, without running all of a lazy query."""
        with _running():
            return self._table.lazy().select(map(column_named, names)).head(rows).collect()

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield an empty batch of the named columns, and then all their rows in batches."""
        table = self._table.select(map(column_named, names))
        with _running():
            yield pl.DataFrame(schema=table.collect_schema())
            # A query runs once, because its rows may come in another order each time.
            if isinstance(table, pl.LazyFrame):
                yield from table.collect_batches(chunk_size=rows)
            else:
                yield from table.iter_slices(rows)

    def disorder(self, context: ReadContext) -> str | None:
        """Return why a lazy query may reorder its rows, if its plan has a step that can."""
        lazy = isinstance(self._table, pl.LazyFrame)
        last = _REORDERING.search(self._table.lazy().explain(optimized=False)) if lazy else None
        # A sort leaves only ties open, and without a schema those are the owner's concern.
        if last is None or (last[0] == "SORT BY" and context.guessed):
            return None
        return "polars does not keep the order of rows through a join, a group-by or a sort's ties"


@contextmanager
def _running() -> Iterator[None]:
    """Turn the failure of a polars query inside this block into an `InvalidInput`."""
    try:
        yield
    except pl.exceptions.PolarsError as error:
        raise InvalidInput(f"its query failed ({first_line(error)}): mend it") from None


class _Pandas(TypedTable):
    """This reads a pandas or GeoPandas table. A named or dated index counts as a column."""

    def __init__(self, table: Any) -> None:
        if is_a(table, "geopandas", "GeoDataFrame") and table.active_geometry_name is not None:
            self.geometry = str(table.active_geometry_name)
        columns = {str(name): table.iloc[:, at] for at, name in enumerate(table.columns)}
        if len(columns) < len(table.columns):
            raise InvalidInput("two of its columns have the same name: rename one")
        for level, name in enumerate(table.index.names):
            values = table.index.get_level_values(level)
            if name is not None or values.dtype.kind == "M":
                columns.setdefault("t" if name is None else str(name), values.to_series())
        self._columns, self._length, self.names = columns, len(table), list(columns)
        shapes = {name: c.array.crs for name, c in columns.items() if c.dtype.name == "geometry"}
        self.systems = {name: crs and crs.to_wkt() for name, crs in shapes.items()}

    def batches(self, names: list[str], rows: int) -> Iterator[pl.DataFrame]:
        """Yield the named columns as polars tables of `rows` rows each."""
        for start in range(0, max(self._length, 1), rows):
            part = slice(start, start + rows)
            yield pl.DataFrame([_series(name, self._columns[name].iloc[part]) for name in names])


def _series(name: str, column: Any) -> pl.Series:
    """Return a pandas column as a polars series, whether or not pyarrow is installed."""
    if column.dtype.name == "geometry":
        return pl.Series(name, column.to_wkb().tolist(), pl.Binary)
    if column.dtype.kind == "M" and getattr(column.dtype, "tz", None) is not None:
        column = column.dt.tz_convert(None)
    if type(column.dtype).__module__.startswith("numpy") and column.dtype.kind in "iufbMm":
        values = column.to_numpy()
        coarse = values.dtype.str.endswith("[s]")
        return pl.Series(name, values.astype(f"{values.dtype.kind}8[ms]") if coarse else values)
    if sys.modules.get("pyarrow") and hasattr(column.array, "__arrow_array__"):
        return pl.Series(name, column)
    cells = column.astype(object).where(column.notna(), None).tolist()
    return pl.Series(name, [None if cell is None else _text(cell) for cell in cells], pl.String)


def _text(cell: object, depth: int = 0) -> str:
    """Return a pandas cell of any Python type as text to parse as an id, a time or a geometry.

    A list becomes `[a,b]`, a shapely geometry hexadecimal WKB, and a whole float an integer.
    """
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="backslashreplace").decode()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, list | tuple) or (isinstance(cell, np.ndarray) and cell.ndim):
        return f"[{','.join(_text(inner, depth + 1) for inner in cell)}]" if depth < 8 else "?"
    if isinstance(cell := getattr(cell, "wkb", cell), bytes):
        return cell.hex()
    return _text(str(cell))
