"""List schemas that a person might write, and write files in the form that each declares.

A draft takes few of the values that a schema allows. Together with the drafts, these take them all.
"""

from __future__ import annotations

import importlib.util
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Final, get_args

import attrs
import numpy as np
import polars as pl
import shapely

from dptraj_opendp._reading_options import CHOICES
from dptraj_opendp.audit.attacks.replays.layouts import GPX, FileLayout
from dptraj_opendp.audit.attacks.subject import Arguments
from dptraj_opendp.io import Columns, Schema
from dptraj_opendp.io.schema.value import GEOMETRY, Format

HAS_GEO: Final = all(map(importlib.util.find_spec, ["fastexcel", "pyarrow", "pyogrio", "pyproj"]))
"""This is true if the libraries for workbooks, GDAL layers and projections are installed."""

_NEEDS_GEO: Final = {"crs = other", *(f"format = {to}" for to in ("gpkg", "shp", "fgb", "xlsx"))}
"""These schema settings can be tested only if the optional GIS libraries are installed."""

_IDS: Final = {"trajectory": "trajectory_id", "user": "user_id"}
"""These are the names of the id columns in the audit's tables of points."""

_POINTS: Final = Columns(**_IDS, time="timestamp", lon="lon", lat="lat")
"""These are the roles of the columns in the audit's tables of points."""

_PER_SECOND: Final = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9, "days": 1 / 86_400}
"""This gives, for each time unit that a schema can declare, how many make one second."""

_EARTH_RADIUS: Final = 6_378_137
"""This is the radius in metres of the sphere of Web Mercator (EPSG:3857)."""


def values_of(schema: Schema) -> Iterator[str]:
    """Yield "field = value" for each field of a schema, to track what the audit has covered.

    A free-form number or text that is not the field's default is written as `other`.
    """
    for holder in (schema, schema.columns):
        for field in attrs.fields(type(holder)):
            value = getattr(holder, field.name)
            named = field.name in CHOICES or isinstance(value, bool) or value == field.default
            yield f"{field.name} = {value if named else 'other'}"


def legal_values() -> set[str]:
    """Return "field = value" for every schema setting that the installed libraries can read."""
    found = {f"format = {name}" for name in (*get_args(Format), "table")}
    for field in (*attrs.fields(Schema), *attrs.fields(Columns)):
        usual = (True, False) if isinstance(field.default, bool) else ("other",)
        values = CHOICES.get(field.name, usual)
        if field.name not in ("format", "columns"):
            found |= {f"{field.name} = {value}" for value in (field.default, *values)}
    return found if HAS_GEO else found - _NEEDS_GEO


def written_schemas() -> Iterator[tuple[FileLayout, Schema]]:
    """Yield each schema that is not drafted from data, with the layout of files that fit it."""
    points, more = partial(Schema, format="csv", columns=_POINTS), partial(attrs.evolve, _POINTS)
    names = "trajectory_id", "user_id", "timestamp", "lon", "lat"
    signs = more(east_west="ew", north_south="ns", visible="shown", step="step", date="date")
    ends = more(end_lon="end_lon", end_lat="end_lat", end_time="end_time")
    shapes = more(lon=None, lat=None, geometry="shape")
    schemas = {
        "no header": points(header=False, names=names, skip_rows=2, time_unit="ms", scale=10**7),
        "R's rows": points(row_names=True, time_unit="us", swap_axes=True, decimal="point"),
        "cp1252": points(encoding="cp1252", delimiter=";", decimal="comma", time_unit="days"),
        "signs and dates": points(columns=signs, date_order="month-first"),
        "a pattern": points(time_format="%Y%m%d %H%M%S", spare_fields=1, lenient=True, planar=True),
        "line breaks": points(line_breaks=True, time_unit="s", file_is_record=True),
        "two ends": points(columns=ends, record="line", same_ids="separate"),
        "nanoseconds": points(format="parquet", time_unit="ns"),
        "WKB": points(format="parquet", columns=shapes, geometry_format="wkb"),
        "nested JSON": points(format="geojson", line_breaks=True, records=("data", "rows")),
    }
    if HAS_GEO:
        schemas["a CRS"] = points(crs="EPSG:3857")
        schemas["a workbook"] = points(format="xlsx", time_unit="s")
        layer = attrs.evolve(shapes, trajectory="trip", geometry=GEOMETRY)
        schemas["gpkg"] = Schema(format="gpkg", columns=layer, layer="points")
        schemas |= {name: Schema(format=name, columns=layer) for name in ("shp", "fgb")}
    for name, schema in schemas.items():
        layout = FileLayout(name, partial(_write, schema), (f"points.{schema.format}",))
        trusted = schema.format in ("csv", "parquet") and not (schema.line_breaks or schema.crs)
        yield layout._replace(from_files="always" if trusted else "never"), schema
    untimed = Schema(format="gpx", user_from="folder", point_times=False, same_ids="separate")
    yield GPX._replace(name="GPX without times"), untimed


def _write(schema: Schema, table: pl.DataFrame, path: Path) -> None:
    """Write a table of points to one file, in the form that a schema declares."""
    table = _spelled(schema, table)
    if schema.format == "csv":
        path.write_bytes(_csv(schema, table))
    elif schema.format == "parquet":
        (_with_wkb(table) if schema.columns.geometry else table).write_parquet(path)
    elif schema.format == "geojson":
        path.write_text(f'{{"data": {{"rows": {table.write_json()}}}}}', "utf-8")
    else:
        (_workbook if schema.format == "xlsx" else _gdal_layer)(table, path)


def _with_wkb(table: pl.DataFrame) -> pl.DataFrame:
    """Replace the columns of coordinates by a column `shape` of points in WKB."""
    shapes = shapely.to_wkb(shapely.points(table["lon"].to_numpy(), table["lat"].to_numpy()))
    return table.drop("lon", "lat").with_columns(shape=pl.Series(shapes.tolist(), dtype=pl.Binary))


def _gdal_layer(table: pl.DataFrame, path: Path) -> None:
    """Write a layer of points through GDAL, without the huge coordinates that it cannot hold."""
    import pyogrio

    table = table.filter(pl.all_horizontal(pl.col("lon", "lat").abs() < 1e9))
    table = table.rename({"trajectory_id": "trip"}).with_columns(pl.col("timestamp").dt.epoch("s"))
    arrow = _with_wkb(table).to_arrow(compat_level=pl.CompatLevel.oldest())
    geometry = {"geometry_name": "shape", "geometry_type": "Point", "crs": "EPSG:4326"}
    pyogrio.write_arrow(arrow, path, "points", layer_options={"SPATIAL_INDEX": "NO"}, **geometry)


def _spelled(schema: Schema, table: pl.DataFrame) -> pl.DataFrame:
    """Return the table with its values as the schema says that they are written."""
    columns, time, lon, lat = schema.columns, pl.col("timestamp"), pl.col("lon"), pl.col("lat")
    if columns.end_lon is not None:
        ends = {"end_lon": lon.last(), "end_lat": lat.last(), "end_time": time.last()}
        table = table.group_by(*_IDS.values(), maintain_order=True).agg(pl.all().first(), **ends)
    if columns.visible is not None:
        hidden = table.with_columns(lon=lon + 0.01, shown=False)
        table = pl.concat([table.with_columns(shown=True), hidden])
        table = table.with_row_index("step").with_columns(ew=pl.lit("E"), ns=pl.lit("N"))
        table = table.with_columns(time.dt.strftime("%T"), date=time.dt.strftime("%m/%d/%Y"))
    if schema.time_unit is not None:
        since = 25_569 * (schema.time_unit == "days")  # Spreadsheets count days from 1899-12-30.
        table = table.with_columns(time.dt.epoch("s") * _PER_SECOND[schema.time_unit] + since)
    if schema.crs is not None:
        north = (np.pi / 4 + lat.radians() / 2).tan().log()
        table = table.with_columns(lon=_EARTH_RADIUS * lon.radians(), lat=_EARTH_RADIUS * north)
    table = table.with_columns(lon * schema.scale, lat * schema.scale)
    return table.with_columns(lon=lat, lat=lon) if schema.swap_axes else table


def _csv(schema: Schema, table: pl.DataFrame) -> bytes:
    """Return a table as CSV, with the header, delimiter and encoding that a schema declares."""
    if schema.line_breaks:
        table = table.with_columns(note=pl.lit("one line,\nand another"))
    options: Arguments = {"separator": schema.delimiter, "datetime_format": schema.time_format}
    options["decimal_comma"] = schema.decimal == "comma"
    header = table.clear().write_csv(**options) * schema.header
    table = table.with_row_index("row") if schema.row_names else table
    end = schema.delimiter * schema.spare_fields + "\n"
    rows = table.write_csv(include_header=False, line_terminator=end, **options)
    text: str = "Café\n" * schema.skip_rows + header + rows
    return text.encode(schema.encoding or "utf-8")


def _workbook(table: pl.DataFrame, path: Path) -> None:
    """Write a minimal Excel workbook: one sheet, with every cell as inline text."""
    cell = '<c t="inlineStr"><is><t>{}</t></is></c>'
    cells = ("".join(cell.format(v or "") for v in row) for row in (table.columns, *table.rows()))
    sheet = f"<worksheet><sheetData><row>{'</row><row>'.join(cells)}</row></sheetData></worksheet>"
    kind = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = f'<Relationship Id="a" Type="{kind}/worksheet" Target="worksheets/sheet1.xml"/>'
    sheets = '<sheets><sheet name="points" sheetId="1" r:id="a"/></sheets>'
    with zipfile.ZipFile(path, "w") as archive:
        book = f'<Relationship Id="a" Type="{kind}/officeDocument" Target="xl/workbook.xml"/>'
        archive.writestr("_rels/.rels", f"<Relationships>{book}</Relationships>")
        archive.writestr("xl/workbook.xml", f'<workbook xmlns:r="{kind}">{sheets}</workbook>')
        archive.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{link}</Relationships>")
        archive.writestr("xl/worksheets/sheet1.xml", sheet)
