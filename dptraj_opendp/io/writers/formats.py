"""Write tables of points as CSV, Parquet, GeoJSON, GPX or `.dat`.

For speed, the last three have polars build a row of text for each point.
"""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import BinaryIO, Final

import polars as pl

from dptraj_opendp.core.errors import InvalidArgument
from dptraj_opendp.io.writers.lines import (
    FIRST,
    ID,
    LAST,
    LON,
    RESUMES,
    TIME,
    cut,
    epoch_seconds,
    has_times,
)

_WRITE_BUFFER: Final = 128 * 2**20
"""Parquet output is held in memory up to about this many bytes, and then in temporary files."""
_CLOCK: Final = "%Y-%m-%dT%H:%M:%S%.3f"
"""This `strftime` pattern writes a time as ISO 8601 with milliseconds, and without a zone."""


def write_text(rows: pl.DataFrame, file: BinaryIO, separator: str = ",") -> None:
    """Write a table of text fragments as they are, with no header, quoting or line breaks.

    Only `separator` is added, between the cells of a row. This lets polars write GeoJSON and GPX.
    """
    file.flush()
    rows.write_csv(
        file,
        include_header=False,
        separator=separator,
        line_terminator="",
        quote_char="'",
        quote_style="never",
        float_scientific=False,
    )


def write_csv(batches: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    """Write a row for each point, under a header. Times are local, with an offset (RFC 3339)."""
    for number, batch in enumerate(batches):
        kinds = {kind for kind in batch.dtypes if isinstance(kind, pl.Datetime)}
        zoned = all(kind.time_zone and kind.time_unit == "ms" for kind in kinds)
        spelling = f"{_CLOCK}%:z" if zoned else None
        batch.write_csv(file, include_header=number == 0, datetime_format=spelling)


def write_parquet(
    batches: Iterable[pl.DataFrame], file: BinaryIO, metadata: Mapping[str, str] | None = None
) -> None:
    """Write a row for each point as Parquet, with any `metadata`.

    polars cannot append to a Parquet file, so a large result is gathered in temporary files first.
    """
    with tempfile.TemporaryDirectory(prefix="dptraj-") as folder:
        parts: list[Path] = []
        held: list[pl.DataFrame] = []
        size = 0
        for batch in batches:
            if size > _WRITE_BUFFER:
                parts.append(Path(folder, f"{len(parts)}.parquet"))
                pl.concat(held).write_parquet(parts[-1], compression="lz4", statistics=False)
                held, size = [], 0
            held.append(batch)
            size += int(batch.estimated_size())
        tables = [pl.scan_parquet(parts, glob=False)] if parts else []
        whole = pl.concat([*tables, pl.concat(held).lazy()])
        whole.sink_parquet(file, compression="snappy", metadata=dict(metadata or {}))


def write_geojson(batches: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    """Write a line feature for each trajectory. A lone point is repeated, as a line needs two."""
    file.write(b'{"type":"FeatureCollection","features":[')
    for number, batch in enumerate(filter(len, batches)):
        file.write(b"," if number else b"")
        write_text(_features(cut(batch)), file)
    file.write(b"\n]}\n")


def _features(points: pl.DataFrame) -> pl.DataFrame:
    """Return the GeoJSON text of each point, as two cells that a comma will join.

    The first and the last point of a trajectory also carry the text that opens or closes its
    feature.
    """
    rest = pl.col("lat").cast(pl.String)
    if has_times(points):
        points = points.with_columns(seconds=epoch_seconds(points))
        rest = pl.concat_str(rest, pl.format(",0,{}", "seconds"), ignore_nulls=True)
    cuts = RESUMES.sum().over(ID) if points["resumes"].any() else pl.lit(0)
    opening = pl.concat_str(
        pl.lit('\n{"type":"Feature","properties":'),
        _json_id(points),
        pl.lit(',"points":'),
        pl.len().over(ID) - 2 * cuts,
        pl.when(cuts > 0)
        .then(pl.lit('},"geometry":{"type":"MultiLineString","coordinates":[[['))
        .otherwise(pl.lit('},"geometry":{"type":"LineString","coordinates":[[')),
        pl.when(FIRST & LAST).then(pl.format("{},{}],[", LON, rest)).otherwise(pl.lit("")),
    )
    closing = pl.when(cuts > 0).then(pl.lit("]]]}}")).otherwise(pl.lit("]]}}"))
    before = pl.when(FIRST).then(opening).when(RESUMES).then(pl.lit("[[")).otherwise(pl.lit("["))
    after = (
        pl.when(pl.int_range(pl.len()) == points.height - 1)
        .then(closing)
        .when(LAST)
        .then(closing + ",")
        .when(RESUMES.shift(-1))
        .then(pl.lit("]],"))
        .otherwise(pl.lit("],"))
    )
    return points.select(x=pl.concat_str(before, LON), y=pl.concat_str(rest, after))


def _json_id(points: pl.DataFrame) -> pl.Expr:
    """Return an expression for the unclosed JSON text `{"trajectory_id":<id>` of each point."""
    if _numbered(points):
        return pl.concat_str(pl.lit('{"trajectory_id":'), ID)
    return pl.struct(ID).struct.json_encode().str.strip_suffix("}")


def _numbered(points: pl.DataFrame) -> bool:
    """Return whether every trajectory id is a whole number, which needs no escaping."""
    return points["trajectory_id"].dtype.is_integer() and not points["trajectory_id"].has_nulls()


def _xml_id(points: pl.DataFrame) -> pl.Expr:
    """Return the trajectory's id as XML text. Control characters that XML lacks become U+FFFD."""
    if _numbered(points):
        return ID
    text = ID.cast(pl.String).fill_null("")
    text = text.str.replace_all(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x{fffe}\x{ffff}]", "\ufffd")
    return text.str.replace_many(["&", "<", ">", "\r"], ["&amp;", "&lt;", "&gt;", "&#13;"])


def write_gpx(batches: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    """Write a GPX track for each trajectory, with times in UTC and longitudes below 180."""
    file.write(
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        b'<gpx version="1.1" creator="dptraj-opendp" xmlns="http://www.topografix.com/GPX/1/1">\n'
    )
    utc = TIME.dt.epoch("ms").cast(pl.Datetime("ms"))
    timed = utc.dt.to_string(f"><time>{_CLOCK}Z</time></trkpt>\n").fill_null("/>\n")
    for batch in filter(len, batches):
        track = pl.format("<trk><name>{}</name><trkseg>\n<trkpt lat=", _xml_id(batch))
        closing = timed if has_times(batch) else pl.lit("/>\n")
        cells = batch.select(
            pl.when(FIRST).then(track).otherwise(pl.lit("<trkpt lat=")).alias("opening"),
            "lat",
            pl.lit(" lon=").alias("between"),
            pl.when(LON >= 180).then(LON - 360).otherwise(LON),
            pl.when(LAST).then(closing + "</trkseg></trk>\n").otherwise(closing).alias("closing"),
        )
        # Quotes stand between the cells, and polars writes the numbers without exponents.
        write_text(cells, file, separator='"')
    file.write(b"</gpx>\n")


def write_dat(batches: Iterable[pl.DataFrame], file: BinaryIO) -> None:
    """Write the two lines `#0:` and `>0:x,y;x,y;` for each trajectory. The format has no times."""
    opening = pl.when(FIRST).then(pl.format("#{}:\n>0:", ID)).otherwise(pl.lit(""))
    closing = pl.when(LAST).then(pl.lit(";\n")).otherwise(pl.lit(";"))
    for batch in filter(len, batches):
        if not _numbered(batch):
            raise InvalidArgument(".dat numbers its trajectories: make each id a whole number")
        text = batch.select(x=pl.concat_str(opening, "lon"), y=pl.concat_str("lat", closing))
        write_text(text, file)
