"""Guess from a table's first rows what its columns and its records are."""

from __future__ import annotations

import bisect
import re
from contextlib import suppress
from typing import Final

import attrs
import numpy as np
import polars as pl

from dptraj_opendp._reading_options import TimeUnit
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest import times
from dptraj_opendp.ingest.layout import Columns
from dptraj_opendp.ingest.values import as_text, says
from dptraj_opendp.io.context import Preview, ReadContext
from dptraj_opendp.io.decode.geometries import BARE_PAIR, parse_shapes
from dptraj_opendp.io.decode.json_shapes import Record, as_object
from dptraj_opendp.io.decode.shapes import Kind
from dptraj_opendp.io.guess import vocabulary
from dptraj_opendp.io.guess.columns import recognise_columns, warn_of_unused
from dptraj_opendp.io.options import ReadOptions
from dptraj_opendp.io.parse.nested.features import GeoFeature, as_feature
from dptraj_opendp.io.parse.nested.json_lines import as_sample
from dptraj_opendp.io.report import Notes, quoted
from dptraj_opendp.io.schema.value import GEOMETRY, Schema, is_time_format

_ANYWHERE: Final = ReadContext(Schema(format="table", planar=True), guessed=False)
"""Samples of geometries are parsed in this context, which converts and refuses nothing."""
_UNITS: Final[dict[TimeUnit, str]] = {
    "s": "seconds",
    "ms": "milliseconds",
    "us": "microseconds",
    "ns": "nanoseconds",
    "days": "a spreadsheet's days",
}
"""This maps each unit of numeric times to its name in messages, from seconds to ever finer ones.

A spreadsheet's days come last.
"""


def guess_table(preview: Preview, schema: Schema, options: ReadOptions, notes: Notes) -> Schema:
    """Return `schema` completed with guesses from a table's first rows.

    They say which column serves each role, whether a row is a point or a line, the scale and order
    of the coordinates, and the unit of numeric times.
    """
    sample, lines = preview.sample, preview.lines
    columns = _recognised(preview, options)
    if columns.geometry is None:
        lines = columns.end_lon is not None
    elif lines is None or columns.geometry != preview.geometry:
        first = sample.head(2000)
        kinds = parse_shapes(first[columns.geometry], _ANYWHERE).kinds
        points = first.filter(kinds == Kind.POINT)
        lines = _holds_lines(int(np.count_nonzero(kinds == Kind.LINE)), points, columns)
    if not lines:
        if columns.trajectory is None and options.trajectory_column is None:
            columns = attrs.evolve(columns, trajectory=columns.user)  # A lone id serves as both.
        _tell_of_missing(columns, sample.width, options, notes)
        warn_of_unused(sample, columns, options, notes)
    elif not options.join_rows:
        time = columns.time
        if columns.end_lon is None:
            time = _list_of_times(sample) if options.time_column is None else None
        columns = attrs.evolve(columns, time=time, date=None, step=None)
    elif columns.trajectory is None:
        raise InvalidInput("--join-rows needs an id: name it with --trajectory-column")
    if options.time_format is not None and not is_time_format(options.time_format):
        raise InvalidInput(f"cannot read times as {options.time_format!r}: mend --time-format")
    unit = options.time_unit
    times_in_lists = lines and columns.geometry is not None and not options.join_rows
    if unit is None and options.time_format is None and columns.time and not times_in_lists:
        unit = _time_unit(sample[columns.time], notes)
    _warn_of_marks(sample, columns, notes)
    return attrs.evolve(
        schema,
        record="line" if lines else "point",
        columns=columns,
        layer=preview.layer or schema.layer,
        scale=1 if columns.lon is None else _scale(sample[columns.lon], options, notes),
        swap_axes=_swapped(sample, columns.geometry, options, notes),
        time_unit=unit,
    )


def _scale(lon: pl.Series, options: ReadOptions, notes: Notes) -> int:
    """Return the factor by which degrees were multiplied, judging by the longitude's column."""
    if (scale := vocabulary.scale(lon.name)) != 1:
        notes.guess(f"coordinates are degrees times {scale:,}", "--schema")
    elif vocabulary.may_be_semicircles(lon.name) and not (options.planar or options.crs):
        sizes = np.abs(times.as_numbers(as_text(lon, "--lon-column").str.strip_chars()))
        if (sizes > 360).sum() > (sizes <= 360).sum():
            notes.guess("coordinates are semicircles, which a schema's scale converts", "--schema")
            return vocabulary.SEMICIRCLES
    return scale


def _list_of_times(sample: pl.DataFrame) -> str | None:
    """Return the name of a column that lists a time for each vertex of a row's line, or None.

    This library's own GeoPackage and GeoParquet output has such a column, `times`.
    """
    for column in (c for c in sample if vocabulary.plain(c.name) in ("times", "timestamps")):
        kind, first = column.dtype, column.drop_nulls().head(1)
        as_json = kind == pl.String and first.str.contains(r"^\s*\[\s*\d").any()
        if as_json or (isinstance(kind, pl.List) and kind.inner.is_numeric()):
            return column.name
    return None


def _swapped(sample: pl.DataFrame, name: str | None, options: ReadOptions, notes: Notes) -> bool:
    """Return whether the geometry column `name` has latitude first. WKT and GeoJSON never do."""
    if name is None or (cells := sample[name].drop_nulls().head(100)).is_empty():
        return bool(options.swap_axes)
    plain, first = vocabulary.plain(name), str(cells[0]).strip()
    is_list = cells.dtype.is_nested() and "Struct" not in str(cells.dtype)
    if not is_list and (cells.dtype != pl.String or not re.match(r"[\[(\s]*-?\d+[.,]", first)):
        return bool(options.swap_axes)
    if re.search("lat(?:itude)?(?:lon|lng)", plain):
        notes.guess(f"the name {quoted(name)} puts latitude first", "--schema")
        return True
    # People write a lone pair latitude first, as ISO 6709 has it, and programs in brackets do not.
    known = plain in vocabulary.GEOMETRIES or options.geometry_column is not None
    lone = re.match(BARE_PAIR, first) or (re.match(r"\(\s*-?\d", first) and not known)
    if not lone or options.planar or options.crs or re.search("(?:lon|lng|long|tude)lat|xy", plain):
        return bool(options.swap_axes)
    fits = np.abs(parse_shapes(cells, _ANYWHERE).values["x"]).max(initial=0) <= 90
    swapped = bool(fits) != bool(options.swap_axes)
    notes.guess(f"{quoted(name)} has {'latitude' if swapped else 'longitude'} first", "--swap-axes")
    return swapped


def _warn_of_marks(sample: pl.DataFrame, columns: Columns, notes: Notes) -> None:
    """Warn if an unused column such as `outlier` or `valid` marks some rows as bad."""
    said = "the column {example} marks some rows as bad, and they are read all the same"
    for name in (name for name in sample.columns if name not in columns.used):
        mark = re.fullmatch(r"(\w*outlier|(?:is)?invalid)|(?:is)?valid", vocabulary.plain(name))
        if mark and not sample[name].dtype.is_nested():
            bad = says(sample[name], "true|t|yes|1" if mark[1] else "false|f|no|0")
            notes.warn(f"{said}: remove them if they are", bool(bad.any()), name)


def holds_places(items: list[object], options: ReadOptions) -> bool:
    """Return whether the items of a JSON array look like records of trajectories."""
    try:
        found = [as_feature(as_object(item)) for item in items]
        if not any(feature.shape and feature.shape.positions for feature in found):
            rows = as_sample([feature.properties for feature in found])
            recognise_columns(rows.columns, options, rows)
    except InvalidInput:
        return False
    return True


def guess_features(
    batch: list[GeoFeature], schema: Schema, options: ReadOptions, notes: Notes
) -> Schema:
    """Return `schema` completed with guesses from the first features of a JSON or KML file.

    They say whether its points, its lines or its plain rows are read, and which properties hold the
    ids and the times.
    """
    rows, points, lines = (
        [feature.properties for feature in batch if (feature.shape and feature.shape.kind) == kind]
        for kind in (None, Kind.POINT, Kind.LINE)
    )
    if len(rows) > len(points) + len(lines):
        return guess_table(Preview(as_sample(rows)), schema, options, notes)
    if not points and not lines:
        return attrs.evolve(schema, record="line", columns=Columns(geometry=GEOMETRY))

    def preview(records: list[Record]) -> Preview:
        """Return the properties of these points or lines as a table, without any lists."""
        scalars = ({k: v for k, v in record.items() if type(v) is not list} for record in records)
        table = as_sample([{**record, GEOMETRY: None} for record in scalars])
        return Preview(table, GEOMETRY, lines=records is lines)

    if points:
        found, columns = preview(points), Columns()
        with suppress(InvalidInput):  # The options may name what only the lines have.
            columns = _recognised(found, options)
        if not _holds_lines(len(lines), found.sample, columns):
            return guess_table(found, schema, options, notes)
    return guess_table(preview(lines), schema, options, notes)


def _recognised(preview: Preview, options: ReadOptions) -> Columns:
    """Return which column of a previewed table serves each role, such as time or user.

    A geometry that the file format marks is used, unless the options name other coordinates.
    """
    given = (options.geometry_column, options.lon_column, options.lat_column)
    if preview.geometry is not None and given == (None, None, None):
        options = attrs.evolve(options, geometry_column=preview.geometry)
    return recognise_columns(preview.sample.columns, options, preview.sample)


def _holds_lines(lines: int, points: pl.DataFrame, columns: Columns) -> bool:
    """Return whether a table that may mix points and lines should be read for its lines.

    It should if the number of `lines` is at least that of the trajectories in the rows of `points`.
    Points make a trajectory only if they share an id, which waypoints do not.
    """
    name = columns.trajectory or columns.user
    if not lines or not points.height or name is None:
        return bool(lines) or not points.height
    ids = points[name].drop_nulls()
    return lines >= ids.filter(ids.is_duplicated()).n_unique()


def _tell_of_missing(columns: Columns, width: int, options: ReadOptions, notes: Notes) -> None:
    """Note in the report if a table of points has no trajectory id, or nothing to order it by.

    A missing id is a warning, and not just a guess, if some of the `width` columns are unused.
    """
    if columns.trajectory is None and options.trajectory_column is None:
        text = "no column is a trajectory id, so all the points of a file are one trajectory"
        if width > len(columns.used):
            notes.warn(f"{text}: name one with --trajectory-column, or give it none")
        else:
            notes.guess(text, "--trajectory-column")
    if columns.time is None and columns.step is None and options.time_column is None:
        notes.guess("no column is a time, so points keep the order of rows", "--time-column")


def _time_unit(column: pl.Series, notes: Notes) -> TimeUnit | None:
    """Return the unit of a column's numeric times, by their median size, or None if it has none."""
    if column.dtype.is_temporal():
        return None
    text = as_text(column.drop_nulls().head(1000), "--time-column").str.strip_chars()
    numbers = times.as_numbers(text.filter(~text.str.contains(times.COMPACT)))
    if not len(numbers := numbers[np.isfinite(numbers)]):
        return None
    size = np.sort(np.abs(numbers))[len(numbers) // 2]
    unit = list(_UNITS)[bisect.bisect(times.UNIT_SIZES, size)]
    if 30_000 < size < 60_000 and (np.abs(numbers - np.round(numbers, 3)) > 1e-6).any():
        unit = "days"
    is_clock = (numbers >= 0) & (numbers < 240_000) & (numbers % 100 < 60) & (numbers % 1e4 < 6000)
    if is_clock.all() and numbers.max() >= 10_000 and unit == "s":
        notes.warn(
            "the times in {example} may be a clock (HHMMSS), which is out of order across midnight "
            "and no count of seconds: give --date-column with --time-format, or --time-column none",
            example=column.name,
        )
    notes.guess(f"numeric times are {_UNITS[unit]}", "--time-unit")
    return unit
