"""Decode WKB and WKT with shapely, and honour the SRID that PostGIS adds to them."""

from __future__ import annotations

import itertools
import re
import struct
from collections.abc import Callable
from typing import Final

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp.core.data.grid import Ints
from dptraj_opendp.ingest.json_lines import MAX_NESTING
from dptraj_opendp.io.context import ReadContext
from dptraj_opendp.io.decode.shapes import Kind, Shapes, converted, merged, without_points

_SRID: Final = r"(?i)^\s*SRID=([0-9]{1,9});"
"""This matches the prefix of PostGIS's extended WKT, as in `SRID=4326;`, and captures its code."""
_POINT, _LINES, _COLLECTION = 0, (1, 4, 5), 7
"""These are shapely's type ids of a point, of what is read as a line, and of a collection."""
_SAFE_DEPTH: Final = 2000
"""WKB that may nest more collections than this is treated as unreadable, since GEOS may crash."""
_Objects = NDArray[np.object_]
"""This is the type of an array of WKB or WKT cells, or of shapely geometries."""
_Parser = Callable[[_Objects], _Objects]
"""This is the type of a function that turns WKB or WKT cells into shapely geometries."""
_SIMPLE: Final = re.compile(rb"\x01[\x01\x02]\x00|\x01[\xe9\xea]\x03")
"""This matches the start of a little-endian WKB point or line, which can hold no collection."""


def from_wkb(cells: pl.Series, context: ReadContext) -> Shapes:
    """Return the points of cells that hold WKB."""
    import shapely

    def parse(cells: _Objects) -> _Objects:
        """Return the shapely geometry of each WKB cell, or None where it is invalid.

        GEOS refuses a line of one point, so a cell that fails is tried again as a multi-point.
        """
        found: _Objects = shapely.from_wkb(cells, on_invalid="ignore")
        for row in np.flatnonzero(shapely.is_missing(found)):
            found[row] = shapely.from_wkb(_with_multipoints(cells[row]), on_invalid="ignore")
        return found

    data = cells.fill_null(b"").to_numpy(writable=True)
    for row in np.flatnonzero(cells.bin.size().fill_null(0).to_numpy() > 9 * _SAFE_DEPTH):
        data[row] = b"?" if _may_be_deep(data[row]) else data[row]
    return _shapes(parse, data, np.zeros(len(data), np.int64), context)


def from_wkt(cells: pl.Series, context: ReadContext) -> Shapes:
    """Return the points of cells that hold WKT."""
    import shapely

    srids = cells.str.extract(_SRID).cast(pl.Int64).fill_null(0).to_numpy()
    text = cells.str.replace(_SRID, "")
    # GEOS has no line of one point, and stops reading at a null character.
    if (lone := text.str.contains(r"(?is)^\s*(?:MULTI)?LINESTRING.*\([^(),]*\)")).any():
        numbers = text.str.replace(r"^[^(]*", "").str.replace_all(r"[()]", "")
        whole = text.str.count_matches(r"\(") == text.str.count_matches(r"\)")
        text = ("MULTIPOINT (" + numbers + ")").zip_with(lone & whole, text)
    unfit = text.str.count_matches(r"(?i)COLLECTION|CURVE|SURFACE") > MAX_NESTING
    data = text.set(unfit | text.str.contains("\x00"), "?").to_numpy()
    return _shapes(lambda part: shapely.from_wkt(part, on_invalid="ignore"), data, srids, context)


def _may_be_deep(cell: bytes) -> bool:
    """Return whether a WKB value may nest collections deeply enough to overflow GEOS's stack.

    It parses nothing, and counts every byte offset that looks like the start of a collection.
    """
    starts = 0
    for order in "" if _SIMPLE.match(cell) else "<>":
        words: NDArray[np.uint32] = np.ndarray(len(cell) - 3, f"{order}u4", cell, strides=(1,))
        kind, count = (words[:-4] & 0xFFFF) % 1000, words[4:]
        starts += int(((kind > 3) & (kind < 18) & (count > 0) & (count < len(cell))).sum())
    return starts > _SAFE_DEPTH


def _with_multipoints(cell: bytes) -> bytes:
    """Return WKB with a multi-point in place of each line of one point, which GEOS refuses."""
    for order, flags in itertools.product("<>", (0, 1000, 2000, 3000, 1 << 31)):
        head = {k: struct.pack(f"{order}BI", order == "<", flags + k) for k in (1, 2, 4, 5, 7)}
        one = struct.pack(f"{order}I", 1)
        cell = cell.replace(head[2] + one, head[4] + one + head[1])
        cell = head[7] + cell[5:] if cell.startswith(head[5]) else cell
    return cell or struct.pack("<BII", 1, 2, 0)


def _shapes(parse: _Parser, cells: _Objects, srids: Ints, context: ReadContext) -> Shapes:
    """Decode WKB or WKT cells with the shapely function `parse`, and return points in degrees.

    `srids` has the SRID that each cell's text declares, or 0. WKB carries its own.
    """
    import shapely

    try:
        with np.errstate(invalid="ignore"):
            shapes = _points(found := parse(cells))
    except NotImplementedError:  # shapely has no curves, and does not say which cell holds one.
        if len(cells) == 1:
            return without_points(Kind.OTHER, 1)
        halves = np.array_split(np.arange(len(cells)), 2)
        return merged([(h, _shapes(parse, cells[h], srids[h], context)) for h in halves])
    return converted(shapes, np.maximum(srids, shapely.get_srid(found)), context)


def _points(geometries: _Objects) -> Shapes:
    """Return the points of shapely geometries. Of a collection, only its lines count."""
    import shapely

    types = shapely.get_type_id(geometries)
    kinds = np.select(
        [types < 0, shapely.is_empty(geometries), types == _POINT, np.isin(types, _LINES)],
        [Kind.UNREADABLE, Kind.EMPTY, Kind.POINT, Kind.LINE],
        Kind.OTHER,
    )
    parts, owners = geometries, np.arange(len(geometries))
    for _ in range(MAX_NESTING):
        if not (nested := shapely.get_type_id(parts) == _COLLECTION).any():
            break
        inner, index = shapely.get_parts(parts[nested], return_index=True)
        places = np.append(np.flatnonzero(~nested), np.flatnonzero(nested)[index])
        order = np.argsort(places, kind="stable")
        parts, owners = np.append(parts[~nested], inner)[order], owners[places[order]]
    wanted = np.isin(shapely.get_type_id(parts), _LINES) | (types[owners] == _POINT)
    points, index = shapely.get_coordinates(parts[wanted], return_index=True)
    lengths = np.bincount(owners[wanted][index], minlength=len(geometries))
    kinds[(types == _COLLECTION) & (lengths > 0)] = Kind.LINE
    return Shapes(kinds, lengths, {"x": points[:, 0].copy(), "y": points[:, 1].copy()})
