"""Read the `Roads` in a box from a road file or a GeoDataFrame, or say why they cannot be used."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Final, get_args

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dptraj_opendp.core import runtime
from dptraj_opendp.core.data.grid import Box, Floats, Ints, Mask
from dptraj_opendp.core.data.trajectories import offsets_of, spans
from dptraj_opendp.core.errors import DPTrajError, InvalidArgument, InvalidInput
from dptraj_opendp.ingest.files import first_line
from dptraj_opendp.io.extras import GEO_EXTRA
from dptraj_opendp.road_files.tags import interpret
from dptraj_opendp.road_network import Roads, TravelMode

if TYPE_CHECKING:
    from dptraj_opendp.road_files.layers import RoadBatch

MAX_VERTICES: Final = 4_000_000
"""The usable roads in the box may have at most this many vertices."""

_LEAST: Final = 1e-3
"""A road network is refused if its total length is below this share of the box's side."""

_UNPLACED: Final = "whose coordinates are missing"
"""The log gives this reason for leaving out roads with null or NaN coordinates.

They are counted among the lines in the box, since they may belong there.
"""

_EXTRA: Final = ("numba", "pyarrow", "pyogrio", "pyproj", "shapely")
"""Reading roads and routing on them needs these libraries, from the optional extra `geo`."""


def read_roads(source: object, box: Box, mode: TravelMode = "car") -> Roads:
    """Return the roads of a file or a GeoDataFrame that `mode` may use, clipped to the box.

    Raises:
        InvalidArgument: The mode or the type of `source` is wrong, or the extra `geo` is missing.
        InvalidInput: The roads cannot be read, are too many, or none in the box is usable.
    """
    if mode not in get_args(TravelMode):
        raise InvalidArgument(f"travel_mode must be one of {get_args(TravelMode)}, not {mode!r}")
    if missing := [name for name in _EXTRA if find_spec(name) is None]:
        raise InvalidArgument(f"roads need the geo extra, and {missing[0]} is missing: {GEO_EXTRA}")
    is_file = isinstance(source, str | os.PathLike)
    if not is_file and not (hasattr(source, "geometry") and hasattr(source, "columns")):
        given = type(source).__name__
        raise InvalidArgument(f"roads must be a file's path or a GeoDataFrame, not {given}")
    try:
        return _gather(_batches(source, box), box, mode)
    except InvalidInput as error:
        named = f" in {source}" if is_file else ""
        raise InvalidInput(f"cannot use the roads{named}: {error}") from None


def _batches(source: object, box: Box) -> Iterator[RoadBatch]:
    """Yield the features of a road file or a GeoDataFrame in batches.

    An error from GDAL, Arrow, GEOS or PROJ is raised as `InvalidInput`.
    """
    from dptraj_opendp.road_files.layers import from_file, from_frame

    try:
        if isinstance(source, str | os.PathLike):
            yield from from_file(Path(source).absolute(), box)
        else:
            yield from from_frame(source, box)
    except (DPTrajError, MemoryError):
        raise
    except Exception as error:  # GDAL, Arrow, GEOS and PROJ share no narrower class.
        cause = first_line(error)
        raise InvalidInput(f"it is unreadable ({cause}): fetch or export it again") from None


def _gather(batches: Iterator[RoadBatch], box: Box, mode: TravelMode) -> Roads:
    """Return the usable lines of all batches as `Roads`, and log how many were left out and why."""
    tables, points, vertices = [], [], 0
    left_out: Counter[str] = Counter()
    runtime.report("roads")
    for batch in batches:
        runtime.report("roads")
        table, places = _usable_lines(batch, box, mode, left_out)
        tables.append(table)
        points.append(places)
        if (vertices := vertices + places.shape[1]) > MAX_VERTICES:
            raise InvalidInput(
                f"those in the box are past the limit of {MAX_VERTICES:,} vertices: "
                "leave out minor roads, or choose a smaller box"
            )
    in_box = sum(map(len, tables)) + left_out.total()
    if in_box == left_out[_UNPLACED]:
        raise InvalidInput(
            f"it has no line in the box {box}: check that it holds roads as lines, "
            "that they cover this area, and that it names its coordinate system"
        )
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in left_out.most_common())
    if not vertices:
        raise InvalidInput(
            f"none of its {in_box:,} lines in the box is open to travel by {mode} ({reasons}): "
            "choose another travel mode, or another file"
        )
    table, (x, y) = pl.concat(tables), np.concatenate(points, axis=1)
    offsets = offsets_of(table["size"].to_numpy())
    steps = np.hypot(np.diff(x) / (box.east - box.west), np.diff(y) / (box.north - box.south))
    if np.delete(steps, offsets[1:-1] - 1).sum() < _LEAST:
        raise InvalidInput("its lines in the box have next to no length: check its coordinates")
    if left_out:
        logging.getLogger("dptraj_opendp").warning(
            f"Roads: {left_out.total():,} of the {in_box:,} lines in the box are left out for "
            f"travel by {mode}: {reasons}."
        )
    y = _separate_nodes(x, y, offsets, table["level"].to_numpy(), batch.coincident, box)
    kept = ~_repeats(x, y, offsets, table["direction"].to_numpy() == 0)
    x, y = (values[np.repeat(kept, np.diff(offsets))] for values in (x, y))
    table = table.filter(kept)
    return Roads(
        box,
        x,
        y,
        offsets_of(table["size"].to_numpy()),
        speeds=table["speed"].to_numpy(),
        one_way=table["direction"].to_numpy() != 0,
        no_stopping=table["no_stopping"].to_numpy(),
        labels=table.select("id", "name", "highway"),
    )


def _usable_lines(
    batch: RoadBatch, box: Box, mode: TravelMode, left_out: Counter[str]
) -> tuple[pl.DataFrame, Floats]:
    """Return a row for each line in the box that `mode` may use, and all their x and y.

    A one-way line is turned to run in its direction of travel. The other lines are counted in
    `left_out`, by the reason why they cannot be used.
    """
    from dptraj_opendp.road_files.clipping import count_unplaced, lines_in

    lines = lines_in(batch.shapes, batch.to_degrees, box)
    table = interpret(batch.tags[lines.source], mode).with_columns(size=lines.sizes)
    left_out.update(table["left_out"].drop_nulls())
    if unplaced := count_unplaced(batch.shapes, lines):
        left_out[_UNPLACED] += unplaced
    usable = table["left_out"].is_null().to_numpy()
    table, sizes = table.filter(usable), lines.sizes[usable]
    first = offsets_of(lines.sizes)[:-1][usable]
    order, backward = spans(first, sizes), np.repeat(table["direction"].to_numpy() < 0, sizes)
    order = np.where(backward, np.repeat(2 * first + sizes - 1, sizes) - order, order)
    return table, np.stack([lines.x[order], lines.y[order]])


def _separate_nodes(
    x: Floats, y: Floats, offsets: Ints, levels: Ints, coincident: NDArray[np.complex128], box: Box
) -> Floats:
    """Return the latitudes `y`, with roads that overlap but do not connect moved centimetres apart.

    OpenStreetMap has several nodes at each `coincident` position, and GDAL does not say which one a
    way uses. Where the ways are on different `levels`, those on the same level stay connected.
    Where all are on one level, only the ways that end there stay connected.
    """
    at = np.flatnonzero(np.isin(np.round(box.wrap(x) + 1j * y, 7), np.round(coincident, 7)))
    line = np.searchsorted(offsets, at, "right") - 1
    passing = np.where((at > offsets[line]) & (at < offsets[line + 1] - 1), line, -1)
    vertices = pl.DataFrame({"x": x[at], "y": y[at], "level": levels[line], "passing": passing})
    node = pl.when(pl.col("level").n_unique() > 1).then("level").otherwise("passing")
    rank = vertices.select(node.rank("dense").over("x", "y") - 1).to_series().to_numpy()
    y = y.copy()
    y[at] += 2e-7 * rank * np.where(y[at] < (box.south + box.north) / 2, 1, -1)
    return y


def _repeats(x: Floats, y: Floats, offsets: Ints, two_way: Mask) -> Mask:
    """Return a mask of the two-way roads that duplicate an earlier one, in either direction.

    OSMnx exports each two-way street twice, once for each direction.
    """
    vertices = pl.DataFrame({"x": x, "y": y}).hash_rows().to_numpy()
    steps = vertices * np.roll(vertices, -1)
    steps[offsets[1:] - 1] = 0
    _, first = np.unique(np.add.reduceat(steps, offsets[:-1])[two_way], return_index=True)
    repeats = two_way.copy()
    repeats[np.flatnonzero(two_way)[first]] = False
    return repeats
