"""Write the same traces in each file layout that is read, without this package's writers."""

from __future__ import annotations

import gzip
import json
import zipfile
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Final, Literal, NamedTuple

import numpy as np
import polars as pl

from dptraj_opendp.audit.attacks.subject import Arguments
from dptraj_opendp.core.data.trajectories import Trajectories

_KEYS: Final = ["user_id", "trajectory_id"]
"""These are the columns that together identify one trace in a table of points."""

_MERGE: Final = {"same_ids": "merge"}
"""This is the reading option under which equal trajectory ids in different files are one trace."""


class FileLayout(NamedTuple):
    """A layout is one way to store a table of points in files.

    Attributes:
        write: Writes the table at the first of the `inputs`.
        inputs: The paths that a reader is given, relative to an empty folder.
        options: The reading options that the files need.
        shuffled: Whether the rows are in a random order.
        numbers: Whether the ids are integers, and not text.
        from_files: When the guarantee starts at the files, given a schema. It may do so only if the
            privacy unit is the user.
    """

    name: str
    write: Callable[[pl.DataFrame, Path], object]
    inputs: tuple[str, ...] = (".",)
    options: Arguments = {}  # noqa: RUF012
    shuffled: bool = False
    numbers: bool = False
    from_files: Literal["always", "users", "never"] = "always"


def as_table(trips: Trajectories, shuffled: bool = False, numbers: bool = False) -> pl.DataFrame:
    """Return trips as a table of points, with ids that a careless reader would confuse.

    Each user's trajectories are numbered anew. Text ids differ by a leading zero or by case. With
    `numbers` the ids are integers, which collide if they are cast to a float or to an int32.
    """
    frame = pl.DataFrame({"user_id": trips.owners}).with_row_index("trajectory_id")
    user, trip = pl.col("user_id"), pl.col("trajectory_id").cast(pl.Int64)
    if trips.users is not None:
        trip = trip.rank("ordinal").over(user).cast(pl.Int64)

    def spelled(code: pl.Expr) -> pl.Expr:
        if numbers:
            return 2**60 + code // 2 * 2**32 + code % 2
        prefix = (code % 4).replace_strict({0: "", 1: "0", 2: "k", 3: "K"}, default="")
        return prefix.cast(pl.String) + (code // 4 + 1).cast(pl.String)

    ids = frame.select(trajectory_id=spelled(trip), user_id=pl.when(user >= 0).then(spelled(user)))
    table = ids[np.repeat(np.arange(len(trips)), trips.lengths)]
    if trips.times is not None:
        stamps = pl.Series(1000 * trips.times).cast(pl.Int64).cast(pl.Datetime("ms"))
        table = table.with_columns(timestamp=stamps)
    table = table.with_columns(lon=pl.Series(trips.x), lat=pl.Series(trips.y))
    table = table.drop("user_id") if trips.users is None else table
    return table[np.random.default_rng(0).permutation(table.height)] if shuffled else table


def _spreadsheet(table: pl.DataFrame, path: Path) -> None:
    """Write CSV as a European spreadsheet does, with semicolons, decimal commas and days first."""
    dates = "%d/%m/%Y %H:%M:%S"
    table.write_csv(path, separator=";", decimal_comma=True, datetime_format=dates, null_value="NA")


def _three_csvs(table: pl.DataFrame, folder: Path) -> None:
    """Spread the rows in turn over three CSV files, one of which is compressed."""
    for part in range(2):
        table.gather_every(3, part).write_csv(folder / f"{part}.csv")
    packed = gzip.compress(table.gather_every(3, 2).write_csv().encode(), 1)
    (folder / "2.csv.gz").write_bytes(packed)


def _parquets(table: pl.DataFrame, folder: Path) -> None:
    """Write each half of the rows to a Parquet file."""
    table[: table.height // 2].write_parquet(folder / "a.parquet", compression="lz4")
    table[table.height // 2 :].write_parquet(folder / "b.parquet", compression="lz4")


def _by_user_in_parquet(table: pl.DataFrame, folder: Path) -> None:
    """Write two Parquet files in which each user's rows are adjacent."""
    _parquets(table.sort("user_id", maintain_order=True), folder)


def _partitions(table: pl.DataFrame, folder: Path) -> None:
    """Write two Parquet files for each user, in a folder whose name gives the user."""
    for (user,), rows in table.drop_nulls("user_id").group_by("user_id"):
        (place := folder / f"user_id={user}").mkdir()
        _parquets(rows.drop("user_id"), place)


def _archive(table: pl.DataFrame, path: Path) -> None:
    """Write a zip archive with a CSV file for each user, whose name gives the user."""
    with zipfile.ZipFile(path, "w") as archive:
        for (user,), rows in table.drop_nulls("user_id").group_by("user_id"):
            archive.writestr(f"{user}.csv", rows.drop("user_id").write_csv())


def _without_ids(table: pl.DataFrame, folder: Path) -> None:
    """Write a CSV file without ids for each trace."""
    for number, rows in enumerate(table.partition_by(_KEYS, include_key=False)):
        rows.write_csv(folder / f"{number}.csv")


def _json_lines(table: pl.DataFrame, path: Path) -> None:
    """Write a line of JSON for each point, with its time in seconds since 1970."""
    table.with_columns(pl.col("timestamp").dt.epoch("s")).write_ndjson(path)


def _traces(
    table: pl.DataFrame,
) -> Iterator[tuple[object, object, list[list[float]], list[datetime]]]:
    """Yield each trace's user, its id, its points as [lon, lat], and their times."""
    lists = table.group_by(_KEYS, maintain_order=True).agg("lon", "lat", "timestamp")
    for user, trip, lon, lat, times in lists.iter_rows():
        yield user, trip, [list(point) for point in zip(lon, lat, strict=True)], times


def _polylines(table: pl.DataFrame, path: Path) -> None:
    """Write a CSV row for each trace, with its points as a JSON list."""
    rows = [(user, trip, json.dumps(points)) for user, trip, points, _ in _traces(table)]
    pl.DataFrame(rows, dict.fromkeys([*_KEYS, "polyline"], pl.String), orient="row").write_csv(path)


def _legs(table: pl.DataFrame, path: Path) -> None:
    """Write each trace as several CSV rows, each a WKT MULTILINESTRING of up to four points."""
    rows = []
    for user, trip, points, _ in _traces(table):
        pairs = [f"{x} {y}" for x, y in points]
        parts = [f"({','.join(pairs[at : at + 2])})" for at in range(0, len(pairs), 2)]
        for step in range(0, len(parts), 2):
            rows.append((step, user, trip, f"MULTILINESTRING ({','.join(parts[step : step + 2])})"))
    frame = pl.DataFrame(rows, ["step", *_KEYS, "wkt"], orient="row", infer_schema_length=None)
    frame.sort("step", maintain_order=True).write_csv(path)


def _geojson(table: pl.DataFrame, path: Path) -> None:
    """Write a GeoJSON feature for each trace, in two parts if it has over three points."""
    features = []
    for user, _, points, times in _traces(table):
        stamps: Sequence[object] = [f"{time.isoformat()}Z" for time in times]
        line = {"type": "LineString", "coordinates": points}
        if len(points) > 3:
            stamps = [stamps[:2], stamps[2:]]
            line = {"type": "MultiLineString", "coordinates": [points[:2], points[2:]]}
        properties = {"user_id": user, "coordTimes": stamps}
        features.append({"type": "Feature", "properties": properties, "geometry": line})
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")


def _gpx(table: pl.DataFrame, folder: Path) -> None:
    """Write a GPX file of two segments for each trace, in a folder for each user."""
    for user, trip, points, times in _traces(table.drop_nulls("user_id")):
        fixes = [
            f'<trkpt lat="{y}" lon="{x}"><time>{t.isoformat()}Z</time></trkpt>'
            for (x, y), t in zip(points, times, strict=True)
        ]
        track = f"{''.join(fixes[:2])}</trkseg><trkseg>{''.join(fixes[2:])}"
        text = f'<?xml version="1.0"?><gpx version="1.1"><trk><trkseg>{track}</trkseg></trk></gpx>'
        (folder / str(user)).mkdir(exist_ok=True)
        (folder / f"{user}/{trip}.gpx").write_text(text, "utf-8")


def _plt(table: pl.DataFrame, folder: Path) -> None:
    """Write a file for each trace, in the format and the folders of the Geolife data set."""
    head = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track\n0\n"
    for user, trip, points, times in _traces(table.drop_nulls("user_id")):
        rows = (
            f"{y},{x},0,0,{(t - datetime(1899, 12, 30)).total_seconds() / 86_400},{t:%F,%T}\n"
            for (x, y), t in zip(points, times, strict=True)
        )
        (folder / f"{user}/Trajectory").mkdir(parents=True, exist_ok=True)
        (folder / f"{user}/Trajectory/{trip}.plt").write_text(head + "".join(rows), "utf-8")


def _kml(table: pl.DataFrame, path: Path) -> None:
    """Write a KML placemark for each trace, in two parts if it has over two points."""
    marks = ""
    for _, _, points, _ in _traces(table):
        parts = (" ".join(f"{x},{y}" for x, y in part) for part in (points[:2], points[2:]) if part)
        lines = (f"<LineString><coordinates>{part}</coordinates></LineString>" for part in parts)
        marks += f"<Placemark><MultiGeometry>{''.join(lines)}</MultiGeometry></Placemark>"
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    path.write_text(text, "utf-8")


def _dat(table: pl.DataFrame, path: Path) -> None:
    """Write the traces in the `.dat` format of DPT and AdaTrace, which has no users or times."""
    lines = ("".join(f"{x},{y};" for x, y in points) for _, _, points, _ in _traces(table))
    path.write_text("".join(f"#{n}:\n>0:{line}\n" for n, line in enumerate(lines)), "utf-8")


_from_records: Final = partial(FileLayout, from_files="never")
"""This makes a file layout whose privacy guarantee starts at parsed records, not at files."""

CSV = FileLayout("CSV", pl.DataFrame.write_csv, ("points.csv",))
"""This layout has one CSV file with a row for each point."""

SHUFFLED_CSV = CSV._replace(name="shuffled CSV", shuffled=True)
"""This layout has one CSV file with a row for each point, in a random order."""

SPREADSHEET = FileLayout("a spreadsheet", _spreadsheet, ("a.csv",), {"date_order": "day-first"})
"""This layout has one CSV file with semicolons, decimal commas and day-first dates."""

THREE_CSVS = FileLayout("three CSVs", _three_csvs, (".", "0.csv"), _MERGE)
"""This layout has three CSV files that share each trace's rows.

The reader is given one of them twice: by its name, and through its folder.
"""

PARQUET = FileLayout("Parquet", _by_user_in_parquet, options=_MERGE, numbers=True)
"""This layout has two Parquet files with integer ids, in which each user's rows are adjacent."""

SHUFFLED_PARQUET = PARQUET._replace(name="shuffled Parquet", write=_parquets, shuffled=True)
"""This layout has two Parquet files with a row for each point, in a random order."""

PARTITIONS = PARQUET._replace(name="partition folders", write=_partitions)
"""This layout has Parquet files in a Hive-style `user_id=...` folder for each user."""

ARCHIVE = FileLayout("a zip of users", _archive, ("users.zip",), {"user_from": "file"})
"""This layout has a zip archive with a CSV file for each user."""

WITHOUT_IDS = FileLayout("a file a trace", _without_ids)
"""This layout has a folder with a CSV file for each trace, which has no id columns."""

JSON_LINES = FileLayout("JSON Lines", _json_lines, ("points.jsonl",), shuffled=True)
"""This layout has one JSON Lines file with a line for each point, in a random order."""

POLYLINES = FileLayout("a trip a row", _polylines, ("points.csv",))
"""This layout has one CSV file with a row for each trace, whose points are a JSON list."""

GPX = FileLayout("GPX", _gpx, (".",), {"user_from": "folder"}, numbers=True, from_files="users")
"""This layout has a GPX file for each trace, in a folder for each user."""

PLT = FileLayout(".plt", _plt, numbers=True)
"""This layout has a `.plt` file for each trace, in the folders of the Geolife data set."""

LEGS = _from_records("WKT legs", _legs, ("points.csv",), {"join_rows": True})
"""This layout has one CSV file in which each trace is spread over several rows of WKT lines."""

GEOJSON = _from_records("GeoJSON", _geojson, ("lines.geojson",))
"""This layout has one GeoJSON file with a line feature for each trace."""

JSON_ROWS = _from_records("JSON rows", pl.DataFrame.write_json, ("points.json",))
"""This layout has one JSON file that holds an array with an object for each point."""

KML = _from_records("KML", _kml, ("lines.kml",))
"""This layout has one KML file with a placemark for each trace."""

DAT = _from_records(".dat", _dat, ("trips.dat",))
"""This layout has one file in the `.dat` format of DPT and AdaTrace."""

MANY_FILES: Final = (PARTITIONS, ARCHIVE, WITHOUT_IDS, GPX, PLT)
"""These layouts take a file for each user or trace, so replay gives them less data."""
