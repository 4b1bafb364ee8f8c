"""Read a column of geometries. Each cell's own form decides how it is read."""

from __future__ import annotations

from typing import Final

import numpy as np
import polars as pl

from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.values import from_pairs, from_wkb
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.decode import json_shapes, well_known
from dptraj_opendp.io.decode.shapes import Kind, Shapes, merged, without_points
from dptraj_opendp.io.findings import NO_GEOMETRY
from dptraj_opendp.io.report import quoted

BARE_PAIR: Final = r"^\s*-?\d+\.\d+\s*[,; ]\s*-?\d+\.\d+\s*$"
"""This matches text that is two decimal numbers without brackets, such as `41.15, -8.61`."""


def parse_shapes(column: pl.Series, context: ReadContext) -> Shapes:
    """Decode a column of geometries in any form: WKB, WKT, JSON, lists of pairs or GeoArrow.

    A geometry that is neither a point nor a line gets no points. The forms that were seen are
    recorded in `context.notes`, so that a drafted schema can set its `geometry_format`.
    """
    if isinstance(column.dtype, pl.BaseExtension):
        column = column.ext.storage()
    formats = context.notes.geometry_formats
    if column.dtype == pl.Binary:
        found = well_known.from_wkb(column, context)
        plain = from_wkb(column, lines=context.schema.record == "line")[0]
        formats.add("wkb" if (plain | (found.lengths == 0)).all() else "other")
        return found
    if column.dtype.is_nested():
        formats.add("other")
        return _from_nested(column, context)
    if column.dtype not in (pl.String, pl.Categorical, pl.Null):
        raise _not_geometry(column)
    text = column.cast(pl.String).fill_null("")
    fits = (pairs := _from_pairs(text, context)).kinds == Kind.LINE
    formats.update(["pairs"] if fits.any() else [])
    groups, rows = [(np.flatnonzero(fits), pairs.filter(fits))], np.flatnonzero(~fits)
    for form, parse in _FORMS.items():
        if len(rows) and (fits := text[rows].str.contains(form).to_numpy()).any():
            groups.append((rows[fits], found := parse(text[rows[fits]], context)))
            formats.update(["other"] if found.lengths.any() else [])
            rows = rows[~fits]
    return merged([*groups, (rows, without_points(Kind.UNREADABLE, len(rows)))])


def _not_geometry(column: pl.Series) -> InvalidInput:
    """Return the error for a column whose type cannot hold geometries."""
    return InvalidInput(
        f"the column {quoted(column.name)} holds {quoted(column.dtype)} and not points or lines: "
        "choose another with --geometry-column"
    )


def _from_pairs(text: pl.Series, context: ReadContext) -> Shapes:
    """Read cells of the form `[[x, y], ...]`. Any other cell is unreadable."""
    fits, lengths, x, y = from_pairs(text)
    every = np.zeros(len(text), np.int64)
    every[fits] = lengths
    return Shapes(np.where(fits, Kind.LINE, Kind.UNREADABLE), every, context.placed(x, y))


def _from_loose_pairs(text: pl.Series, context: ReadContext) -> Shapes:
    """Decode text with coordinate pairs that is not strictly `[[x, y], ...]`.

    It may have round brackets, line breaks, or further numbers such as heights, which are dropped.
    A single pair is a point.
    """
    text = text.str.strip_chars().str.replace(r"^([-\d.]+)\s*[,; ]\s*([-\d.]+)$", "[${1},${2}]")
    text = text.str.replace_many(["(", ")", "\n", "\t"], ["[", "]", "", ""])
    text = text.str.replace_all(r" *([\[\],]) *", "${1}")
    lone = text.str.contains(r"^\[[^\[\]]+\]$")
    text = ("[" + text + "]").zip_with(lone, text)
    text = text.str.replace_all(r"(\[[^\[\],]+,[^\[\],]+),[^\[\]]*\]", "${1}]")
    found = _from_pairs(text, context)
    found.kinds[lone.to_numpy() & (found.lengths > 0)] = Kind.POINT
    return found


def _from_hex(text: pl.Series, context: ReadContext) -> Shapes:
    """Read cells of WKB that are written as hexadecimal text, as PostGIS exports them."""
    return well_known.from_wkb(text.str.strip_chars().str.decode("hex"), context)


_FORMS: Final = {
    NO_GEOMETRY: lambda text, _: without_points(Kind.EMPTY, len(text)),
    r"^\s*(?:\[\s*)?\{": json_shapes.from_json,
    rf"^\s*[\[(]|{BARE_PAIR}": _from_loose_pairs,
    r"^ *0[01](?:[0-9A-Fa-f]{2}){8,} *$": _from_hex,
    r"^\s*[A-Za-z]": well_known.from_wkt,
}
"""This maps a pattern for each form of geometry in text to the function that decodes it.

The first match wins. Only cells that are not plain `[[x, y], ...]` are tried.
"""


def _from_nested(column: pl.Series, context: ReadContext) -> Shapes:
    """Read GeoArrow's layouts and plain lists, which have any depth of lists around a point."""
    points, owner, kind = column, np.arange(len(column)), Kind.POINT
    while True:
        points = points.arr.to_list() if points.dtype == pl.Array else points
        if not (isinstance(points.dtype, pl.List) and points.dtype.inner.is_nested()):
            break
        counts = points.list.len().fill_null(0).to_numpy()
        points, owner, kind = points.filter(counts > 0).explode(), owner.repeat(counts), Kind.LINE
    if isinstance(points.dtype, pl.Struct):
        fields = {name.lower(): name for name in points.struct.fields}
        pairs = (("x", "y"), ("lon", "lat"), ("lng", "lat"), ("longitude", "latitude"))
        pair = next((pair for pair in pairs if fields.keys() >= set(pair)), ())
        axes = [points.struct.field(fields[name]) for name in pair]
    else:
        axes = [points.list.get(axis, null_on_oob=True) for axis in (0, 1)]
    if not axes or not all(axis.dtype.is_numeric() or axis.dtype == pl.Null for axis in axes):
        raise _not_geometry(column)
    lengths = np.bincount(owner, minlength=len(column))
    x, y = (axis.cast(pl.Float64).to_numpy() for axis in axes)
    return Shapes(np.where(lengths > 0, kind, Kind.EMPTY), lengths, context.placed(x, y))
