"""Find the files that an input names."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path, PurePath
from typing import Final, TypeAlias, TypeVar

from dptraj_opendp._atomic import StrPath
from dptraj_opendp.core.errors import InvalidArgument, InvalidInput
from dptraj_opendp.io.files.blame import blamed_on
from dptraj_opendp.io.report import Notes
from dptraj_opendp.io.schema.value import Schema

Inputs: TypeAlias = StrPath | Sequence[StrPath]
_P = TypeVar("_P", bound=PurePath)

_PACKED: Final = (".gz", ".bz2", ".xz")
_DATA: Final = (
    *(".csv", ".tsv", ".tab", ".txt", ".parquet", ".geoparquet", ".pq", ".jsonl", ".ndjson"),
    *(".json", ".geojson", ".geojsonl", ".geojsons", ".gpx", ".plt", ".dat", ".zip"),
    *(".gpkg", ".shp", ".fgb", ".kml", ".kmz", ".xlsx", ".xlsm", ".xls", ".ods"),
)
_NO_DATA: Final = re.compile(
    r"\.(?!\.$)|~\$|_(?:_MACOSX|SUCCESS|temporary|delta_log|spark_metadata|(?:common_)?metadata)$"
)
"""Hidden files and folders, Office's locks, and what macOS and Spark leave beside the data."""
_ABOUT_THE_DATA: Final = re.compile(
    r"(?:read_?me|licen[cs]e|copying)(?![a-z]).*|datapackage.json|"
    r"(?:.*[^a-z])?(?:read_?me|licen[cs]e|citation|changelog|notes|description|metadata|codebook)"
    r"(?:[^a-z].*)?\.txt"
)
_BESIDE_A_SHAPEFILE: Final = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx", ".qmd")
_NOT_READ: Final = {"nmea": "nmea", "fit": "garmin_fit", "tcx": "gtrnctr"}


def not_read(kind: str) -> str:
    """What to say of a known format that is not read."""
    command = f"gpsbabel -i {_NOT_READ[kind]} -f FILE -o gpx -F FILE.gpx"
    return f"{kind.upper()} is not read: convert it to GPX, as with `{command}`"


def input_files(inputs: Inputs) -> list[Path]:
    """The files that these paths, globs and folders name, each once however it is linked."""

    def choose(paths: list[Path], folder: Path) -> list[Path]:
        try:
            return data_files(paths, folder, None, Notes())
        except InvalidInput:
            return []

    return _find(inputs, choose)


def find_files(inputs: Inputs, schema: Schema | None, notes: Notes) -> list[Path]:
    """The files to read. Those that are passed over in folders are noted."""
    return _find(inputs, lambda paths, folder: data_files(paths, folder, schema, notes))


def _find(inputs: Inputs, choose: Callable[[list[Path], Path], list[Path]]) -> list[Path]:
    given = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    if not given:
        raise InvalidArgument("give at least one input file")
    files: dict[object, Path] = {}
    for item in given:
        if not isinstance(item, str | os.PathLike):
            raise InvalidArgument(f"an input must be a path, not a {type(item).__name__}")
        with blamed_on(os.fspath(item)):
            for match in _matches(os.fspath(item)):
                for path in choose(_walk(match), match) if match.is_dir() else [match]:
                    status = path.stat()
                    files.setdefault((status.st_dev, status.st_ino or path.resolve()), path)
    return list(files.values())


def _matches(pattern: str) -> list[Path]:
    literal = Path(os.path.expanduser(pattern))  # noqa: PTH111 - it leaves an unknown ~name alone
    if pattern and literal.exists():
        return [literal]
    found = glob.glob(os.fspath(literal), recursive=True) if pattern else []  # noqa: PTH207
    if not found:
        raise InvalidInput("there is no such file or folder: check the path")
    return sorted(map(Path, found))


def _walk(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InvalidInput(f"cannot list {error.filename} ({error.strerror}): check the folder")

    files: list[Path] = []
    seen: set[str] = set()
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders.sort()
        files += [Path(parent, name) for name in sorted(names)]
    return files


def data_files(paths: list[_P], root: PurePath, schema: Schema | None, notes: Notes) -> list[_P]:
    """The files of a folder or an archive that hold trajectories, to judge by their names.

    Under a schema each is judged by its own name alone, and there need be none.
    """
    depth = len(root.parts)
    visible = [path for path in paths if not any(map(_NO_DATA.match, path.parts[depth:]))]
    names = [unpacked(path).name.lower() for path in visible]
    geolife = schema.format == "plt" if schema else any(name.endswith(".plt") for name in names)
    chosen: list[_P] = []
    problem = "it holds no file of a known format: name the files themselves"
    for path, name in zip(visible, names, strict=True):
        is_data = name.endswith(_DATA) and not _ABOUT_THE_DATA.fullmatch(name)
        if (is_data and not (geolife and name == "labels.txt")) or (not schema and len(names) == 1):
            chosen.append(path)
        elif (kind := name.rpartition(".")[2]) in _NOT_READ:
            problem = not_read(kind)
            notes.warn(
                f"{{count}} files were passed over, such as {{example}}. {problem}", 1, path.name
            )
        elif not is_data and not name.endswith(_BESIDE_A_SHAPEFILE):
            notes.warn("{count} other files were passed over, such as {example}", 1, path.name)
    if schema is None and not chosen:
        raise InvalidInput(problem)
    notes.drop("files that were passed over", len(paths) - len(chosen))
    return chosen


def unpacked(path: PurePath) -> PurePath:
    """The path without a compression suffix."""
    return path.with_suffix("") if path.suffix.lower() in _PACKED else path
