"""The ways in which the same traces can lie in a table or in files. None uses our writers."""

from __future__ import annotations

import gzip
import json
import zipfile
from collections.abc import Callable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, Final, NamedTuple

import numpy as np
import polars as pl

from dptraj_opendp.core.data.trajectories import Trajectories
from dptraj_opendp.io import Schema

_KEYS: Final = ["user_id", "trajectory_id"]
_MERGE: Final = {"same_ids": "merge"}


class Layout(NamedTuple):
    """`write` fills a folder and names the inputs. `options` are what reading them needs."""

    name: str
    write: Callable[[pl.DataFrame, Path], list[Path]]
    options: dict[str, Any] = {}  # noqa: RUF012
    shuffled: bool = False
    numbers: bool = False
    from_files: str = "always"
    """When the guarantee starts at the files under a schema: `always`, for `users`, or `never`."""
    declared: Schema | None = None
    """The schema to read under, in place of a draft."""


def as_table(trips: Trajectories, shuffled: bool = False, numbers: bool = False) -> pl.DataFrame:
    """One row for each point, under ids that a careless reader would take for each other.

    Each user's trajectories are numbered anew. Text ids differ by a leading zero or by case, and
    `numbers` differ only beyond the bits of a float or of an int32.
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


def _csv(table: pl.DataFrame, folder: Path) -> list[Path]:
    table.write_csv(folder / "points.csv")
    return [folder / "points.csv"]


def _spreadsheet(table: pl.DataFrame, folder: Path) -> list[Path]:
    path, dates = folder / "sheet.csv", "%d/%m/%Y %H:%M:%S"
    table.write_csv(path, separator=";", decimal_comma=True, datetime_format=dates, null_value="NA")
    return [path]


def _three_csvs(table: pl.DataFrame, folder: Path) -> list[Path]:
    """Rows are dealt among the files, one of which is packed and one named twice."""
    for part in range(2):
        table.gather_every(3, part).write_csv(folder / f"{part}.csv")
    packed = gzip.compress(table.gather_every(3, 2).write_csv().encode(), 1)
    (folder / "2.csv.gz").write_bytes(packed)
    return [folder, folder / "0.csv"]


def _parquets(table: pl.DataFrame, folder: Path) -> list[Path]:
    half = table.height // 2
    for name, part in (("a", table[:half]), ("b", table[half:])):
        part.write_parquet(folder / f"{name}.parquet", compression="lz4")
    return [folder]


def _by_user_in_parquet(table: pl.DataFrame, folder: Path) -> list[Path]:
    return _parquets(table.sort("user_id", maintain_order=True), folder)


def _partitions(table: pl.DataFrame, folder: Path) -> list[Path]:
    """A folder names the user of its two files."""
    for (user,), rows in table.drop_nulls("user_id").group_by("user_id"):
        (place := folder / f"user_id={user}").mkdir()
        _parquets(rows.drop("user_id"), place)
    return [folder]


def _archive(table: pl.DataFrame, folder: Path) -> list[Path]:
    """A member for each user, whose name says so."""
    with zipfile.ZipFile(folder / "users.zip", "w") as archive:
        for (user,), rows in table.drop_nulls("user_id").group_by("user_id"):
            archive.writestr(f"{user}.csv", rows.drop("user_id").write_csv())
    return [folder / "users.zip"]


def _without_ids(table: pl.DataFrame, folder: Path) -> list[Path]:
    """A file for each trace."""
    for number, rows in enumerate(table.partition_by(_KEYS, include_key=False)):
        rows.write_csv(folder / f"{number}.csv")
    return [folder]


def _json_lines(table: pl.DataFrame, folder: Path) -> list[Path]:
    table = table.with_columns(pl.col("timestamp").dt.epoch("s"))
    table.write_ndjson(folder / "points.jsonl")
    return [folder / "points.jsonl"]


def _json_rows(table: pl.DataFrame, folder: Path) -> list[Path]:
    table.write_json(folder / "points.json")
    return [folder / "points.json"]


def _traces(table: pl.DataFrame) -> Iterator[tuple[Any, Any, list[list[float]], list[datetime]]]:
    lists = table.group_by(_KEYS, maintain_order=True).agg("lon", "lat", "timestamp")
    for user, trip, lon, lat, times in lists.iter_rows():
        yield user, trip, [list(point) for point in zip(lon, lat, strict=True)], times


def _polylines(table: pl.DataFrame, folder: Path) -> list[Path]:
    rows = [(user, trip, json.dumps(points)) for user, trip, points, _ in _traces(table)]
    schema = dict.fromkeys([*_KEYS, "polyline"], pl.String)
    return _csv(pl.DataFrame(rows, schema, orient="row"), folder)


def _legs(table: pl.DataFrame, folder: Path) -> list[Path]:
    """Each trace in rows of up to four points, and each row in parts of up to two."""
    rows = []
    for user, trip, points, _ in _traces(table):
        pairs = [f"{x} {y}" for x, y in points]
        parts = [f"({','.join(pairs[at : at + 2])})" for at in range(0, len(pairs), 2)]
        for step in range(0, len(parts), 2):
            rows.append((step, user, trip, f"MULTILINESTRING ({','.join(parts[step : step + 2])})"))
    frame = pl.DataFrame(rows, ["step", *_KEYS, "wkt"], orient="row", infer_schema_length=None)
    return _csv(frame.sort("step", maintain_order=True), folder)


def _geojson(table: pl.DataFrame, folder: Path) -> list[Path]:
    def feature(user: Any, points: list[list[float]], times: list[datetime]) -> dict[str, Any]:
        stamps: list[Any] = [f"{time.isoformat()}Z" for time in times]
        line: dict[str, Any] = {"type": "LineString", "coordinates": points}
        if len(points) > 3:
            stamps = [stamps[:2], stamps[2:]]
            line = {"type": "MultiLineString", "coordinates": [points[:2], points[2:]]}
        properties = {"user_id": user, "coordTimes": stamps}
        return {"type": "Feature", "properties": properties, "geometry": line}

    features = [feature(user, points, times) for user, _, points, times in _traces(table)]
    text = json.dumps({"type": "FeatureCollection", "features": features})
    (folder / "lines.geojson").write_text(text, "utf-8")
    return [folder / "lines.geojson"]


def _by_user(table: pl.DataFrame, folder: Path) -> Iterator[tuple[Path, Any, Any]]:
    """A file for each trace, in a folder for each user."""
    for user, trip, points, times in _traces(table.drop_nulls("user_id")):
        place = folder / str(user) / "Trajectory"
        place.mkdir(parents=True, exist_ok=True)
        yield place / str(trip), points, times


def _gpx(table: pl.DataFrame, folder: Path) -> list[Path]:
    for path, points, times in _by_user(table, folder):
        fixes = [
            f'<trkpt lat="{y}" lon="{x}"><time>{t.isoformat()}Z</time></trkpt>'
            for (x, y), t in zip(points, times, strict=True)
        ]
        track = f"{''.join(fixes[:2])}</trkseg><trkseg>{''.join(fixes[2:])}"
        text = f'<?xml version="1.0"?><gpx version="1.1"><trk><trkseg>{track}</trkseg></trk></gpx>'
        (path.parent.parent / f"{path.name}.gpx").write_text(text, "utf-8")
    return [folder]


def _plt(table: pl.DataFrame, folder: Path) -> list[Path]:
    head = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track\n0\n"
    for path, points, times in _by_user(table, folder):
        rows = (
            f"{y},{x},0,0,{(t - datetime(1899, 12, 30)).total_seconds() / 86_400},{t:%F,%T}\n"
            for (x, y), t in zip(points, times, strict=True)
        )
        path.with_suffix(".plt").write_text(head + "".join(rows), "utf-8")
    return [folder]


def _kml(table: pl.DataFrame, folder: Path) -> list[Path]:
    def line(points: list[list[float]]) -> str:
        pairs = " ".join(f"{x},{y}" for x, y in points)
        return f"<LineString><coordinates>{pairs}</coordinates></LineString>" if points else ""

    marks = "".join(
        f"<Placemark><MultiGeometry>{line(points[:2])}{line(points[2:])}"
        "</MultiGeometry></Placemark>"
        for _, _, points, _ in _traces(table)
    )
    text = f'<kml xmlns="http://www.opengis.net/kml/2.2"><Document>{marks}</Document></kml>'
    (folder / "lines.kml").write_text(text, "utf-8")
    return [folder / "lines.kml"]


def _dat(table: pl.DataFrame, folder: Path) -> list[Path]:
    records = (
        f"#{number}:\n>0:{''.join(f'{x},{y};' for x, y in points)}\n"
        for number, (_, _, points, _) in enumerate(_traces(table))
    )
    (folder / "trips.dat").write_text("".join(records), "utf-8")
    return [folder / "trips.dat"]


CSV: Final = Layout("CSV", _csv)
SHUFFLED_CSV: Final = Layout("shuffled CSV", _csv, shuffled=True)
SPREADSHEET: Final = Layout("a spreadsheet", _spreadsheet, {"date_order": "day-first"})
THREE_CSVS: Final = Layout("three CSVs", _three_csvs, _MERGE)
PARQUET: Final = Layout("Parquet", _by_user_in_parquet, _MERGE, numbers=True)
SHUFFLED_PARQUET: Final = Layout("shuffled Parquet", _parquets, _MERGE, True, True)
PARTITIONS: Final = Layout("partition folders", _partitions, _MERGE, numbers=True)
ARCHIVE: Final = Layout("a zip of users", _archive, {"user_from": "file"})
WITHOUT_IDS: Final = Layout("a file a trace", _without_ids)
LEGS: Final = Layout("WKT legs", _legs, {"join_rows": True}, from_files="never")
JSON_LINES: Final = Layout("JSON Lines", _json_lines, shuffled=True)
POLYLINES: Final = Layout("a trip a row", _polylines)
GEOJSON: Final = Layout("GeoJSON", _geojson, from_files="never")
JSON_ROWS: Final = Layout("JSON rows", _json_rows, from_files="never")
KML: Final = Layout("KML", _kml, from_files="never")
GPX: Final = Layout("GPX", _gpx, {"user_from": "folder"}, numbers=True, from_files="users")
PLT: Final = Layout(".plt", _plt, numbers=True)
DAT: Final = Layout(".dat", _dat, from_files="never")
