"""Open a file of trips or of roads with GDAL, once it is known to be whole.

GDAL reads a damaged file as far as it can, and does not always say that it stopped early.
"""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from dptraj_opendp._reading_options import Format
from dptraj_opendp.core.errors import InvalidInput
from dptraj_opendp.ingest.files import Source, first_line
from dptraj_opendp.io.extras import GEO_EXTRA, if_missing
from dptraj_opendp.io.guess.opening import UnpackLimit

FORMATS: Final[dict[Format, tuple[bytes, str]]] = {
    "gpkg": (b"SQLite format", "a GeoPackage"),
    "shp": (b"\x00\x00\x27\x0a", "a shapefile"),
    "fgb": (b"fgb\x03", "FlatGeobuf"),
}
"""This maps each format that GDAL reads here to its first bytes and its name in messages.

GDAL is given no other format, since some of them can name a server to ask.
"""
_Bytes = NDArray[np.uint8]
"""This is the type of a file's content as an array of bytes."""
DAMAGED: Final = "it is damaged or cut short ({}): copy or export it again"
"""This is the error message for a damaged GIS file, with a place for what is wrong with it."""


def gdal_path(path: PurePath) -> str:
    """Return GDAL's name for an absolute path. pyogrio would take a bare ! or ; for URL syntax."""
    return f"/vsisubfile/0,{path}" if {"!", ";"} & set(str(path)) else str(path)


@contextmanager
def opened(source: Source, format: str) -> Iterator[str | bytes]:
    """Check that a GeoPackage, shapefile or FlatGeobuf file is intact, and yield it for pyogrio.

    It is yielded as a path, or as bytes if it is not a plain file. An error of pyogrio or pyarrow
    inside the block becomes an `InvalidInput`.
    """
    magic, title = next(about for name, about in FORMATS.items() if name == format)
    if not source.head.startswith(magic):
        raise InvalidInput(f"it is not {title}: check its name, and any format that was given")
    with if_missing(InvalidInput(f"it is {title}: {GEO_EXTRA}, or export it as GeoJSON")):
        import pyarrow
        import pyogrio.errors
    errors = (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, pyarrow.ArrowException)
    file: str | bytes = gdal_path(source.place) if source.path else f"/vsizip/{source.place}"
    try:
        if format == "shp":
            _check_shapefile(*_shapefile_parts(Path(source.place)))
        elif source.path is None:
            file = source.file().read()
        if format == "gpkg" and not _is_sound(file if isinstance(file, bytes) else source.place):
            raise pyogrio.errors.DataSourceError("broken pages")
        yield file
    except errors as error:
        problem = f"it cannot be read as {title} ({first_line(error)})"
        raise InvalidInput(f"{problem}: copy or export it again") from None


def describe(file: str | bytes, layer: str | None) -> dict[str, Any]:
    """Return pyogrio's description of a layer, whose `crs` is None if it is not known."""
    import pyogrio

    with warnings.catch_warnings(action="ignore"):  # Of heights and measures, which go unused.
        about: dict[str, Any] = pyogrio.read_info(file, layer=layer)
    return about | {"crs": None if "Undefined" in str(about["crs"]) else about["crs"]}


def layers(file: str | bytes) -> dict[str, str]:
    """Return the geometry type of each layer in a file, or `""` for a layer without geometry."""
    import pyogrio

    with warnings.catch_warnings(action="ignore"):  # Of heights and measures, which go unused.
        return {name: kind or "" for name, kind in pyogrio.list_layers(file)}


def _is_sound(file: PurePath | bytes) -> bool:
    """Return whether SQLite finds every page of a GeoPackage intact."""
    import sqlite3  # Some builds of Python lack it, and read every other format.

    name = ":memory:" if isinstance(file, bytes) else f"{Path(file).as_uri()}?immutable=1"
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(name, uri=True)) as database:
        if isinstance(file, bytes):  # These two bytes say that there is no write-ahead log.
            database.deserialize(file[:18] + b"\1\1" + file[20:])
        database.execute("PRAGMA ignore_check_constraints = ON")
        return bool(database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))
    return False


def _shapefile_parts(path: Path) -> Iterator[_Bytes]:
    """Yield the bytes of a shapefile's shapes, index and attributes, on disk or in an archive."""
    home = next(parent for parent in path.parents if parent.exists())
    for suffix in (".shp", ".shx", ".dbf"):
        names = [path.with_suffix(spelling) for spelling in (suffix, suffix.upper())]
        found: list[_Bytes] = []
        if home.is_dir():
            found = [np.memmap(n, mode="r") for n in names if n.is_file() and n.stat().st_size]
        else:
            with zipfile.ZipFile(home) as archive:
                for member in (m for m in archive.infolist() if home / m.filename in names):
                    if found:
                        raise InvalidInput(f"the archive holds its {suffix} file twice: rename one")
                    UnpackLimit().take(member.file_size, member.compress_size)
                    found = [np.frombuffer(archive.read(member), np.uint8)]
        if not found or len(found[0]) < 32:
            raise InvalidInput(f"its {suffix} file is missing or empty: keep its files together")
        yield found[0]


def _check_shapefile(shapes: _Bytes, index: _Bytes, table: _Bytes) -> None:
    """Refuse a shapefile unless its .shp, .shx and .dbf files all hold the same, whole records."""
    starts, sizes = 2 * index[100:][: (len(index) - 100) // 8 * 8].view(">u4").reshape(-1, 2).T
    rows, top, width = table[4:12].view("<u4,<u2,<u2").item()
    ends = starts.astype(np.int64) + sizes
    marks = table[top :: max(width, 1)][:rows]  # A row starts with a space, or * if it is deleted.
    if rows != len(starts) or top + rows * width > len(table):
        raise InvalidInput(DAMAGED.format("its .shx and .dbf files do not hold the same records"))
    if (ends + 8 > len(shapes)).any() or not shapes[starts[:, None] + np.arange(4, 8)].any(1).all():
        raise InvalidInput(DAMAGED.format("its .shp file lacks some of its records"))
    if not np.isin(marks, [*marks[:1], *b" *"]).all():
        raise InvalidInput(DAMAGED.format("its .dbf file has broken rows"))
